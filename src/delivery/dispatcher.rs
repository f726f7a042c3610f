//! What to do with each event between reading it and settling it.
//!
//! Events go to the sink in order, many at a time. The first failure ends the *round*: nothing more is sent, the
//! reports still due are awaited for a moment, the sink is reset, and the next round starts at the oldest event that
//! was not acknowledged. So a later event never overtakes a failed one.
//!
//! Kafka refuses whole batches. A record from a refused batch is only a suspect, and goes again *alone*. Attempts
//! count only when the fault is certainly the record's own.

mod batches;
mod gathering;
mod holds;
mod pauses;
mod skips;
#[cfg(test)]
mod tests;
mod triage;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

use self::batches::Batches;
pub(crate) use self::batches::{Batch, Opening};
use self::gathering::Gathering;
pub(crate) use self::holds::{HeldTopic, Released};
use self::holds::{Holds, Way};
pub(crate) use self::pauses::Pauses;
use self::pauses::Pausing;
pub(crate) use self::skips::{Skip, Skips};
use self::triage::Triage;
pub(crate) use self::triage::{Ailment, Diagnosis, Treatment};
use super::checkpoint::{Checkpoint, Seq};
use super::{Backoff, EventWrite, Limits, OnBadRecord, Outcome, Ticket};
use crate::mapping::schemas::deferral_cause;
use crate::mapping::{Content, Event, Origin, Record};

/// How long a failed round waits for its other reports. Each that comes in time saves a duplicate.
const SETTLE_TIME: Duration = Duration::from_secs(2);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);
/// Bad records come in crowds. For this long after one is given up, the next get their attempts without a wait.
const CROWD_TIME: Duration = Duration::from_secs(10);
/// After a refusal this many records go alone, because a record that fails alone costs no reset.
const CAUTIOUS_RECORDS: u32 = 16;
const WRITES_AT_ONCE: usize = 5000;

#[derive(Debug, Clone, PartialEq, Eq)]
enum Stage {
    Unsent,
    InFlight,
    /// It is being stored in Postgres: parked, held, or put on the schedule.
    Storing,
    /// Acknowledged or stored. It is settled, or will be when its mark is written.
    Decided,
    /// Given up under [`OnBadRecord::Halt`], for this reason.
    Halting(Box<str>),
}

#[derive(Debug)]
struct Entry {
    event: Event,
    read_at: Instant,
    stage: Stage,
    attempts: u32,
    is_suspect: bool,
}

/// What must happen before the round that follows a failed one.
#[derive(Debug, Clone, Copy)]
struct NextRound {
    needs_reset: bool,
    needs_backoff: bool,
}

#[derive(Debug, Clone, Copy)]
enum Phase {
    Sending,
    /// The round has failed and waits for its remaining reports.
    Settling {
        until: Instant,
        next: NextRound,
    },
    Resting {
        until: Instant,
    },
}

#[derive(Debug)]
pub(crate) struct Dispatcher {
    limits: Limits,
    checkpoint: Checkpoint<Entry>,
    phase: Phase,
    round: u64,
    /// The next event to consider sending.
    cursor: Seq,
    in_flight: usize,
    is_one_alone: bool,
    cautious_records: u32,
    backoff: Backoff,
    last_given_up_at: Option<Instant>,
    /// Each write with the event that it settles. The first `writes_out` have been handed out.
    writes: VecDeque<(Option<Seq>, EventWrite)>,
    writes_out: usize,
    writes_every_acknowledgement: bool,
    obstacle: Option<String>,
    /// Set under exactly-once.
    batches: Option<Batches>,
    gathering: Gathering,
    pub(crate) holds: Holds,
    triage: Triage,
    pausing: Pausing,
    skips: Skips,
    /// How many events it has put on the schedule.
    scheduled: u64,
}

impl Dispatcher {
    pub(crate) fn new(slot_position: Lsn, limits: Limits, seed: u64) -> Self {
        Self {
            limits,
            checkpoint: Checkpoint::new(slot_position, limits.buffer_bytes),
            phase: Phase::Sending,
            round: 1,
            cursor: 0,
            in_flight: 0,
            is_one_alone: false,
            cautious_records: 0,
            backoff: Backoff::new(LONGEST_BACKOFF, seed),
            last_given_up_at: None,
            writes: VecDeque::new(),
            writes_out: 0,
            writes_every_acknowledgement: false,
            obstacle: None,
            batches: None,
            gathering: Gathering::default(),
            holds: Holds::default(),
            triage: Triage::default(),
            pausing: Pausing::default(),
            skips: Skips::default(),
            scheduled: 0,
        }
    }

    /// For events that are stored in Postgres, and must be removed there once they are acknowledged.
    pub(crate) fn write_every_acknowledgement(&mut self) {
        self.writes_every_acknowledgement = true;
    }

