//! Carries out a [`Completion`]: reads the rows whose values the stream does not prove, and those that may have been filled in
//! after their insert.

use std::collections::HashMap;
use std::sync::Arc;

use super::source::{RawRow, plan_completion};
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::mapping::{Completion, Provenance, TableVersion, Values};
use crate::pgoutput::Column;
use crate::postgres::Sql;
use crate::postgres::outbox::attributes::{self, Version};
use crate::postgres::outbox::expressions::until_visible;
use crate::postgres::outbox::read_back::{self, Found, Lookup, Purpose};

const MOST_ROWS: usize = 1000;

/// A row that is ready to be mapped.
#[derive(Clone)]
pub(super) struct Completed {
    pub(super) row: Arc<RawRow>,
    /// The row in the columns that it was written with, which is what a dead letter keeps.
    pub(super) written: Arc<RawRow>,
    pub(super) is_read: bool,
    /// Why it can give no record.
    pub(super) failure: Option<Error>,
    /// It has not been checked for changes, and is to be if its value turns out null.
    pub(super) may_be_filled: bool,
}

impl Completed {
    pub(super) fn as_written(row: &Arc<RawRow>) -> Self {
        Self { row: row.clone(), written: row.clone(), is_read: false, failure: None, may_be_filled: false }
    }
}

/// For the rows of one source.
struct Plan {
    source: Arc<TableVersion>,
    completion: Completion,
    /// Those of completed rows: the ones that were read, and the others.
    read_source: Arc<TableVersion>,
    unread_source: Arc<TableVersion>,
    version: Version,
    /// A row that commits beyond this is no older than the plan.
    made_at: u64,
    for_columns: Option<Lookup>,
    for_changes: Option<Lookup>,
}

impl Plan {
    /// `None` if the table has been dropped.
    async fn make(sql: &Sql, source: &Arc<TableVersion>, settings: &Settings) -> Result<Option<Self>> {
        let table = &source.table;
        let Some((version, made_at)) = attributes::version(sql, table.oid).await? else { return Ok(None) };
        let Some(completion) = plan_completion(source, sql, settings).await? else { return Ok(None) };
        let keys = attributes::unique_keys(sql, table.oid).await?;
        let most_bytes = settings.kafka.most_whole_bytes();
        let lookup = |purpose| Lookup::plan(sql, table, &version.table, &completion, &keys, purpose, most_bytes);
        let (for_columns, for_changes) = (lookup(Purpose::Columns).await?, lookup(Purpose::Changes).await?);
        let with_columns = |columns: &[Column]| Arc::new(source.with_columns(columns.into(), &settings.rules));
        let read_source = with_columns(&completion.columns);
        let is_alike = completion.columns == completion.unread_columns;
        let unread_source = if is_alike { read_source.clone() } else { with_columns(&completion.unread_columns) };
        let source = source.clone();
        Ok(Some(Self { source, completion, read_source, unread_source, version, made_at, for_columns, for_changes }))
    }

    fn is_current(&self, row: &RawRow) -> bool {
        let is_younger = matches!(self.source.provenance, Provenance::Stream(_)) && row.origin.lsn > self.made_at;
        self.completion.is_needless() || is_younger && self.completion.looks_current()
    }

    fn reads_every_row(&self) -> bool {
        self.source.provenance != Provenance::Table && self.source.table.block.read_back
    }

    fn may_have_changed(&self, row: &RawRow, gave_null: bool) -> bool {
        let is_null = gave_null || self.completion.lacks_value(&row.values);
        self.reads_every_row() || is_null && self.source.provenance != Provenance::Table
    }

    /// Why the row is to be read, if it is.
    fn purpose(&self, row: &RawRow, gave_null: bool) -> Option<Purpose> {
        if !self.is_current(row) && self.completion.wants_row() {
            Some(Purpose::Columns)
        } else {
            self.may_have_changed(row, gave_null).then_some(Purpose::Changes)
        }
    }

