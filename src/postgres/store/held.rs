//! Held events: `outbox_relay.held_events`, and their sums in `outbox_relay.held_topics`.

use std::collections::BTreeMap;

use pgwire_replication::Lsn;
use sha2::{Digest, Sha256};
use tokio_postgres::types::PgLsn;

use super::dead_letters::storable;
use crate::delivery::{HeldTopic, Progress};
use crate::error::{Error, Result};
use crate::mapping::{Content, Event, Origin, Record, RowKey};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::connect::Parameter;

const READ_BYTES: i64 = 1 << 20;

/// Every topic that is held or waited for.
pub(crate) async fn topics(sql: &Sql, slot: &str) -> Result<Vec<HeldTopic>> {
    let query = "select topic, cause, events, bytes from outbox_relay.held_topics where slot = $1 order by topic";
    let read = |row: &tokio_postgres::Row| {
        Ok(HeldTopic {
            topic: row.try_get(0)?,
            cause: row.try_get(1)?,
            events: row.try_get(2)?,
            bytes: row.try_get(3)?,
        })
    };
    sql.query(query, &[&slot]).await?.iter().map(read).collect()
}

/// The furthest position of any topic's last event.
pub(crate) async fn last_position(sql: &Sql, slot: &str) -> Result<Lsn> {
    let query = "select last.lsn from outbox_relay.held_topics as sums, lateral (
            select lsn from outbox_relay.held_events where (slot, topic) = (sums.slot, sums.topic) order by id desc limit 1
        ) as last where slot = $1 and last.lsn <= pg_current_wal_insert_lsn() order by 1 desc limit 1";
    let row = sql.query_opt(query, &[&slot]).await?;
    Ok(Lsn(row.map(|row| row.try_get::<_, PgLsn>(0)).transpose()?.map_or(0, u64::from)))
}

/// The topic and the number of each held event that has this id.
#[cfg(feature = "cli")]
pub(crate) async fn with_id(sql: &Sql, slot: &str, id: &str) -> Result<Vec<(String, i64)>> {
    // A logical message's id is only in its record.
    let query = "select topic, id, record from outbox_relay.held_events where slot = $1
        and (id_hash = hashtextextended($2, 0) and event_id = $2
            or id_hash = hashtextextended('', 0) and position(convert_to($2, 'UTF8') in record) > 0)
        order by id";
    let mut found = Vec::new();
    let visit = |row: tokio_postgres::Row| {
        if Record::from_stored_form(row.try_get(2)?, 0, None).id() == Some(id) {
            found.push((row.try_get(0)?, row.try_get(1)?));
        }
        Ok(())
    };
    sql.for_each(query, &[&slot, &id], visit).await?;
    Ok(found)
}

/// Whether any slot holds an event.
pub(crate) async fn has_any(sql: &Sql) -> Result<bool> {
    let query = "select from outbox_relay.held_topics where events > 0 limit 1";
    Ok(sql.query_opt(query, &[]).await?.is_some())
}

/// Records the causes of these topics, and that the relay waits for no other.
pub(crate) async fn note_causes(sql: &Sql, slot: &str, causes: &[(String, String)]) -> Result<()> {
    let (topics, causes): (Vec<&str>, Vec<String>) =
        causes.iter().map(|(topic, cause)| (topic.as_str(), storable(cause, sql.server.is_utf8()))).unzip();
    let upsert = "insert into outbox_relay.held_topics (slot, topic, cause) select $1, * from unnest($2, $3) order by 2
        on conflict (slot, topic) do update set cause = excluded.cause";
    sql.query(upsert, &[&slot, &topics, &causes]).await?;
    let delete = "delete from outbox_relay.held_topics where (slot, topic) in (
        select slot, topic from outbox_relay.held_topics where slot = $1 and events = 0 and topic <> all($2) for update skip locked)";
    sql.query(delete, &[&slot, &topics]).await?;
    Ok(())
}

