//! What the clients of one cluster share, and librdkafka's configuration.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rdkafka::ClientConfig;
use rdkafka::admin::AdminClient;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer as _};
use rdkafka::error::KafkaError;
use rdkafka::producer::{BaseProducer, Producer as _};
use tokio::runtime::Handle;

use super::batch_size::BatchSize;
use super::callbacks::Callbacks;
use super::cluster_id::ClusterId;
use super::handle::Client;
use super::timestamps::Timestamps;
use super::tokens::Tokens;
use crate::config::kafka::java_stores::{keystore_command, looks_like_pkcs12, truststore_command};
use crate::config::kafka::kafka_security;
use crate::config::{KafkaSettings, ProducerChoice, Secret, Settings, authorities, text};
use crate::error::{Error, Result, printable};
use crate::telemetry::Health;

/// What a user may override.
const DEFAULTS: [(&str, &str); 7] = [
    // How long a dead relay's open transaction holds consumers up, if no other takes its place.
    ("transaction.timeout.ms", "30000"),
    ("client.id", "outbox-relay"),
    // Linger adds its whole length to the latency of a quiet stream. A backlog arrives in bursts and batches itself.
    ("linger.ms", "0"),
    ("socket.keepalive.enable", "true"),
    ("socket.nagle.disable", "true"),
    ("reconnect.backoff.max.ms", "2000"),
    // A record takes twice the memory there, so the rest of a large batch waits with us.
    ("queue.buffering.max.messages", "4096"),
];

/// What the promise rests on. The settings refuse to change these.
const FIXED: [(&str, &str); 3] = [("enable.idempotence", "true"), ("acks", "all"), ("message.timeout.ms", "0")];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::sink) enum Mode<'a> {
    Flowing,
    Alone,
    /// With this transactional id.
    Transactional(&'a str),
}

/// What all producers of one relay share.
#[derive(Clone)]
pub(crate) struct Cluster {
    pub(in crate::sink) settings: KafkaSettings,
    pub(in crate::sink) health: Health,
    brokers: String,
    /// `settings`, with the latest credentials.
    revised: Arc<Mutex<KafkaSettings>>,
    pub(in crate::sink) tokens: Arc<Tokens>,
    /// How long the broker lets a transaction stay open.
    pub(in crate::sink) transaction_time: Duration,
    pub(in crate::sink) batch_size: Arc<BatchSize>,
    /// A record beyond this would never fit librdkafka's queue.
    pub(in crate::sink) queue_bytes: usize,
    pub(in crate::sink) timestamps: Arc<Timestamps>,
    /// To how many partitions the last producer sends in requests of their own. Only librdkafka does that.
    pub(in crate::sink) partitions: Arc<AtomicUsize>,
    pub(in crate::sink) id: Arc<ClusterId>,
    /// Set in a fleet: which pools of connections its producers use, and the runtime that watches those.
    pools: Option<(Arc<AtomicU64>, Handle)>,
}

impl Cluster {
    /// Checks the settings with librdkafka, and contacts nothing.
    pub(crate) fn new(settings: &Settings, health: &Health) -> Result<Self> {
        // If librdkafka started OpenSSL, that would free itself at exit, under threads that are still using it.
        openssl::init();
        let has_own_times = settings.rules.has_own_times();
        let settings = &settings.kafka;
        let brokers = settings.brokers.clone().ok_or_else(|| {
            Error::settings("kafka.brokers is not set").with_hint("Set it, or KAFKA_BROKERS, as in a:9092,b:9092")
        })?;
        if let Some(path) = &settings.password_file {
            text::read_file(path).map_err(|problem| Error::settings(problem).during("kafka.password_file"))?;
        }
        let tokens = Arc::new(Tokens::new(settings.oauth()?));
        kafka_security::check(settings)?;
        let config = configure(settings);
        // A client without brokers checks the properties against each other, and their files, and contacts nothing.
        let trial = config.create_with_context::<_, BaseProducer<Callbacks>>(Callbacks::new(
            tokens.clone(),
            health.clone(),
            Arc::default(),
        ));
        drop(trial.map_err(|error| with_java_hint(creation_error(error), settings))?);
        settings.producer()?;
        let native = config.create_native_config().map_err(creation_error)?;
        let number =
            |name| native.get(name).ok().and_then(|text| text.trim_end_matches('\0').parse().ok()).unwrap_or(1 << 20);
        Ok(Self {
            batch_size: Arc::new(BatchSize::new(number("batch.size"))),
            queue_bytes: number("queue.buffering.max.kbytes").saturating_mul(1024),
            timestamps: Arc::new(Timestamps::new(settings.stamps_when_sent, has_own_times)),
            partitions: Arc::default(),
            id: Arc::default(),
            pools: None,
            settings: settings.clone(),
            health: health.clone(),
            brokers,
            revised: Arc::new(Mutex::new(settings.clone())),
            tokens,
            transaction_time: Duration::from_millis(number("transaction.timeout.ms") as u64),
        })
    }

