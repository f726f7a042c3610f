//! The relay as an application holds it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, FutureExt, Shared};
use tokio::sync::Notify;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::launch::Launch;
use crate::config::Settings;
use crate::delivery::Goal;
use crate::error::{Error, Result};
use crate::sink::Sink;
use crate::telemetry::{Concern, Readiness, Roster};

const READINESS_POLL: Duration = Duration::from_millis(20);

/// A relay that runs on the application's own tokio runtime. With `postgres.databases`, it also starts a thread for each
/// database that it relays.
///
/// It logs through `tracing` and records through `metrics`, and installs no subscriber, recorder, signal handler or
/// listener. Its clones stand for the same relay. Dropping the last one asks it to stop in the background.
///
/// ```no_run
/// # async fn example() -> Result<(), outbox_relay::Error> {
/// let settings = outbox_relay::Settings::load(None)?;
/// outbox_relay::init(&settings, None).await?;
/// let relay = outbox_relay::Relay::start(settings)?;
/// relay.ready().await?;
/// // Serve requests, and then:
/// relay.shutdown().await
/// # }
/// ```
#[derive(Clone)]
pub struct Relay {
    outcome: Shared<BoxFuture<'static, Result<()>>>,
    roster: Roster,
    stop: CancellationToken,
    _stop_on_drop: Arc<DropGuard>,
}

impl Relay {
    /// Starts relaying to Kafka. Like `tokio::spawn`, it must be called inside a runtime.
    pub fn start(settings: Settings) -> Result<Self> {
        Ok(Self::launch(Launch::to_kafka(settings)?, Goal::UntilStopped, Arc::default()))
    }

    /// Starts relaying one database to a sink of your own. The `[kafka]` settings are not needed.
    pub fn start_with_sink(settings: Settings, sink: impl Sink) -> Result<Self> {
        if settings.is_fleet() {
            return Err(Error::settings("postgres.databases is set, and each database needs a sink of its own")
                .with_hint("Call Relay::start_with_sinks."));
        }
        let mut sink = Some(sink);
        Self::start_with_sinks(settings, move |_| sink.take().expect("one database asks for one sink"))
    }

    /// Starts relaying each database of `postgres.databases` to a sink of your own. `make_sink` gets a database's name
    /// whenever this process begins to relay that database. The sink then runs on that database's thread.
    pub fn start_with_sinks<S: Sink>(
        settings: Settings,
        make_sink: impl FnMut(&str) -> S + Send + 'static,
    ) -> Result<Self> {
        Ok(Self::launch(Launch::to_sinks(settings, make_sink)?, Goal::UntilStopped, Arc::default()))
    }

    pub(crate) fn launch(launch: Launch, goal: Goal, reloads: Arc<Notify>) -> Self {
        let (roster, stop) = (launch.roster.clone(), CancellationToken::new());
        let task = launch.spawn(goal, stop.clone(), reloads);
        let outcome =
            task.map(|joined| joined.unwrap_or_else(|error| Err(Error::setup(format!("the relay ended: {error}")))));
        Self { outcome: outcome.boxed().shared(), roster, _stop_on_drop: Arc::new(stop.clone().drop_guard()), stop }
    }

    /// The state and the causes that `/readyz` gives. It never waits, so a health route can call it.
    ///
    /// ```
    /// fn health_route(relay: &outbox_relay::Relay) -> (u16, String) {
    ///     let readiness = relay.readiness();
    ///     (if readiness.is_ready() { 200 } else { 503 }, readiness.to_string())
    /// }
    /// ```
    pub fn readiness(&self) -> Readiness {
        self.roster.readiness(&[])
    }

    /// What `/livez` gives: false if the relay's own loop is stuck, or ended more than 30 seconds ago. A server that is
    /// down does not make it false.
    pub fn is_alive(&self) -> bool {
        self.roster.is_alive()
    }

    /// Waits until the relay is delivering or standing by. It waits out a server that is down, and fails if the relay
    /// stops for good. In a fleet, it does not wait for a database that has stopped on an error, unless all have.
    pub async fn ready(&self) -> Result<()> {
        let until_ready = async {
            while !self.roster.readiness(&[Concern::Stopped]).is_ready() {
                tokio::time::sleep(READINESS_POLL).await;
            }
        };
        tokio::select! {
            biased;
            outcome = self.stopped() => outcome,
            () = until_ready => Ok(()),
        }
    }

    /// Waits until the relay has stopped. By itself, it stops only on an error that retrying cannot mend. A fleet does
    /// not stop for an error in one of its databases: [`readiness`](Self::readiness) gives those.
    pub async fn stopped(&self) -> Result<()> {
        self.outcome.clone().await
    }

    /// Delivers what has been read, confirms it and stops, so that the next start sends nothing twice.
    ///
    /// With a stalled sink it gives up within 25 seconds, and fails with
    /// [`ErrorKind::Unacknowledged`](crate::ErrorKind::Unacknowledged). Those events stay in the slot.
    pub async fn shutdown(self) -> Result<()> {
        self.stop.cancel();
        let outcome = self.outcome.await;
        #[cfg(feature = "traces")]
        drop(tokio::task::spawn_blocking(crate::traces::flush).await);
        outcome
    }
}

impl fmt::Debug for Relay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Relay").field("readiness", &self.readiness()).finish_non_exhaustive()
    }
}
