//! Counts the events beyond the horizon that are settled, so that `status` can show a backlog draining.
//!
//! The horizon cannot move until the stream has reached the present. A count can, but it does not say which rows it stands
//! for. So it is only ever shown, and neither retention nor a recovery reads it. Where it is unsure, it counts too few.
//!
//! Format 1 is a JSON object with a `version` and the fields of [`Tallied`].

use std::collections::VecDeque;

use pgwire_replication::Lsn;
use serde::{Deserialize, Serialize};

use crate::mapping::Origin;
use crate::stored_json;

/// A run counts once all of it is settled, so the tally lags by at most this many events.
const RUN_EVENTS: u64 = 256;
const MOST_COUNTS: usize = 256;

/// Some events, and the range of their transaction ids.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Count {
    pub(crate) events: u64,
    least_xid: u32,
    pub(crate) greatest_xid: u32,
    last_commit: Lsn,
}

fn precedes(xid: u32, other: u32) -> bool {
    xid.wrapping_sub(other).cast_signed() < 0
}

impl Count {
    fn plus(self, other: Self) -> Self {
        Self {
            events: self.events.saturating_add(other.events),
            least_xid: if precedes(other.least_xid, self.least_xid) { other.least_xid } else { self.least_xid },
            greatest_xid: if precedes(self.greatest_xid, other.greatest_xid) {
                other.greatest_xid
            } else {
                self.greatest_xid
            },
            last_commit: self.last_commit.max(other.last_commit),
        }
    }

    fn is_beyond(&self, horizon: Option<u64>) -> bool {
        horizon.is_none_or(|horizon| !precedes(self.least_xid, horizon as u32))
    }
}

/// What is stored for a table.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Tallied {
    /// Of transactions that the position has passed.
    passed: Option<Count>,
    /// Of those that the next session will read again.
    open: Option<Count>,
}

/// Each count is an array of its four fields.
#[derive(Default, Serialize, Deserialize)]
struct Stored {
    passed: Option<(u64, u32, u32, u64)>,
    open: Option<(u64, u32, u32, u64)>,
}

impl Tallied {
    pub(crate) fn total(&self) -> Option<Count> {
        self.passed.into_iter().chain(self.open).reduce(Count::plus)
    }

    /// How many of its events are still in the WAL that the slot owes.
    #[cfg(feature = "cli")]
    pub(crate) fn open_events(&self) -> u64 {
        self.open.map_or(0, |count| count.events)
    }

    /// `None` if it counts nothing.
    pub(crate) fn encode(&self) -> Option<String> {
        let fields = |count: Count| (count.events, count.least_xid, count.greatest_xid, count.last_commit.0);
        self.total()
            .map(|_| stored_json::encode(1, Stored { passed: self.passed.map(fields), open: self.open.map(fields) }))
    }

    /// Another format counts nothing, and nor does what the horizon has overtaken.
    pub(crate) fn decode(text: &str, horizon: Option<u64>) -> Self {
        let Stored { passed, open } = stored_json::decode(1, text).unwrap_or_default();
        let count = |(events, least_xid, greatest_xid, lsn)| {
            let count = Count { events, least_xid, greatest_xid, last_commit: Lsn(lsn) };
            count.is_beyond(horizon).then_some(count)
        };
        Self { passed: passed.and_then(count), open: open.and_then(count) }
    }
}

#[derive(Debug, Default)]
struct TableTally {
    /// One for each write, oldest first, so that the horizon can take them off one by one.
    passed: VecDeque<Count>,
    open: Option<Count>,
    /// An earlier session counted the commits up to here, and a slot that was set back gives them again.
    counted_to: Lsn,
}

/// Events of one table that follow each other.
#[derive(Debug)]
struct Run {
    table: usize,
    count: Count,
    /// It is settled when this many events are.
    end: u64,
}

/// The default counts no table.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    tables: Vec<TableTally>,
    runs: VecDeque<Run>,
    /// Whether the last run may grow.
    is_growing: bool,
}

impl Tally {
    /// Goes on from what is stored for each table.
    pub(crate) fn new(stored: impl IntoIterator<Item = Tallied>) -> Self {
        let table = |Tallied { passed, .. }| TableTally {
            passed: passed.into_iter().collect(),
            open: None,
            counted_to: passed.map_or(Lsn::ZERO, |count| count.last_commit),
        };
        Self { tables: stored.into_iter().map(table).collect(), ..Self::default() }
    }

