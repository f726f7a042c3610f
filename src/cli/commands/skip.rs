//! `skip`

use crate::admin::pauses::skip::{Skipped, skip};
use crate::cli::output::print;
use crate::config::Settings;
use crate::error::Result;

#[derive(clap::Args)]
#[command(after_help = "The event becomes a dead letter, so it is not lost and can be retried.\n\n\
Example:\n  outbox-relay skip 0b6c7f5e-3f0c-4a5b-9d53-6c1f1a7e2b10 --reason 'crashes the billing consumer'")]
pub(in crate::cli) struct Args {
    /// The event's id, as in its record's `id` header
    id: String,
    /// The event's topic, in case events of several tables have the same id
    #[arg(long)]
    topic: Option<String>,
    /// The reason for skipping, which is stored in the dead letter
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
}

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    let id = &args.id;
    print(match skip(settings, id, args.topic.as_deref(), args.reason.as_deref()).await? {
        Skipped::Parked(letter) => format!("event {id:?} is parked as dead letter {letter}"),
        Skipped::Requested => format!(
            "the relay has not come to event {id:?}. If it is among the events that wait now, it will be parked instead of being sent"
        ),
    })
}
