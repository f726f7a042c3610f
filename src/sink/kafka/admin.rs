//! Requests that need librdkafka's admin client.

use std::sync::Arc;
use std::time::Duration;

use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::error::RDKafkaErrorCode as Code;

use super::client::callbacks::Callbacks;
use super::client::cluster::Cluster;
use super::client::topic_config::TopicConfig;
use crate::clock::time_limit;
use crate::error::{Error, Result};

/// Events wait for the answer, and can do without it.
const DESCRIBE_TIME: Duration = Duration::from_secs(2);

/// It connects when it is first used.
#[derive(Default)]
pub(super) struct Admin(Option<Arc<AdminClient<Callbacks>>>);

impl Admin {
    async fn client(&mut self, cluster: &Cluster) -> Result<&AdminClient<Callbacks>> {
        match &mut self.0 {
            Some(client) => Ok(client),
            none => Ok(none.insert(cluster.admin().await?)),
        }
    }

    /// `None` if the topic is missing, or the relay may not read its configuration.
    pub(super) async fn describe(&mut self, cluster: &Cluster, topic: &str) -> Option<TopicConfig> {
        let options = AdminOptions::new().request_timeout(Some(DESCRIBE_TIME));
        let topic = ResourceSpecifier::Topic(topic);
        let described = self.client(cluster).await.ok()?.describe_configs([&topic], &options);
        TopicConfig::read(&described.await.ok()?.pop()?.ok()?)
    }

    pub(super) async fn create_for_events(&mut self, cluster: &Cluster, topic: &str) -> Result<()> {
        let new = cluster.settings.new_topics.of(topic);
        let config: Vec<_> = new.config.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        self.create_topic(cluster, topic, new.partitions, new.replicas, &config).await
    }

    /// A number that is not given is the broker's default.
    pub(super) async fn create_topic(
        &mut self,
        cluster: &Cluster,
        topic: &str,
        partitions: Option<u32>,
        replicas: Option<u32>,
        config: &[(&str, &str)],
    ) -> Result<()> {
        let or_brokers_default = |number: Option<u32>| number.map_or(-1, u32::cast_signed);
        let replication = TopicReplication::Fixed(or_brokers_default(replicas));
        let new =
            NewTopic { config: config.to_vec(), ..NewTopic::new(topic, or_brokers_default(partitions), replication) };
        let options = AdminOptions::new().request_timeout(Some(time_limit::KAFKA_METADATA));
        let results = self.client(cluster).await?.create_topics([&new], &options).await;
        let failure = match results.map(|results| results.into_iter().next()) {
            Ok(Some(Ok(_))) => {
                tracing::info!(topic, "created kafka topic {topic}");
                return Ok(());
            }
            Ok(None | Some(Err((_, Code::TopicAlreadyExists)))) => return Ok(()),
            Ok(Some(Err((_, code)))) => code.to_string(),
            Err(error) => error.to_string(),
        };
        Err(Error::unavailable(format!("cannot create kafka topic {topic}: {failure}")))
    }
}

impl Drop for Admin {
    /// Closing takes a while.
    fn drop(&mut self) {
        if let Some(client) = self.0.take() {
            drop(std::thread::Builder::new().name("kafka-close".to_owned()).spawn(move || drop(client)));
        }
    }
}
