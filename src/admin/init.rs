//! `init`: the schema, the table, the publication and the slot, in that order.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tracing::Instrument;

use super::{privileges, vetting};
use crate::config::{OnGap, Settings, TableName, quote};
use crate::error::{Error, ErrorKind, Result, printable};
use crate::fleet::discovery::{self, Database};
use crate::postgres::catalog::slot::{self, Slot};
use crate::postgres::catalog::{Definition, Table, new_table_trigger, patterns, publication};
use crate::postgres::connect::blockers::{self, naming_blockers};
use crate::postgres::outbox::filter::Filter;
use crate::postgres::outbox::{audit_queries, rows};
use crate::postgres::privileges::Lacks;
use crate::postgres::setup::{self, Existing, fresh_state};
use crate::postgres::store::state::{self, SlotOrigin, State, TableState};
use crate::postgres::store::{migrations, signing_key};
use crate::postgres::{Replication, Sql, Survey, joining};
use crate::recovery;
use crate::telemetry::database_span;

/// Sets a database up for the relay, as `outbox-relay init` does. It is safe to call at every start.
///
/// `existing` is needed only when a table without status columns already has rows, the slot is new to it, and
/// `outbox.existing` does not say what to do.
///
/// With `postgres.databases` it sets up each database that matches. It goes on past one that fails, and then fails too.
pub async fn init(settings: &Settings, existing: Option<Existing>) -> Result<()> {
    let log = |database: &str, notes: &[String], outcome: &Result<()>| {
        let _inside = settings.is_fleet().then(|| database_span(database).entered());
        for note in notes {
            tracing::info!("{note}");
        }
        if let (Err(error), true) = (outcome, settings.is_fleet()) {
            tracing::warn!("the database was not set up: {}", printable(&error.one_line()));
        }
    };
    if settings.is_fleet() {
        return discovery::all_or_first_failure(init_each(settings, existing, log).await?.failures);
    }
    let mut notes = Vec::new();
    let outcome = init_with_notes(settings, existing, &mut notes).await;
    log("", &notes, &outcome);
    outcome
}

pub(crate) struct FleetOutcome {
    #[cfg(feature = "cli")]
    pub(crate) databases: usize,
    pub(crate) failures: Vec<(String, Error)>,
}

/// One database after another, so that it needs only one spare walsender. `report` is told of each as it is done.
pub(crate) async fn init_each(
    settings: &Settings,
    existing: Option<Existing>,
    mut report: impl FnMut(&str, &[String], &Result<()>),
) -> Result<FleetOutcome> {
    let databases = discovery::connect_and_list(settings).await?;
    if databases.is_empty() {
        tracing::warn!("no database matches postgres.databases, so nothing was set up");
    }
    let mut failures = Vec::new();
    for Database { name, refusal, .. } in &databases {
        let mut notes = Vec::new();
        let outcome = match refusal {
            Some(refusal) => Err(refusal.clone()),
            None => {
                init_with_notes(&settings.specialised(name), existing, &mut notes).instrument(database_span(name)).await
            }
        };
        report(name, &notes, &outcome);
        failures.extend(outcome.err().map(|error| (name.clone(), error)));
    }
    Ok(FleetOutcome {
        #[cfg(feature = "cli")]
        databases: databases.len(),
        failures,
    })
}

/// `outbox.existing` settles only what nothing else does. So `"skip"` never passes over rows that are known to be owed.
fn or_as_set(decided: Result<Existing>, settings: &Settings) -> Result<Existing> {
    match (decided, settings.sends_existing) {
        (Err(error), Some(sends)) if error.kind() == ErrorKind::Settings => {
            Ok(if sends { Existing::Send } else { Existing::Skip })
        }
        (decided, _) => decided,
    }
}

pub(crate) async fn init_with_notes(
    settings: &Settings,
    existing: Option<Existing>,
    notes: &mut Vec<String>,
) -> Result<()> {
    // Its type is too deep for a caller's compiler to prove that it is `Send`.
    let work: BoxFuture<'_, Result<()>> = Box::pin(set_up(settings, existing, notes));
    privileges::explained(work.await, settings).await
}

