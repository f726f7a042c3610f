//! The loop that joins Postgres to a sink, with reconnection and standby around it.

mod claim;
mod clerk;
mod control;
mod exactly_once;
mod handle;
mod pacer;
mod pipeline;
mod reader;
mod relations;
mod resend;
mod retention;
mod salvage;
mod scan;
mod session;
mod stop;
mod supervisor;
mod watch;

use std::sync::{Arc, Mutex};

pub use handle::Relay;
pub(crate) use pipeline::Pipeline;
pub(crate) use salvage::salvage;
pub(crate) use scan::{Scan, Selection};

use crate::config::Settings;
use crate::error::Result;
use crate::postgres::unix_time_us;
use crate::sink::kafka::{Connection, KafkaSink};
use crate::sink::{Feeder, Sink};
use crate::telemetry::Health;
use crate::telemetry::metrics::Published;

/// What outlives a connection: the settings, the health, and the way to the sink.
#[derive(Clone)]
pub(crate) struct Context {
    pub(crate) settings: Arc<Settings>,
    pub(crate) health: Health,
    pub(crate) feeder: Feeder,
    /// `None` with a sink of the user's own.
    kafka: Option<Arc<Connection>>,
    published: Arc<Mutex<Published>>,
}

/// Ends once every [`Context`] is gone and the sink is closed, or if the sink panics.
pub(crate) type SinkTask = tokio::task::JoinHandle<()>;

impl Context {
    pub(crate) fn for_kafka(settings: &Settings) -> Result<(Self, SinkTask)> {
        let health = Health::new();
        let connection = Arc::new(Connection::new(&settings.kafka, &health)?);
        let (context, task) = Self::for_sink(settings.clone(), KafkaSink::new(connection.clone()));
        Ok((Self { health, kafka: Some(connection), ..context }, task))
    }

    fn for_sink(settings: Settings, sink: impl Sink) -> (Self, SinkTask) {
        let ((feeder, task), settings) = (Feeder::start(sink), Arc::new(settings));
        (Self { settings, health: Health::new(), feeder, kafka: None, published: Arc::default() }, task)
    }
}

/// How long a relay runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    UntilStopped,
    /// Until all that had committed when it took the slot is delivered and recorded.
    UntilCaughtUp,
}

/// Microseconds from 1970 to 2000, where Postgres's clock starts.
const POSTGRES_EPOCH_US: i64 = pgwire_replication::protocol::replication::PG_EPOCH_MICROS;

/// Sleeps until the given time, or for ever if there is none.
async fn sleep_until(time: Option<std::time::Instant>) {
    match time {
        Some(time) => tokio::time::sleep_until(time.into()).await,
        None => std::future::pending().await,
    }
}
