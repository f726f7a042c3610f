//! Exactly once: records go out as batches, one at a time, and each batch is one Kafka transaction.
//!
//! A batch ends where a Postgres transaction does. Its progress record speaks for every earlier event too, so it may
//! not go while one of those is still to be stored. Suspects are put on trial, in halves, in transactions that are aborted
//! either way. So isolating a bad record splits no Postgres transaction. Only one that Kafka cannot take in time is split.

use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

use super::{CAUTIOUS_RECORDS, Dispatcher, Phase, Stage, Way, is_stored};
use crate::delivery::checkpoint::Seq;
use crate::delivery::{Commit, EventWrite, Lineage, Progress, ProgressRecord, SentScheduled, Ticket};
use crate::mapping::schemas::deferral_cause;
use crate::mapping::{Content, Event, Origin, Record};

/// After a batch that was this quick, the next may be larger again.
const QUICK_BATCH: Duration = Duration::from_secs(2);
/// By this, batches shrink after one was too slow, and trials grow while they pass.
const STEP: usize = 8;

#[derive(Debug, Default)]
pub(crate) struct Batch {
    pub(crate) records: Vec<(Ticket, Record)>,
    /// Rows that were read from the table have no position in the WAL, and leave the progress as it is.
    pub(crate) progress: Option<ProgressRecord>,
    /// Its transaction is to be aborted.
    pub(crate) is_trial: bool,
}

#[derive(Debug, Default)]
pub(super) struct Batches {
    timeline: u32,
    scope: u64,
    /// What the progress topic holds. `None` until it has first been read.
    in_kafka: Option<Option<ProgressRecord>>,
    in_flight: Option<ProgressRecord>,
    /// What the first progress record named, until those entries have been read from the schedule.
    sent_earlier: SentScheduled,
    /// The first event of the transaction that waits for a held topic.
    waits_at: Option<Seq>,
    /// The sink has fenced all earlier producers, and found the progress as expected.
    is_open: bool,
    /// The bad event in the oldest transaction, under `on_bad_record = "halt"`.
    pub(super) halted_at: Option<Seq>,
    /// The size of the batch in flight and when it was sent, until its first report.
    sent: Option<(usize, Instant)>,
    /// Set while Kafka is slow: the most bytes in a batch, and whether a Postgres transaction may be split for that.
    limit: Option<(usize, bool)>,
    /// How many suspects are on trial. Zero during any other batch.
    on_trial: usize,
    /// How many the next trial takes. Zero is half of them.
    next_trial: usize,
    /// A trial has failed, and the bad record is yet to be found.
    is_narrowing: bool,
}

/// What it means that a newly opened sink found the progress that it found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Opening {
    First,
    AsExpected,
    /// A commit that seemed to fail did not, or another relay has written. What is buffered may be in Kafka already.
    Overtaken,
}

impl Batches {
    pub(super) fn sink_was_reset(&mut self) {
        self.is_open = false;
    }

    pub(super) fn committed(&mut self, now: Instant) {
        if let Some(progress) = self.in_flight.take() {
            self.in_kafka = Some(Some(progress));
        }
        if self.sent.take().is_some_and(|(_, sent_at)| now < sent_at + QUICK_BATCH) {
            self.limit = self.limit.and_then(|(bytes, may_split)| Some((bytes.checked_mul(2)?, may_split)));
        }
    }

    fn progress(&self, origin: &Origin) -> Option<Progress> {
        if origin.held.is_some() {
            return Progress::of_held(origin);
        }
        let commit = Commit { lsn: origin.commit_lsn(), xid: origin.xid?, time_us: origin.commit_time_us };
        Some(Progress { timeline: self.timeline, commit, ordinal: origin.ordinal, scope: self.scope })
    }
}

impl Dispatcher {
    /// From now on, each batch is a transaction.
    pub(crate) fn send_in_batches(&mut self, lineage: &Lineage) {
        let Lineage { timeline, scope, .. } = *lineage;
        self.batches = Some(Batches { timeline, scope, ..Batches::default() });
    }

    pub(crate) fn sink_opened(&mut self, found: Option<ProgressRecord>) -> Opening {
        let Some(batches) = &mut self.batches else { return Opening::AsExpected };
        let opening = match &batches.in_kafka {
            None => {
                batches.sent_earlier = found.as_ref().map(|found| found.scheduled.clone()).unwrap_or_default();
                Opening::First
            }
            Some(expected) if *expected == found => Opening::AsExpected,
            Some(_) => return Opening::Overtaken,
        };
        batches.in_kafka = Some(found);
        batches.is_open = true;
        opening
    }

