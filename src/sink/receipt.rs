//! How a sink reports on a record.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use tokio::sync::Notify;

use crate::delivery::{Outcome, ProgressRecord, Ticket, TopicProblem};
use crate::error::Result;

/// The answer that a [`Sink`](super::Sink) owes for one record. Dropping it unanswered postpones the record.
#[derive(Debug)]
#[must_use = "a record whose receipt is dropped is sent again"]
pub struct Receipt {
    ticket: Ticket,
    /// `None` once answered.
    mailbox: Option<Arc<Mailbox>>,
}

impl Receipt {
    pub(super) fn new(ticket: Ticket, mailbox: Arc<Mailbox>) -> Self {
        Self { ticket, mailbox: Some(mailbox) }
    }

    /// The record is safely delivered. The relay may now let Postgres forget it.
    pub fn acknowledge(mut self) {
        self.answer(Outcome::Acknowledged);
    }

    /// The destination will not take this record, for what it is. This counts as an attempt, and after
    /// `delivery.max_attempts` the record is parked. The reason is logged and stored, so leave the payload out of it.
    pub fn refuse(mut self, reason: impl fmt::Display) {
        self.answer(Outcome::Refused(reason.to_string()));
    }

    /// The destination is unavailable, or the outcome is unknown. The record is tried again, for as long as it takes.
    pub fn postpone(mut self, reason: impl fmt::Display) {
        self.answer(Outcome::Postponed(Some(reason.to_string())));
    }

    pub(super) fn sick(mut self, problem: TopicProblem) {
        self.answer(Outcome::Sick(Box::new(problem)));
    }

    pub(super) fn suspect(mut self) {
        self.answer(Outcome::Suspect);
    }

    /// Whether nothing else is in flight until this is answered.
    pub(super) fn is_alone(&self) -> bool {
        self.ticket.is_alone
    }

    /// Whether another record of its round has failed, so that this one must not be sent.
    pub(super) fn is_void(&self) -> bool {
        self.mailbox.as_ref().is_none_or(|mailbox| mailbox.failed_round.load(Ordering::Acquire) >= self.ticket.round)
    }

    pub(super) fn answer(&mut self, outcome: Outcome) {
        let Some(mailbox) = self.mailbox.take() else { return };
        if outcome != Outcome::Acknowledged {
            mailbox.failed_round.fetch_max(self.ticket.round, Ordering::Release);
        }
        let mut reports = mailbox.reports.lock().unwrap_or_else(PoisonError::into_inner);
        reports.push((self.ticket, outcome));
        let is_first = reports.len() == 1;
        drop(reports);
        if is_first {
            mailbox.arrived.notify_one();
        }
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        self.answer(Outcome::Postponed(None));
    }
}

#[derive(Debug, Default)]
pub(super) struct Mailbox {
    reports: Mutex<Vec<(Ticket, Outcome)>>,
    arrived: Notify,
    failed_round: AtomicU64,
    /// What a transactional sink found when it opened.
    opening: Mutex<Option<Result<Option<ProgressRecord>>>>,
}

impl Mailbox {
    /// Whether a receipt for it is unanswered.
    pub(super) fn is_awaited(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1
    }

    /// Waits for news, and swaps any reports into `into`, which must be empty. Safe to cancel.
    pub(super) async fn receive(&self, into: &mut Vec<(Ticket, Outcome)>) {
        while into.is_empty() && self.opening.lock().unwrap_or_else(PoisonError::into_inner).is_none() {
            self.arrived.notified().await;
            std::mem::swap(into, &mut self.reports.lock().unwrap_or_else(PoisonError::into_inner));
        }
    }

    pub(super) fn opened(&self, found: Result<Option<ProgressRecord>>) {
        *self.opening.lock().unwrap_or_else(PoisonError::into_inner) = Some(found);
        self.arrived.notify_one();
    }

    pub(super) fn take_opening(&self) -> Option<Result<Option<ProgressRecord>>> {
        self.opening.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}
