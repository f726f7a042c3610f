//! All that is known about the events in hand, and the way by which a new event joins them.

use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

use super::audit::{Audit, Bounds, Passed};
use super::overlap::Overlap;
use super::resume::{Finding, Resume};
use super::schedule::Schedule;
use super::settled_earlier::{SettledEarlier, StreamPosition};
use super::tally::{Tallied, Tally};
use super::{Commit, Dispatcher, Found, Lineage, Opening, ProgressRecord, Round, StateWrite};
use crate::mapping::Event;

pub(crate) struct DeliveryState {
    pub(crate) dispatcher: Dispatcher,
    /// It audits no table until [`Self::keep_accounts`] is called.
    pub(crate) audit: Audit,
    pub(crate) schedule: Schedule,
    tally: Tally,
    /// The position in the last state that was written.
    stored_position: Lsn,
    /// In a release under exactly-once, the held events up to this number are in Kafka already.
    released_up_to: Option<i64>,
    /// Under exactly-once, this server's history, and what an earlier session found out about the progress record.
    exactly_once: Option<(Lineage, Option<Finding>)>,
    // These three each know of events in the stream that have been delivered already.
    resume: Resume,
    overlap: Overlap,
    settled_earlier: SettledEarlier,
    /// How many events were settled, and when that number last changed.
    last_progress: (u64, Instant),
}

impl DeliveryState {
    pub(crate) fn new(dispatcher: Dispatcher, now: Instant) -> Self {
        Self {
            stored_position: dispatcher.safe_position(),
            released_up_to: None,
            schedule: Schedule::default(),
            dispatcher,
            audit: Audit::new([], Bounds::USUAL),
            tally: Tally::default(),
            exactly_once: None,
            resume: Resume::Done,
            overlap: Overlap::default(),
            settled_earlier: SettledEarlier::default(),
            last_progress: (0, now),
        }
    }

    /// From now on events go in Kafka transactions. None is taken until the sink has read the progress record.
    ///
    /// The dispatcher must have started at the stored position, which after a crash is ahead of the slot. Between the two lie events
    /// that were held or scheduled, and may have been sent since, with no word of them in the progress record.
    pub(crate) fn send_exactly_once(&mut self, lineage: Lineage, earlier: Option<Finding>) {
        self.dispatcher.send_in_batches(&lineage);
        self.exactly_once = Some((lineage, earlier));
        self.resume = Resume::Unknown;
        self.skip_up_to(StreamPosition::at(self.stored_position));
    }

    pub(crate) fn keep_accounts(&mut self, audit: Audit, tally: Tally) {
        (self.audit, self.tally) = (audit, tally);
    }

    /// Passes over the stream's events up to the position that an earlier session had settled.
    pub(crate) fn skip_up_to(&mut self, position: StreamPosition) {
        self.settled_earlier = SettledEarlier::up_to(position);
    }

    pub(crate) fn settled_position(&mut self) -> StreamPosition {
        self.settled_earlier.reached(&self.dispatcher)
    }

    /// Takes in the progress record that a new transactional producer has found.
    pub(crate) fn sink_opened(&mut self, found: Option<ProgressRecord>) -> Opening {
        let progress = found.as_ref().map(|found| found.progress);
        let opening = self.dispatcher.sink_opened(found);
        if let (Opening::First, Some((lineage, earlier))) = (&opening, &self.exactly_once) {
            self.resume = Resume::plan(progress, lineage, *earlier);
        }
        opening
    }

    pub(crate) fn position_stored(&mut self, position: Lsn) {
        self.stored_position = position;
    }

    pub(crate) fn stored_position(&self) -> Lsn {
        self.stored_position
    }

