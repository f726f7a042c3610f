//! The audit's queries of a table. Each reads by index, and writes nothing to it.

use pgwire_replication::Lsn;
use tokio_postgres::types::PgLsn;

use super::filter::Filter;
use super::finder;
use super::review::review;
use super::rows::needs;
use super::tags::Listed;
use crate::config::quote;
use crate::delivery::audit::{Account, Answer, AuditIndex, Bounds, Passed, Question};
use crate::error::{Error, Result};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::store::state;

/// `table` is an index of `tables`.
pub(crate) async fn answer(sql: &Sql, slot: &str, tables: &[Table], table: u16, question: &Question) -> Result<Answer> {
    if *question != Question::WriteCounts {
        return ask(sql, slot, &tables[usize::from(table)], question).await;
    }
    let oids: Vec<u32> = tables.iter().map(|table| table.oid).collect();
    let rows = sql.query(include_str!("sql/write_counts.sql"), &[&oids]).await?;
    Ok(Answer { write_counts: rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?, ..Answer::default() })
}

async fn ask(sql: &Sql, slot: &str, table: &Table, question: &Question) -> Result<Answer> {
    let mut answer = Answer::default();
    let writers =
        async || Ok::<_, Error>(sql.query_one(include_str!("sql/writers.sql"), &[&table.oid]).await?.try_get(0)?);
    match question {
        Question::Serials(ranges) => {
            answer.writers = writers().await?;
            sql.briefly(find_serials(sql, table, ranges, &mut answer)).await?;
        }
        Question::PendingSince(xid) => {
            answer.writers = writers().await?;
            sql.briefly(find_pending(sql, slot, table, *xid, &mut answer)).await?;
        }
        Question::Unsent { lap_at } => answer.reviewed = review(sql, slot, table, *lap_at).await?,
        Question::WriteCounts => {}
    }
    // Not the flushed position: an asynchronous commit can be seen before it is flushed.
    let wal_end: PgLsn = sql.query_one("select pg_current_wal_insert_lsn()", &[]).await?.try_get(0)?;
    Ok(Answer { wal_end: Lsn(wal_end.into()), ..answer })
}

async fn find_serials(sql: &Sql, table: &Table, ranges: &[(i64, i64)], answer: &mut Answer) -> Result<()> {
    let name = table.name.to_sql();
    let serial = quote(table.serial().map(String::as_str).unwrap_or_default());
    let most = Bounds::USUAL.rows;
    let query = format!(
        "select (select max({serial})::bigint from {name}), array(
            select found.serial from unnest($1, $2) as hole (first, last), lateral (
                select outbox.{serial}::bigint as serial from {name} as outbox
                where outbox.{serial} between hole.first and hole.last order by outbox.{serial} limit {most}
            ) as found limit {most}
        )"
    );
    let (firsts, lasts): (Vec<i64>, Vec<i64>) = ranges.iter().copied().unzip();
    let row = sql.query_one(&query, &[&firsts, &lasts]).await;
    let row = row.map_err(needs(sql, table, "select"))?;
    answer.top = row.try_get(0)?;
    answer.serials = row.try_get(1)?;
    Ok(())
}

async fn find_pending(sql: &Sql, slot: &str, table: &Table, since: Option<u64>, answer: &mut Answer) -> Result<()> {
    let filter =
        since.map_or_else(Filter::none, |xid| Filter::owed_since(table, slot, xid)).without(Filter::held(table));
    let filter = filter.without(Listed::read(sql, table).await?.declared()).without(super::schedule::is_listed(table));
    let query = format!(
        "select pg_snapshot_xmin(pg_current_snapshot())::text::bigint,
            array(select {} from {} where {filter} limit {})",
        finder::label_sql(table),
        table.name.to_sql(),
        Bounds::USUAL.rows
    );
    let row = sql.query_one(&query, &[]).await.map_err(needs(sql, table, "select"))?;
    answer.xmin = row.try_get::<_, i64>(0)?.cast_unsigned();
    answer.ids = row.try_get::<_, Vec<Option<String>>>(1)?.into_iter().flatten().collect();
    Ok(())
}

/// Passes every row that the table has now. `None` if it cannot be audited, or not read just now.
pub(crate) async fn pass_existing(sql: &Sql, table: &Table) -> Option<Passed> {
    match table.audit_index.as_ref()? {
        AuditIndex::Serial(column) => {
            let mut answer = Answer::default();
            sql.briefly(find_serials(sql, table, &[], &mut answer)).await.ok()?;
            Some(Passed::Serials { column: column.clone(), account: Account::up_to(answer.top) })
        }
        AuditIndex::Status => Some(Passed::WrittenBefore(state::transaction_ids(sql).await.ok()?.1.cast_unsigned())),
    }
}
