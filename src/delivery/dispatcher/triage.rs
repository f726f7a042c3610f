//! What to do when the oldest event stays unacknowledged.
//!
//! A *diagnosis* asks the brokers through a client of its own. If they do not answer, the slot is the queue and nothing is
//! done. If the event's topic is sick, it is put on hold. If all is well, the producer is at fault, and is replaced.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::holds::HeldTopic;
use super::{Dispatcher, NextRound, Phase, Stage};
use crate::delivery::TopicProblem;
use crate::delivery::checkpoint::Seq;
use crate::mapping::Event;

/// How long the oldest event waits before the first diagnosis, and the time between two.
const DIAGNOSIS_INTERVAL: Duration = Duration::from_millis(900);
const OUTAGE_INTERVAL: Duration = Duration::from_secs(2);
const MOST_TOPICS: usize = 1000;
const FIRST_PATIENCE: Duration = Duration::from_secs(15);
const LONGEST_PATIENCE: Duration = Duration::from_secs(120);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Ailment {
    /// It cannot be written.
    Sick(TopicProblem),
    /// It lacks replicas, and only a record that stays unacknowledged shows that this matters.
    Weak(TopicProblem),
}

/// The topics that are not well. `None` if the brokers do not answer.
pub(crate) type Diagnosis = Option<BTreeMap<String, Ailment>>;

/// What was done about a diagnosis.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Treatment {
    /// The topics that were put on hold.
    pub(crate) held: Vec<String>,
    /// The producer is being replaced, after this long without progress.
    pub(crate) replaced_after: Option<Duration>,
}

#[derive(Debug, Default)]
pub(super) struct Triage {
    /// The oldest event that waits for the sink, and since when it has been that.
    head: Option<(Seq, Instant)>,
    sink_down_since: Option<Instant>,
    is_asking: bool,
    next_at: Option<Instant>,
    /// The last time that waiting had a reason: a sick topic, a slow acknowledgement, or a new producer.
    excused_at: Option<Instant>,
    is_out: bool,
    /// The last time that the brokers did not answer, or first did again.
    outage_at: Option<Instant>,
    /// How long the next producer gets, and when the last was replaced.
    patience: Option<(Duration, Instant)>,
    /// What the sink's reports have said of topics, where nothing of theirs was acknowledged since.
    pub(super) complaints: BTreeMap<String, TopicProblem>,
    /// The oldest event's topic, and what is wrong with it.
    ailment: Option<(String, TopicProblem)>,
}

impl Triage {
    /// A producer that is throttled is slow with every record. One that is stuck is quick with those that get through.
    pub(super) fn acknowledged(&mut self, event: &Event, waited: Duration, now: Instant) {
        if waited > DIAGNOSIS_INTERVAL {
            self.excused_at = Some(now);
        }
        if !self.complaints.is_empty()
            && let Some(topic) = event.topic()
        {
            self.complaints.remove(topic);
        }
    }
}

impl Dispatcher {
    /// The events that wait for the sink, oldest first: each one's number, topic and time of reading.
    fn waiting(&self) -> impl Iterator<Item = (Seq, &str, Instant)> {
        let entries =
            (self.checkpoint.first()..self.checkpoint.end()).filter_map(|seq| Some((seq, self.checkpoint.get(seq)?)));
        let open = entries.filter(|(_, entry)| matches!(entry.stage, Stage::Unsent | Stage::InFlight));
        open.filter_map(|(seq, entry)| Some((seq, entry.event.topic()?, entry.read_at)))
    }

