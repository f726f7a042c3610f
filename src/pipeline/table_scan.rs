//! Reads rows from the tables as events, for a resend, a replay, the audit, the schedule and `verify`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::cut_rows::CutRows;
use super::{Evaluator, RawRow};
use crate::clock::unix_time_us;
use crate::config::Settings;
use crate::delivery::{Backoff, OVERHEAD_BYTES};
use crate::error::Result;
use crate::mapping::{Event, Mapped, Mapper, Origin, TableVersion, UnsentRow, oversized};
use crate::postgres::catalog::Table;
use crate::postgres::outbox::bookmark::Bookmark;
use crate::postgres::outbox::cursor::{self, Access, Cursor, Join};
use crate::postgres::outbox::filter::Filter;
use crate::postgres::outbox::large_values::{RowVersion, VERSION_COLUMNS};
use crate::postgres::outbox::order::Order;
use crate::postgres::outbox::rows;
use crate::postgres::outbox::tags::Listed;
use crate::postgres::store::state;
use crate::postgres::{Server, Sql, encoding, visibility};
use crate::telemetry::{Concern, Health};

const WRITERS_TIME: Duration = Duration::from_secs(2);
/// A batch is admitted whole, so the buffer can be exceeded by this much.
const BATCH_BYTES: usize = 64 * 1024;

#[derive(Clone)]
pub(crate) struct Selection {
    /// The table's index in `outbox.tables`.
    pub(crate) table_index: usize,
    pub(crate) table: Table,
    pub(crate) filter: Filter,
    /// Set for a resend, which waits for writers older than this transaction id first. They may hold rows that the stream
    /// will not give.
    pub(crate) after_xid: Option<i64>,
    /// The rows that a resend passes over, since the stream or the schedule gives them.
    pub(crate) left_to_others: Filter,
    /// Where an earlier resend was.
    pub(crate) bookmark: Option<Bookmark>,
    /// SQL expressions that give a `bigint`, to be read along with each row.
    pub(crate) extras: Vec<String>,
    /// A row that gives no record will be parked, so expressions that fail on every row are waited for, and oversized
    /// values are fetched.
    pub(crate) parks: bool,
    /// Set for rows that are read through their entries on the schedule.
    pub(crate) due: Option<Join>,
}

impl Selection {
    pub(crate) fn new(table_index: usize, table: &Table, filter: Filter) -> Self {
        Self {
            table_index,
            table: table.clone(),
            filter,
            after_xid: None,
            left_to_others: Filter::none(),
            bookmark: None,
            extras: Vec::new(),
            parks: false,
            due: None,
        }
    }
}

#[derive(Default)]
pub(crate) struct Rows {
    pub(crate) events: Vec<Event>,
    pub(crate) unsent: Vec<UnsentRow>,
    /// Each row's extras, one row after another.
    pub(crate) extras: Vec<Option<i64>>,
    /// In a resend, where it could go on after these rows, with the table's index.
    pub(crate) bookmark: Option<(usize, Bookmark)>,
}

pub(crate) struct TableScan {
    batches: mpsc::Receiver<Result<Step>>,
    /// About how many rows there are in the tables begun so far.
    pub(crate) expected_rows: u64,
    _task: AbortOnDropHandle<()>,
}

pub(super) enum Step {
    Counted(u64),
    Rows(Rows),
    /// Said outright, so that a task that died is not taken for one that finished.
    Finished,
}

impl TableScan {
    pub(crate) fn start(settings: &Settings, health: &Health, server: &Server, selections: Vec<Selection>) -> Self {
        let (steps, batches) = mpsc::channel(1);
        let settings = settings.clone();
        let health = health.clone();
        let server = server.clone();
        let task = tokio::spawn(async move {
            let outcome = read(&settings, &health, &server, &selections, &steps).await;
            drop(steps.send(outcome.map(|()| Step::Finished)).await);
        });
        Self { batches, expected_rows: 0, _task: AbortOnDropHandle::new(task) }
    }

    /// The next rows in order, or `None` after the last. Safe to cancel.
    pub(crate) async fn next(&mut self) -> Result<Option<Rows>> {
        loop {
            let step =
                self.batches.recv().await.unwrap_or_else(|| Err(crate::error::Error::unavailable("its task ended")));
            match step.map_err(|error| error.during("reading rows from postgres"))? {
                Step::Counted(rows) => self.expected_rows += rows,
                Step::Rows(rows) => return Ok(Some(rows)),
                Step::Finished => return Ok(None),
            }
        }
    }
}

