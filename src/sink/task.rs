//! The one task that calls the sink, so that a sink may wait without holding up the replication connection.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use super::kafka::Transactor;
use super::receipt::Mailbox;
use super::{BatchSink, Receipt};
use crate::delivery::{Batch, Outcome, Progress, Ticket};
use crate::error::Result;

/// The task ends when the last of these is dropped, after closing the sink.
#[derive(Clone)]
pub(crate) struct SinkHandle(mpsc::UnboundedSender<TaskEnd>);

/// One opening of the sink. Dropping it interrupts the sink and closes it, and late reports go nowhere.
pub(crate) struct OpenSink {
    /// Unbounded, because the dispatcher bounds what is in flight.
    batches: mpsc::UnboundedSender<Batch>,
    mailbox: Arc<Mailbox>,
    _is_open: oneshot::Sender<()>,
}

struct TaskEnd {
    batches: mpsc::UnboundedReceiver<Batch>,
    mailbox: Arc<Mailbox>,
    closed: oneshot::Receiver<()>,
}

impl SinkHandle {
    pub(crate) fn start(sink: impl BatchSink) -> (Self, JoinHandle<()>) {
        let (openings, receiver) = mpsc::unbounded_channel();
        (Self(openings), tokio::spawn(serve(sink, receiver)))
    }

    /// The opening comes into use when the one before it is dropped.
    pub(crate) fn open(&self) -> OpenSink {
        let (opening, end) = OpenSink::new();
        // If the task has panicked, its owner finds out from the join handle.
        drop(self.0.send(end));
        opening
    }
}

impl OpenSink {
    fn new() -> (Self, TaskEnd) {
        let (sender, batches) = mpsc::unbounded_channel();
        let (is_open, closed) = oneshot::channel();
        let mailbox = Arc::<Mailbox>::default();
        (Self { batches: sender, mailbox: mailbox.clone(), _is_open: is_open }, TaskEnd { batches, mailbox, closed })
    }

    /// An opening with a transactional producer of its own, which fences that of the opening before.
    pub(crate) fn transactional(transactor: Transactor) -> Self {
        let (opening, TaskEnd { batches, mailbox, closed }) = Self::new();
        tokio::spawn(async {
            tokio::select! {
                biased;
                _ = closed => {}
                () = transactor.serve(batches, mailbox) => {}
            }
        });
        opening
    }

    /// The progress that a transactional opening found, once.
    pub(crate) fn take_opening(&self) -> Option<Result<Option<Progress>>> {
        self.mailbox.take_opening()
    }

    pub(crate) fn send(&self, batch: Batch) {
        drop(self.batches.send(batch));
    }

    /// Waits for news, and moves any reports into `into`, which must be empty. Safe to cancel.
    pub(crate) async fn receive(&self, into: &mut Vec<(Ticket, Outcome)>) {
        self.mailbox.receive(into).await;
    }
}

async fn serve(mut sink: impl BatchSink, mut openings: mpsc::UnboundedReceiver<TaskEnd>) {
    while let Some(TaskEnd { mut batches, mailbox, closed }) = openings.recv().await {
        let feed = async {
            sink.open().await;
            while let Some(mut batch) = batches.recv().await {
                // Those that have piled up are of one round, and make fewer requests together.
                while let Ok(next) = batches.try_recv() {
                    batch.records.extend(next.records);
                }
                let with_receipt = |(ticket, record)| (record, Receipt::new(ticket, mailbox.clone()));
                sink.send_all(batch.records.into_iter().map(with_receipt).collect()).await;
            }
        };
        tokio::select! {
            biased;
            _ = closed => {}
            () = feed => {}
        }
        sink.close().await;
    }
}
