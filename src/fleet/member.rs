//! One database of a fleet: waiting for its `init`, standing by for it, relaying it, and resting after a failure.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::discovery::{self, Database};
use super::orders::Order;
use super::shared::Shared;
use crate::config::Settings;
use crate::delivery::Goal;
use crate::error::{Error, ErrorKind, Result, printable};
use crate::relay;
use crate::telemetry::{Concern, Health, Phase, Scope, database_span, metrics};

/// After an error that would end a relay that runs alone. An operator may have mended the cause meanwhile.
const RETRY_TIME: Duration = Duration::from_secs(10);
/// How long a relay must run before its last failure counts as mended. A halt comes back only once its event is read.
const PROBATION_TIME: Duration = Duration::from_secs(3);
/// Between two visits to a database that is not set up: with a slot, for which `init` may be under way, and without.
const VISIT_INTERVALS: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(300));
/// How long a process that could not deliver leaves a free slot to the others.
const YIELD_TIME: Duration = Duration::from_secs(3);
/// As for a main thread. Only the pages that are used take memory.
const STACK_BYTES: usize = 8 << 20;

/// What the manager last saw. A new one comes at each look, changed or not.
#[derive(Clone)]
pub(super) struct Sighting {
    pub(super) database: Database,
    pub(super) could_deliver: bool,
}

/// What a member does after a step.
enum Next {
    Look,
    /// It ends early if the slot comes or goes, or the order changes.
    Rest(Duration),
    End(Result<()>),
}

pub(super) struct Member {
    shared: Arc<Shared>,
    sightings: watch::Receiver<Sighting>,
    pub(super) has_looked: watch::Sender<bool>,
    name: String,
    /// Set while the database is on the roster. One that is not set up has no metrics, and does not count for readiness.
    listing: Option<(Scope, Health)>,
    last_notice: String,
}

impl Member {
    pub(super) fn new(shared: Arc<Shared>, sightings: watch::Receiver<Sighting>) -> Self {
        let name = sightings.borrow().database.name.clone();
        Self {
            shared,
            sightings,
            has_looked: watch::Sender::new(false),
            name,
            listing: None,
            last_notice: String::new(),
        }
    }

    /// Ends when the process stops, or the database is gone.
    pub(super) async fn serve(mut self) -> Result<()> {
        let span = database_span(&self.name);
        let stop = self.shared.stop.clone();
        let steps = async move {
            while !stop.is_cancelled() {
                let sighting = self.sightings.borrow_and_update().clone();
                let next = Box::pin(self.step(&sighting)).await;
                self.has_looked.send_replace(true);
                let time = match next {
                    Next::Look => Duration::ZERO,
                    Next::Rest(time) => time,
                    Next::End(outcome) => return outcome,
                };
                if stop.run_until_cancelled(Box::pin(self.rest(time, &sighting.database))).await == Some(false) {
                    self.unlist();
                    tracing::info!(
                        "the database is gone, or takes no connections, so it has left the fleet and is no longer \
                         relayed"
                    );
                    break;
                }
            }
            Ok(())
        };
        steps.instrument(span).await
    }

    async fn step(&mut self, Sighting { database, could_deliver }: &Sighting) -> Next {
        let is_one_pass = self.shared.goal == Goal::UntilCaughtUp;
        if let Some(refusal) = &database.refusal {
            self.pass_over(&format!("the database is not relayed: {}", refusal.one_line()));
            return if is_one_pass { Next::End(Err(refusal.clone())) } else { Next::Look };
        }
        if database.order == Some(Order::LetGo) {
            if self.listing.is_some() {
                tracing::info!("`outbox-relay drop` is removing the slot, so the relay has let go of the database");
            }
            self.unlist();
            return Next::Look;
        }
        if database.is_held {
            self.stand_by(&database.slot);
            return Next::Look;
        }
        let was_standby = self.listing.as_ref().is_some_and(|(_, health)| health.phase() == Phase::Standby);
        if was_standby && !could_deliver {
            self.list().1.enter(Phase::Connecting);
            return Next::Rest(YIELD_TIME);
        }
        let settings = self.shared.revisions.latest().specialised(&self.name);
        // A takeover has no time to lose, and the relay finds out for itself.
        if !(was_standby && database.has_slot)
            && let Some(next) = self.unless_set_up(&settings, database).await
        {
            return next;
        }
        let goal = if database.order == Some(Order::CatchUp) { Goal::UntilCaughtUp } else { self.shared.goal };
        let (outcome, was_cut_short) = self.relay(settings, goal, database.order).await;
        let (scope, health) = self.list();
        match outcome {
            outcome if self.shared.stop.is_cancelled() => Next::End(outcome),
            Err(error) if error.kind() != ErrorKind::Unacknowledged => {
                if health.cause(Concern::Stopped) != Some(printable(&error.one_line())) {
                    let outlook = if is_one_pass { "" } else { ", and this one is tried again every 10 s" };
                    tracing::error!(
                        "the database's events wait in Postgres. The other databases go on{outlook}. The cause: {}",
                        printable(&error.one_line())
                    );
                }
                health.end(Some(&error));
                scope.run(|| metrics::set_in_flight(0, Duration::ZERO));
                if is_one_pass { Next::End(Err(error)) } else { Next::Rest(RETRY_TIME) }
            }
            _ if was_cut_short => {
                health.forget_delivery();
                Next::Look
            }
            outcome if is_one_pass => Next::End(outcome),
            _ => {
                tracing::info!("all events are delivered, as `outbox-relay drop` has asked");
                self.unlist();
                Next::Rest(RETRY_TIME)
            }
        }
    }