    /// The relays of many databases share one budget, so the limit can change at any time.
    pub(crate) fn set_buffer_bytes(&mut self, bytes: usize) {
        self.limits.buffer_bytes = bytes;
        self.checkpoint.set_limit(bytes);
    }

    pub(crate) fn begin(&mut self) {
        self.checkpoint.begin();
    }

    pub(crate) fn admit(&mut self, event: Event, now: Instant) {
        let early = event.origin.is_early().then(|| event.clone());
        let seq = self.enter(event, Stage::Unsent, now);
        match early {
            Some(event) if event.row_key.is_some() => self.store(seq, EventWrite::Schedule(event)),
            Some(event) => {
                let error = "its time has not come, and its row has no primary key to find it by later".to_owned();
                self.store(seq, EventWrite::Park { event, error, attempts: 0 });
            }
            None => self.park_if_skipped(seq),
        }
    }

    fn enter(&mut self, event: Event, stage: Stage, now: Instant) -> Seq {
        let (seq, size_bytes) = (self.checkpoint.end(), event.size());
        self.gathering.add(seq, size_bytes, now);
        self.checkpoint.admit(Entry { event, read_at: now, stage, attempts: 0, is_suspect: false }, size_bytes);
        seq
    }

    /// The event is not sent, and is settled by this write instead.
    fn store(&mut self, seq: Seq, write: EventWrite) {
        if let Some(entry) = self.checkpoint.get_mut(seq) {
            entry.stage = Stage::Storing;
            self.writes.push_back((Some(seq), write));
        }
    }

    pub(crate) fn commit(&mut self, end_lsn: Lsn) {
        self.checkpoint.commit(end_lsn);
    }

    pub(crate) fn keepalive(&mut self, wal_end: Lsn) {
        self.checkpoint.keepalive(wal_end);
    }

    /// Moves a failed round along. Returns true if the sink must be reset before anything more is sent.
    pub(crate) fn poll_reset(&mut self, now: Instant) -> bool {
        match self.phase {
            Phase::Settling { until, next } if self.in_flight == 0 || now >= until => {
                self.start_round(next, now);
                next.needs_reset
            }
            Phase::Resting { until } if now >= until => {
                self.phase = Phase::Sending;
                false
            }
            _ => false,
        }
    }

    /// Takes back all that is in flight, so that it goes again from the oldest.
    fn start_round(&mut self, next: NextRound, now: Instant) {
        for seq in self.checkpoint.first()..self.checkpoint.end() {
            if let Some(entry) = self.checkpoint.get_mut(seq)
                && entry.stage == Stage::InFlight
            {
                entry.stage = Stage::Unsent;
            }
            self.park_if_skipped(seq);
        }
        self.cursor = self.checkpoint.first();
        self.in_flight = 0;
        self.is_one_alone = false;
        self.round += 1;
        if next.needs_backoff {
            self.phase = Phase::Resting { until: now + self.backoff.next_delay() };
        } else {
            self.phase = Phase::Sending;
        }
        if next.needs_reset
            && let Some(batches) = &mut self.batches
        {
            batches.sink_was_reset();
        }
    }

    /// The records to hand to the sink now, if any.
    pub(crate) fn poll_batch(&mut self, now: Instant) -> Option<Batch> {
        if !self.may_send_despite_pauses(now) {
            self.gathering.end();
            return None;
        }
        if self.batches.is_some() {
            self.gathering.end();
            return self.poll_transaction(now);
        }
        if self.gathers_until().is_some_and(|until| now < until) {
            return None;
        }
        self.gathering.end();
        let records: Vec<_> = std::iter::from_fn(|| self.poll_send(now)).collect();
        (!records.is_empty()).then_some(Batch { records, ..Batch::default() })
    }

    fn poll_send(&mut self, now: Instant) -> Option<(Ticket, Record)> {
        while matches!(self.phase, Phase::Sending) && !self.is_one_alone {
            let seq = self.cursor.max(self.checkpoint.first());
            let safe = self.checkpoint.safe();
            let entry = self.checkpoint.get_mut(seq)?;
            match (&entry.stage, &entry.event.content) {
                (Stage::Halting(_), _) => return None,
                (Stage::InFlight | Stage::Storing | Stage::Decided, _) => self.cursor = seq + 1,
                (Stage::Unsent, Content::Unmappable(bad)) => {
                    let reason = bad.reason.summary().to_owned();
                    self.count_attempt(seq, reason, true);
                }
                (Stage::Unsent, Content::Record(record)) => {
                    match self.holds.way(&entry.event, safe) {
                        Way::Send if record.is_deferred() => {
                            let (topic, cause) = (record.topic().to_owned(), deferral_cause(record));
                            // A hold would take back what is in flight, and so repeat it.
                            if self.in_flight == 0 && !self.hold(&topic, &cause, true, now) {
                                self.obstacle = Some(cause);
                            }
                            return None;
                        }
                        Way::Send => {}
                        Way::Wait => return None,
                        Way::Store(write) => {
                            self.store(seq, write);
                            continue;
                        }
                    }
                    let is_alone = entry.is_suspect || self.cautious_records > 0;
                    if is_alone && self.in_flight > 0 {
                        return None;
                    }
                    let record = record.clone();
                    entry.stage = Stage::InFlight;
                    self.cautious_records = self.cautious_records.saturating_sub(1);
                    self.cursor = seq + 1;
                    self.in_flight += 1;
                    self.is_one_alone = is_alone;
                    return Some((Ticket { round: self.round, seq, is_alone }, record));
                }
            }
        }
        None
    }

