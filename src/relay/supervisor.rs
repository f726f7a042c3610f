//! Runs one session after another, for as long as errors are of the kind that passes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::abort::Abort;
use super::history::History;
use super::requests::{Request, Requests};
use super::revisions::Revisions;
use super::session::Session;
use super::upkeep::trouble_note;
use super::{reload, take_slot};
use crate::config::{OnGap, Settings};
use crate::delivery::{Backoff, Goal, Restart, SessionEnd};
use crate::error::{Error, ErrorKind, Response, Result, printable};
use crate::pipeline::{Context, SinkTask};
use crate::postgres::setup::Existing;
use crate::telemetry::{Concern, Phase, metrics};
use crate::{recovery, sink};

const LONGEST_BACKOFF: Duration = Duration::from_secs(3);
/// A session that lasted this long ended for a new reason, and the next may start soon.
const HEALTHY_TIME: Duration = Duration::from_secs(10);

/// How long a sink gets to close after the relay has stopped.
const CLOSE_TIME: Duration = Duration::from_secs(2);

/// Relays one database until it is stopped, reaches its goal, or meets an error that retrying cannot mend.
pub(crate) async fn run(
    (context, mut sink_task): (Context, SinkTask),
    goal: Goal,
    stop: CancellationToken,
    revisions: &Revisions,
) -> Result<()> {
    let outcome = tokio::select! {
        outcome = Box::pin(supervise(context, goal, stop, revisions)) => outcome,
        joined = &mut sink_task => return Err(sink::failure(joined.err())),
    };
    drop(tokio::time::timeout(CLOSE_TIME, sink_task).await);
    outcome
}

async fn supervise(context: Context, goal: Goal, stop: CancellationToken, revisions: &Revisions) -> Result<()> {
    metrics::register();
    context.health.begin();
    let settings = &context.settings;
    let can_hold = settings.limits.hold_limit_bytes > 0;
    if let Some(schemas) = settings.rules.schemas.as_ref()
        && can_hold
    {
        schemas.allow_deferral();
    }
    let heartbeat = async {
        loop {
            context.health.beat_between_sessions();
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    };
    let own_settings = watch::Sender::new(context.settings.clone());
    let reconnections = watch::Sender::new(());
    tokio::select! {
        outcome = retry(context.clone(), goal, &stop, &own_settings, &reconnections) => outcome,
        never = revisions.pass_on(&own_settings) => match never {},
        never = reload::reconnect_when_safe(revisions, &context.health, &reconnections) => match never {},
        never = trouble_note::keep(&context.settings, &context.health) => match never {},
        never = heartbeat => never,
    }
}

async fn retry(
    mut context: Context,
    goal: Goal,
    stop: &CancellationToken,
    settings: &watch::Sender<Arc<Settings>>,
    reconnections: &watch::Sender<()>,
) -> Result<()> {
    let mut history = History::new(goal);
    let mut backoff = Backoff::new(LONGEST_BACKOFF, fastrand::u64(..));
    while !stop.is_cancelled() {
        let started = Instant::now();
        context.settings = settings.borrow().clone();
        let outcome = hold_slot(&context, &mut history, Requests::new(stop, reconnections, settings)).await;
        // A session that has ended has nothing buffered, so a fleet can lend its room to another database.
        context.buffer_limit(0);
        let restart = match outcome {
            Ok(SessionEnd::Stopped | SessionEnd::CaughtUp) => break,
            Ok(SessionEnd::Restart(reason)) | Err(Abort::Restart(reason)) => Some(reason),
            Err(Abort::Failure(error)) => {
                get_over(error, &context, &mut history, stop).await?;
                None
            }
        };
        match &restart {
            // Nothing has happened that an operator or a probe should notice.
            Some(Restart::BackToStream) => {
                context.health.forget_delivery();
                continue;
            }
            None | Some(Restart::Reload) => {}
            Some(reason) => tracing::info!("{}", printable(&reason.to_string())),
        }
        context.health.enter(Phase::Connecting);
        context.health.forget_delivery();
        metrics::set_in_flight(0, Duration::ZERO);
        if started.elapsed() > HEALTHY_TIME {
            backoff.reset();
        }
        if restart != Some(Restart::Reload) {
            stop.run_until_cancelled(tokio::time::sleep(backoff.next_delay())).await;
        }
    }
    if history.has_left_events && stop.is_cancelled() {
        let problem = "the relay stopped before all the events that it had read were acknowledged";
        return Err(Error::new(ErrorKind::Unacknowledged, problem).with_hint(
            "None is lost: they stay in the slot, and the next start sends them. Some may then arrive twice.",
        ));
    }
    Ok(())
}

async fn hold_slot(context: &Context, history: &mut History, mut requests: Requests) -> Result<SessionEnd, Abort> {
    let taken = tokio::select! {
        biased;
        request = requests.next() => return Ok(match request {
            Request::Stop => SessionEnd::Stopped,
            Request::Restart(reason) => SessionEnd::Restart(reason),
        }),
        taken = Box::pin(take_slot::take_slot(context, history)) => taken?,
    };
    Box::pin(Session::new(context, taken, history, requests).run()).await
}

/// Succeeds if another session is worth trying after this failure.
async fn get_over(mut error: Error, context: &Context, history: &mut History, stop: &CancellationToken) -> Result<()> {
    if error.kind() == ErrorKind::Gap && (context.settings.on_gap == OnGap::Resend || error.needs_no_operator()) {
        context.health.trouble(Concern::Postgres, error.message());
        let Some(Err(failure)) = stop.run_until_cancelled(Box::pin(recover(context))).await else { return Ok(()) };
        // A recovery leaves no gap open but that of a missing table.
        if failure.kind() == ErrorKind::Gap {
            if !std::mem::replace(&mut history.awaits_table, true) {
                tracing::warn!(
                    "waiting for the table, and no events are sent until it exists again: {}",
                    printable(&failure.one_line())
                );
            }
            return Ok(());
        }
        error = failure;
    }
    let is_table_unfinished = history.awaits_table && error.kind() == ErrorKind::Settings;
    if error.response(history.has_connected) != Response::Retry && !is_table_unfinished {
        return Err(error);
    }
    metrics::count_reconnection();
    context.health.trouble(Concern::Postgres, &error.one_line());
    Ok(())
}

async fn recover(context: &Context) -> Result<()> {
    let mut notes = Vec::new();
    let outcome = recovery::recover(&context.settings, Existing::Send, Some(context), &mut notes).await;
    for note in &notes {
        tracing::warn!("recovering: {note}");
    }
    outcome
}
