//! What Kafka holds of the events. It reads the likeliest records first, and says which it had no time for.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};
use std::time::{Duration, Instant};

use super::plan::Plan;
use super::story::{State, Story};
use super::{Find, Found, MOST_EVENTS};
use crate::admin::selectors::{is_named, unwrapped};
use crate::admin::verify::Route;
use crate::config::Partitioner;
use crate::error::{ErrorKind, Result};
use crate::mapping::is_legal_topic;
use crate::sink::kafka::reading::{Stored, TopicReader};
use crate::sink::kafka::{Cluster, partition_hash};

/// The search ends after this time, but not before it has read this much. So a small topic is read whole, however slowly.
const SEARCH_TIME: Duration = Duration::from_millis(600);
const LEAST_RECORDS: usize = 50_000;
const LEAST_BYTES: usize = 32 << 20;
const MOST_RANGES_NAMED: usize = 6;

struct Search<'a> {
    request: &'a Find,
    found: &'a mut Found,
    started: Instant,
    records: usize,
    bytes: usize,
    /// Some records of the events were left out for their number.
    has_more: bool,
}

/// It blocks. What cannot be read is noted, and is no failure.
pub(super) fn find(
    cluster: &Cluster,
    request: &Find,
    around_ms: Option<i64>,
    partitioner: Partitioner,
    found: &mut Found,
) {
    let own_topics = found.events.iter().flat_map(|story| &story.topics).filter(|topic| is_legal_topic(topic));
    let topics: BTreeSet<String> = own_topics.chain(&request.topics).cloned().collect();
    if topics.is_empty() {
        return;
    }
    let reader = match TopicReader::new(cluster) {
        Ok(reader) => reader,
        Err(error) => return found.not_searched.push(format!("Kafka: {}", error.message())),
    };
    let mut plans = BTreeMap::new();
    for topic in topics {
        match plan(&reader, &topic, request, around_ms, partitioner, found) {
            Ok(partitions) => drop(plans.insert(topic, partitions)),
            Err(error) if error.kind() == ErrorKind::Unavailable && plans.is_empty() => {
                return found.not_searched.push(format!("Kafka: {}", error.message()));
            }
            Err(error) => found.not_searched.push(format!("Topic {topic}: {}", error.message())),
        }
    }
    let mut search = Search { request, found, started: Instant::now(), records: 0, bytes: 0, has_more: false };
    if let Err(error) = search.read_all(&reader, &mut plans) {
        search.found.not_searched.push(format!("A part of Kafka: {}", error.message()));
    }
    if search.has_more {
        found.not_searched.push("Further records with that id or key, because there are too many.".to_owned());
    }
    found.not_searched.extend(plans.iter().filter_map(|(topic, partitions)| describe_unread(topic, partitions)));
    // Closing a client takes a while, and the answer need not wait for it.
    drop(std::thread::Builder::new().name("kafka-close".to_owned()).spawn(move || drop(reader)));
}

fn plan(
    reader: &TopicReader,
    topic: &str,
    request: &Find,
    around_ms: Option<i64>,
    partitioner: Partitioner,
    found: &mut Found,
) -> Result<Vec<Plan>> {
    let extents = reader.extents(topic)?;
    if extents.is_empty() {
        found.not_searched.push(format!("Topic {topic}, which kafka does not have."));
        return Ok(Vec::new());
    }
    let is_asked_for = request.topics.iter().any(|own| own == topic);
    let stories: Vec<&Story> =
        found.events.iter().filter(|story| is_asked_for || story.topics.contains(topic)).collect();
    // Without a row, the key may or may not have chosen the partition.
    let guess = Route::Hashed(partition_hash(request.id_or_key.as_bytes(), partitioner));
    let route = |story: &&Story| story.record.as_ref().map_or(Route::Any, |record| Route::of(record, partitioner));
    let routes: Vec<Route> = if stories.is_empty() { vec![guess] } else { stories.iter().map(route).collect() };
    let is_likely =
        |partition| routes.iter().any(|route| route.among(extents.len()).is_none_or(|own| own == partition));
    let mut plans: Vec<Plan> = extents
        .iter()
        .enumerate()
        .map(|(partition, extent)| Plan::new(extent.committed.clone(), is_likely(partition)))
        .collect();
    let mut times_ms: Vec<i64> =
        around_ms.into_iter().chain(stories.iter().flat_map(|story| story.times_ms.clone())).collect();
    times_ms.dedup();
    for time_ms in times_ms {
        for (plan, offset) in plans.iter_mut().zip(reader.offsets_at(topic, extents.len(), time_ms)?) {
            if let Some(offset) = offset {
                plan.expect_at(offset);
            }
        }
    }
    if extents.iter().zip(&plans).any(|(extent, plan)| extent.has_hidden && plan.is_likely()) {
        found.not_searched.push(format!("The newest records of topic {topic}, which an open transaction hides."));
    }
    Ok(plans)
}