async fn read(
    settings: &Settings,
    health: &Health,
    server: &Server,
    selections: &[Selection],
    steps: &mpsc::Sender<Result<Step>>,
) -> Result<()> {
    let sql = Sql::reconnect(server).await?.giving_way(Duration::MAX).await?;
    let mut scanner = Scanner::new(sql, settings, health).await?;
    for selection in selections {
        scanner.read(selection, settings, health, steps).await?;
    }
    scanner.sql.close().await;
    Ok(())
}

/// The connections that a scan needs.
pub(super) struct Scanner {
    pub(super) sql: Sql,
    /// For text that may not be UTF-8. The other connection is busy with the next step.
    converter: Option<Sql>,
    mapper: Mapper,
    evaluator: Evaluator,
    cut_rows: CutRows,
}

impl Scanner {
    pub(super) async fn new(sql: Sql, settings: &Settings, health: &Health) -> Result<Self> {
        let server = &sql.server;
        let converter = if encoding::may_fail_to_convert(server) { Some(Sql::reconnect(server).await?) } else { None };
        let mut evaluator = Evaluator::new(server, settings, false);
        // A resend and the audit read for a running relay, whose other tables wait for them.
        evaluator.holds_up_others = settings.tables.len() > 1 || !settings.table_patterns.is_empty();
        let (mapper, cut_rows) = (Mapper::new(settings.rules.clone()), CutRows::new(server, health));
        Ok(Self { sql, converter, mapper, evaluator, cut_rows })
    }

    pub(super) async fn read(
        &mut self,
        selection: &Selection,
        settings: &Settings,
        health: &Health,
        steps: &mpsc::Sender<Result<Step>>,
    ) -> Result<()> {
        let Self { sql, converter, mapper, evaluator, cut_rows } = self;
        let Selection { table_index, table, filter, after_xid, left_to_others, bookmark, extras, parks, due } =
            selection;
        let rules = &settings.rules;
        evaluator.parks = *parks;
        let (bookmark, filter) = match *after_xid {
            Some(xid) => {
                wait_for_writers(health, sql, table, xid).await?;
                let (bookmark, left) = Bookmark::open(sql, table, filter, xid, bookmark.as_ref()).await?;
                let declared = Listed::read(sql, table).await?.declared_before_horizon(&settings.slot);
                (Some(bookmark), left.without(declared).without(left_to_others.clone()))
            }
            None => (None, filter.clone()),
        };
        let terms = if bookmark.is_some() { Order::of(table).terms() } else { Vec::new() };
        let marked = |at| bookmark.as_ref().map(|bookmark| (*table_index, bookmark.at(at)));
        let mut last_serial = if due.is_some() { None } else { cursor::last_serial(sql, table).await? };
        // Of two rows that commit during the steps, only the later might be read, and so overtake the earlier.
        if after_xid.is_some() && last_serial.is_some() {
            let (_, xid) = state::transaction_ids(sql).await?;
            match tokio::time::timeout(WRITERS_TIME, wait_for_writers(&Health::quiet(), sql, table, xid)).await {
                Ok(waited) => waited?,
                Err(_) => last_serial = None,
            }
        }
        if due.is_none() {
            drop(steps.send(Ok(Step::Counted(rows::count(sql, table, &filter).await?.cast_unsigned()))).await);
        }
        // Whether a row's time has come is for the database's clock to say.
        let database_time = match table.not_before_column() {
            Some(_) => Some((visibility::clock_us(sql).await?, Instant::now())),
            None => None,
        };
        let source = TableVersion::of(table, rules);
        // Each of such rows gives an event at once, and needs no copy.
        let is_plain =
            !source.needs_postgres() && converter.is_none() && rules.router.is_none() && rules.schemas.is_none();
        let mut raw_rows = Vec::new();
        let width = table.columns.len();
        let mut origin =
            Origin { table: Some(*table_index as u16), has_status: table.is_marked(), ..Origin::default() };
        let mut batch = Rows::default();
        let mut batch_bytes = 0;
        let version_columns = if *parks { VERSION_COLUMNS.map(str::to_owned).to_vec() } else { Vec::new() };
        let further = [extras.as_slice(), &terms, &version_columns].concat();
        let further: Vec<String> = further.into_iter().chain(due.iter().map(|join| join.number.clone())).collect();
        let access = due.as_ref().map_or(Access::InOrder(last_serial), Access::Joined);
        let mut cursor =
            Cursor::open(sql, table, &source, &filter, &further, access, settings.kafka.most_whole_bytes()).await?;
        let first_extra = width + 2;
        while let Some(row) = cursor.next().await? {
            let left_out: usize = row.try_get(width + 1)?.and_then(|text| text.parse().ok()).unwrap_or(0);
            let is_mapped_here = is_plain || left_out > 0;
            let is_other_kind = if is_mapped_here { !raw_rows.is_empty() } else { !batch.events.is_empty() };
            // A batch ends only when the next row is known, since rows may share a position in the order.
            if batch_bytes >= BATCH_BYTES || is_other_kind {
                let text = |term| row.try_get(first_extra + extras.len() + term).map(|text| text.map(str::to_owned));
                batch.bookmark = marked(Some((0..terms.len()).map(text).collect::<Result<_, _>>()?));
                hand_over(std::mem::take(&mut batch), &std::mem::take(&mut raw_rows), evaluator, health, steps).await?;
                batch_bytes = 0;
            }
            if batch_bytes == 0 {
                // When the row committed is not known any more.
                origin.commit_time_us =
                    database_time.map_or_else(unix_time_us, |(time_us, at)| time_us + at.elapsed().as_micros() as i64);
                origin.lsn = row.try_get(width)?.and_then(|text| Lsn::parse(text).ok()).unwrap_or_default().0;
            }
            origin.ordinal += 1;
            if due.is_some() {
                origin.scheduled = row.try_get(first_extra + further.len() - 1)?.and_then(|text| text.parse().ok());
            }
            if !is_plain || left_out > 0 {
                let values = match &converter {
                    Some(converter) => cursor::converted(converter, &row, width).await?,
                    None => cursor::values(&row, width)?,
                };
                let raw = RawRow { source: source.clone(), origin, values };
                batch_bytes += raw.size();
                if left_out > 0 && *parks {
                    let first = first_extra + extras.len() + terms.len();
                    let texts =
                        std::array::from_fn(|index| row.try_get(first + index).ok().flatten().unwrap_or_default());
                    batch.events.push(cut_rows.event(&raw, &RowVersion::new(table, texts), left_out).await?);
                    batch_bytes += left_out;
                } else if left_out > 0 {
                    batch.events.push(oversized::row(&source, raw.texts(), left_out, None, origin));
                } else {
                    raw_rows.push(Arc::new(raw));
                }
            } else {
                let values: Vec<_> = (0..width).map(|index| row.try_get(index)).collect::<Result<_, _>>()?;
                let mapped = mapper.map_row(&source, values.iter().map(|value| value.map(str::as_bytes)), origin);
                let Ok(Mapped::Event(event)) = mapped else {
                    unreachable!("only the router and the registry give no event")
                };
                batch_bytes += event.size() + OVERHEAD_BYTES;
                batch.events.push(event);
            }
            for index in first_extra..first_extra + extras.len() {
                batch.extras.push(row.try_get(index)?.and_then(|text| text.parse().ok()));
            }
        }
        batch.bookmark = marked(None);
        hand_over(batch, &raw_rows, evaluator, health, steps).await?;
        Ok(())
    }
}

