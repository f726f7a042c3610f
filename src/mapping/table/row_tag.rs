//! What tells a row that gave no event from the others of its table, which may have neither a key nor an id.
//!
//! A tag is stored as two JSON arrays of strings: the names of some columns, and their texts. If the names start with an empty
//! one, the only text is a digest: SHA-256, in hex, of the hex digests of those texts. A null counts as empty there.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::mapping::{Layout, Role, Table};
use crate::pgoutput::Column;

/// The columns of a tag.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Naming {
    pub(crate) columns: Vec<String>,
    /// The columns may hold the payload, so only their digest is kept.
    pub(crate) is_digest: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RowTag {
    pub(crate) naming: Arc<Naming>,
    pub(crate) values: Vec<String>,
}

/// Makes the tags of rows that have the same columns.
#[derive(Debug, Clone)]
pub(in crate::mapping) struct Tagger {
    /// The serial, the primary key and the id, as far as the table has them. Each comes with the indexes of its columns.
    keys: Vec<(Arc<Naming>, Vec<usize>)>,
    /// For a row that has none of those.
    digest: (Arc<Naming>, Vec<usize>),
}

impl Tagger {
    pub(in crate::mapping) fn new(columns: &[Column], layout: Option<&Layout>, table: &Table) -> Self {
        let block = &table.block;
        let has_role = |index: usize, role| layout.is_some_and(|layout| layout.index_of(role) == Some(index));
        // A row becomes an event by a change to one of the other columns, and must keep its tag then.
        let is_lasting = |index: usize| {
            ![Role::Status, Role::DispatchedAt, Role::FailedAt].into_iter().any(|role| has_role(index, role))
                && [&block.only, &block.pending].into_iter().flatten().all(|sql| !sql.mentions(&columns[index].name))
        };
        let is_in_record = |index: usize| {
            layout.is_none_or(|layout| layout.sent_indexes().any(|sent| sent == index))
                || block.record_expressions().any(|(_, sql)| sql.mentions(&columns[index].name))
        };
        let declared = |index: usize| table.declarations.get(&columns[index].name);
        let naming = |is_digest, is_chosen: &dyn Fn(usize) -> bool| {
            let indexes: Vec<usize> =
                (0..columns.len()).filter(|&index| declared(index).is_some() && is_chosen(index)).collect();
            let columns = indexes.iter().map(|&index| columns[index].name.clone()).collect();
            (Arc::new(Naming { columns, is_digest }), indexes)
        };
        let is_in_primary_key = |index| declared(index).is_some_and(|column| column.is_in_primary_key);
        let mut keys = vec![
            naming(false, &|index| table.serial() == Some(&columns[index].name)),
            naming(false, &is_in_primary_key),
            naming(false, &|index| has_role(index, Role::Id)),
        ];
        // A primary key that has the status in it, as a partitioned table's may, serves less well than the id.
        if !keys[1].1.iter().copied().all(is_lasting) {
            keys.swap(1, 2);
        }
        keys.retain(|(_, indexes)| !indexes.is_empty());
        let digest = naming(true, &|index| match block.roles.get(&Role::Id).filter(|id| !id.is_null()) {
            Some(id) => id.mentions(&columns[index].name),
            None => (is_in_record(index) || has_role(index, Role::CreatedAt)) && is_lasting(index),
        });
        Self { keys, digest }
    }

    pub(in crate::mapping) fn tag<'a>(&self, row: impl Iterator<Item = Option<&'a [u8]>> + Clone) -> RowTag {
        let value = |index: &usize| row.clone().nth(*index).flatten();
        for (naming, indexes) in &self.keys {
            let texts = indexes.iter().map(|index| Some(str::from_utf8(value(index)?).ok()?.to_owned()));
            if let Some(values) = texts.collect() {
                return RowTag { naming: naming.clone(), values };
            }
        }
        let (naming, indexes) = &self.digest;
        let parts: String =
            indexes.iter().map(|index| hex::encode(Sha256::digest(value(index).unwrap_or_default()))).collect();
        RowTag { naming: naming.clone(), values: vec![hex::encode(Sha256::digest(parts))] }
    }
}

impl Naming {
    pub(crate) fn encode(&self) -> String {
        let flag = self.is_digest.then_some("");
        serde_json::Value::from_iter(flag.into_iter().chain(self.columns.iter().map(String::as_str))).to_string()
    }

    pub(crate) fn decode(text: &str) -> Option<Self> {
        let mut columns: Vec<String> = serde_json::from_str(text).ok()?;
        let is_digest = columns.first()?.is_empty();
        columns.drain(..usize::from(is_digest));
        Some(Self { columns, is_digest })
    }
}

impl RowTag {
    pub(crate) fn of_serial(column: &str, serial: i64) -> Self {
        Self {
            naming: Arc::new(Naming { columns: vec![column.to_owned()], is_digest: false }),
            values: vec![serial.to_string()],
        }
    }
}
