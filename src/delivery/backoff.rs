//! Waits that double, with jitter so that many relays do not retry in step.

use std::time::Duration;

#[derive(Debug)]
pub(crate) struct Backoff {
    longest: Duration,
    next: Duration,
    random: fastrand::Rng,
}

const FIRST: Duration = Duration::from_millis(100);

impl Backoff {
    pub(crate) fn new(longest: Duration, seed: u64) -> Self {
        Self { longest, next: FIRST, random: fastrand::Rng::with_seed(seed) }
    }

    pub(crate) fn next_delay(&mut self) -> Duration {
        let delay = self.next.mul_f64(0.75 + self.random.f64() / 4.0);
        self.next = self.longest.min(self.next * 2);
        delay
    }

    pub(crate) fn reset(&mut self) {
        self.next = FIRST;
    }
}
