//! `run`

use super::signals::Signals;
use crate::config::Settings;
use crate::error::Result;
use crate::relay::{Context, Goal, Relay};
use crate::telemetry::http;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  outbox-relay run\n  outbox-relay --config shop.toml run --until-caught-up")]
pub(super) struct Args {
    /// Send and record all that had committed at the start, then exit
    #[arg(long)]
    until_caught_up: bool,
}

pub(super) async fn execute(args: &Args, settings: &Settings, mut signals: Signals) -> Result<()> {
    settings.target()?;
    let (context, sink_task) = Context::for_kafka(settings)?;
    http::serve(settings.process.listen.as_deref(), context.health.clone())?;
    let relay = Relay::launch(
        (context, sink_task),
        if args.until_caught_up { Goal::UntilCaughtUp } else { Goal::UntilStopped },
    )?;
    tokio::select! {
        outcome = relay.stopped() => return outcome,
        () = signals.next() => tracing::info!("stopping; signal again to stop at once"),
    }
    tokio::select! {
        outcome = relay.shutdown() => outcome,
        () = signals.next() => {
            tracing::warn!("stopped at once; the next run may send some events again");
            Ok(())
        }
    }
}
