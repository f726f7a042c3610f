//! Watches for tables that come to match a pattern in `outbox.tables`.

use std::time::Duration;

use tokio::sync::watch;

use crate::clock::within;
use crate::error::Result;
use crate::pipeline::Context;
use crate::postgres::{Server, joining};
use crate::telemetry::Concern;

const SHORTEST_PAUSE: Duration = Duration::from_secs(2);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);
const JOINING_TIME: Duration = Duration::from_secs(60);

/// Returns how many tables the slot has afterwards. Fails if a table that matches is not among them.
pub(in crate::relay) async fn take_on(context: &Context, server: &Server) -> (usize, Result<()>) {
    match within(JOINING_TIME, "postgres", Box::pin(joining::take_on_newcomers(server, &context.settings))).await {
        Ok((count, failure)) => (count, failure.map_or(Ok(()), Err)),
        Err(error) => (0, Err(error.during("cannot check for new tables that match outbox.tables"))),
    }
}

/// Returns once the slot has more than `count` tables, whether the relay added them or `init` did. It looks after each change to
/// the catalog, and for as long as a table cannot be added.
pub(in crate::relay) async fn until_more(
    count: usize,
    context: Context,
    server: Server,
    mut changes: watch::Receiver<()>,
) {
    loop {
        tokio::time::sleep(SHORTEST_PAUSE).await;
        changes.mark_unchanged();
        let (now, outcome) = take_on(&context, &server).await;
        let has_failed = outcome.is_err();
        context.health.set(Concern::NewTables, outcome.err().map(|error| error.one_line()));
        if now > count {
            return;
        }
        if has_failed || changes.changed().await.is_err() {
            tokio::time::sleep(PAUSE_AFTER_FAILURE - SHORTEST_PAUSE).await;
        }
    }
}
