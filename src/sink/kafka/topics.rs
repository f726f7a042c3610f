//! Waiting for a topic, and creating it.

use std::time::{Duration, Instant};

use rdkafka::error::RDKafkaErrorCode as Code;

use super::admin::Admin;
use super::client::cluster::Cluster;
use super::client::reports::obstacle;
use super::engine::Engine;
use crate::delivery::Backoff;
use crate::error::Result;
use crate::telemetry::Concern;

/// A topic that the broker creates on first use is missing for a moment too.
const CREATION_TIME: Duration = Duration::from_millis(1500);

/// Waits for as long as it takes for the topic to exist, and returns how many partitions it has. Fails only if no
/// topic of that name can ever be used.
pub(super) async fn partition_count(engine: &Engine, cluster: &Cluster, topic: &str) -> Result<usize, Code> {
    let started = Instant::now();
    let mut backoff = Backoff::new(Duration::from_secs(1), fastrand::u64(..));
    let mut admin = Admin::default();
    loop {
        match engine.ask_about(topic).await {
            Some(answer @ (Ok(_) | Err(Code::InvalidTopic))) => {
                cluster.health.clear(Concern::Topic);
                return answer;
            }
            Some(Err(error)) => {
                let mut cause = obstacle(error, topic).to_string();
                if error == Code::UnknownTopicOrPartition && cluster.settings.create_topics {
                    let created = admin.create_for_events(cluster, topic).await;
                    cause = created.err().map_or(cause, |error| error.one_line());
                }
                if started.elapsed() > CREATION_TIME {
                    cluster.health.trouble_of_topic(Some(topic), Concern::Topic, &cause);
                }
            }
            None => {}
        }
        // A topic in the making is there within tens of milliseconds.
        let pause = if started.elapsed() < CREATION_TIME { Duration::from_millis(20) } else { backoff.next_delay() };
        tokio::time::sleep(pause).await;
    }
}
