//! The second half of a handover: from the application's switch until the new server's relay may send.

use pgwire_replication::Lsn;

use super::prepare;
use super::round::Round;
use super::servers::{Servers, on_new};
use crate::delivery::StatePlanner;
use crate::error::{Error, Result};
use crate::postgres::catalog::slot::{self, Slot};
use crate::postgres::handover::{applied, messages, relay_tables, subscriptions};
use crate::postgres::outbox::owed_wal::OwedWal;
use crate::postgres::outbox::rows;
use crate::postgres::store::state::handover::Stage;
use crate::postgres::store::state::{self, State};
use crate::postgres::store::{pauses, signing_key};
use crate::postgres::{Sql, Survey, joining, setup};

const LETTING_GO: &str = "the old server's relay to let go of its slot";

/// Points in the old server's time that the rounds wait for. A command that is run again takes later ones.
#[derive(Default)]
pub(super) struct Milestones {
    /// A transaction id from after the switch.
    switched_at: Option<i64>,
    /// A transaction id from after `emit` last worked.
    messages_stopped_at: Option<i64>,
    /// The end of the WAL once the writers from before it had ended.
    last_written: Option<Lsn>,
    /// The end of the WAL once the relay had let go.
    last_marked: Option<Lsn>,
}

pub(super) async fn advance(
    servers: &Servers<'_>,
    has_switched: bool,
    milestones: &mut Milestones,
    notes: &mut Vec<String>,
) -> Result<Round> {
    let Servers { old, new, settings, .. } = servers;
    prepare::ignore_subscription(servers, notes).await.map_err(on_new)?;
    servers.raise_sequences(notes).await?;
    // The application may call `emit` before a relay has run there.
    new.batch_execute(&signing_key::publishing_sql(settings)).await?;
    if servers.has_left() {
        return Box::pin(arrive(servers, milestones, notes)).await;
    }
    let passed = pass_applied(servers, servers.old_survey.state.position.unwrap_or_default()).await?;
    // A subscription carries no logical message, so `emit` has to fail on the old server. One event on the new is too little for that.
    let is_seen = passed.has_own_events && !settings.logical_messages;
    let switched_at = match milestones.switched_at {
        Some(xid) => xid,
        None if has_switched || is_seen || is_read_only(servers).await? => {
            notes.push("the application has switched".to_owned());
            *milestones.switched_at.insert(state::transaction_ids(old).await?.1)
        }
        None => return Ok(Round::AwaitsSwitch),
    };
    if let Some(what) = undrained(servers, switched_at, milestones).await? {
        return Ok(Round::Awaits(what));
    }
    servers.record(Stage::Left, new).save(old).await?;
    Ok(Round::Awaits(LETTING_GO.to_owned()))
}

async fn is_read_only(servers: &Servers<'_>) -> Result<bool> {
    // The relay's own connections override it.
    let query = "select reset_val = 'on' from pg_settings where name = 'default_transaction_read_only'";
    Ok(servers.old.query_one(query, &[]).await?.try_get(0)?)
}

async fn pass_applied(servers: &Servers<'_>, delivered_to: Lsn) -> Result<applied::Passed> {
    let Servers { new, settings, .. } = servers;
    let passed = async {
        joining::forget_dropped(new, settings).await?;
        let survey = Survey::take(new, settings).await?;
        if let Some(gap) = survey.gap(settings) {
            return Err(gap.with_hint(
                "Run `outbox-relay recover` with the new server's settings, and then run `handover` again. Add \
                 `--existing skip` if the application has not switched yet, or else `--since` the switch.",
            ));
        }
        let origins = servers.record_on_new(Stage::Awaited).await?.origins;
        applied::pass(new, settings, &survey, &setup::usable(new, settings).await?, &origins, delivered_to).await
    };
    Box::pin(passed).await.map_err(on_new)
}

