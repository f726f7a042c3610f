//! The rows' side: what record each row should have given, and what Postgres says of its delivery.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use super::absence::TopicFacts;
use super::digest::{Digest, HeaderNames, Route, RowStatus, bucket_by_id, hash};
use super::identity::{Identity, IdentitySet};
use super::json;
use super::outboxes::{DeliveryFacts, EXTRAS, Outboxes};
use super::periods::SentTo;
use super::records::{Expected, name_hash};
use super::spill::Spill;
use crate::admin::selectors::{InTime, Selectors, has_key};
use crate::config::{Partitioner, Settings};
use crate::error::Result;
use crate::mapping::schemas::SchemaIds;
use crate::mapping::{Content, Event, Record, Role, RowKey, Rules, database_name, types};
use crate::pipeline::TableScan;
use crate::postgres::catalog::Table;
use crate::postgres::outbox::filter::Filter;
use crate::postgres::store::diverted::{self, Diversion, Outline, set_aside};
use crate::postgres::{Server, Sql};
use crate::telemetry::Health;

const MOST_NAMES: usize = 100_000;
/// Each costs a question to Kafka.
const MOST_SOUGHT: usize = 100;

pub(super) struct RowSource {
    pub(super) server: Server,
    selectors: Selectors,
    /// The keys that were asked for, and that no chosen row has had so far.
    pub(super) rowless_keys: Vec<String>,
    pub(super) outboxes: Outboxes,
    ignores_moves: bool,
    is_in_fleet: bool,
    /// Whether digests get [`json::with_meaning`], which is slow.
    pub(super) parses_json: bool,
    rules: Rules,
    partitioner: Partitioner,
    has_own_times: bool,
    held: IdentitySet,
    parked: IdentitySet,
    /// The [`outline_hash`] of each event that was discarded, in order.
    discarded: Vec<u64>,
    /// The events that were retried or redirected, by the same hashes.
    diverted: HashMap<u64, Diverted>,
    pub(super) latecomers: Arc<HashSet<u64>>,
    pub(super) topics: Vec<String>,
    pub(super) facts: Vec<TopicFacts>,
    /// The topics whose configuration could not be read.
    pub(super) undescribed: HashSet<String>,
    topic_numbers: HashMap<String, u32>,
    /// The topics of which all rows are read, whether or not they are chosen.
    widened: HashSet<String>,
    /// Those that the rows of each topic get today.
    pub(super) schemas_in_use: HashSet<(u32, SchemaIds)>,
    pub(super) header_names: HeaderNames,
    table_keys: Vec<String>,
}

#[derive(Clone, Copy)]
struct Diverted {
    at_ms: Option<i64>,
    /// The hash of the topic that it was sent to.
    sent_to: u64,
}

pub(super) struct Digested {
    pub(super) rows: Spill,
    pub(super) count: u64,
    pub(super) oldest_ms: Option<i64>,
    /// The [`name_hash`] of each id and each key, if the rows are few and chosen by their keys.
    pub(super) names: Option<HashSet<u64>>,
    /// Where their records should be, if they are very few and chosen by their keys.
    pub(super) expected: Option<Vec<Expected>>,
}

fn outline_hash(outline: &Outline<'_>) -> u64 {
    match outline.id {
        Some(id) => hash((outline.table, id)),
        None => hash((outline.table, outline.topic, outline.key)),
    }
}

