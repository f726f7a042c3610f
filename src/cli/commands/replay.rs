//! `replay`

use std::num::NonZeroU32;

use crate::admin::replay::{self, Replay};
use crate::cli::output::{self, print};
use crate::cli::selectors::SelectorArgs;
use crate::config::Settings;
use crate::error::Result;

const EXAMPLES: &str = "\
Examples:
  outbox-relay replay --since '2026-03-01 10:00+02' --topic orders --dry-run
  outbox-relay replay --key order-7-placed --to-topic orders.debug
  outbox-relay replay --since 1d --rate 500 --header replayed=incident-42";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(in crate::cli) struct Args {
    #[command(flatten)]
    rows: SelectorArgs,
    /// Publish to this topic instead of each row's own
    #[arg(long, value_name = "TOPIC")]
    to_topic: Option<String>,
    /// Add this header to each record, so that consumers can tell it from a new event; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = header)]
    header: Vec<(String, String)>,
    /// Send no more than this many events a second
    #[arg(long, value_name = "N")]
    rate: Option<NonZeroU32>,
    /// Count the rows, and publish nothing
    #[arg(long)]
    dry_run: bool,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(name, _)| !name.is_empty());
    pair.map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("expected a name, = and a value, as in replayed=true")
}

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    let request = Replay {
        rows: (&args.rows).into(),
        to_topic: args.to_topic.clone(),
        headers: args.header.clone(),
        rate: args.rate,
        is_dry_run: args.dry_run,
    };
    let tally = output::with_progress(async |progress| replay::replay(settings, &request, progress).await).await?;
    let verb = if args.dry_run { "would replay" } else { "replayed" };
    print(format!("{verb} {} rows", tally.by_topic.values().sum::<u64>()))?;
    for (topic, rows) in &tally.by_topic {
        print(format!("  {rows} to {topic}"))?;
    }
    if tally.unmappable > 0 {
        print(format!("left out {} rows that give no record", tally.unmappable))?;
    }
    if tally.scheduled > 0 {
        print(format!("left out {} rows that are scheduled for a later time", tally.scheduled))?;
    }
    tally.withheld.check()
}
