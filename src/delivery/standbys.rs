//! Keeps the relay behind synchronous standbys, and keeps Postgres from taking it for one.
//!
//! The first danger: the stream has a transaction as soon as its commit is flushed on the primary, while the application
//! still waits for a standby. A failover then undoes a commit whose event was sent. The fact: such a transaction counts as
//! running, in every snapshot, until its wait is over. So [`CommitGate`] lets it pass only once a snapshot sees it.
//!
//! The second danger: `synchronous_standby_names = '*'` matches the relay, and then a position that it confirms ends the
//! wait of every commit before that position. A commit that has ended waits no more. So [`Confirmation`] gives a position
//! only once every transaction that was running when the position was stored has ended.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

/// How long the answer that no standby is synchronous is relied on. Postgres itself takes a moment to apply that setting.
const SETTING_TIME: Duration = Duration::from_millis(250);
/// The stream gives the low 32 bits of a transaction id, which mean nothing to a snapshot that is far older.
const SNAPSHOT_TIME: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
const MOST_WAITING_POSITIONS: usize = 64;

/// Which transactions a new statement sees.
#[derive(Debug, Clone)]
pub(crate) struct Snapshot {
    pub(crate) xmax: u32,
    pub(crate) running: Vec<u32>,
    /// Whether `synchronous_standby_names` is set.
    pub(crate) has_synchronous_standbys: bool,
}

impl Snapshot {
    pub(crate) fn sees(&self, xid: u32) -> bool {
        xid.wrapping_sub(self.xmax).cast_signed() < 0 && !self.running.contains(&xid)
    }
}

#[derive(Debug, Default)]
pub(crate) struct CommitGate {
    /// With the time at which it was asked for.
    last: Option<(Snapshot, Instant)>,
    /// The transaction that the last snapshot did not let pass, and since when.
    waiting: Option<(u32, Instant)>,
}

impl CommitGate {
    pub(crate) fn lets_pass(&self, xid: u32, now: Instant) -> bool {
        self.last.as_ref().is_some_and(|(snapshot, taken_at)| {
            let age = now.saturating_duration_since(*taken_at);
            !snapshot.has_synchronous_standbys && age < SETTING_TIME || snapshot.sees(xid) && age < SNAPSHOT_TIME
        })
    }

    /// When to take another snapshot for a transaction that may not pass. `None` means at once.
    pub(crate) fn next_snapshot_at(&self, xid: u32) -> Option<Instant> {
        let (_, since) = self.waiting.filter(|(waiting, _)| *waiting == xid)?;
        let (_, taken_at) = self.last.as_ref()?;
        Some(*taken_at + ((*taken_at - since) / 4).clamp(Duration::from_micros(500), LONGEST_PAUSE))
    }

    /// Takes in a snapshot that was taken for this transaction, and returns how long that has waited in vain.
    pub(crate) fn learn(&mut self, snapshot: Snapshot, xid: u32, now: Instant) -> Duration {
        self.last = Some((snapshot, now));
        if self.lets_pass(xid, now) {
            self.waiting = None;
            return Duration::ZERO;
        }
        let since = self.waiting.filter(|(waiting, _)| *waiting == xid).map_or(now, |(_, since)| since);
        self.waiting = Some((xid, since));
        now - since
    }
}

/// How far the stored position may be confirmed.
#[derive(Debug, Default)]
pub(crate) struct Confirmation {
    allowed: Option<Lsn>,
    told: Option<Lsn>,
    /// Stored positions that are not allowed yet, oldest first, each with the transaction that stored it.
    waiting: VecDeque<(Lsn, u64)>,
    /// Whether `synchronous_standby_names` matches the relay.
    pub(crate) is_taken_for_standby: bool,
}

impl Confirmation {
    /// Zero, which confirms nothing, until the setting is known.
    pub(crate) fn position(&self) -> Lsn {
        self.allowed.unwrap_or(Lsn::ZERO)
    }

