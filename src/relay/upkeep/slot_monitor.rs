//! What to make of the server's warnings and of the regular inspection of the slot.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

use crate::error::{Error, Result, printable, size};
use crate::pipeline::Context;
use crate::postgres::Report;
use crate::postgres::catalog::slot::Slot;
use crate::postgres::catalog::walsender::Walsender;
use crate::postgres::store::pauses::Pause;
use crate::postgres::store::state::SlotOrigin;
use crate::relay::abort::{Abort, in_time_or_abort};
use crate::relay::slot_state::SlotState;
use crate::telemetry::Concern;

const INTERVAL: Duration = Duration::from_secs(2);
/// The same after a new pause, since `pause` waits to hear that it is in force.
const PAUSE_INTERVAL: Duration = Duration::from_millis(200);
/// Every status asks for a reply, and a walsender that is decoding answers within half of `wal_sender_timeout`.
const SILENCE_TIME: Duration = Duration::from_secs(25);
/// For a walsender that has the slot and seems to have nothing to do.
const LONGEST_IDLE_SILENCE: Duration = Duration::from_secs(120);
const BLOCKER_TIME: Duration = Duration::from_secs(20);
/// A standby that is merely a little behind is waited for all the time.
const HELD_BACK_INSPECTIONS: u32 = 3;

pub(crate) struct SlotMonitor {
    due_at: Instant,
    /// The topics that are paused. `None` stands for all.
    paused: Vec<Option<String>>,
    is_at_risk: bool,
    /// Where the stream stood while it waited for standbys, and for how many inspections.
    held_back: (Lsn, u32),
    last_warning: String,
    /// Whether the walsender was idle at the last inspection. `None` if it no longer had the slot.
    is_idle: Option<bool>,
    /// For how many inspections the walsender has waited for a report to be read.
    reporting_inspections: u32,
    /// What holds the horizon or retention back, and when it is to be told of, unless it has been.
    cleanup_blockers: BTreeMap<String, Option<Instant>>,
}

impl SlotMonitor {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            due_at: now,
            paused: Vec::new(),
            is_at_risk: false,
            held_back: (Lsn::ZERO, 0),
            last_warning: String::new(),
            is_idle: None,
            reporting_inspections: 0,
            cleanup_blockers: BTreeMap::new(),
        }
    }

    pub(crate) fn poll_due(&mut self, now: Instant) -> bool {
        let is_due = now >= self.due_at;
        if is_due {
            self.due_at = now + INTERVAL;
        }
        is_due
    }

    pub(crate) fn seen(&mut self, slot: &Slot, walsender: Walsender, received: Lsn, context: &Context) {
        if slot.is_at_risk() && !self.is_at_risk {
            let headroom = size(slot.headroom_bytes.unwrap_or(0));
            tracing::warn!(
                "the slot has {headroom} of headroom left under max_slot_wal_keep_size; past that, postgres \
                 invalidates the slot, and unsent events can then only be resent from the table, by `outbox-relay \
                 recover`. Raise the limit, or run `outbox-relay status` to see why the slot is behind"
            );
        }
        self.is_at_risk = slot.is_at_risk();
        self.reporting_inspections = if walsender.is_reporting { self.reporting_inspections + 1 } else { 0 };
        self.is_idle = slot.active_pid.map(|_| walsender.is_idle);

        let is_still_waiting = walsender.waits_for.is_some() && self.held_back.0 == received;
        self.held_back = (received, if is_still_waiting { self.held_back.1.saturating_add(1) } else { 0 });
        let awaited_slots = if self.held_back.1 >= HELD_BACK_INSPECTIONS { walsender.waits_for } else { None };
        let cause = awaited_slots.map(|slots| {
            format!(
                "postgres holds the stream back for synchronized_standby_slots = '{slots}', until the standbys of \
                 those slots have the WAL. Events wait, and none is lost. Start the standby that is down, or take \
                 its slot out of that setting"
            )
        });
        context.health.set(Concern::Standbys, cause);
    }

    /// Whether the stream has ended behind what has not been read of it. The server may be waiting for the slot.
    pub(crate) fn is_ending(&self) -> bool {
        self.reporting_inspections >= 2
    }

    pub(crate) fn note_cleanup_blockers(&mut self, present: Vec<String>, now: Instant) {
        self.cleanup_blockers.retain(|blocker, _| present.contains(blocker));
        for blocker in present {
            let due_at = self.cleanup_blockers.entry(blocker.clone()).or_insert(Some(now + BLOCKER_TIME));
            if due_at.take_if(|at| now >= *at).is_some() {
                tracing::warn!("{}", printable(&blocker));
            }
        }
    }

    pub(crate) fn note_pauses(&mut self, pauses: &[Pause], now: Instant) {
        let paused: Vec<Option<String>> = pauses.iter().map(|pause| pause.topic.clone()).collect();
        let describe = |topic: &Option<String>| {
            printable(&topic.as_ref().map_or("every topic".to_owned(), |topic| format!("topic {topic}")))
        };
        for topic in paused.iter().filter(|topic| !self.paused.contains(topic)) {
            tracing::warn!(topic, "{} is paused, and its events wait until `outbox-relay resume`", describe(topic));
            self.due_at = now + PAUSE_INTERVAL;
        }
        for topic in self.paused.iter().filter(|topic| !paused.contains(topic)) {
            tracing::info!(topic, "the pause of {} has ended, and its events are sent in order", describe(topic));
        }
        self.paused = paused;
    }

    /// Fails if the link is dead. A walsender that hears nothing for 20 s lets go of the slot, so one that keeps it is
    /// busy, and a new one would have to do the same work again.
    pub(crate) fn judge_silence(&self, silent_for: Duration, context: &Context) -> Result<()> {
        let is_dead = self.is_idle.is_none_or(|is_idle| is_idle && silent_for > LONGEST_IDLE_SILENCE);
        if silent_for > SILENCE_TIME && is_dead {
            return Err(Error::unavailable(format!(
                "postgres has been silent for over {SILENCE_TIME:?}, so the relay treats the connection as lost"
            )));
        }
        let busy = "postgres's walsender is busy and silent, as when it cleans up after a huge transaction; the \
                    relay waits for it. Events are delayed, and none is lost";
        context.health.set(Concern::Walsender, (silent_for > SILENCE_TIME).then(|| busy.to_owned()));
        Ok(())
    }

    pub(in crate::relay) async fn warning(&mut self, report: Report, state: &SlotState) -> Result<(), Abort> {
        // From Postgres 18, this warning is all that tells of rows skipped for want of the publication. For a slot of
        // our own, the publication's identity tells of it too, and knows whether `recover` has dealt with it.
        if report.routine.as_deref() == Some("LoadPublications") {
            return match state.survey.state.origin {
                SlotOrigin::Adopted => Err(state.record_older_slot().await),
                _ => in_time_or_abort(state.check_publication()).await,
            };
        }
        let warning = report.error.message().to_owned();
        if warning != self.last_warning {
            tracing::warn!("postgres warns: {warning}");
            self.last_warning = warning;
        }
        Ok(())
    }
}