impl RowSource {
    /// With `ignores_moves`, each delivered row should have a record where the settings would send it today.
    pub(super) async fn open(
        settings: &Settings,
        selectors: &Selectors,
        ignores_moves: bool,
        is_in_fleet: bool,
    ) -> Result<Self> {
        let sql = Sql::connect(settings.target()?).await?.giving_way(Duration::MAX).await?;
        let mut outboxes = Outboxes::open(&sql, settings).await?;
        for index in 0..outboxes.selections.len() {
            let table = &outboxes.selections[index].table;
            let InTime { dated, undated } = selectors.in_time(&sql, table, settings).await?;
            // A row without a date may be from any time, and is likelier than others never to have been sent.
            let in_time = undated.into_iter().fold(dated, Filter::or);
            let with_keys = selectors.with_keys(&sql, table, settings).await?;
            outboxes.choose(index, in_time, with_keys);
        }
        let mut source = Self {
            server: sql.server.clone(),
            selectors: selectors.clone(),
            rowless_keys: selectors.keys.clone(),
            ignores_moves,
            is_in_fleet,
            parses_json: false,
            rules: settings.rules.clone(),
            partitioner: settings.kafka.partitioner,
            has_own_times: settings.rules.has_own_times() && !settings.kafka.stamps_when_sent,
            held: IdentitySet::new(Vec::new()),
            parked: IdentitySet::new(Vec::new()),
            discarded: Vec::new(),
            diverted: HashMap::new(),
            latecomers: Arc::default(),
            topics: Vec::new(),
            facts: Vec::new(),
            undescribed: HashSet::new(),
            topic_numbers: HashMap::new(),
            widened: HashSet::new(),
            schemas_in_use: HashSet::new(),
            header_names: HeaderNames::new(&settings.rules),
            table_keys: outboxes.selections.iter().map(|selection| selection.table.key()).collect(),
            outboxes,
        };
        sql.close().await;
        source.read_set_aside(settings).await?;
        Ok(source)
    }

