//! The trait that Kafka, or a destination of the user's own, implements.

use std::panic::{AssertUnwindSafe, resume_unwind};

use futures_util::FutureExt;

use super::Receipt;
use crate::error::Error;
use crate::mapping::Record;

/// A destination for records. The relay gives any sink the same order, retries, parking and checkpoint as Kafka.
///
/// The simplest sink delivers each record inside [`send`](Self::send) and answers its [`Receipt`] before returning.
/// The relay sends nothing more after a failure until it has tried the failed record again, so order is kept.
/// If it keeps postponing one topic while others wait, that topic's events are held in Postgres, and come later in their order.
///
/// A sink may instead keep receipts and answer them later, from any thread, to have many records in flight. It must
/// then see to it that no record is delivered after an earlier one with the same topic and partition key has failed.
///
/// ```
/// use outbox_relay::{Receipt, Record, Sink};
///
/// struct Print;
///
/// impl Sink for Print {
///     async fn send(&mut self, record: Record, receipt: Receipt) {
///         println!("{} {:?}", record.topic(), record.id());
///         receipt.acknowledge();
///     }
/// }
/// ```
pub trait Sink: Send + 'static {
    /// Delivers a record, or starts to. Each topic's records come in commit order. The future may be dropped if the relay loses its
    /// slot or stops, and the record then comes again.
    fn send(&mut self, record: Record, receipt: Receipt) -> impl Future<Output = ()> + Send;

    /// Called when the relay starts to deliver, and after each [`close`](Self::close) if it goes on.
    fn open(&mut self) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// Called after a failure, and when the relay loses its slot or stops. Drop whatever is still queued: receipts
    /// that are out no longer count, and their records will come again.
    fn close(&mut self) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// A sink that is given whole batches, and may send a batch's partitions in any order.
pub(crate) trait BatchSink: Send + 'static {
    fn send_all(&mut self, batch: Vec<(Record, Receipt)>) -> impl Future<Output = ()> + Send;
    fn open(&mut self) -> impl Future<Output = ()> + Send;
    fn close(&mut self) -> impl Future<Output = ()> + Send;
}

/// A sink's panic, as the error that ends the relay. The panic's own text may quote the payload, so it is left out.
pub(super) struct Panic(pub(super) Error);

impl Panic {
    fn at(record: &Record) -> Self {
        let event = record.id().map_or_else(|| "an event without an id".to_owned(), |id| format!("event {id:?}"));
        let error = Error::setup(format!("the sink panicked at {event} for topic {:?}", record.topic()));
        Self(error.with_hint(
            "The event is not lost, and comes again at the next start. Fix the sink, or park the event with \
             `outbox-relay skip ID`.",
        ))
    }
}

impl<S: Sink> BatchSink for S {
    async fn send_all(&mut self, batch: Vec<(Record, Receipt)>) {
        for (record, receipt) in batch {
            if !receipt.is_void() {
                let sent = record.clone();
                if AssertUnwindSafe(async { self.send(sent, receipt).await }).catch_unwind().await.is_err() {
                    resume_unwind(Box::new(Panic::at(&record)));
                }
            }
        }
    }

    async fn open(&mut self) {
        Sink::open(self).await;
    }

    async fn close(&mut self) {
        Sink::close(self).await;
    }
}
