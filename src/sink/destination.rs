//! The trait that Kafka, or a destination of the user's own, implements.

use super::Receipt;
use crate::mapping::Record;

/// A destination for records. The relay gives any sink the same order, retries, parking and checkpoint as Kafka.
///
/// The simplest sink delivers each record inside [`send`](Self::send) and answers its [`Receipt`] before returning.
/// The relay sends nothing more after a failure until it has tried the failed record again, so order is kept.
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
    /// Delivers a record, or starts to. Records come in commit order. The future may be dropped if the relay loses its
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

impl<S: Sink> BatchSink for S {
    async fn send_all(&mut self, batch: Vec<(Record, Receipt)>) {
        for (record, receipt) in batch {
            if !receipt.is_void() {
                self.send(record, receipt).await;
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
