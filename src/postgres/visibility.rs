//! A transaction is in the stream as soon as its commit is flushed, but others see it only a moment later, or once a
//! synchronous standby has answered.

use super::Sql;
use crate::delivery::Snapshot;
use crate::error::Result;

pub(crate) async fn snapshot(sql: &Sql) -> Result<Snapshot> {
    let query = "select pg_catalog.pg_snapshot_xmax(s)::text::bigint, array(select pg_catalog.pg_snapshot_xip(s)::text::bigint),
            pg_catalog.current_setting('synchronous_standby_names') <> ''
        from pg_catalog.pg_current_snapshot() s";
    let row = sql.query_one(query, &[]).await?;
    let (xmax, running): (i64, Vec<i64>) = (row.try_get(0)?, row.try_get(1)?);
    // The stream gives the low 32 bits of an id.
    let running = running.into_iter().map(|xid| xid as u32).collect();
    Ok(Snapshot { xmax: xmax as u32, running, has_synchronous_standbys: row.try_get(2)? })
}

/// Leaves the transactions that a new statement would not see yet.
pub(super) async fn keep_unseen(sql: &Sql, xids: &mut Vec<u32>) -> Result<()> {
    if !xids.is_empty() {
        let snapshot = snapshot(sql).await?;
        xids.retain(|&xid| !snapshot.sees(xid));
    }
    Ok(())
}

/// The server's time, in microseconds since 1970.
pub(crate) async fn clock_us(sql: &Sql) -> Result<i64> {
    let query = "select (extract(epoch from pg_catalog.clock_timestamp()) * 1000000)::bigint";
    Ok(sql.query_one(query, &[]).await?.try_get(0)?)
}
