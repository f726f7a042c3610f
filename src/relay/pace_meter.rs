//! Measures how fast events are settled, from one state write to a later one.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::postgres::store::reports::Pace;

const WINDOW: Duration = Duration::from_secs(5);
/// Over less than this, one batch of acknowledgements would decide the rate.
const LEAST_TIME: Duration = Duration::from_millis(500);

/// The recent writes, oldest first: when each was made, how many events were settled, and its transaction id.
#[derive(Default)]
pub(super) struct PaceMeter(VecDeque<(Instant, u64, u64)>);

impl PaceMeter {
    pub(super) fn pace(&mut self, settled: u64, now: Instant) -> Option<Pace> {
        self.0.retain(|(at, ..)| now - *at <= WINDOW);
        let &(at, earlier, since_xid) = self.0.front().filter(|(at, ..)| now - *at >= LEAST_TIME)?;
        Some(Pace { events: settled.saturating_sub(earlier), seconds: (now - at).as_secs_f64(), since_xid })
    }

    pub(super) fn written(&mut self, settled: u64, own_xid: u64, at: Instant) {
        self.0.push_back((at, settled, own_xid));
    }
}
