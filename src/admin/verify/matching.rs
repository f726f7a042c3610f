//! Gives each row its fate: first by id, then by content for the rows and records that no id has paired, and last by what
//! can have become of a record that is absent.

#[cfg(test)]
mod tests;

use std::collections::HashMap;

use super::absence::{Rivals, TopicFacts, is_older};
use super::digest::{Digest, RowStatus};
use super::report::{Fate, Tally};
use super::spill::{BUCKETS, Spill};
use crate::error::Result;

pub(super) struct Matcher<'a> {
    topics: Vec<TopicFacts>,
    /// Stands in for the topic of a row that gives no record.
    no_topic: TopicFacts,
    now_ms: i64,
    tally: &'a mut Tally,
    rows_left: Spill,
    records_left: Spill,
    neighbours_left: Spill,
    /// These three are in buckets by key. The rows of compacted topics that have a record carry its timestamp.
    survivors: Spill,
    strangers: Spill,
    absent: Spill,
}

/// The records that have one key and value.
struct Copies {
    first: Digest,
    newest_ms: Option<i64>,
    count: u64,
    /// Those that have any of them.
    partitions: Vec<i32>,
    /// How many rows have that content, and how many of those are said to be delivered.
    rows: u64,
    delivered_rows: u64,
    twins: Twins,
    taken_by_delivered: u64,
    taken_by_others: u64,
}

/// How many rows of other databases have the same content as a row.
#[derive(Clone, Copy, Default)]
struct Twins {
    /// Each of these should have a record.
    sent: u64,
    /// Any of these may have one.
    all: u64,
}

impl<'a> Matcher<'a> {
    /// `neighbours` are the rows of other databases. They account for records, and get no fate.
    pub(super) fn run(
        [rows, neighbours, records]: [&Spill; 3],
        topics: Vec<TopicFacts>,
        now_ms: i64,
        tally: &'a mut Tally,
    ) -> Result<()> {
        let [rows_left, records_left, neighbours_left, survivors, strangers, absent] =
            std::array::from_fn(|_| Spill::new());
        let no_topic = TopicFacts::default();
        let mut matcher = Self {
            topics,
            no_topic,
            now_ms,
            tally,
            rows_left,
            records_left,
            neighbours_left,
            survivors,
            strangers,
            absent,
        };
        for bucket in 0..BUCKETS {
            matcher.by_id(rows, neighbours, records, bucket)?;
        }
        let rows = std::mem::replace(&mut matcher.rows_left, Spill::new());
        let records = std::mem::replace(&mut matcher.records_left, Spill::new());
        let neighbours = std::mem::replace(&mut matcher.neighbours_left, Spill::new());
        for bucket in 0..BUCKETS {
            matcher.by_content(&rows, &neighbours, &records, bucket)?;
        }
        drop((rows, neighbours, records));
        for bucket in 0..BUCKETS {
            matcher.by_key(bucket)?;
        }
        Ok(())
    }

    fn facts(&self, digest: &Digest) -> &TopicFacts {
        self.topics.get(digest.topic as usize).unwrap_or(&self.no_topic)
    }

    /// Compaction keeps one of two records that are alike, and then that serves for both.
    fn add_twin(&self, twins: &mut Twins, twin: &Digest) {
        let facts = self.facts(twin);
        let may_be_gone = facts.is_compacted() || is_older(twin.time_ms, facts.retention, self.now_ms);
        twins.sent += u64::from(twin.status == RowStatus::Delivered && !may_be_gone);
        twins.all += 1;
    }

    /// `record` is the row's first, and `is_on_partition` tells whether a partition has one of its records.
    fn found(
        &mut self,
        row: &Digest,
        fate: Fate,
        (record, newest_ms): (&Digest, Option<i64>),
        is_on_partition: impl Fn(usize) -> bool,
    ) -> Result<()> {
        let Some(facts) = self.topics.get_mut(row.topic as usize) else { return Ok(()) };
        let own_partition = facts
            .partition_of(row)
            .filter(|own| !matches!(fate, Fate::Different | Fate::Ambiguous) && !is_on_partition(*own));
        facts.has_misplaced |= own_partition.is_some();
        let head = facts.partitions.get_mut(record.partition as usize).and_then(|partition| partition.head.as_mut());
        if let Some(head) = head.filter(|head| head.offset == record.position) {
            head.row = Some(head.row.unwrap_or(i64::MIN).max(row.position));
        }
        self.tally.add(row, if own_partition.is_some() { Fate::Different } else { fate }, Some(record), own_partition);
        if facts.is_compacted() {
            self.survivors.push(row.key, &Digest { time_ms: newest_ms, ..*row })?;
        }
        Ok(())
    }