/// Stores events in order, each with the cause of its topic's hold.
pub(crate) async fn store(
    sql: &Sql,
    slot: &str,
    tables: &[Table],
    events: &[(&Event, &str)],
    is_utf8: bool,
) -> Result<()> {
    let causes: BTreeMap<&str, &str> =
        events.iter().filter_map(|(event, cause)| Some((event.topic()?, *cause))).collect();
    let (sick_topics, causes): (Vec<&str>, Vec<String>) =
        causes.into_iter().map(|(topic, cause)| (topic, storable(cause, is_utf8))).unzip();
    let keys: Vec<String> = tables.iter().map(Table::key).collect();
    let records: Vec<(&Origin, &Record)> = events
        .iter()
        .filter_map(|(event, _)| match &event.content {
            Content::Record(record) => Some((&event.origin, record)),
            Content::Unmappable(_) => None,
        })
        .collect();
    let each = || records.iter();
    let table_name = |origin: &Origin| keys.get(usize::from(origin.table?)).map(String::as_str);
    let topics: Vec<&str> = each().map(|(_, record)| record.topic()).collect();
    let table_names: Vec<Option<&str>> = each().map(|(origin, _)| table_name(origin)).collect();
    // The id of a logical message finds no row, and may be text that this database cannot hold.
    let ids: Vec<Option<&str>> = each().map(|(origin, record)| origin.table.and(record.id())).collect();
    let fingerprints: Vec<Vec<u8>> = each().map(|(origin, record)| fingerprint(slot, origin, record)).collect();
    let lsns: Vec<PgLsn> = each().map(|(origin, _)| origin.lsn.into()).collect();
    let timestamps: Vec<i64> = each().map(|(_, record)| record.timestamp_ms()).collect();
    let partitions: Vec<Option<i32>> = each().map(|(_, record)| record.partition()).collect();
    let stored_forms: Vec<&[u8]> = each().map(|(_, record)| record.stored_form()).collect();
    let with_records = events.iter().filter(|(event, _)| matches!(event.content, Content::Record(_)));
    let row_key = |event: &Event| {
        Some(
            tables
                .get(usize::from(event.origin.table?))?
                .key_to_store(event.row_key.as_ref(), event.id())?
                .json()
                .to_owned(),
        )
    };
    let row_keys: Vec<Option<String>> = with_records.map(|(event, _)| row_key(event)).collect();
    // An earlier release would send a deferred record as it is, and refuses format 2.
    let formats: Vec<i32> = each().map(|(_, record)| if record.is_deferred() { 2 } else { 1 }).collect();
    let parameters: [&dyn Parameter; _] = [
        &slot,
        &topics,
        &table_names,
        &ids,
        &fingerprints,
        &lsns,
        &timestamps,
        &partitions,
        &stored_forms,
        &sick_topics,
        &causes,
        &row_keys,
        &formats,
    ];
    let stored = sql.query(include_str!("sql/hold.sql"), &parameters).await;
    stored.map(drop).map_err(|error| error.during("cannot hold events in table outbox_relay.held_events"))
}

/// Two events are one if they have the same content and the same position in the WAL. The position comes first, so that an
/// index on events without an id grows at its end.
fn fingerprint(slot: &str, origin: &Origin, record: &Record) -> Vec<u8> {
    let hash = Sha256::new().chain_update(slot).chain_update([0]).chain_update(record.stored_form()).finalize();
    [&origin.lsn.to_be_bytes(), &origin.ordinal.to_be_bytes(), &hash[..12]].concat()
}

pub(crate) async fn remove(sql: &Sql, slot: &str, topic: &str, ids: &[i64]) -> Result<()> {
    let parameters: [&dyn Parameter; _] = [&slot, &topic, &ids];
    sql.query(include_str!("sql/unhold.sql"), &parameters).await?;
    let delete = "delete from outbox_relay.held_topics where slot = $1 and topic = $2 and events = 0";
    sql.query(delete, &parameters[..2]).await?;
    Ok(())
}

/// Reads one topic's events in order, while no other process may.
pub(crate) struct HeldEvents<'a> {
    sql: Sql,
    slot: &'a str,
    topic: &'a str,
    read_to: i64,
    last: i64,
}

