//! Ends the logical messages of the old server. No subscription carries them, so one that commits after its relay has let go is lost.

use crate::error::Result;
use crate::postgres::Sql;

/// Has `emit` fail from now on. Returns whether it worked until now.
pub(crate) async fn stop(sql: &Sql, slot: &str) -> Result<bool> {
    let statement = "update outbox_relay.slots set publishes_messages = false where slot = $1 and publishes_messages";
    Ok(sql.execute(statement, &[&slot]).await? > 0)
}

/// A transaction that may yet commit a message, if `emit` was stopped before this transaction id. It may have called `emit` already,
/// or have a snapshot in which that still works.
pub(crate) async fn old_writer(sql: &Sql, xid: i64) -> Result<Option<String>> {
    let row = sql.query_opt(include_str!("sql/older_transaction.sql"), &[&xid]).await?;
    Ok(row.map(|row| row.try_get(0)).transpose()?)
}
