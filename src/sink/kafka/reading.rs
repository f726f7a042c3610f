//! Reads back what topics hold, for `verify` and `find`.

mod plan;
mod seeking;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::message::{BorrowedMessage, Headers};
use rdkafka::{Message, Offset, TopicPartitionList};

pub(crate) use self::plan::Plan;
use super::admin::Admin;
use super::client::callbacks::Callbacks;
use super::client::cluster::Cluster;
use super::client::topic_config::TopicConfig;
use crate::clock::time_limit;
use crate::error::{Error, Result};
use crate::mapping::{Parts, Record, RecordArena};

/// Longer than most producers let a transaction stay open.
const TRANSACTION_TIME: Duration = Duration::from_secs(70);

/// Where the reading of a topic begins.
#[derive(Clone, Copy)]
pub(crate) enum Start<'a> {
    Beginning,
    /// At the first record that is stamped with this time in milliseconds, or a later one.
    Time(i64),
    /// One for each partition. Any further partition is read from its beginning.
    Offsets(&'a [i64]),
}

/// A record as Kafka holds it.
pub(crate) struct Stored<'a>(BorrowedMessage<'a>);

impl Stored<'_> {
    pub(crate) fn key(&self) -> Option<&[u8]> {
        self.0.key()
    }

    pub(crate) fn value(&self) -> Option<&[u8]> {
        self.0.payload()
    }

    pub(crate) fn headers(&self) -> impl Iterator<Item = (&str, Option<&[u8]>)> {
        let headers = self.0.headers().into_iter();
        // rdkafka panics on a name that is not UTF-8. No row has such a header, so it is left out.
        let by_place = headers.flat_map(|headers| {
            (0..headers.count())
                .filter_map(move |index| catch_unwind(AssertUnwindSafe(|| headers.try_get(index))).ok()?)
        });
        by_place.map(|header| (header.key, header.value))
    }

    pub(crate) fn id(&self) -> Option<&[u8]> {
        self.headers().find(|(name, _)| *name == "id")?.1
    }

    /// For writing it again, to the same partition.
    pub(crate) fn to_record(&self) -> Record {
        let parts = Parts {
            topic: self.0.topic(),
            key: self.key(),
            value: self.value(),
            timestamp_ms: self.timestamp_ms().unwrap_or(0),
            partition: Some(self.partition()),
            ..Parts::default()
        };
        RecordArena::default().build(&parts, self.headers().collect::<Vec<_>>().into_iter())
    }

    pub(crate) fn partition(&self) -> i32 {
        self.0.partition()
    }

    pub(crate) fn offset(&self) -> i64 {
        self.0.offset()
    }

    pub(crate) fn timestamp_ms(&self) -> Option<i64> {
        self.0.timestamp().to_millis()
    }
}

/// `None` for a topic that is missing, or whose configuration may not be read.
pub(crate) async fn describe_topics(cluster: &Cluster, topics: &[String]) -> Vec<Option<TopicConfig>> {
    let mut admin = Admin::default();
    let mut configs = Vec::new();
    for topic in topics {
        configs.push(admin.describe(cluster, topic).await);
    }
    configs
}

pub(crate) async fn cluster_id(cluster: &Arc<Cluster>) -> Result<String> {
    let cluster = cluster.clone();
    let ask = move || {
        let consumer = cluster.consumer("read_uncommitted")?;
        consumer.client().fetch_cluster_id(time_limit::KAFKA_METADATA).ok_or_else(|| {
            poll_for_errors(&consumer);
            Error::unavailable(consumer.context().outage())
        })
    };
    tokio::task::spawn_blocking(ask)
        .await
        .map_err(|error| Error::unavailable(format!("reading kafka failed: {error}")))?
}

/// Polling is how a consumer learns why the brokers do not answer.
fn poll_for_errors(consumer: &BaseConsumer<Callbacks>) {
    for _ in 0..20 {
        drop(consumer.poll(Duration::ZERO));
    }
}

/// Its methods block.
pub(crate) struct TopicReader {
    committed: Arc<BaseConsumer<Callbacks>>,
    any: Arc<BaseConsumer<Callbacks>>,
}

impl TopicReader {
    pub(crate) fn new(cluster: &Cluster) -> Result<Self> {
        Ok(Self { committed: cluster.consumer("read_committed")?, any: cluster.consumer("read_uncommitted")? })
    }