/// A transaction on the old server that may yet commit an event from before the switch.
async fn old_writer(servers: &Servers<'_>, switched_at: i64, milestones: &mut Milestones) -> Result<Option<String>> {
    let Servers { old, old_survey, settings, .. } = servers;
    for table in &old_survey.tables {
        if let Some(writer) = rows::old_writer(old, table, switched_at).await? {
            return Ok(Some(writer));
        }
    }
    if !settings.logical_messages {
        return Ok(None);
    }
    let xid = match milestones.messages_stopped_at {
        Some(xid) => xid,
        None => *milestones.messages_stopped_at.insert(state::transaction_ids(old).await?.1),
    };
    messages::old_writer(old, xid).await
}

/// What the old server has yet to do, of all that was written before the switch.
async fn undrained(servers: &Servers<'_>, switched_at: i64, milestones: &mut Milestones) -> Result<Option<String>> {
    let Servers { old, old_survey, settings, .. } = servers;
    // A relay that takes the slot has `emit` work again.
    if messages::stop(old, &settings.slot).await? {
        *milestones = Milestones { switched_at: milestones.switched_at, ..Milestones::default() };
    }
    if milestones.last_written.is_none() {
        if let Some(writer) = old_writer(servers, switched_at, milestones).await? {
            return Ok(Some(format!(
                "an open transaction on the old server ({writer}), which may yet commit events; let it finish, or end it"
            )));
        }
        state::flush_wal(old, &settings.slot).await?;
        milestones.last_written = Some(slot::wal_end(old).await?);
        // A relay does not store a position for a little WAL without events. No reader of the WAL gets a message that is rolled back.
        let filler = format!("repeat('x', {})", StatePlanner::IDLE_WAL_BYTES);
        old.batch_execute(&format!(
            "begin; select pg_logical_emit_message(true, 'outbox_relay.filler', {filler}); rollback"
        ))
        .await?;
        state::flush_wal(old, &settings.slot).await?;
    }
    let owes_resend = old_survey.state.tables.iter().any(|table| table.resend_after.is_some());
    let holder = old_survey.slot.as_ref().and_then(|slot| slot.active_pid);
    let is_past = old_survey.state.position >= milestones.last_written
        || holder.is_none()
            && owed(servers, old_survey.state.position).await?.is_some_and(|owed| owed == Owed::default());
    // Only the old server's progress records tell which of those are in Kafka already, and only a relay reads them.
    let may_repeat =
        settings.is_exactly_once && holder.is_none() && relay_tables::has_held_or_due(old, &settings.slot).await?;
    let what = if may_repeat {
        "a relay on the old server to make sure that no held or scheduled event is sent twice; none is running, so start one"
    } else if is_past && !owes_resend {
        return Ok(None);
    } else if holder.is_none() {
        "a relay to deliver what is left on the old server; none is running, so start one"
    } else if pauses::in_terms_of_delivery(&pauses::read(old, &settings.slot).await?).everything {
        "the old server's relay to deliver what is left, but every topic is paused; run `outbox-relay resume` with \
         the old server's settings. A pause of a single topic may stay, and comes along"
    } else {
        "the old server's relay to deliver what is left; `outbox-relay status` shows how far it is"
    };
    Ok(Some(what.to_owned()))
}

/// The events in the old server's slot that its relay has not delivered.
#[derive(Default, PartialEq, Eq)]
struct Owed {
    /// Those that a subscription brings to the new server, whose relay then sends them.
    applied: i64,
    stranded: i64,
}

/// `None` if the WAL cannot be looked at.
async fn owed(servers: &Servers<'_>, position: Option<Lsn>) -> Result<Option<Owed>> {
    let Servers { old, old_survey, settings, .. } = servers;
    let Some(slot) = Slot::read(old, &settings.slot).await? else { return Ok(None) };
    let Some(wal) = OwedWal::read(old, settings, &slot, position).await? else { return Ok(None) };
    let mut owed = Owed { applied: 0, stranded: wal.messages() };
    for table in &old_survey.tables {
        let is_applied = servers.subscription_of(table).is_some_and(|subscription| subscription.is_enabled);
        let kind = if is_applied { &mut owed.applied } else { &mut owed.stranded };
        *kind += wal.inserts_into(table.oid);
    }
    Ok(Some(owed))
}

