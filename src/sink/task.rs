//! The one task that calls the sink, so that a sink may wait without holding up the replication connection.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinError, JoinHandle};

use super::destination::Panic;
use super::kafka::Transactor;
use super::receipt::Mailbox;
use super::{BatchSink, Receipt};
use crate::delivery::{Batch, Outcome, ProgressRecord, Ticket};
use crate::error::{Error, Result};

/// The task ends when the last of these is dropped, after closing the sink.
#[derive(Clone)]
pub(crate) struct SinkHandle {
    openings: mpsc::UnboundedSender<TaskEnd>,
    /// For openings that use the sink beside the one that has it open.
    guests: mpsc::UnboundedSender<TaskEnd>,
}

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
        let (guests, guest_receiver) = mpsc::unbounded_channel();
        let serving = serve(sink, receiver, Guests { queue: guest_receiver, current: None });
        (Self { openings, guests }, tokio::spawn(serving))
    }

    /// A handle whose openings take turns with the relay's own, for a sink of which there can be no second.
    pub(crate) fn shared(&self) -> Self {
        Self { openings: self.guests.clone(), guests: self.guests.clone() }
    }

    /// The opening comes into use when the one before it is dropped.
    pub(crate) fn open(&self) -> OpenSink {
        let (opening, end) = OpenSink::new();
        // If the task has panicked, its owner finds out from the join handle.
        drop(self.openings.send(end));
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
    pub(crate) fn take_opening(&self) -> Option<Result<Option<ProgressRecord>>> {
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

/// Why the sink's task has ended while it was in use.
pub(crate) fn failure(joined: Option<JoinError>) -> Error {
    match joined.and_then(|error| error.try_into_panic().ok()?.downcast::<Panic>().ok()) {
        Some(panic) => panic.0,
        None => Error::setup("the sink panicked while it was opened or closed. No event is lost"),
    }
}

struct Guests {
    queue: mpsc::UnboundedReceiver<TaskEnd>,
    current: Option<TaskEnd>,
}

impl Guests {
    /// The next batch, or `None` when a guest has left records in the sink, which must then be closed. Safe to cancel.
    async fn next(&mut self) -> Option<(Batch, Arc<Mailbox>)> {
        loop {
            let Some(guest) = &mut self.current else {
                self.current = self.queue.recv().await;
                if self.current.is_none() {
                    std::future::pending::<()>().await;
                }
                continue;
            };
            tokio::select! {
                biased;
                _ = &mut guest.closed => {}
                Some(batch) = guest.batches.recv() => return Some((batch, guest.mailbox.clone())),
            }
            if self.current.take().is_some_and(|guest| guest.mailbox.is_awaited()) {
                return None;
            }
        }
    }
}

async fn serve(mut sink: impl BatchSink, mut openings: mpsc::UnboundedReceiver<TaskEnd>, mut guests: Guests) {
    while let Some(TaskEnd { mut batches, mailbox, closed }) = openings.recv().await {
        let feed = async {
            sink.open().await;
            loop {
                let next = tokio::select! {
                    own = batches.recv() => {
                        let Some(mut batch) = own else { return };
                        // Those that have piled up are of one round, and make fewer requests together.
                        while let Ok(next) = batches.try_recv() {
                            batch.records.extend(next.records);
                        }
                        Some((batch, mailbox.clone()))
                    }
                    guest = guests.next() => guest,
                };
                if let Some((batch, mailbox)) = next {
                    let with_receipt = |(ticket, record)| (record, Receipt::new(ticket, mailbox.clone()));
                    sink.send_all(batch.records.into_iter().map(with_receipt).collect()).await;
                } else {
                    sink.close().await;
                    sink.open().await;
                }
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
