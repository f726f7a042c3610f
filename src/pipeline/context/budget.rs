//! Shares `delivery.buffer` among the pipelines of a fleet.
//!
//! Half of it is split evenly and never lent, so a database that is stalled cannot take all room from another. The other
//! half is lent to those that need more, in equal parts. A loan comes back only as its events are settled.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

#[derive(Clone)]
pub(crate) struct Budget(Arc<Mutex<Ledger>>);

struct Ledger {
    half_bytes: usize,
    shares: usize,
    /// How many shares want a loan.
    borrowers: usize,
    lent_bytes: usize,
}

/// One pipeline's part of the budget.
pub(crate) struct Share {
    pub(super) budget: Budget,
    /// Both change only under the ledger's lock.
    wanted_bytes: AtomicUsize,
    loan_bytes: AtomicUsize,
}

impl Budget {
    pub(crate) fn new(bytes: usize) -> Self {
        Self(Arc::new(Mutex::new(Ledger { half_bytes: bytes / 2, shares: 0, borrowers: 0, lent_bytes: 0 })))
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn shares(&self) -> usize {
        self.ledger().shares
    }

    pub(crate) fn share(&self) -> Arc<Share> {
        self.ledger().shares += 1;
        Arc::new(Share { budget: self.clone(), wanted_bytes: 0.into(), loan_bytes: 0.into() })
    }
}

impl Share {
    /// The limit from now on, for a pipeline that has this much buffered. It may grow to twice that.
    pub(super) fn limit(&self, used_bytes: usize) -> usize {
        let mut ledger = self.budget.ledger();
        let own = (ledger.half_bytes / ledger.shares).max(1);
        let wanted = used_bytes.saturating_mul(2).saturating_sub(own);
        let was_borrower = self.wanted_bytes.swap(wanted, Ordering::Relaxed) > 0;
        ledger.borrowers = ledger.borrowers + usize::from(wanted > 0) - usize::from(was_borrower);
        ledger.lent_bytes -= self.loan_bytes.load(Ordering::Relaxed);
        let free = ledger.half_bytes.saturating_sub(ledger.lent_bytes);
        let granted = wanted.min(ledger.half_bytes / ledger.borrowers.max(1)).min(free);
        // What is in use beyond the limit cannot be lent to another.
        let loan = granted.max(used_bytes.saturating_sub(own));
        self.loan_bytes.store(loan, Ordering::Relaxed);
        ledger.lent_bytes += loan;
        own + granted
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.limit(0);
        self.budget.ledger().shares -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads for as long as the limit grows, with nothing acknowledged.
    fn fill(share: &Share) -> usize {
        (0..30).fold(0, |used, _| share.limit(used).max(used))
    }

    #[test]
    fn stalled_pipelines_stay_within_the_budget_and_leave_each_other_room() {
        let budget = Budget::new(2000);
        let shares: Vec<_> = (0..10).map(|_| budget.share()).collect();
        let used: Vec<usize> = shares.iter().map(|share| fill(share)).collect();
        assert_eq!(used, [1100, 100, 100, 100, 100, 100, 100, 100, 100, 100]);
    }

    #[test]
    fn two_backlogs_come_to_equal_parts_and_a_loan_ends_with_its_share() {
        let budget = Budget::new(2000);
        let (first, second) = (budget.share(), budget.share());
        assert_eq!((fill(&first), fill(&second)), (1500, 500));
        assert_eq!(first.limit(900), 1000);
        assert_eq!(fill(&second), 1000);
        drop(first);
        assert_eq!(fill(&second), 2000);
    }
}
