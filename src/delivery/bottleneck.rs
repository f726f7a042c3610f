//! What limits the relay while it is behind.
//!
//! Events pass through a line of stages, and the slowest fills up those before it. So the stage to blame is the last one at
//! which events are waiting. The session says what that is each time it waits, and the answer is where most of the time went.

use std::time::{Duration, Instant};

use super::DeliveryState;

/// An event that has been in the buffer for this long is behind, even if the buffer has room.
const USUAL_WAIT: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Bottleneck {
    Postgres,
    Expressions,
    Registry,
    /// Every write that events wait for: marks, and also dead letters, held events and the schedule.
    Marks,
    Kafka,
    Quota,
    /// The relay's own processor time.
    Relay,
}

impl Bottleneck {
    pub(crate) const ALL: [Self; 7] =
        [Self::Postgres, Self::Expressions, Self::Registry, Self::Marks, Self::Kafka, Self::Quota, Self::Relay];

    /// As it is stored, and as the metric and `status --json` give it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Postgres => "postgres",
            Self::Expressions => "expressions",
            Self::Registry => "registry",
            Self::Marks => "marks",
            Self::Kafka => "kafka",
            Self::Quota => "quota",
            Self::Relay => "relay",
        }
    }

    /// `before` is what the stages before the dispatcher wait for, if they are behind. `None` if nothing is behind.
    pub(crate) fn of(delivery: &DeliveryState, before: Option<Self>, now: Instant) -> Option<Self> {
        let dispatcher = &delivery.dispatcher;
        let is_late = dispatcher.oldest().is_some_and(|(_, read_at)| now > read_at + USUAL_WAIT);
        if dispatcher.is_paused() {
            None
        } else if dispatcher.has_room() && !is_late {
            before
        } else if dispatcher.awaits_writes() {
            Some(Self::Marks)
        } else {
            Some(Self::Kafka)
        }
    }
}

/// Adds up where the time goes.
pub(crate) struct Stopwatch {
    began_at: Instant,
    running: (Option<Bottleneck>, Instant),
    times: [Duration; Bottleneck::ALL.len()],
}

impl Stopwatch {
    pub(crate) fn new(now: Instant) -> Self {
        Self { began_at: now, running: (None, now), times: Default::default() }
    }

    /// The time from now on counts against this stage.
    pub(crate) fn switch_to(&mut self, stage: Option<Bottleneck>, now: Instant) {
        if let (Some(stage), since) = std::mem::replace(&mut self.running, (stage, now)) {
            self.times[stage as usize] += now.saturating_duration_since(since);
        }
    }

    /// The session has woken, and works. That time counts only while it is behind.
    pub(crate) fn work(&mut self, now: Instant) {
        self.switch_to(self.running.0.map(|_| Bottleneck::Relay), now);
    }

    /// The stage that took the most time since the last call, if the relay was behind for most of it.
    pub(crate) fn verdict(&mut self, now: Instant) -> Option<Bottleneck> {
        self.switch_to(self.running.0, now);
        let times = std::mem::take(&mut self.times);
        let span = now - std::mem::replace(&mut self.began_at, now);
        let slowest = Bottleneck::ALL.into_iter().max_by_key(|stage| times[*stage as usize]);
        if times.iter().sum::<Duration>() * 2 > span { slowest } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::Bottleneck::{Kafka, Marks};
    use super::*;

    #[test]
    fn the_verdict_is_the_longest_wait_and_only_if_most_of_the_time_was_spent_behind() {
        let verdict = |waits: &[(Option<Bottleneck>, u64)]| {
            let mut now = Instant::now();
            let mut stopwatch = Stopwatch::new(now);
            for (stage, seconds) in waits {
                stopwatch.switch_to(*stage, now);
                now += Duration::from_secs(*seconds);
            }
            stopwatch.verdict(now)
        };
        assert_eq!(verdict(&[(Some(Marks), 2), (Some(Kafka), 3), (None, 4), (Some(Marks), 2)]), Some(Marks));
        assert_eq!(verdict(&[(Some(Kafka), 3), (None, 4)]), None);
    }
}
