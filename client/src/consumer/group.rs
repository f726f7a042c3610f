//! Membership of a Kafka consumer group.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext, Rebalance, StreamConsumer};
use rdkafka::error::KafkaError;
use rdkafka::{ClientConfig, ClientContext, Offset, TopicPartitionList};

use super::received::Received;
use crate::Error;

/// How long a stop waits for Kafka to take the offsets.
const LEAVING: Duration = Duration::from_secs(10);

/// A topic and a partition's number.
pub(super) type Partition = (String, i32);

/// The partitions that were assigned or revoked since it was last asked.
#[derive(Default)]
struct Moves(Mutex<Vec<Partition>>);

impl ClientContext for Moves {}

impl ConsumerContext for Moves {
    fn post_rebalance(&self, consumer: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        let (Rebalance::Assign(partitions) | Rebalance::Revoke(partitions)) = rebalance else { return };
        // A pause outlasts the assignment in which it was made.
        if let Err(error) = consumer.resume(partitions) {
            tracing::debug!(%error, "cannot resume partitions that have moved");
        }
        let mut moved = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        moved.extend(partitions.elements().iter().map(|element| (element.topic().to_owned(), element.partition())));
    }
}

pub(super) struct Group(StreamConsumer<Moves>);

impl Group {
    pub(super) fn join(mut config: ClientConfig, name: &str, topics: &[String]) -> Result<Self, Error> {
        // librdkafka commits in the background, and only what `finish` has stored.
        config.set("group.id", name).set("enable.auto.commit", "true").set("enable.auto.offset.store", "false");
        let consumer: StreamConsumer<Moves> =
            config.create_with_context(Moves::default()).map_err(|error| match error {
                // Its own text quotes the value, which may be a password.
                KafkaError::ClientConfig(_, problem, property, _) => {
                    Error::Kafka(format!("{property}: {problem}").into())
                }
                error => Error::Kafka(error.into()),
            })?;
        let topics: Vec<&str> = topics.iter().map(String::as_str).collect();
        consumer.subscribe(&topics).map_err(|error| Error::Kafka(error.into()))?;
        Ok(Self(consumer))
    }

    /// Nothing is lost if this is dropped before it completes.
    pub(super) async fn receive(&self) -> Result<Received, Error> {
        loop {
            match self.0.recv().await {
                Ok(message) => return Ok(Received::of(&message)),
                Err(error @ KafkaError::MessageConsumptionFatal(_)) => return Err(Error::Kafka(error.into())),
                Err(KafkaError::PartitionEOF(_)) => {}
                Err(error) => {
                    tracing::warn!(%error, "cannot read from Kafka. Events wait there, and the consumer keeps trying.")
                }
            }
        }
    }

    pub(super) fn take_moved(&self) -> Vec<Partition> {
        std::mem::take(&mut self.0.context().0.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Lets the group's offset pass this record.
    pub(super) fn finish(&self, event: &Received) {
        let mut list = TopicPartitionList::new();
        let added = list.add_partition_offset(&event.topic, event.partition, Offset::Offset(event.offset + 1));
        if let Err(error) = added.and_then(|()| self.0.store_offsets(&list)) {
            tracing::debug!(%error, "the offset was not stored, so the partition's next owner finds the event in the inbox");
        }
    }

    /// A partition that is resumed goes on after the last record that was received from it.
    pub(super) fn set_paused(&self, (topic, number): &Partition, is_paused: bool) -> Result<(), Error> {
        let mut list = TopicPartitionList::new();
        list.add_partition(topic, *number);
        if is_paused { self.0.pause(&list) } else { self.0.resume(&list) }.map_err(|error| Error::Kafka(error.into()))
    }

    /// Commits the offsets and leaves. Dropping the client does that, and blocks meanwhile.
    pub(super) async fn leave(self) {
        let (left, has_left) = tokio::sync::oneshot::channel::<()>();
        std::thread::spawn(move || {
            drop(self);
            drop(left);
        });
        if tokio::time::timeout(LEAVING, has_left).await.is_err() {
            tracing::warn!(
                "Kafka has not taken the last offsets. Those events will arrive again, and have no second effect."
            );
        }
    }
}
