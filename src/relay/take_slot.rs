//! Gets hold of the slot, standing by for as long as another process has it.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;
use tokio_postgres::error::SqlState;

use super::abort::{Abort, in_time, in_time_or_abort};
use super::history::History;
use super::inspection;
use super::slot_state::{SlotState, StateUpdate};
use super::standby_trial::StandbyTrial;
use super::state_connection::slot_lost;
use super::upkeep::{Retention, new_tables};
use crate::delivery::{Dispatcher, HeldTopic, Pauses, Sample, Skips, StateWrite};
use crate::error::{Error, ErrorKind, Result};
use crate::pipeline::Context;
use crate::postgres::catalog::slot::{self, Slot};
use crate::postgres::catalog::{new_table_trigger, walsender};
use crate::postgres::connect::blockers::naming_blockers;
use crate::postgres::store::{destinations, held, pauses, scheduled, signing_key, skips, unsent_rows};
use crate::postgres::{Claim, Replication, Sql, Survey, joining, privileges, setup, slot_copy};
use crate::stream::MessageFacts;
use crate::telemetry::{Concern, Phase};

const STANDBY_POLL: Duration = Duration::from_millis(200);
/// How long a standby that could not deliver leaves a free slot to the others.
const YIELD_TIME: Duration = Duration::from_secs(3);
const LIVENESS_INTERVAL: Duration = Duration::from_secs(1);
const STANDBY_METRICS_INTERVAL: Duration = Duration::from_secs(5);

/// The slot, held and found sound.
pub(super) struct TakenSlot {
    pub(super) stream: Replication,
    pub(super) state: SlotState,
    pub(super) position: Lsn,
    pub(super) first_sample: Sample,
    pub(super) retention: Option<Retention>,
    pub(super) inheritance: Inheritance,
    /// The tables of which earlier sessions have left unsent rows on the list, each with the greatest serial there.
    pub(super) with_unsent_rows: Vec<(u16, Option<i64>)>,
    pub(super) message_facts: MessageFacts,
    pub(super) destination: destinations::Follower,
}

/// What earlier sessions have held, and what operators have asked for.
pub(super) struct Inheritance {
    held: Vec<HeldTopic>,
    /// Under exactly-once, the position of the last event that is held.
    last_held: Option<Lsn>,
    pauses: Pauses,
    skips: Skips,
}

impl Inheritance {
    async fn read(sql: &Sql, context: &Context) -> Result<Self> {
        let slot = &context.settings.slot;
        let mut held = held::topics(sql, slot).await?;
        held.retain(|topic| topic.events > 0);
        Ok(Self {
            held,
            last_held: if context.settings.is_exactly_once {
                Some(held::last_position(sql, slot).await?)
            } else {
                None
            },
            pauses: pauses::in_terms_of_delivery(&pauses::read(sql, slot).await?),
            skips: skips::read(sql, slot).await?,
        })
    }

    /// To be called before any event is admitted.
    pub(super) fn hand_to(self, dispatcher: &mut Dispatcher, now: Instant) {
        dispatcher.inherit_held(&self.held, now);
        if let Some(position) = self.last_held {
            dispatcher.holds.release_only_past_positions(position);
        }
        dispatcher.follow_pauses(self.pauses, now);
        dispatcher.follow_skips(self.skips, now);
    }
}

pub(super) async fn take_slot(context: &Context, history: &mut History) -> Result<TakenSlot, Abort> {
    let settings = &context.settings;
    let claim = history.claim.take();
    let sql = Sql::connect(settings.target()?).await?;
    history.has_connected = true;
    in_time(slot::check_wal_level(&sql)).await?;
    if !history.has_held_slot {
        naming_locks(context, &sql, privileges::require(&sql, settings)).await?;
        in_time(new_table_trigger::require(&sql, settings)).await?;
    }
    // A standby must know now that it could never take over.
    if sql.server.is_pooled {
        Replication::connect(&sql.server).await?.close().await;
    }
    let stream = loop {
        stand_by(context, &sql).await?;
        if claim.is_none() && Claim::outwait(&sql, &settings.slot).await? {
            continue;
        }
        let found = survey(context, &sql).await?;
        found.check(settings)?;
        if !settings.table_patterns.is_empty() {
            match new_tables::take_on(context, &sql.server).await.1 {
                Err(error) if history.meets_newcomer => {
                    return Err(Error::unavailable(error.during("all events wait").one_line()).into());
                }
                outcome => context.health.set(Concern::NewTables, outcome.err().map(|error| error.one_line())),
            }
            history.meets_newcomer = false;
        }
        let mut stream = Replication::connect(&sql.server).await?;
        stream.streams_open_transactions =
            settings.streaming && sql.server.streams_soundly() && history.lifecycle.may_stream_open_transactions();
        let prepare = async {
            walsender::pair(&sql, &mut stream).await?;
            if history.lifecycle.needs_raw_text() { stream.use_raw_text().await } else { Ok(()) }
        };
        in_time(prepare).await?;
        // Chunks leave the restart point behind, whether their session ended cleanly or not.
        let is_left_behind = |slot: &Slot| settings.chunk_bytes > 0 && slot.reread_bytes() > settings.chunk_bytes;
        if found.slot.as_ref().is_some_and(is_left_behind) && stream.allows_chunks(&sql.server) {
            stream.fast_forward(&settings.slot).await?;
        }
        match stream.start(settings).await {
            Ok(()) => break stream,
            Err(error) if error.has_sqlstate(&SqlState::OBJECT_IN_USE) => tokio::time::sleep(STANDBY_POLL).await,
            // If this means that the slot is lost, the next attempt's survey will say so.
            Err(error) => return Err(error.during("postgres did not start the stream").into()),
        }
    };
    if let Some(claim) = claim {
        claim.give_up().await;
    }
    // Only now can nobody else move the slot, so only this survey is final.
    let survey = survey(context, &sql).await?;
    in_time_or_abort(async {
        survey.check(settings)?;
        // If the server has failed and let go already, the stream still holds its words.
        let held = survey.slot.as_ref().filter(|slot| slot.active_pid.is_none_or(|pid| pid == stream.walsender_pid));
        let position = held.and_then(|slot| slot.confirmed).ok_or_else(slot_lost)?;
        slot_copy::end_stale(&sql, &settings.slot).await?;
        // After a crash the slot may be behind the stored position, which exactly-once needs never to go back.
        let is_own_wal = survey.state.system_identifier == sql.server.system_identifier;
        let position = match survey.state.position {
            Some(stored) if settings.is_exactly_once && is_own_wal => position.max(stored),
            _ => position,
        };
        let inheritance = Inheritance::read(&sql, context).await?;
        scheduled::match_tables(&sql, &settings.slot, &survey.tables).await?;
        if !history.has_held_slot {
            setup::check_marks(&sql, &survey.tables).await?;
        }
        let with_unsent_rows = unsent_rows::tables_with_any(&sql, &settings.slot, &survey.tables).await?;
        let message_facts = MessageFacts::read(&sql).await?;
        sql.batch_execute(&signing_key::publishing_sql(settings)).await?;
        history.has_held_slot = true;
        history.awaits_table = false;
        let ids = context.kafka.as_ref().map(|cluster| cluster.ids());
        let destination =
            Box::pin(destinations::note(&sql, settings, &survey.tables, &survey.state.tables, ids)).await?;
        let state = SlotState::take(settings, sql, survey, stream.walsender_pid).await?;
        let retention = Retention::plan(&state)?;
        let first_sample =
            state.write(StateWrite { position, horizon: None, settled: 0 }, StateUpdate::default()).await?;
        Ok(TakenSlot {
            stream,
            state,
            position,
            first_sample,
            retention,
            inheritance,
            with_unsent_rows,
            message_facts,
            destination,
        })
    })
    .await
}

