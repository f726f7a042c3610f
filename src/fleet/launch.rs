//! From the settings to a task that relays.

use std::sync::{Arc, Mutex, PoisonError};

use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::discovery::VISITS_AT_ONCE;
use super::manager;
use super::shared::{Shared, StartSink};
use crate::config::Settings;
use crate::delivery::Goal;
use crate::error::{Error, Result};
use crate::pipeline::Context;
use crate::pipeline::context::Budget;
use crate::relay::{self, Revisions};
use crate::sink::Sink;
use crate::sink::kafka::Cluster;
use crate::telemetry::{Health, Roster};

/// A relay whose settings have been checked, and that has contacted nothing yet.
pub(crate) struct Launch {
    pub(crate) roster: Roster,
    settings: Settings,
    kafka: Option<Arc<Cluster>>,
    start_sink: StartSink,
}

impl Launch {
    pub(crate) fn to_kafka(settings: Settings) -> Result<Self> {
        let roster = roster(&settings)?;
        let cluster = Cluster::new(&settings, &roster.own)?;
        let cluster = Arc::new(if settings.is_fleet() { cluster.with_shared_connections() } else { cluster });
        tracing::info!("{}", settings.kafka.producer()?);
        let kafka = Some(cluster.clone());
        let start_sink = Box::new(move |settings, health: &Health| Context::for_cluster(settings, &cluster, health));
        Ok(Self { roster, settings, kafka, start_sink })
    }

    /// `make_sink` is given a database's name.
    pub(super) fn to_sinks<S: Sink>(
        mut settings: Settings,
        make_sink: impl FnMut(&str) -> S + Send + 'static,
    ) -> Result<Self> {
        if settings.is_exactly_once {
            return Err(Error::settings(
                "delivery.guarantee: exactly-once needs Kafka's transactions, which another sink lacks",
            ));
        }
        // The limit is Kafka's.
        settings.kafka.most_record_bytes = usize::MAX;
        let make_sink = Mutex::new(make_sink);
        let start_sink = Box::new(move |settings: Settings, health: &Health| {
            let database = settings.target().map_or("", |target| &target.database);
            let sink = make_sink.lock().unwrap_or_else(PoisonError::into_inner)(database);
            let (context, task) = Context::for_sink(settings, sink);
            (context.with_health(health), task)
        });
        Ok(Self { roster: roster(&settings)?, settings, kafka: None, start_sink })
    }

    /// Each ring of `reloads` has it read its settings, certificates and secrets again.
    pub(super) fn spawn(self, goal: Goal, stop: CancellationToken, reloads: Arc<Notify>) -> JoinHandle<Result<()>> {
        let Self { roster, settings, kafka, start_sink } = self;
        let shared = Arc::new(Shared {
            budget: Budget::new(settings.limits.buffer_bytes),
            revisions: Revisions::new(settings.clone(), kafka.clone()),
            visits: Semaphore::new(VISITS_AT_ONCE),
            roster,
            start_sink,
            goal,
            stop,
        });
        tokio::spawn(async move {
            let health = &shared.roster.own;
            let work = async {
                if settings.is_fleet() {
                    manager::run(&shared, kafka.as_deref()).await
                } else {
                    relay::run((shared.start_sink)(settings, health), goal, shared.stop.clone(), &shared.revisions)
                        .await
                }
            };
            let outcome = tokio::select! {
                outcome = Box::pin(work) => outcome,
                never = Box::pin(relay::follow_changes(&reloads, &shared.revisions)) => match never {},
            };
            health.end(outcome.as_ref().err());
            outcome
        })
    }
}

fn roster(settings: &Settings) -> Result<Roster> {
    settings.target()?;
    Ok(Roster::new(if settings.is_fleet() { Health::of_fleet() } else { Health::new() }))
}
