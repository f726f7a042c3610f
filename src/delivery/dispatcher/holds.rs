//! The events of a sick topic step aside, so that the rest can flow.
//!
//! The danger: a newer event of the topic overtakes one that is held, or one whose fate was unknown when the hold began.
//!
//! The facts: a hold takes back every event of its topic that is not acknowledged, and stores them and all later ones in
//! order. The old producer is dropped, and whatever it still writes is in that order too. Held events are sent by a
//! *release*, from the oldest, and each is removed only once it is acknowledged.
//!
//! The conclusion: a hold may end after a release that began with nothing left to store, and during which no event of the
//! topic was stored or sent.
//!
//! Under exactly-once, an event must not be released while a later session could still read it from the stream and hold it
//! again. So a release waits until the stored position is past the events that it has read. A position lies only between
//! transactions, which is why a transaction that has begun to be held is then held to its end.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

use super::Pauses;
use crate::delivery::EventWrite;
use crate::mapping::Event;

/// Topics come from the application's rows. Past this many, the next sick one is waited for.
const MOST_TOPICS: usize = 1000;
/// After a release this small, the next is the last. Other topics wait for that one.
const FEW_EVENTS: u64 = 5000;
const PAUSED: &str = "it was paused with `outbox-relay pause`";
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(4);
/// The first wait for a topic that no diagnosis can declare well, and that has no held events to try a release with.
const BLIND_RETRY: Duration = Duration::from_secs(10);
/// A topic that is still sick is remembered for this long after its last event was taken away.
const MEMORY_TIME: Duration = Duration::from_secs(600);

/// What Postgres holds for one topic.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct HeldTopic {
    pub(crate) topic: String,
    pub(crate) cause: String,
    pub(crate) events: i64,
    pub(crate) bytes: i64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Released {
    /// All that was stored when it began, which was this many.
    All(u64),
    /// The topic is still sick, for this reason if one is known.
    Not(Option<String>),
}

#[derive(Debug)]
struct Hold {
    cause: Arc<str>,
    /// The topic's newer events wait in the buffer and are not stored, so that one more release can empty the store.
    is_closing: bool,
    /// An event waits in the buffer, because it cannot be stored.
    is_blocking: bool,
    /// Stores that have been decided on and have not committed.
    writing: usize,
    has_events: bool,
    /// The hold has just begun. The records that were in flight are unsent again, and none has been stored yet, so the topic must
    /// not be taken for one without events.
    is_new: bool,
    is_stored_since_count: bool,
    used_at: Instant,
    retry_at: Instant,
    retry_time: Duration,
    is_attempt_owed: bool,
    is_paused: bool,
    /// An operator has paused it, and no release has failed since. Such a hold is not reported as trouble.
    is_wanted: bool,
    /// The position of its last event from the stream.
    stored_through: Lsn,
}

#[derive(Debug, Default)]
pub(crate) struct Holds {
    topics: BTreeMap<String, Hold>,
    /// Zero if nothing can be stored.
    limit_bytes: u64,
    counted_bytes: u64,
    /// The bytes that were stored too late to be in the last count of the held events, and in the count that is under way.
    uncounted_bytes: [u64; 2],
    writing_bytes: u64,
    /// Topics that the last count had, and that are not on hold here.
    strangers: Vec<String>,
    /// The topic that is being released, and whether that is its last release.
    releasing: Option<(String, bool)>,
    is_all_paused: bool,
    /// Under exactly-once, the position of the last event that earlier sessions held, and of the last that any has.
    stored_through: Option<(Lsn, Lsn)>,
}

/// What to do with an event that is next to be sent.
#[expect(clippy::large_enum_variant, reason = "it is only ever returned")]
pub(super) enum Way {
    Send,
    Store(EventWrite),
    Wait,
}

impl Holds {
    pub(super) fn can_store(&self) -> bool {
        self.limit_bytes > 0
    }

    pub(super) fn contains(&self, topic: &str) -> bool {
        self.topics.contains_key(topic)
    }

    /// Returns false if there are too many already. `is_evident` says that a diagnosis will tell when it is well again.
    pub(super) fn begin(&mut self, topic: &str, cause: &str, is_evident: bool, now: Instant) -> bool {
        if self.topics.len() >= MOST_TOPICS {
            return false;
        }
        let wait = if is_evident || self.can_store() { FIRST_RETRY } else { BLIND_RETRY };
        self.topics.insert(topic.to_owned(), Hold { is_new: true, ..Hold::new(cause, now, now + wait) });
        true
    }

