//! The events that operators want parked: `outbox_relay.skips`.

use pgwire_replication::Lsn;
use tokio_postgres::types::PgLsn;

use crate::delivery::{Skip, Skips};
use crate::error::Result;
use crate::postgres::Sql;

/// A request counts until the slot is past the position at which it was made.
pub(crate) async fn read(sql: &Sql, slot: &str) -> Result<Skips> {
    let query = "select event_id, topic, reason, before_lsn from outbox_relay.skips
        where slot = $1 and before_lsn > (select confirmed_flush_lsn from pg_replication_slots where slot_name = $1)";
    let read = |row: &tokio_postgres::Row| {
        let before = Lsn(row.try_get::<_, PgLsn>(3)?.into());
        Ok((row.try_get(0)?, Skip { topic: row.try_get(1)?, reason: row.try_get(2)?, before }))
    };
    sql.query(query, &[&slot]).await?.iter().map(read).collect()
}

/// Also removes the requests that no longer count.
#[cfg(feature = "cli")]
pub(crate) async fn add(sql: &Sql, slot: &str, id: &str, topic: Option<&str>, reason: &str) -> Result<()> {
    let remove = "delete from outbox_relay.skips where slot = $1
        and (event_id = $2 or before_lsn <= (select confirmed_flush_lsn from pg_replication_slots where slot_name = $1))";
    sql.execute(remove, &[&slot, &id]).await?;
    // The byte more makes the request count on an idle database too, until the slot is past its own commit.
    let add = "insert into outbox_relay.skips (slot, event_id, topic, reason, before_lsn)
        values ($1, $2, $3, $4, pg_current_wal_insert_lsn() + 1) on conflict do nothing";
    sql.execute(add, &[&slot, &id, &topic, &reason]).await.map(drop)
}