async fn survey(context: &Context, sql: &Sql) -> Result<Survey> {
    if !context.settings.table_patterns.is_empty() {
        in_time(joining::forget_dropped(sql, &context.settings)).await?;
    }
    naming_locks(context, sql, Survey::take(sql, &context.settings)).await
}

/// For work that reads a table's columns, and so waits for a migration that has locked the table.
async fn naming_locks<T>(context: &Context, sql: &Sql, work: impl Future<Output = Result<T>>) -> Result<T> {
    let waiting = Mutex::new(None);
    let report = |blocker: &str| {
        let cause = format!(
            "a lock on the outbox is held by {blocker}, so this relay cannot start yet. No event is lost. Let \
         that transaction finish, or end it"
        );
        context.health.trouble(Concern::Postgres, &cause);
        *waiting.lock().unwrap_or_else(PoisonError::into_inner) = Some(cause);
    };
    let outcome = naming_blockers(sql, report, in_time(work)).await;
    let cause = waiting.into_inner().unwrap_or_else(PoisonError::into_inner);
    outcome.map_err(|error| match cause {
        Some(cause) if error.kind() == ErrorKind::Unavailable => Error::unavailable(cause),
        _ => error,
    })
}

/// Watches the catalog: asking for the slot itself would put an error in the server's log on every try.
async fn stand_by(context: &Context, sql: &Sql) -> Result<()> {
    let name = &context.settings.slot;
    let mut metrics_at = Instant::now();
    let mut counts = inspection::Memory::default();
    let mut checked_at = Instant::now();
    let mut looks_abandoned = None;
    let mut trial = None;
    while let Some(slot @ Slot { active_pid: Some(pid), .. }) = in_time(Slot::read(sql, name)).await? {
        slot.check_fit(name)?;
        if Instant::now() >= checked_at + LIVENESS_INTERVAL || looks_abandoned.is_none() {
            let is_abandoned = in_time(walsender::is_abandoned(sql, pid)).await?;
            // A relay's two connections do not end at the same moment.
            match (looks_abandoned.replace(is_abandoned), is_abandoned) {
                (_, false) => context.health.clear(Concern::Postgres),
                (Some(true), true) => context.health.trouble(
                    Concern::Postgres,
                    &format!(
                        "no relay reads slot {name}: postgres process {pid} still holds it, and is too busy \
                         to notice that its relay has gone. Events wait in the slot, and this relay takes \
                         over once that process ends"
                    ),
                ),
                (_, true) => {}
            }
            checked_at = Instant::now();
        }
        let is_able = trial.get_or_insert_with(|| StandbyTrial::start(context)).report();
        if is_able.is_some() && looks_abandoned == Some(false) && context.health.enter(Phase::Standby) {
            tracing::info!("standby: postgres process {pid} holds slot {name}");
        }
        if Instant::now() >= metrics_at {
            in_time(inspection::update_gauges(sql, name, &slot, &mut counts)).await?;
            metrics_at = Instant::now() + STANDBY_METRICS_INTERVAL;
        }
        tokio::time::sleep(STANDBY_POLL).await;
        if is_able == Some(false) && in_time(Slot::read(sql, name)).await?.is_none_or(|slot| slot.active_pid.is_none())
        {
            tokio::time::sleep(YIELD_TIME).await;
        }
    }
    Ok(())
}
