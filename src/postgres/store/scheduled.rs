//! The schedule: `outbox_relay.scheduled_events`, which has an entry for each row that waits for its time.

use std::collections::HashSet;
use std::time::Duration;

use pgwire_replication::Lsn;
use postgres_protocol::escape::escape_literal;
use tokio_postgres::types::PgLsn;

use crate::delivery::SentScheduled;
use crate::error::{Error, Result};
use crate::mapping::{Content, Event, Origin, Parts, RecordArena, RowKey};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;

/// What the schedule has for one table.
pub(crate) struct Outlook {
    /// The table's index among the names that were asked for.
    pub(crate) index: usize,
    pub(crate) has_due: bool,
    /// How long until the first entry that is not due yet, or an hour.
    pub(crate) next_in: Duration,
}

pub(crate) async fn add(sql: &Sql, slot: &str, tables: &[Table], events: &[&Event]) -> Result<()> {
    let mut seen = HashSet::new();
    let row = |event: &&'_ Event| Some((usize::from(event.origin.table?), event.row_key.clone()?, event.origin));
    // One statement cannot change an entry twice, so only a row's last event counts.
    let mut rows: Vec<(usize, RowKey, Origin)> = events.iter().rev().filter_map(row).collect();
    rows.retain(|(table, key, _)| seen.insert((*table, key.json().to_owned())));
    rows.reverse();
    let names: Vec<String> = rows.iter().map(|(table, ..)| tables[*table].key()).collect();
    let oids: Vec<u32> = rows.iter().map(|(table, ..)| tables[*table].oid).collect();
    let keys: Vec<&str> = rows.iter().map(|(_, key, _)| key.json()).collect();
    let times: Vec<i64> = rows.iter().map(|(.., origin)| origin.not_before_us.unwrap_or(0)).collect();
    let lsns: Vec<PgLsn> = rows.iter().map(|(.., origin)| origin.xid.map_or(0, |_| origin.lsn).into()).collect();
    let added = sql.execute(include_str!("sql/schedule.sql"), &[&slot, &names, &oids, &keys, &times, &lsns]).await;
    added.map(drop).map_err(|error| error.during("cannot put events on the schedule"))
}

pub(crate) async fn remove(sql: &Sql, numbers: &Vec<i64>) -> Result<()> {
    sql.execute("delete from outbox_relay.scheduled_events where number = any($1)", &[numbers]).await.map(drop)
}

/// It includes the entries of rows that were deleted a short while ago.
pub(crate) async fn count(sql: &Sql, slot: &str) -> Result<i64> {
    let query = "select count(*) from outbox_relay.scheduled_events where slot = $1";
    Ok(sql.query_one(query, &[&slot]).await?.try_get(0)?)
}

/// Tables without entries are left out.
pub(crate) async fn outlook(sql: &Sql, slot: &str, names: &Vec<String>) -> Result<Vec<Outlook>> {
    let read = |row: &tokio_postgres::Row| {
        Ok(Outlook {
            index: row.try_get::<_, i64>(0)? as usize,
            has_due: row.try_get(1)?,
            next_in: Duration::try_from_secs_f64(row.try_get(2)?).unwrap_or_default(),
        })
    };
    sql.query(include_str!("sql/schedule_outlook.sql"), &[&slot, names]).await?.iter().map(read).collect()
}

/// The numbers of the first entries that are due, each after its table's index among `names`.
pub(crate) async fn due(
    sql: &Sql,
    slot: &str,
    names: &Vec<String>,
    without: &Vec<i64>,
    up_to: Option<Lsn>,
    most: usize,
) -> Result<Vec<(usize, i64)>> {
    let up_to = up_to.map(|position| PgLsn::from(position.0));
    let rows =
        sql.query(include_str!("sql/schedule_due.sql"), &[&slot, names, without, &up_to, &(most as i64)]).await?;
    rows.iter().map(|row| Ok((row.try_get::<_, i64>(0)? as usize, row.try_get(1)?))).collect()
}

/// Stand-ins for the events among these that still have entries. They serve only to mark the rows and remove the entries.
pub(crate) async fn left_of(sql: &Sql, slot: &str, tables: &[Table], sent: &SentScheduled) -> Result<Vec<Event>> {
    let query = "select number, table_name, row_key::text from outbox_relay.scheduled_events
        where slot = $1 and number = any($2) and listed_at <= 'epoch'::timestamptz + ($3 || ' microseconds')::interval";
    let record = RecordArena::default().build(&Parts::default(), std::iter::empty());
    let read = |row: &tokio_postgres::Row| {
        let name: &str = row.try_get(1)?;
        let index = tables.iter().position(|table| table.key() == name);
        let origin = Origin {
            table: index.map(|index| index as u16),
            has_status: index.is_some_and(|index| tables[index].is_marked()),
            commit_time_us: sent.read_at_us,
            scheduled: row.try_get(0)?,
            ..Origin::default()
        };
        Ok(Event {
            origin,
            content: Content::Record(record.clone()),
            row_key: Some(RowKey::from_json(row.try_get(2)?)),
        })
    };
    sql.query(query, &[&slot, &sent.numbers, &sent.read_at_us]).await?.iter().map(read).collect()
}

/// Follows tables that were renamed or dropped. Fails if entries remain that no session with these tables would send.
pub(crate) async fn match_tables(sql: &Sql, slot: &str, tables: &[Table]) -> Result<()> {
    let next_table = "select table_name, table_oid,
            exists (select from pg_class where oid = table_oid) or to_regclass(table_name) is not null
        from outbox_relay.scheduled_events where slot = $1 and table_name > $2 order by table_name limit 1";
    let scheduled = || tables.iter().filter(|table| table.not_before_column().is_some());
    let mut name = String::new();
    while let Some(row) = sql.query_opt(next_table, &[&slot, &name]).await? {
        name = row.try_get(0)?;
        let (oid, exists): (u32, bool) = (row.try_get(1)?, row.try_get(2)?);
        let entries = format!("slot = {} and table_name = {}", escape_literal(slot), escape_literal(&name));
        let cancel = format!("delete from outbox_relay.scheduled_events where {entries}");
        if scheduled().any(|table| table.key() == name) {
            continue;
        } else if let Some(renamed) = scheduled().find(|table| table.oid == oid) {
            let rename = format!("update outbox_relay.scheduled_events set table_name = $1 where {entries}");
            sql.execute(&rename, &[&renamed.key()]).await?;
        } else if exists {
            let problem =
                format!("events of table {name} wait for their time, but the settings give that table no not_before");
            return Err(Error::settings(problem)
                .with_hint(format!("Set not_before for it again. To give those events up instead, run: {cancel}")));
        } else {
            sql.execute(&cancel, &[]).await?;
        }
    }
    Ok(())
}