    fn by_id(&mut self, rows: &Spill, neighbours: &Spill, records: &Spill, bucket: usize) -> Result<()> {
        // Each record, and whether a row has claimed it.
        let mut with_id: Vec<(Digest, bool)> = Vec::new();
        records.for_each(bucket, |record| match record.id {
            Some(_) => {
                with_id.push((record, false));
                Ok(())
            }
            None => self.records_left.push(record.meaning, &record),
        })?;
        with_id.sort_by_key(|(record, _)| record.id);
        let mut theirs = HashMap::<u64, Vec<Digest>>::new();
        neighbours.for_each(bucket, |row| {
            if row.id.is_none() {
                return self.neighbours_left.push(row.meaning, &row);
            }
            theirs.entry(row.content()).or_default().push(row);
            Ok(())
        })?;
        let mut unlike = Vec::new();
        rows.for_each(bucket, |row| {
            let namesakes = namesakes(&mut with_id, &row);
            let facts = self.facts(&row);
            let mut equal = Vec::new();
            for (record, is_claimed) in namesakes.iter_mut() {
                if (record.body, record.headers) == (row.body, row.headers)
                    && !facts.is_anothers_by_time(record.time_ms, &row)
                {
                    *is_claimed = true;
                    equal.push(*record);
                }
            }
            let mut twins = Twins::default();
            for twin in theirs.get(&row.content()).into_iter().flatten() {
                if !facts.is_anothers_by_time(twin.time_ms, &row) {
                    self.add_twin(&mut twins, twin);
                }
            }
            let fate = match equal.len() as u64 {
                0 if !namesakes.is_empty() => {
                    unlike.push(row);
                    return Ok(());
                }
                count if count > twins.all + 1 => Fate::Duplicated,
                count if count > twins.sent => Fate::Found,
                1.. if row.status == RowStatus::Delivered => Fate::Ambiguous,
                _ => return self.rows_left.push(row.meaning, &row),
            };
            let newest_ms = equal.iter().filter_map(|record| record.time_ms).max();
            self.found(&row, fate, (&equal[0], newest_ms), |own| {
                equal.iter().any(|record| record.partition as usize == own)
            })
        })?;
        // Two tables or databases may use one id, so a record that is another row's makes no difference.
        for row in unlike {
            let facts = self.facts(&row);
            let is_anothers = |record: &Digest| {
                theirs.contains_key(&record.content())
                    || facts.has_shared_ids && record.key != row.key
                    || facts.is_anothers_by_time(record.time_ms, &row)
            };
            let fate = if facts.has_shared_ids { Fate::Ambiguous } else { Fate::Different };
            match namesakes(&mut with_id, &row).iter().find(|(record, is_claimed)| !is_claimed && !is_anothers(record))
            {
                Some((record, _)) if row.status == RowStatus::Delivered => {
                    self.found(&row, fate, (record, record.time_ms), |_| true)?
                }
                _ => self.rows_left.push(row.meaning, &row)?,
            }
        }
        for (record, _) in with_id.into_iter().filter(|(_, is_claimed)| !is_claimed) {
            if self.facts(&record).has_rows_without_id {
                self.records_left.push(record.meaning, &Digest { id: None, ..record })?;
            } else if self.facts(&record).is_compacted() {
                self.strangers.push(record.key, &record)?;
            }
        }
        Ok(())
    }

    fn by_content(&mut self, rows: &Spill, neighbours: &Spill, records: &Spill, bucket: usize) -> Result<()> {
        let mut by_meaning = HashMap::<u64, Copies>::new();
        records.for_each(bucket, |record| {
            by_meaning.entry(record.meaning).or_insert_with(|| Copies::new(record)).add(&record);
            Ok(())
        })?;
        rows.for_each(bucket, |row| {
            if let Some(copies) = by_meaning.get_mut(&row.meaning) {
                copies.rows += 1;
                copies.delivered_rows += u64::from(row.status == RowStatus::Delivered);
            }
            Ok(())
        })?;
        neighbours.for_each(bucket, |twin| {
            if let Some(copies) = by_meaning.get_mut(&twin.meaning) {
                self.add_twin(&mut copies.twins, &twin);
            }
            Ok(())
        })?;
        rows.for_each(bucket, |row| {
            let Some(copies) = by_meaning.get_mut(&row.meaning) else { return self.absent.push(row.key, &row) };
            let Some(fate) = copies.take(&row) else {
                // Of rows that are alike, none can say that the record is not its own.
                if self.facts(&row).is_compacted() {
                    self.survivors.push(row.key, &Digest { time_ms: copies.newest_ms, ..row })?;
                }
                return self.absent.push(row.key, &row);
            };
            self.tally.rewritten += u64::from(row.is_chosen && copies.first.body != row.body);
            self.found(&row, fate, (&copies.first, copies.newest_ms), |own| copies.partitions.contains(&(own as i32)))
        })?;
        for copies in by_meaning.values().filter(|copies| copies.rows == 0) {
            if copies.twins.all == 0
                && let Some(facts) = self.topics.get_mut(copies.first.topic as usize)
            {
                facts.newest_stray = facts.newest_stray.max(Some(copies.newest_ms));
                self.tally.has_strays = true;
            }
            let facts = self.facts(&copies.first);
            if facts.is_compacted() || !facts.has_shared_keys {
                self.strangers.push(copies.first.key, &Digest { time_ms: copies.newest_ms, ..copies.first })?;
            }
        }
        Ok(())
    }

