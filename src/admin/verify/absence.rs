//! Why a delivered row has no record, and whether it may be sent again.
//!
//! The danger: Kafka removed the record on purpose. Sending it again then repeats an event, and on a compacted topic it puts
//! an old state in the place of a newer one.
//!
//! The facts: trimming removes a partition's oldest records, and raises its first offset. Compaction leaves gaps in the
//! offsets, and keeps a tombstone for at least `delete.retention.ms`. No record is stamped before its row was written.
//!
//! The conclusion: a row is *missing* only if it was written after the first record of each trimmed partition that it can
//! have gone to. On a compacted topic, all else that is known of its key must be older too, and no tombstone can have come
//! and gone since. Each reason for being unsure has a fate of its own.

use std::time::Duration;

use super::digest::{Digest, Route};
use super::report::Fate;

/// How much older than its row a record is taken to be at most, since an application may date its rows by its own clock.
pub(super) const CLOCK_SLACK_MS: i64 = 600_000;

#[derive(Debug, Clone, Default)]
pub(super) struct TopicFacts {
    pub(super) retention: Option<Duration>,
    /// Set if it is compacted.
    pub(super) tombstone_retention: Option<Duration>,
    /// Some of its rows have no id, so the ids that another producer gave its records mean nothing.
    pub(super) has_rows_without_id: bool,
    /// Some of its rows share a key, or may.
    pub(super) has_shared_keys: bool,
    /// Another database or table may have sent it records with the ids of its rows.
    pub(super) has_shared_ids: bool,
    /// The timestamp of its newest record that has no id and that no row accounts for, if there is any.
    pub(super) newest_stray: Option<Option<i64>>,
    /// A column gives its records' timestamps, so they do not tell what came first.
    pub(super) has_own_times: bool,
    /// Some of its records name a schema that the registry does not give.
    pub(super) has_unknown_schemas: bool,
    /// Some of its records are not where their keys lead, so a key tells nothing of where a record was.
    pub(super) has_misplaced: bool,
    /// Empty if there is no such topic.
    pub(super) partitions: Vec<PartitionFacts>,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct PartitionFacts {
    pub(super) is_trimmed: bool,
    /// Some offsets have no record, as after compaction.
    pub(super) has_gaps: bool,
    pub(super) head: Option<Head>,
}

/// A partition's first record, apart from those that are known to have left their order.
#[derive(Debug, Clone, Copy)]
pub(super) struct Head {
    pub(super) offset: i64,
    pub(super) time_ms: Option<i64>,
    /// The position of its row, if that was found.
    pub(super) row: Option<i64>,
}

/// What is known of the other events of one key, on a compacted topic.
#[derive(Debug, Default)]
pub(super) struct Rivals {
    /// The position of the last row that is, or rightly was, in Kafka.
    pub(super) last_sent: Option<i64>,
    /// The position of the last row that Kafka may have had, or may get, other than by this repair.
    pub(super) last_unsettled: Option<i64>,
    /// The newest record that no row accounts for.
    pub(super) stranger: Option<Digest>,
    /// Of the rows that were found, the one with the newest record. It has that record's timestamp.
    pub(super) newest_found: Option<Digest>,
}

impl TopicFacts {
    pub(super) fn is_compacted(&self) -> bool {
        self.tombstone_retention.is_some()
    }

    /// `None` if any will do, or there is no such topic.
    pub(super) fn partition_of(&self, row: &Digest) -> Option<usize> {
        row.route.among(self.partitions.len())
    }

    /// Whether a record with this timestamp was surely made before the row.
    fn precedes(&self, time_ms: Option<i64>, row: &Digest) -> bool {
        !self.has_own_times && time_ms.zip(row.written_us).is_some_and(|(time, written)| time < written / 1000)
    }

    /// Whether what is dated so belongs to an earlier event of another database or table, though it has this row's id.
    pub(super) fn is_anothers_by_time(&self, time_ms: Option<i64>, row: &Digest) -> bool {
        self.has_shared_ids && self.precedes(time_ms.map(|time| time.saturating_add(CLOCK_SLACK_MS)), row)
    }

