//! Tables that join a slot which is in use: by `init`, or by matching a pattern while the relay runs.

use std::collections::HashSet;
use std::time::Duration;

use super::catalog::{self, Definition, Table, new_table_trigger, patterns, publication};
use super::outbox::filter::Filter;
use super::outbox::{audit_queries, clues, rows};
use super::setup::{self, Existing, fresh_state};
use super::store::state::{self, SlotOrigin, State, TableState};
use super::{Server, Sql};
use crate::config::{Settings, TableName};
use crate::error::{Error, Result, printable};
use crate::mapping::advice::warnings::Mapping;

/// A table that matches a pattern and is younger than the publication can have had no row delivered.
pub(crate) async fn decide(
    sql: &Sql,
    settings: &Settings,
    state: &State,
    table: &Table,
    existing: Option<Existing>,
) -> Result<Existing> {
    // Oids wrap around, so a table also counts that the event trigger has published in the transaction that made it.
    let query =
        "select from pg_publication_rel entry join pg_attribute created on attrelid = prrelid and attname = 'ctid'
        where prrelid = $1 and prpubid = $2 and entry.xmin = created.xmin";
    let is_young = state.publication_oid.is_some_and(|oid| table.oid > oid)
        || sql.query_opt(query, &[&table.oid, &state.publication_oid]).await?.is_some();
    let is_matched = patterns::matches(sql, settings).await?.iter().any(|(_, oid)| *oid == table.oid);
    setup::decide(sql, table, existing.or((is_young && is_matched).then_some(Existing::Send))).await
}

/// Publishes the tables, and returns the states that they are to be recorded with.
pub(crate) async fn publish(
    sql: &Sql,
    settings: &Settings,
    new: &[Table],
    choices: &[Existing],
    notes: &mut Vec<String>,
) -> Result<Vec<TableState>> {
    if !new.is_empty() {
        // The handover takes them on, since only it can tell which of their rows the old server has sent.
        state::handover::refuse_if_awaited(sql, &settings.slot).await?;
    }
    let is_own = publication::is_own(sql, &settings.publication).await?;
    let (ended_before, _) = state::transaction_ids(sql).await?;
    let coverage = setup::publish(sql, settings, new, is_own, notes).await?;
    setup::outwait_writers(sql, &new.iter().collect::<Vec<_>>(), notes).await?;
    let mut added = Vec::new();
    for ((table, coverage), choice) in new.iter().zip(&coverage).zip(choices) {
        // A resend is owed even under `skip`: a relay still running with the old settings passes over the new rows.
        let horizon = (*choice == Existing::Skip).then_some(ended_before);
        let resend_after = Some(state::transaction_ids(sql).await?.1);
        let passed = audit_queries::pass_existing(sql, table).await;
        added.push(TableState { horizon, resend_after, passed, ..fresh_state(settings, table, coverage) });
    }
    Ok(added)
}

/// The tables that match a pattern and that the slot does not have.
pub(crate) async fn newcomers(sql: &Sql, settings: &Settings, state: &State) -> Result<Vec<TableName>> {
    let mut matches = patterns::matches(sql, settings).await?;
    let names: HashSet<&str> = state.tables.iter().map(|table| table.name.as_str()).collect();
    let oids: HashSet<u32> = state.tables.iter().filter_map(|table| publication::table_oid(&table.identity)).collect();
    matches.retain(|(name, oid)| !oids.contains(oid) && !names.contains(name.to_string().as_str()));
    Ok(matches.into_iter().map(|(name, _)| name).collect())
}

pub(crate) fn not_relayed(name: &TableName) -> Error {
    Error::setup(format!("table {name} matches outbox.tables, and is not relayed yet")).with_hint(
        "Run `outbox-relay init`, and all of the table's rows will be sent. If it is not an outbox, narrow the \
         pattern.",
    )
}

