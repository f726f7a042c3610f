//! What a delivery report means for its record.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use rdkafka::Message;
use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::producer::DeliveryResult;

use super::batch_size::BatchSize;
use super::timestamps::Timestamps;
use crate::delivery::TopicProblem;
use crate::delivery::producer::LARGE_BYTES;
use crate::mapping::Record;
use crate::sink::Receipt;

pub(in crate::sink) const NOT_AUTHORIZED: &str =
    "kafka: not authorized to produce, and events wait for an ACL that allows Write on their topics";

pub(in crate::sink) fn is_large(size_bytes: usize) -> bool {
    size_bytes >= LARGE_BYTES
}

/// A record whose partition is settled.
pub(in crate::sink) struct Routed {
    pub(in crate::sink) record: Record,
    pub(in crate::sink) receipt: Receipt,
    /// The client's number for it.
    pub(in crate::sink) topic: usize,
    pub(in crate::sink) index: usize,
    /// `None` is the time of sending.
    pub(in crate::sink) timestamp_ms: Option<i64>,
}

/// A large record that was in flight alone when its broker hung up. It is to blame if that broker answers otherwise.
pub(in crate::sink) struct Accused {
    pub(in crate::sink) receipt: Receipt,
    pub(in crate::sink) topic: String,
    pub(in crate::sink) partition: i32,
    pub(in crate::sink) size_bytes: usize,
}

/// One producer's dealings with one partition.
pub(in crate::sink) struct Partition {
    batch_size: Arc<BatchSize>,
    timestamps: Arc<Timestamps>,
    /// The `batch.size` that the producer was made with.
    batch_bytes: usize,
    in_flight: AtomicUsize,
    /// Whether the broker is known to track this producer's sequence numbers here.
    is_known: AtomicBool,
    has_failed: AtomicBool,
}

impl Partition {
    pub(in crate::sink) fn new(batch_size: Arc<BatchSize>, timestamps: Arc<Timestamps>, batch_bytes: usize) -> Self {
        Self {
            batch_size,
            timestamps,
            batch_bytes,
            in_flight: 0.into(),
            is_known: false.into(),
            has_failed: false.into(),
        }
    }

    /// A broker takes any first sequence number from a producer that it does not know. If the first of two batches
    /// failed, it would take the second, out of order. So until one record has succeeded, only one may be in flight.
    pub(in crate::sink) fn may_send(&self) -> bool {
        self.is_known.load(Ordering::Acquire) || self.is_idle()
    }

    pub(in crate::sink) fn is_idle(&self) -> bool {
        self.in_flight.load(Ordering::Acquire) == 0
    }

    /// Brokers forget producers that stay quiet.
    pub(in crate::sink) fn forget_if_idle(&self) {
        if self.is_idle() {
            self.is_known.store(false, Ordering::Release);
        }
    }
}

/// Travels through librdkafka with a record.
pub(in crate::sink) struct Pending {
    pub(in crate::sink) receipt: Receipt,
    guard: InFlightGuard,
    pub(in crate::sink) size_bytes: usize,
    is_stamped_now: bool,
}

/// Counts as in flight until dropped.
struct InFlightGuard(Arc<Partition>);

impl Drop for InFlightGuard {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Ordering::Release);
    }
}

impl Pending {
    pub(in crate::sink) fn new(
        receipt: Receipt,
        partition: &Arc<Partition>,
        size_bytes: usize,
        is_stamped_now: bool,
    ) -> Box<Self> {
        partition.in_flight.fetch_add(1, Ordering::Relaxed);
        Box::new(Self { receipt, guard: InFlightGuard(partition.clone()), size_bytes, is_stamped_now })
    }

    /// For a record that was in flight when a broker hung up, as one does on a request that is too large.
    pub(in crate::sink) fn hung_up(self, topic: &str, index: i32) -> Option<Accused> {
        let Self { receipt, guard: InFlightGuard(partition), size_bytes, .. } = &self;
        let is_first = !partition.has_failed.swap(true, Ordering::Relaxed);
        if !is_large(*size_bytes) {
            if is_first && is_large(size_bytes * partition.in_flight.load(Ordering::Acquire)) {
                partition.batch_size.shrink(partition.batch_bytes, "a broker hung up on a large batch");
            }
            None
        } else if receipt.is_alone() {
            Some(Accused { size_bytes: *size_bytes, receipt: self.receipt, topic: topic.to_owned(), partition: index })
        } else {
            self.receipt.suspect();
            None
        }
    }

