//! Which of many tables are worth a query, so that a round costs as much as the tables that have changed.
//!
//! The stream cannot say, since it is what the audit distrusts. The server's statistics count each table's writes, and one query reads
//! them all. They can be late or wrong, so each round also takes a few tables in turn.

use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

/// With no more tables than this, each round takes them all.
const TABLES_IN_TURN: usize = 8;
/// A session that has gone idle reports its counts within 10 s.
const REPORTING_TIME: Duration = Duration::from_secs(12);

#[derive(Debug)]
pub(super) struct WriteCounts {
    tables: usize,
    /// Empty while they are not known.
    counts: Vec<i64>,
    /// The first of the tables whose turn it is.
    turn: usize,
    /// The checkpoint, and since when it has stood there.
    checkpoint: Option<(Lsn, Instant)>,
    is_due: bool,
    has_turns: bool,
}

impl WriteCounts {
    pub(super) fn new(tables: usize) -> Self {
        Self { tables, counts: Vec::new(), turn: 0, checkpoint: None, is_due: false, has_turns: false }
    }

    pub(super) fn start_round(&mut self, safe: Lsn, now: Instant) {
        self.checkpoint.take_if(|(position, _)| *position != safe);
        let (_, since) = *self.checkpoint.get_or_insert((safe, now));
        self.has_turns = now < since + REPORTING_TIME;
        self.is_due = self.has_turns && self.tables > TABLES_IN_TURN;
        if self.has_turns {
            self.turn = (self.turn + TABLES_IN_TURN) % self.tables.max(1);
        }
    }

    /// Whether to read the counts now, ahead of the round's other queries.
    pub(super) fn poll_due(&mut self) -> bool {
        std::mem::take(&mut self.is_due)
    }

    /// Whether a commit anywhere is reason enough to query this table.
    pub(super) fn is_suspect(&self, table: u16) -> bool {
        let tables_ahead = (usize::from(table) + self.tables - self.turn) % self.tables;
        self.counts.is_empty() || self.has_turns && tables_ahead < TABLES_IN_TURN
    }

    /// `counts` is empty if they could not be read. Returns the tables whose counts have changed.
    pub(super) fn counted(&mut self, counts: Vec<i64>) -> Vec<u16> {
        let earlier = std::mem::replace(&mut self.counts, counts);
        let has_changed = |(table, count): &(u16, &i64)| earlier.get(usize::from(*table)) != Some(count);
        (0..).zip(&self.counts).filter(has_changed).map(|(table, _)| table).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::super::{Account, Answer, Audit, AuditIndex, Bounds, Passed, Question};
    use super::*;
    use crate::delivery::{Dispatcher, Limits};

    /// Runs one round after another commit each time, and gives the tables that it queries.
    fn rounds_of(tables: usize) -> impl FnMut(&[i64]) -> BTreeSet<u16> {
        let passed = Passed::Serials { column: "seq".to_owned(), account: Account::default() };
        let table = (Some(AuditIndex::Serial("seq".to_owned())), Some(passed));
        let mut audit = Audit::new(vec![table; tables], Bounds::USUAL);
        let mut dispatcher = Dispatcher::new(Lsn(1), Limits::for_test(1 << 20), 0);
        let mut now = Instant::now();
        move |counts| {
            now += Duration::from_secs(5);
            dispatcher.keepalive(Lsn(dispatcher.safe_position().0 + 1));
            let mut queried = BTreeSet::new();
            while let Some((table, question)) = audit.poll_query(&dispatcher, now) {
                if question != Question::WriteCounts {
                    queried.insert(table);
                }
                audit.answered(
                    table,
                    Some(Answer { write_counts: counts.to_vec(), ..Answer::default() }),
                    Duration::ZERO,
                    now,
                );
            }
            queried
        }
    }

    #[test]
    fn a_round_takes_the_tables_that_were_written_to_and_the_others_in_turn() {
        let (mut round, mut counts) = (rounds_of(100), vec![0; 100]);
        assert_eq!(round(&counts).len(), 100);
        counts[3] = 1;
        let queried = round(&counts);
        assert!(queried.contains(&3) && queried.len() == TABLES_IN_TURN + 1, "{queried:?}");
        assert_eq!((0..13).flat_map(|_| round(&counts)).collect::<BTreeSet<u16>>().len(), 100);
        round(&[]);
        assert_eq!(round(&[]).len(), 100, "without statistics");
    }
}
