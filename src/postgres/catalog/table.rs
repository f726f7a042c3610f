//! The outbox tables with their mappings.

mod time_zones;

use std::sync::Arc;

use super::{Definition, audit_index, patterns};
use crate::config::{Settings, TableName, quote};
use crate::delivery::audit::AuditIndex;
use crate::error::{Error, Result};
use crate::mapping::table::continuity;
use crate::mapping::{ColumnNames, Declared, Event, Fragment, Layout, Role, RowKey, Status, TableFacts};
use crate::pgoutput::Column;
use crate::postgres::Sql;

#[derive(Debug, Clone)]
pub(crate) struct Table {
    /// With its schema.
    pub(crate) name: TableName,
    pub(crate) oid: u32,
    pub(crate) is_partitioned: bool,
    pub(crate) columns: Arc<[Column]>,
    pub(crate) facts: TableFacts,
    pub(crate) layout: Layout,
    /// Set if the table has a status and this relay goes by it.
    pub(crate) status: Option<Status>,
    /// Set if a mark from its block moves a row to another partition. It holds for a row that was not moved so.
    pub(crate) unmoved: Option<Fragment>,
    /// For a partitioned table with a status, the SQL for the rows that bear no relay's mark.
    pub(crate) unmarked_by_any: Option<String>,
    /// That of its `not_before`, if that column has none.
    pub(super) time_zone: Option<String>,
    /// `None` if the table cannot be audited.
    pub(crate) audit_index: Option<AuditIndex>,
}

impl Table {
    pub(crate) async fn find(sql: &Sql, name: &TableName, settings: &Settings) -> Result<Option<Self>> {
        match Definition::find(sql, name, settings).await? {
            Some(definition) => Self::map(sql, &definition, settings).await.map(Some),
            None => Ok(None),
        }
    }

    pub(crate) async fn map(sql: &Sql, definition: &Definition, settings: &Settings) -> Result<Self> {
        let Definition { name, oid, is_partitioned, columns, facts, .. } = definition;
        let in_table = |error: Error| error.during(format!("table {name}"));
        let layout = settings.rules.layout(columns, facts, &[]).map_err(in_table)?;
        let mut table = Self {
            status: Status::resolve(&layout, &facts.block, &settings.status_words).map_err(in_table)?,
            name: name.clone(),
            oid: *oid,
            is_partitioned: *is_partitioned,
            columns: columns.clone(),
            facts: facts.clone(),
            layout,
            unmoved: None,
            unmarked_by_any: None,
            time_zone: None,
            audit_index: None,
        };
        table.add_time_zones(sql, settings).await.map_err(in_table)?;
        table.find_moves(sql).await.map_err(in_table)?;
        if table.is_partitioned {
            table.unmarked_by_any = table.status.as_ref().and_then(Status::unmarked);
        }
        table.status.take_if(|_| !settings.marks_rows);
        if let Some(column) = table.needed_columns().find(|column| table.declared(column).is_generated) {
            return Err(Error::settings(format!("column {column:?} of {name} is generated, and so is not replicated"))
                .with_hint("Use its expression in a [[table]] block, or fill it by a default or a trigger."));
        }
        table.facts.row_key = table.row_key();
        if table.is_marked() && table.facts.row_key.is_empty() && table.id_sql().is_none() {
            return Err(in_table(Error::settings(
                "it is to be marked, but has no primary key and no id to find a row by",
            ))
            .with_hint("Give it a primary key, or set id in a [[table]] block."));
        }
        table.check_key_for_not_before().map_err(in_table)?;
        let has_key = facts.declarations.values().any(|declared| declared.is_in_primary_key);
        if facts.block.read_back && !has_key && table.column(Role::Id).is_none() {
            return Err(in_table(Error::settings(
                "read_back: it has no primary key and no id column to find a row by",
            ))
            .with_hint("Give it a primary key, or name such a column as id in its [[table]] block."));
        }
        table.audit_index = audit_index::find(sql, *oid, columns, facts, &table.layout, table.status.as_ref()).await?;
        if let Some(AuditIndex::Serial(column)) = &table.audit_index {
            table.facts.serial = Some(column.clone());
        }
        Ok(table)
    }

    /// The stream shows a row that moves to another partition as an insert.
    async fn find_moves(&mut self, sql: &Sql) -> Result<()> {
        let Some(status) = &self.status else { return Ok(()) };
        if !self.is_partitioned || !self.facts.block.tells_status() {
            return Ok(());
        }
        // `pg_partition_tree` would hold each partition while it waits for the next.
        let query = "with recursive tree (oid) as (select $1 union all select inhrelid from tree join pg_inherits on inhparent = tree.oid)
            select string_agg(pg_get_partkeydef(oid), ' ') from tree";
        let keys: Option<String> = sql.query_one(query, &[&self.oid]).await?.try_get(0)?;
        let keys = Fragment::parse(&keys.unwrap_or_default()).map_err(Error::settings)?;
        for mark in status.marks() {
            let Some(column) = keys.names().find(|column| mark.assigns(column)) else { continue };
            let is_told_by_only = self
                .facts
                .block
                .only
                .as_ref()
                .is_some_and(|only| mark.values().any(|(column, _)| only.mentions(column)));
            if !is_told_by_only && !status.shows(mark) {
                return Err(Error::settings(format!("{} changes {column:?}, and a row that so moves to another partition would be taken for a new event", mark.key))
                    .with_hint("Set pending, so that it does not hold for such a row."));
            }
            self.unmoved = status.unmarked().map(|sql| Fragment::parse(&sql)).transpose().map_err(Error::settings)?;
        }
        Ok(())
    }