async fn set_up(settings: &Settings, existing: Option<Existing>, notes: &mut Vec<String>) -> Result<()> {
    let sql = Sql::connect(settings.target()?).await?;
    slot::check_wal_level(&sql).await?;
    // Before anything is changed, find out whether `run` will be let in.
    Replication::connect(&sql.server).await?.close().await;
    let _lock = state::lock(&sql, &settings.slot).await?;
    migrations::apply(&sql, settings, notes).await?;
    let slot = Slot::read(&sql, &settings.slot).await?;
    if let Some(slot) = &slot {
        slot.check_fit(&settings.slot)?;
    }
    let state = State::read(&sql, &settings.slot).await?;
    naming_blockers(&sql, blockers::warn, vet_tables(&sql, settings, state.as_ref(), existing)).await?;
    new_table_trigger::set_up(&sql, settings, notes).await?;
    match (state.map(|state| state.origin), slot) {
        (None, Some(_)) => adopt(&sql, settings, existing, notes).await?,
        (None | Some(SlotOrigin::Making), _) => create(&sql, settings, existing, notes).await?,
        (Some(SlotOrigin::Own | SlotOrigin::Adopted), _) => {
            naming_blockers(&sql, blockers::warn, follow_tables(&sql, settings, notes)).await?;
            let survey = Survey::take(&sql, settings).await?;
            survey.record_upgrade(&sql, settings).await?;
            match survey.gap(settings) {
                Some(gap) if settings.on_gap == OnGap::Stop && !gap.needs_no_operator() => return Err(gap),
                Some(_) => {
                    recovery::recover_on(&sql, settings, existing.unwrap_or(Existing::Send), None, notes).await?
                }
                None => {}
            }
            update_tables(&sql, settings, existing, notes).await?;
        }
    }
    sql.batch_execute(&signing_key::publishing_sql(settings)).await?;
    // Marks and retention need privileges that `init` itself does not.
    let lacks = Lacks::read(&sql, settings).await.ok();
    if let Some(fix) = lacks.and_then(|lacks| lacks.fix()) {
        notes.extend(format!("the role lacks privileges that `run` needs. {fix}").lines().map(str::to_owned));
    }
    sql.close().await;
    Ok(())
}

/// Refuses what is certainly wrong with a table's mapping, and warns of the rest.
async fn vet_tables(sql: &Sql, settings: &Settings, state: Option<&State>, existing: Option<Existing>) -> Result<()> {
    let mut seen = Vec::new();
    // A slot that is in use may have outlived its last table.
    let is_in_use = state.is_some_and(|state| state.origin != SlotOrigin::Making);
    let names = if is_in_use { patterns::all(sql, settings).await? } else { patterns::names(sql, settings).await? };
    for found in Definition::find_each(sql, &names, settings).await? {
        let Some(definition) = found.filter(|definition| !seen.contains(&definition.oid)) else { continue };
        seen.push(definition.oid);
        let vetted = async {
            let table = Table::map(sql, &definition, settings).await?;
            let findings = vetting::vet(sql, &definition, &table, settings).await?;
            let is_relayed = state.is_some_and(|state| {
                state.origin != SlotOrigin::Making && state.tables.iter().any(|known| known.is_of(&table))
            });
            let mut refusal = findings.mistakes.first().cloned();
            if refusal.is_none() && !is_relayed {
                refusal = findings.check_stranded(sql, &table, existing).await.err();
            }
            let is_the_refusal =
                |error: &&Error| refusal.as_ref().is_some_and(|refusal| refusal.message() == error.message());
            for other in findings.mistakes.iter().chain(&findings.warnings).filter(|error| !is_the_refusal(error)) {
                tracing::warn!("{}", printable(&other.one_line()));
            }
            refusal.map_or(Ok(()), Err)
        };
        if let Err(error) = vetted.await {
            return Err(vetting::with_proposal(sql, &definition, error).await);
        }
    }
    Ok(())
}

async fn create(sql: &Sql, settings: &Settings, existing: Option<Existing>, notes: &mut Vec<String>) -> Result<()> {
    let earlier_notes = notes.len();
    setup::create_default_table(sql, settings, notes).await?;
    if notes.len() > earlier_notes && !settings.blocks.is_empty() {
        vet_tables(sql, settings, None, existing).await?;
    }
    let tables = setup::usable(sql, settings).await?;
    let mut choices = Vec::new();
    for table in &tables {
        choices.push(or_as_set(setup::decide(sql, table, existing).await, settings)?);
    }
    let is_own = publication::is_own(sql, &settings.publication).await?;
    let coverage = setup::publish(sql, settings, &tables, is_own, notes).await?;

    // Recorded first, so that a slot left by a crash is not taken for another program's. While the tables have no
    // horizon, no other relay's retention deletes their rows.
    let mut state = State::new(sql, settings, SlotOrigin::Making);
    state.tables =
        tables.iter().zip(&coverage).map(|(table, coverage)| fresh_state(settings, table, coverage)).collect();
    state.publication_oid = coverage.first().and_then(|coverage| coverage.publication_oid);
    state.save(sql, &settings.slot).await?;
    if slot::wait_until_free(sql, &settings.slot, Duration::from_secs(10)).await?.is_some() {
        slot::remove(sql, &settings.slot).await?;
    }
    let (ended_before_slot, _) = state::transaction_ids(sql).await?;
    state.position = Some(slot::create(sql, &settings.slot).await?);
    for ((table, recorded), choice) in tables.iter().zip(&mut state.tables).zip(choices) {
        recorded.passed = audit_queries::pass_existing(sql, table).await;
        // The resend also lists the rows that are no events, which retention must know of.
        let has_rows = choice == Existing::Send && rows::exist(sql, table, &Filter::undelivered(table, None)).await?;
        settle_existing(sql, recorded, has_rows, ended_before_slot, notes).await?;
    }
    state.origin = SlotOrigin::Own;
    state.save(sql, &settings.slot).await?;
    notes.push(format!("created slot {}", settings.slot));
    Ok(())
}