    /// The properties that librdkafka refuses, each by itself.
    #[cfg(feature = "cli")]
    pub(crate) fn property_faults(settings: &KafkaSettings) -> Vec<Error> {
        let fault = |(name, value)| ClientConfig::new().set(name, value).create_native_config().err();
        let faults = settings.librdkafka_properties().filter_map(fault);
        faults.map(|error| with_java_hint(creation_error(error), settings)).collect()
    }

    /// The built-in client's producers will share their connections, through the runtime that this is called in.
    pub(crate) fn with_shared_connections(self) -> Self {
        Self { pools: Some((Arc::new(new_pool_group().into()), Handle::current())), ..self }
    }

    pub(in crate::sink) fn pool_group(&self) -> Option<(u64, Handle)> {
        self.pools.as_ref().map(|(group, home)| (group.load(Ordering::Relaxed), home.clone()))
    }

    /// The same cluster, for producers whose troubles are told elsewhere.
    pub(crate) fn with_health(&self, health: &Health) -> Self {
        Self { health: health.clone(), partitions: Arc::default(), ..self.clone() }
    }

    /// For the clients that are made from now on. All get a new token.
    pub(crate) fn revise(&self, settings: &KafkaSettings) -> Result<()> {
        self.tokens.revise(settings.oauth()?);
        self.revised.lock().unwrap_or_else(PoisonError::into_inner).clone_from(settings);
        if let Some((group, _)) = &self.pools {
            group.store(new_pool_group(), Ordering::Relaxed);
        }
        Ok(())
    }

    /// New credentials may bring a property that changes it.
    pub(in crate::sink) fn producer(&self) -> Result<ProducerChoice> {
        self.revised.lock().unwrap_or_else(PoisonError::into_inner).producer()
    }

