//! Before a database leaves a fleet: having the running relays deliver what is left and let go, and proving that they have.

use std::time::{Duration, Instant};

use crate::config::Settings;
use crate::error::{Error, Result};
use crate::fleet::orders::Order;
use crate::postgres::catalog::slot::{self, Slot};
use crate::postgres::outbox::owed_wal::OwedWal;
use crate::postgres::store::state::{self, SlotOrigin, State};
use crate::postgres::store::{held, scheduled};
use crate::postgres::{Replication, Sql, Survey};

const POLL: Duration = Duration::from_millis(100);
/// A relay that is running has taken a free slot by then.
const ABSENCE_TIME: Duration = Duration::from_secs(5);
/// For a relay that holds the slot and gets no further. It is also more than a relay takes to stop.
const STALL_TIME: Duration = Duration::from_secs(30);

/// The orders hold until this and the connection `sql` are dropped.
pub(super) struct Orders {
    /// A pooled connection cannot keep a lock.
    direct: Option<Replication>,
}

impl Orders {
    async fn give(&mut self, sql: &Sql, order: Order, slot: &str) -> Result<()> {
        match &mut self.direct {
            Some(connection) => connection.execute(&order.statement(slot)).await.map(drop),
            None => sql.batch_execute(&order.statement(slot)).await,
        }
    }
}

/// Fails if events would be left unsent, unless they are to be abandoned. The relays then go on as before.
pub(super) async fn deliver(sql: &Sql, settings: &Settings, abandons: bool, notes: &mut Vec<String>) -> Result<Orders> {
    let name = &settings.slot;
    let mut orders =
        Orders { direct: if sql.server.is_pooled { Some(Replication::connect(&sql.server).await?) } else { None } };
    let is_set_up = State::read(sql, name).await?.is_some_and(|state| state.origin != SlotOrigin::Making);
    let has_caught_up = is_set_up && catch_up(sql, name, &mut orders).await?;
    orders.give(sql, Order::LetGo, name).await?;
    outwait_relays(sql, settings).await?;
    slot::wait_until_free(sql, name, STALL_TIME).await?;
    if !is_set_up {
        return Ok(orders);
    }
    match Box::pin(leftovers(sql, settings, has_caught_up))
        .await
        .unwrap_or_else(|error| Some(error.message().to_owned()))
    {
        None => notes.push("every event has been delivered".to_owned()),
        Some(what) if abandons => notes.push(format!("abandoned what was not delivered: {what}")),
        Some(what) => {
            return Err(Error::setup(format!("nothing was dropped, because events could be lost: {what}")).with_hint(
                "Stop the application's writes, and try again while a relay runs. `outbox-relay status --database NAME` \
                 says what keeps events from being sent. To drop the slot without sending them, add --abandon.",
            ));
        }
    }
    Ok(orders)
}

/// Returns whether a relay has confirmed all that had committed.
async fn catch_up(sql: &Sql, name: &str, orders: &mut Orders) -> Result<bool> {
    state::flush_wal(sql, name).await?;
    let target = slot::wal_end(sql).await?;
    orders.give(sql, Order::CatchUp, name).await?;
    let (mut moved_at, mut held_at, mut last_progress) = (Instant::now(), Instant::now(), None);
    while moved_at.elapsed() < STALL_TIME && held_at.elapsed() < ABSENCE_TIME {
        let (Some(slot), Some(state)) = (Slot::read(sql, name).await?, State::read(sql, name).await?) else { break };
        if slot.confirmed >= Some(target) && state.tables.iter().all(|table| table.resend_after.is_none()) {
            return Ok(true);
        }
        let progress = Some((slot.confirmed, state.tables.into_iter().map(|table| table.bookmark).collect::<Vec<_>>()));
        if progress != last_progress {
            (moved_at, last_progress) = (Instant::now(), progress);
        }
        if slot.active_pid.is_some() {
            held_at = Instant::now();
        }
        tokio::time::sleep(POLL).await;
    }
    Ok(false)
}

/// A relay that has yet to see the order might take the slot once more. A command has the same name, so the wait is short.
async fn outwait_relays(sql: &Sql, settings: &Settings) -> Result<()> {
    let query = "select from pg_stat_activity
        where datname = current_database() and application_name = $1 and pid <> pg_backend_pid() limit 1";
    let (name, started) = (&settings.target()?.application_name, Instant::now());
    // A fleet looks for orders twice a second.
    tokio::time::sleep(Duration::from_secs(1)).await;
    while started.elapsed() < ABSENCE_TIME && sql.query_opt(query, &[name]).await?.is_some() {
        tokio::time::sleep(POLL).await;
    }
    Ok(())
}

/// What has not been delivered, once no relay holds the slot.
async fn leftovers(sql: &Sql, settings: &Settings, has_caught_up: bool) -> Result<Option<String>> {
    let survey = Survey::take(sql, settings).await?;
    survey.gap(settings).map_or(Ok(()), Err)?;
    if let Some(table) = survey.state.tables.iter().find(|table| table.resend_after.is_some()) {
        return Ok(Some(format!("the rows of {} have not all been sent", table.name)));
    }
    if let Some(topic) = held::topics(sql, &settings.slot).await?.iter().find(|topic| topic.events > 0) {
        return Ok(Some(format!("{} events of topic {} are held", topic.events, topic.topic)));
    }
    if let events @ 1.. = scheduled::count(sql, &settings.slot).await? {
        return Ok(Some(format!("{events} events are scheduled for later")));
    }
    let Some(slot) = &survey.slot else { return Ok(None) };
    // The application may have written since the relay caught up.
    state::flush_wal(sql, &settings.slot).await?;
    Ok(match OwedWal::read(sql, settings, slot, survey.state.position).await? {
        Some(wal) if wal.is_empty() => None,
        Some(_) => Some("the slot has events that no relay has sent".to_owned()),
        None if has_caught_up => None,
        None => Some("no relay has caught up with the slot, which may have events".to_owned()),
    })
}
