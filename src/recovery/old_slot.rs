//! Sends what a slot with a gap can still give, before `recover` decides whether to replace it.

use std::time::{Duration, Instant};

use pgwire_replication::Lsn;
use tokio_postgres::error::SqlState;

use crate::delivery::DeliveryState;
use crate::error::{Error, Result};
use crate::pipeline::{Context, EventWriter, Feed, Patience, Pipeline};
use crate::postgres::catalog::publication::Coverage;
use crate::postgres::catalog::{Table, slot};
use crate::postgres::store::{held, pauses, state};
use crate::postgres::{Replication, Sql};
use crate::stream::{Interruption, MessageFacts, Reader, Relations};

const STATUS_INTERVAL: Duration = Duration::from_secs(1);

/// Streams up to the present end of the WAL, and confirms nothing. Returns false if the slot failed on the way for
/// want of its publication, as it then always will.
pub(crate) async fn drain_old_slot(
    context: &Context,
    sql: &Sql,
    tables: &[Table],
    coverage: &[Coverage],
    position: Lsn,
) -> Result<bool> {
    let settings = &context.settings;
    let server = &sql.server;
    let pauses = pauses::read(sql, &settings.slot).await?;
    if let Some(pause) = pauses.first() {
        pauses::refuse(&pauses, pause.topic.as_deref().unwrap_or_default())?;
    }
    let wal_end = slot::wal_end(sql).await?;
    let states = state::all_tables(sql).await?;
    let facts = MessageFacts::read(sql).await?;
    let mut stream = Replication::connect(server).await?;
    stream.start(settings).await?;
    let reader = Box::new(Reader::new(stream, Relations::new(tables, coverage, &states), facts, context, server));
    let mut pipeline =
        Pipeline::for_stream(context, EventWriter::start(context, server, tables), position, settings.limits, None);
    // A topic's held events are older than those in the slot, which must join them and not overtake them.
    let mut held = held::topics(sql, &settings.slot).await?;
    held.retain(|topic| topic.events > 0);
    if context.kafka.is_some() {
        pipeline.delivery_mut().dispatcher.inherit_held(&held, Instant::now());
    }
    Box::pin(pipeline.send_all(Patience::default(), |feed| read_up_to(wal_end, reader, feed, context, sql))).await
}

async fn read_up_to(wal_end: Lsn, mut reader: Box<Reader>, feed: Feed, context: &Context, sql: &Sql) -> Result<bool> {
    let mut ticks = tokio::time::interval(STATUS_INTERVAL);
    loop {
        let has_arrived = reader.received >= wal_end;
        let pump = move |delivery: &mut DeliveryState| {
            let outcome = reader.pump(delivery, has_arrived, Instant::now());
            (reader, outcome, delivery.dispatcher.in_transaction(), delivery.has_room())
        };
        let (returned, outcome, is_in_transaction, has_read_all) = feed.step(pump).await?;
        reader = returned;
        match outcome {
            Ok(Some(Interruption::Relation(relation))) => drop(reader.learn(relation, sql).await?),
            Ok(Some(Interruption::Commit)) => reader.check_commit(sql).await?,
            Ok(Some(Interruption::NoEvents)) => reader.check_no_events(sql).await?,
            Ok(Some(_)) => {}
            Ok(None) if reader.received >= wal_end && reader.is_empty() && !is_in_transaction => return Ok(true),
            Ok(None) if reader.is_stuck() => return Err(Error::unavailable(context.health.troubles().join("; "))),
            Ok(None) => tokio::select! {
                biased;
                _ = ticks.tick() => reader.source.stream.send_status(&[Lsn::ZERO], true).await?,
                read = reader.fill(has_arrived), if has_read_all => read?,
                () = std::future::ready(()), if !has_read_all => {}
            },
            Err(error) if error.has_sqlstate(&SqlState::UNDEFINED_OBJECT) => return Ok(false),
            Err(error) => return Err(error),
        }
    }
}