impl<'a> HeldEvents<'a> {
    /// Waits for any other reader of the topic. The events are those that are stored by then.
    pub(crate) async fn open(sql: Sql, slot: &'a str, topic: &'a str) -> Result<Self> {
        // The transaction has the lock and nothing else, so it holds back no vacuum. A frozen process loses it.
        sql.begin(&["idle_in_transaction_session_timeout = '25s'"]).await?;
        let parameters: [&dyn Parameter; _] = [&slot, &topic];
        let lock = "select pg_advisory_xact_lock(hashtext('outbox_relay.held'), hashtext($1 || ' ' || $2))";
        sql.query(lock, &parameters).await?;
        let last = "select coalesce(max(id), 0) from outbox_relay.held_events where slot = $1 and topic = $2";
        let last = sql.query_one(last, &parameters).await?.try_get(0)?;
        Ok(Self { sql, slot, topic, read_to: 0, last })
    }

    /// Leaves out all but this event.
    #[cfg(feature = "cli")]
    pub(crate) fn narrow_to(&mut self, number: i64) {
        (self.read_to, self.last) = (number - 1, number);
    }

    /// Whether the event that a release's progress record names is still held.
    pub(crate) async fn has(&self, sent: &Progress) -> Result<bool> {
        let query = "select from outbox_relay.held_events
            where slot = $1 and topic = $2 and id = $3 and lsn = $4 and timestamp_ms = $5";
        let (number, lsn) = (sent.ordinal.cast_signed(), PgLsn::from(sent.commit.lsn.0));
        let parameters: [&dyn Parameter; _] = [&self.slot, &self.topic, &number, &lsn, &(sent.commit.time_us / 1000)];
        Ok(self.sql.query_opt(query, &parameters).await?.is_some())
    }

    /// Empty after the last.
    pub(crate) async fn next(&mut self, tables: &[Table]) -> Result<Vec<Event>> {
        let parameters: [&dyn Parameter; _] = [&self.slot, &self.topic, &self.read_to, &self.last, &READ_BYTES];
        let rows = self.sql.query(include_str!("sql/read_held.sql"), &parameters).await?;
        let keys: Vec<String> = tables.iter().map(Table::key).collect();
        let mut events = Vec::new();
        for row in rows {
            if !matches!(row.try_get::<_, i16>("format")?, 1 | 2) {
                return Err(Error::setup(format!(
                    "a later release of the relay has held events of topic {}, in a format that this release cannot \
                     read",
                    self.topic
                ))
                .with_hint("Run that release to send them. They stay in Postgres until then."));
            }
            self.read_to = row.try_get("id")?;
            let table_name: Option<&str> = row.try_get("table_name")?;
            let index = keys.iter().position(|key| Some(key.as_str()) == table_name);
            let record = Record::from_stored_form(
                row.try_get("record")?,
                row.try_get("timestamp_ms")?,
                row.try_get("partition")?,
            );
            let origin = Origin {
                table: index.map(|index| index as u16),
                has_status: index.is_some_and(|index| tables[index].is_marked()),
                lsn: row.try_get::<_, PgLsn>("lsn")?.into(),
                ordinal: self.read_to.cast_unsigned(),
                commit_time_us: record.timestamp_ms().saturating_mul(1000),
                held: Some(self.read_to),
                ..Origin::default()
            };
            let row_key = row.try_get::<_, Option<&str>>("row_key")?.map(RowKey::from_json);
            events.push(Event { origin, content: Content::Record(record), row_key });
        }
        Ok(events)
    }

    pub(crate) async fn close(self) {
        drop(self.sql.rollback().await);
        self.sql.close().await;
    }
}

/// How many seconds the topic's oldest event has been held.
#[cfg(feature = "cli")]
pub(crate) async fn age_s(sql: &Sql, slot: &str, topic: &str) -> Result<Option<i64>> {
    let query = "select date_part('epoch', now() - held_at)::bigint from outbox_relay.held_events
        where slot = $1 and topic = $2 order by id limit 1";
    let row = sql.query_opt(query, &[&slot, &topic]).await?;
    Ok(row.map(|row| row.try_get(0)).transpose()?)
}
