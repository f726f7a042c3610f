//! Exactly once: how far Kafka has come, in terms of the WAL.

use pgwire_replication::Lsn;

use crate::mapping::Origin;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Commit {
    /// Where its record starts.
    pub(crate) lsn: Lsn,
    pub(crate) xid: u32,
    pub(crate) time_us: i64,
}

/// Every event up to this one is in Kafka, or is stored in Postgres. The default comes before every event.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Progress {
    pub(crate) timeline: u32,
    pub(crate) commit: Commit,
    pub(crate) ordinal: u64,
    /// Stands for the settings that decide which changes are events, and so what an ordinal counts.
    pub(crate) scope: u64,
}

impl Progress {
    /// A release has a progress record of its own, in which the ordinal is the number of a held event. A restored database uses
    /// numbers again, so the record counts only if that event is still held, with the same position and time.
    pub(crate) fn of_held(origin: &Origin) -> Option<Self> {
        let commit = Commit { lsn: Lsn(origin.lsn), xid: 0, time_us: origin.commit_time_us };
        Some(Self { commit, ordinal: origin.held?.cast_unsigned(), ..Self::default() })
    }
}

/// Scheduled events that are in Kafka, and whose entries may still be on the schedule.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct SentScheduled {
    pub(crate) numbers: Vec<i64>,
    /// When the last of them was read, by the database's clock. A restored database uses numbers again, and an entry that
    /// was made after this time is not meant.
    pub(crate) read_at_us: i64,
}

impl SentScheduled {
    pub(super) fn add(&mut self, origin: &Origin) {
        if let Some(number) = origin.scheduled {
            self.numbers.push(number);
            self.read_at_us = self.read_at_us.max(origin.commit_time_us);
        }
    }

    pub(super) fn extend(&mut self, other: &Self) {
        self.numbers.extend(&other.numbers);
        self.read_at_us = self.read_at_us.max(other.read_at_us);
    }
}

/// What each Kafka transaction says about itself.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct ProgressRecord {
    pub(crate) progress: Progress,
    pub(crate) scheduled: SentScheduled,
}

/// The stream that is about to be read.
#[derive(Debug, Clone, Default)]
pub(crate) struct Lineage {
    pub(crate) timeline: u32,
    /// Each earlier timeline, and where this server's history leaves it.
    pub(crate) switches: Vec<(u32, Lsn)>,
    pub(crate) wal_end: Lsn,
    pub(crate) scope: u64,
}