/// A batch has its events already, or else these rows are to be evaluated for them.
async fn hand_over(
    batch: Rows,
    mut rows: &[Arc<RawRow>],
    evaluator: &mut Evaluator,
    health: &Health,
    steps: &mpsc::Sender<Result<Step>>,
) -> Result<()> {
    if rows.is_empty() {
        drop(steps.send(Ok(Step::Rows(batch))).await);
        return Ok(());
    }
    let mut extras = batch.extras.chunks((batch.extras.len() / rows.len()).max(1));
    let mut backoff = Backoff::new(Duration::from_secs(5), fastrand::u64(..));
    while !rows.is_empty() {
        let (mapped, outcome) = evaluator.map_some(rows).await;
        let mut done = Rows::default();
        for mapped in mapped.into_iter().map_while(|mapped| mapped) {
            rows = &rows[1..];
            let extras = extras.next().unwrap_or_default();
            match mapped {
                Mapped::Event(event) => {
                    done.events.push(event);
                    done.extras.extend(extras);
                }
                Mapped::NoEvent(row) => done.unsent.push(row),
            }
        }
        done.bookmark = if rows.is_empty() { batch.bookmark.clone() } else { None };
        drop(steps.send(Ok(Step::Rows(done))).await);
        match outcome {
            Ok(()) => health.clear(Concern::Resend),
            Err(error) if evaluator.parks => {
                health.trouble(Concern::Resend, &error.one_line());
                tokio::time::sleep(backoff.next_delay()).await;
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

async fn wait_for_writers(health: &Health, sql: &Sql, table: &Table, xid: i64) -> Result<()> {
    while let Some(writer) = rows::old_writer(sql, table, xid).await? {
        let cause = format!(
            "the resend of {} waits for an open transaction in postgres: {writer}. Events wait until that \
         transaction ends",
            table.name
        );
        health.trouble(Concern::Resend, &cause);
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    health.clear(Concern::Resend);
    Ok(())
}
