//! When to write the slot's state, and what to write: the position and the delivered horizon.
//!
//! The danger: a slot can be lost, and then only the table can say what was missed. Rows carry no LSN, but they do
//! carry the id of the transaction that wrote them.
//!
//! The fact: each state write takes the `xmin` of its snapshot and, after its own commit has been flushed, the WAL
//! flush position. Every transaction below that `xmin` had ended before the snapshot, so its commit record, even an
//! asynchronous one, lies before that position. A subtransaction's id is above its parent's, and a prepared
//! transaction counts as running, so neither slips under.
//!
//! The conclusion: once the checkpoint has passed the position, every row written by an id below that `xmin` has been
//! delivered. That id is the *horizon*.
//!
//! The position is stored before it is confirmed, so a slot found beyond the stored one was moved by someone else.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

const WRITE_INTERVAL: Duration = Duration::from_secs(1);
/// While an old transaction holds the horizon back it also keeps our dead row versions, so fewer are made.
const HELD_BACK_INTERVAL: Duration = Duration::from_secs(4);
const MAX_SAMPLES: usize = 64;

/// What one state write saw.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sample {
    pub(crate) xmin: u64,
    /// The write's own transaction, which is younger than any delivered before it.
    pub(crate) own_xid: u64,
    pub(crate) flushed: Lsn,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct StateWrite {
    pub(crate) position: Lsn,
    pub(crate) horizon: Option<u64>,
    /// How many events had been settled.
    pub(crate) settled: u64,
}

#[derive(Debug)]
pub(crate) struct StatePlanner {
    stored: StateWrite,
    /// Samples that the checkpoint has not passed yet, oldest first.
    samples: VecDeque<Sample>,
    /// The horizon that would cover everything delivered so far.
    wanted_horizon: u64,
    next_write_at: Instant,
}

impl StatePlanner {
    /// Less WAL than this, without an event, is not worth a write. An idle database would otherwise never rest.
    pub(crate) const IDLE_WAL_BYTES: u64 = 256 * 1024;

    /// Starts from the write that took the slot.
    pub(crate) fn new(position: Lsn, first: Sample, now: Instant) -> Self {
        Self {
            stored: StateWrite { position, horizon: None, settled: 0 },
            samples: [first].into(),
            wanted_horizon: first.own_xid,
            next_write_at: now,
        }
    }

    pub(crate) fn stored_position(&self) -> Lsn {
        self.stored.position
    }

    /// What a write would store now.
    pub(crate) fn plan(&self, safe: Lsn, settled: u64) -> StateWrite {
        let passed = self.samples.iter().take_while(|sample| sample.flushed <= safe).map(|sample| sample.xmin);
        StateWrite { position: safe, horizon: passed.max().max(self.stored.horizon), settled }
    }

    /// The write that is due, if any.
    pub(crate) fn poll_write(&self, safe: Lsn, settled: u64, now: Instant) -> Option<StateWrite> {
        if now < self.next_write_at {
            return None;
        }
        let write = self.plan(safe, settled);
        let has_moved = write.position != self.stored.position;
        let is_catching_up = self.stored.horizon < Some(self.wanted_horizon);
        (self.is_activity(&write) || has_moved && is_catching_up).then_some(write)
    }

    fn is_activity(&self, write: &StateWrite) -> bool {
        write.settled != self.stored.settled
            || write.position.0.saturating_sub(self.stored.position.0) >= Self::IDLE_WAL_BYTES
    }

    pub(crate) fn written(&mut self, write: StateWrite, sample: Sample, now: Instant) {
        let is_activity = self.is_activity(&write);
        if is_activity {
            self.wanted_horizon = sample.own_xid;
        }
        let is_held_back = !is_activity && write.horizon == Some(sample.xmin);
        self.next_write_at = now + if is_held_back { HELD_BACK_INTERVAL } else { WRITE_INTERVAL };
        self.stored = write;
        self.samples.retain(|earlier| earlier.flushed > write.position);
        self.samples.truncate(MAX_SAMPLES - 1);
        self.samples.push_back(sample);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(xid: u64, flushed: u64) -> Sample {
        Sample { xmin: xid, own_xid: xid, flushed: Lsn(flushed) }
    }

    #[test]
    fn a_sample_becomes_the_horizon_only_when_its_position_is_passed() {
        let planner = StatePlanner::new(Lsn(10), sample(700, 100), Instant::now());
        assert_eq!(planner.plan(Lsn(99), 0).horizon, None);
        assert_eq!(planner.plan(Lsn(100), 0).horizon, Some(700));
    }

    #[test]
    fn its_own_writes_do_not_keep_an_idle_database_busy() {
        let mut now = Instant::now();
        let mut wal = 100;
        let mut xid = 700;
        let mut planner = StatePlanner::new(Lsn(10), sample(xid, wal), now);
        let mut writes_in_a_minute = |other_wal, settled| {
            wal += other_wal;
            let mut writes = 0;
            for _ in 0..60 {
                now += Duration::from_secs(1);
                if let Some(write) = planner.poll_write(Lsn(wal), settled, now) {
                    writes += 1;
                    wal += 200;
                    xid += 1;
                    planner.written(write, sample(xid, wal), now);
                }
            }
            writes
        };
        assert_eq!(writes_in_a_minute(0, 0), 1);
        assert_eq!(writes_in_a_minute(1000, 0), 0);
        assert_eq!(writes_in_a_minute(1000, 1), 2);
        assert_eq!(writes_in_a_minute(StatePlanner::IDLE_WAL_BYTES, 1), 2);
    }
}
