//! Every setting with its default.

use std::path::{Path, PathBuf};
use std::time::Duration;

use wildmatch::WildMatch;

use super::source::{self, Source};
use super::table_name::MAX_NAME_BYTES;
use super::{Env, KafkaSettings, Secret, SecretSource, TableName, Target, text};
use crate::delivery::{Limits, OnBadRecord};
use crate::error::{Error, Result};
use crate::mapping::{ColumnNames, Role, Rules, is_legal_topic};

pub(crate) const DEFAULT_TABLE: &str = "outbox_messages";
const DEFAULT_FILE: &str = "outbox-relay.toml";
const MAX_TABLES: usize = 1000;

/// The relay's settings, checked. `docs/settings.md` describes each one.
///
/// ```
/// let settings = outbox_relay::Settings::from_toml(r#"
///     postgres.url = "postgres://relay:hunter2@localhost/shop"
///     kafka.brokers = "localhost:9092"
/// "#)?;
/// assert!(!format!("{settings:?}").contains("hunter2"));
/// # Ok::<(), outbox_relay::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Settings {
    target: Option<Target>,
    pub(crate) slot: String,
    pub(crate) publication: String,
    pub(crate) on_gap: OnGap,
    pub(crate) kafka: KafkaSettings,
    pub(crate) tables: Vec<TableName>,
    pub(crate) rules: Rules,
    /// `None` keeps rows for ever.
    pub(crate) retention: Option<Duration>,
    pub(crate) logical_messages: bool,
    /// `None` if this relay leaves status columns alone.
    pub(crate) status_words: Option<StatusWords>,
    pub(crate) limits: Limits,
    pub(crate) is_exactly_once: bool,
    pub(crate) process: ProcessSettings,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnGap {
    Stop,
    Resend,
}

#[derive(Debug, Clone)]
pub(crate) struct StatusWords {
    pub(crate) pending: String,
    pub(crate) dispatched: String,
    pub(crate) failed: String,
}

/// What only the binary uses.
#[derive(Debug, Clone)]
pub(crate) struct ProcessSettings {
    /// `None` is the default address, and the empty string is off.
    pub(crate) listen: Option<String>,
    pub(crate) json_logs: bool,
    pub(crate) log_level: tracing::Level,
}

impl Settings {
    /// Reads settings as the binary does. The environment comes first, then `file`, or else the file that
    /// `OUTBOX_RELAY_CONFIG` names, or else `./outbox-relay.toml` if there is one.
    pub fn load(file: Option<&Path>) -> Result<Self> {
        let env = process_env();
        let named = env.get("OUTBOX_RELAY_CONFIG").filter(|path| !path.is_empty()).map(Path::new);
        let mut source = match file.or(named).or(Some(Path::new(DEFAULT_FILE)).filter(|path| path.exists())) {
            Some(path) => Source::from_toml(&text::read_file(path).map_err(Error::settings)?)
                .map_err(|error| error.during(path.display()))?,
            None => Source::default(),
        };
        source.overlay(&env);
        Self::from_source(source, &env).map(|(settings, _)| settings)
    }

    /// Reads settings from TOML text. Of the environment, only libpq's `PG*` variables apply.
    pub fn from_toml(text: &str) -> Result<Self> {
        Self::from_source(Source::from_toml(text)?, &process_env()).map(|(settings, _)| settings)
    }

    /// Checks TOML text on its own, whatever the environment holds.
    pub(crate) fn check_toml(text: &str) -> Result<()> {
        Self::from_source(Source::from_toml(text)?, &Env::new()).map(drop)
    }

    /// Also returns the name of every setting.
    pub(super) fn from_source(mut source: Source, env: &Env) -> Result<(Self, Vec<String>)> {
        let slot = source.parsed("postgres.slot", slot_name)?.unwrap_or_else(|| "outbox_relay".to_owned());
        let settings = Self {
            target: target(&mut source, env)?,
            publication: source.parsed("postgres.publication", publication_name)?.unwrap_or_else(|| slot.clone()),
            slot,
            on_gap: source.choice("postgres.on_gap", &[("stop", OnGap::Stop), ("resend", OnGap::Resend)])?,
            kafka: KafkaSettings::read(&mut source)?,
            tables: tables(&mut source)?,
            rules: rules(&mut source)?,
            retention: source.parsed("outbox.retention", retention)?.flatten(),
            logical_messages: source.flag("outbox.logical_messages", false)?,
            status_words: status_words(&mut source)?,
            limits: limits(&mut source)?,
            is_exactly_once: source
                .choice("delivery.guarantee", &[("at-least-once", false), ("exactly-once", true)])?,
            process: process(&mut source)?,
        };
        Ok((settings, source.finish()?))
    }

    pub(crate) fn target(&self) -> Result<&Target> {
        self.target.as_ref().ok_or_else(|| {
            Error::settings("postgres.url is not set")
                .with_hint("Set it, or DATABASE_URL, as in postgres://user:password@host/database")
        })
    }
}

fn process_env() -> Env {
    std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
        .collect()
}

fn target(source: &mut Source, env: &Env) -> Result<Option<Target>> {
    let password = secret_source(source, "postgres.password")?;
    let mut target = source.parsed("postgres.url", |url| Target::resolve(url, env))?;
    if target.is_none()
        && ["PGHOST", "PGHOSTADDR", "PGDATABASE", "PGSERVICE"].iter().any(|name| env.contains_key(*name))
    {
        target = Some(Target::resolve("", env).map_err(|problem| Error::settings(problem).during("PG* variables"))?);
    }
    Ok(target.map(|target| Target { password_source: password, ..target }))
}

