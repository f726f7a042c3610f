//! Deletes delivered and audited rows that are older than `outbox.retention`, in small batches.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, watch};

use crate::config::{Settings, TableName};
use crate::delivery::audit::{AuditIndex, Passed};
use crate::error::{Error, Result, printable};
use crate::postgres::catalog::{self, Table};
use crate::postgres::outbox::dates::{self, Dates};
use crate::postgres::outbox::deletion::{Refused, Sweep};
use crate::postgres::outbox::filter::Filter;
use crate::postgres::outbox::tags::Listed;
use crate::postgres::outbox::{rows, schedule};
use crate::postgres::store::state::{self, TableState};
use crate::postgres::store::{cleanup_blockers, held};
use crate::postgres::{Reconnecting, Server, Sql, Survey};
use crate::relay::slot_state::SlotState;
use crate::telemetry::metrics;

/// A sweep ends with a search that finds nothing, which may read the whole table. The pause is this many times as long.
const PAUSE_PER_SEARCH: u32 = 50;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);
/// For a longer pause, the connection is closed.
const LONGEST_IDLE_TIME: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub(crate) struct Retention {
    settings: Arc<Settings>,
    server: Server,
    age: Duration,
    passed: watch::Receiver<Vec<Option<Passed>>>,
    tables: Arc<Mutex<Vec<Retained>>>,
}

/// What one sweep of a table leaves for the next.
struct Retained {
    name: TableName,
    /// Whether this slot audits it by serial.
    has_serials: bool,
    dates: Option<Dates>,
    refused: Refused,
    /// Why rows that are due have stayed.
    note: Option<String>,
}

/// How a sweep went.
#[derive(Default)]
pub(crate) struct Swept {
    /// How long the searches took that found nothing more.
    search_time: Duration,
    /// That of the first table whose rows could not be deleted at all.
    pub(crate) failure: Option<Error>,
}

impl Retention {
    /// `None` if rows are kept for ever. Fails if a table cannot say how old its rows are.
    pub(in crate::relay) fn plan(state: &SlotState) -> Result<Option<Self>> {
        let settings = &state.settings;
        let Some(age) = settings.retention else { return Ok(None) };
        let Survey { tables, coverage, .. } = &state.survey;
        tables.iter().try_for_each(|table| dates::check_for_retention(table, Some(age)))?;
        let retained = tables.iter().zip(coverage).map(|(table, coverage)| Retained {
            name: table.name.clone(),
            has_serials: matches!(coverage.audit_index(table), Some(AuditIndex::Serial(_))),
            dates: None,
            refused: Refused::default(),
            note: None,
        });
        Ok(Some(Self {
            settings: settings.clone(),
            server: state.connection.server.clone(),
            age,
            passed: state.passed.subscribe(),
            tables: Arc::new(Mutex::new(retained.collect())),
        }))
    }

    /// A failure here delays no event, so it is logged and tried again.
    pub(crate) async fn run(self) {
        let mut sql = Reconnecting::to(&self.server);
        let mut last_failure = None;
        let usual_pause = (self.age / 100).clamp(Duration::from_secs(1), Duration::from_secs(600));
        loop {
            let outcome = self.sweep(&mut sql).await;
            let failure = outcome.as_ref().err().map(Error::one_line);
            if let Some(failure) = &failure
                && last_failure.as_ref() != Some(failure)
            {
                tracing::warn!(
                    "retention cannot delete rows, so the table grows. Events are still sent. The cause: {failure}"
                );
            }
            last_failure = failure;
            let pause = match outcome {
                Ok(Swept { search_time, failure: None }) => search_time * PAUSE_PER_SEARCH,
                Ok(Swept { search_time, .. }) => PAUSE_AFTER_FAILURE.max(search_time * PAUSE_PER_SEARCH),
                Err(_) => {
                    sql.discard();
                    PAUSE_AFTER_FAILURE
                }
            };
            let pause = pause.max(usual_pause);
            if pause > LONGEST_IDLE_TIME {
                sql.close().await;
            }
            tokio::time::sleep(pause).await;
        }
    }

