//! Spaces out the routine work for a database of a fleet while it has no events.
//!
//! The databases of a server share its WAL and its transaction ids, so a commit in one looks like news to the relay of every
//! other. Each would store its position, check its publication and audit its tables, and those writes would be news again.
//! Here a quiet database waits one second for each database in the fleet, so together they cost about as much as one.
//!
//! Only the timing changes. The publication is still checked before any position is stored.

use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

const INTERVAL_PER_DATABASE: Duration = Duration::from_secs(1);
const LONGEST_INTERVAL: Duration = Duration::from_secs(30);
/// Enough for two rounds of the audit, and for the horizon to pass the last event.
const AWAKE_TIME: Duration = Duration::from_secs(5);
/// Postgres frees WAL by the segment, so a slot that is behind by less keeps at most one more.
const MOST_UNCONFIRMED_BYTES: u64 = 16 << 20;

/// The audit, and the check of the publication.
#[derive(Clone, Copy)]
pub(crate) struct Checks {
    pub(crate) are_due: bool,
    /// Whether they wait for a write in this database, so that the server's statistics must be read.
    pub(crate) follow_written_rows: bool,
}

pub(crate) struct QuietPace {
    /// Zero for a database that is relayed alone.
    interval: Duration,
    event_count: u64,
    busy_until: Instant,
    written_at: Instant,
    /// The rows written in this database, by the server's statistics.
    written_rows: Option<i64>,
    checks_began_at: Instant,
}

impl QuietPace {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            interval: Duration::ZERO,
            event_count: 0,
            busy_until: now + AWAKE_TIME,
            written_at: now,
            written_rows: None,
            checks_began_at: now,
        }
    }

    pub(crate) fn follow_fleet(&mut self, databases: usize) {
        let others = u32::try_from(databases.saturating_sub(1)).unwrap_or(u32::MAX);
        self.interval = INTERVAL_PER_DATABASE.saturating_mul(others).min(LONGEST_INTERVAL);
    }

    /// `count` grows whenever an event is read or settled. `has_work` says that something waits for a write or for the audit.
    pub(crate) fn note_events(&mut self, count: u64, has_work: bool, now: Instant) {
        if has_work || count != self.event_count {
            (self.event_count, self.busy_until) = (count, now + AWAKE_TIME);
        }
    }

    /// Any write in this database may be a row that the stream has left out, or a change to the publication.
    pub(crate) fn note_written_rows(&mut self, rows: i64, now: Instant) {
        // The statistics may be switched off, so time alone starts the checks too.
        let is_overdue = now >= self.checks_began_at + self.interval + AWAKE_TIME;
        if self.written_rows.replace(rows) != Some(rows) || is_overdue {
            self.checks_began_at = now;
        }
    }

    pub(crate) fn note_state_written(&mut self, now: Instant) {
        self.written_at = now;
    }

    pub(crate) fn allows_write(&self, stored: Lsn, safe: Lsn, now: Instant) -> bool {
        now < self.busy_until
            || now >= self.written_at + self.interval
            || safe.0.saturating_sub(stored.0) >= MOST_UNCONFIRMED_BYTES
    }

    pub(crate) fn checks(&self, now: Instant) -> Checks {
        let follow_written_rows = self.interval >= AWAKE_TIME;
        let is_awake = now < self.busy_until.max(self.checks_began_at + AWAKE_TIME);
        Checks { are_due: is_awake || !follow_written_rows, follow_written_rows }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn quiet_for(seconds: u64, databases: usize) -> (QuietPace, Instant) {
        let start = Instant::now();
        let mut pace = QuietPace::new(start);
        pace.follow_fleet(databases);
        pace.note_written_rows(7, start);
        (pace, start + Duration::from_secs(seconds))
    }

    #[test]
    fn only_a_quiet_database_of_a_fleet_waits() {
        let allowed = |(pace, now): (QuietPace, Instant)| {
            (pace.allows_write(Lsn(0), Lsn(1 << 20), now), pace.checks(now).are_due)
        };
        assert_eq!(allowed(quiet_for(10, 1)), (true, true));
        assert_eq!(allowed(quiet_for(10, 30)), (false, false));
        assert_eq!(allowed(quiet_for(30, 1000)), (true, false));

        let (mut pace, now) = quiet_for(10, 30);
        pace.note_events(1, false, now);
        assert_eq!(allowed((pace, now)), (true, true));
    }

    #[test]
    fn it_keeps_little_wal_and_checks_after_any_write_of_its_own_database() {
        let (mut pace, now) = quiet_for(10, 30);
        assert!(pace.allows_write(Lsn(0), Lsn(MOST_UNCONFIRMED_BYTES), now));
        pace.note_written_rows(7, now);
        assert!(!pace.checks(now).are_due);
        pace.note_written_rows(8, now);
        assert!(pace.checks(now).are_due);
    }

    #[test]
    fn it_checks_without_statistics_too() {
        let (mut pace, now) = quiet_for(40, 30);
        pace.note_written_rows(7, now);
        assert!(pace.checks(now).are_due);
    }
}
