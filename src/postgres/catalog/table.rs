//! Reading the outbox tables from the catalog, and working out their mappings.

mod time_zones;

use super::{audit_index, patterns};
use crate::config::{Settings, TableName};
use crate::error::{Error, Result};
use crate::mapping::{Definition, Fragment, Role, Status, Table};
use crate::postgres::Sql;

impl Table {
    pub(crate) async fn find(sql: &Sql, name: &TableName, settings: &Settings) -> Result<Option<Self>> {
        match Definition::find(sql, name, settings).await? {
            Some(definition) => Self::map(sql, &definition, settings).await.map(Some),
            None => Ok(None),
        }
    }

    pub(crate) async fn map(sql: &Sql, definition: &Definition, settings: &Settings) -> Result<Self> {
        let name = &definition.name;
        let in_table = |error: Error| error.during(format!("table {name}"));
        let layout = settings.rules.layout(&definition.columns, definition, &[]).map_err(in_table)?;
        let mut table = Self {
            status: Status::resolve(&layout, &definition.block, &settings.status_words).map_err(in_table)?,
            definition: definition.clone(),
            layout,
            ..Self::default()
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
        table.row_key = table.choose_row_key();
        if table.is_marked() && table.row_key.is_empty() && table.id_sql().is_none() {
            return Err(in_table(Error::settings(
                "it is to be marked, but has no primary key and no id to find a row by",
            ))
            .with_hint("Give it a primary key, or set id in a [[table]] block."));
        }
        table.check_key_for_not_before().map_err(in_table)?;
        let has_key = definition.declarations.values().any(|declared| declared.is_in_primary_key);
        if definition.block.read_back && !has_key && table.column(Role::Id).is_none() {
            return Err(in_table(Error::settings(
                "read_back: it has no primary key and no id column to find a row by",
            ))
            .with_hint("Give it a primary key, or name such a column as id in its [[table]] block."));
        }
        table.audit_index = audit_index::find(sql, &table).await?;
        Ok(table)
    }

    /// The stream shows a row that moves to another partition as an insert.
    async fn find_moves(&mut self, sql: &Sql) -> Result<()> {
        let Some(status) = &self.status else { return Ok(()) };
        if !self.is_partitioned || !self.block.tells_status() {
            return Ok(());
        }
        // `pg_partition_tree` would hold each partition while it waits for the next.
        let query = "with recursive tree (oid) as (select $1 union all select inhrelid from tree join pg_inherits on inhparent = tree.oid)
            select string_agg(pg_get_partkeydef(oid), ' ') from tree";
        let keys: Option<String> = sql.query_one(query, &[&self.oid]).await?.try_get(0)?;
        let keys = Fragment::parse(&keys.unwrap_or_default()).map_err(Error::settings)?;
        for mark in status.marks() {
            let Some(column) = keys.names().find(|column| mark.assigns(column)) else { continue };
            let is_told_by_only =
                self.block.only.as_ref().is_some_and(|only| mark.values().any(|(column, _)| only.mentions(column)));
            if !is_told_by_only && !status.shows(mark) {
                return Err(Error::settings(format!("{} changes {column:?}, and a row that so moves to another partition would be taken for a new event", mark.key))
                    .with_hint("Set pending, so that it does not hold for such a row."));
            }
            self.unmoved = status.unmarked().map(|sql| Fragment::parse(&sql)).transpose().map_err(Error::settings)?;
        }
        Ok(())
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
