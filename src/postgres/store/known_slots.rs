//! Which slots the relay's tables know, so that a mistaken name is not taken for a slot with nothing to show.

use super::migrations::not_initialized;
use crate::error::{Error, Result, printable};
use crate::postgres::Sql;

const MOST_NAMED: usize = 20;

/// Those that are set up, and those that were dropped and have left dead letters or held events.
pub(crate) async fn all(sql: &Sql) -> Result<Vec<String>> {
    // This steps from one slot to the next in the index, however many letters each has.
    let query = "with recursive parked (slot) as (
            select min(slot) from outbox_relay.dead_letters
            union all select (select min(slot) from outbox_relay.dead_letters where slot > parked.slot) from parked where slot is not null
        ) select slot from parked where slot is not null
        union select slot from outbox_relay.slots
        union select slot from outbox_relay.held_topics where events > 0 order by 1";
    sql.query(query, &[]).await?.iter().map(|row| Ok(row.try_get(0)?)).collect()
}

/// The error for a slot that `init` has not set up.
pub(crate) async fn not_set_up(sql: &Sql, slot: &str) -> Error {
    let known = all(sql).await.unwrap_or_default();
    if known.is_empty() || known.iter().any(|known| known == slot) {
        return not_initialized(format!("slot {slot} has not been set up"));
    }
    let more = known.len().checked_sub(MOST_NAMED).filter(|more| *more > 0).map(|more| format!(" and {more} more"));
    let named = printable(&known[..known.len().min(MOST_NAMED)].join(", ")) + &more.unwrap_or_default();
    not_initialized(format!("slot {slot} is unknown: it has not been set up, and this database has {named}"))
        .with_hint("Set postgres.slot to the one you mean, or run `outbox-relay init` to set up a new one.")
}

pub(crate) async fn require(sql: &Sql, slot: &str) -> Result<()> {
    if all(sql).await?.iter().any(|known| known == slot) { Ok(()) } else { Err(not_set_up(sql, slot).await) }
}

/// For a command that works without a slot. In a database that has others, the name is probably a mistake.
#[cfg(feature = "cli")]
pub(crate) async fn warn_if_unknown(sql: &Sql, slot: &str) {
    if all(sql).await.is_ok_and(|known| !known.is_empty() && known.iter().all(|known| known != slot)) {
        tracing::warn!("{}", not_set_up(sql, slot).await.message());
    }
}
