//! `recover`

use crate::cli::existing::ExistingRows;
use crate::cli::output;
use crate::config::Settings;
use crate::error::Result;
use crate::postgres::setup::Existing;
use crate::recovery::{self, Choice};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  outbox-relay recover --dry-run\n  outbox-relay recover --since '2026-03-01 10:00+02'\n  outbox-relay recover && outbox-relay run"
)]
pub(in crate::cli) struct Args {
    /// Say what would be done and how many rows each choice would send, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Whether to resend the rows that may have been missed. Choose `skip` if another program has delivered them
    #[arg(long, default_value = "send")]
    existing: ExistingRows,
    /// Resend only rows from this time on: a date or time (UTC unless it has a zone), or an age such as 2h
    #[arg(long, value_name = "TIME", conflicts_with = "existing")]
    since: Option<String>,
}

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    let mut notes = Vec::new();
    let choice = args.since.clone().map_or_else(|| Existing::from(args.existing).into(), Choice::Since);
    let outcome = if args.dry_run {
        recovery::plan_recovery(settings, choice, &mut notes).await
    } else {
        recovery::recover(settings, choice, None, &mut notes).await
    };
    output::print_notes(&notes, outcome)
}
