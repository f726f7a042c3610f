//! What a session can be asked for from outside: to stop, or to make way for another.

use std::sync::Arc;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::upkeep::new_tables;
use crate::config::Settings;
use crate::delivery::Restart;
use crate::pipeline::Context;
use crate::postgres::Server;

pub(super) enum Request {
    Stop,
    Restart(Restart),
}

pub(super) struct Requests {
    pub(super) stop: CancellationToken,
    is_stop_taken: bool,
    reloads: watch::Receiver<()>,
    revisions: watch::Receiver<Arc<Settings>>,
    /// Those that the session began with.
    settings: Arc<Settings>,
    new_tables: JoinSet<()>,
}

impl Requests {
    pub(super) fn new(
        stop: &CancellationToken,
        reloads: &watch::Sender<()>,
        revisions: &watch::Sender<Arc<Settings>>,
    ) -> Self {
        Self {
            stop: stop.clone(),
            is_stop_taken: false,
            reloads: reloads.subscribe(),
            revisions: revisions.subscribe(),
            settings: revisions.borrow().clone(),
            new_tables: JoinSet::new(),
        }
    }

    pub(super) fn watch_for_tables(
        &mut self,
        context: &Context,
        server: &Server,
        known: usize,
        catalog_changes: watch::Receiver<()>,
    ) {
        if !context.settings.table_patterns.is_empty() {
            self.new_tables.spawn(new_tables::until_more(known, context.clone(), server.clone(), catalog_changes));
        }
    }

    /// Safe to cancel.
    pub(super) async fn next(&mut self) -> Request {
        let (old, revisions) = (&self.settings.rules, &mut self.revisions);
        let new_lists = async {
            let differ = |new: &Arc<Settings>| {
                new.rules.allowed_topics != old.allowed_topics || new.rules.denied_topics != old.denied_topics
            };
            while revisions.changed().await.is_ok() {
                if differ(&revisions.borrow()) {
                    return Some(());
                }
            }
            None
        };
        tokio::select! {
            biased;
            () = self.stop.cancelled(), if !self.is_stop_taken => {
                self.is_stop_taken = true;
                Request::Stop
            }
            Ok(()) = self.reloads.changed(), if !self.is_stop_taken => {
                tracing::info!("{}", Restart::Reload);
                Request::Restart(Restart::Reload)
            }
            Some(()) = new_lists => Request::Restart(Restart::NewTopicLists),
            Some(_) = self.new_tables.join_next() => Request::Restart(Restart::NewTable),
            else => std::future::pending().await,
        }
    }
}
