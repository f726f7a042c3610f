//! `pause`

use crate::admin::pauses;
use crate::cli::output::print;
use crate::config::Settings;
use crate::error::Result;

#[derive(clap::Args)]
#[command(
    after_help = "The command returns once nothing more will be sent. A paused topic's events are held in Postgres. When everything is \
paused, events stay in the replication slot, and Postgres keeps the WAL.\n\n\
Examples:\n  outbox-relay pause --topic orders --reason 'the consumer double-charges'\n  outbox-relay pause"
)]
pub(in crate::cli) struct Args {
    /// Pause only this topic, and let the others flow
    #[arg(long)]
    topic: Option<String>,
    /// The reason for the pause, which `status` shows
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
}

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    let is_running = pauses::pause(settings, args.topic.as_deref(), args.reason.as_deref()).await?;
    let state =
        if is_running { "the relay has stopped sending" } else { "no relay is running, and the next will not send" };
    print(match &args.topic {
        Some(topic) => format!("paused topic {topic}: {state} its events until `outbox-relay resume --topic {topic}`"),
        None => {
            format!("paused every topic: {state} events until `outbox-relay resume`. Postgres keeps the WAL meanwhile")
        }
    })
}
