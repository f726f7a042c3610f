//! What the relays of one process have in common.

use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::config::Settings;
use crate::delivery::Goal;
use crate::pipeline::context::Budget;
use crate::pipeline::{Context, SinkTask};
use crate::relay::Revisions;
use crate::telemetry::{Health, Roster};

/// Starts a sink for the database of these settings, on the runtime that it is called in.
pub(super) type StartSink = Box<dyn Fn(Settings, &Health) -> (Context, SinkTask) + Send + Sync>;

pub(super) struct Shared {
    pub(super) revisions: Revisions,
    pub(super) roster: Roster,
    pub(super) start_sink: StartSink,
    pub(super) budget: Budget,
    pub(super) goal: Goal,
    pub(super) stop: CancellationToken,
    /// For finding out whether a database is set up.
    pub(super) visits: Semaphore,
}
