//! Makes events of rows that need Postgres or the schema registry for that, and finds out whose fault it is when an expression fails.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::LARGE_EVENT_BYTES;
use super::completer::{self, Completed, Completer};
use super::row_mapper::RowMapper;
use super::source::RawRow;
use crate::clock::{time_limit, within};
use crate::config::Settings;
use crate::delivery::{Blame, Evidence, UnmappedRow};
use crate::error::{Error, Result};
use crate::mapping::{Content, Event, Mapped, Rules, Serial, SourceRow, TableVersion, UnsentCause};
use crate::postgres::outbox::cursor;
use crate::postgres::outbox::expressions::{self, Expressions, Results, Texts};
use crate::postgres::{Reconnecting, Server, Sql};

const MOST_ROWS: usize = 1000;
const MOST_RESULT_BYTES: usize = 2 << 20;
const SAMPLES: u32 = 5;
/// How long it looks for a row that works, behind those that fail.
const SEARCH_TIME: Duration = Duration::from_secs(10);

struct Prepared {
    source: Arc<TableVersion>,
    expressions: Arc<Expressions>,
    /// How many rows to ask for at once.
    step: usize,
}

pub(crate) struct Evaluator {
    rules: Rules,
    completer: Completer,
    mapper: RowMapper,
    /// Set when the schema registry, and not Postgres, has kept a row from being mapped.
    registry_failure: Option<Error>,
    /// Whether a row that gives no record will be parked. If so, its fault must be proven first. A command only reports it.
    pub(super) parks: bool,
    /// Whether events of another table, or from after a migration, wait behind the rows that are being mapped.
    pub(crate) holds_up_others: bool,
    sql: Reconnecting,
    prepared: Vec<Prepared>,
    /// By the table's oid.
    blames: HashMap<u32, Blame<Arc<RawRow>>>,
}

/// Errors that one row's values can cause. A missing large object is of class 42, and a time limit of class 57.
fn may_be_the_rows(error: &Error) -> bool {
    error.is_of_class(&["2", "38", "39", "42", "54", "57014", "P0", "0A"])
        && !error.is_of_class(&["25", "42501", "42883", "42P01", "42703"])
        || error.is_of_class(&["XX000"])
}

/// The indexes of the rows that share a source, for each source.
fn by_source<'a>(rows: impl Iterator<Item = (usize, &'a Arc<RawRow>)>) -> Vec<Vec<usize>> {
    let mut groups: Vec<(&Arc<TableVersion>, Vec<usize>)> = Vec::new();
    for (position, row) in rows {
        match groups.iter_mut().rev().find(|(source, _)| Arc::ptr_eq(source, &row.source)) {
            Some((_, positions)) => positions.push(position),
            None => groups.push((&row.source, vec![position])),
        }
    }
    groups.into_iter().map(|(_, positions)| positions).collect()
}

impl Evaluator {
    pub(crate) fn new(server: &Server, settings: &Settings, parks: bool) -> Self {
        Self {
            rules: settings.rules.clone(),
            completer: Completer::new(settings),
            mapper: RowMapper::new(settings),
            registry_failure: None,
            parks,
            holds_up_others: false,
            sql: Reconnecting::to(server),
            prepared: Vec::new(),
            blames: HashMap::new(),
        }
    }

    /// It is set while rows wait for the schema registry.
    pub(crate) fn asks_registry(&self) -> Arc<std::sync::atomic::AtomicBool> {
        self.mapper.asks_registry.clone()
    }

    /// For commands: maps every row, or fails.
    pub(crate) async fn map_all(&mut self, rows: &[Arc<RawRow>]) -> Result<Vec<Mapped>> {
        let mut all = Vec::new();
        while all.len() < rows.len() {
            let (mapped, outcome) = self.map_some(&rows[all.len()..]).await;
            outcome?;
            all.extend(mapped.into_iter().map_while(|mapped| mapped));
        }
        Ok(all)
    }

