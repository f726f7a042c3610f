//! Bringing the outbox tables, and the publication of them, into the state that a relay needs.

use std::time::Duration;

use tokio_postgres::error::SqlState;

use super::Sql;
use super::catalog::Table;
use super::catalog::publication::{self, Coverage};
use super::connect::grants::{if_denied, or_print};
use super::outbox::dates;
use super::outbox::filter::Filter;
use super::outbox::mark_trial::{self, Fault};
use super::outbox::obstacles::Write;
use super::outbox::rows;
use super::store::migrations;
use super::store::state::{self, TableState};
use crate::config::{Settings, TableName};
use crate::delivery::tally::Tallied;
use crate::error::{Error, Result};
use crate::mapping::table::continuity;

/// What to do with rows that are in the table already and that the slot will not give.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Existing {
    /// Send them, in insertion order, before anything newer.
    Send,
    /// Count them as delivered.
    Skip,
}

/// Creates the default table if it is configured and absent. Only `init` may: an application that makes its own would
/// fail, or go on writing to another.
pub(crate) async fn create_default_table(sql: &Sql, settings: &Settings, notes: &mut Vec<String>) -> Result<()> {
    let names: Vec<_> = settings.tables.iter().filter(|name| settings.is_default_table(name)).collect();
    for name in names {
        if Table::find(sql, name, settings).await?.is_none() {
            let schema = name.schema.clone().or_else(|| sql.server.schemas.first().cloned());
            let name = TableName { schema, name: name.name.clone() };
            let schema = crate::config::quote(name.schema.as_deref().unwrap_or_default());
            let fix =
                || or_print(format!("As an administrator, run: grant create on schema {schema} to {};", sql.role()));
            let created = sql.batch_execute(&migrations::default_table(&name)).await;
            created.map_err(|error| if_denied(error, fix).during(format!("cannot create table {name}")))?;
            notes.push(format!("created table {name}"));
        }
    }
    Ok(())
}

/// Fails if a table has lost a column that had a role in this slot's records.
pub(crate) fn check_roles(states: &[TableState], settings: &Settings, tables: &[Table]) -> Result<()> {
    for state in states.iter().filter(|state| state.slot == settings.slot) {
        let Some(table) = tables.iter().find(|table| state.is_of(table)) else { continue };
        let (names, block) = (&settings.rules.columns, &table.block);
        continuity::check(&state.roles, &table.columns, &table.columns, names, block)
            .and_then(|()| continuity::check_displaced(&state.roles, &table.roles(), names, block))
            .map_err(|error| error.during(format!("table {}", table.name)))?;
    }
    Ok(())
}

/// Fails if no row of a table could be marked as sent. Its events would go out, and then hold up the slot for ever.
pub(crate) async fn check_marks(sql: &Sql, tables: &[Table]) -> Result<()> {
    for table in tables {
        let Some(status) = table.status.as_ref().filter(|status| !status.on_sent.is_empty()) else { continue };
        if let Some(Fault::Certain(error)) = mark_trial::try_mark(sql, table, status, &status.on_sent).await? {
            return Err(error);
        }
        if let Some(error) = (Write { sql, table, mark: Some(&status.on_sent) }).refusal().await? {
            return Err(error);
        }
    }
    Ok(())
}

/// The tables, for a command that maps their rows and needs no slot.
#[cfg(feature = "cli")]
pub(crate) async fn mappable(sql: &Sql, settings: &Settings) -> Result<Vec<Table>> {
    let tables = Table::require_all(sql, settings).await?;
    // A role that may only read the outbox can still look at its rows.
    if migrations::is_present(sql).await.unwrap_or(false) {
        check_roles(&state::all_tables(sql).await?, settings, &tables)?;
        state::handover::refuse_if_awaited(sql, &settings.slot).await?;
    }
    Ok(tables)
}

/// Finds the tables, and refuses any that cannot be relayed.
pub(crate) async fn usable(sql: &Sql, settings: &Settings) -> Result<Vec<Table>> {
    let tables = Table::require_all(sql, settings).await?;
    check_usable(sql, settings, &tables).await?;
    Ok(tables)
}

