//! Exactly once: each batch is one Kafka transaction, and its records are acknowledged only when that has committed.
//!
//! A producer fences all earlier ones, which settles any transaction that they left, and only then reads the
//! progress. So whatever it commits follows directly on what it read. After any failure a new producer does the same.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::progress;
use crate::clock::time_limit;
use crate::delivery::{Backoff, Batch, Outcome, ProgressRecord, Ticket};
use crate::error::{Error, ErrorKind, Result};
use crate::mapping::RecordArena;
use crate::sink::Receipt;
use crate::sink::kafka::client::cluster::{Cluster, Mode};
use crate::sink::kafka::producer::Producer;
use crate::sink::receipt::Mailbox;
use crate::telemetry::Concern;

/// A topic that has just been created, or a coordinator that is being chosen, is no trouble yet.
const OPENING_TIME: Duration = Duration::from_secs(3);
/// An acknowledgement that comes later than this shows that the brokers are slow, and not gone.
const SLOW_ANSWER: Duration = Duration::from_secs(2);
const STRAGGLER_TIME: Duration = Duration::from_millis(200);
const PROGRESS_SEQ: u64 = u64::MAX;

/// Whose transactions these are.
#[derive(Clone)]
pub(crate) struct Transactor {
    pub(crate) cluster: Arc<Cluster>,
    /// The transactional id, and the key of the progress record.
    pub(crate) id: String,
    pub(crate) progress_topic: String,
}

impl Transactor {
    pub(in crate::sink) async fn serve(self, mut batches: mpsc::UnboundedReceiver<Batch>, mailbox: Arc<Mailbox>) {
        let mut producer = match self.open().await {
            Ok((producer, found)) => {
                mailbox.opened(Ok(found));
                Some(producer)
            }
            Err(error) => return mailbox.opened(Err(error)),
        };
        let mut arena = RecordArena::default();
        while let Some(batch) = batches.recv().await {
            // Whatever is not answered below is postponed when it is dropped.
            let mut receipts: Vec<Receipt> =
                batch.records.iter().map(|(ticket, _)| Receipt::new(*ticket, mailbox.clone())).collect();
            if let Some(old) = &producer
                && old.engine.is_spent().await
            {
                producer = None;
            }
            let Some(sender) = &mut producer else { continue };
            let is_trial = batch.is_trial;
            let mut failures = self.send(sender, &mut arena, batch).await;
            let is_usable = match &failures[..] {
                [] => true,
                [(_, Outcome::Refused(_))] => is_trial,
                _ => false,
            };
            if is_usable
                && let Err(error) = sender.engine.end_transaction(!is_trial, time_limit::KAFKA_TRANSACTION).await
            {
                failures.push((0, Outcome::Postponed(Some(format!("kafka did not end a transaction: {error}")))));
                producer = None;
            } else if !is_usable {
                producer = None;
            }
            if failures.is_empty() {
                // In order, so that the held event which the progress record names is the last to be removed.
                for receipt in receipts.drain(..) {
                    receipt.acknowledge();
                }
            }
            for (index, outcome) in failures {
                if let Some(receipt) = receipts.get_mut(index) {
                    receipt.answer(outcome.clone());
                }
            }
        }
    }

    /// Waits for as long as Kafka is unavailable.
    async fn open(&self) -> Result<(Producer, Option<ProgressRecord>)> {
        let started = Instant::now();
        let mut backoff = Backoff::new(Duration::from_secs(3), fastrand::u64(..));
        loop {
            match self.fence_and_read().await {
                Err(error) if error.kind() == ErrorKind::Unavailable && started.elapsed() < OPENING_TIME => {}
                Err(error) if error.kind() == ErrorKind::Unavailable => {
                    self.cluster.health.trouble(Concern::Topic, &error.one_line())
                }
                opened => {
                    self.cluster.health.clear(Concern::Topic);
                    return opened;
                }
            }
            tokio::time::sleep(backoff.next_delay()).await;
        }
    }

