//! Asking the brokers about topics, and creating them.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::metadata::Metadata;
use rdkafka::producer::{Producer as _, ThreadedProducer};

use super::Connection;
use super::config::{Mode, creation_error};
use super::context::Context;
use super::reports::obstacle;
use crate::delivery::Backoff;
use crate::error::{Error, Result};
use crate::telemetry::Concern;

pub(super) type Client = Arc<ThreadedProducer<Context>>;

const ANSWER_TIME: Duration = Duration::from_secs(5);
/// A topic that the broker creates on first use is missing for a moment too.
const CREATION_TIME: Duration = Duration::from_millis(1500);

/// `None` if the brokers do not answer.
pub(super) async fn metadata<T: Send + 'static>(
    client: &Client,
    topic: Option<&str>,
    read: fn(&Metadata) -> T,
) -> Option<T> {
    let answers = || client.context().answers.load(Ordering::Relaxed);
    let answers_before = answers();
    let (asker, topic) = (client.clone(), topic.map(str::to_owned));
    let ask = move || asker.client().fetch_metadata(topic.as_deref(), ANSWER_TIME).map(|metadata| read(&metadata));
    let answer = tokio::task::spawn_blocking(ask).await.ok().and_then(Result::ok);
    match answer {
        Some(_) => client.context().found_up(),
        None if answers() == answers_before => client.context().found_down(),
        None => {}
    }
    answer
}

/// Waits for as long as it takes for the topic to exist, and returns how many partitions it has. Fails only if no
/// topic of that name can ever be used.
pub(super) async fn partition_count(client: &Client, connection: &Connection, topic: &str) -> Result<usize, Code> {
    let read =
        |metadata: &Metadata| match metadata.topics().first().map(|topic| (topic.error(), topic.partitions().len())) {
            Some((Some(error), _)) => Err(Code::from(error)),
            Some((None, count @ 1..)) => Ok(count),
            _ => Err(Code::LeaderNotAvailable),
        };
    let (started, mut backoff) = (Instant::now(), Backoff::new(Duration::from_secs(1), fastrand::u64(..)));
    loop {
        match metadata(client, Some(topic), read).await {
            // The first answer is from a bootstrap connection. librdkafka asks for its producer id when it next hears
            // from a real broker, and otherwise only after 500 ms.
            Some(Ok(_)) if client.context().answers.load(Ordering::Relaxed) < 2 => continue,
            Some(answer @ (Ok(_) | Err(Code::InvalidTopic))) => {
                connection.health.clear(Concern::Topic);
                return answer;
            }
            Some(Err(error)) => {
                let mut cause = obstacle(error, topic);
                if error == Code::UnknownTopicOrPartition && connection.settings.create_topics {
                    let created = create(connection, topic, connection.settings.topic_partitions, &[]).await;
                    cause = created.err().map_or(cause, |error| error.one_line());
                }
                if started.elapsed() > CREATION_TIME {
                    connection.health.trouble(Concern::Topic, &cause);
                }
            }
            None => {}
        }
        // A topic in the making is there within tens of milliseconds.
        let pause = if started.elapsed() < CREATION_TIME { Duration::from_millis(20) } else { backoff.next_delay() };
        tokio::time::sleep(pause).await;
    }
}

pub(super) async fn create(
    connection: &Connection,
    topic: &str,
    partitions: Option<u32>,
    config: &[(&str, &str)],
) -> Result<()> {
    let or_brokers_default = |number: Option<u32>| number.map_or(-1, u32::cast_signed);
    let replication = TopicReplication::Fixed(or_brokers_default(connection.settings.topic_replicas));
    let new = NewTopic { config: config.to_vec(), ..NewTopic::new(topic, or_brokers_default(partitions), replication) };
    let admin: AdminClient<Context> =
        connection.client_config(Mode::Alone).create_with_context(connection.context()).map_err(creation_error)?;
    let results = admin.create_topics([&new], &AdminOptions::new().request_timeout(Some(ANSWER_TIME))).await;
    admin.inner().context().is_retired.store(true, Ordering::Relaxed);
    tokio::task::spawn_blocking(move || drop(admin));
    let failure = match results.map(|results| results.into_iter().next()) {
        Ok(Some(Ok(_))) => {
            tracing::info!("created kafka topic {topic}");
            return Ok(());
        }
        Ok(None | Some(Err((_, Code::TopicAlreadyExists)))) => return Ok(()),
        Ok(Some(Err((_, code)))) => code.to_string(),
        Err(error) => error.to_string(),
    };
    Err(Error::unavailable(format!("cannot create kafka topic {topic}: {failure}")))
}

/// Asks the cluster for its brokers and its topics, and changes nothing.
pub(crate) async fn probe(connection: &Connection) -> Result<(usize, Vec<String>)> {
    let client: Client = Arc::new(
        connection.client_config(Mode::Alone).create_with_context(connection.context()).map_err(creation_error)?,
    );
    let read = |metadata: &Metadata| {
        (metadata.brokers().len(), metadata.topics().iter().map(|topic| topic.name().to_owned()).collect())
    };
    let answer = metadata(&client, None, read).await.ok_or_else(|| Error::unavailable(client.context().outage()));
    super::producer::retire(client);
    answer
}
