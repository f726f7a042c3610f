//! Reading dead letters back, and settling them.

use std::collections::HashSet;

use tokio_postgres::Row;
use tokio_postgres::types::PgLsn;

use super::diverted;
use crate::error::Result;
use crate::mapping::{Parts, Record, RecordArena, RowKey, SourceRow};
use crate::pgoutput::Column;
use crate::postgres::Sql;

const PAGE_LETTERS: usize = 2000;
const BATCH_BYTES: i64 = 4 << 20;

/// What is known about a letter, without the event itself.
pub(crate) struct Summary {
    pub(crate) id: i64,
    #[cfg(feature = "cli")]
    pub(crate) parked_at: std::time::SystemTime,
    pub(crate) error: String,
    #[cfg(feature = "cli")]
    pub(crate) attempts: i32,
    pub(crate) table: Option<String>,
    pub(crate) event_id: Option<String>,
    pub(crate) topic: Option<String>,
    pub(crate) key: Option<Vec<u8>>,
}

pub(crate) struct Letter {
    pub(crate) summary: Summary,
    pub(crate) lsn: u64,
    /// The transaction that wrote its row, if that is known.
    pub(crate) xid: Option<u32>,
    pub(crate) timestamp_ms: i64,
    pub(crate) body: Body,
    pub(crate) row_key: Option<RowKey>,
}

pub(crate) enum Body {
    Record(Record),
    Row(SourceRow),
}

fn summary(row: &Row) -> Result<Summary> {
    Ok(Summary {
        id: row.try_get("id")?,
        #[cfg(feature = "cli")]
        parked_at: row.try_get("parked_at")?,
        error: row.try_get("error")?,
        #[cfg(feature = "cli")]
        attempts: row.try_get("attempts")?,
        table: row.try_get("table_name")?,
        event_id: row.try_get("event_id")?,
        topic: row.try_get("topic")?,
        key: row.try_get("key")?,
    })
}

/// A letter must be of the slot, and meet all else that is set.
pub(crate) struct Wanted {
    pub(crate) slot: String,
    pub(crate) ids: Vec<i64>,
    pub(crate) topics: Vec<String>,
    /// Times, as Postgres writes them.
    pub(crate) since: Option<String>,
    pub(crate) until: Option<String>,
    pub(crate) error: Option<String>,
}

/// The first and the last of a range of ids.
pub(crate) type Page = (i64, i64);

/// The wanted letters, a page at a time, so that neither memory nor a snapshot grows with their number. One that is parked
/// later is not among them.
pub(crate) struct Letters {
    wanted: Wanted,
    /// The ids that no page has had yet.
    left: Option<Page>,
}

impl Letters {
    pub(crate) async fn find(sql: &Sql, wanted: Wanted) -> Result<Self> {
        let ends = sql.query_one("select min(id), max(id) from outbox_relay.dead_letters", &[]).await?;
        let left = ends.try_get::<_, Option<i64>>(0)?.zip(ends.try_get(1)?);
        Ok(Self { wanted, left })
    }

    /// The least of the wanted ids that the slot has no letter for.
    pub(crate) async fn missing_id(&self, sql: &Sql) -> Result<Option<i64>> {
        let query = "select min(given) from unnest($2) as given
            where not exists (select from outbox_relay.dead_letters where id = given and slot || '' = $1)";
        Ok(sql.query_one(query, &[&self.wanted.slot, &self.wanted.ids]).await?.try_get(0)?)
    }

