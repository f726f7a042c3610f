//! Takes a topic's held events out of Postgres, in order: to their topic, to another, or to the dead letters.

use std::collections::HashSet;
use std::convert::Infallible;
use std::time::Duration;

use pgwire_replication::Lsn;
use tokio_util::sync::CancellationToken;

use super::exactly_once::ExactlyOnce;
use super::finisher::Finisher;
use super::{Context, EventWriter, Patience, Pipeline};
use crate::clock::{time_limit, within};
use crate::delivery::{EventWrite, Limits, OnBadRecord};
use crate::error::{Error, ErrorKind, Result, printable};
use crate::mapping::{Content, Event};
use crate::postgres::catalog::Table;
use crate::postgres::event_writes::Writer;
use crate::postgres::store::held::HeldEvents;
use crate::postgres::{Server, Sql};
use crate::telemetry::{Concern, Health, metrics};

const REPORT_INTERVAL: Duration = Duration::from_millis(500);

/// One topic's held events.
pub(crate) struct Held<'a> {
    pub(crate) server: &'a Server,
    pub(crate) slot: &'a str,
    pub(crate) tables: &'a [Table],
    pub(crate) topic: &'a str,
}

impl Held<'_> {
    async fn open(&self) -> Result<HeldEvents<'_>> {
        HeldEvents::open(Sql::reconnect(self.server).await?, self.slot, self.topic).await
    }

    async fn connect_for_writes(&self) -> Result<Sql> {
        Sql::reconnect(self.server).await?.for_application_tables().await
    }

    async fn park(&self, sql: &Sql, writes: &[EventWrite]) -> Result<()> {
        let writer = Writer { slot: self.slot, tables: self.tables, held_topic: Some(self.topic) };
        writer.perform(sql, writes, &mut HashSet::new()).await?;
        metrics::count_dead_letters(writes.len() as u64);
        Ok(())
    }
}

/// Sends the events that are held now, and returns how many that was. It knows which those are before it waits for `may_send`.
/// After `stop` it reads no more, and fails.
pub(crate) async fn send(
    source: &Held<'_>,
    context: &Context,
    to: Option<&str>,
    stop: &CancellationToken,
    may_send: impl Future<Output = Result<()>>,
) -> Result<u64> {
    let mut held = source.open().await?;
    let mut reader = Reader { source, context, finisher: Finisher::new(&context.settings), obstacle: None };
    let mut events = reader.next(&mut held).await?;
    if events.is_empty() {
        held.close().await;
        return reader.obstacle.map_or(Ok(0), Err);
    }
    may_send.await?;
    let relay_health = &context.health;
    let context = match &context.kafka {
        Some(cluster) => context.for_release(cluster, source.topic),
        None => context.for_release_to_own_sink(source.topic, context.sink.shared()),
    };
    // This buffer comes on top of the stream's, which may be full.
    let limits = Limits { buffer_bytes: context.settings.limits.buffer_bytes / 4, ..context.settings.limits };
    let writer = EventWriter::start(&context, source.server, source.tables);
    let exactly_once = ExactlyOnce::for_release(&context, source.server, source.topic);
    let mut pipeline = Pipeline::for_stream(&context, writer, Lsn::ZERO, limits, exactly_once);
    if let Some(sent) = within(2 * time_limit::KAFKA_TRANSACTION, "kafka", pipeline.recorded_progress()).await?
        && held.has(&sent).await?
    {
        pipeline.delivery_mut().skip_released(sent.ordinal.cast_signed());
    }
    // A redirect is a command, which somebody waits for.
    let patience = Patience { outwaits_postgres: to.is_none(), gives_up_on_sick_topic: true };
    let (reader, unsent) = (&mut reader, &mut held);
    // The inner error comes only after the events before it have been settled.
    let sending = pipeline.send_all(patience, |feed| async move {
        while !events.is_empty() {
            if stop.is_cancelled() {
                return Ok(Err(Error::unavailable("the relay is stopping")));
            }
            for event in &mut events {
                if let (Content::Record(record), Some(topic)) = (&mut event.content, to) {
                    *record = record.redirected(topic);
                }
            }
            feed.add(events).await;
            events = reader.next(unsent).await?;
        }
        Ok(reader.obstacle.take().map_or(Ok(()), Err))
    });
    let outcome = tokio::select! {
        outcome = sending => outcome.flatten(),
        never = report_failing_writes(&context.health, relay_health) => match never {},
    };
    // What was acknowledged must be removed, or it would be sent again.
    pipeline.finish_writes().await;
    relay_health.clear(Concern::ReleaseWrites);
    held.close().await;
    outcome.map(|()| pipeline.delivery().dispatcher.settled())
}