    /// The positions to report now, in order. Postgres counts no client whose last report was zero as a synchronous standby, so
    /// a real one takes its place. The slot stays as confirmed.
    pub(crate) fn poll_reports(&mut self) -> Vec<Lsn> {
        let is_new = std::mem::replace(&mut self.told, self.allowed) != self.allowed;
        match (self.is_taken_for_standby, is_new) {
            (false, _) => vec![self.position()],
            (true, true) => vec![self.position(), Lsn::ZERO],
            (true, false) => vec![Lsn::ZERO],
        }
    }

    pub(crate) fn stored(&mut self, position: Lsn, own_xid: u64) {
        self.waiting.truncate(MOST_WAITING_POSITIONS - 1);
        self.waiting.push_back((position, own_xid));
    }

    /// Takes in what was read after the last position was stored. Every transaction below `xmin` has ended.
    pub(crate) fn learn(&mut self, is_taken_for_standby: bool, xmin: u64) {
        self.is_taken_for_standby = is_taken_for_standby;
        while let Some((position, _)) = self.waiting.pop_front_if(|(_, xid)| !is_taken_for_standby || *xid < xmin) {
            self.allowed = Some(position);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn snapshot(xmax: u32, running: &[u32], has_synchronous_standbys: bool) -> Snapshot {
        Snapshot { xmax, running: running.to_vec(), has_synchronous_standbys }
    }

    #[test]
    fn a_commit_passes_once_it_is_seen_also_where_ids_wrap() {
        let (mut gate, start) = (CommitGate::default(), Instant::now());
        assert!(!gate.lets_pass(7, start));
        gate.learn(snapshot(3, &[1], true), 1, start);
        assert_eq!([u32::MAX, 1, 2, 3].map(|xid| gate.lets_pass(xid, start)), [true, false, true, false]);
        assert!(gate.next_snapshot_at(1) > Some(start) && gate.next_snapshot_at(3).is_none());
        let later = start + Duration::from_secs(5);
        assert_eq!(gate.learn(snapshot(3, &[1], true), 1, later), Duration::from_secs(5));
        assert_eq!(gate.learn(snapshot(3, &[], true), 1, later), Duration::ZERO);
        assert!(!gate.lets_pass(1, later + SNAPSHOT_TIME));
    }

    #[test]
    fn without_synchronous_standbys_all_pass_until_that_answer_is_stale() {
        let (mut gate, start) = (CommitGate::default(), Instant::now());
        gate.learn(snapshot(3, &[], false), 9, start);
        assert!(gate.lets_pass(9, start + SETTING_TIME / 2) && !gate.lets_pass(9, start + SETTING_TIME));
    }

    /// Commits wait for a standby that answers at random, and no confirmed position may lie beyond one that still waits.
    #[test]
    fn a_relay_that_is_taken_for_a_standby_releases_no_commit_and_catches_up() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut confirmation = Confirmation::default();
            // Each running transaction, with the end of its commit record once it has one.
            let mut running: Vec<(u64, Option<u64>)> = Vec::new();
            let (mut next_xid, mut wal, mut stored) = (1, 1, 0);
            for _ in 0..600 {
                let any = random.usize(..running.len().max(1));
                wal += 1;
                next_xid += 1;
                match random.u8(..5) {
                    0 => running.push((next_xid, None)),
                    1 if !running.is_empty() => running[any].1 = running[any].1.or(Some(wal)),
                    2 if !running.is_empty() => drop(running.remove(any)),
                    3 => {
                        stored = wal;
                        confirmation.stored(Lsn(stored), next_xid);
                    }
                    _ => confirmation.learn(true, running.first().map_or(next_xid, |(xid, _)| *xid)),
                }
                let first_waiting = running.iter().filter_map(|(_, commit)| *commit).min();
                let reports = confirmation.poll_reports();
                assert!(first_waiting.is_none_or(|commit| reports[0].0 < commit), "seed {seed}");
                assert_eq!(reports.last(), Some(&Lsn::ZERO));
            }
            confirmation.learn(true, next_xid + 1);
            assert_eq!(confirmation.position(), Lsn(stored), "seed {seed}");
        }
    }
}