/// Either owes the table's rows, or counts those from before `horizon` as delivered.
async fn settle_existing(
    sql: &Sql,
    table: &mut TableState,
    is_owed: bool,
    horizon: i64,
    notes: &mut Vec<String>,
) -> Result<()> {
    if is_owed {
        table.resend_after = Some(state::transaction_ids(sql).await?.1);
        notes.push(format!("the next run starts with the existing rows of {}", table.name));
    } else {
        table.horizon = Some(horizon);
    }
    Ok(())
}

/// Takes on another program's slot and publication, and changes neither: that program may still be running.
async fn adopt(sql: &Sql, settings: &Settings, existing: Option<Existing>, notes: &mut Vec<String>) -> Result<()> {
    let tables = setup::usable(sql, settings).await?;
    let coverage = publication::coverage(sql, &settings.publication, &tables).await?;
    let mut state = State::new(sql, settings, SlotOrigin::Adopted);
    state.publication_oid = coverage.first().and_then(|coverage| coverage.publication_oid);
    if state.publication_oid.is_none() {
        let slot = &settings.slot;
        let publication = quote(&settings.publication);
        let problem = format!(
            "slot {slot} exists but publication {publication} does not, and a slot cannot use a publication younger than itself"
        );
        return Err(Error::new(ErrorKind::Gap, problem).with_hint(
            "Set postgres.publication to the one that the slot is used with. If nothing uses the slot, run `outbox-relay recover`.",
        ));
    }
    for (table, coverage) in tables.iter().zip(&coverage) {
        coverage.check_publication(&settings.publication, table)?;
        let mut recorded = fresh_state(settings, table, coverage);
        if existing == Some(Existing::Send) {
            settle_existing(sql, &mut recorded, true, 0, notes).await?;
        }
        state.tables.push(recorded);
    }
    state.save(sql, &settings.slot).await?;
    notes.push(format!("adopted slot {} and publication {}, unchanged", settings.slot, settings.publication));
    Ok(())
}

/// Makes a default table that was dropped again, and carries the state of one that was renamed over to its new name.
async fn follow_tables(sql: &Sql, settings: &Settings, notes: &mut Vec<String>) -> Result<()> {
    if let Some(state) = State::read(sql, &settings.slot).await? {
        joining::follow_matched(sql, settings, &state, notes).await?;
    }
    if !Survey::take(sql, settings).await?.has_renamed_table() {
        setup::create_default_table(sql, settings, notes).await?;
    }
    let Survey { state, tables, .. } = Survey::take(sql, settings).await?;
    for table in tables.iter().filter(|table| state.table(&table.key()).is_none()) {
        if let Some(old) = state.tables.iter().find(|recorded| recorded.is_of(table)) {
            state::rename_table(sql, &settings.slot, &old.name, &table.key()).await?;
            notes.push(format!("table {} is now {}", old.name, table.name));
        }
    }
    Ok(())
}

/// Follows a change to `outbox.tables`.
async fn update_tables(
    sql: &Sql,
    settings: &Settings,
    existing: Option<Existing>,
    notes: &mut Vec<String>,
) -> Result<()> {
    let tables = setup::usable(sql, settings).await?;
    let survey = Survey::take(sql, settings).await?;
    notes.extend(survey.record_roles(sql, settings).await?);
    let recorded = &survey.state.tables;
    let is_listed = |state: &&TableState| tables.iter().any(|table| table.key() == state.name);
    let gone: Vec<String> = recorded.iter().filter(|state| !is_listed(state)).map(|state| state.name.clone()).collect();
    let new: Vec<Table> =
        tables.iter().filter(|table| recorded.iter().all(|state| state.name != table.key())).cloned().collect();
    let mut choices = Vec::new();
    for table in &new {
        choices.push(or_as_set(joining::decide(sql, settings, &survey.state, table, existing).await, settings)?);
    }
    let added = joining::publish(sql, settings, &new, &choices, notes).await?;
    state::replace_tables(sql, &settings.slot, &gone, &added).await?;
    for table in &new {
        let restart = if settings.has_pattern_for(&table.name.plain()) {
            ""
        } else {
            "; restart the relay to have its events sent"
        };
        notes.push(format!("added table {}{restart}", table.name));
    }
    notes.extend(gone.iter().map(|name| format!("table {name} is no longer relayed")));
    let is_own = publication::is_own(sql, &settings.publication).await?;
    if is_own && !state::others_use_publication(sql, &settings.slot, &settings.publication).await? {
        for name in gone.iter().filter_map(|name| TableName::parse(name)) {
            // It may be gone already, and one that stays costs only some decoding.
            drop(
                sql.batch_execute(&format!(
                    "alter publication {} drop table {}",
                    quote(&settings.publication),
                    name.to_sql()
                ))
                .await,
            );
        }
    }
    Ok(())
}