    /// Visits every committed record that the topic has now. Returns the offsets that each partition has, and none if
    /// there is no such topic.
    pub(crate) fn read(
        &self,
        topic: &str,
        start: Start<'_>,
        visit: impl FnMut(Stored<'_>) -> Result<()>,
    ) -> Result<Vec<Range<i64>>> {
        let explain = |error| self.explain(topic, &error);
        let Some((starts, ends)) = self.bounds(topic, start).map_err(explain)? else { return Ok(Vec::new()) };
        self.committed.assign(&starts).map_err(explain)?;
        self.read_to(topic, ends.iter().copied().map(Some).collect(), visit).map_err(explain)??;
        // These come last, since a partition may have been trimmed while it was read.
        let firsts = offsets(&self.any, topic, ends.len(), Offset::Beginning).map_err(explain)?;
        Ok(firsts.into_iter().zip(ends).map(|(first, end)| first..end).collect())
    }

    fn explain(&self, topic: &str, error: &KafkaError) -> Error {
        match error.rdkafka_error_code() {
            Some(Code::TopicAuthorizationFailed) => Error::setup(format!("not authorized to read kafka topic {topic}"))
                .with_hint("Allow Read and DescribeConfigs on it."),
            Some(Code::BrokerTransportFailure | Code::AllBrokersDown) => {
                Error::unavailable(self.any.context().outage())
            }
            _ => Error::unavailable(format!("cannot read kafka topic {topic}: {error}")),
        }
    }

    pub(crate) fn read_one<T>(
        &self,
        topic: &str,
        partition: i32,
        offset: i64,
        read: impl FnOnce(Stored<'_>) -> T,
    ) -> Option<T> {
        let mut list = TopicPartitionList::new();
        list.add_partition_offset(topic, partition, Offset::Offset(offset)).ok()?;
        self.committed.assign(&list).ok()?;
        let message = self.committed.poll(time_limit::KAFKA_READING)?.ok()?;
        (message.offset() == offset).then(|| read(Stored(message)))
    }

    /// How many it has. `None` if there is no such topic.
    fn partitions(&self, topic: &str, limit: Duration) -> KafkaResult<Option<usize>> {
        drop(self.any.poll(Duration::ZERO));
        let metadata = self.any.fetch_metadata(Some(topic), limit).inspect_err(|_| poll_for_errors(&self.any))?;
        let Some(found) = metadata.topics().first() else { return Ok(None) };
        match found.error().map(Code::from) {
            Some(Code::UnknownTopicOrPartition | Code::InvalidTopic) => Ok(None),
            Some(code) => Err(KafkaError::MetadataFetch(code)),
            None => Ok(Some(found.partitions().len())),
        }
    }

    fn bounds(&self, topic: &str, start: Start<'_>) -> KafkaResult<Option<(TopicPartitionList, Vec<i64>)>> {
        let Some(count) = self.partitions(topic, time_limit::KAFKA_READING)? else { return Ok(None) };
        let at = |offset| each_partition(topic, count, offset);
        let ends = |consumer| offsets(consumer, topic, count, Offset::End);
        // Another producer's open transaction hides the committed records that follow it.
        let written = ends(&self.any)?;
        let started = Instant::now();
        while ends(&self.committed)?.iter().zip(&written).any(|(visible, written)| visible < written) {
            if started.elapsed() > TRANSACTION_TIME {
                return Err(KafkaError::MetadataFetch(Code::ConcurrentTransactions));
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        let starts = match start {
            Start::Beginning => at(Offset::Beginning)?,
            Start::Time(time) => {
                self.committed.offsets_for_times(at(Offset::Offset(time.max(0)))?, time_limit::KAFKA_READING)?
            }
            Start::Offsets(offsets) => {
                let mut list = at(Offset::Beginning)?;
                for (partition, &offset) in (0..count as i32).zip(offsets) {
                    list.set_partition_offset(topic, partition, Offset::Offset(offset))?;
                }
                list
            }
        };
        Ok(Some((starts, written)))
    }

    /// Reads each partition that has an end. The inner error is the visitor's.
    fn read_to<E>(
        &self,
        topic: &str,
        mut open_ends: Vec<Option<i64>>,
        mut visit: impl FnMut(Stored<'_>) -> Result<(), E>,
    ) -> KafkaResult<Result<(), E>> {
        let mut open = open_ends.iter().flatten().count();
        let mut silent_since = None;
        while open > 0 {
            let finished = match self.committed.poll(Duration::from_millis(100)) {
                Some(Ok(message)) => {
                    silent_since = None;
                    let partition = message.partition();
                    let end = open_ends.get(partition as usize).copied().flatten();
                    let offset = Some(message.offset());
                    if offset < end
                        && let Err(error) = visit(Stored(message))
                    {
                        return Ok(Err(error));
                    }
                    (offset >= end.map(|end| end - 1)).then_some(partition)
                }
                Some(Err(KafkaError::PartitionEOF(partition))) => Some(partition),
                Some(Err(error)) if error.rdkafka_error_code() == Some(Code::TopicAuthorizationFailed) => {
                    return Err(error);
                }
                Some(Err(_)) | None
                    if silent_since.get_or_insert_with(Instant::now).elapsed() > 2 * time_limit::KAFKA_READING =>
                {
                    return Err(KafkaError::MessageConsumption(Code::OperationTimedOut));
                }
                Some(Err(_)) | None => None,
            };
            if let Some(partition) = finished
                && open_ends.get_mut(partition as usize).and_then(Option::take).is_some()
            {
                open -= 1;
                let mut list = TopicPartitionList::new();
                list.add_partition(topic, partition);
                self.committed.incremental_unassign(&list)?;
            }
        }
        Ok(Ok(()))
    }
}

fn each_partition(topic: &str, count: usize, offset: Offset) -> KafkaResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    list.add_partition_range(topic, 0, count as i32 - 1);
    list.set_all_offsets(offset).map(|()| list)
}

/// The beginning or the end of each partition, or its first offset from a time on. That is negative where there is none.
fn offsets(consumer: &BaseConsumer<Callbacks>, topic: &str, count: usize, which: Offset) -> KafkaResult<Vec<i64>> {
    let list = consumer.offsets_for_times(each_partition(topic, count, which)?, time_limit::KAFKA_READING)?;
    list.elements().iter().map(|found| found.error().map(|()| found.offset().to_raw().unwrap_or(0))).collect()
}
