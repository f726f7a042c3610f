//! The list of rows that were passed over unsent: `outbox_relay.unsent_rows`.

use std::collections::HashSet;

use crate::delivery::audit::ListChange;
use crate::error::Result;
use crate::mapping::{Naming, RowTag, UnsentCause};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;

const MOST_NEW_ROWS: usize = 10_000;
const LEAST_OLDER_ROWS: usize = 500;

pub(crate) struct Listed {
    pub(crate) number: i64,
    pub(crate) tag: RowTag,
    /// It was excluded, and by the `only` that the table has now. A wider one is not meant for old rows.
    pub(crate) may_be_sent: bool,
    /// If it is not in the table now, it never will be.
    pub(crate) is_final: bool,
}

/// The part of a table's list that one review takes.
#[derive(Default)]
pub(crate) struct Chosen {
    pub(crate) rows: Vec<Listed>,
    /// The last of the rows that have never been reviewed.
    pub(crate) last_new: Option<i64>,
    pub(crate) has_more_new: bool,
    /// The last of the older rows, if more may follow.
    pub(crate) lap_at: Option<i64>,
}

pub(in crate::postgres) fn only_sql(table: &Table) -> String {
    table.block.only.as_ref().map(ToString::to_string).unwrap_or_default()
}

/// Of the changes to one row, the last counts.
pub(crate) async fn change(sql: &Sql, slot: &str, tables: &[Table], changes: &[ListChange]) -> Result<()> {
    if changes.is_empty() {
        return Ok(());
    }
    let facts: Vec<(String, String)> = tables.iter().map(|table| (table.key(), only_sql(table))).collect();
    let mut seen = HashSet::new();
    let mut last: Vec<&ListChange> =
        changes.iter().rev().filter(|change| seen.insert((change.table, &change.tag))).collect();
    last.reverse();
    let (names, onlys): (Vec<&str>, Vec<&str>) =
        last.iter().map(|change| &facts[usize::from(change.table)]).map(|(name, only)| (&**name, &**only)).unzip();
    let namings: Vec<String> = last.iter().map(|change| change.tag.naming.encode()).collect();
    let tags: Vec<String> = last.iter().map(|change| serde_json::json!(change.tag.values).to_string()).collect();
    let word = |cause| match cause {
        UnsentCause::Excluded => "excluded",
        UnsentCause::Dropped => "dropped",
        UnsentCause::Declared => "declared",
    };
    let causes: Vec<Option<&str>> = last.iter().map(|change| change.cause.map(word)).collect();
    sql.execute(include_str!("sql/note_unsent.sql"), &[&slot, &names, &onlys, &namings, &tags, &causes]).await.map(drop)
}

/// The indexes of the tables that have unsent rows, each with a bound on the serials among those.
pub(crate) async fn tables_with_any(sql: &Sql, slot: &str, tables: &[Table]) -> Result<Vec<(u16, Option<i64>)>> {
    let query = "select place - 1 from unnest($2) with ordinality as given (name, place),
        lateral (select from outbox_relay.unsent_rows where slot = $1 and table_name = name limit 1) as any_row";
    let greatest = "select max((tag ->> 0)::bigint) from outbox_relay.unsent_rows
        where slot = $1 and table_name = $2 and naming = $3";
    let names: Vec<String> = tables.iter().map(Table::key).collect();
    let mut found = Vec::new();
    for row in sql.query(query, &[&slot, &names]).await? {
        let index = row.try_get::<_, i64>(0)? as usize;
        let mut bound = None;
        if let Some(column) = tables[index].serial() {
            let naming = RowTag::of_serial(column, 0).naming.encode();
            bound = match sql.briefly(sql.query_one(greatest, &[&slot, &names[index], &naming])).await {
                Ok(row) => row.try_get(0)?,
                // The list is too long to be read now.
                Err(error) if error.is_of_statement() => Some(i64::MAX),
                Err(error) => return Err(error),
            };
        }
        found.push((index as u16, bound));
    }
    Ok(found)
}

/// The ways in which any slot has named a table's unsent rows.
pub(crate) async fn namings(sql: &Sql, table: &Table) -> Result<Vec<Naming>> {
    let query =
        "select naming from outbox_relay.unsent_rows where table_name = $1 and naming > $2 order by naming limit 1";
    let mut namings = Vec::new();
    let mut last = String::new();
    while let Some(row) = sql.query_opt(query, &[&table.key(), &last]).await? {
        last = row.try_get(0)?;
        namings.extend(Naming::decode(&last));
    }
    Ok(namings)
}

pub(crate) async fn choose(sql: &Sql, slot: &str, table: &Table, lap_at: i64) -> Result<Chosen> {
    let (most_new, least_older) = (MOST_NEW_ROWS as i64, LEAST_OLDER_ROWS as i64);
    let query = include_str!("sql/choose_unsent.sql");
    let only = only_sql(table);
    let mut chosen = Chosen::default();
    let (mut new, mut older) = (Vec::new(), Vec::new());
    for row in sql.query(query, &[&slot, &table.key(), &lap_at, &most_new, &least_older, &only]).await? {
        let number: i64 = row.try_get("number")?;
        match row.try_get("part")? {
            "new" => new.push(number),
            "lap" => older.push(number),
            _ => {}
        }
        if let (Some(naming), Ok(values)) =
            (Naming::decode(row.try_get("naming")?), serde_json::from_str(row.try_get("tag")?))
        {
            chosen.rows.push(Listed {
                number,
                tag: RowTag { naming: naming.into(), values },
                may_be_sent: row.try_get("may_be_sent")?,
                is_final: row.try_get("is_final")?,
            });
        }
    }
    chosen.last_new = new.iter().copied().max();
    chosen.has_more_new = new.len() == MOST_NEW_ROWS;
    if older.len() >= LEAST_OLDER_ROWS {
        chosen.lap_at = older.into_iter().max();
    }
    Ok(chosen)
}

/// Takes these rows off the list, and records how far the table has agreed with it.
pub(crate) async fn reviewed(sql: &Sql, slot: &str, table: &Table, done: &[i64], agreed_to: Option<i64>) -> Result<()> {
    if done.is_empty() && agreed_to.is_none() {
        return Ok(());
    }
    let statement =
        "with done as (delete from outbox_relay.unsent_rows where slot = $1 and table_name = $2 and number = any($3))
        update outbox_relay.tables set reviewed_to = $4 where slot = $1 and table_name = $2 and reviewed_to < $4";
    sql.execute(statement, &[&slot, &table.key(), &done, &agreed_to]).await.map(drop)
}