    /// What the progress topic holds. The outer `None` means that it has not been read.
    pub(crate) fn recorded(&self) -> Option<Option<&ProgressRecord>> {
        Some(self.batches.as_ref()?.in_kafka.as_ref()?.as_ref())
    }

    /// The scheduled events that an earlier session has sent, and may have left on the schedule.
    pub(in crate::delivery) fn scheduled_sent_earlier(&self) -> Option<&SentScheduled> {
        self.batches.as_ref().map(|batches| &batches.sent_earlier).filter(|sent| !sent.numbers.is_empty())
    }

    /// To be called once those that were left have been given to [`Self::admit_sent`].
    pub(in crate::delivery) fn forget_scheduled_sent_earlier(&mut self) {
        if let Some(batches) = &mut self.batches {
            batches.sent_earlier = SentScheduled::default();
        }
    }

    /// The position that must be stored before the running release may send what is held by now.
    pub(crate) fn release_awaits(&self) -> Lsn {
        let awaited = self.holds.release_awaits().unwrap_or_default();
        // The position cannot move any further until the release has made way.
        if self.is_blocked_by_hold() { awaited.min(self.safe_position()) } else { awaited }
    }

    pub(in crate::delivery) fn is_blocked_by_hold(&self) -> bool {
        self.batches.as_ref().and_then(|batches| batches.waits_at).is_some_and(|seq| seq <= self.checkpoint.first())
    }

    /// Takes an event that is in Kafka already, and may only lack its mark or its removal from where it was stored.
    pub(crate) fn admit_sent(&mut self, event: Event, now: Instant) {
        let write = if is_stored(&event.origin) { EventWrite::MarkSent } else { EventWrite::MarkSentIfPending };
        let seq = self.enter(event.clone(), Stage::Decided, now);
        self.writes.push_back((Some(seq), write(event)));
    }

    pub(super) fn poll_transaction(&mut self, now: Instant) -> Option<Batch> {
        let batches = self.batches.as_ref()?;
        if !batches.is_open || !matches!(self.phase, Phase::Sending) || self.in_flight > 0 {
            return None;
        }
        let (most_bytes, may_split) = batches.limit.unwrap_or((usize::MAX, false));
        let start = self.cursor.max(self.checkpoint.first());
        let whole_end = self.checkpoint.whole_transactions_end();
        let mut end = whole_end;
        // Its commit, and its first event.
        let mut transaction = (0, start);
        let mut suspects = Vec::new();
        let mut bytes = 0;
        let mut waits_at = None;
        // The scan goes on past an event that is being stored, so that the later ones are stored with it.
        let mut stored_end = whole_end;
        for seq in start..whole_end {
            let entry = self.checkpoint.get(seq)?;
            if entry.event.origin.lsn != transaction.0 || entry.event.origin.xid.is_none() {
                transaction = (entry.event.origin.lsn, seq);
            }
            if bytes > most_bytes && (may_split || transaction.1 > start) {
                end = if transaction.1 > start { transaction.1 } else { seq };
                break;
            }
            match (&entry.stage, &entry.event.content) {
                (Stage::Unsent, Content::Unmappable(bad)) => {
                    self.count_attempt(seq, bad.reason.summary().to_owned(), true)
                }
                (Stage::Unsent, Content::Record(record)) => {
                    match self.holds.way(&entry.event, self.checkpoint.safe()) {
                        Way::Send if record.is_deferred() => {
                            let (topic, cause) = (record.topic().to_owned(), deferral_cause(record));
                            // The transactions before it go first, since a hold resets the sink.
                            if transaction.1 == start && !self.hold(&topic, &cause, true, now) {
                                self.obstacle = Some(cause);
                            }
                            end = transaction.1;
                            break;
                        }
                        Way::Send => {
                            bytes += entry.event.size();
                            suspects.extend(entry.is_suspect.then_some(seq));
                        }
                        Way::Store(write) => self.store(seq, write),
                        Way::Wait => {
                            end = transaction.1;
                            waits_at = Some(end);
                            break;
                        }
                    }
                }
                _ => {}
            }
            match self.checkpoint.get(seq)?.stage {
                Stage::Storing => stored_end = stored_end.min(transaction.1),
                Stage::Halting(_) => {
                    end = transaction.1;
                    self.batches.as_mut()?.halted_at =
                        (end == self.checkpoint.first() && suspects.is_empty()).then_some(seq);
                    break;
                }
                _ => {}
            }
        }
        self.batches.as_mut()?.waits_at = waits_at;
        if !suspects.is_empty() {
            return self.put_on_trial(suspects, now);
        }
        let end = end.min(stored_end);
        self.cursor = self.cursor.max(end);
        let batch = self.take(start..end, false, now)?;
        let batches = self.batches.as_mut()?;
        batches.on_trial = 0;
        batches.next_trial = 0;
        Some(batch)
    }

