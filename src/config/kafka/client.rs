//! Which client produces. The built-in one is chosen only if it can act on every property.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use super::oauth;
use crate::config::Secret;
use crate::error::{Error, Result, printable};

/// The properties that the built-in client acts on, whatever their values.
const ANY_VALUE: [&str; 15] = [
    "batch.size",
    "client.id",
    "message.max.bytes",
    "sasl.mechanism",
    "sasl.mechanisms",
    "sasl.password",
    "sasl.username",
    "security.protocol",
    "ssl.ca.pem",
    "ssl.certificate.location",
    "ssl.certificate.pem",
    "ssl.key.location",
    "ssl.key.password",
    "ssl.key.pem",
    "transaction.timeout.ms",
];

/// Those of which it has only these values.
const SOME_VALUES: [(&str, &[&str]); 8] = [
    ("allow.auto.create.topics", &["true", "false"]),
    ("compression.codec", &["none", "lz4", "zstd"]),
    ("compression.type", &["none", "lz4", "zstd"]),
    ("enable.ssl.certificate.verification", &["true"]),
    ("linger.ms", &["0"]),
    ("socket.keepalive.enable", &["true"]),
    ("socket.nagle.disable", &["true"]),
    ("ssl.endpoint.identification.algorithm", &["https", "none"]),
];

const REQUEST_TIMEOUT: &str = "request.timeout.ms";
const DEFAULT_PORT: u16 = 9092;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::config) enum WantedClient {
    Auto,
    BuiltIn,
    Librdkafka,
}

pub(crate) enum ProducerChoice {
    BuiltIn(BuiltInOptions),
    /// With the reason.
    Librdkafka(String),
}

impl WantedClient {
    pub(in crate::config) fn choose(
        self,
        brokers: &str,
        properties: &BTreeMap<String, Secret>,
    ) -> Result<ProducerChoice> {
        match (self, BuiltInOptions::read(brokers, properties)) {
            (Self::Librdkafka, _) => Ok(ProducerChoice::Librdkafka("kafka.client says so".to_owned())),
            (_, Ok(options)) => Ok(ProducerChoice::BuiltIn(options)),
            (Self::Auto, Err(setting)) => {
                Ok(ProducerChoice::Librdkafka(format!("the built-in client does not support {setting}")))
            }
            (Self::BuiltIn, Err(setting)) => {
                Err(Error::settings(format!("kafka.client: the built-in client does not support {setting}"))
                    .with_hint(r#"Remove that setting, or set kafka.client = "auto" to have librdkafka produce."#))
            }
        }
    }
}

impl fmt::Display for ProducerChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BuiltIn(_) => f.write_str("producing with the built-in client"),
            Self::Librdkafka(reason) => write!(f, "producing with librdkafka, because {reason}"),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Compression {
    None,
    Lz4,
    Zstd,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mechanism {
    Plain,
    ScramSha256,
    ScramSha512,
    OAuthBearer,
}

impl Mechanism {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Plain => "PLAIN",
            Self::ScramSha256 => "SCRAM-SHA-256",
            Self::ScramSha512 => "SCRAM-SHA-512",
            Self::OAuthBearer => "OAUTHBEARER",
        }
    }
}

/// What the properties ask of the built-in client.
#[derive(Debug, Clone)]
pub(crate) struct BuiltInOptions {
    /// As `host:port`.
    pub(crate) addresses: Vec<String>,
    pub(crate) uses_tls: bool,
    pub(crate) checks_host_name: bool,
    pub(crate) mechanism: Option<Mechanism>,
    pub(crate) compression: Compression,
    pub(crate) allows_auto_creation: bool,
    /// How long a leader may wait for its followers.
    pub(crate) replication_time: Duration,
    properties: BTreeMap<String, Secret>,
}

impl BuiltInOptions {
    /// Fails with the setting that only librdkafka can act on.
    fn read(brokers: &str, properties: &BTreeMap<String, Secret>) -> Result<Self, String> {
        if let Some((name, _)) = properties.iter().find(|(name, value)| !is_built_in(name, value.expose())) {
            return Err(format!("kafka.properties.{}", printable(name)));
        }
        let get = |name: &str| properties.get(name).map(Secret::expose).filter(|value| !value.is_empty());
        let word = |name: &str| get(name).unwrap_or_default().to_ascii_lowercase();
        let protocol = get("security.protocol").unwrap_or("plaintext").to_ascii_lowercase();
        // librdkafka gets the properties in no fixed order, so neither of two names for one property counts for more.
        let either = |first: &str, second: &str| match (get(first), get(second)) {
            (Some(one), Some(other)) if !one.eq_ignore_ascii_case(other) => Err(format!("kafka.properties.{second}")),
            (one, other) => Ok(one.or(other).unwrap_or_default().to_ascii_lowercase()),
        };
        let mechanism = match either("sasl.mechanism", "sasl.mechanisms")?.as_str() {
            _ if !protocol.starts_with("sasl_") => None,
            "plain" => Some(Mechanism::Plain),
            "scram-sha-256" => Some(Mechanism::ScramSha256),
            "scram-sha-512" => Some(Mechanism::ScramSha512),
            "oauthbearer" => Some(Mechanism::OAuthBearer),
            _ => return Err("kafka.properties.sasl.mechanism".to_owned()),
        };
        let addresses: Option<_> = brokers.split(',').map(|broker| address(broker, &protocol)).collect();
        Ok(Self {
            addresses: addresses.ok_or("the protocol in kafka.brokers")?,
            uses_tls: protocol.ends_with("ssl"),
            checks_host_name: word("ssl.endpoint.identification.algorithm") != "none",
            mechanism,
            compression: match either("compression.type", "compression.codec")?.as_str() {
                "lz4" => Compression::Lz4,
                "zstd" => Compression::Zstd,
                _ => Compression::None,
            },
            allows_auto_creation: word("allow.auto.create.topics") != "false",
            replication_time: Duration::from_millis(word(REQUEST_TIMEOUT).parse().unwrap_or(30_000)),
            properties: properties.clone(),
        })
    }