    /// The receipt is answered before the record stops counting as in flight, so whoever waits for that learns of a failure.
    pub(in crate::sink) fn report(self, result: &DeliveryResult<'_>, fatal_cause: Option<&String>) {
        let Self { receipt, guard, size_bytes, is_stamped_now } = self;
        let partition = &guard.0;
        let (error, topic) = match result {
            Ok(message) if message.offset() >= 0 => {
                partition.is_known.store(true, Ordering::Release);
                return receipt.acknowledge();
            }
            // librdkafka infers success for a retried batch when a later one lands. That inference can be wrong.
            Ok(message) => {
                return receipt.postpone(format!("kafka gave no offset for a record of {}", message.topic()));
            }
            Err((error, message)) => (error.rdkafka_error_code().unwrap_or(Code::Fail), message.topic()),
        };
        let is_first_failure = !partition.has_failed.swap(true, Ordering::Relaxed);
        let was_whole_batch = receipt.is_alone()
            || size_bytes >= partition.batch_bytes
            || is_first_failure && partition.in_flight.load(Ordering::Acquire) == 1;
        let failed =
            FailedRecord { topic, size_bytes, is_stamped_now, was_whole_batch, batch_bytes: partition.batch_bytes };
        failed.answer(receipt, error, &partition.batch_size, &partition.timestamps, fatal_cause);
    }
}

/// A record of a batch that failed.
pub(in crate::sink) struct FailedRecord<'a> {
    pub(in crate::sink) topic: &'a str,
    pub(in crate::sink) size_bytes: usize,
    pub(in crate::sink) is_stamped_now: bool,
    pub(in crate::sink) was_whole_batch: bool,
    /// The `batch.size` that its batch was made under.
    pub(in crate::sink) batch_bytes: usize,
}

impl FailedRecord<'_> {
    pub(in crate::sink) fn answer(
        self,
        receipt: Receipt,
        error: Code,
        batch_size: &BatchSize,
        timestamps: &Timestamps,
        fatal_cause: Option<&String>,
    ) {
        let Self { topic, size_bytes, is_stamped_now, was_whole_batch, batch_bytes } = self;
        let is_size = matches!(error, Code::MessageSizeTooLarge | Code::MessageBatchTooLarge);
        let is_refusal = is_size
            || matches!(
                error,
                Code::InvalidRecord | Code::InvalidDifferentRecord | Code::InvalidMessage | Code::InvalidTopic
            );
        if error == Code::InvalidTimestamp && !is_stamped_now {
            timestamps.refused(topic);
            drop(receipt);
        } else if is_refusal && was_whole_batch {
            receipt.refuse(refusal(error, size_bytes));
        } else if is_size && batch_size.shrink(batch_bytes, &format!("topic {topic} refused a batch as too large")) {
            drop(receipt);
        } else if is_refusal {
            receipt.suspect();
        } else {
            postpone(receipt, error, topic, fatal_cause);
        }
    }
}

pub(in crate::sink) fn too_large(size_bytes: usize) -> String {
    format!("the record is too large: its {size_bytes} bytes exceed kafka.properties.message.max.bytes")
}

pub(in crate::sink) fn refusal(error: Code, size_bytes: usize) -> String {
    match error {
        Code::MessageSizeTooLarge => {
            format!("{error}: the record has about {size_bytes} bytes; raise the topic's max.message.bytes")
        }
        Code::InvalidRecord => {
            format!("{error}: the usual cause is a record without a key, since a compacted topic needs a key")
        }
        _ => error.to_string(),
    }
}

pub(in crate::sink) fn postpone(receipt: Receipt, error: Code, topic: &str, fatal_cause: Option<&String>) {
    match error {
        // These follow from another failure, which gives the reason.
        Code::PurgeQueue | Code::PurgeInflight | Code::Fatal | Code::OutOfOrderSequenceNumber => match fatal_cause {
            Some(cause) => receipt.postpone(cause),
            None => drop(receipt),
        },
        Code::TopicAuthorizationFailed
        | Code::UnknownTopic
        | Code::UnknownTopicOrPartition
        | Code::UnknownPartition
        | Code::LeaderNotAvailable
        | Code::NotEnoughReplicas
        | Code::NotEnoughReplicasAfterAppend
        | Code::KafkaStorageError
        | Code::PolicyViolation
        | Code::InvalidRequiredAcks
        | Code::InvalidTimestamp
        | Code::UnsupportedCompressionType
        | Code::UnsupportedForMessageFormat => receipt.sick(obstacle(error, topic)),
        _ => receipt.postpone(obstacle(error, topic)),
    }
}

/// Why a topic takes no records for now, with the way out.
pub(in crate::sink) fn obstacle(error: Code, topic: &str) -> TopicProblem {
    let way_out = format!(
        "If the name is a mistake, `outbox-relay held redirect {topic} --to TOPIC` sends the held events elsewhere. To park \
         them instead, put the topic in outbox.denied_topics or leave it out of outbox.allowed_topics"
    );
    match error {
        Code::UnknownTopic | Code::UnknownTopicOrPartition => TopicProblem {
            cause: format!("kafka topic {topic} does not exist ({error})"),
            wait: Some(format!("until it is created. {way_out}")),
        },
        Code::TopicAuthorizationFailed => TopicProblem {
            cause: format!("kafka topic {topic}: not authorized ({error})"),
            wait: Some(format!("for an ACL that allows Write. {way_out}")),
        },
        Code::InvalidTimestamp => format!(
            "kafka topic {topic} refuses records that are stamped with the present time; check the clocks of the \
             relay and the brokers: {error}"
        )
        .into(),
        _ => format!("kafka topic {topic} takes no records for now: {error}").into(),
    }
}
