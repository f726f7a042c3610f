//! Keeps one member for each database that matches.
//!
//! One connection watches the databases and the slots of the whole server. So a process that stands by has no connection
//! to any database of the fleet.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::discovery::{self, Database};
use super::member::{Member, Sighting};
use super::shared::Shared;
use crate::clock::{time_limit, within};
use crate::config::Settings;
use crate::delivery::Goal;
use crate::error::{Error, Response, Result};
use crate::pipeline::Context;
use crate::postgres::Sql;
use crate::postgres::catalog::slot;
use crate::relay::StandbyTrial;
use crate::sink::kafka::Cluster;
use crate::telemetry::{Concern, Phase, metrics};

/// It bounds how long a takeover waits, and a database that has just been set up.
const INTERVAL: Duration = Duration::from_millis(500);
const SETTLING_POLL: Duration = Duration::from_millis(20);

struct Enrolled {
    /// Dropping it tells the member that its database is gone.
    sightings: watch::Sender<Sighting>,
    /// False until the member knows whether its database is set up.
    has_looked: watch::Receiver<bool>,
    task: AbortOnDropHandle<Result<()>>,
}

struct Manager<'a> {
    shared: &'a Arc<Shared>,
    kafka: Option<&'a Cluster>,
    sql: Option<Sql>,
    has_connected: bool,
    members: BTreeMap<String, Enrolled>,
    /// Those whose databases are gone, until they have stopped.
    leaving: BTreeMap<String, AbortOnDropHandle<Result<()>>>,
    /// It runs while this process stands by for any database.
    trial: Option<StandbyTrial>,
}

pub(super) async fn run(shared: &Arc<Shared>, kafka: Option<&Cluster>) -> Result<()> {
    shared.roster.own.begin();
    let (members, leaving) = (BTreeMap::new(), BTreeMap::new());
    let mut manager = Manager { shared, kafka, sql: None, has_connected: false, members, leaving, trial: None };
    let heartbeat = async {
        loop {
            shared.roster.own.beat();
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    };
    let work = async {
        let outcome = shared.stop.run_until_cancelled(Box::pin(manager.watch())).await;
        outcome.unwrap_or(Ok(())).and(manager.finish().await)
    };
    tokio::select! {
        outcome = work => outcome,
        never = heartbeat => never,
    }
}

impl Manager<'_> {
    async fn watch(&mut self) -> Result<()> {
        let health = &self.shared.roster.own;
        loop {
            let settings = self.shared.revisions.latest();
            match self.list(&settings).await {
                Ok(databases) => {
                    health.clear(Concern::Postgres);
                    self.update(databases, &settings);
                    if self.shared.goal == Goal::UntilCaughtUp
                        && self.members.values().all(|one| one.task.is_finished())
                    {
                        return Ok(());
                    }
                }
                Err(error)
                    if error.response(self.has_connected) != Response::Retry && health.phase() == Phase::Connecting =>
                {
                    return Err(error);
                }
                Err(error) => {
                    let cause = error.during(
                        "cannot list the databases, so for now the relay neither starts on a new database nor takes \
                         one over from another relay",
                    );
                    health.trouble(Concern::Postgres, &cause.one_line());
                }
            }
            self.rest().await;
        }
    }

    /// The process is ready to be judged by its databases once each has been looked at.
    async fn rest(&mut self) {
        let (health, until) = (&self.shared.roster.own, Instant::now() + INTERVAL);
        while health.phase() == Phase::Connecting && self.sql.is_some() && Instant::now() < until {
            let is_trial_over = self.trial.as_ref().is_none_or(|trial| trial.report().is_some());
            let awaits_trial = self.trial.is_none() && self.needs_trial();
            if is_trial_over && !awaits_trial && self.members.values().all(|member| *member.has_looked.borrow()) {
                health.enter(Phase::Standby);
            }
            tokio::time::sleep(SETTLING_POLL).await;
        }
        tokio::time::sleep_until(until.into()).await;
    }

    async fn list(&mut self, settings: &Settings) -> Result<Vec<Database>> {
        let sql = match self.sql.take().filter(|sql| !sql.is_closed()) {
            Some(sql) => sql,
            None => {
                let sql = Sql::connect(settings.target()?).await?;
                self.has_connected = true;
                within(time_limit::STATE, "postgres", slot::check_wal_level(&sql)).await?;
                sql
            }
        };
        let databases = discovery::list(&sql, settings).await?;
        if databases.is_empty() && self.shared.roster.own.phase() == Phase::Connecting {
            tracing::warn!(
                "no database matches postgres.databases yet; the relay takes one on when `init` has set it up"
            );
        }
        self.sql = Some(sql);
        Ok(databases)
    }

    fn needs_trial(&self) -> bool {
        self.kafka.is_some() && self.shared.roster.count(|health| health.phase() == Phase::Standby) > 0
    }

    fn update(&mut self, databases: Vec<Database>, settings: &Settings) {
        let roster = &self.shared.roster;
        match self.kafka.filter(|_| self.needs_trial()) {
            Some(cluster) if self.trial.is_none() => {
                self.trial = Some(StandbyTrial::start(&Context::for_cluster(settings.clone(), cluster, &roster.own).0));
            }
            Some(_) => {}
            None => self.trial = None,
        }
        let could_deliver = self.trial.as_ref().and_then(StandbyTrial::report) != Some(false);
        self.leaving.retain(|_, task| !task.is_finished());
        let mut former = std::mem::take(&mut self.members);
        for database in databases.into_iter().filter(|database| !self.leaving.contains_key(&database.name)) {
            let name = database.name.clone();
            let sighting = Sighting { database, could_deliver };
            let member = former.remove(&name).unwrap_or_else(|| {
                let sightings = watch::Sender::new(sighting.clone());
                let member = Member::new(self.shared.clone(), sightings.subscribe());
                let has_looked = member.has_looked.subscribe();
                Enrolled { sightings, has_looked, task: AbortOnDropHandle::new(tokio::spawn(member.serve())) }
            });
            member.sightings.send_replace(sighting);
            self.members.insert(name, member);
        }
        self.leaving.extend(former.into_iter().map(|(name, member)| (name, member.task)));
        let (all, stopped) = (roster.count(|_| true), roster.count(|health| health.has_trouble(Concern::Stopped)));
        metrics::set_databases(all.saturating_sub(stopped), stopped, self.members.len().saturating_sub(all));
    }

    /// The members see the same request to stop, and so stop side by side.
    async fn finish(self) -> Result<()> {
        self.shared.roster.own.enter(Phase::Stopping);
        self.shared.stop.cancel();
        let mut failures = Vec::new();
        for (name, member) in self.members {
            let outcome =
                member.task.await.unwrap_or_else(|error| Err(Error::setup(format!("its relay ended: {error}"))));
            failures.extend(outcome.err().map(|error| (name, error)));
        }
        if let Some(sql) = self.sql {
            sql.close().await;
        }
        discovery::all_or_first_failure(failures)
    }
}
