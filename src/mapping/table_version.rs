//! The columns that a table had when some rows were written, and how to read those rows.

use std::sync::Arc;

use super::table::row_tag::Tagger;
use super::{Fragment, Layout, Origin, Role, RowKey, Rules, Serial, Table, UnsentCause, UnsentRow, times};
use crate::pgoutput::Column;

/// Where a row comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Provenance {
    /// It has just been read.
    Table,
    /// With the oid of the table or partition that the stream named.
    Stream(u32),
    /// It was stored with a dead letter.
    Letter,
}

#[derive(Debug, Clone)]
pub(crate) struct TableVersion {
    /// As it is now.
    pub(crate) table: Arc<Table>,
    pub(crate) provenance: Provenance,
    pub(crate) columns: Arc<[Column]>,
    /// Without a layout, every row is unmappable for the reason given.
    pub(crate) layout: Result<Layout, String>,
    /// What must all hold for a row to be an event, each with its key in the block.
    pub(crate) conditions: Vec<(String, Fragment)>,
    /// The table has changed since its rows were written, in a way that may bear on their records.
    pub(crate) is_outdated: bool,
    /// Why its rows give no record, even where its columns would do.
    refusal: Option<String>,
    /// The indexes of the columns that go into the record's value.
    value_indexes: Vec<usize>,
    /// The index of the column that the audit follows, or what stands for it.
    serial: Result<usize, Serial>,
    /// The slot of the time before which a row is not sent.
    not_before: Option<usize>,
    /// The indexes of the columns by which a row is found again. Empty if one is missing.
    row_key: Vec<usize>,
    tagger: Tagger,
}

impl TableVersion {
    /// For rows that are read from the table.
    pub(crate) fn of(table: &Table, rules: &Rules) -> Arc<Self> {
        Arc::new(Self::new(Arc::new(table.clone()), table.columns.clone(), Provenance::Table, rules))
    }

    pub(crate) fn new(table: Arc<Table>, columns: Arc<[Column]>, provenance: Provenance, rules: &Rules) -> Self {
        let layout = rules.layout(&columns, &table, &[]).map_err(|error| error.during("the table").one_line());
        let index = |name: &String| columns.iter().position(|column| column.name == *name);
        let serial = table.serial().map_or(Err(Serial::None), |name| index(name).ok_or(Serial::Unknown));
        let row_key = table.row_key.iter().map(index).collect::<Option<_>>().unwrap_or_default();
        let conditions = table.block.only.iter().map(|only| ("only".to_owned(), only.clone())).collect();
        let value_indexes = match table.block.roles.get(&Role::Payload) {
            Some(sql) => (0..columns.len()).filter(|&index| sql.mentions(&columns[index].name)).collect(),
            None => layout.iter().filter_map(|layout| layout.index_of(Role::Payload)).collect(),
        };
        Self {
            tagger: Tagger::new(&columns, layout.as_ref().ok(), &table),
            not_before: layout.as_ref().ok().and_then(|layout| layout.time_slot(Role::NotBefore)),
            table,
            provenance,
            columns,
            layout,
            conditions,
            is_outdated: false,
            refusal: None,
            value_indexes,
            serial,
            row_key,
        }
    }

    /// For its rows once they have been completed.
    pub(crate) fn with_columns(&self, columns: Arc<[Column]>, rules: &Rules) -> Self {
        let mut version = Self {
            conditions: self.conditions.clone(),
            ..Self::new(self.table.clone(), columns, self.provenance, rules)
        };
        if let Some(reason) = &self.refusal {
            version.refuse(reason.clone());
        }
        version
    }

    /// Makes every row unmappable.
    pub(crate) fn refuse(&mut self, reason: String) {
        self.layout = Err(reason.clone());
        self.refusal = Some(reason);
    }

    /// Whether a row from the stream may have to be read from its table.
    pub(crate) fn may_be_incomplete<'a>(&self, row: impl Iterator<Item = Option<&'a [u8]>> + Clone) -> bool {
        let is_null = |&index: &usize| row.clone().nth(index).flatten().is_none();
        self.is_outdated
            || self.table.block.read_back
            || !self.value_indexes.is_empty() && self.value_indexes.iter().all(is_null)
    }

    /// The same, now that the types of its expressions are known.
    pub(crate) fn typed(&self, expression_types: &[u32], rules: &Rules) -> Self {
        let typed = || {
            rules
                .layout(&self.columns, &self.table, expression_types)
                .map_err(|error| error.during("the table").one_line())
        };
        Self { layout: self.layout.clone().and_then(|_| typed()), ..self.clone() }
    }

    pub(crate) fn expressions(&self) -> &[(String, Fragment)] {
        self.layout.as_ref().map_or(&[], |layout| &layout.expressions)
    }

    /// Whether its rows can be mapped only once Postgres has evaluated something.
    pub(crate) fn needs_postgres(&self) -> bool {
        !self.conditions.is_empty() || !self.expressions().is_empty()
    }

    /// Whether a row's record, or the choice to send it, may depend on this column. An expression can take the whole row.
    pub(crate) fn may_use(&self, index: usize) -> bool {
        self.needs_postgres()
            || self.is_outdated
            || self.not_before == Some(index)
            || self.layout.as_ref().map_or(true, |layout| layout.sent_indexes().any(|sent| sent == index))
    }

    pub(crate) fn serial<'a>(&self, mut row: impl Iterator<Item = Option<&'a [u8]>>) -> Serial {
        let text = match self.serial {
            Ok(index) => row.nth(index).flatten(),
            Err(stand_in) => return stand_in,
        };
        let parse = |text| str::from_utf8(text).ok()?.parse().ok();
        text.map_or(Serial::None, |text| parse(text).map_or(Serial::Unknown, Serial::Value))
    }

    /// Adds what a row says of itself. `slots` start with its columns.
    pub(super) fn origin<'a>(
        &self,
        mut slots: impl Iterator<Item = Option<&'a [u8]>> + Clone,
        origin: Origin,
    ) -> Origin {
        let serial = self.serial(slots.clone());
        let not_before_us = self.not_before.and_then(|slot| times::not_before_us(slots.nth(slot)??));
        Origin { serial, not_before_us, ..origin }
    }

    pub(crate) fn unsent<'a>(
        &self,
        row: impl Iterator<Item = Option<&'a [u8]>> + Clone,
        origin: Origin,
        cause: UnsentCause,
    ) -> UnsentRow {
        UnsentRow { origin: Origin { serial: self.serial(row.clone()), ..origin }, tag: self.tagger.tag(row), cause }
    }

    pub(super) fn row_key<'a>(&self, row: &(impl Iterator<Item = Option<&'a [u8]>> + Clone)) -> Option<RowKey> {
        if self.row_key.is_empty() {
            return None;
        }
        let member =
            |&index: &usize| Some((self.columns[index].name.as_str(), str::from_utf8(row.clone().nth(index)??).ok()?));
        Some(RowKey::new(self.row_key.iter().map(member).collect::<Option<_>>()?))
    }
}
