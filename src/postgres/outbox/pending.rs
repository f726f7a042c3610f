//! How many of a table's rows wait to be delivered, for `status`.

use super::bookmark::Bookmark;
use super::filter::Filter;
use super::rows::needs;
use super::schedule;
use super::tags::Listed;
use crate::error::Result;
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::store::state::TableState;

pub(crate) struct Pending {
    pub(crate) rows: i64,
    /// Those that are not counted above, because their time has not come.
    pub(crate) early_rows: i64,
    /// The pending rows that were written after the given transaction.
    pub(crate) new_rows: i64,
}

/// Reads the table once.
pub(crate) async fn count(
    sql: &Sql,
    table: &Table,
    state: Option<&TableState>,
    has_held: bool,
    since_xid: Option<u64>,
) -> Result<Pending> {
    let horizon = state.and_then(|state| state.horizon);
    let mut owed = Filter::owed(table, state);
    let declared = Listed::read(sql, table).await?.declared();
    // Marks speak for themselves.
    let state = if table.pending().is_none() { state } else { None };
    let resent = match state.and_then(|state| Some((Bookmark::decode(state.bookmark.as_ref()?)?, state.resend_after))) {
        Some((bookmark, Some(_))) => bookmark.sent(sql, table, &owed).await?,
        Some((bookmark, None)) => bookmark.resent_beyond(horizon),
        None => None,
    };
    if let Some(resent) = resent {
        owed = owed.without(resent);
    }
    let tally = state.and_then(|state| state.tally.total());
    // The tally cannot stand for a row that is newer than all it counts, however many of its own rows have been deleted.
    let tallied = tally.map_or_else(Filter::none, |count| Filter::written_up_to(count.greatest_xid));
    let tallied = owed.clone().and(tallied);
    let new = since_xid.map_or_else(Filter::none, |xid| Filter::all().without(Filter::written_up_to(xid as u32)));
    let held = if has_held && Filter::tells_held(table) { Filter::held(table) } else { Filter::none() };
    let stored = held.or(schedule::is_listed(table));
    let early = schedule::is_early(table);
    let query = format!(
        "select count(*), count(*) filter (where {tallied}), count(*) filter (where {}),
            count(*) filter (where ({new}) and not ({early})), count(*) filter (where {early})
        from {} where {}",
        tallied.clone().and(stored.clone()),
        table.name.to_sql(),
        owed.without(declared).or(stored).of_events(table),
    );
    let row = sql.query_one(&query, &[]).await.map_err(needs(sql, table, "select"))?;
    let (all, tallied, stored): (i64, i64, i64) = (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
    let early: i64 = row.try_get(4)?;
    // An event that is held or on the schedule is settled, and is still owed.
    let settled = tally.map_or(0, |count| count.events.try_into().unwrap_or(i64::MAX)).min(tallied);
    Ok(Pending { rows: (all - (settled - stored).max(0) - early).max(0), early_rows: early, new_rows: row.try_get(3)? })
}

/// Whether the table has a row for each insert in the slot's WAL that is not settled. It has `pending` pending rows.
pub(crate) async fn accounts_for(
    sql: &Sql,
    table: &Table,
    state: Option<&TableState>,
    inserts: i64,
    pending: i64,
) -> Result<bool> {
    let inserts = inserts.saturating_sub_unsigned(state.map_or(0, |state| state.tally.open_events()));
    if inserts <= pending {
        return Ok(true);
    }
    // Only a mark or `only` can show that a row which is still in the WAL is not owed.
    if pending == 0 && table.pending().is_none() && table.block.only.is_none() {
        return Ok(false);
    }
    let recent = Filter::undelivered(&table.clone().without_status(), state.and_then(|state| state.horizon));
    let query =
        format!("select count(*) from (select from {} where {recent} limit {inserts}) as recent", table.name.to_sql());
    Ok(sql.query_one(&query, &[]).await.map_err(needs(sql, table, "select"))?.try_get::<_, i64>(0)? == inserts)
}

/// Whether anything has been deleted from the table or its partitions, by the server's statistics.
pub(crate) async fn has_deletions(sql: &Sql, table: &Table) -> Result<bool> {
    let query = "select from (select $1::oid union select relid::oid from pg_partition_tree($1::oid)) as parts (part)
        where pg_stat_get_tuples_deleted(part) > 0 limit 1";
    Ok(sql.query_opt(query, &[&table.oid]).await?.is_some())
}
