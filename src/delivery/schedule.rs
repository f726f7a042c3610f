//! When to read the events whose time has come.
//!
//! The dispatcher settles an event that comes too early by putting an *entry* for its row on the schedule, which is a table in
//! Postgres. A *round* reads the rows whose entries are due. Their events join the dispatcher like any others, and an entry is
//! removed when its event is settled.
//!
//! The danger: an entry is read twice, since it stays on the schedule while its event is on its way. So each round is told which
//! entries those are. Under exactly-once there are two more ways to send an event twice:
//!
//! - A later session reads its row from the stream again, and makes a new entry. So an entry is not due until the stored
//!   position is past its row, and a session passes over all that lies before that position.
//! - The relay dies between Kafka's commit and the removal. So the progress record names such entries, and a session's first
//!   round only removes them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

use super::checkpoint::Seq;
use super::{Dispatcher, SentScheduled};
use crate::mapping::{Event, UnsentRow};

/// One round is read while the one before it is sent. This bounds both the memory and the progress record.
const MOST_ROUNDS_ON_THEIR_WAY: usize = 2;
/// New entries, and entries that fall due one after another, are gathered for this long.
const SHORTEST_WAIT: Duration = Duration::from_millis(100);
/// A row's time may be moved, and so may the database's clock.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// What to read. [`Schedule::take`] must follow before there is another.
#[derive(Debug)]
pub(crate) enum Round {
    /// The entries among these that are still on the schedule.
    SentEarlier(SentScheduled),
    Due {
        /// The entries to leave out.
        on_their_way: Vec<i64>,
        /// Under exactly-once, the entries of rows beyond this position are left out too.
        up_to: Option<Lsn>,
        /// While this stands still, nothing has committed, so no row's time can have been moved.
        checkpoint: Lsn,
    },
}

/// What a round has found.
#[derive(Default)]
pub(crate) struct Found {
    /// In order of time.
    pub(crate) events: Vec<Event>,
    /// The rows that are no events by now.
    pub(crate) unsent: Vec<UnsentRow>,
    /// How long until the next entry is due. `None` if there is no other.
    pub(crate) next_in: Option<Duration>,
    /// Not all could be read, and the next round tries again.
    pub(crate) has_failed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Reading {
    SentEarlier,
    /// With whether it is the last check of `--until-caught-up`.
    Due(bool),
}

#[derive(Debug, Default)]
pub(crate) struct Schedule {
    /// Whether any table has `not_before`.
    is_in_use: bool,
    reading: Option<Reading>,
    /// `None` while the schedule is empty.
    next_at: Option<Instant>,
    /// How many entries the dispatcher had made when the last round began, and the position that held them back then.
    known: (u64, Option<Lsn>),
    /// The entries of each round, until so many events are settled.
    on_their_way: VecDeque<(Seq, Vec<i64>)>,
    /// Set while all that is due must be sent. It is the position of the rows that count.
    hurried_for: Option<Lsn>,
}

impl Schedule {
    /// For a session with a table that has `not_before`. Earlier sessions may have left entries.
    pub(crate) fn start(&mut self, now: Instant) {
        self.is_in_use = true;
        self.next_at = Some(now);
    }

    /// `up_to` is the stored position under exactly-once.
    pub(super) fn poll_round(&mut self, dispatcher: &Dispatcher, up_to: Option<Lsn>, now: Instant) -> Option<Round> {
        if !self.is_in_use || self.reading.is_some() {
            return None;
        }
        while self.on_their_way.pop_front_if(|(end, _)| *end <= dispatcher.settled()).is_some() {}
        let has_new_entries = dispatcher.scheduled() != self.known.0;
        let has_freed_entries = up_to != self.known.1 && self.next_at.is_some();
        if has_new_entries || has_freed_entries {
            self.next_at = self.next_at.into_iter().chain([now + SHORTEST_WAIT]).min();
        }
        let is_due = self.next_at.is_some_and(|at| now >= at);
        if !is_due || dispatcher.is_paused() || self.on_their_way.len() >= MOST_ROUNDS_ON_THEIR_WAY {
            return None;
        }
        if let Some(sent) = dispatcher.scheduled_sent_earlier() {
            self.reading = Some(Reading::SentEarlier);
            return Some(Round::SentEarlier(sent.clone()));
        }
        self.known = (dispatcher.scheduled(), up_to);
        let is_last_check = self.hurried_for.is_some_and(|position| up_to.is_none_or(|up_to| up_to >= position));
        self.reading = Some(Reading::Due(is_last_check));
        let on_their_way = self.on_their_way.iter().flat_map(|(_, numbers)| numbers).copied().collect();
        Some(Round::Due { on_their_way, up_to, checkpoint: dispatcher.safe_position() })
    }

