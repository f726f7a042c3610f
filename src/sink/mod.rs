//! Where records go: the [`Sink`] trait, the task that calls a sink, and Kafka.

mod destination;
pub(crate) mod kafka;
mod receipt;
mod task;

pub(crate) use destination::BatchSink;
pub use destination::Sink;
pub use receipt::Receipt;
pub(crate) use task::{OpenSink, SinkHandle, failure};