    pub(in crate::sink) fn password_from_file(&self) -> Option<Secret> {
        password_from_file(&self.revised.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub(crate) fn partitions(&self) -> usize {
        self.partitions.load(Ordering::Relaxed)
    }

    /// In case that is why a producer was stuck.
    pub(crate) fn shrink_batches(&self) {
        self.batch_size.shrink_requests(self.batch_size.bytes(), "a batch may have been too large");
    }

    /// What any client needs to reach the brokers.
    pub(in crate::sink) fn base_config(&self) -> ClientConfig {
        let mut config = configure(&self.revised.lock().unwrap_or_else(PoisonError::into_inner));
        config.set("bootstrap.servers", &self.brokers);
        config
    }

    fn client_config(&self, mode: Mode<'_>) -> ClientConfig {
        let mut config = self.base_config();
        config.set("batch.size", self.batch_size.bytes().to_string());
        config.set("enable.gapless.guarantee", (mode == Mode::Flowing).to_string());
        // Only its statistics tell that a broker throttles it.
        if mode != Mode::Alone && config.get("statistics.interval.ms").is_none() {
            config.set("statistics.interval.ms", "2000");
        }
        if let Mode::Transactional(id) = mode {
            config.set("transactional.id", id);
        }
        config
    }

    /// For a client that only reads, and whose troubles are not the relay's. It joins no group and creates no topic.
    /// This blocks until there is a token, so that the wait does not count against the brokers.
    pub(in crate::sink) fn consumer(&self, isolation: &str) -> Result<Arc<BaseConsumer<Callbacks>>> {
        self.tokens.current().map_err(no_token)?;
        let mut config = self.base_config();
        let context = self.callbacks();
        context.is_retired.store(true, Ordering::Relaxed);
        config
            .set("group.id", "outbox-relay")
            .set("enable.auto.commit", "false")
            .set("allow.auto.create.topics", "false");
        config
            .set("isolation.level", isolation)
            .set("enable.partition.eof", "true")
            .set("auto.offset.reset", "earliest");
        config.set("fetch.wait.max.ms", "10").set("fetch.queue.backoff.ms", "5");
        // These bound its memory. A larger batch is still fetched, by itself.
        config.set("queued.max.messages.kbytes", "8192").set("queued.min.messages", "20000");
        config.set("message.max.bytes", "1000000").set("fetch.max.bytes", "4194304");
        config.set("receive.message.max.bytes", "1000000000");
        let consumer: Arc<BaseConsumer<Callbacks>> =
            Arc::new(config.create_with_context(context).map_err(creation_error)?);
        self.tokens.supply(&consumer, BaseConsumer::client);
        Ok(consumer)
    }

    pub(in crate::sink) fn client(&self, mode: Mode<'_>) -> Result<Client> {
        let client: Client =
            Arc::new(self.client_config(mode).create_with_context(self.callbacks()).map_err(creation_error)?);
        self.tokens.supply(&client, |producer| producer.client());
        Ok(client)
    }

    /// Like a consumer, it has its token first, and its troubles are not the relay's.
    pub(in crate::sink) async fn admin(&self) -> Result<Arc<AdminClient<Callbacks>>> {
        let tokens = self.tokens.clone();
        if let Ok(Err(problem)) = tokio::task::spawn_blocking(move || tokens.current()).await {
            return Err(no_token(problem));
        }
        let context = self.callbacks();
        context.is_retired.store(true, Ordering::Relaxed);
        let admin = Arc::new(self.client_config(Mode::Alone).create_with_context(context).map_err(creation_error)?);
        self.tokens.supply(&admin, AdminClient::inner);
        Ok(admin)
    }

    fn callbacks(&self) -> Callbacks {
        Callbacks::new(self.tokens.clone(), self.health.clone(), self.id.clone())
    }
}

fn new_pool_group() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

fn no_token(problem: String) -> Error {
    Error::unavailable(printable(&format!("kafka authentication failed: {problem}")))
}

/// Each client reads its certificates and its password anew.
fn configure(settings: &KafkaSettings) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("message.max.bytes", settings.most_record_bytes.to_string());
    let has_own_authority = settings.properties.contains_key("ssl.ca.pem");
    if let Some(path) = authorities::unknown_to_openssl()
        && !has_own_authority
    {
        config.set("ssl.ca.location", path.to_string_lossy());
    }
    for (name, value) in DEFAULTS.into_iter().chain(settings.librdkafka_properties()).chain(FIXED) {
        config.set(name, value);
    }
    if let Some(password) = password_from_file(settings) {
        config.set("sasl.password", password.expose());
    }
    config.set_log_level(if config.get("debug").is_some() { RDKafkaLogLevel::Debug } else { RDKafkaLogLevel::Info });
    config
}

fn password_from_file(settings: &KafkaSettings) -> Option<Secret> {
    Some(Secret::new(text::read_file(settings.password_file.as_deref()?).ok()?.trim_end_matches('\n')))
}

/// Those who come from a Java client bring its stores, and its way to log in.
fn with_java_hint(error: Error, settings: &KafkaSettings) -> Error {
    let if_error_says = |words: &str, name: &str| {
        if error.message().contains(words) { settings.properties.get(name).map(Secret::expose) } else { None }
    };
    let blamed = |name: &str| if_error_says(name, name);
    let is_store = |path: &&str| path.ends_with(".jks") || looks_like_pkcs12(path);
    let hint = if let Some(path) = blamed("ssl.truststore.location").or(blamed("ssl.ca.location").filter(is_store)) {
        format!(
            "Convert the truststore to PEM, and set only ssl.ca.location, to the result: {}",
            truststore_command(path)
        )
    } else if let Some(path) = blamed("ssl.keystore.location").or(if_error_says("PKCS#12", "ssl.keystore.location")) {
        let command = keystore_command(path, looks_like_pkcs12(path));
        format!(
            "If the keystore is JKS or old PKCS12, convert it to PEM, and set ssl.certificate.location and \
             ssl.key.location to the result in its place: {command}"
        )
    } else if blamed("sasl.jaas.config").is_some() {
        "Set sasl.username and sasl.password in its place, or kafka.oauth_token_command for a token.".to_owned()
    } else {
        return error;
    };
    error.with_hint(printable(&hint))
}

fn creation_error(error: KafkaError) -> Error {
    Error::settings(printable(&match error {
        // Its last field is the value, which may be a secret.
        KafkaError::ClientConfig(_, description, name, _) => format!("kafka.properties.{name}: {description}"),
        KafkaError::ClientCreation(description) => format!("kafka.properties: {description}"),
        _ => "kafka.properties: a name or value holds a zero byte".to_owned(),
    }))
}