    fn put_on_trial(&mut self, mut suspects: Vec<Seq>, now: Instant) -> Option<Batch> {
        let batches = self.batches.as_mut()?;
        // The last trial did not pass, or this is the first.
        batches.is_narrowing |= batches.on_trial > 1 || batches.next_trial == 0;
        suspects.truncate(if batches.next_trial == 0 { suspects.len().div_ceil(2) } else { batches.next_trial });
        batches.on_trial = suspects.len();
        batches.next_trial = suspects.len().div_ceil(2);
        self.take(suspects, true, now)
    }

    pub(crate) fn is_on_trial(&self) -> bool {
        self.batches.as_ref().is_some_and(|batches| batches.on_trial > 0)
    }

    pub(super) fn trial_passed(&mut self) {
        let (Some(batches), 0) = (&mut self.batches, self.in_flight) else { return };
        let passed = std::mem::take(&mut batches.on_trial);
        batches.is_narrowing &= passed > 1;
        if !batches.is_narrowing {
            batches.next_trial = passed * STEP;
        }
    }

    fn take(&mut self, events: impl IntoIterator<Item = Seq>, is_trial: bool, now: Instant) -> Option<Batch> {
        let batches = self.batches.as_mut()?;
        let is_alone = is_trial && batches.on_trial == 1;
        let mut records = Vec::new();
        let mut last = None;
        let mut scheduled = SentScheduled::default();
        for seq in events {
            let entry = self.checkpoint.get_mut(seq)?;
            if let (Stage::Unsent, Content::Record(record)) = (&entry.stage, &entry.event.content) {
                records.push((Ticket { round: self.round, seq, is_alone }, record.clone()));
                entry.stage = Stage::InFlight;
                // The audit puts rows from the table among those from the stream.
                last = batches.progress(&entry.event.origin).or(last);
                scheduled.add(&entry.event.origin);
            }
        }
        if records.is_empty() {
            return None;
        }
        batches.in_flight = None;
        if !is_trial && (last.is_some() || !scheduled.numbers.is_empty()) {
            // The record replaces the one before it, so it names again what has not left the schedule yet.
            for (_, write) in self.writes.iter().filter(|(_, write)| matches!(write, EventWrite::MarkSent(_))) {
                scheduled.add(&write.event().origin);
            }
            scheduled.extend(&batches.sent_earlier);
            let earlier = batches.in_kafka.iter().flatten().map(|record| record.progress).next();
            batches.in_flight = Some(ProgressRecord { progress: last.or(earlier).unwrap_or_default(), scheduled });
        }
        batches.sent = Some((records.iter().map(|(_, record)| record.size()).sum(), now));
        self.in_flight = records.len();
        Some(Batch { records, progress: batches.in_flight.clone(), is_trial })
    }

    pub(super) fn shrink_batches(&mut self, is_certain: bool) {
        let Some(batches) = &mut self.batches else { return };
        if let Some((bytes, _)) = batches.sent.take() {
            let may_split = is_certain || batches.limit.is_some_and(|(_, may_split)| may_split);
            batches.limit = Some(((bytes / STEP).max(1), may_split));
        }
    }

    /// Bad records come in crowds, and a trial of one is much cheaper than a batch that fails.
    pub(super) fn suspect_those_after(&mut self, seq: Seq) {
        for next in seq + 1..=seq + Seq::from(CAUTIOUS_RECORDS) {
            if let Some(entry) = self.checkpoint.get_mut(next) {
                entry.is_suspect = true;
            }
        }
        if let Some(batches) = &mut self.batches {
            batches.next_trial = 1;
            batches.is_narrowing = false;
        }
    }
}