    /// `safe` is the position before which every event is settled.
    pub(super) fn way(&mut self, event: &Event, safe: Lsn) -> Way {
        let Some(hold) = event.topic().and_then(|topic| self.topics.get_mut(topic)) else { return Way::Send };
        let bytes = event.size() as u64;
        let has_room = self.counted_bytes + self.uncounted_bytes[0] + bytes <= self.limit_bytes;
        let position = event.origin.xid.map(|_| Lsn(event.origin.lsn));
        // An event that was read from a table may lie in the middle of any transaction that is not settled.
        let earliest = position.unwrap_or(Lsn(safe.0 + 1));
        let (continues_own, continues_any) = match self.stored_through {
            Some((earlier, any)) => (earliest <= hold.stored_through.max(earlier), earliest <= any),
            None => (false, false),
        };
        hold.is_new = false;
        hold.is_blocking = !has_room && !continues_any;
        if hold.is_blocking || hold.is_closing && !continues_own {
            return Way::Wait;
        }
        hold.is_closing = false;
        if let Some((topic, is_last)) = &mut self.releasing {
            *is_last &= event.topic() != Some(topic);
        }
        if let (Some(position), Some((_, any))) = (position, &mut self.stored_through) {
            hold.stored_through = hold.stored_through.max(position);
            *any = position.max(*any);
        }
        hold.writing += 1;
        hold.has_events = true;
        hold.is_stored_since_count = true;
        self.writing_bytes += bytes;
        self.uncounted_bytes = self.uncounted_bytes.map(|uncounted| uncounted + bytes);
        Way::Store(EventWrite::Hold { event: event.clone(), cause: hold.cause.clone() })
    }

    pub(super) fn stored(&mut self, event: &Event) {
        self.writing_bytes -= event.size() as u64;
        if let Some(hold) = event.topic().and_then(|topic| self.topics.get_mut(topic)) {
            hold.writing -= 1;
        }
    }

    /// Takes on what earlier sessions have left, before any event is admitted.
    pub(super) fn inherit(&mut self, held: &[HeldTopic], limit_bytes: u64, now: Instant) {
        for HeldTopic { topic, cause, .. } in held {
            self.topics.insert(topic.clone(), Hold::new(cause, now, now));
        }
        self.counted(held, limit_bytes, now);
    }

    /// For exactly-once. `earlier` is the position of the last event that earlier sessions have held.
    pub(crate) fn release_only_past_positions(&mut self, earlier: Lsn) {
        self.stored_through = Some((earlier, earlier));
    }

    /// The position that must be stored before the running release may send what is held by now.
    pub(super) fn release_awaits(&self) -> Option<Lsn> {
        let ((earlier, _), (topic, _)) = (self.stored_through?, self.releasing.as_ref()?);
        Some(self.topics.get(topic)?.stored_through.max(earlier))
    }

    /// No record of these topics may be in flight.
    pub(super) fn set_pauses(&mut self, pauses: &Pauses, now: Instant) {
        self.is_all_paused = pauses.everything;
        for topic in &pauses.topics {
            self.topics.entry(topic.clone()).or_insert_with(|| Hold::new(PAUSED, now, now));
        }
        for (topic, hold) in &mut self.topics {
            let is_paused = pauses.topics.contains(topic);
            if is_paused {
                hold.is_closing = false;
                hold.is_wanted = true;
            } else if hold.is_paused {
                hold.retry_at = now;
            }
            hold.is_paused = is_paused;
        }
        if let Some((topic, is_last)) = &mut self.releasing {
            *is_last &= !pauses.topics.contains(topic);
        }
    }

    fn is_paused(&self, hold: &Hold) -> bool {
        self.is_all_paused || hold.is_paused
    }

    /// Whether the topic that is being released has been paused.
    pub(crate) fn must_stop_release(&self) -> bool {
        let hold = self.releasing.as_ref().and_then(|(topic, _)| self.topics.get(topic));
        hold.is_some_and(|hold| self.is_paused(hold))
    }

    /// To be called before what is held is counted.
    pub(crate) fn counting(&mut self) {
        self.uncounted_bytes[1] = self.writing_bytes;
        for hold in self.topics.values_mut() {
            hold.is_stored_since_count = hold.writing > 0;
        }
    }

