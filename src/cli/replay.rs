//! `replay`

use std::collections::BTreeMap;
use std::time::Instant;

use indicatif::{ProgressBar, ProgressStyle};
use pgwire_replication::Lsn;

use super::output::print;
use crate::config::Settings;
use crate::delivery::{Limits, OnBadRecord};
use crate::error::{Error, ErrorKind, Result};
use crate::mapping::{Content, Event};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::rows::Filter;
use crate::relay::{Context, Pipeline, Scan, Selection};
use crate::telemetry::Health;

const EXAMPLES: &str = "\
Examples:
  outbox-relay replay --since '2026-03-01 10:00+02' --topic orders --dry-run
  outbox-relay replay --key order-7-placed --to-topic orders.debug";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group(clap::ArgGroup::new("rows").required(true).multiple(true)))]
pub(super) struct Args {
    /// Rows from this time on: a date or time (UTC unless it has a zone), or an age such as 2h
    #[arg(long, visible_alias = "from", value_name = "TIME", group = "rows")]
    since: Option<String>,
    /// Rows from before this time
    #[arg(long, visible_alias = "to", value_name = "TIME", group = "rows")]
    until: Option<String>,
    /// Rows for this topic; may be repeated
    #[arg(long, group = "rows")]
    topic: Vec<String>,
    /// Rows with this key or partition key; may be repeated
    #[arg(long, group = "rows")]
    key: Vec<String>,
    /// Every row
    #[arg(long, group = "rows", conflicts_with_all = ["since", "until", "topic", "key"])]
    all: bool,
    /// Publish to this topic instead of each row's own
    #[arg(long, value_name = "TOPIC")]
    to_topic: Option<String>,
    /// Count the rows, and publish nothing
    #[arg(long)]
    dry_run: bool,
}

pub(super) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    if let Some(topic) = &args.to_topic {
        settings
            .rules
            .admit_topic(Some(topic.as_bytes()))
            .map_err(|problem| Error::settings(problem).during("--to-topic"))?;
    }
    let context = (!args.dry_run).then(|| Context::for_kafka(settings)).transpose()?;
    let sql = Sql::connect(settings.target()?).await?;
    let mut selections = Vec::new();
    for (place, table) in Table::require_all(&sql, settings).await?.into_iter().enumerate() {
        // A replay is no delivery: it leaves status columns as they are.
        let table = table.without_status();
        selections.push(Selection { place, filter: args.filter(&sql, &table).await?, table, after_xid: None });
    }
    let limits = Limits { on_bad_record: OnBadRecord::Halt, ..settings.limits };
    let mut pipeline = context.map(|(context, _)| Pipeline::new(&context, &sql.server, &[], Lsn::ZERO, limits));
    let mut scan = Scan::start(&settings.rules, &Health::new(), &sql.server, selections);
    sql.close().await;

    // It draws nothing unless stderr is a terminal.
    let bar = ProgressBar::new(0);
    bar.set_style(
        ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} rows, {eta} left")
            .unwrap_or_else(|_| ProgressStyle::default_bar()),
    );
    let mut tally = Tally::default();
    let outcome = async {
        while let Some(events) = scan.next().await? {
            bar.set_length(scan.expected_rows);
            bar.inc(events.len() as u64);
            let chosen = events
                .into_iter()
                .filter(|event| args.chooses(event))
                .filter_map(|event| tally.admit(event, args))
                .collect();
            let Some(pipeline) = &mut pipeline else { continue };
            pipeline.admit_all(chosen);
            pipeline.advance(Instant::now());
            while !pipeline.dispatcher.has_room() {
                pipeline.turn().await?;
            }
        }
        match &mut pipeline {
            Some(pipeline) => pipeline.drain().await,
            None => Ok(()),
        }
    };
    let outcome = outcome.await;
    bar.finish_and_clear();
    let sent = pipeline.map_or(0, |pipeline| pipeline.dispatcher.settled());
    outcome.map_err(|error| {
        match error.kind() {
            ErrorKind::BadRecord => Error::setup(error.message()),
            _ => error,
        }
        .during(format!("the replay stopped after {sent} rows"))
    })?;
    tally.print(args.dry_run)
}

impl Args {
    async fn filter(&self, sql: &Sql, table: &Table) -> Result<Filter> {
        let mut filter = Filter::all();
        for (flag, operator, time) in [("--since", ">=", &self.since), ("--until", "<", &self.until)] {
            let Some(time) = time else { continue };
            let age_s = humantime::parse_duration(time).ok().map(|age| age.as_secs_f64());
            let query = "select coalesce(now() - make_interval(secs => $1), (case when $1 is null then $2 end)::timestamptz)::text";
            let row = sql.query_one(query, &[&age_s, &time]).await;
            let row = row.map_err(|error| {
                Error::settings(Error::from(error).message())
                    .during(flag)
                    .with_hint("Write a time as in '2026-03-01 10:00+02', or an age as in 2h.")
            })?;
            filter = filter.and(Filter::dated(table, operator, row.try_get(0)?)?);
        }
        Ok(filter)
    }

    /// Topics and keys are compared after the mapping, so they are the ones that consumers see.
    fn chooses(&self, event: &Event) -> bool {
        let partition_key = match &event.content {
            Content::Record(record) => record.partition_key(),
            Content::Unmappable(_) => None,
        };
        (self.topic.is_empty() || self.topic.iter().any(|topic| event.topic() == Some(topic)))
            && (self.key.is_empty()
                || self.key.iter().any(|key| [event.key(), partition_key].contains(&Some(key.as_bytes()))))
    }
}

#[derive(Default)]
struct Tally {
    by_topic: BTreeMap<String, u64>,
    unmappable: u64,
}

impl Tally {
    fn admit(&mut self, mut event: Event, args: &Args) -> Option<Event> {
        let record = match &mut event.content {
            Content::Record(record) => record,
            Content::Unmappable(bad) => {
                let reason = crate::error::printable(&bad.reason);
                tracing::warn!("left out {}: {reason}", event.describe());
                self.unmappable += 1;
                return None;
            }
        };
        if let Some(topic) = &args.to_topic {
            *record = record.redirected(topic);
        }
        *self.by_topic.entry(record.topic().to_owned()).or_default() += 1;
        Some(event)
    }

    fn print(&self, is_dry_run: bool) -> Result<()> {
        let verb = if is_dry_run { "would replay" } else { "replayed" };
        print(format!("{verb} {} rows", self.by_topic.values().sum::<u64>()))?;
        self.by_topic.iter().try_for_each(|(topic, rows)| print(format!("  {rows} to {topic}")))?;
        match self.unmappable {
            0 => Ok(()),
            rows => print(format!("left out {rows} rows that give no record")),
        }
    }
}
