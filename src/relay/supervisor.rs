//! Runs one session after another, for as long as errors are of the kind that passes.

use std::time::{Duration, Instant};

use pgwire_replication::Lsn;
use tokio_util::sync::CancellationToken;

use super::session::Session;
use super::{Context, Goal, claim};
use crate::admin::{self, Existing};
use crate::config::OnGap;
use crate::delivery::Backoff;
use crate::error::{ErrorKind, Response, Result};
use crate::telemetry::{Concern, Phase, metrics};

const LONGEST_BACKOFF: Duration = Duration::from_secs(3);
/// A session that lasted this long ended for a new reason, and the next may start soon.
const HEALTHY_TIME: Duration = Duration::from_secs(10);

/// What one attempt tells the next. It holds no place to resume from: only the slot does.
#[derive(Debug, Default)]
pub(super) struct History {
    pub(super) has_connected: bool,
    /// How far the stream had come when the server last failed in it. The relay is not ready until it gets further.
    pub(super) failed_after: Option<Lsn>,
    pub(super) finding: Option<super::exactly_once::Remembered>,
}

pub(super) async fn run(context: Context, goal: Goal, stop: CancellationToken) -> Result<()> {
    metrics::register();
    let heartbeat = async {
        loop {
            context.health.beat();
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    };
    tokio::select! {
        outcome = retry(&context, goal, &stop) => outcome,
        never = heartbeat => never,
    }
}

async fn retry(context: &Context, goal: Goal, stop: &CancellationToken) -> Result<()> {
    let (mut history, mut backoff) = (History::default(), Backoff::new(LONGEST_BACKOFF, fastrand::u64(..)));
    while !stop.is_cancelled() {
        let started = Instant::now();
        let mut outcome = attempt(context, goal, stop, &mut history).await;
        if let Some(gap) = outcome.as_ref().err().filter(|error| error.kind() == ErrorKind::Gap)
            && context.settings.on_gap == OnGap::Resend
        {
            context.health.trouble(Concern::Postgres, gap.message());
            outcome = stop.run_until_cancelled(recover(context)).await.unwrap_or(Ok(()));
        } else if outcome.is_ok() {
            break;
        }
        if let Err(error) = outcome {
            if error.response(history.has_connected) != Response::Retry {
                return Err(error);
            }
            metrics::count_reconnection();
            context.health.trouble(Concern::Postgres, &error.one_line());
        }
        context.health.enter(Phase::Connecting);
        context.health.forget_delivery();
        metrics::set_in_flight(0, Duration::ZERO);
        if started.elapsed() > HEALTHY_TIME {
            backoff.reset();
        }
        stop.run_until_cancelled(tokio::time::sleep(backoff.next_delay())).await;
    }
    Ok(())
}

async fn attempt(context: &Context, goal: Goal, stop: &CancellationToken, history: &mut History) -> Result<()> {
    match stop.run_until_cancelled(claim::claim(context, history)).await {
        Some(claim) => Session::new(context, claim?, goal, history).run(stop).await,
        None => Ok(()),
    }
}

async fn recover(context: &Context) -> Result<()> {
    let mut notes = Vec::new();
    let outcome = admin::recover(&context.settings, Existing::Send, Some(context), &mut notes).await;
    notes.iter().for_each(|note| tracing::warn!("on_gap = \"resend\": {note}"));
    outcome
}