    /// `None` if the database is to be relayed.
    async fn unless_set_up(&mut self, settings: &Settings, database: &Database) -> Option<Next> {
        let visit = async {
            let _turn = self.shared.visits.acquire().await;
            discovery::is_set_up(settings).await
        };
        let Some(found) = self.shared.stop.run_until_cancelled(visit).await else { return Some(Next::End(Ok(()))) };
        let (outcome, time) = match found {
            Ok(true) => return None,
            // Its relay reports the cause, and waits it out.
            Err(_) if database.has_slot || self.listing.is_some() => return None,
            Ok(false) => {
                self.pass_over(
                    "the database is not set up, so it is not relayed. `outbox-relay init --database NAME` sets it up",
                );
                (Ok(()), if database.has_slot { VISIT_INTERVALS.0 } else { VISIT_INTERVALS.1 })
            }
            Err(error) => {
                self.pass_over(&format!(
                    "the database has no slot and cannot be read, so it is not relayed: {}",
                    error.one_line()
                ));
                (Err(error), RETRY_TIME)
            }
        };
        Some(if self.shared.goal == Goal::UntilCaughtUp { Next::End(outcome) } else { Next::Rest(time) })
    }

    /// Also returns whether it stopped the relay, because another process has the slot or the order has changed.
    async fn relay(&mut self, settings: Settings, goal: Goal, order: Option<Order>) -> (Result<()>, bool) {
        let (scope, health) = self.list();
        health.begin();
        self.has_looked.send_replace(true);
        let stop = self.shared.stop.child_token();
        let _stop_on_drop = stop.clone().drop_guard();
        let mut outcome = match start_thread(self.shared.clone(), scope, health.clone(), settings, goal, stop.clone()) {
            Ok(outcome) => outcome,
            Err(error) => return (Err(error), false),
        };
        let mut has_run_since = None;
        loop {
            tokio::select! {
                outcome = &mut outcome => {
                    let outcome = outcome.unwrap_or_else(|_| Err(Error::setup("the database's relay panicked")));
                    return (outcome, stop.is_cancelled());
                }
                looked = self.sightings.changed(), if !stop.is_cancelled() => {
                    if looked.is_err() || self.sightings.borrow().database.order != order || health.phase() == Phase::Standby {
                        stop.cancel();
                    }
                    if !health.phase().holds_slot() || health.has_trouble(Concern::Delivery) {
                        has_run_since = None;
                    } else if has_run_since.get_or_insert_with(Instant::now).elapsed() > PROBATION_TIME {
                        health.clear(Concern::Stopped);
                    }
                }
            }
        }
    }

    fn stand_by(&mut self, slot: &str) {
        let (scope, health) = self.list();
        // The process that holds the slot reports its troubles.
        health.forget(Concern::Stopped);
        health.forget(Concern::Postgres);
        if health.enter(Phase::Standby) {
            tracing::info!("standby: another process holds slot {slot}");
        }
        scope.run(metrics::forget_slot);
    }

    /// Waits for at least one more look. Returns false if the database is gone.
    async fn rest(&mut self, time: Duration, before: &Database) -> bool {
        let until = Instant::now() + time;
        let tell_status = async {
            match &self.listing {
                Some((_, health)) if !time.is_zero() => {
                    relay::note_troubles(&self.shared.revisions.latest().specialised(&self.name), health).await
                }
                _ => std::future::pending().await,
            }
        };
        self.sightings.mark_unchanged();
        let wait = async {
            while self.sightings.changed().await.is_ok() {
                let now = &self.sightings.borrow().database;
                if Instant::now() >= until || (now.has_slot, now.order) != (before.has_slot, before.order) {
                    return true;
                }
            }
            false
        };
        tokio::select! {
            exists = wait => exists,
            never = tell_status => match never {},
        }
    }

    fn list(&mut self) -> (Scope, Health) {
        self.last_notice.clear();
        let listing = self.listing.get_or_insert_with(|| {
            let scope = Scope::of_database(&self.name);
            let health = scope.run(Health::new);
            self.shared.roster.add(&self.name, &health);
            (scope, health)
        });
        listing.clone()
    }

    fn unlist(&mut self) {
        if let Some((scope, health)) = self.listing.take() {
            // An application's own recorder goes on showing the last values.
            health.end(None);
            scope.run(metrics::forget_slot);
            self.shared.roster.remove(&self.name);
        }
    }

    /// Leaves the database alone, and says why, once.
    fn pass_over(&mut self, notice: &str) {
        self.unlist();
        if self.last_notice != notice {
            tracing::warn!("{}", printable(notice));
            notice.clone_into(&mut self.last_notice);
        }
    }
}

fn start_thread(
    shared: Arc<Shared>,
    scope: Scope,
    health: Health,
    settings: Settings,
    goal: Goal,
    stop: CancellationToken,
) -> Result<oneshot::Receiver<Result<()>>> {
    let cannot_start = |error: std::io::Error| {
        Error::setup(format!("cannot start a thread for the database: {error}"))
            .with_hint("Raise the process's limits on threads and open files.")
    };
    let (sender, outcome) = oneshot::channel();
    let work = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(cannot_start)?;
        let outcome = runtime.block_on(async {
            let (context, sink_task) = (shared.start_sink)(settings, &health);
            Box::pin(relay::run((context.within(&shared.budget), sink_task), goal, stop, &shared.revisions)).await
        });
        // A name lookup or a question to a silent broker may still be blocked.
        runtime.shutdown_background();
        outcome
    };
    let thread = std::thread::Builder::new().name("relay".to_owned()).stack_size(STACK_BYTES);
    thread.spawn(move || drop(sender.send(scope.run(work)))).map_err(cannot_start)?;
    Ok(outcome)
}
