//! Leaves the slot with nothing after it, which `pg_upgrade` insists on.
//!
//! A position is stored before it is confirmed, so the write that stores it always lies beyond it. Here a last write
//! stores the place where it will itself end. Whatever comes of that, the slot is moved over no event.

use pgwire_replication::Lsn;
use tokio_postgres::types::PgLsn;

use super::catalog::slot::{self, Slot};
use super::{Sql, streaming};
use crate::config::{Settings, quote};
use crate::error::Result;

/// A slot that someone else moved by no more than this would go unnoticed. No row and its commit are as small.
const MOST_SLACK_BYTES: u64 = 64;
/// With more WAL than this after the slot, the database is in use, and no upgrade is at hand.
const MOST_BYTES: i64 = 256 << 20;
const TRIES: usize = 5;

/// For a slot that was just released under this epoch. `large_until` is where the last large transaction ended, unless it is
/// still open. `is_unchanged` tells whether the tables and the publication are as they were last judged.
pub(crate) async fn advance_slot_to_wal_end(
    sql: &Sql,
    settings: &Settings,
    epoch: i64,
    large_until: Option<Lsn>,
    is_unchanged: impl Future<Output = Result<bool>>,
) -> Result<()> {
    let name = &settings.slot;
    let is_quiet = |slot: &Slot| slot.active_pid.is_none() && slot.lag_bytes < Some(MOST_BYTES);
    // Slots come through an upgrade from Postgres 17 on.
    if sql.server.major_version < 17 || !Slot::read(sql, name).await?.as_ref().is_some_and(is_quiet) {
        return Ok(());
    }
    // Looking for events decodes from the restart point, and would spill such a transaction onto the server's disk.
    let Some(large_until) = large_until else { return Ok(()) };
    if !streaming::restarts_past(sql, name, large_until).await? {
        return Ok(());
    }
    let store = "with stored as (
            update outbox_relay.slots set position = wal_end, shared_position = case when shared_position = position then wal_end end
            from (select pg_current_wal_insert_lsn() + $3::numeric) as ahead (wal_end) where slot = $1 and epoch = $2
            returning slot, position
        ), tables as (update outbox_relay.tables t set audit_position = position from stored where t.slot = stored.slot)
        select position from stored";
    if has_events(sql, settings).await? {
        return Ok(());
    }
    let mut ahead_bytes = 0;
    for tries_left in (0..TRIES).rev() {
        let Some(row) = sql.query_opt(store, &[name, &epoch, &ahead_bytes]).await? else { return Ok(()) };
        let stored = u64::from(row.try_get::<_, PgLsn>(0)?);
        let end = slot::wal_end(sql).await?.0;
        if stored.checked_sub(end).is_some_and(|slack| slack <= MOST_SLACK_BYTES) {
            if !has_events(sql, settings).await? && is_unchanged.await? {
                slot::advance(sql, name, Lsn(end)).await?;
            }
            break;
        }
        // The next write is as long as this one. The last claims nothing ahead.
        let length = ahead_bytes + end.cast_signed() - stored.cast_signed();
        ahead_bytes = if tries_left > 1 { length + MOST_SLACK_BYTES.cast_signed() / 2 } else { 0 };
    }
    Ok(())
}

async fn has_events(sql: &Sql, settings: &Settings) -> Result<bool> {
    let query = "select from pg_logical_slot_peek_binary_changes($1::name, null, null,
        'proto_version', '1', 'publication_names', $2, 'messages', 'true') where get_byte(data, 0) in (ascii('I'), ascii('M')) limit 1";
    Ok(sql.query_opt(query, &[&settings.slot, &quote(&settings.publication)]).await?.is_some())
}