    /// Maps some of the rows, and the first of each table before its others. After an error the same rows must be given again.
    pub(crate) async fn map_some(&mut self, rows: &[Arc<RawRow>]) -> (Vec<Option<Mapped>>, Result<()>) {
        let mut mapped: Vec<Option<Mapped>> = rows.iter().map(|_| None).collect();
        for group in by_source(rows.iter().enumerate()) {
            let alike: Vec<&Arc<RawRow>> = group.iter().map(|&index| &rows[index]).collect();
            let mut results = Vec::new();
            let outcome =
                within(time_limit::EXPRESSIONS, "postgres", Box::pin(self.map_written(&alike, &mut results))).await;
            for (position, result) in results {
                mapped[group[position]] = Some(result);
            }
            if let Some(error) = self.registry_failure.take() {
                return (mapped, Err(error));
            }
            if let Err(error) = outcome {
                // The table may have changed, and the connection may be gone.
                self.prepared.clear();
                self.completer.forget();
                if !error.is_of_class(&[""]) {
                    self.sql.discard();
                }
                let fix = "Restore the column, function or privilege that the table's [[table]] block relies on, or \
                     correct that block and restart the relay. No event is lost meanwhile.";
                let error = error.with_hint(fix);
                return (
                    mapped,
                    Err(error.during(format!("cannot evaluate the rows of {}", alike[0].source.table.name))),
                );
            }
        }
        (mapped, Ok(()))
    }

    /// Completes rows of one source, and maps them.
    async fn map_written(&mut self, rows: &[&Arc<RawRow>], mapped: &mut Vec<(usize, Mapped)>) -> Result<()> {
        let source = &rows[0].source;
        if !source.needs_postgres() && !rows.iter().any(|row| row.may_be_incomplete()) {
            return self.map_alike(rows, mapped).await;
        }
        let sql = self.connection().await?;
        let completed = self.completer.complete(&sql, rows).await?;
        drop(sql);
        // The connection's buffers have grown to hold that row, and never shrink.
        if completed.iter().any(|completed| completed.is_read && completed.row.size() > LARGE_EVENT_BYTES) {
            self.sql.discard();
        }
        let mut results = Vec::new();
        let outcome = self.map_completed(&completed, &mut results).await;
        let fails = |(_, result): &(usize, Mapped)| matches!(result, Mapped::Event(Event { content: Content::Unmappable(bad), .. }) if bad.fails_expression);
        // A migration may have run after the rows were completed. The failure is then no row's fault, and all are tried again.
        if outcome.as_ref().is_err_and(Error::is_of_statement) || results.iter().any(fails) {
            let sql = self.connection().await?;
            if self.completer.has_changed(&sql, source).await? {
                self.prepared.clear();
                self.blames.remove(&source.table.oid);
                return Ok(());
            }
        }
        for (position, mut result) in results {
            let Completed { row, written, may_be_filled, .. } = &completed[position];
            match &mut result {
                Mapped::Event(Event { content: Content::Record(record), .. })
                    if *may_be_filled && record.value().is_none() =>
                {
                    self.completer.note_null(rows[position]);
                    continue;
                }
                Mapped::Event(Event { content: Content::Unmappable(bad), .. }) if !Arc::ptr_eq(row, written) => {
                    if let Some(bad) = Arc::get_mut(bad) {
                        bad.row = SourceRow { columns: source.columns.clone(), values: written.values.clone() };
                    }
                }
                _ => {}
            }
            self.completer.note_mapped(rows[position]);
            mapped.push((position, result));
        }
        outcome
    }

    async fn map_completed(&mut self, rows: &[Completed], mapped: &mut Vec<(usize, Mapped)>) -> Result<()> {
        let mut sound = Vec::new();
        for (position, Completed { row, failure, .. }) in rows.iter().enumerate() {
            match failure {
                Some(error) => {
                    let event = self.mapper.failed(&row.source, &row.values, error, row.origin);
                    mapped.extend(event.map(|event| (position, event)));
                }
                None => sound.push((position, row)),
            }
        }
        for group in by_source(sound.into_iter()) {
            let alike: Vec<&Arc<RawRow>> = group.iter().map(|&position| &rows[position].row).collect();
            let mut results = Vec::new();
            let outcome = self.map_alike(&alike, &mut results).await;
            mapped.extend(results.into_iter().map(|(index, result)| (group[index], result)));
            outcome?;
        }
        Ok(())
    }