    /// The topics to diagnose now, if it is time. [`Self::diagnosed`] must follow before there is another.
    pub(crate) fn poll_diagnosis(&mut self, is_sink_down: bool, now: Instant) -> Option<Vec<String>> {
        let head = self.waiting().next().filter(|(_, topic, _)| !self.holds.contains(topic)).map(|(seq, ..)| seq);
        // Under exactly-once, the events of a held topic's transaction wait with it.
        let head =
            if self.in_flight > 0 || !self.holds.troubles().any(|(.., is_blocking)| is_blocking) { head } else { None };
        let head = if self.is_paused() { None } else { head };
        let triage = &mut self.triage;
        if head != triage.head.map(|(seq, _)| seq) {
            triage.head = head.map(|seq| (seq, now));
            triage.ailment = None;
        }
        triage.sink_down_since = is_sink_down.then(|| triage.sink_down_since.unwrap_or(now));
        let patience = DIAGNOSIS_INTERVAL.min(self.limits.hold_after);
        let is_needed = is_sink_down || triage.head.is_some_and(|(_, since)| now >= since + patience);
        if !is_needed || triage.is_asking || triage.next_at.is_some_and(|at| now < at) {
            return None;
        }
        triage.is_asking = true;
        Some(self.first_waiting_by_topic().into_keys().map(str::to_owned).collect())
    }

    /// For a sink that cannot be asked, so that its reports are all there is to go by. They cannot tell a sick topic from an
    /// outage, and in an outage the slot should be the queue. So a topic is put on hold only if others may be waiting for it.
    pub(crate) fn diagnose_by_reports(&mut self, now: Instant) -> Treatment {
        if self.triage.complaints.is_empty() {
            self.triage.ailment = None;
            return Treatment::default();
        }
        let delays_nothing = self.holds.can_store() && self.has_room() && self.first_waiting_by_topic().len() < 2;
        if delays_nothing || self.poll_diagnosis(false, now).is_none() {
            return Treatment::default();
        }
        self.diagnosed(Some(BTreeMap::new()), now)
    }

    fn first_waiting_by_topic(&self) -> BTreeMap<&str, Instant> {
        let mut topics = BTreeMap::new();
        for (_, topic, read_at) in self.waiting().filter(|(_, topic, _)| !self.holds.contains(topic)) {
            if topics.len() < MOST_TOPICS {
                topics.entry(topic).or_insert(read_at);
            }
        }
        topics
    }

    pub(crate) fn diagnosed(&mut self, diagnosis: Diagnosis, now: Instant) -> Treatment {
        self.triage.is_asking = false;
        let was_out = std::mem::replace(&mut self.triage.is_out, diagnosis.is_none());
        if diagnosis.is_none() || was_out {
            self.triage.outage_at = Some(now);
        }
        let Some(mut ailments) = diagnosis else {
            self.triage.next_at = Some(now + OUTAGE_INTERVAL);
            self.triage.ailment = None;
            return Treatment::default();
        };
        self.triage.next_at = Some(now + DIAGNOSIS_INTERVAL.min(self.limits.hold_after));
        let evident: Vec<String> = ailments
            .iter()
            .filter(|(_, ailment)| matches!(ailment, Ailment::Sick(_)))
            .map(|(topic, _)| topic.clone())
            .collect();
        for (topic, complaint) in self.triage.complaints.iter().filter(|(topic, _)| !evident.contains(topic)) {
            ailments.insert(topic.clone(), Ailment::Sick(complaint.clone()));
        }
        // The event may have been acknowledged while the brokers were asked.
        let head = self.waiting().next().zip(self.triage.head).filter(|((seq, ..), (head, _))| seq == head);
        let head = head.map(|((_, topic, _), (_, since))| (topic.to_owned(), since));
        self.triage.ailment = head.as_ref().and_then(|(topic, _)| match ailments.get(topic)? {
            Ailment::Sick(cause) | Ailment::Weak(cause) => Some((topic.clone(), cause.clone())),
        });
        if head.as_ref().is_some_and(|(topic, _)| matches!(ailments.get(topic), Some(Ailment::Sick(_)))) {
            self.triage.excused_at = Some(now);
        }
        let held = self.hold_due_topics(&ailments, &evident, head.as_ref(), now);
        let replaced_after =
            if held.is_empty() { self.replace_if_stuck(head.map(|(_, since)| since), now) } else { None };
        Treatment { held, replaced_after }
    }

