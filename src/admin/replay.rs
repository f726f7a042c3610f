//! `replay`: publishes retained rows again.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::time::Duration;

use super::outlet::{Outlet, Withheld};
use super::selectors::{InTime, Selectors};
use crate::config::Settings;
use crate::delivery::{Limits, OnBadRecord};
use crate::error::{Error, ErrorKind, Result};
use crate::mapping::{Content, Event, Parts, Record, RecordArena};
use crate::pipeline::{Context, EventWriter, Patience, Pipeline, Rows, Selection, TableScan};
use crate::postgres::outbox::{rows, schedule};
use crate::postgres::store::migrations;
use crate::postgres::{Sql, setup};
use crate::telemetry::Health;

/// It comes after a record's own headers and before those of `--header`, so that `verify` can tell the two apart. Its value
/// lists their names.
pub(super) const ADDED_HEADERS: &str = "outbox-relay.replay";

pub(crate) struct Replay {
    pub(crate) rows: Selectors,
    pub(crate) to_topic: Option<String>,
    /// Each with its name.
    pub(crate) headers: Vec<(String, String)>,
    /// In events a second.
    pub(crate) rate: Option<NonZeroU32>,
    pub(crate) is_dry_run: bool,
}

/// `progress` is told how many rows have been read, and about how many there are.
pub(crate) async fn replay(settings: &Settings, request: &Replay, progress: impl Fn(u64, u64)) -> Result<Tally> {
    request.check(settings)?;
    let context = (!request.is_dry_run).then(|| Context::for_kafka(settings)).transpose()?;
    let sql = Sql::connect(settings.target()?).await?.giving_way(Duration::MAX).await?;
    // A role that may only read the outbox can still replay it, and sees no pause.
    let is_set_up = match migrations::is_present(&sql).await {
        Err(error) if error.is_denial() => false,
        outcome => outcome?,
    };
    let mut selections = Vec::new();
    for (index, table) in setup::mappable(&sql, settings).await?.into_iter().enumerate() {
        let early = schedule::is_early(&table);
        // One that has just fallen due is the relay's to send.
        let scheduled = if is_set_up { early.or(schedule::is_listed(&table)) } else { early };
        let extras = vec![format!("({scheduled})::int")];
        // The status may name the column that dates the rows.
        let InTime { dated, undated } = request.rows.in_time(&sql, &table, settings).await?;
        // A replay is no delivery: it leaves status columns as they are.
        let table = table.without_status();
        let with_keys = request.rows.with_keys(&sql, &table, settings).await?;
        if let Some(undated) = undated
            && let count @ 1.. = rows::count(&sql, &table, &undated.and(with_keys.clone()).of_events(&table)).await?
        {
            tracing::warn!(
                "{count} rows of {} have no date, as when they have not been sent yet, so --since and --until leave them \
                 out. `outbox-relay verify` with the same flags tells whether kafka has them",
                table.name
            );
        }
        let filter = dated.and(with_keys);
        selections.push(Selection { extras, ..Selection::new(index, &table, filter) });
    }
    let server = sql.server.clone();
    let limits = Limits { on_bad_record: OnBadRecord::Halt, ..settings.limits };
    let pipeline =
        context.map(|(context, _)| Pipeline::new(&context, EventWriter::start(&context, &server, &[]), limits));
    let mut scan = TableScan::start(settings, &Health::new(), &server, selections);
    sql.close().await;

    let read = |mut outlet: Option<Outlet>| async move {
        let mut tally = Tally::default();
        let mut arena = RecordArena::default();
        let mut rows_read = 0;
        while let Some(Rows { events, extras, .. }) = scan.next().await? {
            progress(rows_read, scan.expected_rows);
            rows_read += events.len() as u64;
            let mut chosen = Vec::new();
            for (event, is_scheduled) in events.into_iter().zip(extras) {
                match &event.content {
                    _ if !request.rows.chooses(&event) => {}
                    _ if is_scheduled == Some(1) => tally.scheduled += 1,
                    Content::Record(record) => {
                        chosen.push(Event { content: Content::Record(request.record(record, &mut arena)), ..event });
                    }
                    Content::Unmappable(bad) => {
                        tracing::warn!(
                            "left out {}, which is not sent because its row gives no record: {}",
                            event.describe(),
                            crate::error::printable(bad.reason.summary())
                        );
                        tally.unmappable += 1;
                    }
                }
            }
            match &mut outlet {
                Some(outlet) => outlet.add(chosen, |event| tally.count(event)).await?,
                None => {
                    for event in &chosen {
                        tally.count(event);
                    }
                }
            }
        }
        if let Some(outlet) = outlet {
            tally.withheld = outlet.close().await;
        }
        Ok::<_, Error>(tally)
    };
    let (outcome, sent) = match pipeline {
        Some(mut pipeline) => {
            let source =
                |feed| read(Some(Outlet::new(feed, request.rate, &server, is_set_up.then_some(&settings.slot))));
            let outcome = Box::pin(pipeline.send_all(Patience::default(), source)).await;
            (outcome, pipeline.delivery().dispatcher.settled())
        }
        None => (read(None).await, 0),
    };
    outcome.map_err(|error| {
        match error.kind() {
            ErrorKind::BadRecord => Error::setup(error.message()),
            _ => error,
        }
        .during(format!("the replay stopped after {sent} rows"))
    })
}

impl Replay {
    fn check(&self, settings: &Settings) -> Result<()> {
        if let Some(topic) = &self.to_topic {
            let admitted = settings.rules.admit_topic(Some(topic.as_bytes()));
            admitted.map_err(|problem| Error::settings(problem).during("--to-topic"))?;
        }
        match self.headers.iter().find(|(name, _)| ["id", "ce_id", "lsn", ADDED_HEADERS].contains(&name.as_str())) {
            Some((name, _)) => {
                Err(Error::settings(format!("--header: {name} is the relay's own, and consumers rely on it"))
                    .with_hint("Choose another name, as in --header replayed=true."))
            }
            None => Ok(()),
        }
    }

    /// What is sent for a row's record.
    fn record(&self, own: &Record, arena: &mut RecordArena) -> Record {
        if self.to_topic.is_none() && self.headers.is_empty() {
            return own.clone();
        }
        let parts = Parts {
            topic: self.to_topic.as_deref().unwrap_or(own.topic()),
            id: own.id(),
            key: own.key(),
            partition_key: own.partition_key(),
            value: own.value(),
            timestamp_ms: own.timestamp_ms(),
            partition: own.partition(),
        };
        let names = self.headers.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(",");
        let marker = (!self.headers.is_empty()).then_some((ADDED_HEADERS, Some(names.as_bytes())));
        let added = self.headers.iter().map(|(name, value)| (name.as_str(), Some(value.as_bytes())));
        arena.build(&parts, own.headers().chain(marker).chain(added))
    }
}

#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) by_topic: BTreeMap<String, u64>,
    pub(crate) unmappable: u64,
    /// Rows that were left out because their time has not come.
    pub(crate) scheduled: u64,
    pub(crate) withheld: Withheld,
}

impl Tally {
    fn count(&mut self, event: &Event) {
        *self.by_topic.entry(event.topic().unwrap_or_default().to_owned()).or_default() += 1;
    }
}
