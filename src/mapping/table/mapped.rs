//! An outbox table with its mapping: what each column means, and how a row is found, marked and audited.

use std::ops::Deref;

use super::continuity;
use super::layout::Layout;
use super::row_key::RowKey;
use super::status::Status;
use crate::error::{Error, Result};
use crate::mapping::{ColumnNames, Definition, Fragment, Role, quote};
use crate::pgoutput::Column;

#[derive(Debug, Clone, Default)]
pub(crate) struct Table {
    pub(crate) definition: Definition,
    pub(crate) layout: Layout,
    /// Set if the table has a status and this relay goes by it.
    pub(crate) status: Option<Status>,
    /// Set if a mark from its block moves a row to another partition. It holds for a row that was not moved so.
    pub(crate) unmoved: Option<Fragment>,
    /// For a partitioned table with a status, the SQL for the rows that bear no relay's mark.
    pub(crate) unmarked_by_any: Option<String>,
    /// That of its `not_before`, if that column has none.
    pub(crate) time_zone: Option<String>,
    /// The columns by which a row is found again. Empty where its id does that.
    pub(crate) row_key: Vec<String>,
    /// `None` if the table cannot be audited.
    pub(crate) audit_index: Option<AuditIndex>,
}

/// How a table's rows can be found without reading all of it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum AuditIndex {
    /// By this indexed integer column. Its value is the row's *serial*.
    Serial(String),
    /// By an index on the rows that are still pending.
    Status,
}

impl Deref for Table {
    type Target = Definition;

    fn deref(&self) -> &Definition {
        &self.definition
    }
}

impl Table {
    /// The column that the audit follows.
    pub(crate) fn serial(&self) -> Option<&String> {
        match &self.audit_index {
            Some(AuditIndex::Serial(column)) => Some(column),
            _ => None,
        }
    }

    /// Its primary key, unless its id serves as well. A mark may be followed by another, so what it changes is no part of it.
    pub(crate) fn choose_row_key(&self) -> Vec<String> {
        let primary: Vec<&String> = self
            .columns
            .iter()
            .map(|column| &column.name)
            .filter(|name| self.declared(name).is_in_primary_key)
            .collect();
        let is_changed = |name: &str| {
            self.status.as_ref().is_some_and(|status| status.on_refused.assigns(name) || status.on_parked.assigns(name))
        };
        let key: Vec<String> = primary.into_iter().filter(|name| !is_changed(name)).cloned().collect();
        let id = self.column(Role::Id);
        let is_wanted = self.is_marked() || id.is_none() && self.id_sql().is_some();
        let is_the_id = id.is_some_and(|id| key == [id.name.as_str()]);
        let is_needed = is_wanted && !is_the_id || self.not_before_column().is_some();
        if is_needed && !key.iter().any(|name| self.declared(name).is_generated) { key } else { Vec::new() }
    }

    /// A row that waits for its time is found again by its key, whatever has become of the time.
    pub(crate) fn check_key_for_not_before(&self) -> Result<()> {
        let Some(column) = self.not_before_column() else { return Ok(()) };
        if self.row_key.is_empty() {
            return Err(Error::settings(
                "not_before: it has no primary key by which to find a row when its time has come",
            )
            .with_hint("Give it a primary key, none of whose columns is generated."));
        }
        if self.declared(column).is_in_primary_key {
            return Err(Error::settings(format!(
                "not_before: column {column:?} is in its primary key, so a row whose time is changed could not be found again"
            ))
            .with_hint("Keep the time in a column that is no part of the primary key."));
        }
        Ok(())
    }

    /// The key to store with a held or parked event. The settings may give the table another id before its row is marked.
    pub(crate) fn key_to_store(&self, row_key: Option<&RowKey>, id: Option<&str>) -> Option<RowKey> {
        let id_column =
            self.column(Role::Id).filter(|id| self.is_marked() && self.declared(&id.name).is_in_primary_key);
        row_key.cloned().or_else(|| Some(RowKey::new([(id_column?.name.as_str(), id?)].into())))
    }

    /// The table's key in the relay's state.
    pub(crate) fn key(&self) -> String {
        self.name.to_string()
    }

    #[cfg(feature = "cli")]
    pub(crate) fn without_status(self) -> Self {
        Self { status: None, ..self }
    }

    /// For reading status columns that this relay does not keep.
    #[cfg(feature = "cli")]
    pub(crate) fn with_status(self, words: &crate::mapping::StatusWords) -> Self {
        Self { status: Status::resolve(&self.layout, &self.block, words).ok().flatten(), ..self }
    }

    /// Whether this relay writes marks to it.
    pub(crate) fn is_marked(&self) -> bool {
        self.status.as_ref().is_some_and(|status| status.marks().next().is_some())
    }

    /// The column with the time before which a row is not sent. Each event of a table that has one has a row key.
    pub(crate) fn not_before_column(&self) -> Option<&str> {
        self.column(Role::NotBefore).map(|column| column.name.as_str())
    }

    pub(crate) fn pending(&self) -> Option<&Fragment> {
        self.status.as_ref()?.pending.as_ref()
    }

    /// The columns that the stream must carry.
    pub(crate) fn needed_columns(&self) -> impl Iterator<Item = &String> {
        let expressions =
            || self.layout.expressions.iter().map(|(_, sql)| sql).chain(&self.block.only).chain(&self.unmoved);
        let is_needed = move |(index, column): &(usize, &Column)| {
            self.layout.sent_indexes().any(|sent| sent == *index)
                || self.layout.index_of(Role::NotBefore) == Some(*index)
                || expressions().any(|sql| sql.mentions(&column.name))
                || self.id_sql().is_none() && self.row_key.contains(&column.name)
        };
        self.columns.iter().enumerate().filter(is_needed).map(|(_, column)| &column.name)
    }

    pub(crate) fn roles(&self) -> ColumnNames {
        continuity::roles(&self.layout, &self.columns)
    }

    pub(crate) fn column(&self, role: Role) -> Option<&Column> {
        self.layout.index_of(role).map(|index| &self.columns[index])
    }

    /// The quoted name of the column with this role.
    pub(crate) fn quoted(&self, role: Role) -> Option<String> {
        self.column(role).map(|column| quote(&column.name))
    }

    /// What a statement that reads it calls it.
    pub(crate) fn alias(&self) -> String {
        quote(&self.name.name)
    }

    /// The id of a row in SQL, with its type. An id that no column goes into tells no row from another.
    pub(crate) fn id_sql(&self) -> Option<(String, &str)> {
        if let Some(column) = self.column(Role::Id) {
            return Some((format!("{}.{}", self.alias(), quote(&column.name)), &self.declared(&column.name).type_name));
        }
        let id = self.block.roles.get(&Role::Id)?;
        self.columns.iter().any(|column| id.mentions(&column.name)).then(|| (format!("({id})::text"), "text"))
    }
}