    /// Returns the topics that someone else has put on hold, as a frozen relay may have when it woke. One count could be
    /// from before a hold ended, so it takes two.
    pub(super) fn counted(&mut self, held: &[HeldTopic], limit_bytes: u64, now: Instant) -> Vec<HeldTopic> {
        self.limit_bytes = limit_bytes;
        self.counted_bytes = held.iter().map(|topic| topic.bytes.max(0).cast_unsigned()).sum();
        self.uncounted_bytes[0] = self.uncounted_bytes[1];
        for (topic, hold) in &mut self.topics {
            hold.has_events = hold.is_stored_since_count || held.iter().any(|held| held.topic == *topic);
            if hold.has_events || hold.is_blocking {
                hold.used_at = now;
            }
        }
        let unknown = held.iter().filter(|held| !self.topics.contains_key(&held.topic));
        let confirmed = unknown.clone().filter(|held| self.strangers.contains(&held.topic)).cloned().collect();
        self.strangers = unknown.map(|held| held.topic.clone()).collect();
        confirmed
    }

    /// The topic to release now. [`Self::released`] must follow before there is another.
    pub(crate) fn poll_release(&mut self, now: Instant) -> Option<String> {
        if self.releasing.is_some() {
            return None;
        }
        // All events wait for a topic's last release, so no other topic's release, which may be long, can come before it.
        let unpaused = self.topics.iter().filter(|(_, hold)| !self.is_paused(hold));
        let (topic, hold) = unpaused.min_by_key(|(_, hold)| (!hold.is_closing, hold.retry_at))?;
        if hold.retry_at > now || hold.is_closing && hold.writing > 0 {
            return None;
        }
        self.releasing = Some((topic.clone(), hold.is_closing));
        Some(topic.clone())
    }

    pub(crate) fn released(&mut self, outcome: Released, now: Instant) {
        let Some((topic, was_last)) = self.releasing.take() else { return };
        let Some(hold) = self.topics.get_mut(&topic) else { return };
        match outcome {
            _ if hold.is_paused => {}
            Released::All(_) if was_last => drop(self.topics.remove(&topic)),
            // The topic's first events are still being stored. A release that sent nothing does not show that it is well.
            Released::All(0) if hold.writing > 0 => hold.retry_at = now + FIRST_RETRY,
            Released::All(events) => {
                hold.is_closing = events <= FEW_EVENTS;
                hold.retry_at = now;
                hold.retry_time = FIRST_RETRY;
            }
            Released::Not(_) if !hold.is_in_use() && now > hold.used_at + MEMORY_TIME => {
                drop(self.topics.remove(&topic))
            }
            Released::Not(cause) => {
                if let Some(cause) = cause {
                    hold.cause = cause.into();
                    hold.is_wanted = false;
                }
                hold.is_closing = false;
                hold.is_attempt_owed = false;
                hold.retry_at = now + hold.retry_time;
                hold.retry_time = LONGEST_RETRY.min(hold.retry_time * 2);
            }
        }
    }

    /// Has each topic tried at once.
    pub(crate) fn hurry(&mut self, now: Instant) {
        for hold in self.topics.values_mut() {
            hold.is_attempt_owed = true;
            hold.retry_at = now;
        }
    }

    /// Whether a topic has neither ended its hold nor failed since [`Self::hurry`].
    pub(crate) fn is_hurrying(&self) -> bool {
        self.topics.values().any(|hold| hold.is_attempt_owed && !self.is_paused(hold))
    }

    /// Each topic that has events waiting, with its cause and whether it holds up the others. A paused topic is among them only
    /// if it does.
    pub(crate) fn troubles(&self) -> impl Iterator<Item = (&str, &str, bool)> {
        let in_use = self.topics.iter().filter(|(_, hold)| hold.is_blocking || hold.is_in_use() && !hold.is_wanted);
        in_use.map(|(topic, hold)| (topic.as_str(), &*hold.cause, hold.is_blocking))
    }
}

impl Hold {
    fn new(cause: &str, now: Instant, retry_at: Instant) -> Self {
        Self {
            cause: cause.into(),
            is_closing: false,
            is_blocking: false,
            writing: 0,
            has_events: true,
            is_new: false,
            is_stored_since_count: false,
            used_at: now,
            retry_at,
            retry_time: FIRST_RETRY,
            is_attempt_owed: false,
            is_paused: false,
            is_wanted: cause == PAUSED,
            stored_through: Lsn::ZERO,
        }
    }

    fn is_in_use(&self) -> bool {
        self.has_events || self.is_new || self.is_blocking
    }
}
