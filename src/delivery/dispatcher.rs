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
mod reports;
mod sending;
mod skips;
#[cfg(test)]
mod tests;
mod triage;
mod writes;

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
use super::{Backoff, EventWrite, Limits};
use crate::mapping::{Event, Origin};

/// How long a failed round waits for its other reports. Each that comes in time saves a duplicate.
const SETTLE_TIME: Duration = Duration::from_secs(2);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);
/// After a refusal this many records go alone, because a record that fails alone costs no reset.
const CAUTIOUS_RECORDS: u32 = 16;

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

    pub(crate) fn commit(&mut self, end_lsn: Lsn) {
        self.checkpoint.commit(end_lsn);
    }

    pub(crate) fn keepalive(&mut self, wal_end: Lsn) {
        self.checkpoint.keepalive(wal_end);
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

    /// What the sink last gave as its reason for failing, if nothing has been acknowledged since.
    pub(crate) fn obstacle(&self) -> Option<&str> {
        self.obstacle.as_deref()
    }
}

/// Whether the event was read from one of the relay's own tables, from which it must be removed once it is sent.
fn is_stored(origin: &Origin) -> bool {
    origin.held.is_some() || origin.scheduled.is_some()
}
