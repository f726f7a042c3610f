//! `drop`

use crate::admin;
use crate::cli::output;
use crate::config::Settings;
use crate::error::{Result, size};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  outbox-relay run --until-caught-up && outbox-relay drop --yes")]
pub(in crate::cli) struct Args {
    /// Do not ask first
    #[arg(long)]
    yes: bool,
}

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    let confirm = async |lag_bytes| if args.yes { Ok(()) } else { confirm(&settings.slot, lag_bytes).await };
    let mut notes = Vec::new();
    let outcome = admin::retire::retire(settings, confirm, &mut notes).await;
    output::print_notes(&notes, outcome)
}

async fn confirm(slot: &str, lag_bytes: i64) -> Result<()> {
    let warning =
        format!("events in the {} of WAL that slot {slot} has not confirmed would not be sent", size(lag_bytes));
    output::confirm(&format!("Any {warning}. Drop it?"), &format!("nothing was dropped: {warning}")).await
}
