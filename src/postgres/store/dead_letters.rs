//! Parking events in `outbox_relay.dead_letters`.

use sha2::{Digest, Sha256};
use tokio_postgres::types::PgLsn;

use super::pieces;
use crate::error::{Reason, Result, printable};
use crate::mapping::{Content, Event, Record, RowKey};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;

/// Text that the database is sure to accept. A letter that could not be stored would hold the relay up for ever.
pub(crate) fn storable(text: &str, is_utf8: bool) -> String {
    let escape = |c: char| if is_utf8 || c.is_ascii() { c.to_string() } else { c.escape_unicode().to_string() };
    printable(text).chars().take(2000).map(escape).collect()
}

/// For a dead letter's error, and for `$error` in a mark.
#[expect(clippy::disallowed_methods, reason = "it is stored beside the payload")]
pub(crate) fn storable_reason(reason: &Reason, is_utf8: bool) -> String {
    storable(reason.whole(), is_utf8)
}

pub(crate) struct Parking<'a> {
    pub(crate) slot: &'a str,
    pub(crate) table: Option<&'a Table>,
    pub(crate) event: &'a Event,
    pub(crate) error: &'a str,
    pub(crate) attempts: u32,
    pub(crate) is_utf8: bool,
}

impl Parking<'_> {
    pub(crate) async fn store(&self, sql: &Sql) -> Result<i64> {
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
        let stored = sql
            .query_one(
                include_str!("sql/park.sql"),
                &[
                    &self.slot,
                    &self.fingerprint(),
                    &storable_reason(&event.reason(self.error), self.is_utf8),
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
                    &self
                        .table
                        .and_then(|table| table.key_to_store(event.row_key.as_ref(), event.id()))
                        .as_ref()
                        .map(RowKey::json),
                    &event.origin.xid.map(|xid| xid.to_string()),
                ],
            )
            .await;
        let letter = stored.map_err(|error| error.during("cannot park an event"))?.try_get(0)?;
        if let Content::Unmappable(bad) = &event.content
            && let Some(cut) = &bad.cut
        {
            pieces::store(sql, letter, cut).await.map_err(|error| error.during("cannot park an oversized event"))?;
        }
        Ok(letter)
    }

    /// Two events are one if their id and content are the same or, without an id, their content and position in the WAL.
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
            None => {
                add(Some(&event.origin.lsn.to_be_bytes()));
                add(Some(&event.origin.ordinal.to_be_bytes()));
            }
        }
        match &event.content {
            Content::Unmappable(bad) => {
                for value in &bad.row.values {
                    add(value.as_deref());
                }
                if let Some(cut) = &bad.cut {
                    add(Some(&cut.bytes.digest()));
                }
            }
            Content::Record(record) => {
                let headers = record.headers().flat_map(|(name, value)| [Some(name.as_bytes()), value]);
                let fields = [Some(record.topic().as_bytes()), record.key(), record.partition_key(), record.value()];
                for field in fields.into_iter().chain(headers) {
                    add(field);
                }
            }
        }
        hash.finalize().to_vec()
    }
}

pub(crate) async fn count(sql: &Sql, slot: &str) -> Result<i64> {
    let query = "select count(*) from outbox_relay.dead_letters where slot = $1";
    Ok(sql.query_one(query, &[&slot]).await?.try_get(0)?)
}
