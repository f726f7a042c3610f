//! The health of a whole process: its own, and in a fleet that of each database.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Concern, Health, Phase, Readiness};
use crate::error::printable;

#[derive(Debug, Clone)]
pub(crate) struct Roster {
    /// Outside a fleet, this is all.
    pub(crate) own: Health,
    databases: Arc<Mutex<BTreeMap<String, Health>>>,
}

impl Roster {
    pub(crate) fn new(own: Health) -> Self {
        Self { own, databases: Arc::default() }
    }

    fn databases(&self) -> MutexGuard<'_, BTreeMap<String, Health>> {
        self.databases.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn add(&self, database: &str, health: &Health) {
        self.databases().insert(database.to_owned(), health.clone());
    }

    pub(crate) fn remove(&self, database: &str) {
        self.databases().remove(database);
    }

    pub(crate) fn count(&self, condition: impl Fn(&Health) -> bool) -> usize {
        self.databases().values().filter(|health| condition(health)).count()
    }

    /// Only a session can get stuck: between sessions, every wait has a time limit.
    pub(crate) fn is_alive(&self) -> bool {
        self.own.is_alive() && self.count(|health| health.phase().holds_slot() && !health.is_alive()) == 0
    }

    /// A rollout leaves out what any other process would meet too: [`Concern::Held`], and [`Concern::Stopped`] for a
    /// whole database. If every database has stopped, this process is the likely cause, so they count.
    pub(crate) fn readiness(&self, excluded: &[Concern]) -> Readiness {
        let has_stopped = |health: &Health| health.has_trouble(Concern::Stopped);
        let databases = self.databases();
        let skips_stopped = excluded.contains(&Concern::Stopped) && !databases.values().all(has_stopped);
        let excluded: Vec<Concern> = excluded.iter().copied().filter(|concern| *concern != Concern::Stopped).collect();
        let mut all = self.own.readiness(&excluded);
        for (name, health) in databases.iter().filter(|(_, health)| !(skips_stopped && has_stopped(health))) {
            let Readiness { phase, causes } = health.readiness(&excluded);
            if all.phase == Phase::Standby && phase.holds_slot()
                || all.phase == Phase::Resending && phase == Phase::Streaming
            {
                all.phase = phase;
            }
            all.causes.extend(causes.iter().map(|cause| format!("database {}: {cause}", printable(name))));
        }
        all
    }

    /// Leaves out the series of databases that are no longer relayed. The recorder itself cannot forget them.
    #[cfg(feature = "cli")]
    pub(super) fn without_former(&self, rendered: &str) -> String {
        let labels: std::collections::BTreeSet<_> = self.databases().values().filter_map(Health::label).collect();
        let is_current = |line: &&str| {
            let label = line.split_once("{database=\"").and_then(|(_, rest)| rest.split('"').next());
            label.is_none_or(|label| labels.contains(label))
        };
        rendered.split_inclusive('\n').filter(is_current).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rollout_passes_over_stopped_databases_unless_all_have_stopped() {
        let roster = Roster::new(Health::quiet());
        roster.own.enter(Phase::Standby);
        let [a, b] = ["a", "b"].map(|name| {
            let health = Health::quiet();
            health.enter(Phase::Streaming);
            roster.add(name, &health);
            health
        });
        assert_eq!(roster.readiness(&[]).to_string(), "streaming");
        a.trouble(Concern::Stopped, "a gap");
        assert_eq!(roster.readiness(&[]).causes(), ["database a: a gap"]);
        assert!(roster.readiness(&[Concern::Stopped]).is_ready());
        b.trouble(Concern::Stopped, "a gap");
        assert_eq!(roster.readiness(&[Concern::Stopped]).causes().len(), 2);
    }
}
