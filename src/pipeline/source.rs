//! Rows that have yet to be mapped, and what is known of their table.

use std::sync::Arc;

use crate::config::Settings;
use crate::delivery::{OVERHEAD_BYTES, UnmappedRow};
use crate::error::Result;
use crate::mapping::{Completion, Kinship, Needs, Origin, Provenance, Serial, Status, TableVersion, Values};
use crate::postgres::Sql;
use crate::postgres::catalog;
use crate::postgres::outbox::attributes;

/// What the rows of this version lack, by the catalog as it is now. `None` if the table has been dropped.
pub(crate) async fn plan_completion(
    version: &TableVersion,
    sql: &Sql,
    settings: &Settings,
) -> Result<Option<Completion>> {
    let table = &version.table;
    let (oid, kinship) = match version.provenance {
        Provenance::Stream(oid) if oid == table.oid || catalog::lineage(sql, oid).await?.contains(&table.oid) => {
            (oid, Kinship::Own)
        }
        Provenance::Stream(_) => (table.oid, Kinship::Former),
        _ if table.is_partitioned => (table.oid, Kinship::Partition),
        _ => (table.oid, Kinship::Own),
    };
    let slot = matches!(version.provenance, Provenance::Stream(_)).then_some(settings.slot.as_str());
    let attributes = attributes::read(sql, oid, slot).await?;
    if attributes.is_empty() {
        return Ok(None);
    }
    // Another relay may be the one that marks.
    let status = Status::resolve(&table.layout, &table.block, &settings.status_words)?;
    let is_marked = |name: &&str| status.iter().flat_map(Status::marks).any(|mark| mark.assigns(name));
    let needs = Needs {
        table,
        named: settings.rules.columns.values().collect(),
        marked: table.columns.iter().map(|column| column.name.as_str()).filter(is_marked).collect(),
    };
    Ok(Some(Completion::plan(version, &needs, &attributes, kinship)))
}

pub(crate) struct RawRow {
    pub(crate) source: Arc<TableVersion>,
    pub(crate) origin: Origin,
    pub(crate) values: Values,
}

impl RawRow {
    /// A row that is read from the table only to be tried.
    pub(crate) fn sample(source: &Arc<TableVersion>, values: Values) -> Arc<Self> {
        Arc::new(Self { source: source.clone(), origin: Origin::default(), values })
    }

    pub(crate) fn texts(&self) -> impl Iterator<Item = Option<&[u8]>> + Clone {
        self.values.iter().map(Option::as_deref)
    }

    pub(super) fn size(&self) -> usize {
        OVERHEAD_BYTES + self.values.iter().flatten().map(Vec::len).sum::<usize>()
    }

    pub(super) fn serial(&self) -> Serial {
        self.source.serial(self.texts())
    }
}

impl UnmappedRow for Arc<RawRow> {
    fn size(&self) -> usize {
        RawRow::size(self)
    }

    fn may_be_incomplete(&self) -> bool {
        match self.source.provenance {
            Provenance::Table => false,
            Provenance::Stream(_) => self.source.may_be_incomplete(self.texts()),
            Provenance::Letter => true,
        }
    }

    fn table(&self) -> Option<u16> {
        self.origin.table
    }

    fn has_same_columns(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.source, &other.source)
    }
}
