//! The records' side: what each topic holds, and what it has lost.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::absence::{Head, PartitionFacts};
use super::digest::{Digest, HeaderNames, Route, bucket_by_id, hash};
use super::json;
use super::report::{Fate, Listed};
use super::spill::Spill;
use crate::admin::selectors::{is_named, unwrapped};
use crate::error::{Error, Result};
use crate::mapping::schemas::{SchemaIds, Schemas};
use crate::sink::kafka::Cluster;
use crate::sink::kafka::reading::{Start, Stored, TopicReader};

const MOST_RECORDS_BY_KEY: usize = 100;
/// Each costs one more reading of the rows.
pub(super) const MOST_SCHEMAS: usize = 100;

/// What to read, and how.
pub(super) struct Search {
    pub(super) topics: Vec<String>,
    pub(super) header_names: HeaderNames,
    /// Those that were asked for, and that no row has.
    pub(super) keys: Vec<String>,
    /// If it is set, no row can be affected by a record unless the [`name_hash`] of its id or of its key is among these.
    pub(super) names: Option<HashSet<u64>>,
    pub(super) since_ms: Option<i64>,
    /// If it is set, only the likeliest parts of a large topic are read.
    pub(super) expected: Option<Vec<Expected>>,
    pub(super) parses_json: bool,
    pub(super) schemas: Option<Arc<Schemas>>,
    /// The [`name_hash`] of each event that was sent out of its order, and so has an old timestamp.
    pub(super) latecomers: Arc<HashSet<u64>>,
}

/// Where a row's record should be.
pub(super) struct Expected {
    topic: u32,
    route: Route,
    times_ms: [Option<i64>; 2],
}

impl Expected {
    pub(super) fn of(row: &Digest) -> Self {
        Self {
            topic: row.topic,
            route: row.route,
            times_ms: [row.time_ms, row.written_us.map(|written| written / 1000)],
        }
    }
}

pub(super) struct Records {
    pub(super) digests: Spill,
    /// Those with a key that was asked for.
    pub(super) by_key: Vec<Listed>,
    pub(super) keys_found: HashSet<String>,
    pub(super) topics: Vec<Contents>,
    /// The seeking has left some records unread.
    pub(super) is_partial: bool,
}

/// Of one topic. It has no partitions if it does not exist.
#[derive(Default)]
pub(super) struct Contents {
    pub(super) partitions: Vec<PartitionFacts>,
    /// How far each partition was read.
    pub(super) ends: Vec<i64>,
    /// Those that its records name, and at most one more than [`MOST_SCHEMAS`].
    pub(super) schemas: BTreeSet<SchemaIds>,
}

/// Tells an event's record by its id, or else by its key.
pub(super) fn name_hash(id: Option<&[u8]>, key: Option<&[u8]>) -> u64 {
    hash(id.map(unwrapped).ok_or(key))
}

impl Search {
    /// `progress` is told how many records have been read.
    pub(super) async fn run(self, cluster: &Arc<Cluster>, progress: impl Fn(u64)) -> Result<Records> {
        let read = Arc::<AtomicU64>::default();
        let (cluster, counter) = (cluster.clone(), read.clone());
        let mut task = tokio::task::spawn_blocking(move || {
            let reader = TopicReader::new(&cluster)?;
            let topics = self.topics.iter().map(|_| Contents::default()).collect();
            let mut records = Records {
                digests: Spill::new(),
                by_key: Vec::new(),
                keys_found: HashSet::new(),
                topics,
                is_partial: false,
            };
            match &self.expected {
                Some(expected) => self.seek(&reader, expected, &mut records)?,
                None => self.read_all(&reader, &counter, &mut records)?,
            }
            Ok(records)
        });
        loop {
            match tokio::time::timeout(Duration::from_millis(100), &mut task).await {
                Ok(joined) => {
                    return joined.map_err(|error| Error::unavailable(format!("reading kafka failed: {error}")))?;
                }
                Err(_) => progress(read.load(Ordering::Relaxed)),
            }
        }
    }