    /// `found` is `None` if the row was not looked for.
    fn complete(&self, row: &Arc<RawRow>, found: Option<Found>, gave_null: bool) -> Completed {
        let of = |source: &Arc<TableVersion>, values| {
            Arc::new(RawRow { source: source.clone(), origin: row.origin, values })
        };
        let mut completed = Completed::as_written(row);
        let is_checked = found.is_some() && self.may_have_changed(row, gave_null);
        completed.may_be_filled =
            !is_checked && self.source.provenance != Provenance::Table && self.completion.has_value();
        let read: Option<Values> = match found {
            Some(Found::Row(values)) => Some(values),
            Some(Found::TooLarge(bytes)) => {
                completed.failure = Some(Error::settings(format!(
                    "the record is too large: its row in the table now has {bytes} bytes, which exceed kafka.properties.message.max.bytes"
                )));
                None
            }
            Some(Found::Nothing) | None => None,
        };
        if let Some(read) = &read
            && is_checked
            && let Some(values) = self.completion.refreshed(&row.values, read, self.reads_every_row())
        {
            completed.written = of(&self.source, values);
        }
        completed.is_read = read.is_some();
        let written = &completed.written;
        completed.row = match &read {
            _ if self.is_current(row) => written.clone(),
            Some(read) => of(&self.read_source, self.completion.complete(&written.values, read)),
            None => {
                let (values, unknown) = self.completion.complete_unread(&written.values, row.origin.xid);
                completed.failure = completed.failure.or(unknown.map(cannot_tell));
                of(&self.unread_source, values)
            }
        };
        completed
    }
}

fn cannot_tell(column: &str) -> Error {
    Error::settings(format!(
        "column {column:?} was added or changed after the row was written, and its value is not known: the row is \
         gone, or the table has no primary key or id to find it by"
    ))
}

/// What is known of a row that has yet to be mapped.
enum RowState {
    GaveNull,
    Completed(Completed),
}

pub(super) struct Completer {
    settings: Settings,
    plans: Vec<Plan>,
    /// By the row's address, which stays its own while it is kept here.
    rows: HashMap<usize, (Arc<RawRow>, RowState)>,
    /// How many rows to ask for at once.
    step: usize,
}

fn address(row: &Arc<RawRow>) -> usize {
    Arc::as_ptr(row).addr()
}

impl Completer {
    pub(super) fn new(settings: &Settings) -> Self {
        Self { settings: settings.clone(), plans: Vec::new(), rows: HashMap::new(), step: 16 }
    }

    /// The first few of some rows of one source. That is none if the table has just changed, or the first must be asked for alone.
    pub(super) async fn complete(&mut self, sql: &Sql, rows: &[&Arc<RawRow>]) -> Result<Vec<Completed>> {
        let source = &rows[0].source;
        if self.plans.iter().all(|plan| !Arc::ptr_eq(&plan.source, &rows[0].source)) {
            // The row's own transaction may have changed the table.
            until_visible(sql, xids(&rows[..1])).await?;
            let plan = read_back::in_transaction(sql, Box::pin(Plan::make(sql, source, &self.settings))).await?;
            self.plans.retain(|plan| Arc::strong_count(&plan.source) > 1);
            self.plans.extend(plan);
        }
        let Some(index) = self.plans.iter().position(|plan| Arc::ptr_eq(&plan.source, source)) else {
            return Ok(rows.iter().map(|row| Completed::as_written(row)).collect());
        };
        let mut done = Vec::new();
        let mut may_read = true;
        while let Some(row) = rows.get(done.len()) {
            if let Some((_, RowState::Completed(completed))) = self.rows.get(&address(row)) {
                done.push(completed.clone());
                // What has been read is used up first, which bounds the memory.
                may_read = false;
                continue;
            }
            let plan = &self.plans[index];
            match plan.purpose(row, self.gave_null(row)) {
                None => done.push(plan.complete(row, None, false)),
                Some(purpose) if may_read => {
                    may_read = false;
                    let outcome = self.read(sql, index, &rows[done.len()..], purpose).await;
                    if !sql.is_closed() && self.has_changed(sql, source).await? {
                        return Ok(Vec::new());
                    }
                    outcome?;
                }
                Some(_) => break,
            }
        }
        Ok(done)
    }