    pub(crate) async fn next_page(&mut self, sql: &Sql) -> Result<Option<Page>> {
        let Some((first, last)) = self.left else { return Ok(None) };
        // With a second bound and stale statistics, Postgres would expect few rows, and sort all that are left.
        let query = format!(
            "select max(id) from (select id from outbox_relay.dead_letters
                where id >= $1 and ($2 = '{{}}' or id = any($2)) order by id limit {PAGE_LETTERS}) as page"
        );
        let end: Option<i64> = sql.query_one(&query, &[&first, &self.wanted.ids]).await?.try_get(0)?;
        let end = end.map(|end| end.min(last));
        self.left = end.filter(|end| *end < last).map(|end| (end + 1, last));
        Ok(end.map(|end| (first, end)))
    }

    /// Runs the statement that has the page's wanted letters between `start` and `end`.
    async fn query(&self, sql: &Sql, start: &str, (first, last): Page, end: &str) -> Result<Vec<Row>> {
        let Wanted { slot, ids, topics, since, until, error } = &self.wanted;
        let statement = format!("{start}\n{}{end}", include_str!("sql/wanted_letters.sql"));
        sql.query(&statement, &[slot, &first, &last, ids, topics, since, until, error]).await
    }

    /// Of those that no page has had yet.
    #[cfg(feature = "cli")]
    pub(crate) async fn count(&self, sql: &Sql) -> Result<i64> {
        let Some(left) = self.left else { return Ok(0) };
        self.query(sql, "select count(*) from", left, "").await?.first().map_or(Ok(0), |row| Ok(row.try_get(0)?))
    }

    #[cfg(feature = "cli")]
    pub(crate) async fn summaries(&self, sql: &Sql, page: Page) -> Result<Vec<Summary>> {
        let select = "select id, parked_at, error, attempts, table_name, event_id, topic, key from";
        self.query(sql, select, page, "order by id").await?.iter().map(summary).collect()
    }

    /// Returns their ids in order.
    #[cfg(feature = "cli")]
    pub(crate) async fn discard(&self, sql: &Sql, page: Page) -> Result<Vec<i64>> {
        let noting = diverted::noting_discarded();
        let end =
            format!("returning id, slot, table_name, event_id, topic, key), {noting} select id from gone order by id");
        let rows = self.query(sql, "with gone as (delete from", page, &end).await?;
        rows.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    /// The page's ids in order, in batches that are small enough to be read whole.
    pub(crate) async fn batches(&self, sql: &Sql, page: Page) -> Result<Vec<Vec<i64>>> {
        let select = "select id, coalesce(octet_length(key), 0) + coalesce(octet_length(value), 0)
            + (select coalesce(sum(octet_length(part)), 0) from unnest(header_values || column_values) as part)
            + (select coalesce(sum(octet_length(bytes)), 0) from outbox_relay.dead_letter_pieces where letter = id) from";
        let mut batches = Vec::new();
        let mut batch = Vec::new();
        let mut bytes = 0;
        for row in self.query(sql, select, page, "order by id").await? {
            batch.push(row.try_get(0)?);
            bytes += row.try_get::<_, i64>(1)?;
            if bytes >= BATCH_BYTES {
                batches.push(std::mem::take(&mut batch));
                bytes = 0;
            }
        }
        batches.extend(Some(batch).filter(|batch| !batch.is_empty()));
        Ok(batches)
    }

    /// Of some ids that were found among them, in order.
    pub(crate) async fn read(&self, sql: &Sql, ids: &[i64]) -> Result<Vec<Letter>> {
        let query =
            "select *, row_key::text as row_key_text, case when age(written_by) > 0 then written_by::text::bigint end as xid
            from outbox_relay.dead_letters where id = any($1) order by id";
        sql.query(query, &[&ids]).await?.iter().map(letter).collect()
    }
}

/// Locks those of the letters that are still there and that no other transaction has locked, and returns their ids.
pub(crate) async fn lock(sql: &Sql, ids: &[i64]) -> Result<HashSet<i64>> {
    let query = "select id from outbox_relay.dead_letters where id = any($1) for update skip locked";
    sql.query(query, &[&ids]).await?.iter().map(|row| Ok(row.try_get(0)?)).collect()
}

fn letter(row: &Row) -> Result<Letter> {
    let summary = summary(row)?;
    let timestamp_ms = row.try_get("timestamp_ms")?;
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
    let row_key = row.try_get::<_, Option<&str>>("row_key_text")?.map(RowKey::from_json);
    let xid = row.try_get::<_, Option<i64>>("xid")?.map(|xid| xid as u32);
    Ok(Letter { summary, xid, row_key, lsn: row.try_get::<_, PgLsn>("lsn")?.into(), timestamp_ms, body })
}

/// For letters that were delivered, each to one of these topics.
pub(crate) async fn remove(sql: &Sql, ids: &[i64], topics: &[&str]) -> Result<()> {
    diverted::note_retried(sql, ids, topics).await?;
    sql.execute("delete from outbox_relay.dead_letters where id = any($1)", &[&ids]).await?;
    Ok(())
}

pub(crate) async fn count_failure(sql: &Sql, ids: &[i64], error: &str) -> Result<()> {
    let statement = "update outbox_relay.dead_letters set attempts = attempts + 1, error = $2 where id = any($1)";
    sql.execute(statement, &[&ids, &error]).await?;
    Ok(())
}
