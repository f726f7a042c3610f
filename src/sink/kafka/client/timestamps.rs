//! Which timestamp a record gets.
//!
//! Kafka counts a topic's retention from a record's timestamp, so it would delete an old backlog just after
//! acknowledging it. A topic may also refuse old timestamps. So a record that is too late for its topic carries the time
//! of sending, and not that of its commit.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::topic_config::TopicConfig;

/// A record that is younger is never late, so a relay that keeps up asks about no topic.
const ON_TIME: Duration = Duration::from_secs(1);
/// A record is late once it has used up this part of the topic's retention.
const RETENTION_SHARE: u32 = 10;
/// For a topic whose configuration the relay may not read.
const ASSUMED_LATE: Duration = Duration::from_secs(60);
const WORTH_A_WARNING: Duration = Duration::from_secs(5);
const TRUST_TIME: Duration = Duration::from_secs(60);

pub(in crate::sink) struct Timestamps {
    is_always_now: bool,
    /// The times are a column's, and so part of the event.
    has_own_times: bool,
    topics: Mutex<HashMap<String, Known>>,
}

#[derive(Default)]
struct Known {
    config: Option<TopicConfig>,
    asked_at: Option<Instant>,
    /// The topic has refused a timestamp, so it gets the time of sending for as long as the relay runs.
    has_refused: bool,
    has_told: bool,
}

/// What a producer keeps of a topic, so that most records need no lock.
#[derive(Clone, Copy)]
pub(in crate::sink) struct Allowance(Option<Duration>);

impl Allowance {
    /// Whether a record of this age keeps its timestamp without further thought.
    pub(in crate::sink) fn covers(self, age: Duration) -> bool {
        self.0.is_some_and(|allowed| age <= allowed)
    }
}

impl Timestamps {
    pub(super) fn new(is_always_now: bool, has_own_times: bool) -> Self {
        Self { is_always_now, has_own_times, topics: Mutex::default() }
    }

    fn topics(&self) -> MutexGuard<'_, HashMap<String, Known>> {
        self.topics.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(in crate::sink) fn allowance(&self, topic: &str) -> Allowance {
        let has_refused = self.topics().get(topic).is_some_and(|known| known.has_refused);
        Allowance((!self.is_always_now && !has_refused).then_some(ON_TIME))
    }

    /// Whether [`Self::learn`] should come before [`Self::is_late`].
    pub(in crate::sink) fn needs_config(&self, topic: &str) -> bool {
        let is_known = |known: &Known| known.has_refused || known.asked_at.is_some_and(|at| at.elapsed() < TRUST_TIME);
        !self.is_always_now && !self.topics().get(topic).is_some_and(is_known)
    }

    pub(in crate::sink) fn learn(&self, topic: &str, config: Option<TopicConfig>) {
        let mut topics = self.topics();
        let known = topics.entry(topic.to_owned()).or_default();
        known.config = config.or(known.config);
        known.asked_at = Some(Instant::now());
    }

    /// Whether a record of this age must carry the time of sending. If not, widens the allowance to what is known.
    pub(in crate::sink) fn is_late(&self, topic: &str, age: Duration, allowance: &mut Allowance) -> bool {
        let mut topics = self.topics();
        let Some(known) = topics.get_mut(topic).filter(|known| !self.is_always_now && !known.has_refused) else {
            return true;
        };
        let mut tell = |what: &str| {
            if !std::mem::replace(&mut known.has_told, true) {
                tracing::warn!(topic, "events for topic {topic} are {}s old, {what}", age.as_secs());
            }
        };
        let Some(config) = known.config else {
            if age > WORTH_A_WARNING {
                tell(
                    "and the relay cannot read the topic's retention.ms, which kafka counts from their timestamps. \
                     The relay assumes that the topic keeps records for over a minute. If not, kafka may delete them \
                     unread: set kafka.timestamp = \"send\", or allow the relay DescribeConfigs on the topic",
                );
            }
            return age > ASSUMED_LATE && !self.has_own_times;
        };
        let for_retention = config.retention.map_or(Duration::MAX, |retention| retention / RETENTION_SHARE);
        let for_acceptance = config.oldest_accepted.map_or(Duration::MAX, |oldest| oldest / 2);
        if age <= for_retention.min(for_acceptance) {
            *allowance = Allowance(Some(for_retention.min(for_acceptance)));
            false
        } else if !self.has_own_times {
            tell(
                "so kafka could delete them early (retention.ms) or refuse their timestamps. To prevent that, they \
                 carry the time of sending",
            );
            true
        } else {
            if age > for_retention {
                tell(
                    "by router.timestamp_column, and retention.ms counts from that time, so kafka deletes them \
                     early. kafka.timestamp = \"send\" prevents that",
                );
            }
            false
        }
    }

    pub(super) fn refused(&self, topic: &str) {
        if !std::mem::replace(&mut self.topics().entry(topic.to_owned()).or_default().has_refused, true) {
            tracing::warn!(
                topic,
                "topic {topic} refused a timestamp, so its records carry the time of sending from now on"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_the_topics_configuration_late_is_a_minute() {
        let timestamps = Timestamps::new(false, false);
        timestamps.learn("orders", None);
        let mut allowance = timestamps.allowance("orders");
        let late = [59, 61, 50 * 60].map(|age| timestamps.is_late("orders", Duration::from_secs(age), &mut allowance));
        assert_eq!(late, [false, true, true]);
        assert!(!allowance.covers(Duration::from_secs(61)));
    }
}