    /// The event that a report is about, unless the report comes too late to count.
    pub(crate) fn awaiting(&self, ticket: Ticket) -> Option<&Event> {
        let entry = self.checkpoint.get(ticket.seq)?;
        (ticket.round == self.round && entry.stage == Stage::InFlight).then_some(&entry.event)
    }

    pub(crate) fn report(&mut self, ticket: Ticket, outcome: Outcome, now: Instant) {
        if self.awaiting(ticket).is_none() {
            return;
        }
        let is_on_trial = self.is_on_trial();
        let Some(entry) = self.checkpoint.get_mut(ticket.seq) else { return };
        self.in_flight -= 1;
        self.is_one_alone = false;
        entry.stage = Stage::Unsent;
        match outcome {
            // It passed its trial, and goes with its transaction.
            Outcome::Acknowledged if is_on_trial => {
                entry.is_suspect = false;
                self.trial_passed();
            }
            Outcome::Acknowledged => self.acknowledged(ticket.seq, now),
            Outcome::Postponed(reason) => self.postponed(reason, now),
            Outcome::Sick(problem) => {
                let cause = problem.to_string();
                // It goes alone from now on, so that its failures take no other record down with them.
                entry.is_suspect |= self.batches.is_none();
                self.triage.complaints.insert(entry.event.topic().unwrap_or_default().to_owned(), *problem);
                self.postponed(Some(cause), now);
            }
            Outcome::TooSlow(is_certain) => {
                self.shrink_batches(is_certain);
                self.postponed(
                    Some("kafka did not take a transaction in time, so the next ones are smaller".to_owned()),
                    now,
                );
            }
            Outcome::Suspect => {
                entry.is_suspect = true;
                self.fail_round(NextRound { needs_reset: true, needs_backoff: false }, now);
            }
            Outcome::Refused(error) => self.refused(ticket, error, now),
        }
    }

    fn postponed(&mut self, reason: Option<String>, now: Instant) {
        // The first failure is the cause. Those that follow in its round are its effects.
        let is_cause = matches!(self.phase, Phase::Sending);
        if reason.is_some() {
            self.obstacle = reason;
        }
        self.fail_round(NextRound { needs_reset: true, needs_backoff: is_cause }, now);
    }

    fn acknowledged(&mut self, seq: Seq, now: Instant) {
        let Some(entry) = self.checkpoint.get_mut(seq) else { return };
        entry.stage = Stage::Decided;
        self.triage.acknowledged(&entry.event, now - entry.read_at, now);
        let origin = &entry.event.origin;
        if origin.has_status || is_stored(origin) || self.writes_every_acknowledgement {
            self.writes.push_back((Some(seq), EventWrite::MarkSent(entry.event.clone())));
        } else {
            self.checkpoint.settle(seq);
        }
        // If its round ends before the last report, the next opening finds the progress ahead, and nothing goes twice.
        if let Some(batches) = self.batches.as_mut()
            && self.in_flight == 0
        {
            batches.committed(now);
        }
        if matches!(self.phase, Phase::Sending) {
            self.backoff.reset();
            self.obstacle = None;
        }
    }

    fn refused(&mut self, ticket: Ticket, error: String, now: Instant) {
        let Some(entry) = self.checkpoint.get_mut(ticket.seq) else { return };
        entry.is_suspect = true;
        let is_last = entry.attempts + 1 >= self.limits.max_attempts;
        let is_in_crowd = self.last_given_up_at.is_some_and(|at| now < at + CROWD_TIME);
        if is_last {
            self.obstacle = None;
            self.last_given_up_at = Some(now);
            self.backoff.reset();
        } else {
            self.obstacle = Some(format!("{} was refused: {error}", entry.event.describe()));
        }
        if self.batches.is_some() {
            self.suspect_those_after(ticket.seq);
        } else {
            self.cautious_records = CAUTIOUS_RECORDS;
        }
        self.count_attempt(ticket.seq, error, is_last);
        self.fail_round(NextRound { needs_reset: !ticket.is_alone, needs_backoff: !is_last && !is_in_crowd }, now);
    }