    /// Whether events wait for a state write, so that one should not wait for its usual time.
    pub(crate) fn wants_position_stored(&self) -> bool {
        let release = self.dispatcher.is_blocked_by_hold().then(|| self.dispatcher.release_awaits());
        let schedule = self.schedule.hurried_for().filter(|_| self.exactly_once.is_some());
        release
            .max(schedule)
            .is_some_and(|awaited| awaited > self.stored_position && awaited <= self.dispatcher.safe_position())
    }

    /// The entries to read from the schedule now, if any. [`Self::take_scheduled`] must follow before there are more.
    pub(crate) fn poll_scheduled(&mut self, now: Instant) -> Option<Round> {
        if self.resume == Resume::Unknown {
            return None;
        }
        let up_to = self.exactly_once.is_some().then_some(self.stored_position);
        self.schedule.poll_round(&self.dispatcher, up_to, now)
    }

    pub(crate) fn take_scheduled(&mut self, mut found: Found, now: Instant) {
        for row in std::mem::take(&mut found.unsent) {
            self.audit.not_sent(row);
        }
        self.schedule.take(found, &mut self.dispatcher, now);
    }

    /// For a release that has found its progress record to be true.
    pub(crate) fn skip_released(&mut self, up_to: i64) {
        self.released_up_to = Some(up_to);
    }

    /// Takes note of the events that have been settled since the last call.
    pub(crate) fn advance(&mut self, now: Instant) {
        self.audit.advance(&self.dispatcher);
        // Time in a pause is no stall.
        if self.dispatcher.settled() != self.last_progress.0 || self.dispatcher.is_at_standstill() {
            self.last_progress = (self.dispatcher.settled(), now);
        }
    }

    pub(crate) fn has_room(&self) -> bool {
        self.dispatcher.has_room() && self.audit.has_room() && self.resume != Resume::Unknown
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.dispatcher.oldest().is_none()
    }

    /// How long events have been waiting with none of them settled.
    pub(crate) fn stalled_for(&self, now: Instant) -> Duration {
        let oldest = self.dispatcher.oldest();
        oldest.map_or(Duration::ZERO, |(_, read_at)| now.duration_since(read_at.max(self.last_progress.1)))
    }

    pub(super) fn begin(&mut self, commit: Commit) -> Result<(), Finding> {
        self.resume.begin(&mut self.dispatcher, commit)
    }

    pub(super) fn commit(&mut self, end_lsn: Lsn) {
        self.resume.commit(&mut self.dispatcher, end_lsn);
    }

    pub(super) fn keepalive(&mut self, wal_end: Lsn) -> Result<(), Finding> {
        self.resume.keepalive(&mut self.dispatcher, wal_end)
    }

    pub(super) fn admit_streamed(&mut self, event: Event, now: Instant) {
        let origin = event.origin;
        if !self.settled_earlier.covers(&origin) && !self.overlap.covers(&event) {
            self.resume.admit(&mut self.dispatcher, event, now);
        }
        self.audit.shown(&origin, &self.dispatcher);
        self.tally.shown(&origin, self.dispatcher.admitted());
    }

    /// Takes events that were read from a table.
    pub(crate) fn admit_all(&mut self, events: Vec<Event>, now: Instant) {
        for event in events {
            let origin = event.origin;
            if origin.held.is_some() && origin.held <= self.released_up_to {
                self.dispatcher.admit_sent(event, now);
            } else {
                self.dispatcher.admit(event, now);
            }
            self.audit.shown(&origin, &self.dispatcher);
        }
    }

    /// Remembers an event of a resend, so that it is not sent again if the stream gives it too.
    pub(crate) fn note_resent(&mut self, event: &Event, xmin: u32) {
        self.overlap.resent(event, xmin);
    }

    /// What the audit has passed, to be stored with the position. `None` while the stream's events are skipped because
    /// of a progress record that has not been found in the WAL yet.
    pub(crate) fn passed(&mut self, has_read_stream: bool) -> Option<Vec<Option<Passed>>> {
        let is_unproven = has_read_stream && matches!(self.resume, Resume::Searching { .. });
        (!is_unproven).then(|| self.audit.passed(&self.dispatcher))
    }