    /// `None` if it is empty, too.
    pub(crate) fn property(&self, name: &str) -> Option<&str> {
        self.properties.get(name).map(Secret::expose).filter(|value| !value.is_empty())
    }
}

fn is_built_in(name: &str, value: &str) -> bool {
    match SOME_VALUES.iter().find(|(known, _)| *known == name) {
        Some((_, values)) => values.iter().any(|known| known.eq_ignore_ascii_case(value)),
        None if name == "ssl.ca.location" => value != "probe",
        None if name == REQUEST_TIMEOUT => value.parse::<u32>().is_ok(),
        None => ANY_VALUE.contains(&name) || oauth::PROPERTIES.contains(&name),
    }
}

/// `None` if the broker is written with another protocol, which must not come to mean this one.
fn address(broker: &str, protocol: &str) -> Option<String> {
    let (own_protocol, address) = broker.split_once("://").unwrap_or((protocol, broker));
    let has_port = address.contains(':') && !address.ends_with(']');
    let address = if has_port { address.to_owned() } else { format!("{address}:{DEFAULT_PORT}") };
    own_protocol.eq_ignore_ascii_case(protocol).then_some(address)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(brokers: &str, properties: &[(&str, &str)]) -> Result<BuiltInOptions, String> {
        let properties = properties.iter().map(|(name, value)| (name.to_string(), Secret::new(*value))).collect();
        BuiltInOptions::read(brokers, &properties)
    }

    #[test]
    fn whatever_the_built_in_client_cannot_act_on_is_named() {
        for (name, value) in [
            ("linger.ms", "5"),
            ("compression.type", "gzip"),
            ("ssl.crl.location", "/revoked"),
            ("ssl.ca.location", "probe"),
            ("enable.ssl.certificate.verification", "false"),
        ] {
            assert_eq!(read("a:1", &[(name, value)]).unwrap_err(), format!("kafka.properties.{name}"));
        }
        assert!(read("a:1", &[("security.protocol", "SASL_SSL")]).unwrap_err().contains("sasl.mechanism"));
        assert!(read("a:1", &[("compression.type", "lz4"), ("compression.codec", "zstd")]).is_err());
        assert!(read("SSL://a:1", &[]).unwrap_err().contains("kafka.brokers"));
    }

    #[test]
    fn brokers_get_the_default_port_and_words_may_have_any_case() {
        let properties = [("security.protocol", "SASL_SSL"), ("sasl.mechanisms", "PLAIN"), ("compression.type", "LZ4")];
        let options = read("sasl_ssl://a:1,b,[::1],[::1]:2", &properties).unwrap();
        assert_eq!(options.addresses, ["a:1", "b:9092", "[::1]:9092", "[::1]:2"]);
        assert_eq!((options.uses_tls, options.mechanism), (true, Some(Mechanism::Plain)));
        assert_eq!(options.compression, Compression::Lz4);
    }
}
