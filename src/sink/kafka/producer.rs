//! One librdkafka producer, fed a partition at a time, and each partition in order.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseRecord, Producer as _};
use tokio_util::task::AbortOnDropHandle;

use super::admin::Admin;
use super::client::cluster::{Cluster, Mode};
use super::client::handle::{Client, retire};
use super::client::reports::{self, Partition, Pending};
use super::client::timestamps::Allowance;
use super::partitioner::partition_of;
use super::topics;
use super::watch::watch;
use crate::clock::unix_time_us;
use crate::error::Result;
use crate::mapping::Record;
use crate::sink::Receipt;

/// How long a topic's number of partitions is trusted.
const REFRESH_INTERVAL: Duration = Duration::from_secs(60);
/// Records without a key stay on one partition for this many, so that they batch.
const KEYLESS_RUN: usize = 256;
const WELL_STOCKED: i32 = 2048;

pub(super) struct Producer {
    client: Client,
    cluster: Arc<Cluster>,
    batch_bytes: usize,
    topics: HashMap<String, Topic>,
    keyless_records: usize,
    admin: Admin,
    _watch: AbortOnDropHandle<()>,
}

struct Topic {
    partitions: Vec<Arc<Partition>>,
    refresh_at: Instant,
    allowance: Allowance,
}

/// A record whose partition is settled.
struct Routed {
    record: Record,
    receipt: Receipt,
    partition: Arc<Partition>,
    index: i32,
    /// `None` is the time of sending.
    timestamp_ms: Option<i64>,
}

impl Producer {
    pub(super) fn new(cluster: &Arc<Cluster>, mode: Mode<'_>) -> Result<Self> {
        let batch_bytes = cluster.batch_size.bytes();
        let client = cluster.client(mode)?;
        Ok(Self {
            _watch: AbortOnDropHandle::new(tokio::spawn(watch(client.clone(), cluster.clone()))),
            client,
            cluster: cluster.clone(),
            batch_bytes,
            topics: HashMap::new(),
            admin: Admin::default(),
            keyless_records: fastrand::usize(..1 << 20),
        })
    }

    pub(super) fn client(&self) -> &Client {
        &self.client
    }

    fn is_idle(&self) -> bool {
        self.topics.values().flat_map(|topic| &topic.partitions).all(|partition| partition.is_idle())
    }

    /// Whether another should take its place. If so, it has nothing left to report on.
    pub(super) async fn is_spent(&self) -> bool {
        let is_outgrown = self.batch_bytes < self.cluster.batch_size.bytes();
        while is_outgrown && !self.is_idle() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        (is_outgrown || self.client.context().is_cut_off()) && self.is_idle()
    }

    /// Waits for as long as it takes for the topic to exist.
    pub(super) async fn prepare(&mut self, topic: &str) -> Result<(), Code> {
        match self.topics.get(topic) {
            Some(known) if Instant::now() <= known.refresh_at => Ok(()),
            _ => self.refresh(topic).await,
        }
    }

    /// What comes before a record that has to wait or is refused goes first.
    pub(super) async fn send_all(&mut self, batch: Vec<(Record, Receipt)>) {
        let mut routed = Vec::with_capacity(batch.len());
        let (now, now_ms) = (Instant::now(), unix_time_us() / 1000);
        for (record, receipt) in batch {
            if receipt.is_void() {
                break;
            }
            let name = record.topic();
            let route = match self.topics.get(name).filter(|topic| now <= topic.refresh_at) {
                Some(topic) if topic.allowance.covers(age(&record, now_ms)) => {
                    let timestamp_ms = Some(record.timestamp_ms()).filter(|&time| time != 0);
                    route(topic, &record, &self.cluster, &mut self.keyless_records).map(|place| (place, timestamp_ms))
                }
                Some(_) => self.route_slowly(&record).await,
                None => {
                    self.flush(&mut routed).await;
                    self.route_slowly(&record).await
                }
            };
            match route {
                Ok(((partition, index), timestamp_ms)) => {
                    routed.push(Routed { record, receipt, partition, index, timestamp_ms })
                }
                Err(reason) => {
                    self.flush(&mut routed).await;
                    // It may have gained the partition that the record asks for.
                    if record.partition().is_some() {
                        self.topics.remove(name);
                    }
                    receipt.refuse(reason);
                }
            }
        }
        self.flush(&mut routed).await;
    }

    async fn route_slowly(&mut self, record: &Record) -> Result<((Arc<Partition>, i32), Option<i64>), String> {
        self.prepare(record.topic()).await.map_err(|error| error.to_string())?;
        let timestamp_ms = self.timestamp(record).await;
        Ok((route(&self.topics[record.topic()], record, &self.cluster, &mut self.keyless_records)?, timestamp_ms))
    }

