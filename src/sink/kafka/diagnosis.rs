//! Asks the brokers how topics are, through a client that shares nothing with a producer that may be stuck.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::metadata::{Metadata, MetadataTopic};
use rdkafka::producer::Producer as _;

use super::admin::Admin;
use super::client::cluster::{Cluster, Mode};
use super::client::handle::{Client, metadata, retire};
use super::client::reports::obstacle;
use crate::delivery::{Ailment, Diagnosis};
use crate::error::{Error, Result};
use crate::telemetry::Health;

/// For more topics than this, one request for all is quicker.
const FEW_TOPICS: usize = 5;
/// Longer than librdkafka waits between two requests for it.
const PRODUCER_ID_TIME: Duration = Duration::from_millis(700);

pub(crate) struct Doctor {
    cluster: Cluster,
    client: Option<Client>,
    admin: Admin,
}

/// What the brokers say of a topic.
pub(crate) struct TopicFacts {
    error: Option<Code>,
    /// The partition with no leader, or else with the fewest replicas in sync.
    weakest: Option<Replicas>,
}

struct Replicas {
    partition: i32,
    has_leader: bool,
    assigned: Vec<i32>,
    in_sync: Vec<i32>,
}

/// What the brokers say of the cluster.
pub(crate) struct Overview {
    pub(crate) brokers: usize,
    pub(crate) topics: BTreeMap<String, TopicFacts>,
}

impl TopicFacts {
    fn read(topic: &MetadataTopic) -> Self {
        let weakest =
            topic.partitions().iter().min_by_key(|partition| (partition.leader() >= 0, partition.isr().len()));
        let weakest = weakest.map(|partition| Replicas {
            partition: partition.id(),
            has_leader: partition.leader() >= 0,
            assigned: partition.replicas().to_vec(),
            in_sync: partition.isr().to_vec(),
        });
        Self { error: topic.error().map(Code::from), weakest }
    }

    #[cfg(feature = "cli")]
    pub(crate) fn replicas(&self) -> usize {
        self.weakest.as_ref().map_or(0, |replicas| replicas.assigned.len())
    }
}

impl Overview {
    fn read(metadata: &Metadata) -> Self {
        let topics = metadata.topics().iter().map(|topic| (topic.name().to_owned(), TopicFacts::read(topic)));
        Self { brokers: metadata.brokers().len(), topics: topics.collect() }
    }
}

impl Doctor {
    pub(crate) fn new(cluster: &Arc<Cluster>) -> Self {
        Self { cluster: cluster.with_health(&Health::quiet()), client: None, admin: Admin::default() }
    }

    /// Asks about one topic, or about all. After a failure the next question has a new client, and so new credentials.
    pub(crate) async fn ask(&mut self, topic: Option<&str>) -> Result<Overview> {
        let client = self.client.take().map_or_else(|| self.cluster.client(Mode::Alone), Ok)?;
        let Some(overview) = metadata(&client, topic, Overview::read).await else {
            let outage = Error::unavailable(client.context().outage());
            retire(client);
            self.admin = Admin::default();
            return Err(outage);
        };
        self.client = Some(client);
        Ok(overview)
    }

    /// Fails unless the brokers answer, and give this client a producer id. They give none to one that may write no topic.
    pub(crate) async fn try_producing(&mut self) -> Result<()> {
        // librdkafka asks for the id once it has heard from a broker other than the bootstrap connection.
        if self.client.is_none() {
            self.ask(None).await?;
        }
        self.ask(None).await?;
        tokio::time::sleep(PRODUCER_ID_TIME).await;
        let Some((_, cause)) = self.client.as_ref().and_then(|client| client.client().fatal_error()) else {
            return Ok(());
        };
        if let Some(client) = self.client.take() {
            retire(client);
        }
        Err(Error::unavailable(format!("kafka does not let the relay produce: {cause}")))
    }

    pub(crate) async fn diagnose(&mut self, topics: &[String]) -> Diagnosis {
        let mut known = BTreeMap::new();
        if !(1..=FEW_TOPICS).contains(&topics.len()) {
            known = self.ask(None).await.ok()?.topics;
        }
        let mut ailments = BTreeMap::new();
        for topic in topics {
            // Only a question by name tells a missing topic from a forbidden one.
            let facts = match known.remove(topic) {
                Some(facts) => Some(facts),
                None => self.ask(Some(topic)).await.ok()?.topics.remove(topic),
            };
            if let Some(facts) = facts
                && let Some(ailment) = self.examine(topic, facts).await
            {
                ailments.insert(topic.clone(), ailment);
            }
        }
        Some(ailments)
    }

    async fn examine(&mut self, topic: &str, facts: TopicFacts) -> Option<Ailment> {
        match facts.error {
            // The producer refuses its records.
            Some(Code::InvalidTopic) => return None,
            Some(Code::UnknownTopicOrPartition) if self.cluster.settings.create_topics => {
                let created = self.admin.create_for_events(&self.cluster, topic).await;
                return created.err().map(|error| Ailment::Sick(error.one_line().into()));
            }
            Some(error) => return Some(Ailment::Sick(obstacle(error, topic))),
            None => {}
        }
        let Replicas { partition, has_leader, assigned, in_sync } = facts.weakest?;
        let replicas = format!("its replicas are on brokers {assigned:?}, and those in sync on {in_sync:?}");
        if !has_leader {
            let error = Code::LeaderNotAvailable;
            let cause = format!("partition {partition} of kafka topic {topic} has no leader ({error}): {replicas}");
            return Some(Ailment::Sick(cause.into()));
        }
        // Older brokers may ask for more replicas than a partition has. One with three in sync is taken to be well.
        if in_sync.len() >= assigned.len().max(3) {
            return None;
        }
        let lack = format!("partition {partition} of kafka topic {topic} lacks in-sync replicas");
        match self.admin.describe(&self.cluster, topic).await.and_then(|config| config.least_in_sync) {
            Some(least) if in_sync.len() >= least => None,
            Some(least) if in_sync.len() >= assigned.len() => {
                Some(Ailment::Weak(format!("{lack}: {replicas}, and min.insync.replicas is {least}").into()))
            }
            Some(least) => Some(Ailment::Sick(
                format!("{lack} ({}): {replicas}, and min.insync.replicas is {least}", Code::NotEnoughReplicas).into(),
            )),
            None if in_sync.len() >= assigned.len() => None,
            None => {
                Some(Ailment::Weak(format!("{lack}: {replicas}, which may be fewer than min.insync.replicas").into()))
            }
        }
    }
}

impl Drop for Doctor {
    fn drop(&mut self) {
        if let Some(client) = self.client.take() {
            retire(client);
        }
    }
}
