//! The rows of a table with `not_before`, beside their entries in `outbox_relay.scheduled_events`.
//!
//! The stream shows only inserts, so these statements are how the relay learns that a row was deleted or its time was moved.

use std::time::Duration;

use postgres_protocol::escape::escape_literal;

use super::cursor::Join;
use super::filter::Filter;
use super::finder;
use super::rows::needs;
use crate::config::quote;
use crate::error::{Error, Result};
use crate::mapping::{Role, types};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;

/// How many entries one step of a pass compares with their rows.
const ENTRIES_PER_STEP: i64 = 10_000;

/// Gives the entries in `" changed"` their new times. The schedule grows faster than its statistics are renewed, and with those a
/// join can take quadratic time.
const MOVE: &str = r#"update outbox_relay.scheduled_events
    set due_at = ((select jsonb_object_agg(number, due_at) from " changed") ->> number::text)::timestamptz
    where number = any(array(select number from " changed"))"#;

/// The rows that some slot has put on its schedule, and has not sent yet.
pub(crate) fn is_listed(table: &Table) -> Filter {
    listed(table, "true")
}

/// The same for one slot.
pub(crate) fn is_listed_by(table: &Table, slot: &str) -> Filter {
    listed(table, &is_of_slot(slot))
}

/// Written so that it cannot lead Postgres to the index by time, which would scan all of a table's entries for each row.
fn is_of_slot(slot: &str) -> String {
    format!(r#"" entry".slot || '' = {}"#, escape_literal(slot))
}

fn listed(table: &Table, entries: &str) -> Filter {
    let (Some(_), Some(key)) = (table.not_before_column(), finder::row_key_sql(table)) else { return Filter::none() };
    Filter::of_sql(&format!(
        r#"exists (select from outbox_relay.scheduled_events as " entry"
            where " entry".table_name = {} and " entry".row_key = {key} and {entries})"#,
        escape_literal(&table.key())
    ))
}

/// The rows whose time has not come, by the database's clock.
pub(crate) fn is_early(table: &Table) -> Filter {
    table.not_before_sql().map_or_else(Filter::none, |time| Filter::surely(&format!("{time} > pg_catalog.now()")))
}

fn time_sql(table: &Table) -> Result<String> {
    table.not_before_sql().ok_or_else(|| {
        Error::setup("the table has lost its not_before column, so its scheduled events wait")
            .with_hint("Give the column its name back, or set not_before to the new one.")
    })
}

/// Holds for the row whose key `key` gives.
fn is_row(table: &Table, key: &str) -> String {
    let is_equal = |name: &String| {
        format!(
            "{}.{} = ({key} ->> {})::{}",
            table.alias(),
            quote(name),
            escape_literal(name),
            table.declared(name).type_name
        )
    };
    table.row_key.iter().map(is_equal).collect::<Vec<_>>().join(" and ")
}

fn has_number(numbers: &[i64]) -> String {
    let numbers: Vec<String> = numbers.iter().map(i64::to_string).collect();
    format!("number = any('{{{}}}'::bigint[])", numbers.join(","))
}