pub(super) async fn check_usable(sql: &Sql, settings: &Settings, tables: &[Table]) -> Result<()> {
    let others = state::all_tables(sql).await?;
    check_roles(&others, settings, tables)?;
    for (table, coverage) in tables.iter().zip(publication::coverage(sql, &settings.publication, tables).await?) {
        coverage.check_table()?;
        if !others.iter().any(|state| state.slot == settings.slot && state.is_of(table)) {
            coverage.check_row_security(table)?;
        }
        dates::check_for_retention(table, settings.retention)?;
        let marks_it = |other: &&TableState| other.marks && other.name == table.key() && other.slot != settings.slot;
        if let Some(other) = others.iter().find(marks_it)
            && table.is_marked()
        {
            return Err(state::already_marked(&table.key(), &format!("slot {}", other.slot)));
        }
    }
    Ok(())
}

/// Creates the publication if it is absent, mends it if `may_repair`, and then insists that it gives every insert.
pub(crate) async fn publish(
    sql: &Sql,
    settings: &Settings,
    tables: &[Table],
    may_repair: bool,
    notes: &mut Vec<String>,
) -> Result<Vec<Coverage>> {
    let name = &settings.publication;
    let coverage = publication::coverage(sql, name, tables).await?;
    if coverage.iter().any(|coverage| coverage.publication_oid.is_none()) {
        publication::create(sql, name, tables).await?;
        notes.push(format!("created publication {name}"));
    } else if may_repair {
        for statement in publication::repairs(sql, name, tables, &coverage).await? {
            publication::alter(sql, &statement).await?;
            notes.push(format!("ran: {statement}"));
        }
    }
    let coverage = publication::coverage(sql, name, tables).await?;
    tables.iter().zip(&coverage).try_for_each(|(table, coverage)| coverage.check_publication(name, table))?;
    Ok(coverage)
}

/// For tables that have just joined the publication of a slot that is in use. On older minor releases, a transaction
/// that wrote to one before it joined makes the walsender skip all its later rows. So this outwaits those
/// transactions, and then has the walsender look again.
pub(crate) async fn outwait_writers(sql: &Sql, joined: &[&Table], notes: &mut Vec<String>) -> Result<()> {
    if joined.is_empty() || !sql.server.decodes_with_stale_catalog() {
        return Ok(());
    }
    let (_, xid) = state::transaction_ids(sql).await?;
    for table in joined {
        let mut named = None;
        while let Some(writer) = rows::old_writer(sql, table, xid).await? {
            if named.replace(writer.clone()).as_ref() != Some(&writer) {
                tracing::warn!(
                    "publishing {} waits for the open transaction of {writer}. Let that transaction finish, or end it",
                    table.name
                );
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
    let refresh = publication::refresh_sql(joined);
    match sql.batch_execute(&refresh).await {
        Err(error) if error.has_sqlstate(&SqlState::INSUFFICIENT_PRIVILEGE) => {
            notes.push(format!(
                "this release of Postgres may leave the newly published table's rows out of the replication stream; \
                 before the next run, have an administrator run: {refresh}"
            ));
            Ok(())
        }
        outcome => outcome,
    }
}

/// What happens to the rows of a table that a slot is about to take on. An empty table needs no decision, and
/// rows that get in before the slot sees the table are sent.
pub(crate) async fn decide(sql: &Sql, table: &Table, existing: Option<Existing>) -> Result<Existing> {
    state::handover::refuse_second_relay(sql, table).await?;
    match existing {
        Some(choice) => Ok(choice),
        None if table.pending().is_some() || !rows::any(sql, table, &Filter::all()).await? => Ok(Existing::Send),
        None => Err(Error::settings(format!(
            "table {} already has rows, and nothing says whether they were delivered",
            table.name
        ))
        .with_hint("Run `outbox-relay init --existing send` to send them, or `--existing skip` to leave them.")),
    }
}

/// The state of a table of which nothing is known to be delivered and nothing is owed.
pub(crate) fn fresh_state(settings: &Settings, table: &Table, coverage: &Coverage) -> TableState {
    TableState {
        slot: settings.slot.clone(),
        name: table.key(),
        identity: coverage.identity.clone(),
        baseline: Some(coverage.baseline()),
        marks: table.is_marked(),
        horizon: None,
        resend_after: None,
        resend_since: None,
        roles: table.roles(),
        passed: None,
        bookmark: None,
        tally: Tallied::default(),
    }
}
