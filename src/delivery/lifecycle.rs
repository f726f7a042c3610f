//! When the relay resends, streams, reads in chunks, drains, restarts and stops.
//!
//! A *session* is one holding of the slot. Every planned end of one takes the same steps. The session learns where the WAL
//! ends, reads on to there for a moment, finishes the open transaction, and waits for acknowledgements. Why it ends
//! decides only how patient it is, and what follows.

mod session_end;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

pub(crate) use self::session_end::{Restart, SessionEnd};
use super::chunking::Ending;
use super::{DeliveryState, SpoolFailure};

/// How long a stopping relay reads on, so that the horizon it leaves behind covers what it delivered.
const CATCH_UP_TIME: Duration = Duration::from_secs(1);
/// With the last exchange, this stays under the 30 seconds that Kubernetes gives a pod.
const DRAIN_TIME: Duration = Duration::from_secs(18);
/// How long `--until-caught-up` goes on for the audit.
const AUDIT_TIME: Duration = Duration::from_secs(30);
/// A drain is given up once no event has been settled for this long.
const STALL_TIME: Duration = Duration::from_secs(5);
/// The same, for a drain that nobody waits for. Giving up would repeat events.
const PATIENT_STALL_TIME: Duration = Duration::from_secs(20);
/// After chunks have met an obstacle, the stream is read for this long before another try.
const CHUNK_PAUSE: Duration = Duration::from_secs(20);
/// The same, for an obstacle that is likely to last and that costs seconds to find.
const LONG_CHUNK_PAUSE: Duration = Duration::from_secs(600);

/// How long a relay runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    UntilStopped,
    /// Until all that had committed when it took the slot is delivered, audited and recorded.
    UntilCaughtUp,
}

/// What a session does next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Activity {
    /// Reads the rows that `init` or `recover` left to be sent. They go before the stream.
    Resend,
    /// Reads the stream, or chunks in its place.
    Stream,
    /// Reads nothing, because there is no room or because it drains.
    Wait,
    End,
}

/// What the lifecycle must know of a session's reading.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Reading {
    pub(crate) has_rows_to_resend: bool,
    /// Rows wait that cannot be mapped for now, or not be stored.
    pub(crate) is_stuck: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Running,
    /// Under `--until-caught-up`: reads up to where the WAL ended when the slot was taken.
    ReachingGoal,
    /// It has got there, and has yet to tell the audit, the schedule and the releases of held events to hurry.
    GoalReached,
    /// It waits for those three.
    LastChecks {
        until: Instant,
    },
    /// Waits for a state write that began after the request to end, since that tells where the WAL ends.
    FindingWalEnd {
        until: Instant,
    },
    CatchingUp {
        to: Lsn,
        until: Instant,
    },
    /// Finishes the open transaction and waits for acknowledgements.
    Draining {
        since: Instant,
    },
    /// Nothing more can be read, not even the rest of the open transaction.
    Over,
}

/// It lasts as long as the relay does. It holds no position to resume from: only the slot does.
#[derive(Debug)]
pub(crate) struct Lifecycle {
    goal: Goal,
    is_stop_asked: bool,
    /// The end of a transaction that must be read without streaming, until the slot has left it behind.
    unstreamed_until: Option<Lsn>,
    /// The server has failed at text that it cannot give as UTF-8, and the stream is not yet past that text.
    needs_raw_text: bool,
    chunks_paused_until: Option<Instant>,
    /// How far the stream had come when the server last failed in it.
    failed_at: Option<Lsn>,
    // The rest is about the present session.
    stage: Stage,
    restart: Option<Restart>,
    /// Chunks have gone past the stream. A walsender cannot skip ahead, so only a new session can stream again.
    must_replace_stream: bool,
    /// The spool has failed, perhaps in the middle of a replay. The rest of that transaction then never comes.
    has_spool_failed: bool,
    wal_end_at_start: Lsn,
}

impl Lifecycle {
    pub(crate) fn new(goal: Goal) -> Self {
        Self {
            goal,
            is_stop_asked: false,
            unstreamed_until: None,
            needs_raw_text: false,
            chunks_paused_until: None,
            failed_at: None,
            stage: Stage::Running,
            restart: None,
            must_replace_stream: false,
            has_spool_failed: false,
            wal_end_at_start: Lsn::ZERO,
        }
    }

