//! Closes a gap.
//!
//! It makes the publication and the slot sound from now on, and records a resend of whatever lies beyond the horizon.
//! The state is saved last, so a recovery that is interrupted still shows as a gap.

use std::time::Duration;

use super::choice::{self, Choice};
use super::old_slot::drain_old_slot;
use crate::config::Settings;
use crate::delivery::changes::Baseline;
use crate::error::{Error, Result};
use crate::pipeline::Context;
use crate::postgres::catalog::Table;
use crate::postgres::catalog::publication::Coverage;
use crate::postgres::catalog::slot::{self, Slot};
use crate::postgres::outbox::audit_queries;
use crate::postgres::setup::{self, fresh_state};
use crate::postgres::store::migrations;
use crate::postgres::store::state::{self, SlotOrigin, State, TableState};
use crate::postgres::{Sql, Survey};

/// A running relay finds the gap and leaves within seconds; a frozen one loses the slot after 20.
const HOLDER_PATIENCE: Duration = Duration::from_secs(25);
pub(super) const NO_GAP: &str = "there is no gap, so there is nothing to recover";
pub(super) const BEYOND_RECOVERY: &str =
    "missed events that are not in the table cannot be recovered: rows that were deleted, and logical messages";

/// The survey and the cause of its gap, if it has one. A slot that `init` would not adopt counts as having one.
pub(super) async fn diagnose(sql: &Sql, settings: &Settings) -> Result<(Survey, Option<String>)> {
    migrations::require(sql).await?;
    let slot = Slot::read(sql, &settings.slot).await?;
    if let Some(slot) = &slot {
        slot.check_fit(&settings.slot)?;
    }
    let survey = match State::read(sql, &settings.slot).await? {
        None if slot.is_some() => {
            let gap = Some(format!(
                "slot {} was made by another program, and nothing is known of what it delivered",
                settings.slot
            ));
            Survey::against(sql, settings, slot, State { gap, ..State::new(sql, settings, SlotOrigin::Adopted) })
                .await?
        }
        _ => Survey::take(sql, settings).await?,
    };
    survey.check_not_copy(&settings.slot)?;
    survey.check_presence()?;
    if survey.gap(settings).is_none() && survey.is_ahead_after_failover() {
        return Ok((survey, None));
    }
    let cause = survey.slot_gap(&settings.slot).or_else(|| survey.publication_gap());
    Ok((survey, cause))
}

pub(super) fn usable_position(survey: &Survey) -> Option<pgwire_replication::Lsn> {
    survey.slot.as_ref().filter(|slot| slot.invalidation.is_none())?.confirmed
}

/// Before Postgres 18, a slot that reaches a change from a time without its publication fails there for ever.
pub(super) fn may_be_stuck(sql: &Sql, survey: &Survey, coverage: &[Coverage]) -> bool {
    let is_same_publication = coverage.iter().all(|coverage| coverage.publication_oid == survey.state.publication_oid);
    sql.server.major_version < 18 && (survey.state.gap.is_some() || !is_same_publication)
}

/// `context` is that of a running relay. Without one, Kafka is contacted only if an old slot has to be emptied.
pub(crate) async fn recover(
    settings: &Settings,
    choice: impl Into<Choice>,
    context: Option<&Context>,
    notes: &mut Vec<String>,
) -> Result<()> {
    let sql = Sql::connect(settings.target()?).await?;
    slot::check_wal_level(&sql).await?;
    let _lock = state::lock(&sql, &settings.slot).await?;
    recover_on(&sql, settings, choice, context, notes).await?;
    sql.close().await;
    Ok(())
}

