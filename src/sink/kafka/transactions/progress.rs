//! The progress record: its format, its topic, and reading it back.
//!
//! Format 1 is a JSON object of `version`, `timeline`, `commit_lsn`, `xid`, `commit_time_us` (since 1970), `ordinal`
//! and `scope`. If it names scheduled events, it also has their numbers in `scheduled`, and `scheduled_read_at_us`. Its key is the relay's transactional id, and it is always on partition 0.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Message, Offset, TopicPartitionList};
use serde::{Deserialize, Serialize};

use crate::clock::time_limit;
use crate::delivery::{Commit, Progress, ProgressRecord, SentScheduled};
use crate::error::{Error, Result};
use crate::mapping::{Parts, Record, RecordArena};
use crate::sink::kafka::admin::Admin;
use crate::sink::kafka::client::callbacks::Callbacks;
use crate::sink::kafka::client::cluster::Cluster;
use crate::sink::kafka::diagnosis::Doctor;
use crate::stored_json;

pub(crate) const WANTED_REPLICAS: u32 = 3;
/// Small segments are compacted sooner.
const TOPIC_CONFIG: [(&str, &str); 2] = [("cleanup.policy", "compact"), ("segment.bytes", "16777216")];

#[derive(Serialize, Deserialize)]
struct Stored {
    timeline: u32,
    commit_lsn: String,
    xid: u32,
    commit_time_us: i64,
    ordinal: u64,
    /// In hex.
    scope: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    scheduled: Vec<i64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    scheduled_read_at_us: Option<i64>,
}

pub(super) fn record(arena: &mut RecordArena, topic: &str, id: &str, content: ProgressRecord) -> Record {
    let Progress { timeline, commit: Commit { lsn, xid, time_us }, ordinal, scope } = content.progress;
    let SentScheduled { numbers, read_at_us } = content.scheduled;
    let stored = Stored {
        timeline,
        commit_lsn: lsn.to_string(),
        xid,
        commit_time_us: time_us,
        ordinal,
        scope: format!("{scope:x}"),
        scheduled_read_at_us: (!numbers.is_empty()).then_some(read_at_us),
        scheduled: numbers,
    };
    let value = stored_json::encode(1, stored);
    let parts = Parts {
        topic,
        key: Some(id.as_bytes()),
        value: Some(value.as_bytes()),
        partition: Some(0),
        ..Parts::default()
    };
    arena.build(&parts, std::iter::empty())
}

fn decode(bytes: &[u8]) -> Option<ProgressRecord> {
    let stored: Stored = stored_json::decode(1, bytes)?;
    let commit = Commit { lsn: Lsn::parse(&stored.commit_lsn).ok()?, xid: stored.xid, time_us: stored.commit_time_us };
    let scope = u64::from_str_radix(&stored.scope, 16).ok()?;
    Some(ProgressRecord {
        progress: Progress { timeline: stored.timeline, commit, ordinal: stored.ordinal, scope },
        scheduled: SentScheduled { numbers: stored.scheduled, read_at_us: stored.scheduled_read_at_us.unwrap_or(0) },
    })
}

/// The last committed progress of this id, after creating the topic if it is missing. Earlier producers must have
/// been fenced.
pub(super) async fn read(cluster: &Arc<Cluster>, topic: &str, id: &str) -> Result<Option<ProgressRecord>> {
    let asker = cluster.clone();
    let name = topic.to_owned();
    let key = id.to_owned();
    let found = tokio::task::spawn_blocking(move || {
        let committed = asker.consumer("read_committed")?;
        let any = asker.consumer("read_uncommitted")?;
        let found = last_value(&committed, &any, &name, &key);
        // Closing takes a while.
        drop(std::thread::Builder::new().spawn(move || drop((committed, any))));
        Ok::<_, Error>(found)
    });
    match found.await.map_err(|error| Error::unavailable(error.to_string()))?? {
        Ok(None) => Ok(None),
        Ok(Some(value)) => decode(&value).map(Some).ok_or_else(|| {
            Error::setup(format!(
                "the progress record {id:?} in kafka topic {topic} is not in a format that this relay knows"
            ))
            .with_hint("Run the release that wrote it, or write a tombstone for that key and accept some duplicates.")
        }),
        Err(error)
            if matches!(error.rdkafka_error_code(), Some(Code::UnknownTopicOrPartition | Code::UnknownTopic)) =>
        {
            // Every event waits for this topic, so it gets more replicas than the brokers' default may give.
            let brokers = Doctor::new(cluster).ask(None).await?.brokers as u32;
            let replicas = cluster.settings.new_topics.usual.replicas.unwrap_or(1).max(brokers.min(WANTED_REPLICAS));
            let by_hand = format!(
                "Create it: kafka-topics.sh --create --topic {topic} --partitions 1 --replication-factor {replicas} --config cleanup.policy=compact"
            );
            let created = Admin::default().create_topic(cluster, topic, Some(1), Some(replicas), &TOPIC_CONFIG).await;
            created.map_err(|error| error.with_hint(by_hand))?;
            // It may only have been made by someone else just now, so it is read like any other.
            Err(Error::unavailable(format!("kafka topic {topic} is being created")))
        }
        Err(error) if error.rdkafka_error_code() == Some(Code::ConcurrentTransactions) => {
            Err(Error::unavailable(format!("an open transaction hides the progress in kafka topic {topic}")).with_hint(
                "If this outlasts transaction.timeout.ms, the broker has lost track of it: see `kafka-transactions.sh find-hanging` and `abort`. \
                 An abort can lose that transaction's events, so run `outbox-relay verify --since 1d --repair` afterwards.",
            ))
        }
        Err(error) => Err(Error::unavailable(format!("cannot read the progress in kafka topic {topic}: {error}"))),
    }
}

