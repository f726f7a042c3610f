//! `run`

use crate::admin;
use crate::cli::signals::{self, Signals};
use crate::config::Settings;
use crate::delivery::Goal;
use crate::error::{ErrorKind, Result};
use crate::fleet::{Launch, Relay};
use crate::telemetry::http;

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  outbox-relay run\n  outbox-relay --config shop.toml run --until-caught-up\n\nSIGTERM stops the relay cleanly. SIGHUP has it read its settings file, certificates and secrets again."
)]
pub(in crate::cli) struct Args {
    /// Send every event that had committed at the start, confirm that to Postgres, and exit
    #[arg(long)]
    until_caught_up: bool,
}

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings, mut signals: Signals) -> Result<()> {
    let reloads = signals::hangups()?;
    let launch = Launch::to_kafka(settings.clone())?;
    http::serve(settings.process.listen.as_deref(), launch.roster.clone())?;
    let relay =
        Relay::launch(launch, if args.until_caught_up { Goal::UntilCaughtUp } else { Goal::UntilStopped }, reloads);
    tokio::select! {
        outcome = relay.stopped(), if settings.is_fleet() => return outcome,
        outcome = relay.stopped(), if !settings.is_fleet() => return admin::privileges::explained(outcome, settings).await,
        () = signals.next() => tracing::info!("stopping; signal again to stop at once"),
    }
    tokio::select! {
        // The log has said which events stay in the slot. None is lost, so the stop is no failure.
        outcome = relay.shutdown() => outcome.or_else(|error| if error.kind() == ErrorKind::Unacknowledged { Ok(()) } else { Err(error) }),
        () = signals.next() => {
            tracing::warn!("stopped at once; the next run may send some events again");
            Ok(())
        }
    }
}
