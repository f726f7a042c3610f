//! Parked events, in `outbox_relay.dead_letters`.

use sha2::{Digest, Sha256};
use tokio_postgres::types::PgLsn;
use tokio_postgres::{Row, Transaction};

use super::Sql;
use super::catalog::Table;
use crate::error::{Error, Result, printable};
use crate::mapping::{Content, Event, Parts, Record, RecordArena, SourceRow};
use crate::pgoutput::Column;

/// Text that the database is sure to accept. A letter that could not be stored would hold the relay up for ever.
pub(crate) fn storable(text: &str, is_utf8: bool) -> String {
    let escape = |c: char| if is_utf8 || c.is_ascii() { c.to_string() } else { c.escape_unicode().to_string() };
    printable(text).chars().take(2000).map(escape).collect()
}

pub(super) struct Parking<'a> {
    pub(super) slot: &'a str,
    pub(super) table: Option<&'a Table>,
    pub(super) event: &'a Event,
    pub(super) error: &'a str,
    pub(super) attempts: u32,
    pub(super) is_utf8: bool,
}

impl Parking<'_> {
    pub(super) async fn store(&self, transaction: &Transaction<'_>) -> Result<i64> {
        let event = self.event;
        let (record, row) = match &event.content {
            Content::Record(record) => (Some(record), None),
            Content::Unmappable(bad) => (None, Some(&bad.row)),
        };
        let storable = |text| storable(text, self.is_utf8);
        // A row's id came out of this database, and a retry finds the row by it.
        let id = event.id().map(|id| if self.table.is_some() { id.to_owned() } else { storable(id) });
        let headers = || record.map(Record::headers);
        let columns = || row.map(|row| row.columns.iter());
        let stored = transaction
            .query_one(
                include_str!("sql/park.sql"),
                &[
                    &self.slot,
                    &self.fingerprint(),
                    &storable(self.error),
                    &self.attempts.cast_signed(),
                    &self.table.map(Table::key),
                    &id,
                    &event.topic().map(storable),
                    &event.key(),
                    &PgLsn::from(event.origin.lsn),
                    &record.map_or(event.origin.commit_time_us / 1000, Record::timestamp_ms),
                    &record.and_then(Record::partition_key),
                    &record.and_then(Record::partition),
                    &record.and_then(Record::value),
                    &headers().map(|headers| headers.map(|(name, _)| name.as_bytes()).collect::<Vec<_>>()),
                    &headers().map(|headers| headers.map(|(_, value)| value).collect::<Vec<_>>()),
                    &columns().map(|columns| columns.map(|column| &column.name).collect::<Vec<_>>()),
                    &columns().map(|columns| columns.map(|column| column.type_oid).collect::<Vec<_>>()),
                    &columns().map(|columns| columns.map(|column| column.type_modifier).collect::<Vec<_>>()),
                    &row.map(|row| &row.values),
                ],
            )
            .await;
        Ok(stored.map_err(|error| Error::from(error).during("cannot park an event"))?.try_get(0)?)
    }

    /// Two events are one if their id and content are the same or, without an id, their content and place in the WAL.
    fn fingerprint(&self) -> Vec<u8> {
        let mut hash = Sha256::new();
        let mut add = |field: Option<&[u8]>| {
            hash.update(field.map_or(u64::MAX, |bytes| bytes.len() as u64).to_be_bytes());
            hash.update(field.unwrap_or_default());
        };
        let event = self.event;
        add(self.table.map(Table::key).as_deref().map(str::as_bytes));
        match event.id() {
            Some(id) => add(Some(id.as_bytes())),
            None => [event.origin.lsn, event.origin.ordinal].iter().for_each(|number| add(Some(&number.to_be_bytes()))),
        }
        match &event.content {
            Content::Unmappable(bad) => bad.row.values.iter().for_each(|value| add(value.as_deref())),
            Content::Record(record) => {
                let headers = record.headers().flat_map(|(name, value)| [Some(name.as_bytes()), value]);
                let fields = [Some(record.topic().as_bytes()), record.key(), record.partition_key(), record.value()];
                fields.into_iter().chain(headers).for_each(add);
            }
        }
        hash.finalize().to_vec()
    }
}

