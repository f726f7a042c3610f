//! Spans for the events that have a sampled `traceparent`, sent to an OpenTelemetry collector.
//!
//! The relay only puts a finished span on a bounded list. A thread of its own does the rest, so no collector can delay an event.

mod collector;
mod exporter;
mod hooks;
mod queue;
mod span;
mod trace_parent;
mod transport;

#[cfg(feature = "cli")]
pub(crate) use collector::describe;
pub(crate) use hooks::{become_parent, end_spans, flush};