    /// Once one topic is due, every other that is sick goes with it, so that the rest wait only once.
    fn hold_due_topics(
        &mut self,
        ailments: &BTreeMap<String, Ailment>,
        evident: &[String],
        head: Option<&(String, Instant)>,
        now: Instant,
    ) -> Vec<String> {
        if !self.holds.can_store() && self.batches.is_none() {
            return Vec::new();
        }
        let mut sick = Vec::new();
        for (topic, read_at) in self.first_waiting_by_topic() {
            let (cause, since) = match (ailments.get(topic), head) {
                (Some(Ailment::Sick(cause)), _) => (cause, Some(read_at)),
                (Some(Ailment::Weak(cause)), Some((oldest, since))) if oldest == topic => {
                    (cause, Some(*since).max(self.triage.excused_at))
                }
                _ => continue,
            };
            let is_due = since.max(self.triage.outage_at).is_some_and(|since| now >= since + self.limits.hold_after);
            sick.push((topic.to_owned(), cause, is_due));
        }
        let mut held = Vec::new();
        if sick.iter().any(|(.., is_due)| *is_due) {
            for (topic, cause, _) in sick {
                if self.hold(&topic, &cause.to_string(), evident.contains(&topic), now) {
                    held.push(topic);
                }
            }
        }
        held
    }

    /// Takes back the topic's records, whose fate is unknown from here on, and has the sink reset.
    pub(in crate::delivery) fn hold(&mut self, topic: &str, cause: &str, is_evident: bool, now: Instant) -> bool {
        if self.holds.contains(topic) || !self.holds.begin(topic, cause, is_evident, now) {
            return false;
        }
        self.triage.complaints.remove(topic);
        self.triage.ailment = None;
        self.obstacle = None;
        self.backoff.reset();
        for seq in self.checkpoint.first()..self.checkpoint.end() {
            if let Some(entry) = self.checkpoint.get_mut(seq)
                && entry.event.topic() == Some(topic)
            {
                entry.is_suspect = false;
                // A transaction stands or falls whole.
                if entry.stage == Stage::InFlight && self.batches.is_none() {
                    entry.stage = Stage::Unsent;
                    self.in_flight -= 1;
                }
            }
        }
        self.fail_round(NextRound { needs_reset: true, needs_backoff: false }, now);
        true
    }

    fn replace_if_stuck(&mut self, head_since: Option<Instant>, now: Instant) -> Option<Duration> {
        let triage = &mut self.triage;
        let patience = match triage.patience {
            Some((patience, replaced_at)) if now < replaced_at + 3 * patience => patience,
            _ => FIRST_PATIENCE,
        };
        // A transaction has a time limit of its own, and a round that rests is making its own attempts.
        let is_sending = self.batches.is_none() && self.in_flight > 0 && matches!(self.phase, Phase::Sending);
        let (since, allowed) = match triage.sink_down_since {
            // A producer that reaches no broker loses nothing by being replaced.
            Some(since) => (since, patience / 4),
            None if is_sending => (head_since?, patience),
            None => return None,
        };
        let stuck_for = now - [triage.excused_at, triage.outage_at].into_iter().flatten().fold(since, Instant::max);
        if stuck_for < allowed {
            return None;
        }
        triage.patience = Some((LONGEST_PATIENCE.min(patience * 2), now));
        triage.excused_at = Some(now);
        self.fail_round(NextRound { needs_reset: true, needs_backoff: false }, now);
        Some(stuck_for)
    }

    /// The oldest event's topic and what is wrong with it, if that is known and the topic is not on hold.
    pub(crate) fn ailment(&self) -> Option<(&str, &TopicProblem)> {
        self.triage.ailment.as_ref().map(|(topic, problem)| (topic.as_str(), problem))
    }

    /// Takes in what Postgres holds, as counted since [`Holds::counting`](super::Holds::counting).
    pub(crate) fn counted_held(&mut self, held: &[HeldTopic], now: Instant) {
        for HeldTopic { topic, cause, .. } in self.holds.counted(held, self.limits.hold_limit_bytes, now) {
            self.hold(&topic, &cause, true, now);
        }
    }

    /// To be called before any event is admitted.
    pub(crate) fn inherit_held(&mut self, held: &[HeldTopic], now: Instant) {
        self.holds.inherit(held, self.limits.hold_limit_bytes, now);
    }
}
