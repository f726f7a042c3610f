//! For jobs that read the database after their event arrives. An event can be ahead of a replica, and with
//! synchronous replication even of the primary's own readers.

use std::time::Duration;

use crate::{Connection, Error};

/// Waits until the server has replayed `lsn`, the text of a record's `lsn` header (see `outbox.lsn_header`).
///
/// Fails with [`Error::TimedOut`] after `limit`. A primary has replayed all that it wrote.
pub async fn wait_for_lsn(connection: impl Connection, lsn: &str, limit: Duration) -> Result<(), Error> {
    let has_replayed = "select '' where $1::pg_lsn <=
        case when pg_is_in_recovery() then pg_last_wal_replay_lsn() else pg_current_wal_insert_lsn() end";
    poll(connection, has_replayed, lsn, limit).await
}

/// Waits until the row of `outbox_messages` with this id is visible, and with it everything that its transaction wrote.
///
/// Fails with [`Error::TimedOut`] after `limit`: the transaction is slow or has rolled back, or retention has deleted
/// the row. On a large table, put an index on `id`.
pub async fn wait_for_id(connection: impl Connection, id: &str, limit: Duration) -> Result<(), Error> {
    // This turns the text into whichever type the column has, so that an index can be used.
    let is_visible = "select '' from outbox_messages
        where id = (select id from json_populate_record(null::outbox_messages, json_build_object('id', $1))) limit 1";
    poll(connection, is_visible, id, limit).await
}

async fn poll(
    mut connection: impl Connection,
    query: &'static str,
    parameter: &str,
    limit: Duration,
) -> Result<(), Error> {
    let until_found = async {
        let mut pause = Duration::from_millis(2);
        while connection.query_text(query, &[Some(parameter)]).await?.is_empty() {
            tokio::time::sleep(pause).await;
            pause = Duration::from_millis(100).min(pause * 2);
        }
        Ok(())
    };
    tokio::time::timeout(limit, until_found).await.unwrap_or(Err(Error::TimedOut))
}
