//! What to do with each event between reading it and settling it.
//!
//! Events go to the sink in order, many at a time. The first failure ends the *round*: nothing more is sent, the
//! reports still due are awaited for a moment, the sink is reset, and the next round starts at the oldest event that
//! was not acknowledged. So a later event never overtakes a failed one.
//!
//! Kafka refuses whole batches. A record from a refused batch is only a suspect, and goes again *alone*. Attempts
//! count only when the fault is certainly the record's own.

mod batches;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

use self::batches::Batches;
pub(crate) use self::batches::{Batch, Opening};
use super::Backoff;
use super::checkpoint::{Checkpoint, Seq};
use crate::mapping::{Content, Event, Record};

/// How long a failed round waits for its other reports. Each that comes in time saves a duplicate.
const SETTLE_TIME: Duration = Duration::from_secs(2);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);
/// Bad records come in crowds. For this long after one is given up, the next get their attempts without a wait.
const CROWD_TIME: Duration = Duration::from_secs(10);
/// After a refusal this many records go alone, because a record that fails alone costs no reset.
const CAUTIOUS_RECORDS: u32 = 16;
const CHORES_AT_ONCE: usize = 5000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnBadRecord {
    Park,
    Halt,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) buffer_bytes: usize,
    pub(crate) max_attempts: u32,
    pub(crate) on_bad_record: OnBadRecord,
}

/// Names one sending of one record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Ticket {
    pub(crate) round: u64,
    pub(crate) seq: Seq,
    /// Nothing else is in flight until this record's report is in.
    pub(crate) is_alone: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Outcome {
    Acknowledged,
    /// Not delivered, or not known to be, through no fault of the record. Counts as no attempt.
    Postponed(Option<String>),
    /// Part of a batch that was refused.
    Suspect,
    /// Refused for what it is.
    Refused(String),
}

/// A write to Postgres that an event waits for.
#[derive(Debug, Clone)]
pub(crate) enum Chore {
    MarkSent(Event),
    /// An earlier session dealt with it, and may have parked it.
    MarkSentIfPending(Event),
    CountAttempt {
        event: Event,
        error: String,
    },
    Park {
        event: Event,
        error: String,
        attempts: u32,
    },
}

