//! Follows the settings file, so that new credentials and topic lists need no restart.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, watch};

use crate::config::Settings;
use crate::error::{Result, printable};
use crate::sink::kafka::Cluster;

const INTERVAL: Duration = Duration::from_secs(1);
/// Between the reconnections of two databases.
const TURN_TIME: Duration = Duration::from_millis(50);

/// The settings of the process as they are now, for all its databases.
pub(crate) struct Revisions {
    settings: watch::Sender<Arc<Settings>>,
    /// Told of each reload whose credentials work.
    pub(super) reloads: watch::Sender<()>,
    pub(super) kafka: Option<Arc<Cluster>>,
    turns: Mutex<()>,
}

impl Revisions {
    pub(crate) fn new(settings: Settings, kafka: Option<Arc<Cluster>>) -> Self {
        Self {
            settings: watch::Sender::new(Arc::new(settings)),
            reloads: watch::Sender::new(()),
            kafka,
            turns: Mutex::default(),
        }
    }

    pub(crate) fn latest(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    /// Keeps one database's settings up to date.
    pub(super) async fn pass_on(&self, own: &watch::Sender<Arc<Settings>>) -> Infallible {
        let mut changes = self.settings.subscribe();
        let database = own.borrow().target().map(|target| target.database.clone()).unwrap_or_default();
        loop {
            let latest = changes.borrow_and_update().clone();
            own.send_replace(if latest.is_fleet() { Arc::new(latest.specialised(&database)) } else { latest });
            // The sender is in `self`, so this cannot fail.
            changes.changed().await.unwrap_or_default();
            self.await_turn().await;
        }
    }

    /// A reconnection takes further connections for a moment, so a fleet's databases must not all do it at once.
    pub(super) async fn await_turn(&self) {
        if self.latest().is_fleet() {
            let _turn = self.turns.lock().await;
            tokio::time::sleep(TURN_TIME).await;
        }
    }

    /// New clients and the next session get these settings.
    pub(super) fn adopt(&self, revised: Settings) -> Result<Arc<Settings>> {
        if let Some(cluster) = &self.kafka {
            cluster.revise(&revised.kafka)?;
        }
        let keys = revised.keys_awaiting_restart();
        if !keys.is_empty() {
            tracing::warn!(
                "a restart is needed for these changed settings, and until then their old values apply: {}",
                printable(&keys.join(", "))
            );
        }
        let revised = Arc::new(revised);
        self.settings.send_replace(revised.clone());
        Ok(revised)
    }
}

pub(super) async fn follow(revisions: &Revisions) -> Infallible {
    let mut last_text = None;
    let mut refused_text = None;
    loop {
        tokio::time::sleep(INTERVAL).await;
        let current = revisions.latest();
        let earlier_text = std::mem::replace(&mut last_text, current.changed_text());
        // A file that is being written reads differently the next time.
        if last_text != earlier_text || last_text == refused_text {
            continue;
        }
        let Some(text) = &last_text else { continue };
        match current.revised(text).and_then(|revised| revisions.adopt(revised)) {
            Ok(_) => tracing::info!("the settings file has changed, and its topic lists and credentials now apply"),
            Err(error) => {
                tracing::warn!(
                    "the settings file has changed, and is ignored: {}. The relay goes on with the settings that it had",
                    printable(error.one_line().trim_end_matches('.'))
                );
                refused_text.clone_from(&last_text);
            }
        }
    }
}