/// Reads the pair of settings `<stem>_file` and `<stem>_command`.
pub(super) fn secret_source(source: &mut Source, stem: &str) -> Result<Option<SecretSource>> {
    match (source.string(&format!("{stem}_file"))?, source.string(&format!("{stem}_command"))?) {
        (Some(_), Some(_)) => Err(Error::settings(format!("set {stem}_file or {stem}_command, not both"))),
        (Some(path), None) => Ok(Some(SecretSource::File(PathBuf::from(path)))),
        (None, command) => Ok(command.map(|line| SecretSource::Command(Secret::new(line)))),
    }
}

fn slot_name(text: &str) -> Result<String, String> {
    let is_legal = text.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_');
    match is_legal && (1..=MAX_NAME_BYTES).contains(&text.len()) {
        true => Ok(text.to_owned()),
        false => Err("expected 1 to 63 lower-case letters, digits and underscores".to_owned()),
    }
}

fn publication_name(text: &str) -> Result<String, String> {
    match (1..=MAX_NAME_BYTES).contains(&text.len()) && !text.contains(char::is_control) {
        true => Ok(text.to_owned()),
        false => Err("expected a name of 1 to 63 bytes".to_owned()),
    }
}

fn tables(source: &mut Source) -> Result<Vec<TableName>> {
    let expected = r#"expected table names as in SQL, such as shop.outbox or "Sales"."Out box""#;
    match source.list("outbox.tables", |text| TableName::parse(text).ok_or_else(|| expected.to_owned()))? {
        Some(tables) if tables.len() > MAX_TABLES => {
            Err(Error::settings(format!("outbox.tables: more than the limit of {MAX_TABLES} tables")))
        }
        tables => Ok(tables.unwrap_or_else(|| vec![TableName { schema: None, name: DEFAULT_TABLE.to_owned() }])),
    }
}

fn rules(source: &mut Source) -> Result<Rules> {
    let mut columns = ColumnNames::new();
    for role in Role::all() {
        columns.extend(source.string(&format!("outbox.columns.{}", role.setting()))?.map(|name| (role, name)));
    }
    let allowed_topics = source.list("outbox.allowed_topics", |pattern| {
        match pattern.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-*?".contains(&byte)) {
            true => Ok(WildMatch::new(pattern)),
            false => Err("expected topic names, in which * stands for any text and ? for one character".to_owned()),
        }
    })?;
    let progress_topic = source.parsed("delivery.progress_topic", |name| {
        is_legal_topic(name).then(|| name.to_owned()).ok_or_else(|| "expected a legal Kafka topic name".to_owned())
    })?;
    Ok(Rules {
        columns,
        progress_topic: progress_topic.unwrap_or_else(|| "outbox-relay.progress".to_owned()),
        allowed_topics: allowed_topics.unwrap_or_else(|| vec![WildMatch::new("*")]),
        lsn_header: source.flag("outbox.lsn_header", false)?,
        router: super::router::read(source)?,
    })
}

fn retention(text: &str) -> Result<Option<Duration>, String> {
    const LONGEST: Duration = Duration::from_secs(100 * 366 * 24 * 3600);
    match humantime::parse_duration(text) {
        _ if text == "forever" => Ok(None),
        Ok(duration) if duration <= LONGEST => Ok(Some(duration)),
        _ => Err(r#"expected "forever", or a time of up to 100 years such as "0s", "12h" or "7d""#.to_owned()),
    }
}

fn status_words(source: &mut Source) -> Result<Option<StatusWords>> {
    let mut word = |name: &str| {
        source.string(&format!("outbox.status.{name}")).map(|word| word.unwrap_or_else(|| name.to_owned()))
    };
    let words = StatusWords { pending: word("pending")?, dispatched: word("dispatched")?, failed: word("failed")? };
    Ok(source.flag("outbox.status.mark", true)?.then_some(words))
}

fn limits(source: &mut Source) -> Result<Limits> {
    let buffer_bytes = source.take("delivery.buffer", |value| {
        let size = source::scalar(value)?.parse::<bytesize::ByteSize>().ok();
        let size =
            size.and_then(|size| usize::try_from(size.0).ok()).filter(|bytes| (1 << 10..=1 << 30).contains(bytes));
        size.ok_or_else(|| r#"expected a size from 1KiB to 1GiB, such as "16MiB""#.to_owned())
    })?;
    Ok(Limits {
        buffer_bytes: buffer_bytes.unwrap_or(16 << 20),
        max_attempts: source.number("delivery.max_attempts", 1_000_000)?.unwrap_or(5),
        on_bad_record: source
            .choice("delivery.on_bad_record", &[("park", OnBadRecord::Park), ("halt", OnBadRecord::Halt)])?,
    })
}

fn process(source: &mut Source) -> Result<ProcessSettings> {
    use tracing::Level;
    let listen = source.parsed("http.listen", |text| {
        let is_address =
            text.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
        match text.is_empty() || is_address {
            true => Ok(text.to_owned()),
            false => Err(r#"expected an address such as "0.0.0.0:9464", or "" for none"#.to_owned()),
        }
    })?;
    let levels = [("info", Level::INFO), ("error", Level::ERROR), ("warn", Level::WARN), ("debug", Level::DEBUG)];
    Ok(ProcessSettings {
        listen,
        json_logs: source.choice("log.format", &[("text", false), ("json", true)])?,
        log_level: source.choice("log.level", &levels)?,
    })
}
