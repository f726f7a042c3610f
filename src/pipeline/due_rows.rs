//! Carries out the schedule's rounds: reads the rows whose time has come, and looks for rows whose time has been moved.
//!
//! A row that was moved to a later time, or deleted, shows when its entry falls due. One that was moved to an earlier time is
//! found in two ways. A *pass* compares all entries with their rows, a step every two seconds. Where a pass takes several steps,
//! the table's index also gives the rows whose time is about now.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;
use tokio::sync::mpsc;
use tokio_postgres::error::SqlState;

use super::table_scan::{Scanner, Step};
use super::{Context, Rows, Selection};
use crate::clock::{time_limit, within};
use crate::delivery::{Found, OVERHEAD_BYTES, Round};
use crate::error::{Error, Result};
use crate::postgres::catalog::{self, Table};
use crate::postgres::outbox::schedule::{self, LastCompared};
use crate::postgres::store::scheduled;
use crate::postgres::{Server, Sql};
use crate::telemetry::Concern;

const MOST_EVENTS: usize = 5000;
const MOST_BYTES: usize = 4 << 20;
/// How often a table's definition is read again, a table that fails is tried, and moved rows are looked for.
const INTERVAL: Duration = Duration::from_secs(2);
/// Where the search for moved rows is costly, the pause after it is this many times as long.
const PAUSE_PER_SEARCH: u32 = 20;
/// A transaction's `now()` is the time at which it began, which is a while before others see its changes.
const LOOK_BACK: Duration = Duration::from_secs(10);
const LOOK_AHEAD: Duration = Duration::from_secs(5);
/// After a commit: the pass that is under way, and a whole one.
const PASSES_AFTER_COMMIT: u8 = 2;

/// A table with `not_before`.
struct Scheduled {
    /// In `outbox.tables`.
    index: usize,
    table: Table,
    found_at: Instant,
    failure: Option<(String, Instant)>,
    passes_owed: u8,
    pass_at: Option<LastCompared>,
    searched_at: Instant,
}

pub(crate) struct DueRows {
    context: Context,
    server: Server,
    all_tables: Arc<[Table]>,
    tables: Vec<Scheduled>,
    /// `None` while nothing is scheduled.
    scanner: Option<Scanner>,
    /// How many entries the next round takes.
    step: usize,
    checkpoint: Option<Lsn>,
    search_at: Instant,
}

impl DueRows {
    /// `None` if no table has `not_before`.
    pub(crate) fn new(context: &Context, server: &Server, all_tables: &[Table]) -> Option<Self> {
        let now = Instant::now();
        let with_times = all_tables.iter().enumerate().filter(|(_, table)| table.not_before_column().is_some());
        let tables: Vec<Scheduled> = with_times
            .map(|(index, table)| Scheduled {
                index,
                table: table.clone(),
                found_at: now,
                failure: None,
                passes_owed: 0,
                pass_at: None,
                searched_at: now,
            })
            .collect();
        (!tables.is_empty()).then(|| Self {
            context: context.clone(),
            server: server.clone(),
            all_tables: all_tables.into(),
            tables,
            scanner: None,
            step: 16,
            checkpoint: None,
            search_at: now,
        })
    }

    /// A failure delays only scheduled events, so it is reported as a trouble and the round is tried again.
    pub(crate) async fn read(&mut self, round: Round) -> Found {
        let outcome = within(time_limit::EXPRESSIONS, "postgres", Box::pin(self.try_round(round))).await;
        let own = outcome.as_ref().err().map(|error| format!("scheduled events cannot be read, so they are late until the next try succeeds; other events are sent as \
             usual: {}", error.one_line()));
        let of_table = || self.tables.iter().find_map(|table| Some(table.failure.as_ref()?.0.clone()));
        self.context.health.set(Concern::Schedule, own.or_else(of_table));
        outcome.unwrap_or_else(|_| Found { has_failed: true, ..Found::default() })
    }

