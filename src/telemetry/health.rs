//! What the relay is doing and what is wrong. Each change is logged here, once.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::{Phase, Readiness, Scope, metrics};
use crate::error::{Error, printable};

/// The parts that can be in trouble, each independently of the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Concern {
    /// The relay has ended on an error that retrying at once cannot mend. A fleet tries again from time to time.
    Stopped,
    Postgres,
    /// Postgres holds the stream back for its standbys.
    Standbys,
    /// A commit waits for a synchronous standby.
    Commit,
    Walsender,
    Resend,
    Expressions,
    /// The temporary folder does not take an oversized event.
    Oversized,
    NewTables,
    EventWrites,
    /// The same, for held events that have been sent.
    ReleaseWrites,
    Brokers,
    Topic,
    Held,
    /// Scheduled events cannot be read.
    Schedule,
    Delivery,
    /// This standby could not deliver if it took over.
    Takeover,
}

impl Concern {
    fn all_clear(self) -> &'static str {
        match self {
            Self::Stopped => "the cause of the stop is gone, and events are relayed again",
            Self::Postgres => "the interruption is over, and the relay continues where it was",
            Self::Schedule => "scheduled events can be read again",
            Self::Standbys => "postgres no longer holds the stream back",
            Self::Commit => "the commit no longer waits for a synchronous standby",
            Self::Walsender => "the walsender answers again",
            Self::Resend => "the resend goes ahead",
            Self::Expressions => "rows can be mapped again",
            Self::Oversized => "the oversized event has now been written to the temporary folder",
            Self::NewTables => "every table that matches is relayed",
            Self::EventWrites | Self::ReleaseWrites => "writes to postgres succeed again",
            Self::Brokers => "kafka is back",
            Self::Topic => "events no longer wait for that topic",
            Self::Held => "no topic is held any more",
            Self::Delivery => "events are flowing again",
            Self::Takeover => "this standby could deliver again",
        }
    }
}

/// Where changes are told.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Reporting {
    Nowhere,
    /// The log and the gauge of readiness. The states are those of its databases.
    OfFleet,
    Everywhere,
}

#[derive(Debug)]
struct Condition {
    phase: Phase,
    troubles: BTreeMap<Concern, String>,
    last_beat: Instant,
    throttled_at: Option<Instant>,
}