    /// An event goes from held to parked to diverted, and never back. They are read in that order, so that none slips through.
    pub(super) async fn read_set_aside(&mut self, settings: &Settings) -> Result<()> {
        if !self.outboxes.is_set_up {
            return Ok(());
        }
        let sql = Sql::reconnect(&self.server).await?.giving_way(Duration::MAX).await?;
        let [mut held, mut parked, mut discarded] = std::array::from_fn(|_| Vec::new());
        let hashes = |outline: Outline<'_>, row_key: Option<RowKey>| {
            IdentitySet::hashes(Identity::new(&outline, row_key.as_ref()))
        };
        set_aside::for_each_held(&sql, &settings.slot, |outline, key| held.extend(hashes(outline, key))).await?;
        set_aside::for_each_parked(&sql, &settings.slot, |outline, key| parked.extend(hashes(outline, key))).await?;
        let mut latecomers = HashSet::new();
        let note = |Diversion { outline, sent_to, at_ms }: Diversion<'_>| {
            let Some(sent_to) = sent_to else { return discarded.push(outline_hash(&outline)) };
            // An earlier release noted no topic for a letter that had none.
            if !sent_to.is_empty() {
                self.diverted.insert(outline_hash(&outline), Diverted { at_ms, sent_to: hash(sent_to) });
            }
            latecomers.insert(name_hash(outline.id.map(str::as_bytes), outline.key));
        };
        diverted::for_each(&sql, &settings.slot, note).await?;
        sql.close().await;
        self.latecomers = Arc::new(latecomers);
        self.held = IdentitySet::new(held);
        self.parked = IdentitySet::new(parked);
        discarded.sort_unstable();
        self.discarded = discarded;
        Ok(())
    }

    /// Whether a topic may have rows that are not chosen.
    fn leaves_rows_out(&self) -> bool {
        let Selectors { since, until, keys, .. } = &self.selectors;
        since.is_some() || until.is_some() || !keys.is_empty()
    }

    /// A row of a compacted topic may have been replaced by one that was not chosen. From now on those are read too, if any
    /// of these topics is compacted. Returns whether that adds rows.
    pub(super) fn widen(&mut self, topics: &BTreeSet<u32>) -> bool {
        if !self.leaves_rows_out() {
            return false;
        }
        let compacted =
            topics.iter().map(|&number| number as usize).filter(|&number| self.facts[number].is_compacted());
        self.widened = compacted.map(|number| self.topics[number].clone()).collect();
        if self.widened.is_empty() {
            return false;
        }
        for selection in &mut self.outboxes.selections {
            selection.filter = Filter::all();
        }
        true
    }

    pub(super) fn has_value_formats(&self) -> bool {
        self.outboxes.selections.iter().any(|selection| selection.table.block.value_format.is_some())
    }

    pub(super) fn scan(&self, settings: &Settings) -> TableScan {
        TableScan::start(settings, &Health::new(), &self.server, self.outboxes.selections.clone())
    }

    /// `progress` is told how many rows have been read, and about how many there are.
    pub(super) async fn digest_all(&mut self, settings: &Settings, progress: impl Fn(u64, u64)) -> Result<Digested> {
        // Under another schema, a row may have had another key.
        let names = (!self.selectors.keys.is_empty() && settings.rules.schemas.is_none()).then(HashSet::new);
        let expected = (!self.selectors.keys.is_empty()).then(Vec::new);
        let mut digested = Digested { rows: Spill::new(), count: 0, oldest_ms: None, names, expected };
        let schemas = settings.rules.schemas.as_ref().filter(|schemas| !schemas.is_pinned());
        let mut scan = self.scan(settings);
        let mut read = 0;
        while let Some(batch) = scan.next().await? {
            read += batch.events.len() as u64;
            progress(read, scan.expected_rows);
            for (event, extras) in batch.events.iter().zip(batch.extras.as_chunks::<EXTRAS>().0) {
                let Some(digest) = self.digest(event, extras) else { continue };
                let digest = Digest { position: digested.count.cast_signed(), ..digest };
                digested.rows.push(bucket_by_id(&digest), &digest)?;
                digested.count += 1;
                digested.oldest_ms = digested.oldest_ms.into_iter().chain(digest.time_ms).min();
                if let (Some(names), Content::Record(record)) = (&mut digested.names, &event.content) {
                    let ids = record.headers().filter(|(name, _)| *name == "id").map(|(_, id)| id);
                    names.extend(ids.chain([None]).map(|id| name_hash(id, record.key())));
                }
                if let Some(expected) = &mut digested.expected {
                    expected.push(Expected::of(&digest));
                }
                digested.expected.take_if(|expected| expected.len() > MOST_SOUGHT);
                digested.names.take_if(|names| names.len() > MOST_NAMES);
                if let (Some(schemas), Content::Record(record)) = (schemas, &event.content) {
                    let ids = schemas.named_by(record.key(), record.value(), || record.headers());
                    self.schemas_in_use.extend(ids.map(|ids| (digest.topic, ids)));
                }
            }
        }
        Ok(digested)
    }

    pub(super) fn topic_number(&mut self, topic: &str) -> u32 {
        if let Some(&number) = self.topic_numbers.get(topic) {
            return number;
        }
        let number = self.topics.len() as u32;
        self.topics.push(topic.to_owned());
        self.facts.push(TopicFacts { has_own_times: self.has_own_times, ..TopicFacts::default() });
        self.topic_numbers.insert(topic.to_owned(), number);
        number
    }

    /// `None` for a row that is neither chosen nor a rival of those that are.
    pub(super) fn digest(&mut self, event: &Event, extras: &[Option<i64>; EXTRAS]) -> Option<Digest> {
        let delivery = DeliveryFacts::read(extras);
        let is_chosen = delivery.is_in_time && self.selectors.chooses(event);
        if is_chosen {
            self.rowless_keys.retain(|key| !has_key(event, key));
        }
        if !is_chosen && !event.topic().is_some_and(|topic| self.widened.contains(topic)) {
            return None;
        }
        let table = usize::from(event.origin.table.unwrap_or_default());
        let tag = hash((table, delivery.tag));
        // An event that waited for its time is as old as that time. Nothing is known to be older than an unknown time.
        let is_delayed = delivery.due_us > delivery.written_us;
        let time_ms = delivery.time_ms.map(|time_ms| delivery.due_ms().map_or(time_ms, |due_ms| due_ms.max(time_ms)));
        let written_us = delivery.written_us.max(delivery.due_us);
        let digest = match &event.content {
            Content::Record(record) if !record.is_deferred() => self.digest_record(record, table, time_ms),
            _ => {
                // It may have fitted the schema that it was sent under.
                let topic = if self.rules.schemas.is_some() { event.topic() } else { None };
                if let Ok(topic) = self.rules.admit_topic(topic.map(str::as_bytes)) {
                    self.topic_number(topic);
                }
                Digest { body: tag, meaning: tag, key: tag, topic: Digest::NO_TOPIC, time_ms, ..Digest::default() }
            }
        };
        let outline =
            Outline { table: Some(&self.table_keys[table]), id: event.id(), topic: event.topic(), key: event.key() };
        let diverted = if self.diverted.is_empty() { None } else { self.diverted.get(&outline_hash(&outline)) };
        let status = match self.set_aside_as(event, table, &outline) {
            Some(status) => status,
            None if diverted.is_some_and(|diverted| Some(diverted.sent_to) != event.topic().map(hash)) => {
                RowStatus::Redirected
            }
            None if delivery.status == RowStatus::Delivered => {
                self.status_of_delivered(&delivery, table, event.topic(), diverted.and_then(|diverted| diverted.at_ms))
            }
            None => delivery.status,
        };
        Some(Digest { tag, written_us, status, is_chosen, is_delayed, ..digest })
    }

    fn set_aside_as(&self, event: &Event, table: usize, outline: &Outline<'_>) -> Option<RowStatus> {
        let table = &self.outboxes.selections[table].table;
        let is_in = |set: &IdentitySet| !set.is_empty() && set.may_contain(Identity::of_row(event, table));
        if is_in(&self.held) {
            Some(RowStatus::Held)
        } else if is_in(&self.parked) {
            Some(RowStatus::Parked)
        } else if !self.discarded.is_empty() && self.discarded.binary_search(&outline_hash(outline)).is_ok() {
            Some(RowStatus::Discarded)
        } else {
            None
        }
    }

    fn status_of_delivered(
        &self,
        delivery: &DeliveryFacts,
        table: usize,
        topic: Option<&str>,
        diverted_ms: Option<i64>,
    ) -> RowStatus {
        let Some(topic) = topic.filter(|_| !self.ignores_moves) else { return RowStatus::Delivered };
        let periods = &self.outboxes.periods[table];
        match periods.sent_to(periods.not_before(delivery.span, delivery.due_ms().max(diverted_ms)), topic) {
            SentTo::Here => RowStatus::Delivered,
            SentTo::OtherCluster => RowStatus::OtherCluster,
            SentTo::OtherTopic => RowStatus::OtherTopic,
            SentTo::Unsure => RowStatus::MaybeMoved,
        }
    }

    /// Whether the relay may have sent other events to this record's topic, whose rows are not among those that are judged.
    fn has_unread_rivals(&self, record: &Record) -> bool {
        let of_other_database = self.is_in_fleet && !is_of_database(record.topic(), &self.rules);
        let of_other_table = self.table_keys.len() > 1 && self.leaves_rows_out() && record.id().is_some();
        self.outboxes.has_relay && (of_other_database || of_other_table)
    }

    fn digest_record(&mut self, record: &Record, table: usize, time_ms: Option<i64>) -> Digest {
        let topic = self.topic_number(record.topic());
        let digest =
            Digest::of(topic, record.key(), record.value(), record.headers(), |name| self.header_names.add(name));
        let digest = if self.parses_json { json::with_meaning(digest, record.value()) } else { digest };
        let has_shared_id = !record.id().is_some_and(types::is_uuid) && self.has_unread_rivals(record);
        let facts = &mut self.facts[topic as usize];
        facts.has_shared_ids |= has_shared_id;
        facts.has_rows_without_id |= digest.id.is_none();
        facts.has_shared_keys |= has_shared_id || !has_unique_keys(&self.outboxes.selections[table].table);
        let route = Route::of(record, self.partitioner);
        Digest { route, time_ms: if self.has_own_times { Some(record.timestamp_ms()) } else { time_ms }, ..digest }
    }
}

/// Whether a topic has the database's name in its own, so that no other database feeds it.
pub(in crate::admin) fn is_of_database(topic: &str, rules: &Rules) -> bool {
    topic.contains(&database_name::in_topic(&rules.database))
}

fn has_unique_keys(table: &Table) -> bool {
    table.column(Role::Key).is_some_and(|key| key.name == "dedup_key" || Some(key) == table.column(Role::Id))
}