    /// Deletes all that is due. One table's failure keeps no other's rows, so an error is the connection's.
    pub(crate) async fn sweep(&self, connection: &mut Reconnecting) -> Result<Swept> {
        let sql = connection.get(Sql::for_application_tables).await?;
        let mut swept = Swept::default();
        let mut tables = self.tables.lock().await;
        let mut has_news = false;
        for (index, retained) in tables.iter_mut().enumerate() {
            let note = match self.sweep_table(sql, index, retained, &mut swept.search_time).await {
                Ok(causes) if causes.is_empty() => None,
                Ok(causes) => {
                    Some(format!("retention keeps rows of {} that are due: {}", retained.name, causes.join("; ")))
                }
                Err(error) if sql.is_closed() => return Err(error),
                Err(error) => {
                    let error = error.during(format!("retention cannot delete rows of {}", retained.name));
                    let note = error.one_line();
                    swept.failure.get_or_insert(error);
                    Some(note)
                }
            };
            if note != retained.note {
                has_news = true;
                if let Some(note) = &note {
                    tracing::warn!(table = %retained.name, "{}", printable(note));
                }
                retained.note = note;
            }
        }
        if has_news {
            let notes: Vec<String> = tables.iter().filter_map(|table| table.note.clone()).collect();
            cleanup_blockers::store_retention_notes(sql, &self.settings.slot, &notes).await?;
        }
        Ok(swept)
    }

    /// Returns why some of the rows that are due have stayed.
    async fn sweep_table(
        &self,
        sql: &Sql,
        index: usize,
        retained: &mut Retained,
        search_time: &mut Duration,
    ) -> Result<Vec<String>> {
        let table = Table::find(sql, &retained.name, &self.settings).await?;
        let table = &table.ok_or_else(|| catalog::missing(&retained.name))?;
        let started = Instant::now();
        let mut old = Filter::all();
        if !self.age.is_zero() {
            let dates = Dates::read(sql, table, self.settings.time_zone.as_deref()).await?;
            let dates = dates.or_earlier(retained.dates.take());
            old = retained.dates.insert(dates).older_than(self.age);
        }
        *search_time += started.elapsed();
        let mut sweep = Sweep::begin(sql, table, &mut retained.refused).await?;
        loop {
            // Read anew for each batch: another slot may just have been set up, and be owed these rows.
            let states = state::all_tables(sql).await?;
            let passed = self.passed_by_all(index, retained.has_serials, table, &states);
            let mut passed = passed.and(old.clone()).without(Filter::oversized(table));
            // A held event, an entry of the schedule or an unsent row is stored before any horizon passes its row, so these
            // come after the states.
            passed = passed.without(schedule::is_early(table)).without(schedule::is_listed(table));
            if held::has_any(sql).await? {
                passed = passed.without(Filter::held(table));
            }
            let listed = Listed::read(sql, table).await?;
            let due = passed.clone().without(listed.to_keep());
            let started = Instant::now();
            let outcome = sweep.delete_some(&due).await;
            metrics::count_deleted(std::mem::take(&mut sweep.deleted));
            if outcome? {
                continue;
            }
            let mut causes = sweep.why_rows_stay(&due).await?;
            for (kept, cause) in listed.kept_for_good() {
                if rows::exist(sql, table, &passed.clone().and(kept)).await? {
                    causes.push(cause);
                }
            }
            *search_time += started.elapsed();
            return Ok(causes);
        }
    }

    /// The rows that every slot on the table has delivered and audited.
    fn passed_by_all(&self, index: usize, has_serials: bool, table: &Table, states: &[TableState]) -> Filter {
        // Another slot may still know the table by an earlier name.
        let slots: Vec<&TableState> =
            states.iter().filter(|state| state.name == table.key() || state.is_of(table)).collect();
        let own = match &self.passed.borrow()[index] {
            Some(passed) => Filter::passed(table, passed),
            None if has_serials => Filter::none(),
            None => Filter::all(),
        };
        let others = slots.iter().filter(|state| state.slot != self.settings.slot);
        let others = others.filter_map(|state| Some(Filter::passed(table, state.passed.as_ref()?)));
        Filter::delivered_by_all(table, &slots).and(others.fold(own, Filter::and))
    }
}