impl Chore {
    pub(crate) fn event(&self) -> &Event {
        match self {
            Self::MarkSent(event)
            | Self::MarkSentIfPending(event)
            | Self::CountAttempt { event, .. }
            | Self::Park { event, .. } => event,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Stage {
    Unsent,
    InFlight,
    /// Acknowledged or given up. It is settled, or will be when its chore is done.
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

#[derive(Debug, Clone, Copy)]
enum Phase {
    Sending,
    /// The round has failed and waits for its remaining reports.
    Settling {
        until: Instant,
        needs_reset: bool,
        needs_backoff: bool,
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
    /// Each chore with the event that it settles. The first `chores_out` have been handed out.
    chores: VecDeque<(Option<Seq>, Chore)>,
    chores_out: usize,
    obstacle: Option<String>,
    /// Set under exactly-once.
    batches: Option<Batches>,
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
            chores: VecDeque::new(),
            chores_out: 0,
            obstacle: None,
            batches: None,
        }
    }

    pub(crate) fn begin(&mut self) {
        self.checkpoint.begin();
    }

    pub(crate) fn admit(&mut self, event: Event, now: Instant) {
        let size_bytes = event.size();
        let entry = Entry { event, read_at: now, stage: Stage::Unsent, attempts: 0, is_suspect: false };
        self.checkpoint.admit(entry, size_bytes);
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
            Phase::Settling { until, needs_reset, needs_backoff } if self.in_flight == 0 || now >= until => {
                for seq in self.checkpoint.first()..self.cursor {
                    if let Some(entry) = self.checkpoint.get_mut(seq).filter(|entry| entry.stage == Stage::InFlight) {
                        entry.stage = Stage::Unsent;
                    }
                }
                (self.cursor, self.in_flight, self.is_one_alone) = (self.checkpoint.first(), 0, false);
                self.round += 1;
                self.phase = match needs_backoff {
                    true => Phase::Resting { until: now + self.backoff.next_delay() },
                    false => Phase::Sending,
                };
                self.batches.iter_mut().filter(|_| needs_reset).for_each(Batches::sink_was_reset);
                needs_reset
            }
            Phase::Resting { until } if now >= until => {
                self.phase = Phase::Sending;
                false
            }
            _ => false,
        }
    }

    /// The records to hand to the sink now, if any.
    pub(crate) fn poll_batch(&mut self) -> Option<Batch> {
        if self.batches.is_some() {
            return self.poll_transaction();
        }
        let records: Vec<_> = std::iter::from_fn(|| self.poll_send()).collect();
        (!records.is_empty()).then_some(Batch { records, progress: None })
    }

    fn poll_send(&mut self) -> Option<(Ticket, Record)> {
        while matches!(self.phase, Phase::Sending) && !self.is_one_alone {
            let seq = self.cursor.max(self.checkpoint.first());
            let entry = self.checkpoint.get_mut(seq)?;
            match (&entry.stage, &entry.event.content) {
                (Stage::Halting(_), _) => return None,
                (Stage::InFlight | Stage::Decided, _) => self.cursor = seq + 1,
                (Stage::Unsent, Content::Unmappable(bad)) => {
                    let reason = bad.reason.clone();
                    self.count_attempt(seq, reason, true);
                }
                (Stage::Unsent, Content::Record(record)) => {
                    let is_alone = entry.is_suspect || self.cautious_records > 0;
                    if is_alone && self.in_flight > 0 {
                        return None;
                    }
                    let record = record.clone();
                    entry.stage = Stage::InFlight;
                    self.cautious_records = self.cautious_records.saturating_sub(1);
                    (self.cursor, self.in_flight, self.is_one_alone) = (seq + 1, self.in_flight + 1, is_alone);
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
        let Some(entry) = self.checkpoint.get_mut(ticket.seq) else { return };
        (self.in_flight, self.is_one_alone) = (self.in_flight - 1, false);
        entry.stage = Stage::Unsent;
        match outcome {
            // It passed its trial, and goes with its transaction.
            Outcome::Acknowledged if ticket.is_alone && self.batches.is_some() => entry.is_suspect = false,
            Outcome::Acknowledged => {
                self.batches.iter_mut().for_each(Batches::committed);
                entry.stage = Stage::Decided;
                match entry.event.origin.has_status {
                    true => self.chores.push_back((Some(ticket.seq), Chore::MarkSent(entry.event.clone()))),
                    false => self.checkpoint.settle(ticket.seq),
                }
                if matches!(self.phase, Phase::Sending) {
                    self.backoff.reset();
                    self.obstacle = None;
                }
            }
            Outcome::Postponed(reason) => {
                // The first failure is the cause. Those that follow in its round are its effects.
                let is_cause = matches!(self.phase, Phase::Sending);
                self.obstacle = reason.or(self.obstacle.take());
                self.fail_round(now, true, is_cause);
            }
            Outcome::Suspect => {
                entry.is_suspect = true;
                self.fail_round(now, true, false);
            }
            Outcome::Refused(error) => {
                entry.is_suspect = true;
                let is_last = entry.attempts + 1 >= self.limits.max_attempts;
                let in_crowd = self.last_given_up_at.is_some_and(|at| now < at + CROWD_TIME);
                self.obstacle = Some(format!("{} was refused: {error}", entry.event.describe())).filter(|_| !is_last);
                match self.batches {
                    None => self.cautious_records = CAUTIOUS_RECORDS,
                    Some(_) => self.suspect_those_after(ticket.seq),
                }
                self.count_attempt(ticket.seq, error, is_last);
                if is_last {
                    self.last_given_up_at = Some(now);
                    self.backoff.reset();
                }
                self.fail_round(now, !ticket.is_alone, !is_last && !in_crowd);
            }
        }
    }

    fn fail_round(&mut self, now: Instant, reset: bool, backoff: bool) {
        self.phase = match self.phase {
            Phase::Settling { until, needs_reset, needs_backoff } => {
                Phase::Settling { until, needs_reset: needs_reset || reset, needs_backoff: needs_backoff || backoff }
            }
            _ => Phase::Settling { until: now + SETTLE_TIME, needs_reset: reset, needs_backoff: backoff },
        };
    }

    fn count_attempt(&mut self, seq: Seq, error: String, is_last: bool) {
        let Some(entry) = self.checkpoint.get_mut(seq) else { return };
        entry.attempts += 1;
        let event = entry.event.clone();
        if event.origin.has_status {
            self.chores.push_back((None, Chore::CountAttempt { event: event.clone(), error: error.clone() }));
        }
        match self.limits.on_bad_record {
            OnBadRecord::Park if is_last => {
                entry.stage = Stage::Decided;
                self.chores.push_back((Some(seq), Chore::Park { event, error, attempts: entry.attempts }));
            }
            OnBadRecord::Halt if is_last => entry.stage = Stage::Halting(error.into()),
            _ => {}
        }
    }

    /// The next writes to make, in order. No more are handed out until [`Self::chores_done`].
    pub(crate) fn poll_chores(&mut self) -> Option<Vec<Chore>> {
        if self.chores_out > 0 || self.chores.is_empty() {
            return None;
        }
        self.chores_out = self.chores.len().min(CHORES_AT_ONCE);
        Some(self.chores.iter().take(self.chores_out).map(|(_, chore)| chore.clone()).collect())
    }

    /// The chores that were handed out have committed.
    pub(crate) fn chores_done(&mut self) {
        for (seq, _) in self.chores.drain(..std::mem::take(&mut self.chores_out)) {
            seq.into_iter().for_each(|seq| self.checkpoint.settle(seq));
        }
    }

    /// The bad event to halt on and its error, once everything before it is settled.
    pub(crate) fn halted(&self) -> Option<(&Event, &str)> {
        let seq = self.batches.as_ref().and_then(|batches| batches.halted_at).unwrap_or(self.checkpoint.first());
        match self.checkpoint.get(seq)? {
            Entry { stage: Stage::Halting(error), event, .. } if self.chores.is_empty() => Some((event, error)),
            _ => None,
        }
    }

    /// When [`Self::poll_reset`] has something to do, if no report comes first.
    pub(crate) fn wake_at(&self) -> Option<Instant> {
        match self.phase {
            Phase::Sending => None,
            Phase::Settling { until, .. } | Phase::Resting { until } => Some(until),
        }
    }

    pub(crate) fn safe_position(&self) -> Lsn {
        self.checkpoint.safe()
    }

    pub(crate) fn has_room(&self) -> bool {
        self.checkpoint.has_room()
    }

    pub(crate) fn held_bytes(&self) -> usize {
        self.checkpoint.held_bytes()
    }

    pub(crate) fn in_transaction(&self) -> bool {
        self.checkpoint.in_transaction()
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
    pub(crate) fn awaits_chores(&self) -> bool {
        self.checkpoint.get(self.checkpoint.first()).is_some_and(|entry| entry.stage == Stage::Decided)
    }

    /// What the sink last gave as its reason for failing, if nothing has been acknowledged since.
    pub(crate) fn obstacle(&self) -> Option<&str> {
        self.obstacle.as_deref()
    }
}
