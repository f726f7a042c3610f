//! Tells whether the transaction that is being read has called `outbox_relay.no_events()`.
//!
//! The call may come after the transaction's inserts, or be rolled back with a savepoint. So it leaves a row in a table, which
//! is the truth, and a message that the stream gives at once, ahead of the transaction. Postgres is asked only about the
//! transactions that such a message has named.

use std::collections::HashSet;
use std::time::{Duration, Instant};

pub(super) const PREFIX: &[u8] = b"outbox_relay.no_events";

/// Any role can write such a message. With more than this, every transaction is asked about.
const MOST_CANDIDATES: usize = 100_000;
const VISIBILITY_POLL: Duration = Duration::from_millis(50);

pub(super) struct NoEvents {
    candidates: HashSet<u32>,
    has_overflowed: bool,
    /// The transaction whose rows wait for an answer, and when to ask.
    question: Option<(u32, Instant)>,
    /// Whether the transaction that is being read has called it.
    pub(super) applies: bool,
}

impl NoEvents {
    pub(super) fn new(candidates: HashSet<u32>) -> Self {
        Self { candidates, has_overflowed: false, question: None, applies: false }
    }

    /// Takes in a message, whose content is a transaction's id.
    pub(super) fn announced(&mut self, content: &[u8]) {
        self.has_overflowed |= self.candidates.len() >= MOST_CANDIDATES;
        if !self.has_overflowed {
            self.candidates.extend(str::from_utf8(content).ok().and_then(|text| text.parse::<u32>().ok()));
        }
    }

    pub(super) fn begin(&mut self, xid: u32, now: Instant) {
        self.applies = false;
        if !self.candidates.is_empty() && self.candidates.remove(&xid) || self.has_overflowed {
            self.question = Some((xid, now));
        }
    }

    /// Treats the transaction that is being read as if it had made the call.
    pub(super) fn declare(&mut self) {
        self.question = None;
        self.applies = true;
    }

    /// No row may be read while there is one.
    pub(super) fn question(&self) -> Option<(u32, Instant)> {
        self.question
    }

    /// `answer` is `None` if the commit cannot be seen yet.
    pub(super) fn answered(&mut self, answer: Option<bool>, now: Instant) {
        match (answer, &mut self.question) {
            (None, Some((_, ask_at))) => *ask_at = now + VISIBILITY_POLL,
            _ => self.question = None,
        }
        self.applies = answer == Some(true);
    }
}
