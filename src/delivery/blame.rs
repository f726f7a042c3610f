//! When a table's expressions fail on some rows: is that the fault of those rows, or would any row fail?
//!
//! Parking a row that was not at fault breaks its key's order, and parking all would empty the stream into the dead letters.
//! Waiting loses nothing, and ends as soon as a later row works. So only a few rows in a run are parked on trust,
//! unless other events wait behind them and nothing shows that the expressions themselves are broken.

/// How many rows may fail one after another and still be taken for bad rows.
const LONGEST_RUN: usize = 3;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Evidence {
    /// The rows that have failed since the last that worked, whether parked or not.
    pub(crate) run: usize,
    /// A row that was written after them works.
    pub(crate) has_later_success: bool,
    /// A row from before them works now.
    pub(crate) has_earlier_success: bool,
    /// A row that once worked fails now.
    pub(crate) has_relapse: bool,
    /// How many rows from the table were tried, and failed.
    pub(crate) failed_samples: usize,
    /// Events of another table wait behind them, or may, or those of the same table from after a migration.
    pub(crate) holds_up_others: bool,
}

impl Evidence {
    pub(crate) fn blames_rows(self) -> bool {
        let may_work = self.has_earlier_success || !self.has_relapse && self.failed_samples <= LONGEST_RUN;
        let is_broken = self.has_relapse && !self.has_earlier_success;
        self.has_later_success || self.holds_up_others && !is_broken || self.run <= LONGEST_RUN && may_work
    }
}

/// What is known of one table's failures, from one attempt to map its rows to the next.
#[derive(Debug)]
pub(crate) struct Blame<Row> {
    last_good: Option<Row>,
    /// How many rows have been parked since the last good one, without proof that they were at fault.
    parked_on_trust: usize,
    /// How many of the rows that wait are known to fail.
    failing: usize,
}

impl<Row> Default for Blame<Row> {
    fn default() -> Self {
        Self { last_good: None, parked_on_trust: 0, failing: 0 }
    }
}

impl<Row> Blame<Row> {
    /// A row has been mapped, which ends any run of failures. It is `None` if it is too large to keep.
    pub(crate) fn row_worked(&mut self, row: Option<Row>) {
        *self = Self { last_good: row, ..Self::default() };
    }

    /// A row to try again, to tell whether the expressions themselves have broken since.
    pub(crate) fn last_good(&self) -> Option<&Row> {
        self.last_good.as_ref()
    }

    /// How many of the waiting rows have failed before. Each try costs the server an error, so while the first of them
    /// still fails, the rest are skipped.
    pub(crate) fn known_failures(&self) -> usize {
        self.failing
    }

    /// A search for a row that works has ended in vain, after `failed` tries among the first `passed` waiting rows. Returns the
    /// length of the run of failures.
    pub(crate) fn search_failed(&mut self, failed: usize, passed: usize) -> usize {
        self.parked_on_trust + failed.max(std::mem::replace(&mut self.failing, passed))
    }

    /// The rows that fail have been found at fault. Each is tried once more before it is parked.
    pub(crate) fn rows_blamed(&mut self) {
        self.failing = 0;
    }

    pub(crate) fn row_parked(&mut self, is_proven: bool) {
        self.parked_on_trust += usize::from(!is_proven);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_of_failures_counts_skipped_and_parked_rows_until_a_row_works() {
        let mut blame = Blame::default();
        assert_eq!(blame.search_failed(2, 2), 2);
        assert_eq!((blame.known_failures(), blame.search_failed(1, 2)), (2, 2));
        blame.rows_blamed();
        blame.row_parked(false);
        blame.row_parked(true);
        blame.row_parked(true);
        assert_eq!(blame.search_failed(1, 1), 2);
        blame.row_worked(Some("good"));
        assert_eq!((blame.search_failed(1, 1), blame.last_good()), (1, Some(&"good")));
    }

    #[test]
    fn rows_are_blamed_only_while_others_can_work() {
        let one = Evidence { run: 1, ..Evidence::default() };
        assert!(one.blames_rows(), "the first row ever");
        assert!(!Evidence { has_relapse: true, ..one }.blames_rows(), "a function was replaced");
        assert!(Evidence { has_relapse: true, has_earlier_success: true, ..one }.blames_rows());
        assert!(!Evidence { failed_samples: 5, ..one }.blames_rows(), "the same, after a restart");
        let many = Evidence { run: 4, has_earlier_success: true, ..one };
        assert!(!many.blames_rows(), "the application writes another format");
        assert!(Evidence { has_later_success: true, ..many }.blames_rows(), "a crowd of bad rows");
        let in_the_way = Evidence { run: 9, failed_samples: 5, holds_up_others: true, ..Evidence::default() };
        assert!(in_the_way.blames_rows() && !Evidence { has_relapse: true, ..in_the_way }.blames_rows());
    }
}
