//! librdkafka's configuration.

use std::sync::atomic::{AtomicUsize, Ordering};

use rdkafka::ClientConfig;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::KafkaError;
use rdkafka::producer::BaseProducer;

use super::context::Context;
use crate::config::KafkaSettings;
use crate::error::{Error, Result, printable};
use crate::telemetry::Health;

/// What a user may override.
const DEFAULTS: [(&str, &str); 8] = [
    // How long a dead relay's open transaction holds consumers up, if no other takes its place.
    ("transaction.timeout.ms", "30000"),
    ("client.id", "outbox-relay"),
    // Linger adds its whole length to the latency of a quiet stream. A backlog arrives in bursts and batches itself.
    ("linger.ms", "0"),
    ("socket.keepalive.enable", "true"),
    ("socket.nagle.disable", "true"),
    ("reconnect.backoff.max.ms", "2000"),
    // `delivery.buffer` is the bound.
    ("queue.buffering.max.messages", "10000000"),
    // The topic's own limit decides what is too large. Only a request beyond 100 MiB must never be made: a broker
    // answers it by hanging up, which looks like an outage.
    ("message.max.bytes", "100000000"),
];

/// What the promise rests on. The settings refuse to change these.
const FIXED: [(&str, &str); 3] = [("enable.idempotence", "true"), ("acks", "all"), ("message.timeout.ms", "0")];

/// Below this, a batch is no better than a record alone.
const SMALLEST_BATCH_BYTES: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode<'a> {
    Flowing,
    Alone,
    /// With this transactional id.
    Transactional(&'a str),
}

/// What all producers of one relay share.
pub(crate) struct Connection {
    pub(super) settings: KafkaSettings,
    pub(super) health: Health,
    brokers: String,
    config: ClientConfig,
    /// librdkafka does not split a batch that a topic finds too large, so this shrinks until none is.
    batch_bytes: AtomicUsize,
    /// A record beyond this would never fit librdkafka's queue.
    pub(super) queue_bytes: usize,
}

impl Connection {
    /// Checks the settings with librdkafka, and contacts nothing.
    pub(crate) fn new(settings: &KafkaSettings, health: &Health) -> Result<Self> {
        let brokers = settings.brokers.clone().ok_or_else(|| {
            Error::settings("kafka.brokers is not set").with_hint("Set it, or KAFKA_BROKERS, as in a:9092,b:9092")
        })?;
        let mut config = ClientConfig::new();
        let own = settings.properties.iter().map(|(name, value)| (name.as_str(), value.expose()));
        for (name, value) in DEFAULTS.into_iter().chain(own).chain(FIXED) {
            config.set(name, value);
        }
        config.set_log_level(if config.get("debug").is_some() {
            RDKafkaLogLevel::Debug
        } else {
            RDKafkaLogLevel::Info
        });
        // A client without brokers checks the properties against each other, and their files, and contacts nothing.
        let trial = config.create_with_context::<_, BaseProducer<Context>>(Context::new(None, health.clone()));
        drop(trial.map_err(creation_error)?);
        let native = config.create_native_config().map_err(creation_error)?;
        let number =
            |name| native.get(name).ok().and_then(|text| text.trim_end_matches('\0').parse().ok()).unwrap_or(1 << 20);
        Ok(Self {
            batch_bytes: AtomicUsize::new(number("batch.size")),
            queue_bytes: number("queue.buffering.max.kbytes").saturating_mul(1024),
            settings: settings.clone(),
            health: health.clone(),
            brokers,
            config,
        })
    }

    /// What any client needs to reach the brokers.
    pub(super) fn base_config(&self) -> ClientConfig {
        let mut config = self.config.clone();
        config.set("bootstrap.servers", &self.brokers);
        config
    }

    pub(super) fn client_config(&self, mode: Mode<'_>) -> ClientConfig {
        let mut config = self.base_config();
        config.set("batch.size", self.batch_bytes().to_string());
        config.set("enable.gapless.guarantee", (mode == Mode::Flowing).to_string());
        if let Mode::Transactional(id) = mode {
            config.set("transactional.id", id);
        }
        config
    }

    pub(super) fn context(&self) -> Context {
        Context::new(self.settings.oauth_token.clone(), self.health.clone())
    }

    pub(super) fn batch_bytes(&self) -> usize {
        self.batch_bytes.load(Ordering::Relaxed)
    }

    /// Makes later producers use smaller batches than `failed_bytes`. Returns false if there is no smaller size.
    pub(super) fn shrink_batches(&self, failed_bytes: usize, topic: &str) -> bool {
        let smaller = (failed_bytes / 4).max(SMALLEST_BATCH_BYTES);
        if self.batch_bytes.fetch_min(smaller, Ordering::Relaxed) > smaller {
            tracing::info!("topic {topic} refused a batch as too large; batch.size is now {smaller}");
        }
        smaller < failed_bytes
    }
}

pub(super) fn creation_error(error: KafkaError) -> Error {
    Error::settings(printable(&match error {
        // Its last field is the value, which may be a secret.
        KafkaError::ClientConfig(_, description, name, _) => format!("kafka.properties.{name}: {description}"),
        KafkaError::ClientCreation(description) => format!("kafka.properties: {description}"),
        _ => "kafka.properties: a name or value holds a zero byte".to_owned(),
    }))
}