/// The caller holds the slot's lock.
pub(crate) async fn recover_on(
    sql: &Sql,
    settings: &Settings,
    choice: impl Into<Choice>,
    context: Option<&Context>,
    notes: &mut Vec<String>,
) -> Result<()> {
    if diagnose(sql, settings).await?.1.is_some() {
        slot::wait_until_free(sql, &settings.slot, HOLDER_PATIENCE).await?;
    }
    let (survey, Some(cause)) = diagnose(sql, settings).await? else {
        notes.push(NO_GAP.to_owned());
        return Ok(());
    };
    notes.push(format!("the gap: {cause}"));
    let choice = choice.into().checked(sql, settings, &survey.tables).await?;
    // From here on the repairs could hide the gap, from a standby too: a new slot hides that the old one was gone, and a
    // mended publication looks like a routine change.
    let could_be_hidden = survey.state.position.is_none() || survey.publication_gap().is_some();
    if could_be_hidden && survey.state.gap.is_none() {
        state::record_gap(sql, &settings.slot, None, &cause).await?;
    }
    let tables = setup::usable(sql, settings).await?;
    let coverage = setup::publish(sql, settings, &tables, true, notes).await?;

    let has_joined = |(table, coverage): &(&Table, &Coverage)| {
        survey.state.table(&table.key()).is_none_or(|recorded| recorded.identity != coverage.identity)
    };
    let joined: Vec<&Table> = tables.iter().zip(&coverage).filter(has_joined).map(|(table, _)| table).collect();
    setup::outwait_writers(sql, &joined, notes).await?;

    let mut position = usable_position(&survey);
    if let Some(from) = position
        && may_be_stuck(sql, &survey, &coverage)
    {
        survey.handover_wait().map_or(Ok(()), Err)?;
        let context = context.cloned().map_or_else(|| Context::for_kafka(settings).map(|(context, _)| context), Ok)?;
        let is_sound = drain_old_slot(&context, sql, &tables, &coverage, from).await;
        let is_sound = is_sound.map_err(|error: Error| error.during("cannot send what the old slot still holds"))?;
        notes.push("sent the events that could still be read from the old slot".to_owned());
        slot::wait_until_free(sql, &settings.slot, HOLDER_PATIENCE).await?;
        position = if is_sound { position } else { None };
    }
    let mut ended_before_slot = None;
    if position.is_none() {
        if survey.slot.is_some() {
            slot::remove(sql, &settings.slot).await?;
        }
        ended_before_slot = Some(state::transaction_ids(sql).await?.0);
        position = Some(slot::create(sql, &settings.slot).await?);
        notes.push(format!("created slot {} again", settings.slot));
    }

    let (_, xid) = state::transaction_ids(sql).await?;
    let resend_after = (choice != Choice::Nothing).then_some(xid);
    let publication_oid = coverage.first().and_then(|coverage| coverage.publication_oid);
    let mut state = State { position, publication_oid, ..State::new(sql, settings, SlotOrigin::Own) };
    state.tables = survey.state.tables.iter().map(|table| TableState { resend_after, ..table.clone() }).collect();
    // A table that the slot never had is left to `init`, which asks about its rows.
    let is_relayed = |table: &Table| survey.state.tables.is_empty() || survey.state.table(&table.key()).is_some();
    for (table, coverage) in tables.iter().zip(&coverage).filter(|(table, _)| is_relayed(table)) {
        let resend_since = choice.resend_since(sql, settings, &survey, table, xid).await?;
        let counts = choice::count(sql, &survey, table, resend_since.as_ref()).await?;
        notes.push(choice.describe(table, counts, ["the next run first resends", "skipped"]));
        let horizon = match choice {
            Choice::All | Choice::Since(_) => survey.horizon(sql, table).await?,
            Choice::Nothing => {
                let recorded = survey.state.table(&table.key()).filter(|recorded| recorded.is_of(table));
                ended_before_slot.or(recorded.and_then(|recorded| recorded.horizon))
            }
        };
        // The resend covers the gap, and the audit goes on to look for rows that were missed before it.
        let recorded = if choice == Choice::All && horizon.is_some() { survey.state.table(&table.key()) } else { None };
        let passed = match recorded.and_then(|recorded| recorded.passed.clone()) {
            Some(passed) => Some(passed),
            None => audit_queries::pass_existing(sql, table).await,
        };
        // A partition that has been attached since the survey is left for the next run to judge.
        let surveyed = survey.tables.iter().zip(&survey.coverage).find(|(surveyed, _)| surveyed.oid == table.oid);
        let baseline = Some(Baseline::fresh(&surveyed.map_or(coverage, |(_, then)| then).members, coverage.wal_end));
        state.tables.retain(|recorded| recorded.name != table.key());
        state.tables.push(TableState {
            horizon,
            resend_after,
            resend_since,
            passed,
            baseline,
            ..fresh_state(settings, table, coverage)
        });
    }
    state.save(sql, &settings.slot).await?;
    notes.push(BEYOND_RECOVERY.to_owned());
    Ok(())
}