    fn take(&self, number: u32, stored: &Stored<'_>, records: &mut Records) -> Result<()> {
        let contents = &mut records.topics[number as usize];
        if let Some(schemas) = self.schemas.as_ref()
            && contents.schemas.len() <= MOST_SCHEMAS
        {
            contents.schemas.extend(schemas.named_by(stored.key(), stored.value(), || stored.headers()));
        }
        if let Some(key) = self.keys.iter().find(|key| is_named(stored.key(), key)) {
            let is_first = records.keys_found.insert(key.clone());
            if is_first || records.by_key.len() < MOST_RECORDS_BY_KEY {
                records.by_key.push(listed(&self.topics[number as usize], stored));
            }
        }
        if self.names.as_ref().is_some_and(|names| !is_among(stored, names)) {
            return Ok(());
        }
        let digest = Digest::of_record(number, stored, &self.header_names);
        let digest = if self.parses_json { json::with_meaning(digest, stored.value()) } else { digest };
        records.digests.push(bucket_by_id(&digest), &digest)
    }

    /// It can prove a record present, and never absent.
    fn seek(&self, reader: &TopicReader, expected: &[Expected], records: &mut Records) -> Result<()> {
        let (mut plans, mut numbers) = (BTreeMap::new(), HashMap::new());
        for (number, topic) in (0..).zip(&self.topics) {
            let own = || expected.iter().filter(|expected| expected.topic == number);
            let is_likely = |partition, count| own().any(|expected| expected.route.may_lead_to(partition, count));
            let mut times_ms: Vec<i64> = own().flat_map(|expected| expected.times_ms).flatten().collect();
            times_ms.sort_unstable();
            times_ms.dedup();
            let (partitions, has_hidden) = reader.plan(topic, is_likely, &times_ms)?;
            records.topics[number as usize].partitions = vec![PartitionFacts::default(); partitions.len()];
            records.is_partial |= has_hidden;
            plans.insert(topic.clone(), partitions);
            numbers.insert(topic.as_str(), number);
        }
        let mut outcome = Ok(());
        reader.read_likeliest(&mut plans, false, |topic, stored| {
            if outcome.is_ok() {
                outcome = self.take(numbers[topic], stored, records);
            }
        })?;
        records.is_partial |= plans.values().flatten().any(|plan| !plan.unread().is_empty());
        outcome
    }

    fn read_all(&self, reader: &TopicReader, read: &AtomicU64, records: &mut Records) -> Result<()> {
        for (number, topic) in (0..).zip(&self.topics) {
            // For each partition, its head and how many records it has.
            let mut seen = HashMap::<i32, (Option<Head>, i64)>::new();
            let spans = reader.read(topic, self.since_ms.map_or(Start::Beginning, Start::Time), |stored| {
                let (head, count) = seen.entry(stored.partition()).or_default();
                *count += 1;
                if head.is_none() && !is_among(&stored, &self.latecomers) {
                    *head = Some(Head { offset: stored.offset(), time_ms: stored.timestamp_ms(), row: None });
                }
                read.fetch_add(1, Ordering::Relaxed);
                self.take(number, &stored, records)
            })?;
            // What was not read proves nothing, and leaves its rows missing until all is read.
            let is_whole = self.since_ms.is_none();
            let contents = &mut records.topics[number as usize];
            for (partition, span) in (0..).zip(spans) {
                let (head, count) = seen.remove(&partition).unwrap_or_default();
                let has_gaps = is_whole && count < span.end - span.start;
                contents.partitions.push(PartitionFacts { is_trimmed: is_whole && span.start > 0, has_gaps, head });
                contents.ends.push(span.end);
            }
        }
        Ok(())
    }
}

fn is_among(stored: &Stored<'_>, names: &HashSet<u64>) -> bool {
    names.contains(&name_hash(None, stored.key()))
        || stored.id().is_some_and(|id| names.contains(&name_hash(Some(id), None)))
}

fn listed(topic: &str, stored: &Stored<'_>) -> Listed {
    Listed {
        table: None,
        row: None,
        fate: Fate::Found,
        id: stored.id().map(|id| String::from_utf8_lossy(id).into_owned()),
        topic: Some(topic.to_owned()),
        key: stored.key().map(<[u8]>::to_vec),
        location: Some((stored.partition(), stored.offset())),
        differences: Vec::new(),
    }
}
