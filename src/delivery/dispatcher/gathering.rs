//! While the stream is behind, events are gathered into large batches. When it has caught up, each goes at once.
//!
//! Kafka's cost is mostly for each request, and librdkafka makes one for each partition. Only the time of sending
//! depends on this, and never the order.

use std::time::{Duration, Instant};

use super::Dispatcher;
use crate::delivery::checkpoint::{OVERHEAD_BYTES, Seq};

const LONGEST_GATHERING: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct Gathering {
    is_behind: bool,
    /// The first event since the last batch, and when it was read.
    first: Option<(Seq, Instant)>,
    bytes: usize,
}

impl Gathering {
    pub(super) fn add(&mut self, seq: Seq, size_bytes: usize, now: Instant) {
        self.first.get_or_insert((seq, now));
        self.bytes += size_bytes + OVERHEAD_BYTES;
    }

    pub(super) fn end(&mut self) {
        self.first = None;
        self.bytes = 0;
    }
}

impl Dispatcher {
    pub(crate) fn set_behind(&mut self, is_behind: bool) {
        self.gathering.is_behind = is_behind;
    }

    /// Half of the buffer gathers while the other half is in flight. An event that is left over from an earlier batch
    /// waits for no other.
    pub(super) fn gathers_until(&self) -> Option<Instant> {
        let Gathering { is_behind, first, bytes } = self.gathering;
        let (seq, read_at) = first?;
        let is_next = seq <= self.cursor.max(self.checkpoint.first());
        (is_behind && is_next && bytes < self.limits.buffer_bytes / 2).then(|| read_at + LONGEST_GATHERING)
    }
}
