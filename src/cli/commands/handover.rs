//! `handover`

use crate::admin::handover::{self, Request};
use crate::cli::output;
use crate::config::Settings;
use crate::error::Result;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  outbox-relay handover --to postgres://relay@green/shop --dry-run\n  \
    outbox-relay handover --to postgres://relay@green/shop")]
pub(in crate::cli) struct Args {
    /// The new server's URL. Leave out the password, so that no process list shows it: the one from libpq's sources or from postgres.url is used
    #[arg(long, value_name = "URL")]
    to: String,
    /// List the steps that are left, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// End once the new server is ready, and do not wait for the application to switch
    #[arg(long, conflicts_with = "switched")]
    no_wait: bool,
    /// Go on without waiting for a sign of the switch, because the application no longer writes to the old server
    #[arg(long)]
    switched: bool,
    /// Count rows that only the new server has as delivered, as when the subscription carries no deletes
    #[arg(long)]
    skip_unmatched_rows: bool,
}

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    let request = Request {
        to: settings.other_target(&args.to).map_err(|error| error.during("--to"))?,
        has_switched: args.switched,
        waits_for_switch: !args.no_wait,
        skips_unmatched_rows: args.skip_unmatched_rows,
    };
    if args.dry_run {
        let mut notes = Vec::new();
        let outcome = handover::plan(settings, &request, &mut notes).await;
        return output::print_notes(&notes, outcome);
    }
    handover::hand_over(settings, &request, |line| output::print(line)).await
}