    /// Gives the round's events to the dispatcher, whether or not that has room: a backlog must not keep them waiting.
    pub(super) fn take(&mut self, found: Found, dispatcher: &mut Dispatcher, now: Instant) {
        let Some(reading) = self.reading.take() else { return };
        let numbers: Vec<i64> = found.events.iter().filter_map(|event| event.origin.scheduled).collect();
        for event in found.events {
            match reading {
                Reading::SentEarlier => dispatcher.admit_sent(event, now),
                Reading::Due(_) => dispatcher.admit(event, now),
            }
        }
        let wait = match (reading, found.next_in) {
            (Reading::SentEarlier, _) if !found.has_failed => {
                dispatcher.forget_scheduled_sent_earlier();
                Some(Duration::ZERO)
            }
            (_, Some(Duration::ZERO)) => Some(Duration::ZERO),
            (_, Some(wait)) => Some(wait.clamp(SHORTEST_WAIT, LONGEST_WAIT)),
            (_, None) => found.has_failed.then_some(LONGEST_WAIT),
        };
        if reading == Reading::Due(true) && wait != Some(Duration::ZERO) {
            self.hurried_for = None;
        }
        self.next_at = wait.or(self.hurried_for.map(|_| SHORTEST_WAIT)).map(|wait| now + wait);
        if !numbers.is_empty() {
            self.on_their_way.push_back((dispatcher.admitted(), numbers));
        }
    }

    /// When a round is due, if nothing else happens first.
    pub(crate) fn wake_at(&self, now: Instant) -> Option<Instant> {
        self.next_at.filter(|at| self.reading.is_none() && *at > now)
    }

    /// Has everything sent that is due by now.
    pub(super) fn hurry(&mut self, checkpoint: Lsn, now: Instant) {
        if self.is_in_use {
            self.hurried_for = Some(checkpoint);
            self.next_at = Some(now);
        }
    }

    /// The position of the rows that a hurried round is still to cover.
    pub(super) fn hurried_for(&self) -> Option<Lsn> {
        self.hurried_for
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delivery::{Limits, Lineage, ProgressRecord};

    #[test]
    fn nothing_is_due_until_the_entries_sent_earlier_are_read_and_a_hurry_lasts_until_all_is() {
        let mut now = Instant::now();
        let mut dispatcher = Dispatcher::new(Lsn::ZERO, Limits::for_test(1 << 20), 0);
        dispatcher.send_in_batches(&Lineage::default());
        let scheduled = SentScheduled { numbers: vec![1], read_at_us: 0 };
        dispatcher.sink_opened(Some(ProgressRecord { scheduled, ..ProgressRecord::default() }));
        let mut schedule = Schedule::default();
        schedule.start(now);
        schedule.hurry(Lsn(10), now);
        // Whether the round was for due entries, and whether the hurry goes on after it.
        let mut round = |stored, found| {
            now += LONGEST_WAIT;
            let round = schedule.poll_round(&dispatcher, Some(Lsn(stored)), now).unwrap();
            assert!(schedule.poll_round(&dispatcher, Some(Lsn(stored)), now).is_none(), "one round at a time");
            schedule.take(found, &mut dispatcher, now);
            (matches!(round, Round::Due { .. }), schedule.hurried_for().is_some())
        };
        assert_eq!(round(9, Found { has_failed: true, ..Found::default() }), (false, true));
        assert_eq!(round(9, Found::default()), (false, true));
        assert_eq!(round(9, Found::default()), (true, true));
        assert_eq!(round(10, Found { next_in: Some(Duration::ZERO), ..Found::default() }), (true, true));
        assert_eq!(round(10, Found::default()), (true, false));
    }
}