/// What is known about a letter, without the event itself.
pub(crate) struct Summary {
    pub(crate) id: i64,
    pub(crate) parked_at: std::time::SystemTime,
    pub(crate) error: String,
    pub(crate) attempts: i32,
    pub(crate) table: Option<String>,
    pub(crate) event_id: Option<String>,
    pub(crate) topic: Option<String>,
    pub(crate) key: Option<Vec<u8>>,
}

pub(crate) struct Letter {
    pub(crate) summary: Summary,
    pub(crate) lsn: u64,
    pub(crate) timestamp_ms: i64,
    pub(crate) body: Body,
}

pub(crate) enum Body {
    Record(Record),
    Row(SourceRow),
}

fn summary(row: &Row) -> Result<Summary> {
    Ok(Summary {
        id: row.try_get("id")?,
        parked_at: row.try_get("parked_at")?,
        error: row.try_get("error")?,
        attempts: row.try_get("attempts")?,
        table: row.try_get("table_name")?,
        event_id: row.try_get("event_id")?,
        topic: row.try_get("topic")?,
        key: row.try_get("key")?,
    })
}

pub(crate) async fn list(sql: &Sql, slot: &str) -> Result<Vec<Summary>> {
    let query = "select id, parked_at, error, attempts, table_name, event_id, topic, key
        from outbox_relay.dead_letters where slot = $1 order by id";
    sql.query(query, &[&slot]).await?.iter().map(summary).collect()
}

pub(crate) async fn count(sql: &Sql, slot: &str) -> Result<i64> {
    let query = "select count(*) from outbox_relay.dead_letters where slot = $1";
    Ok(sql.query_typed_one(query, &[(&slot, tokio_postgres::types::Type::TEXT)]).await?.try_get(0)?)
}

/// `locking` is empty, or a clause such as `for update`.
pub(crate) async fn read(
    client: &impl tokio_postgres::GenericClient,
    slot: &str,
    id: i64,
    locking: &str,
) -> Result<Option<Letter>> {
    let query = format!("select * from outbox_relay.dead_letters where slot = $1 and id = $2 {locking}");
    let Some(row) = client.query_opt(&query, &[&slot, &id]).await? else { return Ok(None) };
    let (summary, timestamp_ms) = (summary(&row)?, row.try_get("timestamp_ms")?);
    let body = match row.try_get::<_, Option<Vec<String>>>("column_names")? {
        Some(names) => {
            let (types, modifiers): (Vec<u32>, Vec<i32>) =
                (row.try_get("column_types")?, row.try_get("column_modifiers")?);
            let column = |((name, type_oid), type_modifier)| Column { name, type_oid, type_modifier };
            let columns = names.into_iter().zip(types).zip(modifiers).map(column).collect();
            Body::Row(SourceRow { columns, values: row.try_get("column_values")? })
        }
        None => {
            let (names, values): (Vec<&[u8]>, Vec<Option<&[u8]>>) =
                (row.try_get("header_names")?, row.try_get("header_values")?);
            let parts = Parts {
                topic: summary.topic.as_deref().unwrap_or_default(),
                id: summary.event_id.as_deref(),
                key: summary.key.as_deref(),
                partition_key: row.try_get("partition_key")?,
                value: row.try_get("value")?,
                timestamp_ms,
                partition: row.try_get("partition")?,
            };
            let names = names.iter().map(|name| str::from_utf8(name).unwrap_or_default());
            Body::Record(RecordArena::default().build(&parts, names.zip(values.iter().copied())))
        }
    };
    Ok(Some(Letter { summary, lsn: row.try_get::<_, PgLsn>("lsn")?.into(), timestamp_ms, body }))
}

pub(crate) async fn remove(transaction: &Transaction<'_>, id: i64) -> Result<()> {
    transaction.execute("delete from outbox_relay.dead_letters where id = $1", &[&id]).await?;
    Ok(())
}

pub(crate) async fn count_failure(transaction: &Transaction<'_>, id: i64, error: &str) -> Result<()> {
    let statement = "update outbox_relay.dead_letters set attempts = attempts + 1, error = $2 where id = $1";
    transaction.execute(statement, &[&id, &error]).await?;
    Ok(())
}
