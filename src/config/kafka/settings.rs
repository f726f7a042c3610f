//! The `[kafka]` settings.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::client::{ProducerChoice, WantedClient};
use super::guarded_properties;
use super::new_topics::NewTopics;
use super::oauth::{self, OAuth};
use crate::config::secret::secret_source;
use crate::config::{Secret, SecretSource};
use crate::error::Result;
use crate::raw_settings::{self, PROPERTIES, RawSettings};

/// The topic's own limit decides what is too large. Only a request beyond 100 MiB must never be made: a broker answers it by
/// hanging up, which looks like an outage.
const MOST_RECORD_BYTES: usize = 100_000_000;

/// Properties that the promise rests on, each with the values that only repeat what the relay sets.
const FIXED: [(&str, &[&str]); 9] = [
    ("acks", &["all", "-1"]),
    ("enable.idempotence", &["true"]),
    ("enable.gapless.guarantee", &["true"]),
    ("message.timeout.ms", &["0"]),
    ("retries", &["2147483647"]),
    ("partitioner", &["murmur2_random"]),
    ("delivery.report.only.error", &["false"]),
    ("queuing.strategy", &["fifo"]),
    ("transactional.id", &[]),
];

/// librdkafka's second names for the properties that the relay sets or reads.
const ALIASES: [(&str, &str); 7] = [
    ("sasl.oauthbearer.client.credentials.client.id", "sasl.oauthbearer.client.id"),
    ("sasl.oauthbearer.client.credentials.client.secret", "sasl.oauthbearer.client.secret"),
    ("request.required.acks", "acks"),
    ("delivery.timeout.ms", "message.timeout.ms"),
    ("message.send.max.retries", "retries"),
    ("queue.buffering.max.ms", "linger.ms"),
    ("metadata.broker.list", "bootstrap.servers"),
];

/// The hash that picks a key's partition.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Partitioner {
    Murmur2,
    Crc32,
    Fnv1a,
}

#[derive(Debug, Clone)]
pub(crate) struct KafkaSettings {
    pub(crate) brokers: Option<String>,
    client: WantedClient,
    /// Any of them may be a password or a key.
    pub(crate) properties: BTreeMap<String, Secret>,
    /// Read for each client, in place of `sasl.password` or OAuth's client secret.
    pub(crate) password_file: Option<PathBuf>,
    oauth_token: Option<SecretSource>,
    /// Records carry the time of sending, not that of their commit.
    pub(crate) stamps_when_sent: bool,
    pub(crate) most_record_bytes: usize,
    pub(crate) partitioner: Partitioner,
    pub(crate) create_topics: bool,
    pub(crate) new_topics: NewTopics,
}

impl KafkaSettings {
    /// A larger event is never read whole. One that fits the usual memory is, so that its dead letter outlives its row.
    pub(crate) fn most_whole_bytes(&self) -> usize {
        self.most_record_bytes.max(16 << 20)
    }

    pub(in crate::config) fn read(raw: &mut RawSettings) -> Result<Self> {
        let mut properties = BTreeMap::new();
        for key in raw.keys_under(PROPERTIES) {
            let name = canonical(&key[PROPERTIES.len()..]);
            let value = raw.take(&key, |value| admit(name, raw_settings::scalar(value)?))?;
            properties.extend(value.flatten().map(|value| (name.to_owned(), value)));
        }
        let create_topics = raw.flag("kafka.create_topics", false)?;
        if create_topics {
            // A question about a missing topic would have the broker create it first, with its own defaults.
            properties.insert("allow.auto.create.topics".to_owned(), Secret::new("false"));
        }
        let own_limit = properties.get("message.max.bytes").and_then(|limit| limit.expose().trim().parse().ok());
        Ok(Self {
            most_record_bytes: own_limit.unwrap_or(MOST_RECORD_BYTES),
            brokers: raw.list("kafka.brokers", broker)?.map(|brokers| brokers.join(",")),
            client: raw.choice(
                "kafka.client",
                &[
                    ("auto", WantedClient::Auto),
                    ("built-in", WantedClient::BuiltIn),
                    ("librdkafka", WantedClient::Librdkafka),
                ],
            )?,
            properties,
            password_file: raw.string("kafka.password_file")?.map(PathBuf::from),
            oauth_token: secret_source(raw, "kafka.oauth_token")?,
            stamps_when_sent: raw.choice("kafka.timestamp", &[("commit", false), ("send", true)])?,
            partitioner: raw.choice(
                "kafka.partitioner",
                &[("murmur2", Partitioner::Murmur2), ("crc32", Partitioner::Crc32), ("fnv1a", Partitioner::Fnv1a)],
            )?,
            create_topics,
            new_topics: NewTopics::read(raw)?,
        })
    }

