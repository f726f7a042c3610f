//! The session's part in reading a backlog in chunks: when it may, and the way back to the stream.

use std::time::{Duration, Instant};

use super::Session;
use crate::delivery::chunking::Ending;
use crate::error::printable;
use crate::relay::stop::{Goal, Stop};

/// After an obstacle, the stream is read for this long before another try.
const PAUSE: Duration = Duration::from_secs(20);
/// For one that is likely to last, and that costs seconds to find.
const LONG_PAUSE: Duration = Duration::from_secs(600);

impl Session<'_> {
    pub(super) fn consider_chunks(&mut self, now: Instant) {
        let is_possible = self.reader.source.stream.allows_chunks(&self.connection.server) && !self.reader.is_raw;
        let is_wanted = matches!(self.stop, Stop::NotAsked | Stop::CatchingUp { until: None, .. })
            && self.history.chunks_paused_until.is_none_or(|until| now >= until);
        self.reader.source.consider_chunks((is_possible && is_wanted).then_some(self.wal_end), now);
    }

    /// A walsender cannot skip ahead. So once chunks have gone past it, the relay drains and takes the slot anew.
    pub(super) fn follow_chunks(&mut self, now: Instant) {
        let has_left = self.reader.source.has_left_stream();
        // Only another session lets the slot free the WAL that was read.
        self.is_handing_over |= has_left && self.goal == Goal::UntilCaughtUp;
        let Some(ending) = self.reader.source.ending.take() else { return };
        let message = printable(&format!("back to the stream: {ending}"));
        self.history.chunks_paused_until = match ending {
            Ending::CaughtUp | Ending::KeepsWal => None,
            Ending::Failed(_) | Ending::FarRestart => Some(now + LONG_PAUSE),
            _ => Some(now + PAUSE),
        };
        if matches!(ending, Ending::Failed(_)) {
            tracing::warn!("{message}")
        } else {
            tracing::info!("{message}")
        }
        if has_left {
            self.is_handing_over = true;
            if !self.stop.is_draining() {
                self.stop = Stop::Draining { since: now };
            }
        }
    }
}