    pub(crate) fn may_stream_open_transactions(&self) -> bool {
        self.unstreamed_until.is_none()
    }

    pub(crate) fn needs_raw_text(&self) -> bool {
        self.needs_raw_text
    }

    pub(crate) fn begin_session(&mut self, wal_end: Lsn) {
        self.stage = match self.goal {
            Goal::UntilStopped => Stage::Running,
            Goal::UntilCaughtUp => Stage::ReachingGoal,
        };
        self.restart = None;
        self.must_replace_stream = false;
        self.has_spool_failed = false;
        self.wal_end_at_start = wal_end;
    }

    pub(crate) fn stop(&mut self, now: Instant) {
        self.is_stop_asked = true;
        self.begin_to_end(now);
    }

    /// Ends the session cleanly, for another to follow. A session that will end anyway goes on, unless it is to reload.
    pub(crate) fn restart(&mut self, reason: Restart, now: Instant) {
        if self.stage == Stage::Running || reason == Restart::Reload && !self.is_stop_asked {
            self.restart = Some(reason);
            self.begin_to_end(now);
        }
    }

    fn begin_to_end(&mut self, now: Instant) {
        if !self.is_draining() {
            self.stage = Stage::FindingWalEnd { until: now + CATCH_UP_TIME };
        }
    }

    fn drain(&mut self, now: Instant) {
        if !self.is_draining() {
            self.stage = Stage::Draining { since: now };
        }
    }

    /// The stream has come to a row of a table that matches a pattern, and that the slot has yet to take on.
    pub(crate) fn met_new_table(&mut self) {
        self.restart = Some(Restart::NewTable);
        self.stage = Stage::Over;
    }

    /// The stream has come to a transaction that cannot be replayed from the spool, and that ends at `end`.
    pub(crate) fn must_reread(&mut self, end: Lsn, failure: &SpoolFailure, now: Instant) {
        self.has_spool_failed = true;
        if !self.is_draining() {
            self.unstreamed_until = Some(end);
            self.restart = Some(Restart::StopStreaming(failure.clone()));
            self.drain(now);
        }
    }

    /// The end of the transaction that was read without streaming, once the stored position has passed it.
    pub(crate) fn passed_unstreamed(&self, stored: Lsn) -> Option<Lsn> {
        self.unstreamed_until.filter(|end| stored >= *end && self.stage == Stage::Running)
    }

    /// The slot's restart point has passed that transaction too, so a new walsender would not decode it again.
    pub(crate) fn stream_again(&mut self, now: Instant) {
        self.unstreamed_until = None;
        self.restart(Restart::ResumeStreaming, now);
    }

    pub(crate) fn failed_at_text(&mut self) {
        self.needs_raw_text = true;
    }

    pub(crate) fn stream_failed(&mut self, received: Lsn) {
        self.failed_at = self.failed_at.max(Some(received));
    }

    /// Whether the stream has got past the position where it last failed. Until then the relay is not ready.
    pub(crate) fn has_recovered(&mut self, received: Lsn) -> bool {
        self.failed_at.take_if(|failed| received > *failed || received >= self.wal_end_at_start);
        self.failed_at.is_none()
    }

    pub(crate) fn may_read_chunks(&self, now: Instant) -> bool {
        matches!(self.stage, Stage::Running | Stage::ReachingGoal)
            && !self.needs_raw_text
            && self.chunks_paused_until.is_none_or(|until| now >= until)
    }

    /// To be called while chunks have gone past the stream.
    pub(crate) fn left_stream(&mut self) {
        // The slot frees the WAL of those chunks only in another session, which must therefore come before the exit.
        self.must_replace_stream |= self.goal == Goal::UntilCaughtUp;
    }

    pub(crate) fn chunks_ended(&mut self, ending: &Ending, has_left_stream: bool, now: Instant) {
        self.chunks_paused_until = match ending {
            Ending::CaughtUp | Ending::KeepsWal => None,
            Ending::Failed(_) | Ending::FarRestart => Some(now + LONG_CHUNK_PAUSE),
            _ => Some(now + CHUNK_PAUSE),
        };
        if has_left_stream {
            self.must_replace_stream = true;
            self.drain(now);
        }
    }

