//! The spans that wait to be exported. Whoever adds one never waits for the collector.

use std::sync::mpsc::{RecvTimeoutError, Sender};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;

use super::span::Span;

/// Each takes 1.5 KiB at most, and mostly a fifth of that.
const MOST_SPANS: usize = 8192;
pub(super) const BATCH_SPANS: usize = 512;
const BATCH_TIME: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Queue {
    waiting: Mutex<Waiting>,
    is_due: Notify,
}

#[derive(Default)]
pub(super) struct Waiting {
    pub(super) spans: Vec<Span>,
    /// How many found no room.
    pub(super) dropped: usize,
    /// Each is dropped once these spans are dealt with.
    pub(super) flushes: Vec<Sender<()>>,
}

impl Queue {
    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn add(&self, span: impl FnOnce() -> Span) {
        let mut waiting = self.waiting();
        if waiting.spans.len() >= MOST_SPANS {
            waiting.dropped += 1;
            return;
        }
        waiting.spans.push(span());
        if waiting.spans.len() == BATCH_SPANS {
            self.is_due.notify_one();
        }
    }

    /// Blocks until the spans so far are exported or given up, or this time has passed. Returns whether it was in time.
    pub(super) fn flush(&self, time_limit: Duration) -> bool {
        let (sender, done) = std::sync::mpsc::channel();
        self.waiting().flushes.push(sender);
        self.is_due.notify_one();
        done.recv_timeout(time_limit) != Err(RecvTimeoutError::Timeout)
    }

    pub(super) async fn take_when_due(&self) -> Waiting {
        tokio::time::timeout(BATCH_TIME, self.is_due.notified()).await.ok();
        std::mem::take(&mut self.waiting())
    }
}
