//! Reading a table's definition from the catalog.

mod own_settings;

use std::collections::HashMap;

use tokio_postgres::Row;

use super::steady_conditions;
use crate::config::{Settings, TableName};
use crate::error::{Error, Result};
use crate::mapping::{Declarations, Declared, Definition};
use crate::pgoutput::Column;
use crate::postgres::Sql;

impl Definition {
    pub(crate) async fn find(sql: &Sql, name: &TableName, settings: &Settings) -> Result<Option<Self>> {
        Ok(Self::find_each(sql, std::slice::from_ref(name), settings).await?.pop().flatten())
    }

    /// One for each name. It takes two statements, however many tables there are.
    pub(crate) async fn find_each(sql: &Sql, names: &[TableName], settings: &Settings) -> Result<Vec<Option<Self>>> {
        let rows = locate(sql, names, settings).await?;
        let oids: Vec<Option<u32>> = rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?;
        let all_columns = columns_of_each(sql, &oids.iter().copied().flatten().collect::<Vec<_>>()).await?;
        let mut found = Vec::new();
        for (row, oid) in rows.iter().zip(oids) {
            let Some(oid) = oid else {
                found.push(None);
                continue;
            };
            found.push(Some(
                Self::describe(sql, row, all_columns.get(&oid).cloned().unwrap_or_default(), settings).await?,
            ));
        }
        Ok(found)
    }

    async fn describe(sql: &Sql, row: &Row, (columns, declarations): Columns, settings: &Settings) -> Result<Self> {
        let (oid, kind): (u32, &str) = (row.try_get(0)?, row.try_get(2)?);
        let found = TableName { schema: row.try_get(1)?, name: row.try_get(4)? };
        if !matches!(kind, "r" | "p") {
            return Err(Error::settings(format!("outbox.tables: {found} is not a table")));
        }
        if row.try_get(3)? {
            return Err(has_children(&found));
        }
        let mut block = None;
        for (described, own) in
            settings.blocks.iter().filter(|(described, _)| described.name.eq_ignore_ascii_case(&found.name))
        {
            let is_it = *described == found
                || locate(sql, std::slice::from_ref(described), settings)
                    .await?
                    .iter()
                    .any(|row| row.try_get(0).ok() == Some(oid));
            if is_it && block.replace(own.clone()).is_some() {
                return Err(Error::settings(format!("table {found} has two [[table]] blocks")));
            }
        }
        let plain_name = found.plain();
        let block = block.or_else(|| {
            settings
                .table_patterns
                .iter()
                .filter(|pattern| pattern.matches(&plain_name))
                .find_map(|pattern| pattern.block.clone())
        });
        let (database, is_partitioned) = (settings.rules.database.clone(), kind == "p");
        let mut definition = Self {
            database,
            name: found,
            oid,
            is_partitioned,
            columns: columns.into(),
            declarations,
            ..Self::default()
        }
        .with_block(block)?;
        steady_conditions::check(sql, &definition.name, &definition.block).await?;
        definition.block = definition.block_under_own_settings(sql, settings.rules.router.is_some()).await?;
        Ok(definition)
    }
}

/// A row for each name, with nulls where there is no such table.
async fn locate(sql: &Sql, names: &[TableName], settings: &Settings) -> Result<Vec<Row>> {
    let (names, schemas): (Vec<&str>, Vec<Option<&str>>) =
        names.iter().map(|name| (name.name.as_str(), name.schema.as_deref())).unzip();
    let ignores_case = settings.rules.router.is_some();
    sql.query(include_str!("sql/find_table.sql"), &[&names, &schemas, &sql.server.schemas, &ignores_case]).await
}

type Columns = (Vec<Column>, Declarations);

/// Empty if the table has been dropped.
pub(in crate::postgres) async fn columns(sql: &Sql, oid: u32) -> Result<Columns> {
    Ok(columns_of_each(sql, &[oid]).await?.remove(&oid).unwrap_or_default())
}

async fn columns_of_each(sql: &Sql, oids: &[u32]) -> Result<HashMap<u32, Columns>> {
    let mut tables = HashMap::<u32, Columns>::new();
    for row in sql.query(include_str!("sql/columns.sql"), &[&oids]).await? {
        let (columns, declarations) = tables.entry(row.try_get("attrelid")?).or_default();
        let name: String = row.try_get("name")?;
        let default: Option<String> = row.try_get("default_expression")?;
        let declared = Declared {
            type_name: row.try_get("type_name")?,
            full_type: row.try_get("full_type")?,
            cast: row.try_get("cast_to")?,
            is_required: row.try_get("is_required")?,
            enum_labels: row.try_get("enum_labels")?,
            is_text_like: row.try_get("is_text_like")?,
            is_generated: row.try_get("is_generated")?,
            is_in_primary_key: row.try_get("is_in_primary_key")?,
            leads_index: row.try_get("leads_index")?,
            counts_up: default.as_ref().is_some_and(|default| default.starts_with("nextval("))
                || row.try_get("is_identity")?,
            default,
        };
        declarations.insert(name.clone(), declared);
        columns.push(Column { name, type_oid: row.try_get("type")?, type_modifier: row.try_get("modifier")? });
    }
    Ok(tables)
}

pub(super) fn has_children(name: &TableName) -> Error {
    Error::setup(format!("other tables inherit from {name}, and their rows would be missed"))
        .with_hint("Use declarative partitioning, or list the child tables instead.")
}
