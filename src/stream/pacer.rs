//! When to read from the replication socket.
//!
//! The walsender makes one `send()` for each message. While the socket's window is open, each becomes a packet, and
//! that, not decoding, is the server's limit. While it is closed, each is a cheap append to the send queue.
//!
//! So when the stream is behind, the relay stays 16 ms short of the server's newest message. The queue
//! never empties, the window stays closed between reads, and the server never waits. When it has caught up, the relay
//! reads at once.
//!
//! "Behind" compares two times from the server's own clock: when a transaction committed, and when it was sent.

use std::time::Duration;

const BEHIND_US: i64 = 100_000;
/// How long messages are left queued. At full speed that is more than the window, and far less than the send buffer.
const QUEUE_US: i64 = 16_000;
/// Larger messages fill packets by themselves, and a queue of them would fill the send buffer.
const SMALL_MESSAGE_BYTES: usize = 1024;

#[derive(Debug)]
pub(super) struct Pacer {
    /// Only a near TCP link has the small window. On any other, a pause would merge nothing, or only stop the server.
    is_near: bool,
    pub(super) is_behind: bool,
    /// Our clock less the server's, with the time that a message takes to get here.
    clock_offset_us: i64,
    read_at_us: i64,
    sent_at_us: i64,
    /// Of the last read.
    bytes: usize,
    messages: usize,
}

impl Pacer {
    pub(super) fn new(is_near: bool, clock_offset_us: i64) -> Self {
        Self { is_near, is_behind: false, clock_offset_us, read_at_us: 0, sent_at_us: 0, bytes: 0, messages: 0 }
    }

    pub(super) fn read(&mut self, bytes: usize, now_us: i64) {
        // What is read at once shows how the clocks stand now.
        if !self.is_behind && self.messages > 0 && self.bytes < SMALL_MESSAGE_BYTES {
            self.clock_offset_us = self.read_at_us.saturating_sub(self.sent_at_us);
        }
        self.read_at_us = now_us;
        self.bytes = bytes;
        self.messages = 0;
    }

    /// A message of the last read, with both times by the server's clock.
    pub(super) fn message(&mut self, commit_time_us: Option<i64>, sent_at_us: i64) {
        self.is_behind = commit_time_us.is_none_or(|time_us| sent_at_us.saturating_sub(time_us) > BEHIND_US);
        self.clock_offset_us = self.clock_offset_us.min(self.read_at_us.saturating_sub(sent_at_us));
        self.sent_at_us = sent_at_us;
        self.messages += 1;
    }

    /// How long to wait before the next read. Whatever the clocks do, it soon ends.
    pub(super) fn pause(&self, now_us: i64) -> Option<Duration> {
        let due_us = self.sent_at_us.saturating_add(self.clock_offset_us).saturating_add(QUEUE_US);
        let is_paced = self.is_near && self.is_behind && self.bytes < self.messages * SMALL_MESSAGE_BYTES;
        let pause_us = u64::try_from(due_us.saturating_sub(now_us))
            .ok()
            .filter(|_| (0..QUEUE_US).contains(&(now_us - self.read_at_us)));
        pause_us.filter(|_| is_paced).map(Duration::from_micros)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The server's clock is an hour ahead, and it sent one message of this size at our time zero.
    fn pause_ms(behind_us: i64, bytes: usize, now_us: i64) -> Option<u128> {
        const AHEAD_US: i64 = 3_600_000_000;
        let mut pacer = Pacer::new(true, -AHEAD_US);
        pacer.read(bytes, now_us);
        pacer.message(Some(AHEAD_US - behind_us), AHEAD_US);
        pacer.pause(now_us).map(|pause| pause.as_millis())
    }

    #[test]
    fn it_pauses_only_for_fresh_small_messages_of_a_stream_that_is_behind() {
        let queue_ms = QUEUE_US as u128 / 1000;
        assert_eq!(pause_ms(5_000_000, 300, 3000), Some(queue_ms - 3));
        assert_eq!(pause_ms(2000, 300, 3000), None);
        assert_eq!(pause_ms(5_000_000, 100_000, 3000), None);
        assert_eq!(pause_ms(5_000_000, 300, QUEUE_US + 1), None);
        assert_eq!(pause_ms(5_000_000, 300, -60_000_000), Some(queue_ms), "a clock was set back");
    }
}
