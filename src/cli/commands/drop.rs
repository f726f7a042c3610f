//! `drop`

use crate::admin::retire::{Undelivered, retire};
use crate::cli::output;
use crate::config::Settings;
use crate::error::{Result, size};

const EXAMPLES: &str = "\
Examples:
  outbox-relay run --until-caught-up && outbox-relay drop --yes
  outbox-relay drop --database tenant_7 --yes

With postgres.databases, the running relay first delivers the database's remaining events and lets go of it, so that
DROP DATABASE works afterwards. Otherwise, stop the relay and its standbys first.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(in crate::cli) struct Args {
    /// Do not ask first
    #[arg(long)]
    yes: bool,
    /// With postgres.databases, drop the slot even if some events cannot be delivered. They are then never sent.
    #[arg(long)]
    abandon: bool,
}

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings, is_of_fleet: bool) -> Result<()> {
    let undelivered = match (is_of_fleet, args.abandon) {
        (false, _) => Undelivered::Ignore,
        (true, false) => Undelivered::Deliver,
        (true, true) => Undelivered::DeliverOrAbandon,
    };
    let confirm = async |lag_bytes| match undelivered {
        _ if args.yes => Ok(()),
        Undelivered::Deliver => {
            let warning = format!("events that are written after slot {} is dropped would not be sent", settings.slot);
            output::confirm(&format!("Any {warning}. Drop it?"), &format!("nothing was dropped: {warning}")).await
        }
        _ => confirm(&settings.slot, lag_bytes).await,
    };
    let mut notes = Vec::new();
    let outcome = Box::pin(retire(settings, undelivered, confirm, &mut notes)).await;
    output::print_notes(&notes, outcome)
}

async fn confirm(slot: &str, lag_bytes: i64) -> Result<()> {
    let warning =
        format!("events in the {} of WAL that slot {slot} has not confirmed would not be sent", size(lag_bytes));
    output::confirm(&format!("Any {warning}. Drop it?"), &format!("nothing was dropped: {warning}")).await
}
