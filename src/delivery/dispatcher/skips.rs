//! An operator's request to park one event that waits, so that those behind it can go.

use std::collections::HashMap;
use std::time::Instant;

use pgwire_replication::Lsn;

use super::{Dispatcher, NextRound, Stage};
use crate::delivery::EventWrite;
use crate::delivery::checkpoint::Seq;
use crate::mapping::Event;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Skip {
    /// `None` stands for any.
    pub(crate) topic: Option<String>,
    pub(crate) reason: String,
    /// Where the WAL ended at the request. An id can be used again, and a later event is not meant.
    pub(crate) before: Lsn,
}

/// By the event's id.
pub(crate) type Skips = HashMap<String, Skip>;

fn skip_of<'a>(skips: &'a Skips, event: &Event) -> Option<&'a Skip> {
    let skip = skips.get(event.id()?)?;
    let has_topic = skip.topic.as_deref().is_none_or(|topic| event.topic() == Some(topic));
    (has_topic && event.origin.lsn <= skip.before.0).then_some(skip)
}

impl Dispatcher {
    /// Takes the requests that are stored now.
    pub(crate) fn follow_skips(&mut self, skips: Skips, now: Instant) {
        if skips == self.skips {
            return;
        }
        self.skips = skips;
        for seq in self.checkpoint.first()..self.checkpoint.end() {
            self.park_if_skipped(seq);
            let entry = self.checkpoint.get(seq);
            // The sink has to let go of it first. It is parked when the next round starts.
            if entry.is_some_and(|entry| entry.stage == Stage::InFlight && skip_of(&self.skips, &entry.event).is_some())
            {
                self.fail_round(NextRound { needs_reset: true, needs_backoff: false }, now);
            }
        }
    }

    pub(super) fn park_if_skipped(&mut self, seq: Seq) {
        if self.skips.is_empty() {
            return;
        }
        let Some(entry) = self.checkpoint.get(seq) else { return };
        if let (Stage::Unsent | Stage::Halting(_), Some(skip)) = (&entry.stage, skip_of(&self.skips, &entry.event)) {
            let (event, error, attempts) = (entry.event.clone(), skip.reason.clone(), entry.attempts);
            self.store(seq, EventWrite::Park { event, error, attempts });
            self.obstacle = None;
        }
    }
}