    /// After an error the connection is gone, since its state is unknown.
    async fn try_round(&mut self, round: Round) -> Result<Found> {
        let mut scanner = match self.scanner.take().filter(|scanner| !scanner.sql.is_closed()) {
            Some(scanner) => scanner,
            None => {
                // Each statement finds a few rows by index, also in a table that has never been analysed.
                let sql = Sql::reconnect(&self.server).await?.with_settings(["enable_seqscan = off"]).await?;
                let sql = sql.giving_way(Duration::ZERO).await?;
                Scanner::new(sql, &self.context.settings, &self.context.health).await?
            }
        };
        let slot = &self.context.settings.slot.clone();
        let (on_their_way, up_to, checkpoint) = match round {
            Round::SentEarlier(sent) => {
                let events = scheduled::left_of(&scanner.sql, slot, &self.all_tables, &sent).await?;
                self.scanner = Some(scanner);
                return Ok(Found { events, ..Found::default() });
            }
            Round::Due { on_their_way, up_to, checkpoint } => (on_their_way, up_to, checkpoint),
        };
        let names: Vec<String> = self.tables.iter().map(|scheduled| scheduled.table.key()).collect();
        let outlook = scheduled::outlook(&scanner.sql, slot, &names).await?;
        for (index, scheduled) in self.tables.iter_mut().enumerate() {
            // A failure that lasts is renewed at each try.
            scheduled
                .failure
                .take_if(|(_, at)| at.elapsed() > 3 * INTERVAL || outlook.iter().all(|table| table.index != index));
        }
        let mut found = Found { next_in: outlook.iter().map(|table| table.next_in).min(), ..Found::default() };
        if outlook.is_empty() {
            scanner.sql.close().await;
            return Ok(found);
        }
        let is_ready =
            |index: &usize| self.tables[*index].failure.as_ref().is_none_or(|(_, at)| at.elapsed() >= INTERVAL);
        let with_entries: Vec<usize> = outlook.iter().map(|table| table.index).filter(is_ready).collect();
        let with_due: Vec<usize> =
            outlook.iter().filter(|table| table.has_due).map(|table| table.index).filter(is_ready).collect();
        let mut due = Vec::new();
        if !with_due.is_empty() {
            let names = with_due.iter().map(|index| names[*index].clone()).collect();
            due = scheduled::due(&scanner.sql, slot, &names, &on_their_way, up_to, self.step).await?;
        }
        let mut has_more = due.len() == self.step;
        let mut by_table: BTreeMap<usize, Vec<i64>> = BTreeMap::new();
        for (index, number) in due {
            by_table.entry(with_due[index]).or_default().push(number);
        }
        let (mut bytes, mut is_usable) = (0, true);
        for (index, numbers) in by_table {
            let outcome = self.read_table(&mut scanner, index, numbers, &mut found, &mut bytes).await;
            is_usable = outcome.is_ok() && bytes <= MOST_BYTES;
            has_more |= self.note(index, outcome) || !is_usable;
            if !is_usable {
                break;
            }
        }
        found.events.sort_by_key(|event| (event.origin.not_before_us, event.origin.scheduled));
        self.step =
            (MOST_BYTES / 2 * found.events.len().max(1) / bytes.max(1)).clamp(1, MOST_EVENTS.min(8 * self.step));
        if is_usable && !has_more {
            has_more = self.look_for_moved_rows(&scanner.sql, &with_entries, checkpoint).await;
        }
        if has_more {
            found.next_in = Some(Duration::ZERO);
        }
        self.scanner = is_usable.then_some(scanner);
        Ok(found)
    }

    /// Keeps a table's failure, and passes on whether an entry has been moved.
    fn note(&mut self, index: usize, outcome: Result<bool>) -> bool {
        let scheduled = &mut self.tables[index];
        let describe =
            |error: &Error| format!("the scheduled events of {} are late: {}", scheduled.table.name, error.one_line());
        scheduled.failure = outcome.as_ref().err().map(|error| (describe(error), Instant::now()));
        outcome.unwrap_or(false)
    }

    /// A row is sent as it stands, and so by its table's columns of now.
    async fn renew(&mut self, sql: &Sql, index: usize) -> Result<()> {
        let scheduled = &mut self.tables[index];
        if scheduled.found_at.elapsed() >= INTERVAL {
            let table = Table::find(sql, &scheduled.table.name, &self.context.settings).await?;
            scheduled.table = table.ok_or_else(|| catalog::missing(&scheduled.table.name))?;
            scheduled.found_at = Instant::now();
        }
        Ok(())
    }

