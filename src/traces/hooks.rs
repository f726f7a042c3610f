//! What a pipeline calls. With tracing off, each call is one look at a flag.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::collector::Collector;
use super::exporter;
use super::queue::Queue;
use super::span::{Sending, Span};
use super::trace_parent::{self, TraceParent};
use crate::delivery::{Batch, Dispatcher, Outcome, Ticket};
use crate::mapping::{Content, Rules};

const FLUSH_TIME: Duration = Duration::from_secs(2);

/// One for the process, as the variables are. It is set when the first record is sent.
static QUEUE: OnceLock<Option<Arc<Queue>>> = OnceLock::new();

/// A platform may set these variables for all its programs, so a wrong one must not stop the events.
fn queue() -> Option<&'static Queue> {
    let start = || {
        let started = Collector::from_environment().and_then(|collector| {
            let Some(collector) = collector else { return Ok(None) };
            tracing::info!("spans go to {collector}");
            exporter::start(collector).map(Some)
        });
        started.inspect_err(|error| tracing::warn!("{}", error.one_line())).ok().flatten()
    };
    QUEUE.get_or_init(start).as_deref()
}

/// Puts the relay's spans into the sampled `traceparent` headers of records that are about to be sent, if the settings ask
/// for that. The events keep their own records, so one that is held or parked has the application's header.
pub(crate) fn become_parent(mut batch: Batch, rules: &Rules) -> Batch {
    if queue().is_none() || !rules.is_trace_parent {
        return batch;
    }
    for (_, record) in &mut batch.records {
        if let Some(parent) = TraceParent::sampled(record) {
            let own = TraceParent { span_id: parent.own_span_id(record), ..parent };
            *record = record.with_header_value(trace_parent::HEADER, own.text().as_bytes());
        }
    }
    batch
}

/// Ends a span for each sampled event that was acknowledged or refused. The dispatcher must not have these reports yet.
pub(crate) fn end_spans(reports: &[(Ticket, Outcome)], dispatcher: &Dispatcher, rules: &Rules, is_kafka: bool) {
    let Some(queue) = queue() else { return };
    let is_trial = dispatcher.is_on_trial();
    for (ticket, outcome) in reports {
        let is_refused = match outcome {
            Outcome::Acknowledged if !is_trial => false,
            Outcome::Refused(_) => true,
            _ => continue,
        };
        if let Some(event) = dispatcher.awaiting(*ticket)
            && let Content::Record(record) = &event.content
            && let Some(parent) = TraceParent::sampled(record)
        {
            let commit_time_us = event.origin.commit_time_us;
            let sending = Sending { database: &rules.database, commit_time_us, is_kafka, is_refused };
            queue.add(|| Span::new(parent, record, &sending));
        }
    }
}

/// Gives the last spans a moment to reach the collector, before the process may end. It blocks.
pub(crate) fn flush() {
    if let Some(Some(queue)) = QUEUE.get()
        && !queue.flush(FLUSH_TIME)
    {
        tracing::warn!("the last spans did not reach the collector within {FLUSH_TIME:?}. Events are not affected");
    }
}