    /// librdkafka sends whatever a partition has as soon as it can, so each gets all of its records in one run.
    async fn flush(&self, routed: &mut Vec<Routed>) {
        routed.sort_by_cached_key(|routed| Arc::as_ptr(&routed.partition).addr());
        while !routed.is_empty() {
            let mut waiting = Vec::<Routed>::new();
            for next in routed.drain(..) {
                let is_queued = waiting.last().is_some_and(|last| Arc::ptr_eq(&last.partition, &next.partition));
                if is_queued || !next.partition.may_send() {
                    waiting.push(next);
                } else {
                    self.send(next).await;
                }
            }
            while !waiting.is_empty() && !waiting.iter().any(|next| next.partition.may_send()) {
                self.client.context().reported.notified().await;
            }
            *routed = waiting;
        }
    }

    async fn send(&self, Routed { record, receipt, partition, index, timestamp_ms }: Routed) {
        let pending = Pending::new(receipt, &partition, record.size(), timestamp_ms.is_none());
        let mut message = BaseRecord::with_opaque_to(record.topic(), pending);
        message.key = record.key();
        message.payload = record.value();
        let add = |headers: OwnedHeaders, (key, value)| headers.insert::<[u8]>(Header { key, value });
        let headers = record.headers().fold(OwnedHeaders::new_with_capacity(2), add);
        message.timestamp = timestamp_ms;
        self.enqueue(message.partition(index).headers(headers), record.size()).await;
    }

    /// `None` is the time of sending.
    async fn timestamp(&mut self, record: &Record) -> Option<i64> {
        let topic = record.topic();
        let timestamps = &self.cluster.timestamps;
        let allowance = &mut self.topics.get_mut(topic)?.allowance;
        // A progress record has no time of its own.
        let timestamp_ms = Some(record.timestamp_ms()).filter(|&time| time != 0)?;
        let age = age(record, unix_time_us() / 1000);
        if allowance.covers(age) {
            return Some(timestamp_ms);
        }
        if timestamps.needs_config(topic) {
            timestamps.learn(topic, self.admin.describe(&self.cluster, topic).await);
        }
        (!timestamps.is_late(topic, age, allowance)).then_some(timestamp_ms)
    }

    async fn enqueue(&self, mut message: BaseRecord<'_, [u8], [u8], Box<Pending>>, size_bytes: usize) {
        // The wait for a topic, a partition or room may have outlasted the round.
        while !message.delivery_opaque.receipt.is_void() && !self.client.context().is_cut_off() {
            let large = usize::from(reports::is_large(size_bytes));
            self.client.context().large_in_flight.fetch_add(large, Ordering::Release);
            let Err((error, returned)) = self.client.send(message) else { return };
            self.client.context().large_in_flight.fetch_sub(large, Ordering::Release);
            message = returned;
            match error.rdkafka_error_code().unwrap_or(Code::Fail) {
                // It has work for that long, and room for one record at a time would split a partition's run.
                Code::QueueFull if self.client.in_flight_count() >= WELL_STOCKED => {
                    tokio::time::sleep(Duration::from_millis(2)).await
                }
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
                        self.client.context().fatal_cause.get(),
                    );
                }
            }
        }
    }

    async fn refresh(&mut self, name: &str) -> Result<(), Code> {
        let count = topics::partition_count(&self.client, &self.cluster, name).await?;
        let mut partitions = self.topics.remove(name).map(|topic| topic.partitions).unwrap_or_default();
        let Cluster { batch_size, timestamps, .. } = &*self.cluster;
        partitions
            .resize_with(count, || Arc::new(Partition::new(batch_size.clone(), timestamps.clone(), self.batch_bytes)));
        for partition in &partitions {
            partition.doubt_if_idle();
        }
        let refresh_at = Instant::now() + REFRESH_INTERVAL;
        self.topics.insert(name.to_owned(), Topic { partitions, refresh_at, allowance: timestamps.allowance(name) });
        self.cluster
            .partitions
            .store(self.topics.values().map(|topic| topic.partitions.len()).sum(), Ordering::Relaxed);
        Ok(())
    }
}

fn age(record: &Record, now_ms: i64) -> Duration {
    Duration::from_millis(now_ms.saturating_sub(record.timestamp_ms()).max(0).cast_unsigned())
}

/// The record's partition and its number, or why the record is refused.
fn route(
    topic: &Topic,
    record: &Record,
    cluster: &Cluster,
    keyless_records: &mut usize,
) -> Result<(Arc<Partition>, i32), String> {
    if record.size() > cluster.queue_bytes {
        return Err("the record is larger than kafka.properties.queue.buffering.max.kbytes".to_owned());
    }
    let count = topic.partitions.len();
    let index = match (record.partition(), record.partition_key()) {
        (Some(index), _) => index.cast_unsigned() as usize,
        (None, Some(key)) => partition_of(key, count, cluster.settings.partitioner),
        (None, None) => {
            *keyless_records = keyless_records.wrapping_add(1);
            *keyless_records / KEYLESS_RUN % count
        }
    };
    let partition = topic.partitions.get(index).ok_or_else(|| format!("the topic has no partition {index}"))?;
    Ok((partition.clone(), index as i32))
}

impl Drop for Producer {
    fn drop(&mut self) {
        retire(self.client.clone());
    }
}