    /// Each table's count of delivered events, to be stored by this write.
    pub(crate) fn tallies(&mut self, write: StateWrite) -> Vec<Tallied> {
        self.tally.sum_up(write.settled, write.position, write.horizon)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delivery::{Limits, Outcome, Progress};
    use crate::mapping::{Content, Origin, Parts, RecordArena};

    fn fresh() -> DeliveryState {
        DeliveryState::new(Dispatcher::new(Lsn::ZERO, Limits::for_test(1 << 20), 1), Instant::now())
    }

    fn event(ordinal: u64) -> Event {
        let content = Content::Record(RecordArena::default().build(&Parts::default(), std::iter::empty()));
        Event { origin: Origin { xid: Some(1), lsn: 10, ordinal, ..Origin::default() }, content, row_key: None }
    }

    fn sent_of_two(mut delivery: DeliveryState) -> u64 {
        for ordinal in [1, 2] {
            delivery.admit_streamed(event(ordinal), Instant::now());
        }
        delivery.dispatcher.admitted()
    }

    #[test]
    fn an_event_that_was_resent_or_that_an_earlier_session_settled_is_not_sent_again() {
        let now = Instant::now();
        let mut earlier = fresh();
        earlier.admit_streamed(event(1), now);
        let (ticket, _) = earlier.dispatcher.poll_batch(now).unwrap().records[0];
        earlier.dispatcher.report(ticket, Outcome::Acknowledged, now);
        let (mut after_failure, mut after_resend) = (fresh(), fresh());
        after_failure.skip_up_to(earlier.settled_position());
        after_resend.note_resent(&event(1), 1);
        assert_eq!([fresh(), after_failure, after_resend].map(sent_of_two), [2, 1, 1]);
    }

    #[test]
    fn the_audit_stores_nothing_while_events_are_skipped_without_proof() {
        let mut delivery = fresh();
        assert!(delivery.passed(true).is_some());
        delivery.send_exactly_once(Lineage { wal_end: Lsn(100), ..Lineage::default() }, None);
        let commit = Commit { lsn: Lsn(50), xid: 1, time_us: 0 };
        let progress = Progress { timeline: 0, commit, ordinal: 1, scope: 0 };
        delivery.sink_opened(Some(ProgressRecord { progress, ..ProgressRecord::default() }));
        assert_eq!([false, true].map(|has_read_stream| delivery.passed(has_read_stream).is_some()), [true, false]);
    }

    #[test]
    fn exactly_once_sends_nothing_again_that_lies_before_the_stored_position_or_was_released() {
        let now = Instant::now();
        let sent_from = |position| {
            let mut delivery = DeliveryState::new(Dispatcher::new(Lsn(position), Limits::for_test(1 << 20), 1), now);
            delivery.send_exactly_once(Lineage::default(), None);
            sent_of_two(delivery)
        };
        assert_eq!([9, 10].map(sent_from), [2, 0]);

        let mut release = fresh();
        release.skip_released(1);
        let held = |number| Event { origin: Origin { held: Some(number), ..Origin::default() }, ..event(0) };
        release.admit_all(vec![held(1), held(2)], now);
        assert_eq!(release.dispatcher.poll_batch(now).unwrap().records.len(), 1);
    }

    #[test]
    fn a_stall_counts_from_the_last_event_that_was_settled() {
        let (mut delivery, start) = (fresh(), Instant::now());
        delivery.admit_all(vec![event(1), event(2)], start);
        let (ticket, _) = delivery.dispatcher.poll_batch(start).unwrap().records[0];
        delivery.dispatcher.report(ticket, Outcome::Acknowledged, start);
        let second = Duration::from_secs(1);
        delivery.advance(start + 4 * second);
        assert_eq!(delivery.stalled_for(start + 5 * second), second);
    }
}
