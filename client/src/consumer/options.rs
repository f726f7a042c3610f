//! What a consumer is told by its application.

use std::time::Duration;

pub(super) struct Options {
    /// It is also the consumer's name in the inbox.
    pub(super) group: String,
    pub(super) max_attempts: u32,
    pub(super) first_pause: Duration,
    pub(super) longest_pause: Duration,
    pub(super) handler_timeout: Duration,
    pub(super) keep_inbox: Duration,
}

impl Options {
    /// Before the next try of an event that has had this many.
    pub(super) fn pause_after(&self, tries: u32) -> Duration {
        self.first_pause.saturating_mul(2u32.saturating_pow(tries.saturating_sub(1))).min(self.longest_pause)
    }
}