fn last_value(
    committed: &BaseConsumer<Callbacks>,
    any: &BaseConsumer<Callbacks>,
    topic: &str,
    key: &str,
) -> KafkaResult<Option<Vec<u8>>> {
    if let Some(error) =
        any.fetch_metadata(Some(topic), time_limit::KAFKA_TRANSACTION)?.topics().first().and_then(|topic| topic.error())
    {
        return Err(KafkaError::MetadataFetch(error.into()));
    }
    // Another relay's open transaction hides all that follows it, which may include our last record.
    let (first, end) = any.fetch_watermarks(topic, 0, time_limit::KAFKA_TRANSACTION)?;
    let started = Instant::now();
    while committed.fetch_watermarks(topic, 0, time_limit::KAFKA_TRANSACTION)?.1 < end {
        if started.elapsed() > time_limit::KAFKA_TRANSACTION {
            return Err(KafkaError::MetadataFetch(Code::ConcurrentTransactions));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    // It is nearly always close to the end.
    let mut reach = 1000i64;
    loop {
        let from = first.max(end.saturating_sub(reach));
        match scan(committed, topic, key, from)? {
            None if from > first => reach = reach.saturating_mul(30),
            found => return Ok(found.flatten()),
        }
    }
}

/// The outer `None` is no record of this key, and the inner one a tombstone.
fn scan(consumer: &BaseConsumer<Callbacks>, topic: &str, key: &str, from: i64) -> KafkaResult<Option<Option<Vec<u8>>>> {
    let mut partition = TopicPartitionList::new();
    let mut last = None;
    partition.add_partition_offset(topic, 0, Offset::Offset(from))?;
    consumer.assign(&partition)?;
    let mut heard_at = Instant::now();
    while heard_at.elapsed() < time_limit::KAFKA_TRANSACTION {
        match consumer.poll(Duration::from_millis(100)) {
            Some(Ok(message)) => {
                heard_at = Instant::now();
                if message.key() == Some(key.as_bytes()) {
                    last = Some(message.payload().map(<[u8]>::to_vec));
                }
            }
            Some(Err(KafkaError::PartitionEOF(_))) => return Ok(last),
            Some(Err(error)) if error.rdkafka_error_code() == Some(Code::TopicAuthorizationFailed) => {
                return Err(error);
            }
            Some(Err(_)) | None => {}
        }
    }
    Err(KafkaError::MessageConsumption(Code::OperationTimedOut))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_reads_as_it_was_first_written_and_other_versions_do_not() {
        let stored = r#"{"commit_lsn":"1/AB","commit_time_us":1772359200123456,"ordinal":3,"scope":"ff","timeline":2,"version":1,"xid":7}"#;
        let commit = Commit { lsn: Lsn(0x1_0000_00AB), xid: 7, time_us: 1_772_359_200_123_456 };
        let progress = Progress { timeline: 2, commit, ordinal: 3, scope: 255 };
        assert_eq!(decode(stored.as_bytes()), Some(ProgressRecord { progress, ..ProgressRecord::default() }));
        let content = ProgressRecord { progress, scheduled: SentScheduled { numbers: vec![4, 9], read_at_us: 5 } };
        let written = record(&mut RecordArena::default(), "t", "id", content.clone());
        assert_eq!(decode(written.value().unwrap()), Some(content));
        assert_eq!(decode(stored.replace(r#""version":1"#, r#""version":2"#).as_bytes()), None);
    }
}
