//! `recover`

use super::args::ExistingRows;
use super::output;
use crate::admin;
use crate::config::Settings;
use crate::error::Result;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  outbox-relay recover --dry-run\n  outbox-relay recover && outbox-relay run")]
pub(super) struct Args {
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// `skip` accepts the gap, as when another program delivered those rows
    #[arg(long, default_value = "send")]
    existing: ExistingRows,
}

pub(super) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    let mut notes = Vec::new();
    let outcome = match args.dry_run {
        true => admin::plan_recovery(settings, args.existing.into(), &mut notes).await,
        false => admin::recover(settings, args.existing.into(), None, &mut notes).await,
    };
    output::print_notes(&notes, outcome)
}
