//! The task that does the dispatcher's writes, on a connection of its own, trying until each batch has committed.

use std::collections::HashSet;
use std::time::Duration;

use pgwire_replication::Lsn;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::{Context, LARGE_EVENT_BYTES};
use crate::clock::{time_limit, within};
use crate::config::Settings;
use crate::delivery::{Backoff, EventWrite};
use crate::error::{Result, printable};
use crate::mapping::is_legal_topic;
use crate::postgres::catalog::{self, Table};
use crate::postgres::event_writes::Writer;
use crate::postgres::{Reconnecting, Server, Sql};
use crate::telemetry::{Concern, metrics};

/// An oversized event gets a second more for each so many bytes.
const SLOWEST_BYTES_PER_SECOND: usize = 256 * 1024;
/// After this long without a write, the connection is closed.
const IDLE_TIME: Duration = Duration::from_secs(15);

pub(crate) struct EventWriter {
    batches: mpsc::UnboundedSender<Vec<EventWrite>>,
    done: mpsc::UnboundedReceiver<()>,
    _task: AbortOnDropHandle<()>,
}

struct Task {
    context: Context,
    tables: Vec<Table>,
    /// Opened at the first write: most relays never have one.
    sql: Reconnecting,
}

impl EventWriter {
    pub(crate) fn start(context: &Context, server: &Server, tables: &[Table]) -> Self {
        let mut task = Task { context: context.clone(), tables: tables.to_vec(), sql: Reconnecting::to(server) };
        Self::spawn(|mut queue, finished| async move {
            loop {
                match tokio::time::timeout(IDLE_TIME, queue.recv()).await {
                    Ok(Some(batch)) => {
                        task.persist(&batch).await;
                        finished.send(()).ok();
                    }
                    Ok(None) => return,
                    Err(_) => task.sql.close().await,
                }
            }
        })
    }

    /// Stores nothing, and hands each write to the receiver instead.
    pub(crate) fn forwarding() -> (Self, mpsc::UnboundedReceiver<Vec<EventWrite>>) {
        let (forwarded, receiver) = mpsc::unbounded_channel();
        let writer = Self::spawn(|mut queue, finished| async move {
            while let Some(batch) = queue.recv().await {
                drop(forwarded.send(batch));
                finished.send(()).ok();
            }
        });
        (writer, receiver)
    }

    /// `work` takes batches from the queue, and reports on each when it is done.
    fn spawn<F>(work: impl FnOnce(mpsc::UnboundedReceiver<Vec<EventWrite>>, mpsc::UnboundedSender<()>) -> F) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (batches, queue) = mpsc::unbounded_channel();
        let (finished, done) = mpsc::unbounded_channel();
        Self { batches, done, _task: AbortOnDropHandle::new(tokio::spawn(work(queue, finished))) }
    }

    pub(super) fn submit(&self, batch: Vec<EventWrite>) {
        drop(self.batches.send(batch));
    }

    /// Waits for a batch to be done. Safe to cancel.
    pub(super) async fn done(&mut self) -> Option<()> {
        self.done.recv().await
    }
}

impl Task {
    async fn persist(&mut self, batch: &[EventWrite]) {
        let mut backoff = Backoff::new(Duration::from_secs(5), fastrand::u64(..));
        let mut marked = HashSet::new();
        let cut_bytes: usize = batch.iter().map(|write| write.event().cut_bytes()).sum();
        let answer_time = time_limit::EVENT_WRITES + Duration::from_secs((cut_bytes / SLOWEST_BYTES_PER_SECOND) as u64);
        let letters = loop {
            match within(
                answer_time,
                "the connection for marks, dead letters and held events",
                self.try_once(batch, &mut marked),
            )
            .await
            {
                Ok(letters) => break letters,
                Err(error) => self.context.health.trouble(Concern::EventWrites, &error.during("postgres").one_line()),
            }
            // The connection may be gone, or a table's columns may have changed.
            self.sql.discard();
            tokio::time::sleep(backoff.next_delay()).await;
        };
        self.context.health.clear(Concern::EventWrites);
        let parked = batch.iter().filter_map(|write| match write {
            EventWrite::Park { event, error, .. } => Some((event, error)),
            _ => None,
        });
        for ((event, error), letter) in parked.zip(letters) {
            metrics::count_dead_letters(1);
            let table = event.origin.table.and_then(|index| self.tables.get(usize::from(index))).map(Table::key);
            tracing::error!(
                topic = event.topic().filter(|topic| is_legal_topic(topic)),
                event_id = event.id(),
                table,
                lsn = %Lsn(event.origin.lsn),
                "parked {} as dead letter {letter}: {}. The event is kept in Postgres, and later events go on. Once \
                 the cause is fixed, run `outbox-relay dead-letters retry {letter}`",
                event.describe(),
                printable(error)
            );
        }
    }

    async fn try_once(&mut self, batch: &[EventWrite], marked: &mut HashSet<usize>) -> Result<Vec<i64>> {
        let settings = &self.context.settings;
        let sql = self.sql.get(|sql| prepare(sql, &mut self.tables, settings)).await?;
        let held_topic = self.context.held_topic.as_deref();
        let writer = Writer { slot: &settings.slot, tables: &self.tables, held_topic };
        let letters = writer.perform(sql, batch, marked).await?;
        if batch.iter().any(|write| write.event().size() > LARGE_EVENT_BYTES) {
            self.sql.close().await;
        }
        Ok(letters)
    }
}

/// Readies a new connection, and reads the tables' definitions again through it.
async fn prepare(sql: Sql, tables: &mut [Table], settings: &Settings) -> Result<Sql> {
    for table in tables {
        // If a table can no longer be mapped, its rows are being parked, and that must go on.
        if let Ok(Some(current)) = Table::find(&sql, &table.name, settings).await {
            *table = current;
        } else if let Ok(None) = catalog::name_of(&sql, table.oid).await {
            // It has been dropped, and its rows with it.
            table.status = None;
        }
    }
    sql.for_application_tables().await
}
