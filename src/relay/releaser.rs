//! Carries out the dispatcher's releases of held events, one at a time, beside the stream.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::delivery::{Ailment, DeliveryState, Released};
use crate::error::{Error, ErrorKind, Result};
use crate::pipeline::Context;
use crate::pipeline::release::{self, Held};
use crate::postgres::catalog::Table;
use crate::postgres::{Server, Survey};
use crate::sink::kafka::Doctor;

/// How long a stopping relay waits for what a release has in flight.
const STOP_TIME: Duration = Duration::from_secs(4);
/// How long a release waits for the position to be stored, before it leaves its events to the next.
const POSITION_TIME: Duration = Duration::from_secs(10);

type Finished = (Option<Doctor>, Result<Released>);

/// Under exactly-once, a release sends nothing before `stored` has reached `awaited`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Positions {
    awaited: Lsn,
    stored: Lsn,
}

pub(super) struct Releaser {
    context: Context,
    server: Server,
    tables: Arc<[Table]>,
    doctor: Option<Doctor>,
    running: Option<AbortOnDropHandle<Finished>>,
    positions: watch::Sender<Positions>,
    /// Stops this release and all later ones.
    stop: CancellationToken,
    stop_running: CancellationToken,
}

impl Releaser {
    pub(super) fn new(context: &Context, server: &Server, survey: &Survey) -> Self {
        Self {
            context: context.clone(),
            server: server.clone(),
            tables: survey.tables.clone().into(),
            doctor: None,
            running: None,
            positions: watch::Sender::default(),
            stop: CancellationToken::new(),
            stop_running: CancellationToken::new(),
        }
    }

    pub(super) fn advance(&mut self, delivery: &mut DeliveryState, now: Instant) {
        let holds = &mut delivery.dispatcher.holds;
        if holds.must_stop_release() {
            self.stop_running.cancel();
        }
        let topic = if self.stop.is_cancelled() { None } else { holds.poll_release(now) };
        if topic.is_some() || self.running.is_some() {
            let new = Positions { awaited: delivery.dispatcher.release_awaits(), stored: delivery.stored_position() };
            self.positions.send_if_modified(|positions| std::mem::replace(positions, new) != new);
        }
        let Some(topic) = topic else { return };
        self.stop_running = self.stop.child_token();
        let mut doctor = self.doctor.take().or_else(|| self.context.kafka.as_ref().map(Doctor::new));
        let Self { context, server, tables, stop_running, positions, .. } = self;
        let inputs = (context.clone(), server.clone(), tables.clone(), stop_running.clone(), positions.subscribe());
        self.running = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            let (context, server, tables, stop, positions) = inputs;
            let held = Held { slot: &context.settings.slot, server: &server, tables: &tables, topic: &topic };
            let outcome = Box::pin(attempt(&held, &context, doctor.as_mut(), &stop, positions)).await;
            (doctor, outcome)
        })));
    }

    /// Never returns while no release is running. Fails only on a halt. Safe to cancel.
    pub(super) async fn next(&mut self) -> Result<Released> {
        let Some(running) = &mut self.running else { return std::future::pending().await };
        let finished = running.await;
        self.running = None;
        let Ok((doctor, outcome)) = finished else { return Ok(Released::Not(None)) };
        match outcome {
            Ok(Released::All(events)) => Ok(Released::All(events)),
            Err(error) if error.kind() == ErrorKind::BadRecord => Err(error),
            _ if self.stop_running.is_cancelled() => Ok(Released::Not(None)),
            failed => {
                self.doctor = doctor;
                Ok(failed.unwrap_or_else(|error| Released::Not(Some(error.one_line()))))
            }
        }
    }

    /// Starts no more releases, and has the one that is running read no more.
    pub(super) fn wind_down(&self) {
        self.stop.cancel();
    }

    pub(super) async fn finish(&mut self) {
        self.wind_down();
        if let Some(running) = self.running.take() {
            drop(tokio::time::timeout(STOP_TIME, running).await);
        }
    }
}

async fn attempt(
    held: &Held<'_>,
    context: &Context,
    doctor: Option<&mut Doctor>,
    stop: &CancellationToken,
    mut positions: watch::Receiver<Positions>,
) -> Result<Released> {
    let topic = held.topic;
    if let Err(refusal) = context.settings.rules.admit_topic(Some(topic.as_bytes())) {
        let parked = release::park(held, &refusal).await?;
        if parked > 0 {
            tracing::error!(topic, "parked {parked} held events: {refusal}");
        }
        return Ok(Released::All(parked));
    }
    if let Some(doctor) = doctor {
        let diagnosis = stop.run_until_cancelled(doctor.diagnose(&[topic.to_owned()])).await.flatten();
        match diagnosis.map(|mut ailments| ailments.remove(topic)) {
            None => return Ok(Released::Not(None)),
            Some(Some(Ailment::Sick(problem))) => return Ok(Released::Not(Some(problem.to_string()))),
            Some(_) => {}
        }
    }
    let may_send = async {
        // Events that are held from here on are not this release's.
        let awaited = positions.borrow().awaited;
        let reached = positions.wait_for(|now| now.stored >= awaited.min(now.awaited));
        match stop.run_until_cancelled(tokio::time::timeout(POSITION_TIME, reached)).await {
            Some(Ok(Ok(_))) => Ok(()),
            _ => Err(Error::unavailable(
                "the topic's held events will be sent once the relay has delivered the events that came before them",
            )),
        }
    };
    let sent = release::send(held, context, None, stop, may_send).await?;
    if sent > 0 {
        tracing::info!(topic, "released {sent} held events of topic {topic}");
    }
    Ok(Released::All(sent))
}