    /// The stream has shown this event, and it is settled when `admitted` events are.
    pub(crate) fn shown(&mut self, origin: &Origin, admitted: u64) {
        let (Some(table), Some(xid)) = (origin.table.map(usize::from), origin.xid) else { return };
        let last_commit = origin.commit_lsn();
        if self.tables.get(table).is_none_or(|tally| last_commit <= tally.counted_to) {
            return;
        }
        let count = Count { events: 1, least_xid: xid, greatest_xid: xid, last_commit };
        match self.runs.back_mut() {
            Some(run) if self.is_growing && run.table == table && run.count.events < RUN_EVENTS => {
                run.count = run.count.plus(count);
                run.end = admitted;
            }
            _ => self.runs.push_back(Run { table, count, end: admitted }),
        }
        self.is_growing = true;
    }

    /// What to store for each table, along with this position and horizon.
    pub(crate) fn sum_up(&mut self, settled: u64, position: Lsn, horizon: Option<u64>) -> Vec<Tallied> {
        self.is_growing = false;
        let add = |sum: Option<Count>, count| Some(sum.map_or(count, |sum| sum.plus(count)));
        let is_passed = |count: &mut Count| count.last_commit < position;
        let mut newly_passed: Vec<_> = self.tables.iter_mut().map(|tally| tally.open.take_if(is_passed)).collect();
        while let Some(Run { table, mut count, .. }) = self.runs.pop_front_if(|run| run.end <= settled) {
            let sum = if is_passed(&mut count) { &mut newly_passed[table] } else { &mut self.tables[table].open };
            *sum = add(*sum, count);
        }
        let mut sums = Vec::new();
        for (tally, new) in self.tables.iter_mut().zip(newly_passed) {
            tally.passed.extend(new);
            tally.passed.retain(|count| count.is_beyond(horizon));
            if tally.passed.len() > MOST_COUNTS
                && let Some(oldest) = tally.passed.pop_front()
            {
                tally.passed[0] = tally.passed[0].plus(oldest);
            }
            sums.push(Tallied { passed: tally.passed.iter().copied().reduce(Count::plus), open: tally.open });
        }
        sums
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Transaction `xid` commits at 100 times that, and ends just after.
    fn show(tally: &mut Tally, admitted: &mut u64, xid: u32, events: u64) {
        for _ in 0..events {
            *admitted += 1;
            let origin = Origin { table: Some(0), xid: Some(xid), lsn: u64::from(xid) * 100 + 1, ..Origin::default() };
            tally.shown(&origin, *admitted);
        }
    }

    fn events(sums: &[Tallied]) -> u64 {
        sums[0].total().map_or(0, |count| count.events)
    }

    #[test]
    fn it_counts_only_what_is_settled_and_beyond_the_horizon() {
        let (mut tally, mut admitted) = (Tally::new([Tallied::default()]), 0);
        show(&mut tally, &mut admitted, 1, 1000);
        assert_eq!(events(&tally.sum_up(255, Lsn(0), None)), 0);
        assert_eq!(events(&tally.sum_up(600, Lsn(0), None)), 512);
        show(&mut tally, &mut admitted, 2, 10);
        assert_eq!(events(&tally.sum_up(1000, Lsn(110), Some(1))), 1000);
        assert_eq!(events(&tally.sum_up(1010, Lsn(210), Some(2))), 10);
        assert_eq!(events(&tally.sum_up(1010, Lsn(210), Some(3))), 0);
    }

    #[test]
    fn what_the_next_session_reads_again_is_not_counted_twice() {
        let (mut tally, mut admitted) = (Tally::new([Tallied::default()]), 0);
        show(&mut tally, &mut admitted, 1, 256);
        show(&mut tally, &mut admitted, 2, 512);
        let stored = tally.sum_up(512, Lsn(110), None)[0].encode().unwrap();
        assert_eq!(stored, r#"{"open":[256,2,2,200],"passed":[256,1,1,100],"version":1}"#);
        assert_eq!(Tallied::decode(&stored.replace(":1}", ":2}"), None).total(), None);
        assert_eq!(events(&[Tallied::decode(&stored, Some(2))]), 256);

        let (mut tally, mut admitted) = (Tally::new([Tallied::decode(&stored, None)]), 0);
        show(&mut tally, &mut admitted, 1, 256);
        show(&mut tally, &mut admitted, 2, 512);
        assert_eq!(events(&tally.sum_up(admitted, Lsn(210), None)), 768);
    }
}
