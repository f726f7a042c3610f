//! Counting outbox rows, and finding their writers.

use super::filter::Filter;
use crate::config::quote;
use crate::error::{Error, Result};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::connect::grants::if_denied;

pub(super) fn needs(sql: &Sql, table: &Table, privilege: &str) -> impl FnOnce(Error) -> Error {
    let (name, role) = (&table.name, sql.role());
    let usage = name.schema.as_ref().map(|schema| format!(" grant usage on schema {} to {role};", quote(schema)));
    let fix = format!("As the table's owner, run: grant {privilege} on {name} to {role};{}", usage.unwrap_or_default());
    |error| if_denied(error, || fix)
}

pub(crate) async fn count(sql: &Sql, table: &Table, filter: &Filter) -> Result<i64> {
    let query = format!("select count(*) from {} where {filter}", table.name.to_sql());
    Ok(sql.query_one(&query, &[]).await.map_err(needs(sql, table, "select"))?.try_get(0)?)
}

/// Whether an event is among these rows.
pub(crate) async fn any(sql: &Sql, table: &Table, filter: &Filter) -> Result<bool> {
    exist(sql, table, &filter.clone().of_events(table)).await
}

pub(crate) async fn exist(sql: &Sql, table: &Table, filter: &Filter) -> Result<bool> {
    let query = format!("select from {} where {filter} limit 1", table.name.to_sql());
    Ok(sql.query_opt(&query, &[]).await.map_err(needs(sql, table, "select"))?.is_some())
}

/// A query for the *labels* of these rows: texts that find the same rows again, on another server too. A table with neither a primary
/// key nor an id has only nulls.
#[cfg(feature = "cli")]
pub(crate) fn labels_sql(table: &Table, filter: &Filter) -> String {
    format!("select {} from {} where {filter}", super::finder::label_sql(table), table.name.to_sql())
}

#[cfg(feature = "cli")]
pub(crate) fn named_by<'a>(table: &Table, labels: impl IntoIterator<Item = &'a String>) -> Vec<super::finder::RowName> {
    labels.into_iter().map(|label| super::finder::from_label(table, label)).collect()
}

/// Runs a query for labels.
#[cfg(feature = "cli")]
pub(crate) async fn labels(sql: &Sql, table: &Table, query: &str) -> Result<Vec<String>> {
    let rows = sql.query(query, &[]).await.map_err(needs(sql, table, "select"))?;
    rows.iter().filter_map(|row| row.try_get::<_, Option<String>>(0).transpose()).map(|label| Ok(label?)).collect()
}

/// Those of the labels whose rows are among these.
#[cfg(feature = "cli")]
pub(crate) async fn labels_among(
    sql: &Sql,
    table: &Table,
    wanted: &[String],
    filter: Filter,
) -> Result<std::collections::HashSet<String>> {
    let filter = Filter::named(table, &named_by(table, wanted)).and(filter);
    Ok(labels(sql, table, &labels_sql(table, &filter)).await?.into_iter().collect())
}

/// Whether each of these serials, which are all different, is that of a row.
pub(crate) async fn has_serials(sql: &Sql, table: &Table, serials: &[i64]) -> Result<bool> {
    let Some(column) = table.serial().map(String::as_str).map(quote) else { return Ok(false) };
    let query = format!("select count(distinct {column}) from {} where {column} = any($1)", table.name.to_sql());
    let row = sql.briefly(sql.query_one(&query, &[&serials])).await.map_err(needs(sql, table, "select"))?;
    Ok(row.try_get::<_, i64>(0)? == serials.len() as i64)
}

/// Names a transaction from before `xid` that may have written to the table and is still open.
pub(crate) async fn old_writer(sql: &Sql, table: &Table, xid: i64) -> Result<Option<String>> {
    let row = sql.query_opt(include_str!("sql/old_writer.sql"), &[&table.oid, &xid]).await?;
    Ok(row.map(|row| row.try_get(0)).transpose()?)
}