    /// Stops reading once `bytes` is over the limit. Returns whether an entry has been moved.
    async fn read_table(
        &mut self,
        scanner: &mut Scanner,
        index: usize,
        mut numbers: Vec<i64>,
        found: &mut Found,
        bytes: &mut usize,
    ) -> Result<bool> {
        self.renew(&scanner.sql, index).await?;
        let Scheduled { index, table, .. } = &self.tables[index];
        let (join, filter) = schedule::due_rows(table, &numbers)?;
        let selection = Selection { parks: true, due: Some(join), ..Selection::new(*index, table, filter) };
        let (steps, mut batches) = mpsc::channel(1);
        let (mut read, mut no_events) = (HashSet::new(), Vec::new());
        let collect = async {
            while *bytes <= MOST_BYTES
                && let Some(Ok(Step::Rows(Rows { events, unsent, .. }))) = batches.recv().await
            {
                *bytes += events.iter().map(|event| event.size() + OVERHEAD_BYTES).sum::<usize>();
                read.extend(events.iter().filter_map(|event| event.origin.scheduled));
                no_events.extend(unsent.iter().filter_map(|row| row.origin.scheduled));
                found.events.extend(events);
                found.unsent.extend(unsent);
            }
        };
        let scan = async {
            scanner.read(&selection, &self.context.settings, &self.context.health, &steps).await?;
            drop(steps);
            std::future::pending::<Result<()>>().await
        };
        tokio::select! {
            () = collect => {}
            failed = Box::pin(scan) => failed?,
        }
        if *bytes > MOST_BYTES {
            return Ok(false);
        }
        if !no_events.is_empty() {
            scheduled::remove(&scanner.sql, &no_events).await?;
        }
        numbers.retain(|number| !read.contains(number));
        Ok(!numbers.is_empty() && schedule::compare_entries(&scanner.sql, table, &numbers).await?.has_moved_any)
    }

    /// Returns whether it has found any.
    async fn look_for_moved_rows(&mut self, sql: &Sql, with_entries: &[usize], checkpoint: Lsn) -> bool {
        let started = Instant::now();
        if started < self.search_at {
            return false;
        }
        if self.checkpoint.replace(checkpoint) != Some(checkpoint) {
            for scheduled in &mut self.tables {
                scheduled.passes_owed = PASSES_AFTER_COMMIT;
            }
        }
        let mut has_found = false;
        for &index in with_entries {
            if self.tables[index].passes_owed > 0 {
                match self.search_table(sql, index).await {
                    Ok(has_moved) => has_found |= has_moved,
                    // A migration's lock is soon gone.
                    Err(error) if error.has_sqlstate(&SqlState::LOCK_NOT_AVAILABLE) => {}
                    Err(error) => drop(self.note(index, Err(error))),
                }
            }
        }
        self.search_at = started + (started.elapsed() * PAUSE_PER_SEARCH).max(INTERVAL * 3 / 4);
        has_found
    }

    async fn search_table(&mut self, sql: &Sql, index: usize) -> Result<bool> {
        self.renew(sql, index).await?;
        let (settings, scheduled) = (&self.context.settings, &mut self.tables[index]);
        let (started, table) = (Instant::now(), &scheduled.table);
        let compared = schedule::compare_next(sql, &settings.slot, table, scheduled.pass_at.as_ref()).await?;
        let mut has_moved = compared.has_moved_any;
        if scheduled.pass_at.is_some() || compared.last.is_some() {
            let back = LOOK_BACK + scheduled.searched_at.elapsed().min(6 * LOOK_BACK);
            let zone = settings.time_zone.as_deref();
            has_moved |= schedule::move_earlier(sql, &settings.slot, table, zone, (back, LOOK_AHEAD)).await?;
        }
        scheduled.passes_owed -= u8::from(compared.last.is_none());
        scheduled.pass_at = compared.last;
        scheduled.searched_at = started;
        Ok(has_moved)
    }
}