    /// Completes the first of the rows, and some others that are to be read for the same purpose.
    async fn read(&mut self, sql: &Sql, index: usize, rows: &[&Arc<RawRow>], purpose: Purpose) -> Result<()> {
        let plan = &self.plans[index];
        let is_due = |row: &&Arc<RawRow>| {
            !matches!(self.rows.get(&address(row)), Some((_, RowState::Completed(_))))
                && plan.purpose(row, self.gave_null(row)) == Some(purpose)
        };
        let batch: Vec<&Arc<RawRow>> = rows.iter().copied().filter(is_due).take(self.step).collect();
        let mut found = vec![Some(Found::Nothing); batch.len()];
        let lookup = if purpose == Purpose::Columns { &plan.for_columns } else { &plan.for_changes };
        if let Some(lookup) = lookup {
            until_visible(sql, xids(&batch)).await?;
            let written: Vec<_> = batch.iter().map(|row| (&row.values, row.origin.xid)).collect();
            let tries = sql.tries();
            let outcome = loop {
                match lookup.read(sql, &written).await {
                    Err(error) if tries.again(&error).await => {}
                    outcome => break outcome,
                }
            };
            match outcome {
                Ok(read) => found = read,
                Err(error) if error.is_of_class(&["22", "57014"]) && batch.len() > 1 => {
                    self.step = 1;
                    return Ok(());
                }
                // No row has a key that its type refuses. Row security may keep the relay from reading at all.
                Err(error) if error.is_of_class(&["22"]) || error.is_denial() && !plan.reads_every_row() => {}
                Err(error) => return Err(error),
            }
            // A row whose key a later one has taken is gone.
            let holders: HashMap<_, _> =
                rows.iter().filter_map(|row| Some((lookup.unique_key(&row.values)?, address(row)))).collect();
            for (row, found) in batch.iter().zip(&mut found) {
                if lookup.unique_key(&row.values).is_some_and(|key| holders[&key] != address(row)) {
                    *found = Some(Found::Nothing);
                }
            }
        }
        let answered = found.iter().flatten().count();
        self.step = if answered < batch.len() { answered } else { self.step.max(4 * answered).min(MOST_ROWS) };
        for (row, found) in batch.into_iter().zip(found).filter(|(_, found)| found.is_some()) {
            let completed = plan.complete(row, found, self.gave_null(row));
            self.rows.insert(address(row), (row.clone(), RowState::Completed(completed)));
        }
        Ok(())
    }

    fn gave_null(&self, row: &Arc<RawRow>) -> bool {
        matches!(self.rows.get(&address(row)), Some((_, RowState::GaveNull)))
    }

    /// Has the row read when it is next completed.
    pub(super) fn note_null(&mut self, row: &Arc<RawRow>) {
        self.rows.insert(address(row), (row.clone(), RowState::GaveNull));
    }

    pub(super) fn note_mapped(&mut self, row: &Arc<RawRow>) {
        self.rows.remove(&address(row));
    }

    /// Whether the table has changed since the rows of this source were completed. If so, that is all forgotten.
    pub(super) async fn has_changed(&mut self, sql: &Sql, source: &Arc<TableVersion>) -> Result<bool> {
        let Some(plan) = self.plans.iter().find(|plan| Arc::ptr_eq(&plan.source, source)) else { return Ok(false) };
        let version = attributes::version(sql, source.table.oid).await?;
        let has_changed = version.is_none_or(|(version, _)| version != plan.version);
        if has_changed {
            self.forget();
        }
        Ok(has_changed)
    }

    pub(super) fn forget(&mut self) {
        self.plans.clear();
        self.rows.retain(|_, (_, progress)| matches!(progress, RowState::GaveNull));
    }
}

/// The transactions that must be visible before anything is read for these rows.
pub(super) fn xids(rows: &[&Arc<RawRow>]) -> Vec<u32> {
    let mut xids: Vec<u32> = rows.iter().filter_map(|row| row.origin.xid).collect();
    xids.dedup();
    xids
}