/// Adds every newcomer that can be added. Returns how many tables the slot has now, and why one could not be.
pub(crate) async fn take_on_newcomers(server: &Server, settings: &Settings) -> Result<(usize, Option<Error>)> {
    let sql = Sql::reconnect(server).await?.giving_way(Duration::from_secs(1)).await?;
    let read = async || {
        Ok::<_, Error>(State::read(&sql, &settings.slot).await?.filter(|state| state.origin != SlotOrigin::Making))
    };
    let Some(mut state) = read().await? else { return Ok((0, None)) };
    let mut failure = new_table_trigger::require(&sql, settings).await.err();
    if !newcomers(&sql, settings, &state).await?.is_empty() {
        let _lock = state::lock(&sql, &settings.slot).await?;
        state = read().await?.unwrap_or(state);
        for name in newcomers(&sql, settings, &state).await? {
            match take_on(&sql, settings, &state, &name).await {
                Ok(added) => state.tables.extend(added),
                Err(error) => {
                    let waiting = not_relayed(&name);
                    let hint = format!("{} {}", error.hint().unwrap_or_default(), waiting.hint().unwrap_or_default());
                    failure = Some(error.during(waiting.message()).with_hint(hint.trim_start()));
                }
            }
        }
    }
    sql.close().await;
    Ok((state.tables.len(), failure))
}

async fn take_on(sql: &Sql, settings: &Settings, state: &State, name: &TableName) -> Result<Vec<TableState>> {
    let definition = Definition::find(sql, name, settings).await?.ok_or_else(|| catalog::missing(name))?;
    let table = Table::map(sql, &definition, settings).await?;
    let clues = &clues::read(sql, &definition, None).await?;
    let mapping = Mapping { layout: &table.layout, block: &table.block, names: &settings.rules.columns, clues };
    if let Some(refusal) = mapping.unused_columns(&name.to_string(), definition.has_block) {
        return Err(refusal);
    }
    let new = std::slice::from_ref(&table);
    setup::check_usable(sql, settings, new).await?;
    setup::check_marks(sql, new).await?;
    // Without this right its resend would fail, and hold up every other table.
    rows::any(sql, &table, &Filter::all()).await?;
    let choice = decide(sql, settings, state, &table, None).await?;
    let mut notes = Vec::new();
    let added = publish(sql, settings, new, &[choice], &mut notes).await?;
    state::replace_tables(sql, &settings.slot, &[], &added).await?;
    notes.push(format!("table {name} matches outbox.tables, and is relayed from its first row"));
    for note in notes {
        tracing::info!(table = %name, "{}", printable(&note));
    }
    Ok(added)
}

/// Lets go of the tables that came by a pattern and were dropped. The stream describes them, so their events are still sent.
pub(crate) async fn forget_dropped(sql: &Sql, settings: &Settings) -> Result<()> {
    let Some(state) = State::read(sql, &settings.slot).await? else { return Ok(()) };
    let matches = patterns::matches(sql, settings).await?;
    for recorded in &state.tables {
        let Some(name) = TableName::parse(&recorded.name) else { continue };
        let Some(oid) = publication::table_oid(&recorded.identity) else { continue };
        let is_matched = patterns::is_only_matched(settings, &name);
        if is_matched && matches.iter().all(|(other, _)| *other != name) && catalog::name_of(sql, oid).await?.is_none()
        {
            state::replace_tables(sql, &settings.slot, std::slice::from_ref(&recorded.name), &[]).await?;
            tracing::info!(
                table = recorded.name,
                "table {} was dropped; the events that it left in the slot are still sent",
                printable(&recorded.name)
            );
        }
    }
    Ok(())
}

/// For `init`: lets go of the tables that came by a pattern and were dropped, and follows those that were renamed.
pub(crate) async fn follow_matched(
    sql: &Sql,
    settings: &Settings,
    state: &State,
    notes: &mut Vec<String>,
) -> Result<()> {
    let matches = patterns::matches(sql, settings).await?;
    for recorded in &state.tables {
        let Some(name) = TableName::parse(&recorded.name).filter(|name| settings.has_pattern_for(&name.plain())) else {
            continue;
        };
        if matches.iter().any(|(other, _)| *other == name) {
            continue;
        }
        match matches.iter().find(|(_, oid)| publication::table_oid(&recorded.identity) == Some(*oid)) {
            Some((new, _)) => {
                state::rename_table(sql, &settings.slot, &recorded.name, &new.to_string()).await?;
                notes.push(format!("table {name} is now {new}"));
            }
            None => {
                state::replace_tables(sql, &settings.slot, std::slice::from_ref(&recorded.name), &[]).await?;
                notes.push(format!("table {name} is gone; the events that it left in the slot are still sent"));
            }
        }
    }
    Ok(())
}