    /// `None` if the clients need no token. Commands that use no broker do not ask, and so need no secret.
    pub(crate) fn oauth(&self) -> Result<Option<OAuth>> {
        OAuth::read(&self.properties, self.oauth_token.as_ref(), self.password_file.as_deref())
    }

    pub(crate) fn producer(&self) -> Result<ProducerChoice> {
        self.client.choose(self.brokers.as_deref().unwrap_or_default(), &self.properties)
    }

    /// Without those that the relay acts on itself.
    pub(crate) fn librdkafka_properties(&self) -> impl Iterator<Item = (&str, &str)> {
        let all = self.properties.iter().map(|(name, value)| (name.as_str(), value.expose()));
        all.filter(|(name, _)| !oauth::PROPERTIES.contains(name))
    }

    pub(in crate::config) fn take_credentials(&mut self, new: Self) {
        let is_credential = |name: &String| ["sasl.", "ssl.", "https."].iter().any(|start| name.starts_with(start));
        self.properties.retain(|name, _| !is_credential(name));
        self.properties.extend(new.properties.into_iter().filter(|(name, _)| is_credential(name)));
        self.password_file = new.password_file;
        self.oauth_token = new.oauth_token;
    }
}

fn canonical(name: &str) -> &str {
    // librdkafka also takes a topic-level property with this prefix.
    let unprefixed = name.strip_prefix("topic.").map(unalias);
    unprefixed.filter(|name| FIXED.iter().any(|(fixed, _)| fixed == name)).unwrap_or_else(|| unalias(name))
}

fn unalias(name: &str) -> &str {
    ALIASES.iter().find(|(alias, _)| *alias == name).map_or(name, |(_, canonical)| canonical)
}

fn admit(name: &str, value: String) -> Result<Option<Secret>, String> {
    if let Some(verdict) = guarded_properties::judge(name, &value) {
        return verdict.map(|()| None);
    }
    match FIXED.iter().find(|(fixed, _)| *fixed == name) {
        Some((_, harmless)) if harmless.contains(&value.to_ascii_lowercase().as_str()) => Ok(None),
        Some(_) if name == "partitioner" => {
            Err("the relay chooses partitions itself, to keep its promise of order; remove this property, and set \
                 kafka.partitioner instead"
                .to_owned())
        }
        Some(_) => Err(
            "the relay sets this property itself, because its promise of no loss and of order depends on it; remove it"
                .to_owned(),
        ),
        None if name == "bootstrap.servers" => Err("set kafka.brokers instead".to_owned()),
        None => Ok(Some(Secret::new(value))),
    }
}

fn broker(text: &str) -> Result<String, String> {
    let address = text.split_once("://").map_or(text, |(_protocol, address)| address);
    let port = if address.ends_with(']') { None } else { address.rsplit_once(':').map(|(_, port)| port) };
    let is_plain = address.chars().all(|c| c.is_alphanumeric() || ".-_:[]%".contains(c));
    if is_plain && !address.is_empty() && port.is_none_or(|port| port.parse::<u16>().is_ok()) {
        Ok(text.to_owned())
    } else {
        Err("expected brokers as host:port; credentials go under [kafka.properties]".to_owned())
    }
}
