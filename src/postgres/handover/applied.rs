//! Moves the new server's slot past what the old server's relay has delivered, while no relay may read it.
//!
//! The danger: the slot would keep all WAL until the switch, and the audit and a resend would take applied rows for missed events.
//!
//! The fact: the slot shows which transactions were applied, and where each ended on the old server.
//!
//! The conclusion: all before the first transaction that is not both applied and delivered can be stored as delivered, just as a
//! relay would store it. The stream tells the rest apart later.

use pgwire_replication::Lsn;
use tokio_postgres::types::PgLsn;

use crate::config::{Settings, quote};
use crate::error::Result;
use crate::mapping::LOGICAL_PREFIX;
use crate::postgres::catalog::{Table, publication, slot};
use crate::postgres::connect::Parameter;
use crate::postgres::outbox::audit_queries;
use crate::postgres::store::state::{self, TableState};
use crate::postgres::{Sql, Survey, setup};

pub(crate) struct Passed {
    /// Every row written by a lower transaction id was applied.
    pub(crate) horizon: i64,
    /// Someone other than the subscription has written an event on the new server.
    pub(crate) has_own_events: bool,
}

/// `delivered_to` is the old relay's position. `tables` are all the outboxes: those that the slot lacks are taken on, with their rows
/// judged like the others'. The caller holds the slot's lock.
pub(crate) async fn pass(
    sql: &Sql,
    settings: &Settings,
    survey: &Survey,
    tables: &[Table],
    origins: &[String],
    delivered_to: Lsn,
) -> Result<Passed> {
    let mut state = survey.state.clone();
    let is_own = publication::is_own(sql, &settings.publication).await?;
    let coverage = setup::publish(sql, settings, tables, is_own, &mut Vec::new()).await?;
    for (table, coverage) in tables.iter().zip(&coverage) {
        if state.table(&table.key()).is_none() {
            state.tables.push(setup::fresh_state(settings, table, coverage));
        }
    }
    // Whatever these two see has committed before the end of the WAL that is read next.
    let (ended_before, _) = state::transaction_ids(sql).await?;
    let mut audited = Vec::new();
    for table in tables {
        audited.push(audit_queries::pass_existing(sql, table).await);
    }
    state::flush_wal(sql, &settings.slot).await?;
    let wal_end = PgLsn::from(slot::wal_end(sql).await?.0);

    let members: Vec<u32> = coverage.iter().flat_map(|coverage| &coverage.members).map(|now| now.member.oid).collect();
    let parameters: [&dyn Parameter; _] = [
        &settings.slot,
        &quote(&settings.publication),
        &wal_end,
        &members,
        &LOGICAL_PREFIX,
        &origins,
        &PgLsn::from(delivered_to.0),
        &ended_before,
    ];
    let found = sql.query_one(include_str!("sql/applied.sql"), &parameters).await?;
    let position = found.try_get::<_, Option<PgLsn>>("position")?.map(|position| Lsn(position.into()));
    let horizon = ended_before + found.try_get::<_, i64>("horizon_step")?;

    // A resend that `recover` has left owing still needs its horizon.
    let is_passed = |recorded: &&mut TableState| recorded.resend_after.is_none();
    for (table, passed) in tables.iter().zip(audited) {
        if let Some(recorded) = state.tables.iter_mut().filter(is_passed).find(|recorded| recorded.is_of(table)) {
            recorded.horizon = recorded.horizon.max(Some(horizon));
            recorded.passed = passed;
        }
    }
    let is_ahead = position > survey.slot.as_ref().and_then(|slot| slot.confirmed);
    state.position = state.position.max(position);
    state.save(sql, &settings.slot).await?;
    if let Some(position) = position
        && is_ahead
        && sql.server.advances_soundly()
    {
        slot::advance(sql, &settings.slot, position).await?;
    }
    Ok(Passed { horizon, has_own_events: found.try_get("has_own_events")? })
}
