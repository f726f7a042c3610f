//! The steps of `verify`: rows, records, matching, and the second reading of the rows.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::absence::CLOCK_SLACK_MS;
use super::matching::Matcher;
use super::outboxes::{EXTRAS, row_columns};
use super::periods::Periods;
use super::records::{Records, Search};
use super::repair::Repair;
use super::report::{Fate, Listed, Noted, Report, Tally};
use super::rows::{Digested, RowSource};
use super::spill::Spill;
use super::{difference, neighbours, versions};
use crate::admin::outlet::Outlet;
use crate::admin::selectors::Selectors;
use crate::clock::unix_time_us;
use crate::config::Settings;
use crate::delivery::{Limits, OnBadRecord};
use crate::error::{Error, ErrorKind, Result};
use crate::mapping::{Content, Event};
use crate::pipeline::{Context, EventWriter, Patience, Pipeline};
use crate::sink::kafka::Cluster;
use crate::sink::kafka::reading::{self, TopicReader};
use crate::telemetry::Health;

/// Without a relay's state nothing says which rows are on their way, so another program gets this long to send them.
const GRACE_TIME: Duration = Duration::from_secs(3);

pub(crate) struct Verify {
    pub(crate) rows: Selectors,
    pub(crate) is_repair: bool,
    /// Of the repair, in events a second.
    pub(crate) rate: Option<NonZeroU32>,
    /// Events that were sent to another cluster or topic are judged too.
    pub(crate) ignores_moves: bool,
    /// The settings of the fleet, if the database is in one.
    pub(crate) fleet: Option<Settings>,
}

impl Verify {
    /// Whether the chosen rows are likely to be younger than most of their topics' records.
    fn starts_late(&self) -> bool {
        self.rows.since.is_some() || !self.rows.keys.is_empty()
    }
}

/// `progress` is told how many rows and records have been read, and about how many there are.
pub(crate) async fn verify(settings: &Settings, request: &Verify, progress: impl Fn(u64, u64)) -> Result<Report> {
    let settings = &if request.is_repair { settings.clone() } else { settings.without_registering() };
    if let Some(schemas) = &settings.rules.schemas {
        schemas.allow_deferral();
    }
    let cluster = Arc::new(Cluster::new(settings, &Health::quiet())?);
    let mut source = RowSource::open(settings, &request.rows, request.ignores_moves, request.fleet.is_some()).await?;
    source.outboxes.identify(&cluster).await?;
    let mut changes: Vec<String> = source.outboxes.periods.iter().flat_map(Periods::changes).collect();
    changes.sort();
    changes.dedup();
    // A glance settles most runs. It reads only the chosen rows, and with `--since` or `--key` only the likely records.
    let (mut tally, mut records) = compare(&cluster, &mut source, settings, request, true, &progress).await?;
    let is_widened = tally.has_absent() && source.widen(&tally.topics_with_absent);
    let may_be_unread = tally.has_absent() && request.starts_late()
        || records.is_partial && tally.has_any(&[Fate::Different, Fate::Expired, Fate::Compacted]);
    if is_widened || may_be_unread {
        (tally, records) = compare(&cluster, &mut source, settings, request, false, &progress).await?;
    }
    // A poller's records have no id, and their JSON may be written in another way.
    if tally.has_strays && (tally.has_absent() || tally.has_any(&[Fate::Different])) {
        source.parses_json = true;
        (tally, records) = compare(&cluster, &mut source, settings, request, false, &progress).await?;
    }
    for &number in &tally.topics_with_absent {
        let topic = &source.topics[number as usize];
        if records.topics.get(number as usize).is_none_or(|contents| contents.partitions.is_empty()) {
            tracing::warn!("kafka has no topic {topic}");
        } else if source.undescribed.contains(topic) && request.is_repair {
            return Err(Error::setup(format!(
                "cannot read the configuration of topic {topic}, so a repair might put an old event behind a newer one that \
                 compaction has kept. Nothing was sent"
            ))
            .with_hint("Allow DescribeConfigs on that topic, or leave it out with --topic."));
        } else if source.undescribed.contains(topic) {
            tracing::warn!(
                "cannot read the configuration of topic {topic}, so what compaction removed counts as missing"
            );
        }
    }
    let Records { by_key, keys_found, topics, digests, is_partial } = records;
    let rewritten = tally.rewritten;
    let may_have_other_forms = tally.may_have_other_forms || !source.outboxes.has_relay;
    let unknown_keys = source.rowless_keys.iter().filter(|key| !keys_found.contains(*key)).cloned().collect();
    drop(digests);
    let mut report = match tally.lost.take().filter(|lost| !lost.is_empty()) {
        None => name_and_repair(&cluster, &mut source, settings, tally, None).await?,
        Some(lost) => {
            // An event may have been parked and discarded since the first reading.
            source.read_set_aside(settings).await?;
            let (context, _) = Context::for_kafka(settings)?;
            let limits = Limits { on_bad_record: OnBadRecord::Halt, ..settings.limits };
            let mut pipeline = Pipeline::new(&context, EventWriter::start(&context, &source.server, &[]), limits);
            let repairing = pipeline.send_all(Patience::default(), |feed| async move {
                let slot = source.outboxes.is_set_up.then_some(&settings.slot);
                let outlet = Outlet::new(feed, request.rate, &source.server, slot);
                let repair = Repair::new(&cluster, &source, outlet, topics, &lost).await?;
                name_and_repair(&cluster, &mut source, settings, tally, Some(repair)).await
            });
            Box::pin(repairing).await.map_err(|error| match error.kind() {
                ErrorKind::BadRecord => Error::setup(error.message()).during("the repair stopped"),
                _ => error,
            })?
        }
    };
    report.listed.extend(by_key);
    Ok(Report { unknown_keys, changes, may_have_other_forms, rewritten, is_partial, ..report })
}