impl Search<'_> {
    fn read_all(&mut self, reader: &TopicReader, plans: &mut BTreeMap<String, Vec<Plan>>) -> Result<()> {
        let mut circle = 0;
        while plans.values().flatten().any(|plan| !plan.unread().is_empty()) {
            for (topic, partitions) in plans.iter_mut() {
                if self.read_circle(reader, topic, partitions, circle)?.is_break() {
                    return Ok(());
                }
            }
            circle += 1;
        }
        Ok(())
    }

    fn read_circle(
        &mut self,
        reader: &TopicReader,
        topic: &str,
        plans: &mut [Plan],
        circle: u32,
    ) -> Result<ControlFlow<()>> {
        loop {
            let ranges: Vec<Option<Range<i64>>> = plans.iter().map(|plan| plan.next(circle)).collect();
            if ranges.iter().all(Option::is_none) {
                return Ok(ControlFlow::Continue(()));
            }
            let mut read_to = vec![i64::MIN; plans.len()];
            let outcome = reader.read_ranges(topic, &ranges, |stored| {
                if let Some(end) = read_to.get_mut(stored.partition() as usize) {
                    *end = stored.offset() + 1;
                }
                self.take(topic, &stored)
            });
            let is_whole = matches!(outcome, Ok(ControlFlow::Continue(())));
            for ((plan, range), read_to) in plans.iter_mut().zip(ranges).zip(read_to) {
                if let Some(range) = range {
                    plan.read(&if is_whole { range } else { range.start..read_to });
                }
            }
            if !is_whole {
                return outcome;
            }
        }
    }

    fn take(&mut self, topic: &str, stored: &Stored<'_>) -> ControlFlow<()> {
        let (wanted, stories) = (&self.request.id_or_key, &mut self.found.events);
        let mut is_owned = false;
        for story in stories.iter_mut().filter(|story| story.owns(stored)) {
            is_owned = true;
            self.has_more |= !story.add_copy(topic, stored);
        }
        if !is_owned && (is_named(stored.key(), wanted) || is_named(stored.id(), wanted)) {
            if stories.len() < MOST_EVENTS {
                let mut story = of_record(topic, stored);
                story.add_copy(topic, stored);
                stories.push(story);
            } else {
                self.has_more = true;
            }
        }
        self.records += 1;
        self.bytes += stored.value().map_or(0, <[u8]>::len);
        let has_read_enough = !self.request.is_thorough && (self.records >= LEAST_RECORDS || self.bytes >= LEAST_BYTES);
        if has_read_enough && self.started.elapsed() > SEARCH_TIME {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }
}

fn of_record(topic: &str, stored: &Stored<'_>) -> Story {
    Story {
        state: State::Sent,
        reason: Some("Only Kafka has it. Its row was deleted, or it came from a logical message, another database or another producer.".to_owned()),
        id: stored.id().map(|id| String::from_utf8_lossy(unwrapped(id)).into_owned()),
        key: stored.key().map(<[u8]>::to_vec),
        topic: Some(topic.to_owned()),
        record: Some(stored.to_record()),
        ..Story::default()
    }
}

fn describe_unread(topic: &str, plans: &[Plan]) -> Option<String> {
    let likely = plans.iter().enumerate().filter(|(_, plan)| plan.is_likely());
    let mut ranges = likely.flat_map(|(partition, plan)| plan.unread().iter().map(move |range| (partition, range)));
    let name = |(partition, range): (usize, &Range<i64>)| {
        format!("offsets {} to {} of partition {partition}", range.start, range.end - 1)
    };
    let mut parts: Vec<String> = ranges.by_ref().take(MOST_RANGES_NAMED).map(name).collect();
    if let more @ 1.. = ranges.count() {
        parts.push(format!("{more} more such ranges"));
    }
    let others = plans.iter().filter(|plan| !plan.is_likely()).flat_map(Plan::unread);
    if let offsets @ 1.. = others.map(|range| range.end - range.start).sum::<i64>() {
        parts.push(format!("{offsets} offsets of the partitions that the key does not lead to"));
    }
    (!parts.is_empty()).then(|| {
        format!(
            "In topic {topic}: {}. A late or replayed copy may be there. --around TIME searches around another time, \
             and --thorough reads all.",
            parts.join(", ")
        )
    })
}