/// No relay takes the old server's slot any more.
async fn arrive(servers: &Servers<'_>, milestones: &mut Milestones, notes: &mut Vec<String>) -> Result<Round> {
    let Servers { old, new, settings, .. } = servers;
    let name = &settings.slot;
    if Slot::read(old, name).await?.is_some_and(|slot| slot.active_pid.is_some()) {
        return Ok(Round::Awaits(LETTING_GO.to_owned()));
    }
    // A relay that wakes from a freeze can then store nothing.
    state::take_epoch(old, name).await?;
    messages::stop(old, name).await?;
    let position = State::read(old, name).await?.and_then(|state| state.position);
    if owed(servers, position).await?.is_some_and(|owed| owed.stranded > 0) {
        servers.record(Stage::Left, new).remove(old).await?;
        *milestones = Milestones { switched_at: milestones.switched_at, ..Milestones::default() };
        return Ok(Round::Awaits(
            "the old server's writers to stop, since no subscription brings their events".to_owned(),
        ));
    }
    let wal_end = slot::wal_end(old).await?;
    let last_marked = *milestones.last_marked.get_or_insert(wal_end);
    if let Some(subscription) = subscriptions::behind(old, &servers.subscriptions, last_marked).await? {
        let name = &subscription.name;
        return Ok(Round::Awaits(format!(
            "subscription {name} to catch up; if it keeps failing, see the new server's log"
        )));
    }

    let delivered_to = position.unwrap_or_default();
    let passed = pass_applied(servers, delivered_to).await?;
    let marker = Sql::reconnect(&new.server).await?.for_application_tables().await?;
    for mut pair in servers.pairs() {
        pair.new = &marker;
        if let marked @ 1.. = Box::pin(pair.carry_marks(passed.horizon)).await? {
            notes.push(format!("marked {marked} rows of {} as the old server has them", pair.new_table.name));
        }
    }
    marker.close().await;

    let summary = relay_tables::summary(old, name).await?;
    let arrived = async {
        // One snapshot, so that each dead letter has its pieces.
        old.batch_execute("begin isolation level repeatable read").await?;
        new.begin(&[]).await?;
        relay_tables::copy(old, new, name).await?;
        servers.record_on_new(Stage::Arrived(delivered_to)).await?;
        new.commit().await?;
        old.batch_execute("commit").await
    };
    Box::pin(arrived).await.map_err(|error: Error| error.during("cannot copy the relay's tables"))?;
    notes.push(format!("moved {summary}"));
    conclude(servers, notes).await
}

/// The new server has arrived.
pub(super) async fn conclude(servers: &Servers<'_>, notes: &mut Vec<String>) -> Result<Round> {
    let Servers { old, new, settings, .. } = servers;
    // Otherwise they could be sent from both.
    relay_tables::clear(old, &settings.slot).await?;
    let position = State::read(old, &settings.slot).await?.and_then(|state| state.position);
    let Owed { applied, stranded } = owed(servers, position).await?.unwrap_or_default();
    if stranded > 0 {
        return Err(Error::setup(format!(
            "{stranded} events have been written on the old server since the handover, and no subscription brings them to the new one now"
        ))
        .with_hint(
            "Stop what writes there. Then, with the old server's settings, run `outbox-relay drop` and \
             `outbox-relay verify --since TIME --repair`, which sends those that Kafka lacks.",
        ));
    }
    if applied > 0 {
        notes.push(format!(
            "{applied} events have been written on the old server since the handover; the new server's relay sends them \
             as the subscription applies them"
        ));
    }
    notes.push(format!(
        "the old server is drained, and slot {} has been handed over to {}",
        settings.slot, new.server.route
    ));
    notes.push(
        "run the relay there, and remove the old slot with `outbox-relay drop` and the old server's settings"
            .to_owned(),
    );
    Ok(Round::Done)
}
