//! The first half of a handover: the new server gets a slot that no relay may read yet.

use std::time::{Duration, Instant};

use super::round::Round;
use super::servers::{Servers, on_new};
use crate::error::{Error, Result};
use crate::postgres::catalog::slot::{self, Slot};
use crate::postgres::catalog::{new_table_trigger, publication};
use crate::postgres::handover::{relay_tables, subscriptions};
use crate::postgres::outbox::audit_queries;
use crate::postgres::store::migrations;
use crate::postgres::store::state::handover::Stage;
use crate::postgres::store::state::{self, SlotOrigin, State};
use crate::postgres::{Replication, Survey, setup};

const POLL: Duration = Duration::from_millis(200);
const CATCH_UP_TIME: Duration = Duration::from_secs(30);

const IF_SWITCHED: &str = "If the application has switched already, let the old relay finish, and drop the subscription. Then, with \
    the new server's settings, run `outbox-relay init --existing skip`, and `outbox-relay replay --since` the switch.";

/// Fails unless a subscription brings every outbox, and no relay is at work on the new server.
pub(super) async fn check(servers: &Servers<'_>) -> Result<()> {
    let name = &servers.settings.slot;
    if let Some(table) = servers.old_survey.tables.iter().find(|table| servers.subscription_of(table).is_none()) {
        let problem = format!("the new server has no subscription that brings table {} from the old one", table.name);
        return Err(Error::setup(problem).with_hint(format!("Create the subscription first. {IF_SWITCHED}")));
    }
    Replication::connect(&servers.new.server).await.map_err(on_new)?.close().await;
    let Some(slot) = Slot::read(&servers.new, name).await? else { return Ok(()) };
    slot.check_fit(name).map_err(on_new)?;
    slot.active_pid.map_or(Ok(()), |pid| {
        Err(Error::setup(format!(
            "process {pid} reads slot {name} on the new server, so the rows that the subscription applies are sent twice"
        ))
        .with_hint("Stop the new server's relay, and run this again. Once the new server is ready, a relay may wait there."))
    })
}

/// The state of a slot that `init` has made on the new server, if it is sound. It may hold the application's events.
/// Fails if the application may have written events there that no slot has.
pub(super) async fn sound_state(servers: &Servers<'_>, skips_unmatched_rows: bool) -> Result<Option<State>> {
    let Servers { new, settings, .. } = servers;
    let mut sound = None;
    if servers.new_has_state().await? {
        let survey = Survey::take(new, settings).await.map_err(on_new)?;
        sound = survey.check(settings).is_ok().then_some(survey.state);
    }
    let owes_resend = |state: &State| state.tables.iter().any(|table| table.resend_after.is_some());
    if !skips_unmatched_rows && sound.as_ref().is_none_or(owes_resend) {
        refuse_unmatched_rows(servers).await?;
    }
    Ok(sound)
}

pub(super) async fn prepare(
    servers: &Servers<'_>,
    skips_unmatched_rows: bool,
    notes: &mut Vec<String>,
) -> Result<Round> {
    check(servers).await?;
    // A slot that was made first would keep all the WAL of the copy.
    if let Some(subscription) = servers.subscriptions.iter().find(|subscription| subscription.is_copying) {
        return Ok(Round::Awaits(format!("subscription {} to finish its initial copy", subscription.name)));
    }
    let sound = sound_state(servers, skips_unmatched_rows).await?;
    set_up(servers, sound, notes).await.map_err(on_new)?;
    Ok(Round::Prepared)
}

/// A row that the application has written before the new server has a slot would be taken for an applied one.
async fn refuse_unmatched_rows(servers: &Servers<'_>) -> Result<()> {
    let Servers { old, subscriptions, .. } = servers;
    for pair in servers.pairs() {
        let suspects = pair.only_on_new().await?;
        if suspects.is_empty() {
            continue;
        }
        // The old server may just have deleted them.
        let wal_end = subscriptions::wal_end(old).await?;
        let until = Instant::now() + CATCH_UP_TIME;
        while Instant::now() < until && subscriptions::behind(old, subscriptions, wal_end).await?.is_some() {
            tokio::time::sleep(POLL).await;
        }
        if let count @ 1.. = pair.count_on_new(&suspects).await? {
            return Err(Error::setup(format!(
                "the new server has {count} rows in {} that the old one lacks, and no relay would send them",
                pair.new_table.name
            ))
            .with_hint(format!(
                "If they were sent, and deleted on the old server alone, add `--skip-unmatched-rows`. {IF_SWITCHED}"
            )));
        }
    }
    Ok(())
}

async fn set_up(servers: &Servers<'_>, sound: Option<State>, notes: &mut Vec<String>) -> Result<()> {
    let Servers { new, settings, .. } = servers;
    migrations::apply(new, settings, notes).await?;
    ignore_subscription(servers, notes).await?;
    new_table_trigger::set_up(new, settings, notes).await?;
    servers.raise_sequences(notes).await?;
    match sound {
        Some(mut state) => {
            for table in &mut state.tables {
                table.resend_after = None;
            }
            new.begin(&[]).await?;
            state.replace(new, &settings.slot).await?;
            servers.record_on_new(Stage::Awaited).await?;
            new.commit().await?;
            notes.push(format!("kept slot {} on the new server", settings.slot));
        }
        None => make_slot(servers, notes).await?,
    }
    Ok(())
}

pub(super) async fn ignore_subscription(servers: &Servers<'_>, notes: &mut Vec<String>) -> Result<()> {
    let subscribed = relay_tables::subscribed(&servers.new).await?;
    if !subscribed.is_empty() {
        relay_tables::ignore_subscription(&servers.new, &subscribed).await?;
        notes.push(format!("made {} tables of schema outbox_relay ignore the subscription", subscribed.len()));
    }
    Ok(())
}

async fn make_slot(servers: &Servers<'_>, notes: &mut Vec<String>) -> Result<()> {
    let Servers { new, settings, .. } = servers;
    let name = &settings.slot;
    // Whatever is here came with a dump or the subscription. A relay that waits because of it must go on waiting.
    new.begin(&[]).await?;
    let mut state = State::new(new, settings, SlotOrigin::Making);
    state.replace(new, name).await?;
    relay_tables::clear(new, name).await?;
    servers.record_on_new(Stage::Awaited).await?;
    new.commit().await?;

    let tables = setup::usable(new, settings).await?;
    let is_own = publication::is_own(new, &settings.publication).await?;
    let coverage = setup::publish(new, settings, &tables, is_own, notes).await?;
    if slot::wait_until_free(new, name, Duration::from_secs(10)).await?.is_some() {
        slot::remove(new, name).await?;
    }
    let (ended_before_slot, _) = state::transaction_ids(new).await?;
    state.position = Some(slot::create(new, name).await?);
    for (table, coverage) in tables.iter().zip(&coverage) {
        let mut recorded = setup::fresh_state(settings, table, coverage);
        recorded.horizon = Some(ended_before_slot);
        recorded.passed = audit_queries::pass_existing(new, table).await;
        state.tables.push(recorded);
    }
    state.publication_oid = coverage.first().and_then(|coverage| coverage.publication_oid);
    state.origin = SlotOrigin::Own;
    state.save(new, name).await?;
    notes.push(format!("created slot {name} on the new server"));
    Ok(())
}
