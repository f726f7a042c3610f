//! `drop`: retires a relay.

mod last_events;

use std::time::Duration;

use crate::config::{Settings, quote};
use crate::error::Result;
use crate::postgres::Sql;
use crate::postgres::catalog::slot::{self, Slot};
use crate::postgres::catalog::{new_table_trigger, publication};
use crate::postgres::store::{dead_letters, held, known_slots, migrations, state};

/// What happens to the events that have not been delivered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Undelivered {
    /// The relays have been stopped, and whoever confirms knows.
    Ignore,
    /// A running fleet delivers them. If any is left, nothing is dropped.
    Deliver,
    DeliverOrAbandon,
}

/// `confirm` is told how much WAL the slot has not confirmed, and may refuse.
pub(crate) async fn retire(
    settings: &Settings,
    undelivered: Undelivered,
    confirm: impl AsyncFnOnce(i64) -> Result<()>,
    notes: &mut Vec<String>,
) -> Result<()> {
    let name = &settings.slot;
    let sql = Sql::connect(settings.target()?).await?;
    let is_set_up = migrations::is_present(&sql).await?;
    let slot = Slot::read(&sql, name).await?;
    if let Some(slot) = &slot {
        slot.check_fit(name)?;
    } else {
        known_slots::warn_if_unknown(&sql, name).await;
    }
    confirm(slot.and_then(|slot| slot.lag_bytes).unwrap_or(0)).await?;
    let _orders = if is_set_up && undelivered != Undelivered::Ignore {
        Some(last_events::deliver(&sql, settings, undelivered == Undelivered::DeliverOrAbandon, notes).await?)
    } else {
        None
    };
    // It needs no replication connection otherwise, so behind a pooler it does without the lock.
    if !sql.server.is_pooled {
        state::lock(&sql, name).await?;
    }
    if slot::wait_until_free(&sql, name, Duration::from_secs(3)).await?.is_some() {
        slot::remove(&sql, name).await?;
        notes.push(format!("dropped slot {name}"));
    } else {
        notes.push(format!("there is no slot {name}"));
    }
    if is_set_up {
        state::remove(&sql, name).await?;
        new_table_trigger::remove(&sql, settings, notes).await?;
        let publication = &settings.publication;
        if publication::is_own(&sql, publication).await?
            && !state::others_use_publication(&sql, name, publication).await?
        {
            publication::alter(&sql, &format!("drop publication {};", quote(publication))).await?;
            notes.push(format!("dropped publication {publication}"));
        }
        for topic in held::topics(&sql, name).await?.iter().filter(|topic| topic.events > 0) {
            notes.push(format!(
                "kept {} held events of {}; redirect or park them with `outbox-relay held`",
                topic.events, topic.topic
            ));
        }
        if let letters @ 1.. = dead_letters::count(&sql, name).await? {
            notes.push(format!("kept {letters} dead letters; retry or discard them with `outbox-relay dead-letters`"));
        }
    }
    sql.close().await;
    Ok(())
}
