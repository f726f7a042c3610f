//! One librdkafka producer, fed in order.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseRecord, Producer as _, PurgeConfig};
use tokio_util::task::AbortOnDropHandle;

use super::config::{Connection, Mode, creation_error};
use super::partitioner::partition_of;
use super::reports::{self, Partition, Pending};
use super::topics::{self, Client};
use crate::Record;
use crate::error::Result;
use crate::sink::Receipt;
use crate::telemetry::Concern;

/// How long a topic's number of partitions is trusted.
const REFRESH_INTERVAL: Duration = Duration::from_secs(60);
/// Records without a key stay on one partition for this many, so that they batch.
const KEYLESS_RUN: usize = 256;

pub(super) struct Producer {
    client: Client,
    connection: Arc<Connection>,
    batch_bytes: usize,
    topics: HashMap<String, Topic>,
    keyless_records: usize,
    _watch: AbortOnDropHandle<()>,
}

struct Topic {
    partitions: Vec<Arc<Partition>>,
    refresh_at: Instant,
}

impl Producer {
    pub(super) fn new(connection: &Arc<Connection>, mode: Mode<'_>) -> Result<Self> {
        let batch_bytes = connection.batch_bytes();
        let client = connection.client_config(mode).create_with_context(connection.context());
        let client: Client = Arc::new(client.map_err(creation_error)?);
        Ok(Self {
            _watch: AbortOnDropHandle::new(tokio::spawn(watch(client.clone(), connection.clone()))),
            client,
            connection: connection.clone(),
            batch_bytes,
            topics: HashMap::new(),
            keyless_records: fastrand::usize(..1 << 20),
        })
    }

    pub(super) fn client(&self) -> &Client {
        &self.client
    }

    pub(super) async fn send(&mut self, record: &Record, receipt: Receipt) {
        let topic = record.topic();
        if record.size() > self.connection.queue_bytes {
            return receipt.refuse("the record is larger than kafka.properties.queue.buffering.max.kbytes");
        }
        if self.topics.get(topic).is_none_or(|known| Instant::now() > known.refresh_at)
            && let Err(error) = self.refresh(topic).await
        {
            return receipt.refuse(error);
        }
        let partitions = &self.topics[topic].partitions;
        let index = match (record.partition(), record.partition_key()) {
            (Some(index), _) => index.cast_unsigned() as usize,
            (None, Some(key)) => partition_of(key, partitions.len()),
            (None, None) => {
                self.keyless_records = self.keyless_records.wrapping_add(1);
                self.keyless_records / KEYLESS_RUN % partitions.len()
            }
        };
        let Some(partition) = partitions.get(index) else {
            self.topics.remove(topic);
            return receipt.refuse(format!("the topic has no partition {}", record.partition().unwrap_or_default()));
        };
        while !partition.may_send() {
            self.client.context().reported.notified().await;
        }
        let mut message = BaseRecord::with_opaque_to(topic, Pending::new(receipt, partition, record.size()));
        (message.key, message.payload) = (record.key(), record.value());
        let add = |headers: OwnedHeaders, (key, value)| headers.insert::<[u8]>(Header { key, value });
        let headers = record.headers().fold(OwnedHeaders::new_with_capacity(2), add);
        self.enqueue(message.partition(index as i32).timestamp(record.timestamp_ms()).headers(headers), record.size())
            .await;
    }

    async fn enqueue(&self, mut message: BaseRecord<'_, [u8], [u8], Box<Pending>>, size_bytes: usize) {
        // The wait for a topic, a partition or room may have outlasted the round.
        while !message.delivery_opaque.receipt.is_void() {
            let Err((error, returned)) = self.client.send(message) else { return };
            message = returned;
            match error.rdkafka_error_code().unwrap_or(Code::Fail) {
                // Room is freed just after the report that rings the bell, hence the timeout.
                Code::QueueFull => {
                    drop(
                        tokio::time::timeout(Duration::from_millis(2), self.client.context().reported.notified()).await,
                    );
                }
                Code::MessageSizeTooLarge => {
                    let reason = format!(
                        "the record is too large: its {size_bytes} bytes exceed kafka.properties.message.max.bytes"
                    );
                    return message.delivery_opaque.receipt.refuse(reason);
                }
                error => {
                    return reports::postpone(
                        message.delivery_opaque.receipt,
                        error,
                        message.topic,
                        self.client.context(),
                    );
                }
            }
        }
    }

    async fn refresh(&mut self, name: &str) -> Result<(), Code> {
        let count = topics::partition_count(&self.client, &self.connection, name).await?;
        let mut partitions = self.topics.remove(name).map(|topic| topic.partitions).unwrap_or_default();
        partitions.resize_with(count, || Arc::new(Partition::new(self.connection.clone(), self.batch_bytes)));
        partitions.iter().for_each(|partition| partition.doubt_if_idle());
        self.topics.insert(name.to_owned(), Topic { partitions, refresh_at: Instant::now() + REFRESH_INTERVAL });
        Ok(())
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        retire(self.client.clone());
    }
}

fn purge(client: &Client) {
    client.purge(PurgeConfig::default().queue().inflight().non_blocking());
}

/// Stops a producer from sending at once, and leaves the slow business of closing it to another thread.
pub(super) fn retire(client: Client) {
    client.context().is_retired.store(true, Ordering::Relaxed);
    purge(&client);
    drop(std::thread::Builder::new().name("kafka-close".to_owned()).spawn(move || {
        while Arc::strong_count(&client) > 1 {
            std::thread::sleep(Duration::from_millis(10));
        }
    }));
}

/// Makes up for two silences of librdkafka. It says when the brokers are gone but not when they are back. And a record
/// that is queued just as the producer dies is never reported on.
async fn watch(client: Client, connection: Arc<Connection>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        if client.client().fatal_error().is_some() {
            purge(&client);
        }
        if client.context().answers.load(Ordering::Relaxed) == 0 || connection.health.has_trouble(Concern::Brokers) {
            topics::metadata(&client, None, |_| ()).await;
        }
    }
}