    /// Whether a record that no row accounts for may be this row's event, which a poller has sent in another form.
    pub(super) fn may_have_other_form_of(&self, row: &Digest) -> bool {
        self.newest_stray.is_some_and(|time_ms| !self.precedes(time_ms, row))
    }

    /// The partitions that a row can have gone to. The topic may have had fewer then.
    fn candidates(&self, row: &Digest) -> Vec<&PartitionFacts> {
        let was_there = |partition: &PartitionFacts| {
            partition.head.is_some_and(|head| self.precedes(head.time_ms, row) || head.is_earlier_row_than(row))
        };
        if self.has_misplaced || row.route == Route::Any {
            return self.partitions.iter().collect();
        }
        let least = self.partitions.iter().rposition(was_there).unwrap_or(0) + 1;
        let positions = (least..=self.partitions.len()).filter_map(|count| row.route.among(count));
        positions.filter_map(|position| self.partitions.get(position)).collect()
    }

    /// The fate of a delivered row that has no record, as far as retention goes.
    pub(super) fn trimming(&self, row: &Digest, now_ms: i64) -> Option<Fate> {
        if is_older(row.time_ms, self.retention, now_ms) {
            return Some(Fate::Expired);
        }
        let may_have_had_it = |partition: &PartitionFacts| {
            partition.is_trimmed && !partition.head.is_some_and(|head| self.precedes(head.time_ms, row))
        };
        if !self.partitions.iter().any(may_have_had_it) || !self.candidates(row).into_iter().any(may_have_had_it) {
            return None;
        }
        let own = self.partition_of(row);
        let explains = |(position, partition): (usize, &PartitionFacts)| {
            own.is_none_or(|own| own == position)
                && may_have_had_it(partition)
                && !partition.head.is_some_and(|head| head.is_earlier_row_than(row))
        };
        Some(if self.partitions.iter().enumerate().any(explains) { Fate::Expired } else { Fate::MaybeExpired })
    }

    /// Whether a later event of its key is known to have replaced a row.
    pub(super) fn is_replaced(&self, row: &Digest, rivals: &Rivals) -> bool {
        // Only an expired tombstone can be its own key's last row.
        let has_later_row = rivals.last_sent >= Some(row.position) && (!row.is_delayed || row.is_tombstone);
        let has_later_record =
            rivals.stranger.is_some_and(|record| row.time_ms.is_some() && record.time_ms >= row.time_ms);
        self.is_compacted() && (has_later_row || has_later_record)
    }

    /// The fate of a row of a compacted topic that nothing is known to have replaced, if something may have.
    pub(super) fn compaction(&self, row: &Digest, rivals: &Rivals, now_ms: i64) -> Option<Fate> {
        if !self.is_compacted() {
            return None;
        }
        // A row that was inserted earlier may have committed later, unless the two share a transaction.
        let is_older_row = |found: &Digest| self.precedes(found.time_ms, row) || found.shares_transaction_with(row);
        let may_have_rival = rivals.stranger.is_some_and(|record| !self.precedes(record.time_ms, row))
            || rivals.newest_found.is_some_and(|found| !is_older_row(&found));
        let written_ms = if self.has_own_times { None } else { row.written_us.map(|written| written / 1000) };
        let may_have_lost_tombstone = (written_ms.is_none() || is_older(written_ms, self.tombstone_retention, now_ms))
            && self.candidates(row).iter().any(|partition| partition.has_gaps);
        (may_have_rival || may_have_lost_tombstone).then_some(Fate::MaybeCompacted)
    }
}

impl Head {
    fn is_earlier_row_than(self, row: &Digest) -> bool {
        self.row.is_some_and(|position| position < row.position)
    }
}

pub(super) fn is_older(time_ms: Option<i64>, age: Option<Duration>, now_ms: i64) -> bool {
    time_ms.zip(age).is_some_and(|(time_ms, age)| i128::from(now_ms) - i128::from(time_ms) > age.as_millis() as i128)
}
