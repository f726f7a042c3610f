//! When to read from the replication socket.
//!
//! The walsender makes one `send()` for each message. A reader that takes each at once makes the server pay for a
//! packet and a wake-up every time, and that, not decoding, becomes the limit. So while the stream is behind, the relay
//! pauses after a short read, and TCP merges the server's writes. When it has caught up it reads at once.
//!
//! "Behind" compares two times from the server's own clock: when a transaction committed, and when it was sent.

use std::time::{Duration, Instant};

const BEHIND_US: i64 = 100_000;
const SHORT_READ_BYTES: usize = 32 * 1024;
const PAUSE: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(super) struct Pacer {
    /// A Unix socket merges nothing and has a small buffer, so a pause would only stop the server.
    is_tcp: bool,
    is_behind: bool,
    last_read: Option<(Instant, usize)>,
}

impl Pacer {
    pub(super) fn new(is_tcp: bool) -> Self {
        Self { is_tcp, is_behind: false, last_read: None }
    }

    pub(super) fn sent(&mut self, commit_time_us: i64, sent_at_us: i64) {
        self.is_behind = sent_at_us.saturating_sub(commit_time_us) > BEHIND_US;
    }

    /// The server has said that it is between transactions, as it does when it runs out of WAL.
    pub(super) fn drained(&mut self) {
        self.is_behind = false;
    }

    pub(super) fn read(&mut self, bytes: usize, now: Instant) {
        self.last_read = Some((now, bytes));
    }

    /// The time before which not to read again.
    pub(super) fn resume_at(&self) -> Option<Instant> {
        let (read_at, bytes) = self.last_read?;
        (self.is_tcp && self.is_behind && bytes < SHORT_READ_BYTES).then(|| read_at + PAUSE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_pauses_only_after_a_short_read_of_a_stream_that_is_behind() {
        let (mut pacer, now) = (Pacer::new(true), Instant::now());
        pacer.read(300, now);
        pacer.sent(1_000_000, 1_002_000);
        assert_eq!(pacer.resume_at(), None);
        pacer.sent(1_000_000, 9_000_000);
        assert_eq!(pacer.resume_at(), Some(now + PAUSE));
        pacer.read(SHORT_READ_BYTES, now);
        assert_eq!(pacer.resume_at(), None);
        pacer.read(300, now);
        pacer.drained();
        assert_eq!(pacer.resume_at(), None);
    }
}