    fn fail_round(&mut self, wanted: NextRound, now: Instant) {
        if let Phase::Settling { next, .. } = &mut self.phase {
            next.needs_reset |= wanted.needs_reset;
            next.needs_backoff |= wanted.needs_backoff;
        } else {
            self.phase = Phase::Settling { until: now + SETTLE_TIME, next: wanted };
        }
    }

    fn count_attempt(&mut self, seq: Seq, error: String, is_last: bool) {
        let Some(entry) = self.checkpoint.get_mut(seq) else { return };
        entry.attempts += 1;
        let event = entry.event.clone();
        if event.origin.has_status {
            self.writes.push_back((None, EventWrite::CountAttempt { event: event.clone(), error: error.clone() }));
        }
        match self.limits.on_bad_record {
            OnBadRecord::Park if is_last => {
                let attempts = entry.attempts;
                self.store(seq, EventWrite::Park { event, error, attempts });
            }
            OnBadRecord::Halt if is_last => entry.stage = Stage::Halting(error.into()),
            _ => {}
        }
    }

    /// The next writes to make, in order. No more are handed out until [`Self::writes_done`].
    pub(crate) fn poll_writes(&mut self) -> Option<Vec<EventWrite>> {
        if self.writes_out > 0 || self.writes.is_empty() {
            return None;
        }
        self.writes_out = self.writes.len().min(WRITES_AT_ONCE);
        Some(self.writes.iter().take(self.writes_out).map(|(_, write)| write.clone()).collect())
    }

    /// The writes that were handed out have committed.
    pub(crate) fn writes_done(&mut self) {
        for (seq, write) in self.writes.drain(..std::mem::take(&mut self.writes_out)) {
            match &write {
                EventWrite::Hold { event, .. } => self.holds.stored(event),
                EventWrite::Schedule(_) => self.scheduled += 1,
                _ => {}
            }
            let Some(seq) = seq else { continue };
            if let Some(entry) = self.checkpoint.get_mut(seq) {
                entry.stage = Stage::Decided;
            }
            self.checkpoint.settle(seq);
        }
    }

    pub(crate) fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    /// The bad event to halt on and its error, once everything before it is settled.
    pub(crate) fn halted(&self) -> Option<(&Event, &str)> {
        let seq = self.batches.as_ref().and_then(|batches| batches.halted_at).unwrap_or(self.checkpoint.first());
        match self.checkpoint.get(seq)? {
            Entry { stage: Stage::Halting(error), event, .. } if self.writes.is_empty() => Some((event, error)),
            _ => None,
        }
    }

    /// When a poll has something to do, if no report comes first.
    pub(crate) fn wake_at(&self) -> Option<Instant> {
        match self.phase {
            Phase::Sending => self.pausing.reports_due_at.or_else(|| self.gathers_until()),
            Phase::Settling { until, .. } | Phase::Resting { until } => Some(until),
        }
    }

    pub(crate) fn safe_position(&self) -> Lsn {
        self.checkpoint.safe()
    }

    pub(crate) fn has_room(&self) -> bool {
        self.checkpoint.has_room()
    }

    pub(crate) fn buffered_bytes(&self) -> usize {
        self.checkpoint.buffered_bytes()
    }

    pub(crate) fn in_transaction(&self) -> bool {
        self.checkpoint.in_transaction()
    }

    /// How many events it has been given.
    pub(crate) fn admitted(&self) -> u64 {
        self.checkpoint.end()
    }

    /// How many events it has put on the schedule.
    pub(super) fn scheduled(&self) -> u64 {
        self.scheduled
    }

    /// How many events, counted from the first, are all settled.
    pub(crate) fn settled(&self) -> u64 {
        self.checkpoint.first()
    }

    /// The oldest event that is not settled, and when it was read.
    pub(crate) fn oldest(&self) -> Option<(&Event, Instant)> {
        self.checkpoint.get(self.checkpoint.first()).map(|entry| (&entry.event, entry.read_at))
    }

    /// Whether the oldest event waits for Postgres, not for the sink.
    pub(crate) fn awaits_writes(&self) -> bool {
        self.checkpoint
            .get(self.checkpoint.first())
            .is_some_and(|entry| matches!(entry.stage, Stage::Storing | Stage::Decided))
    }

    /// What the sink last gave as its reason for failing, if nothing has been acknowledged since.
    pub(crate) fn obstacle(&self) -> Option<&str> {
        self.obstacle.as_deref()
    }
}

/// Whether the event was read from one of the relay's own tables, from which it must be removed once it is sent.
fn is_stored(origin: &Origin) -> bool {
    origin.held.is_some() || origin.scheduled.is_some()
}