/// The rows of these entries, in order of time, if they are due and bear no mark.
pub(crate) fn due_rows(table: &Table, numbers: &[i64]) -> Result<(Join, Filter)> {
    let join = Join {
        // With `join`, the table's system columns could not be named without the table.
        clause: format!(
            r#", (select number as " number", row_key as " key" from outbox_relay.scheduled_events where {}) as " entry""#,
            has_number(numbers)
        ),
        order: format!(r#"{} nulls first, " number""#, time_sql(table)?),
        number: r#"" number""#.to_owned(),
    };
    let rows = Filter::of_sql(&is_row(table, r#"" key""#));
    Ok((join, rows.and(Filter::unmarked(table)).without(is_early(table))))
}

/// The last entry that a pass has compared: its time as text, and its number.
pub(crate) type LastCompared = (String, i64);

pub(crate) struct Compared {
    pub(crate) has_moved_any: bool,
    /// `None` at the end of the table's entries.
    pub(crate) last: Option<LastCompared>,
}

/// Removes those of these entries whose rows are gone, and gives the others their rows' times.
pub(crate) async fn compare_entries(sql: &Sql, table: &Table, numbers: &[i64]) -> Result<Compared> {
    compare(sql, table, &has_number(numbers)).await
}

/// The same for the next part of the entries that are not due.
pub(crate) async fn compare_next(
    sql: &Sql,
    slot: &str,
    table: &Table,
    after: Option<&LastCompared>,
) -> Result<Compared> {
    let own = format!("slot = {} and table_name = {}", escape_literal(slot), escape_literal(&table.key()));
    let rest = match after {
        Some((time, number)) => format!("(due_at, number) > ({}::timestamptz, {number})", escape_literal(time)),
        None => "due_at > now()".to_owned(),
    };
    compare(sql, table, &format!("{own} and {rest}")).await
}

async fn compare(sql: &Sql, table: &Table, entries: &str) -> Result<Compared> {
    let columns: Vec<String> = table.row_key.iter().map(|name| escape_literal(name)).collect();
    let statement = format!(
        include_str!("sql/compare_with_schedule.sql"),
        entries = entries,
        move_entries = MOVE,
        most = ENTRIES_PER_STEP,
        time = time_sql(table)?,
        table = table.name.to_sql(),
        is_row = is_row(table, r#"" entry".row_key"#),
        unmarked = Filter::unmarked(table),
        has_key = format!("row_key ?& array[{}]", columns.join(", ")),
    );
    let Some(row) = sql.query_opt(&statement, &[]).await.map_err(needs(sql, table, "select"))? else {
        return Ok(Compared { has_moved_any: false, last: None });
    };
    let read: i64 = row.try_get("read")?;
    if row.try_get::<_, i64>("compared")? < read {
        return Err(Error::setup(
            "the table's primary key has other columns than when its events were scheduled, so those events wait",
        )
        .with_hint(
            "Add the new columns to row_key in outbox_relay.scheduled_events, each with its value as a JSON string.",
        ));
    }
    let last = if read == ENTRIES_PER_STEP { Some((row.try_get("due_at")?, row.try_get("number")?)) } else { None };
    Ok(Compared { has_moved_any: row.try_get::<_, i64>("moved")? > 0, last })
}

/// Finds, by the table's index, the rows whose time was moved to between `back` ago and `ahead` from now. Returns whether there
/// were any. `zone` is that of a column without one.
pub(crate) async fn move_earlier(
    sql: &Sql,
    slot: &str,
    table: &Table,
    zone: Option<&str>,
    (back, ahead): (Duration, Duration),
) -> Result<bool> {
    let time = time_sql(table)?;
    let column = table.column(Role::NotBefore);
    let (Some(column), Some(key)) = (column, finder::row_key_sql(table)) else { return Ok(false) };
    let zone = zone.filter(|_| column.type_oid == types::TIMESTAMP);
    let in_zone = zone.map(|zone| format!("at time zone {}", escape_literal(zone))).unwrap_or_default();
    let statement = format!(
        r#"with " found" as materialized (
            select {time} as due_at, (
                select " entry".number from outbox_relay.scheduled_events as " entry"
                where " entry".table_name = $1 and " entry".row_key = {key} and {} and " entry".due_at > {time}
            ) as number
            from {}
            where {} between (now() - $2 * interval '1 second') {in_zone} and (now() + $3 * interval '1 second') {in_zone} and ({})
        ),
        " changed" as (select * from " found" where number is not null)
        {MOVE}"#,
        is_of_slot(slot),
        table.name.to_sql(),
        quote(&column.name),
        Filter::unmarked(table),
    );
    let moved = sql.execute(&statement, &[&table.key(), &back.as_secs_f64(), &ahead.as_secs_f64()]).await;
    Ok(moved.map_err(needs(sql, table, "select"))? > 0)
}

/// The statement that makes the index for [`move_earlier`], if the table is large and lacks it.
#[cfg(feature = "cli")]
pub(crate) async fn missing_index(sql: &Sql, table: &Table) -> Result<Option<String>> {
    let Some(column) = table.not_before_column() else { return Ok(None) };
    let query = "select not exists (
            select from pg_index join pg_attribute on (attrelid, attnum) = (indrelid, indkey[0])
            where indrelid = $1 and attname = $2 and indisvalid
        ) and (
            select sum(pg_relation_size(part)) from (select $1::oid union select relid::oid from pg_partition_tree($1::oid)) as parts (part)
        ) > 512 * 1024";
    let is_missing: bool = sql.query_one(query, &[&table.oid, &column]).await?.try_get(0)?;
    // Postgres cannot index a partitioned table concurrently.
    let manner = if table.is_partitioned { "" } else { " concurrently" };
    let column = quote(column);
    Ok(is_missing
        .then(|| format!("create index{manner} on {} ({column}) where {column} is not null", table.name.to_sql())))
}

/// How many events of the table wait for their time, and the first such time.
#[cfg(feature = "cli")]
pub(crate) async fn waiting(sql: &Sql, table: &Table) -> Result<(i64, Option<std::time::SystemTime>)> {
    let Some(time) = table.not_before_sql() else { return Ok((0, None)) };
    let query = format!(
        "select count(*), min({time}) filter (where {time} < '9999-12-31') from {} where {time} > now() and ({})",
        table.name.to_sql(),
        Filter::unmarked(table).of_events(table)
    );
    let row = sql.query_one(&query, &[]).await.map_err(needs(sql, table, "select"))?;
    Ok((row.try_get(0)?, row.try_get(1)?))
}