    async fn map_alike(&mut self, rows: &[&Arc<RawRow>], mapped: &mut Vec<(usize, Mapped)>) -> Result<()> {
        let source = &rows[0].source;
        if !source.needs_postgres() {
            let started = Instant::now();
            for (position, row) in rows.iter().enumerate() {
                let Some(event) = self.map_row(source, row, &[]).await else { break };
                mapped.push((position, event));
                if started.elapsed() > SEARCH_TIME {
                    break;
                }
            }
            return Ok(());
        }
        let expressions = self.prepare(source).await?;
        let oid = source.table.oid;
        let mut skip_to = self.blames.entry(oid).or_default().known_failures().min(rows.len());
        let mut suspects: Vec<(usize, Error)> = Vec::new();
        let mut next = 0;
        let started = Instant::now();
        while next < rows.len() && (suspects.is_empty() || started.elapsed() < SEARCH_TIME) {
            let step = if suspects.is_empty() && skip_to == 0 { self.step(source) } else { 1 };
            let batch = &rows[next..rows.len().min(next + step)];
            let results = self.evaluate(&expressions, batch).await?;
            self.adjust_step(source, batch.len(), &results);
            if results.rows.iter().any(Option::is_some) && !suspects.is_empty() {
                return self.blame(&expressions, rows, suspects, mapped, true).await;
            }
            let has_results = !results.rows.is_empty();
            for result in results.rows {
                let row = rows[next];
                let event = match result {
                    Some(result) => {
                        let kept = (row.size() <= LARGE_EVENT_BYTES).then(|| row.clone());
                        self.blames.entry(oid).or_default().row_worked(kept);
                        let Some(event) = self.map_row(&expressions.version, row, &result.texts()?).await else {
                            return Ok(());
                        };
                        event
                    }
                    None => Mapped::NoEvent(source.unsent(row.texts(), row.origin, UnsentCause::Excluded)),
                };
                mapped.push((next, event));
                next += 1;
            }
            match results.failure {
                Some(error) if !may_be_the_rows(&error) => return Err(error),
                Some(error) if batch.len() == 1 => {
                    suspects.push((next, error));
                    next = std::mem::take(&mut skip_to).max(next + 1);
                }
                _ if has_results && suspects.is_empty() => return Ok(()),
                _ => {}
            }
        }
        let Some((first, error)) = suspects.first() else { return Ok(()) };
        let run = self.blames.entry(oid).or_default().search_failed(suspects.len(), next.saturating_sub(mapped.len()));
        let evidence = if self.parks { self.evidence(rows[next - 1], run).await? } else { Evidence::default() };
        if evidence.blames_rows() {
            return self.blame(&expressions, rows, suspects, mapped, evidence.has_later_success).await;
        }
        Err(error
            .clone()
            .during(format!("every row fails from {} on", self.describe(&expressions, rows[*first], error))))
    }

    async fn map_row(&mut self, version: &TableVersion, row: &RawRow, results: &[Option<&str>]) -> Option<Mapped> {
        let mapped = self.mapper.map(version, &row.values, results, row.origin).await;
        mapped.map_err(|error| self.registry_failure = Some(error)).ok()
    }

    /// Makes unmappable events of the rows from the first suspect to the last. Each is tried once more, and the first that works
    /// ends this, because the cause of the failures may have been mended meanwhile.
    async fn blame(
        &mut self,
        expressions: &Expressions,
        rows: &[&Arc<RawRow>],
        suspects: Vec<(usize, Error)>,
        mapped: &mut Vec<(usize, Mapped)>,
        is_proven: bool,
    ) -> Result<()> {
        let oid = rows[0].source.table.oid;
        self.blames.entry(oid).or_default().rows_blamed();
        let (first, last) = (suspects[0].0, suspects[suspects.len() - 1].0);
        let started = Instant::now();
        for (position, row) in rows.iter().enumerate().take(last + 1).skip(first) {
            let results = self.evaluate(expressions, &[row]).await?;
            match results.failure {
                Some(error) if !may_be_the_rows(&error) => return Err(error),
                Some(error) => {
                    mapped.extend(
                        self.mapper
                            .failed(&expressions.version, &row.values, &error, row.origin)
                            .map(|event| (position, event)),
                    );
                    self.blames.entry(oid).or_default().row_parked(is_proven);
                }
                None if results.rows.iter().any(Option::is_some) => break,
                None => {}
            }
            if started.elapsed() > SEARCH_TIME {
                break;
            }
        }
        Ok(())
    }