impl Condition {
    fn readiness(&self, excluded: &[Concern]) -> Readiness {
        let counted = self.troubles.iter().filter(|(concern, _)| !excluded.contains(concern));
        let mut causes: Vec<String> = counted.map(|(_, cause)| cause.clone()).collect();
        match self.phase {
            _ if !causes.is_empty() => {}
            Phase::Connecting => causes.push("connecting to postgres".to_owned()),
            Phase::Stopping | Phase::Stopped => causes.push(self.phase.to_string()),
            Phase::Standby | Phase::Resending | Phase::Streaming => {}
        }
        Readiness { phase: self.phase, causes }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Health {
    condition: watch::Sender<Condition>,
    reporting: Reporting,
    /// That in which it was made. librdkafka reports troubles from threads of its own.
    scope: Option<Scope>,
}

impl Health {
    pub(crate) fn new() -> Self {
        let condition = Condition {
            phase: Phase::Connecting,
            troubles: BTreeMap::new(),
            last_beat: Instant::now(),
            throttled_at: None,
        };
        Self { condition: watch::Sender::new(condition), reporting: Reporting::Everywhere, scope: Scope::current() }
    }

    /// For work that reports its troubles in its own way. It logs nothing, and sets no metric.
    pub(crate) fn quiet() -> Self {
        Self { reporting: Reporting::Nowhere, ..Self::new() }
    }

    /// For what a fleet does apart from its databases.
    pub(crate) fn of_fleet() -> Self {
        Self { reporting: Reporting::OfFleet, ..Self::new() }
    }

    fn report(&self, tell: impl FnOnce()) {
        match &self.scope {
            _ if self.reporting == Reporting::Nowhere => {}
            Some(scope) => scope.run(tell),
            None => tell(),
        }
    }

    #[cfg(feature = "cli")]
    pub(super) fn label(&self) -> Option<std::sync::Arc<str>> {
        self.scope.as_ref().map(|scope| scope.label.clone())
    }

    /// The relay starts, and its gauges exist from now on.
    pub(crate) fn begin(&self) {
        self.beat();
        self.change(|condition| {
            condition.phase = Phase::Connecting;
            true
        });
    }

    /// Returns whether that is a change.
    pub(crate) fn enter(&self, phase: Phase) -> bool {
        self.change(|condition| std::mem::replace(&mut condition.phase, phase) != phase)
    }

    pub(crate) fn trouble(&self, concern: Concern, cause: &str) {
        self.trouble_of_topic(None, concern, cause);
    }

    /// The log line has the topic as a field.
    pub(crate) fn trouble_of_topic(&self, topic: Option<&str>, concern: Concern, cause: &str) {
        let cause = printable(cause);
        if self.change(|condition| condition.troubles.insert(concern, cause.clone()).as_ref() != Some(&cause)) {
            self.report(|| tracing::warn!(topic, "{cause}"));
        }
    }

    pub(crate) fn clear(&self, concern: Concern) {
        if self.change(|condition| condition.troubles.remove(&concern).is_some()) {
            self.report(|| tracing::info!("{}", concern.all_clear()));
        }
    }

    /// The relay has ended, and the error is all that is wrong now. The caller reports that error.
    pub(crate) fn end(&self, error: Option<&Error>) {
        self.change(|condition| {
            condition.phase = Phase::Stopped;
            condition.troubles =
                error.map(|error| (Concern::Stopped, printable(&error.one_line()))).into_iter().collect();
            true
        });
    }

    /// Drops a trouble that is now told of in another way.
    pub(crate) fn forget(&self, concern: Concern) {
        self.change(|condition| condition.troubles.remove(&concern).is_some());
    }

    pub(crate) fn set(&self, concern: Concern, cause: Option<String>) {
        match cause {
            Some(cause) => self.trouble(concern, &cause),
            None => self.clear(concern),
        }
    }

    /// Drops the troubles of a slot that is no longer held, without claiming that they were resolved.
    pub(crate) fn forget_delivery(&self) {
        self.change(|condition| {
            condition.troubles.retain(|concern, _| matches!(concern, Concern::Postgres | Concern::Stopped));
            true
        });
    }

    pub(crate) fn troubles(&self) -> Vec<String> {
        self.condition.borrow().troubles.values().cloned().collect()
    }

    pub(crate) fn phase(&self) -> Phase {
        self.condition.borrow().phase
    }

    pub(crate) fn is_ready_in(&self, phase: Phase) -> bool {
        let condition = self.condition.borrow();
        condition.phase == phase && condition.troubles.is_empty()
    }

    pub(crate) fn cause(&self, concern: Concern) -> Option<String> {
        self.condition.borrow().troubles.get(&concern).cloned()
    }

    pub(crate) fn has_trouble(&self, concern: Concern) -> bool {
        self.condition.borrow().troubles.contains_key(&concern)
    }

    fn change(&self, modify: impl FnOnce(&mut Condition) -> bool) -> bool {
        let is_changed = self.condition.send_if_modified(modify);
        let condition = self.condition.borrow();
        let (phase, is_ready) = (condition.phase, is_changed && condition.readiness(&[]).is_ready());
        drop(condition);
        match self.reporting {
            _ if !is_changed => {}
            Reporting::OfFleet => metrics::set_ready(is_ready),
            _ => self.report(|| metrics::set_state(phase, is_ready)),
        }
        is_changed
    }

    /// While the slot is held, only the session's own loop shows that the relay is alive.
    pub(crate) fn beat_between_sessions(&self) {
        if self.phase().holds_slot() {
            return;
        }
        self.beat();
    }

    pub(crate) fn beat(&self) {
        self.condition.send_if_modified(|condition| {
            condition.last_beat = Instant::now();
            false
        });
    }

    pub(super) fn is_alive(&self) -> bool {
        // No step of the loop may take this long, whatever the servers do.
        const LIVENESS_TIME: Duration = Duration::from_secs(30);
        self.condition.borrow().last_beat.elapsed() < LIVENESS_TIME
    }

    /// A broker has delayed an answer because of a quota.
    pub(crate) fn note_throttle(&self) {
        self.condition.send_if_modified(|condition| {
            condition.throttled_at = Some(Instant::now());
            false
        });
    }

    pub(crate) fn was_throttled_since(&self, since: Instant) -> bool {
        self.condition.borrow().throttled_at.is_some_and(|at| at >= since)
    }

    pub(super) fn readiness(&self, excluded: &[Concern]) -> Readiness {
        self.condition.borrow().readiness(excluded)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_that_is_stuck_gets_no_beat_from_outside() {
        for (phase, beats) in [(Phase::Standby, true), (Phase::Streaming, false)] {
            let health = Health::quiet();
            health.enter(phase);
            let before = health.condition.borrow().last_beat;
            health.beat_between_sessions();
            assert_eq!(health.condition.borrow().last_beat > before, beats);
        }
    }
}
