//! Setting a consumer up.

use std::time::Duration;

use rdkafka::ClientConfig;

use super::attempt::Attempts;
use super::group::Group;
use super::handler::Handler;
use super::options::Options;
use super::received::Received;
use super::worker::Worker;
use crate::Error;
use crate::drivers::Database;

/// The most that a pause or the handler's time-out may be set to.
const LONGEST: Duration = Duration::from_secs(3600);

/// One member of a consumer group. It handles one event at a time, so run several for more throughput.
#[must_use]
pub struct Consumer {
    kafka: ClientConfig,
    topics: Vec<String>,
    options: Options,
}

impl Consumer {
    /// `brokers` are separated by commas. A new group starts with the oldest records.
    pub fn new(brokers: &str, group: impl Into<String>, topics: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let mut kafka = ClientConfig::new();
        kafka
            .set("bootstrap.servers", brokers)
            .set("auto.offset.reset", "earliest")
            .set("isolation.level", "read_committed");
        let options = Options {
            group: group.into(),
            max_attempts: 8,
            first_pause: Duration::from_millis(250),
            longest_pause: Duration::from_secs(30),
            handler_timeout: Duration::from_secs(30),
            keep_inbox: Duration::from_secs(30 * 24 * 3600),
        };
        Self { kafka, topics: topics.into_iter().map(Into::into).collect(), options }
    }

    /// Sets a property of librdkafka, as for TLS or SASL. The consumer keeps `group.id`, `enable.auto.commit` and
    /// `enable.auto.offset.store` to itself.
    pub fn kafka(mut self, property: &str, value: impl Into<String>) -> Self {
        self.kafka.set(property, value);
        self
    }

    /// How many times an event may fail before it is set aside: 8 by default, and at least 1. With 1, a kill in the
    /// middle of an event can set it aside.
    pub fn max_attempts(mut self, attempts: u32) -> Self {
        self.options.max_attempts = attempts.clamp(1, i32::MAX.unsigned_abs() - 1);
        self
    }

    /// The pause after a failure starts at `first` and doubles up to `longest`: by default 250 ms and 30 s, and at
    /// most an hour.
    pub fn back_off(mut self, first: Duration, longest: Duration) -> Self {
        self.options.first_pause = first;
        self.options.longest_pause = longest.min(LONGEST);
        self
    }

    /// How long the handler may take: 30 s by default, and at most an hour. It is dropped at its next `await` after that.
    pub fn handler_timeout(mut self, limit: Duration) -> Self {
        self.options.handler_timeout = limit.clamp(Duration::from_millis(1), LONGEST);
        self
    }

    /// How long the inbox remembers an event: 30 days by default, and at most 100 years. One that arrives again after
    /// that has its effect again, so keep this beyond the topics' retention.
    pub fn keep_inbox(mut self, age: Duration) -> Self {
        self.options.keep_inbox = age.min(Duration::from_secs(100 * 365 * 24 * 3600));
        self
    }

    /// Consumes until `stop` completes. It then finishes the event in hand, commits its offsets and leaves the group.
    ///
    /// It waits out a Kafka or a Postgres that is down. It returns an error only for what a person must mend, such as a
    /// missing table or privilege. The handler is cloned for each event, so let it capture what is cheap to clone.
    pub fn run<D, H>(
        mut self,
        database: D,
        stop: impl Future<Output = ()> + Send,
        handler: H,
    ) -> impl Future<Output = Result<(), Error>> + Send
    where
        D: Database,
        H: Clone + Send + Sync,
        H: for<'a, 'c> Handler<&'a Received, &'a mut D::Transaction<'c>>,
    {
        if self.kafka.get("max.poll.interval.ms").is_none() {
            // Kafka drops a member that has not asked for a record in this time.
            let interval = Duration::from_secs(300) + self.options.handler_timeout * 4;
            self.kafka.set("max.poll.interval.ms", interval.as_millis().to_string());
        }
        async move {
            let group = Group::join(self.kafka, &self.options.group, &self.topics)?;
            Worker::new(group, Attempts::new(database, handler, self.options)).run(stop).await
        }
    }
}