/// A release keeps its troubles to itself, but for this one: it waits for Postgres without a limit.
async fn report_failing_writes(own: &Health, relay: &Health) -> Infallible {
    loop {
        tokio::time::sleep(REPORT_INTERVAL).await;
        relay.set(Concern::ReleaseWrites, own.cause(Concern::EventWrites));
    }
}

/// Reads held events up to the first that still waits for its schema.
struct Reader<'a> {
    source: &'a Held<'a>,
    context: &'a Context,
    finisher: Finisher,
    /// Why it went no further.
    obstacle: Option<Error>,
}

impl Reader<'_> {
    /// Empty after the last. Those that turn out not to fit their schemas are parked.
    async fn next(&mut self, held: &mut HeldEvents<'_>) -> Result<Vec<Event>> {
        let mut ready = Vec::new();
        while ready.is_empty() && self.obstacle.is_none() {
            let events = held.next(self.source.tables).await?;
            if events.is_empty() {
                break;
            }
            let mut misfits = Vec::new();
            for event in events {
                let Content::Record(record) = &event.content else { continue };
                match self.finisher.finish(record).await {
                    Ok(Ok(record)) => ready.push(Event { content: Content::Record(record), ..event }),
                    Ok(Err(reason)) if self.context.settings.limits.on_bad_record == OnBadRecord::Park => {
                        tracing::error!(
                                                   topic = event.topic(),
                                                   event_id = event.id(),
                        lsn = %pgwire_replication::Lsn(event.origin.lsn),
                                                   "parking {}: {}",
                                                   event.describe(),
                                                   printable(reason.summary())
                                               );
                        misfits.push(EventWrite::Park { event, error: reason.summary().to_owned(), attempts: 1 });
                    }
                    Ok(Err(reason)) => {
                        let message = format!("halted: {} cannot be sent: {}", event.describe(), reason.summary());
                        self.obstacle = Some(Error::new(ErrorKind::BadRecord, printable(&message)));
                        break;
                    }
                    Err(error) => {
                        self.obstacle = Some(error);
                        break;
                    }
                }
            }
            if !misfits.is_empty() {
                let sql = self.source.connect_for_writes().await?;
                self.source.park(&sql, &misfits).await?;
                sql.close().await;
            }
        }
        Ok(ready)
    }
}

/// Makes dead letters of the events that are held now, and returns how many that was.
pub(crate) async fn park(source: &Held<'_>, error: &str) -> Result<u64> {
    park_all(source, source.open().await?, error).await
}

/// Makes a dead letter of the held event with this number, and returns whether it was still held.
#[cfg(feature = "cli")]
pub(crate) async fn park_one(source: &Held<'_>, number: i64, error: &str) -> Result<bool> {
    let mut held = source.open().await?;
    held.narrow_to(number);
    Ok(park_all(source, held, error).await? > 0)
}

async fn park_all(source: &Held<'_>, mut held: HeldEvents<'_>, error: &str) -> Result<u64> {
    let sql = source.connect_for_writes().await?;
    let mut parked = 0;
    loop {
        let park = |event| EventWrite::Park { event, error: error.to_owned(), attempts: 0 };
        let writes: Vec<EventWrite> = held.next(source.tables).await?.into_iter().map(park).collect();
        if writes.is_empty() {
            break;
        }
        source.park(&sql, &writes).await?;
        parked += writes.len() as u64;
    }
    sql.close().await;
    held.close().await;
    Ok(parked)
}