    /// Its primary key, unless its id serves as well. A mark may be followed by another, so what it changes is no part of it.
    fn row_key(&self) -> Vec<String> {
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
    fn check_key_for_not_before(&self) -> Result<()> {
        let Some(column) = self.not_before_column() else { return Ok(()) };
        if self.facts.row_key.is_empty() {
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
    pub(crate) fn key_to_store(&self, event: &Event) -> Option<RowKey> {
        let id_column =
            self.column(Role::Id).filter(|id| self.is_marked() && self.declared(&id.name).is_in_primary_key);
        event.row_key.clone().or_else(|| Some(RowKey::new([(id_column?.name.as_str(), event.id()?)].into())))
    }

    /// Every table in the settings, in that order, or the name of the first that does not exist.
    pub(crate) async fn find_all(sql: &Sql, settings: &Settings) -> Result<Result<Vec<Self>, TableName>> {
        Self::find_named(sql, settings, &patterns::all(sql, settings).await?).await
    }

    /// `names` start with those that the settings give.
    pub(crate) async fn find_named(
        sql: &Sql,
        settings: &Settings,
        names: &[TableName],
    ) -> Result<Result<Vec<Self>, TableName>> {
        let mut tables: Vec<Self> = Vec::new();
        for (index, definition) in Definition::find_each(sql, names, settings).await?.into_iter().enumerate() {
            let Some(definition) = definition else { return Ok(Err(names[index].clone())) };
            if tables.iter().all(|earlier| earlier.oid != definition.oid) {
                tables.push(Self::map(sql, &definition, settings).await?);
            } else if !definition.has_block && index < settings.tables.len() {
                // Its block may spell its name in another way than `outbox.tables` does.
                return Err(Error::settings(format!("outbox.tables names {} twice", definition.name)));
            }
        }
        Ok(Ok(tables))
    }

    /// As [`Self::find_all`], for commands to which a missing table is a mistake.
    pub(crate) async fn require_all(sql: &Sql, settings: &Settings) -> Result<Vec<Self>> {
        Self::find_all(sql, settings).await?.map_err(|name| missing(&name))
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
        Self { status: Status::resolve(&self.layout, &self.facts.block, words).ok().flatten(), ..self }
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
            || self.layout.expressions.iter().map(|(_, sql)| sql).chain(&self.facts.block.only).chain(&self.unmoved);
        let is_needed = move |(index, column): &(usize, &Column)| {
            self.layout.sent_indexes().any(|sent| sent == *index)
                || self.layout.index_of(Role::NotBefore) == Some(*index)
                || expressions().any(|sql| sql.mentions(&column.name))
                || self.id_sql().is_none() && self.facts.row_key.contains(&column.name)
        };
        self.columns.iter().enumerate().filter(is_needed).map(|(_, column)| &column.name)
    }

    /// `column` must be one of its own.
    pub(crate) fn declared(&self, column: &str) -> &Declared {
        &self.facts.declarations[column]
    }

    pub(crate) fn roles(&self) -> ColumnNames {
        continuity::roles(&self.layout, &self.columns)
    }

    pub(crate) fn column(&self, role: Role) -> Option<&Column> {
        self.layout.index_of(role).map(|index| &self.columns[index])
    }

    /// The quoted name of the column with this role.
    pub(in crate::postgres) fn quoted(&self, role: Role) -> Option<String> {
        self.column(role).map(|column| quote(&column.name))
    }

    /// What a statement that reads it calls it.
    pub(in crate::postgres) fn alias(&self) -> String {
        quote(&self.name.name)
    }

    /// The id of a row in SQL, with its type. An id that no column goes into tells no row from another.
    pub(in crate::postgres) fn id_sql(&self) -> Option<(String, &str)> {
        if let Some(column) = self.column(Role::Id) {
            return Some((format!("{}.{}", self.alias(), quote(&column.name)), &self.declared(&column.name).type_name));
        }
        let id = self.facts.block.roles.get(&Role::Id)?;
        self.columns.iter().any(|column| id.mentions(&column.name)).then(|| (format!("({id})::text"), "text"))
    }
}

/// The name that the table with this oid has now.
pub(crate) async fn name_of(sql: &Sql, oid: u32) -> Result<Option<TableName>> {
    let query = "select nspname::text, relname::text from pg_class c join pg_namespace n on n.oid = relnamespace
        where c.oid = $1 and relkind in ('r', 'p')";
    let Some(row) = sql.query_opt(query, &[&oid]).await? else { return Ok(None) };
    Ok(Some(TableName { schema: row.try_get(0)?, name: row.try_get(1)? }))
}

pub(crate) fn missing(name: &TableName) -> Error {
    Error::settings(format!("outbox.tables: table {name} does not exist")).with_hint(
        r#"Create it, or correct its name. Names are read as in SQL: '"Sales"."Out box"' keeps its capitals."#,
    )
}

/// A transaction keeps the lock on its id until others can see its changes.
pub(crate) async fn is_unfinished(sql: &Sql, xid: u32) -> Result<bool> {
    let query =
        "select from pg_locks where locktype = 'transactionid' and transactionid::text = $1 and granted limit 1";
    Ok(sql.query_opt(query, &[&xid.to_string()]).await?.is_some())
}

/// The relation itself and each table above it in its partition tree. Empty if it has been dropped.
pub(crate) async fn lineage(sql: &Sql, oid: u32) -> Result<Vec<u32>> {
    let query = "with recursive up (oid) as (
            select oid from pg_class where oid = $1
            union all select inhparent from up join pg_inherits on inhrelid = up.oid
        ) select array(select oid from up)";
    Ok(sql.query_one(query, &[&oid]).await?.try_get(0)?)
}
