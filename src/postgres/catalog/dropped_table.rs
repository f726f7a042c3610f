//! A table that matched a pattern and is gone, as far as the stream and the other tables tell of it.

use super::Table;
use crate::config::{Settings, TableName};
use crate::error::Result;
use crate::mapping::{Declarations, Declared, Definition};
use crate::pgoutput::{Column, Relation};
use crate::postgres::Sql;

/// It has no marks and no audit. If its columns give no record, each of its rows is parked with the reason.
pub(crate) async fn describe(sql: &Sql, relation: &Relation, others: &[Table], settings: &Settings) -> Result<Table> {
    let name = TableName { schema: Some(relation.namespace.clone()), name: relation.name.clone() };
    let plain_name = name.plain();
    let patterns: Vec<_> = settings.table_patterns.iter().filter(|pattern| pattern.matches(&plain_name)).collect();
    let sibling = others.iter().find(|table| patterns.iter().any(|pattern| pattern.matches(&table.name.plain())));
    let mut declarations = Declarations::new();
    for column in &relation.columns {
        // The stream does not say what is `not null`, which the router's schemas do. Tenants' tables are made alike.
        let declared = match sibling.filter(|table| table.columns.contains(column)) {
            Some(table) => table.declared(&column.name).clone(),
            None => from_type(sql, column).await?,
        };
        declarations.insert(column.name.clone(), declared);
    }
    let (database, columns) = (settings.rules.database.clone(), relation.columns.as_slice().into());
    let definition = Definition { database, name, oid: relation.oid, columns, declarations, ..Definition::default() }
        .with_block(patterns.iter().find_map(|pattern| pattern.block.clone()))?;
    let layout = settings.rules.layout(&definition.columns, &definition, &[]).unwrap_or_default();
    Ok(Table { definition, layout, ..Table::default() })
}

/// A type that was dropped with the table counts as text.
async fn from_type(sql: &Sql, column: &Column) -> Result<Declared> {
    let query = "select format_type(oid, -1), format_type(oid, $2), typcategory = 'S' from pg_type
        where oid = coalesce((select oid from pg_type where oid = $1), 'text'::regtype)";
    let row = sql.query_one(query, &[&column.type_oid, &column.type_modifier]).await?;
    Ok(Declared {
        type_name: row.try_get(0)?,
        full_type: row.try_get(1)?,
        cast: row.try_get(1)?,
        is_text_like: row.try_get(2)?,
        ..Declared::default()
    })
}
