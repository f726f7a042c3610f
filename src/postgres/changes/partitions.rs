//! What a partition brought with it, and how one left.

use postgres_protocol::escape::escape_literal;
use tokio_postgres::error::SqlState;

use super::wal::Name;
use crate::config::quote;
use crate::delivery::changes::{Findings, Inquiry, Member, OlderRow};
use crate::error::Result;
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::outbox::filter::Filter;

/// The rows that a partition brought come first in its file, so they are read in that order. The short wait for a lock makes
/// the relay the one to give way in a deadlock.
const READING: [&str; 6] = [
    "lock_timeout = '500ms'",
    "enable_indexscan = off",
    "enable_bitmapscan = off",
    "synchronize_seqscans = off",
    "max_parallel_workers_per_gather = 0",
    "search_path to default",
];

/// A partition that was attached and is not empty.
struct Attached {
    /// In SQL, its events that bear no mark. They are read through the parent, which is all that the role may read.
    rows: String,
    /// In SQL, whether a row is from an earlier transaction than the one that attached it. A frozen row may seem to be from
    /// the future.
    is_older: String,
    /// In SQL, whether a row with a later transaction id may have been there first, as one from a savepoint can.
    is_unclear: String,
}

async fn attached(sql: &Sql, table: &Table, partition: &Member) -> Result<Option<Attached>> {
    let Some(row) = sql.query_opt(include_str!("sql/attached.sql"), &[&partition.oid]).await? else { return Ok(None) };
    let oids: Vec<String> = row.try_get::<_, Vec<u32>>("oids")?.iter().map(u32::to_string).collect();
    let joined_at: i64 = row.try_get("joined_at_command")?;
    Ok(Some(Attached {
        rows: format!(
            "{} where tableoid in ({}) and ({}) and ({})",
            table.name.to_sql(),
            oids.join(", "),
            row.try_get::<_, &str>("bounds")?,
            Filter::unmarked_beyond(table, None).of_events(table),
        ),
        is_older: format!(
            "age(xmin) > age({}::xid) or age(xmin) < -100000000",
            escape_literal(row.try_get("joined_by")?)
        ),
        is_unclear: match row.try_get::<_, Option<i64>>("created_at_command")? {
            // A row that was updated or deleted no longer tells its command.
            Some(created_at) => format!("cmin::text::bigint between {created_at} and {joined_at} or xmax <> '0'::xid"),
            None => (joined_at > 0).to_string(),
        },
    }))
}

/// Adds what an attached partition holds to the findings.
pub(super) async fn read_attached(sql: &Sql, table: &Table, partition: &Member, findings: &mut Findings) -> Result<()> {
    let serial = table.serial().map(String::as_str).map_or_else(|| "null".to_owned(), quote);
    let read = async || {
        let Some(Attached { rows, is_older, is_unclear }) = attached(sql, table, partition).await? else {
            return Ok(Vec::new());
        };
        let query = format!(
            "select {is_older}, {is_unclear}, xmin::text::bigint, {serial}::bigint from {rows} limit {}",
            Inquiry::MOST_ROWS + 1
        );
        sql.query(&query, &[]).await
    };
    let rows = loop {
        sql.begin(&READING).await?;
        let outcome = read().await;
        sql.rollback().await?;
        match outcome {
            Err(error) if error.has_sqlstate(&SqlState::LOCK_NOT_AVAILABLE) => {}
            outcome => break outcome?,
        }
    };
    for row in rows {
        if row.try_get(0)? {
            findings.older_rows.push(OlderRow { xid: row.try_get::<_, i64>(2)? as u32, serial: row.try_get(3)? });
        } else {
            findings.is_unclear |= row.try_get::<_, bool>(1)?;
        }
    }
    Ok(())
}

/// A horizon that is no later than this one, and that the partition's rows lie beyond.
pub(super) async fn horizon_before(
    sql: &Sql,
    table: &Table,
    partition: &Member,
    horizon: Option<i64>,
) -> Result<Option<i64>> {
    let Some(Attached { rows, .. }) = attached(sql, table, partition).await? else { return Ok(horizon) };
    let query = format!(
        "select pg_current_xact_id()::text::bigint, min(age(xmin) - age(pg_current_xact_id()::xid)::bigint),
            max(age(xmin) - age(pg_current_xact_id()::xid)::bigint)
        from {rows}"
    );
    let row = sql.query_one(&query, &[]).await?;
    let now: i64 = row.try_get(0)?;
    Ok(match (row.try_get::<_, Option<i64>>(1)?, row.try_get::<_, Option<i64>>(2)?) {
        (Some(0..), Some(oldest @ ..2_000_000_000)) if oldest < now => horizon.min(Some(now - oldest)),
        (None, None) => horizon,
        // The ids of frozen rows can be from any lap of the counter.
        _ => None,
    })
}

/// The names under which the partitions that have left may be in the WAL.
pub(super) async fn read_departed(sql: &Sql, departed: &[&Member], findings: &mut Findings) -> Result<Vec<Name>> {
    if departed.is_empty() {
        return Ok(Vec::new());
    }
    let (oids, joined_by): (Vec<u32>, Vec<&str>) = departed.iter().map(|member| (member.oid, &*member.version)).unzip();
    let rows = sql.query(include_str!("sql/departed.sql"), &[&oids, &joined_by]).await?;
    let mut names = Vec::new();
    for member in departed {
        let mut left_by = None;
        if let Some(row) = rows.iter().find(|row| row.try_get("oid").ok() == Some(member.oid)) {
            findings.is_unclear |= row.try_get::<_, bool>("may_be_concurrent")?;
            left_by = row.try_get("left_by")?;
            names.push(Name { name: row.try_get("name")?, left_by: left_by.clone(), ..Name::default() });
        }
        names.push(Name { name: member.name.clone(), left_by, ..Name::default() });
    }
    Ok(names)
}