    /// Whether a state write is wanted now, for the sake of [`Self::found_wal_end`].
    pub(crate) fn wants_wal_end(&self) -> bool {
        matches!(self.stage, Stage::FindingWalEnd { .. })
    }

    pub(crate) fn found_wal_end(&mut self, wal_end: Lsn) {
        if let Stage::FindingWalEnd { until } = self.stage {
            self.stage = Stage::CatchingUp { to: wal_end, until };
        }
    }

    /// To be called while the audit is not querying a table, since a query that began earlier proves too little.
    pub(crate) fn start_last_checks(&mut self, delivery: &mut DeliveryState, now: Instant) {
        if self.stage == Stage::GoalReached {
            delivery.audit.hurry();
            delivery.dispatcher.holds.hurry(now);
            delivery.schedule.hurry(delivery.dispatcher.safe_position(), now);
            self.stage = Stage::LastChecks { until: now + AUDIT_TIME };
        }
    }

    pub(crate) fn advance(&mut self, delivery: &DeliveryState, reading: Reading, now: Instant) -> Activity {
        let dispatcher = &delivery.dispatcher;
        let safe = dispatcher.safe_position();
        if self.needs_raw_text && safe >= self.wal_end_at_start && self.stage == Stage::Running {
            self.needs_raw_text = false;
            self.restart(Restart::RawTextPassed, now);
        }
        let is_checking = delivery.audit.is_hurrying() || delivery.schedule.hurried_for().is_some();
        match self.stage {
            Stage::ReachingGoal | Stage::GoalReached | Stage::LastChecks { .. } if dispatcher.is_paused() => {
                self.drain(now)
            }
            Stage::ReachingGoal if safe >= self.wal_end_at_start => self.stage = Stage::GoalReached,
            Stage::LastChecks { until } if (now >= until || !is_checking) && !dispatcher.holds.is_hurrying() => {
                self.drain(now)
            }
            Stage::FindingWalEnd { until } if now >= until => self.drain(now),
            Stage::CatchingUp { to, until } if safe >= to || now >= until => self.drain(now),
            _ => {}
        }
        let may_read = delivery.has_room() && (dispatcher.in_transaction() || !self.is_draining());
        let is_over = match self.stage {
            Stage::Draining { since } => {
                let is_stuck = reading.is_stuck || self.has_spool_failed && delivery.is_empty();
                let stalled_for = if is_stuck { Duration::MAX } else { delivery.stalled_for(now) };
                !may_read && (delivery.is_empty() || dispatcher.is_at_standstill())
                    || self.gives_up(now - since, stalled_for)
            }
            stage => stage == Stage::Over,
        };
        if is_over || dispatcher.halted().is_some() {
            Activity::End
        } else if !may_read {
            Activity::Wait
        } else if reading.has_rows_to_resend {
            Activity::Resend
        } else {
            Activity::Stream
        }
    }

    fn gives_up(&self, draining_for: Duration, stalled_for: Duration) -> bool {
        let is_patient = !self.is_stop_asked && (self.restart == Some(Restart::Reload) || self.must_replace_stream);
        if is_patient && stalled_for < PATIENT_STALL_TIME {
            return false;
        }
        draining_for >= DRAIN_TIME || stalled_for.min(draining_for) >= STALL_TIME
    }

    /// Whether the session has no plan to end.
    pub(crate) fn is_running(&self) -> bool {
        self.stage == Stage::Running
    }

    /// Whether the session begins no further transaction.
    pub(crate) fn is_draining(&self) -> bool {
        matches!(self.stage, Stage::Draining { .. } | Stage::Over)
    }

    /// Whether standbys are to be kept off the slot until the next session has it.
    pub(crate) fn keeps_slot(&self) -> bool {
        self.must_replace_stream && !self.is_stop_asked
    }

    pub(crate) fn session_end(&self) -> SessionEnd {
        match &self.restart {
            _ if self.is_stop_asked => SessionEnd::Stopped,
            Some(reason) => SessionEnd::Restart(reason.clone()),
            None if self.must_replace_stream => SessionEnd::Restart(Restart::BackToStream),
            None if self.goal == Goal::UntilCaughtUp => SessionEnd::CaughtUp,
            None => SessionEnd::Stopped,
        }
    }
}
