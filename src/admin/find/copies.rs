//! What Kafka holds of the events. It reads the likeliest records first, and says which it had no time for.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::story::{State, Story};
use super::{Find, Found, MOST_EVENTS};
use crate::admin::selectors::{is_named, unwrapped};
use crate::admin::verify::Route;
use crate::config::Partitioner;
use crate::error::{ErrorKind, Result};
use crate::mapping::is_legal_topic;
use crate::sink::kafka::reading::{Plan, Stored, TopicReader};
use crate::sink::kafka::{Cluster, partition_hash};

const MOST_RANGES_NAMED: usize = 6;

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
    let mut has_more = false;
    let visit =
        |topic: &str, stored: &Stored<'_>| has_more |= !take(&mut found.events, &request.id_or_key, topic, stored);
    if let Err(error) = reader.read_likeliest(&mut plans, request.is_thorough, visit) {
        found.not_searched.push(format!("A part of Kafka: {}", error.message()));
    }
    if has_more {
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
    let is_asked_for = request.topics.iter().any(|own| own == topic);
    let stories: Vec<&Story> =
        found.events.iter().filter(|story| is_asked_for || story.topics.contains(topic)).collect();
    // Without a row, the key may or may not have chosen the partition.
    let guess = Route::Hashed(partition_hash(request.id_or_key.as_bytes(), partitioner));
    let route = |story: &&Story| story.record.as_ref().map_or(Route::Any, |record| Route::of(record, partitioner));
    let routes: Vec<Route> = if stories.is_empty() { vec![guess] } else { stories.iter().map(route).collect() };
    let is_likely = |partition, count| routes.iter().any(|route| route.may_lead_to(partition, count));
    let mut times_ms: Vec<i64> =
        around_ms.into_iter().chain(stories.iter().flat_map(|story| story.times_ms.clone())).collect();
    times_ms.dedup();
    let (plans, has_hidden) = reader.plan(topic, is_likely, &times_ms)?;
    if plans.is_empty() {
        found.not_searched.push(format!("Topic {topic}, which kafka does not have."));
    }
    if has_hidden {
        found.not_searched.push(format!("The newest records of topic {topic}, which an open transaction hides."));
    }
    Ok(plans)
}

/// Gives a record to the stories whose it is, or else one of its own if it is wanted. Returns false if there is no room for it.
fn take(stories: &mut Vec<Story>, wanted: &str, topic: &str, stored: &Stored<'_>) -> bool {
    let (mut is_owned, mut has_room) = (false, true);
    for story in stories.iter_mut().filter(|story| story.owns(stored)) {
        is_owned = true;
        has_room &= story.add_copy(topic, stored);
    }
    if is_owned || !is_named(stored.key(), wanted) && !is_named(stored.id(), wanted) {
        return has_room;
    }
    if stories.len() >= MOST_EVENTS {
        return false;
    }
    let mut story = of_record(topic, stored);
    story.add_copy(topic, stored);
    stories.push(story);
    true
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