async fn compare(
    cluster: &Arc<Cluster>,
    source: &mut RowSource,
    settings: &Settings,
    request: &Verify,
    is_glance: bool,
    progress: impl Fn(u64, u64),
) -> Result<(Tally, Records)> {
    let selectors = &request.rows;
    let started = Instant::now();
    let Digested { rows, count, oldest_ms, names, expected } =
        source.digest_all(settings, |read, all| progress(read, 2 * all)).await?;
    let since_ms = oldest_ms.map(|time| time.saturating_sub(CLOCK_SLACK_MS));
    let mut theirs = Spill::new();
    if let Some(fleet) = &request.fleet {
        let is_dated = selectors.since.is_some() && !settings.rules.has_own_times();
        let since = since_ms.filter(|_| is_dated).and_then(|time| jiff::Timestamp::from_millisecond(time).ok());
        theirs =
            neighbours::digest(source, fleet, settings, &selectors.keys, since.map(|time| time.to_string())).await?;
    }
    if !source.outboxes.has_relay && count > 0 {
        tokio::time::sleep_until((started + GRACE_TIME).into()).await;
    }
    // A key whose row is gone can still be looked for in the topics that were named.
    if !source.rowless_keys.is_empty() {
        for topic in &selectors.topics {
            source.topic_number(topic);
        }
    }
    let reads_part = is_glance && request.starts_late() && source.rowless_keys.is_empty();
    let search = Search {
        topics: source.topics.clone(),
        header_names: source.header_names.clone(),
        keys: source.rowless_keys.clone(),
        names,
        since_ms: since_ms.filter(|_| reads_part),
        expected: expected.filter(|_| reads_part),
        parses_json: source.parses_json,
        schemas: settings.rules.schemas.clone(),
        latecomers: source.latecomers.clone(),
    };
    let records = search.run(cluster, |read| progress(count + read, 2 * count)).await?;
    let configs = reading::describe_topics(cluster, &source.topics).await;
    source.undescribed.clear();
    for (number, (config, contents)) in configs.into_iter().zip(&records.topics).enumerate() {
        let facts = &mut source.facts[number];
        facts.retention = config.and_then(|config| config.retention);
        facts.tombstone_retention = config.and_then(|config| config.tombstone_retention);
        facts.partitions.clone_from(&contents.partitions);
        if config.is_none() {
            source.undescribed.insert(source.topics[number].clone());
        }
    }
    let rows = versions::rows_as_sent(source, settings, rows, &records).await?;
    let mut tally = Tally::new(!selectors.keys.is_empty(), request.is_repair);
    Matcher::run([&rows, &theirs, &records.digests], source.facts.clone(), unix_time_us() / 1000, &mut tally)?;
    Ok((tally, records))
}

/// Empty unless the event has a record that is unlike its row.
async fn differences(cluster: &Arc<Cluster>, source: &RowSource, event: &Event, noted: Noted) -> Vec<String> {
    let (Fate::Different | Fate::Ambiguous, Some((partition, offset))) = (noted.fate, noted.location) else {
        return Vec::new();
    };
    if let Some(own) = noted.own_partition {
        return vec![format!("the partition: kafka has {partition}, and the row gives {own}")];
    }
    let Content::Record(ours) = &event.content else { return Vec::new() };
    let (cluster, ours, names) = (cluster.clone(), ours.clone(), source.header_names.clone());
    let read = move || {
        let is_compared = |name: &str| name == "id" || name != "lsn" && names.contains(name);
        TopicReader::new(&cluster)
            .ok()?
            .read_one(ours.topic(), partition, offset, |theirs| difference::describe(&ours, &theirs, is_compared))
    };
    tokio::task::spawn_blocking(read).await.ok().flatten().unwrap_or_default()
}

/// Reads the rows again, for as long as one that is to be listed or repaired is still to come.
async fn name_and_repair(
    cluster: &Arc<Cluster>,
    source: &mut RowSource,
    settings: &Settings,
    tally: Tally,
    mut repair: Option<Repair>,
) -> Result<Report> {
    let mut unnamed = tally.noted();
    let mut report = Report { counts: tally.counts, ..Report::default() };
    if unnamed.is_empty() {
        return Ok(report);
    }
    let mut scan = source.scan(settings);
    while (!unnamed.is_empty() || repair.as_ref().is_some_and(Repair::wants_more))
        && let Some(batch) = scan.next().await?
    {
        for (event, extras) in batch.events.into_iter().zip(batch.extras.as_chunks::<EXTRAS>().0) {
            let Some(row) = source.digest(&event, extras) else { continue };
            if let Some(noted) = unnamed.iter().position(|noted| noted.tag == row.tag).map(|at| unnamed.remove(at)) {
                let table = &source.outboxes.selections[usize::from(event.origin.table.unwrap_or_default())].table;
                report.listed.push(Listed {
                    fate: noted.fate,
                    id: event.id().map(str::to_owned),
                    topic: event.topic().map(str::to_owned),
                    key: event.key().map(<[u8]>::to_vec),
                    table: Some(table.key()),
                    row: Some(row_columns(&event, table)),
                    location: noted.location,
                    differences: differences(cluster, source, &event, noted).await,
                });
            }
            if let Some(repair) = &mut repair {
                repair.offer(&row, event, &mut report).await?;
            }
        }
    }
    if let Some(repair) = repair {
        repair.finish(&mut report).await?;
    }
    Ok(report)
}
