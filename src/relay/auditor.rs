//! Carries out the audit's decisions: it reads the rows that were missed, and says what the audit finds.

use std::time::{Duration, Instant};

use super::slot_state::SlotState;
use crate::delivery::DeliveryState;
use crate::delivery::audit::{Answer, Question};
use crate::error::{Error, Result, printable};
use crate::mapping::{Serial, is_legal_topic};
use crate::pipeline::{Context, Rows, Selection, TableScan};
use crate::postgres::catalog::Table;
use crate::postgres::outbox::{audit_queries, tags};
use crate::telemetry::metrics;

/// A query by index is far quicker than this, so the index may be gone.
const SLOW_QUERY: Duration = Duration::from_millis(200);
/// Of rows that are found together, the rest are only counted.
const MOST_ROWS_NAMED: u64 = 1000;

pub(super) struct QueryResult {
    table: u16,
    answer: Result<Answer>,
    took: Duration,
}

/// Fails only if the connection does. A failure of the table is part of the result.
pub(super) async fn query(state: &SlotState, table: u16, question: Question) -> Result<QueryResult> {
    let started = Instant::now();
    let sql = state.connection.sql().await?;
    let answer = audit_queries::answer(&sql, &state.settings.slot, &state.survey.tables, table, &question).await;
    Ok(QueryResult { table, answer, took: started.elapsed() })
}

/// The table's name, if it now has another audit index than when the slot was taken.
pub(super) async fn changed_audit_index(state: &SlotState, table: u16) -> Result<Option<String>> {
    let table = &state.survey.tables[usize::from(table)];
    let sql = state.connection.sql().await?;
    let current = sql.briefly(Table::find(&sql, &table.name, &state.settings)).await.ok().flatten();
    // A table that has lost a role would keep the next session from starting.
    let is_changed =
        |current: &Table| current.audit_index != table.audit_index && current.roles().len() >= table.roles().len();
    Ok(current.filter(is_changed).map(|table| table.key()))
}

pub(super) struct Auditor {
    table_names: Vec<String>,
    scan: Option<TableScan>,
    rows_read: u64,
    /// The tables whose columns or indexes may have changed.
    pub(super) indexes_to_recheck: Vec<u16>,
    last_failure: Option<String>,
}

impl Auditor {
    pub(super) fn new(state: &SlotState) -> Self {
        let table_names = state.survey.tables.iter().map(|table| table.key()).collect();
        Self { table_names, scan: None, rows_read: 0, indexes_to_recheck: Vec::new(), last_failure: None }
    }

    pub(super) fn recheck_index(&mut self, table: u16) {
        if !self.indexes_to_recheck.contains(&table) {
            self.indexes_to_recheck.push(table);
        }
    }

    pub(super) fn answered(&mut self, QueryResult { table, answer, took }: QueryResult, delivery: &mut DeliveryState) {
        if answer.is_err() || took > SLOW_QUERY {
            self.recheck_index(table);
        }
        let name = self.table_names[usize::from(table)].clone();
        let answer = answer.map_err(|error| self.failed(error.during(format!("cannot audit {name}")))).ok();
        delivery.audit.answered(table, answer, took, Instant::now());
    }

    /// The stream does not depend on the audit, so a failure is only logged.
    fn failed(&mut self, error: Error) {
        let failure = error.one_line();
        if self.last_failure.as_ref() != Some(&failure) {
            tracing::warn!("{}", printable(&failure));
        }
        self.last_failure = Some(failure);
    }

    /// Starts to read the rows that the audit has found missing, if it has.
    pub(super) fn advance(&mut self, delivery: &mut DeliveryState, context: &Context, state: &SlotState) {
        let Some(missed) = delivery.audit.poll_missed() else { return };
        let selections = missed.iter().map(|(index, rows)| {
            let table = &state.survey.tables[usize::from(*index)];
            Selection { parks: true, ..Selection::new(usize::from(*index), table, tags::missed(table, rows)) }
        });

        self.scan =
            Some(TableScan::start(&context.settings, &context.health, &state.connection.server, selections.collect()));
        self.rows_read = 0;
    }

    /// Never returns while there is nothing to read. Safe to cancel.
    pub(super) async fn next(&mut self) -> Result<Option<Rows>> {
        match &mut self.scan {
            Some(scan) => scan.next().await,
            None => std::future::pending().await,
        }
    }

    pub(super) fn admit(&mut self, rows: Result<Option<Rows>>, delivery: &mut DeliveryState) {
        let Ok(Some(Rows { events, unsent, .. })) = rows else {
            self.scan = None;
            delivery.audit.read(&delivery.dispatcher, rows.is_ok());
            if let Err(error) = rows {
                self.failed(error.during("cannot send the rows that the stream left out"));
            } else if self.rows_read > MOST_ROWS_NAMED {
                tracing::error!(
                    "the stream left out {} more rows, which the relay sends from the table too",
                    self.rows_read - MOST_ROWS_NAMED
                );
            }
            return;
        };
        for event in events.iter().take(MOST_ROWS_NAMED.saturating_sub(self.rows_read) as usize) {
            let table = event.origin.table.map_or("", |index| &self.table_names[usize::from(index)]);
            let serial = match event.origin.serial {
                Serial::Value(serial) => format!(", row {serial}"),
                _ => String::new(),
            };
            tracing::error!(
                topic = event.topic().filter(|topic| is_legal_topic(topic)),
                event_id = event.id(),
                table,
                "the stream left out {} ({table}{serial}); sending it from the table, so it arrives late and may be \
                 out of order. Check what changed in the publication or the table",
                event.describe()
            );
        }
        self.rows_read += events.len() as u64;
        metrics::count_missed(events.len() as u64);
        for row in unsent {
            delivery.audit.not_sent(row);
        }
        delivery.admit_all(events, Instant::now());
    }
}