    async fn fence_and_read(&self) -> Result<(Producer, Option<ProgressRecord>)> {
        let producer = Producer::new(&self.cluster, Mode::Transactional(&self.id))?;
        let fenced = producer.engine.fence(time_limit::KAFKA_TRANSACTION).await;
        fenced.map_err(|error| {
            Error::unavailable(format!("kafka does not grant transactional id {:?}: {error}", self.id))
        })?;
        Ok((producer, progress::read(&self.cluster, &self.progress_topic, &self.id).await?))
    }

    /// Writes a batch into a new transaction, and waits for every report. Returns the failures by index in the batch.
    async fn send(&self, producer: &mut Producer, arena: &mut RecordArena, batch: Batch) -> Vec<(usize, Outcome)> {
        // An open transaction hides other producers' records, so none is open while a topic is waited for.
        let mut last_topic = "";
        for (_, record) in &batch.records {
            if std::mem::replace(&mut last_topic, record.topic()) != record.topic() {
                // A failure shows again when the record is sent.
                producer.prepare(record.topic()).await.ok();
            }
        }
        if let Err(error) = producer.engine.begin_transaction() {
            return vec![(0, Outcome::Postponed(Some(format!("kafka did not begin a transaction: {error}"))))];
        }
        let progress = batch.progress.map(|progress| progress::record(arena, &self.progress_topic, &self.id, progress));
        let records = (0..).zip(batch.records).map(|(seq, (ticket, record))| (Ticket { seq, ..ticket }, record));
        // The progress goes first, so that its partition joins the transaction together with the others.
        let first = progress.map(|record| (Ticket { round: 1, seq: PROGRESS_SEQ, is_alone: false }, record));
        let reports = Arc::<Mailbox>::default();
        let with_receipt = |(ticket, record)| (record, Receipt::new(Ticket { round: 1, ..ticket }, reports.clone()));
        let records: Vec<_> = first.into_iter().chain(records).map(with_receipt).collect();
        let due = records.len();
        let feed = async {
            producer.send_all(records).await;
            std::future::pending().await
        };
        tokio::select! {
            // It must end well before the broker would abort it.
            failures = collect_failures(&reports, due, self.cluster.transaction_time * 2 / 3) => failures,
            never = feed => never,
        }
    }
}

/// Once a transaction has failed, librdkafka may never report on what it still holds, so no wait is endless.
async fn collect_failures(reports: &Mailbox, mut due: usize, limit: Duration) -> Vec<(usize, Outcome)> {
    let mut failures = Vec::new();
    let mut arrived = Vec::new();
    let started = Instant::now();
    let mut is_slow = false;
    while due > 0 {
        let patience = if failures.is_empty() { limit.saturating_sub(started.elapsed()) } else { STRAGGLER_TIME };
        if tokio::time::timeout(patience, reports.receive(&mut arrived)).await.is_err() {
            failures.push((0, if failures.is_empty() { Outcome::TooSlow(is_slow) } else { Outcome::Postponed(None) }));
            break;
        }
        is_slow |= started.elapsed() > SLOW_ANSWER;
        due -= arrived.len();
        failures.extend(arrived.drain(..).filter_map(|(ticket, outcome)| match (ticket.seq, outcome) {
            (_, Outcome::Acknowledged) => None,
            // No event is to blame for what happens to the progress record.
            (PROGRESS_SEQ, Outcome::Refused(reason)) => {
                Some((0, Outcome::Postponed(Some(format!("kafka refused the progress record: {reason}")))))
            }
            (PROGRESS_SEQ, Outcome::Postponed(reason)) => Some((0, Outcome::Postponed(reason))),
            (PROGRESS_SEQ, Outcome::Sick(problem)) => Some((0, Outcome::Postponed(Some(problem.to_string())))),
            (PROGRESS_SEQ, Outcome::Suspect) => Some((0, Outcome::Postponed(None))),
            (seq, outcome) => Some((seq as usize, outcome)),
        }));
    }
    // A receipt takes one answer, so those that say nothing come last.
    failures.sort_by_key(|(_, outcome)| *outcome == Outcome::Postponed(None));
    failures
}