    /// Tries the row that last worked, and the table's newest.
    async fn evidence(&mut self, last_tried: &RawRow, run: usize) -> Result<Evidence> {
        let table = &last_tried.source.table;
        let mut evidence = Evidence { run, holds_up_others: self.holds_up_others, ..Evidence::default() };
        if let Some(row) = self.blames.get(&table.oid).and_then(Blame::last_good).cloned() {
            evidence.has_earlier_success = self.works(&row).await == Some(true);
            evidence.has_relapse = !evidence.has_earlier_success;
        }
        let source = TableVersion::of(table, &self.rules);
        let sql = self.connection().await?;
        for values in cursor::newest(&sql, table, SAMPLES, false).await.unwrap_or_default() {
            let sample = RawRow::sample(&source, values);
            match self.works(&sample).await {
                Some(true) => {
                    evidence.has_earlier_success = true;
                    evidence.has_later_success = matches!((sample.serial(), last_tried.serial()), (Serial::Value(new), Serial::Value(old)) if new > old);
                    break;
                }
                Some(false) => evidence.failed_samples += 1,
                None => {}
            }
        }
        Ok(evidence)
    }

    /// `None` if the row is no event, which shows nothing.
    async fn works(&mut self, row: &Arc<RawRow>) -> Option<bool> {
        let Ok(expressions) = self.prepare(&row.source).await else { return Some(false) };
        let results = self.evaluate(&expressions, &[row]).await.unwrap_or_default();
        results.rows.first().map_or(Some(false), |texts| texts.as_ref().map(|_| true))
    }

    fn describe(&mut self, expressions: &Expressions, row: &RawRow, error: &Error) -> String {
        match self.mapper.failed(&expressions.version, &row.values, error, row.origin) {
            Some(Mapped::Event(event)) => event.describe(),
            _ => "a row".to_owned(),
        }
    }

    async fn evaluate(&mut self, expressions: &Expressions, rows: &[&Arc<RawRow>]) -> Result<Results> {
        let xids = completer::xids(rows);
        let texts: Vec<&Texts> = rows.iter().map(|row| row.values.as_slice()).collect();
        let sql = self.connection().await?;
        // The connection's buffers never shrink, and would hold two more copies of the row while its record is made.
        if rows.iter().any(|row| row.size() > LARGE_EVENT_BYTES) {
            self.sql.discard();
        }
        Ok(expressions.evaluate(sql, &texts, xids).await)
    }

    async fn connection(&mut self) -> Result<Arc<Sql>> {
        let rules = &self.rules;
        let prepare =
            |sql| async move { expressions::with_own_settings(expressions::read_only(sql).await?, rules).await };
        self.sql.get(prepare).await.cloned()
    }

    async fn prepare(&mut self, source: &Arc<TableVersion>) -> Result<Arc<Expressions>> {
        if let Some(known) = self.known(source) {
            return Ok(known.expressions.clone());
        }
        let sql = self.connection().await?;
        let expressions = Arc::new(Expressions::prepare(&sql, source, &self.rules).await?);
        self.prepared.retain(|prepared| Arc::strong_count(&prepared.source) > 1);
        self.prepared.push(Prepared { source: source.clone(), expressions: expressions.clone(), step: 16 });
        Ok(expressions)
    }

    fn known(&mut self, source: &Arc<TableVersion>) -> Option<&mut Prepared> {
        self.prepared.iter_mut().find(|prepared| Arc::ptr_eq(&prepared.source, source))
    }

    fn step(&mut self, source: &Arc<TableVersion>) -> usize {
        self.known(source).map_or(1, |prepared| prepared.step)
    }

    /// Postgres does not say which row of a batch failed. So after a failure, the next row is evaluated alone.
    fn adjust_step(&mut self, source: &Arc<TableVersion>, asked: usize, results: &Results) {
        let Some(prepared) = self.known(source) else { return };
        let fitting = MOST_RESULT_BYTES * results.rows.len() / results.bytes.max(1);
        prepared.step =
            if results.failure.is_some() { 1 } else { prepared.step.max(4 * asked).min(fitting).clamp(1, MOST_ROWS) };
    }
}
