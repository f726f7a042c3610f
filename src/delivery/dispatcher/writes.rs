//! The writes to Postgres that events wait for. An event is settled only once its write has committed.

use super::{Dispatcher, Stage};
use crate::delivery::EventWrite;
use crate::delivery::checkpoint::Seq;

const WRITES_AT_ONCE: usize = 5000;

impl Dispatcher {
    /// The event is not sent, and is settled by this write instead.
    pub(super) fn store(&mut self, seq: Seq, write: EventWrite) {
        if let Some(entry) = self.checkpoint.get_mut(seq) {
            entry.stage = Stage::Storing;
            self.writes.push_back((Some(seq), write));
        }
    }

    /// The next writes to make, in order. No more are handed out until [`Self::writes_done`].
    pub(crate) fn poll_writes(&mut self) -> Option<Vec<EventWrite>> {
        if self.writes_out > 0 || self.writes.is_empty() {
            return None;
        }
        self.writes_out = self.writes.len().min(WRITES_AT_ONCE);
        Some(self.writes.iter().take(self.writes_out).map(|(_, write)| write.clone()).collect())
    }

    /// The writes that were handed out have committed.
    pub(crate) fn writes_done(&mut self) {
        for (seq, write) in self.writes.drain(..std::mem::take(&mut self.writes_out)) {
            match &write {
                EventWrite::Hold { event, .. } => self.holds.stored(event),
                EventWrite::Schedule(_) => self.scheduled += 1,
                _ => {}
            }
            let Some(seq) = seq else { continue };
            if let Some(entry) = self.checkpoint.get_mut(seq) {
                entry.stage = Stage::Decided;
            }
            self.checkpoint.settle(seq);
        }
    }

    pub(crate) fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    /// Whether the oldest event waits for Postgres, not for the sink.
    pub(crate) fn awaits_writes(&self) -> bool {
        self.checkpoint
            .get(self.checkpoint.first())
            .is_some_and(|entry| matches!(entry.stage, Stage::Storing | Stage::Decided))
    }
}
