//! A transaction is in the stream as soon as its commit is flushed, but others see it only a moment later, or once a
//! synchronous standby has answered.

use super::Sql;
use crate::error::Result;

/// Leaves the transactions that a new statement would not see yet.
pub(super) async fn keep_unseen(sql: &Sql, xids: &mut Vec<u32>) -> Result<()> {
    if xids.is_empty() {
        return Ok(());
    }
    let query =
        "select pg_catalog.pg_snapshot_xmax(s)::text::bigint, array(select pg_catalog.pg_snapshot_xip(s)::text::bigint)
        from pg_catalog.pg_current_snapshot() s";
    let row = sql.query_one(query, &[]).await?;
    let (xmax, running): (i64, Vec<i64>) = (row.try_get(0)?, row.try_get(1)?);
    // The stream gives the low 32 bits of an id.
    xids.retain(|&xid| xid.wrapping_sub(xmax as u32).cast_signed() >= 0 || running.iter().any(|&id| id as u32 == xid));
    Ok(())
}
