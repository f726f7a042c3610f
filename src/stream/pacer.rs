//! When to read from the replication socket.
//!
//! The walsender makes one `send()` for each message. While the socket's window is open, each becomes a packet, and
//! that, not decoding, is the server's limit. While it is closed, each is a cheap append to the send queue.
//!
//! So when the stream is behind, the relay stays some milliseconds short of the server's newest message. The queue never
//! empties, and the window stays closed between reads. When it has caught up, the relay reads at once.
//!
//! The queue must outlast the window and fit the server's send buffer, and both depend on the machine. So it grows for as
//! long as the server keeps sending through our pauses, and shrinks by the time that the server is seen to stand still.
//!
//! "Behind" compares two times from the server's own clock: when a transaction committed, and when it was sent.

use std::time::Duration;

const BEHIND_US: i64 = 100_000;
const SHORTEST_QUEUE_US: i64 = 1000;
const LONGEST_QUEUE_US: i64 = 40_000;
/// Between two messages, a shorter time is no standstill.
const STANDSTILL_US: i64 = 2000;
const GROWTH_US: i64 = 1000;

#[derive(Debug)]
pub(super) struct Pacer {
    /// Only a near TCP link has the small window. On any other, a pause would merge nothing, or only stop the server.
    is_near: bool,
    pub(super) is_behind: bool,
    /// How long messages are left queued.
    queue_us: i64,
    /// By the server's clock, the end of a pause whose effect is yet to be seen.
    paused_until_us: Option<i64>,
    /// Our clock less the server's, with the time that a message takes to get here.
    clock_offset_us: i64,
    read_at_us: i64,
    sent_at_us: i64,
    /// Of the last read.
    messages: usize,
}

impl Pacer {
    pub(super) fn new(is_near: bool, clock_offset_us: i64) -> Self {
        Self {
            is_near,
            is_behind: false,
            queue_us: LONGEST_QUEUE_US / 2,
            paused_until_us: None,
            clock_offset_us,
            read_at_us: 0,
            sent_at_us: 0,
            messages: 0,
        }
    }

    pub(super) fn read(&mut self, now_us: i64) {
        // One small transaction that is read at once shows how the clocks stand now.
        if !self.is_behind && (1..=4).contains(&self.messages) {
            self.clock_offset_us = self.read_at_us.saturating_sub(self.sent_at_us);
        }
        self.read_at_us = now_us;
        self.messages = 0;
    }

    /// A message of the last read, with both times by the server's clock. No event waits for that of an open transaction.
    pub(super) fn message(&mut self, commit_time_us: Option<i64>, sent_at_us: i64) {
        self.is_behind = commit_time_us.is_none_or(|time_us| sent_at_us.saturating_sub(time_us) > BEHIND_US);
        if let Some(until_us) = self.paused_until_us.take_if(|until_us| sent_at_us >= *until_us) {
            let still_us = until_us.saturating_sub(self.sent_at_us);
            let change_us = if still_us > STANDSTILL_US { -still_us } else { GROWTH_US };
            self.queue_us = self.queue_us.saturating_add(change_us).clamp(SHORTEST_QUEUE_US, LONGEST_QUEUE_US);
        }
        self.clock_offset_us = self.clock_offset_us.min(self.read_at_us.saturating_sub(sent_at_us));
        self.sent_at_us = sent_at_us;
        self.messages += 1;
    }

    /// How long to wait before the next read. Whatever the clocks do, it soon ends.
    pub(super) fn pause(&mut self, now_us: i64) -> Option<Duration> {
        let until_us = self.sent_at_us.saturating_add(self.queue_us);
        let pause_us = u64::try_from(until_us.saturating_add(self.clock_offset_us).saturating_sub(now_us)).ok()?;
        let is_fresh = self.messages > 0 && (0..self.queue_us).contains(&(now_us - self.read_at_us));
        (self.is_near && self.is_behind && is_fresh).then(|| {
            self.paused_until_us.get_or_insert(until_us);
            Duration::from_micros(pause_us)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// The server's clock is an hour ahead.
    const AHEAD_US: i64 = 3_600_000_000;

    /// One message was sent at our time zero.
    fn pause_ms(behind_us: i64, now_us: i64) -> Option<u128> {
        let mut pacer = Pacer::new(true, -AHEAD_US);
        pacer.read(now_us);
        pacer.message(Some(AHEAD_US - behind_us), AHEAD_US);
        pacer.pause(now_us).map(|pause| pause.as_millis())
    }

    #[test]
    fn it_pauses_only_for_fresh_messages_of_a_stream_that_is_behind() {
        assert_eq!(pause_ms(5_000_000, 3000), Some(17));
        assert_eq!(pause_ms(2000, 3000), None);
        assert_eq!(pause_ms(5_000_000, 20_001), None);
        assert_eq!(pause_ms(5_000_000, -60_000_000), Some(20), "a clock was set back");
    }

    /// A server that sends a message every 100 µs while its buffer has room, through a window of 30. Gives the share of
    /// its full rate that it reaches, and the queue's length at the end.
    fn drain(buffer_messages: usize) -> (f64, i64) {
        const STEPS: i64 = 100_000;
        let mut pacer = Pacer::new(true, -AHEAD_US);
        let (mut queue, mut sent, mut read_at_us) = (VecDeque::new(), 0, 0);
        for now_us in (0..STEPS).map(|step| step * 100) {
            if queue.len() < buffer_messages {
                queue.push_back(AHEAD_US + now_us);
                sent += 1;
            }
            if now_us >= read_at_us {
                pacer.read(now_us);
                for sent_at_us in queue.drain(..queue.len().min(30)) {
                    pacer.message(Some(0), sent_at_us);
                }
                read_at_us = now_us + pacer.pause(now_us).unwrap_or_default().as_micros() as i64;
            }
        }
        (f64::from(sent) / STEPS as f64, pacer.queue_us)
    }

    #[test]
    fn the_queue_fills_a_large_send_buffer_and_does_not_stall_a_small_one() {
        assert_eq!(drain(10_000), (1.0, LONGEST_QUEUE_US));
        for buffer_messages in [60, 100, 200] {
            let (share, queue_us) = drain(buffer_messages);
            assert!(share > 0.8 && queue_us > 3000, "{buffer_messages}: {share}, {queue_us}");
        }
    }
}
