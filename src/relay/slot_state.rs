//! What the relay stores about its slot in schema `outbox_relay`, for as long as one session holds that slot.

use std::sync::Arc;
use std::time::Instant;

use pgwire_replication::Lsn;
use tokio::sync::watch;

use super::abort::{Abort, in_time, in_time_or_abort};
use super::state_connection::{StateConnection, slot_lost};
use super::table_changes::TableChanges;
use crate::clock::time_limit;
use crate::config::Settings;
use crate::delivery::audit::{ListChange, Passed};
use crate::delivery::tally::Tallied;
use crate::delivery::{Sample, StateWrite};
use crate::error::Result;
use crate::postgres::catalog::Table;
use crate::postgres::changes::Purpose;
use crate::postgres::outbox::audit_queries;
use crate::postgres::store::reports::Pace;
use crate::postgres::store::state::{self, Writer};
use crate::postgres::store::unsent_rows;
use crate::postgres::{Sql, Survey, gaps, upgrade};

/// What is stored along with a position. By default, all stays as it was.
#[derive(Default)]
pub(super) struct StateUpdate {
    pub(super) has_resent: bool,
    pub(super) list_changes: Vec<ListChange>,
    pub(super) pace: Option<Pace>,
    /// For each table, as are the next two.
    pub(super) passed: Option<Vec<Option<Passed>>>,
    pub(super) bookmarks: Vec<Option<String>>,
    pub(super) tallies: Vec<Tallied>,
}

pub(super) struct SlotState {
    pub(super) settings: Arc<Settings>,
    /// As it was when the slot was taken.
    pub(super) survey: Survey,
    pub(super) epoch: i64,
    pub(super) connection: StateConnection,
    pub(super) table_changes: TableChanges,
    /// What the audit had passed of each table at the last write. Retention goes by it.
    pub(super) passed: watch::Sender<Vec<Option<Passed>>>,
}

/// Where no audit is on record, it starts from the rows that are there before the stream is read.
async fn starting_points(sql: &Sql, survey: &Survey) -> Vec<Option<Passed>> {
    // With very many tables, the rest start at their first query.
    let until = Instant::now() + time_limit::STATE / 5;
    let mut points = Vec::new();
    for table in &survey.tables {
        // What was stored lacks the rows that were delivered just before such a failover.
        let state = if survey.is_ahead_after_failover() { None } else { survey.state.table(&table.key()) };
        points.push(match state.and_then(|state| state.passed.clone()) {
            None if Instant::now() < until => audit_queries::pass_existing(sql, table).await,
            stored => stored,
        });
    }
    points
}

impl SlotState {
    pub(super) async fn take(settings: &Arc<Settings>, sql: Sql, survey: Survey, walsender_pid: i32) -> Result<Self> {
        survey.record_upgrade(&sql, settings).await?;
        let epoch = state::take_epoch(&sql, &settings.slot).await?;
        let marked: Vec<String> = survey.tables.iter().filter(|table| table.is_marked()).map(Table::key).collect();
        state::claim_marks(&sql, &settings.slot, &marked).await?;
        for change in survey.record_roles(&sql, settings).await? {
            tracing::warn!("{change}");
        }
        Ok(Self {
            settings: settings.clone(),
            epoch,
            table_changes: TableChanges::new(settings, &survey, epoch),
            passed: watch::Sender::new(starting_points(&sql, &survey).await),
            connection: StateConnection::new(sql, &settings.slot, walsender_pid),
            survey,
        })
    }

    /// Fails with a gap if a table or the publication has changed in a way that may cost an event.
    pub(super) async fn check_publication(&self) -> Result<(), Abort> {
        self.judge_changes(Purpose::Inspection).await
    }

    async fn judge_changes(&self, purpose: Purpose) -> Result<(), Abort> {
        let sql = self.connection.sql().await?;
        let passed = self.passed.borrow().clone();
        self.table_changes.judge(&sql, &self.survey, &passed, purpose).await
    }

    /// The publication is checked after the position was reached and before it is stored. Had Postgres skipped a row
    /// before that position, the change that made it do so would show.
    pub(super) async fn write(&self, write: StateWrite, update: StateUpdate) -> Result<Sample, Abort> {
        let StateUpdate { has_resent, list_changes, pace, passed, bookmarks, tallies } = update;
        self.judge_changes(Purpose::Write).await?;
        self.change_list(&list_changes).await?;
        if let Some(passed) = passed {
            self.passed.send_replace(passed);
        }
        let passed = self.passed.borrow().clone();
        let recorded = &self.survey.state.tables;
        let tables: Vec<String> = self.survey.tables.iter().map(Table::key).collect();
        let resent = recorded.iter().filter(|table| has_resent && table.resend_after.is_some());
        let resent: Vec<String> = resent.map(|table| table.name.clone()).collect();
        let writer = Writer {
            slot: &self.settings.slot,
            epoch: self.epoch,
            tables: &tables,
            resent: &resent,
            passed: &passed,
            bookmarks: &bookmarks,
            tallies: &tallies,
            pace,
        };
        Ok(state::write(&*self.connection.sql().await?, &writer, write).await?)
    }

    pub(super) async fn change_list(&self, changes: &[ListChange]) -> Result<()> {
        unsent_rows::change(&*self.connection.sql().await?, &self.settings.slot, &self.survey.tables, changes).await
    }

    /// Notes a gap that only the stream shows, so that `recover` knows of it, and returns it as the failure.
    pub(super) async fn record_older_slot(&self) -> Abort {
        let cause = format!(
            "slot {} holds changes from before its publication existed, which Postgres cannot decode",
            self.settings.slot
        );
        let recorded = in_time_or_abort(async {
            self.check_publication().await?;
            Ok(state::record_gap(&*self.connection.sql().await?, &self.settings.slot, Some(self.epoch), &cause).await?)
        });
        match recorded.await {
            Ok(true) => gaps::gap(cause).into(),
            // Another relay has taken over, and may have closed this gap already.
            Ok(false) => slot_lost().into(),
            Err(abort) => abort,
        }
    }

    /// To be called once the stream has ended. Only an upgrade of Postgres depends on it, so a failure is no error.
    pub(super) async fn advance_slot_to_wal_end(&self, large_until: Option<Lsn>) {
        let advanced = in_time(async {
            let sql = self.connection.sql().await?;
            let is_unchanged = self.table_changes.is_unchanged(&sql, &self.survey);
            upgrade::advance_slot_to_wal_end(&sql, &self.settings, self.epoch, large_until, is_unchanged).await
        });
        if let Err(error) = advanced.await {
            tracing::debug!("the slot was not advanced to the end of the WAL: {}", error.one_line());
        }
    }
}