    fn by_key(&mut self, bucket: usize) -> Result<()> {
        let mut absent = Vec::new();
        self.absent.for_each(bucket, |row| {
            absent.push(row);
            Ok(())
        })?;
        let mut by_key: HashMap<u64, Rivals> = absent.iter().map(|row| (row.key, Rivals::default())).collect();
        let keep_newer = |kept: &mut Option<Digest>, other: Digest| {
            if kept.is_none_or(|kept| (kept.time_ms, kept.position) <= (other.time_ms, other.position)) {
                *kept = Some(other);
            }
        };
        self.strangers.for_each(bucket, |record| {
            if let Some(rivals) = by_key.get_mut(&record.key) {
                keep_newer(&mut rivals.stranger, record);
            }
            Ok(())
        })?;
        self.survivors.for_each(bucket, |row| {
            if let Some(rivals) = by_key.get_mut(&row.key) {
                rivals.last_sent = rivals.last_sent.max(Some(row.position));
                keep_newer(&mut rivals.newest_found, row);
            }
            Ok(())
        })?;
        // A row's fate depends on those of the later rows of its key.
        absent.sort_unstable_by_key(|row| std::cmp::Reverse(row.position));
        for row in absent {
            let rivals = by_key.entry(row.key).or_default();
            let facts = self.facts(&row);
            let is_spent_tombstone = row.is_tombstone
                && row.status == RowStatus::Delivered
                && is_older(row.time_ms, facts.tombstone_retention, self.now_ms);
            if is_spent_tombstone {
                rivals.last_sent = rivals.last_sent.max(Some(row.position));
            }
            let fate = self.fate_without_record(&row, rivals);
            let stays_out =
                matches!(fate, Fate::Parked | Fate::Discarded | Fate::Redirected | Fate::NoEvent | Fate::Scheduled);
            let is_repaired_too = fate == Fate::Missing && row.is_chosen;
            let may_have_other_form = is_repaired_too && facts.may_have_other_form_of(&row);
            self.tally.may_have_other_forms |= may_have_other_form;
            if !stays_out && !is_repaired_too {
                rivals.last_unsettled = rivals.last_unsettled.max(Some(row.position));
            }
            let different = if fate == Fate::Different { rivals.stranger.as_ref() } else { None };
            self.tally.add(&row, fate, different, None);
        }
        Ok(())
    }

    fn fate_without_record(&self, row: &Digest, rivals: &Rivals) -> Fate {
        let facts = self.facts(row);
        if let Some(fate) = row.status.fate() {
            return fate;
        }
        if row.topic == Digest::NO_TOPIC {
            return Fate::Unmappable;
        }
        if !facts.has_shared_keys && rivals.stranger.is_some_and(|record| record.id.is_none()) {
            return Fate::Different;
        }
        if facts.is_replaced(row, rivals) {
            return Fate::Compacted;
        }
        match facts.trimming(row, self.now_ms).or_else(|| facts.compaction(row, rivals, self.now_ms)) {
            Some(fate) => fate,
            None if facts.has_unknown_schemas && row.id.is_none() => Fate::UnknownSchema,
            None if facts.is_compacted() && rivals.last_unsettled > Some(row.position) => Fate::Superseded,
            None => Fate::Missing,
        }
    }
}

/// The records with this row's id.
fn namesakes<'a>(sorted: &'a mut [(Digest, bool)], row: &Digest) -> &'a mut [(Digest, bool)] {
    let start = sorted.partition_point(|(record, _)| record.id < row.id);
    let length = sorted[start..].iter().take_while(|(record, _)| record.id == row.id).count();
    &mut sorted[start..start + length]
}

impl Copies {
    fn new(first: Digest) -> Self {
        Self {
            first,
            newest_ms: None,
            count: 0,
            partitions: Vec::new(),
            rows: 0,
            delivered_rows: 0,
            twins: Twins::default(),
            taken_by_delivered: 0,
            taken_by_others: 0,
        }
    }

    fn add(&mut self, record: &Digest) {
        self.count += 1;
        self.newest_ms = self.newest_ms.max(record.time_ms);
        if !self.partitions.contains(&record.partition) {
            self.partitions.push(record.partition);
        }
    }

    /// Gives a row one of the records. Rows that are said to be delivered have the first claim.
    fn take(&mut self, row: &Digest) -> Option<Fate> {
        let owed = self.delivered_rows + self.twins.sent;
        if row.status == RowStatus::Delivered && self.twins.sent > 0 && self.count < owed {
            return Some(Fate::Ambiguous);
        } else if row.status == RowStatus::Delivered && self.taken_by_delivered < self.count {
            self.taken_by_delivered += 1;
        } else if row.status != RowStatus::Delivered && owed + self.taken_by_others < self.count {
            self.taken_by_others += 1;
        } else {
            return None;
        }
        let has_spare = self.taken_by_delivered + self.taken_by_others + self.rows + self.twins.all <= self.count;
        Some(if has_spare { Fate::Duplicated } else { Fate::Found })
    }
}
