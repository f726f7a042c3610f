//! Every setting with its default.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::environment::{self, Env};
use super::fleet::{self, Fleet};
use super::process::{self, ProcessSettings};
use super::secret::secret_source;
use super::tables::{DEFAULT_TABLE, Tables};
use super::{KafkaSettings, RegistrySettings, Secret, TableName, TablePattern, Target, text};
use crate::delivery::{Limits, OnBadRecord};
use crate::error::{Error, Result};
use crate::mapping::{Block, Rules, StatusWords};
use crate::raw_settings::{self, RawSettings};

const DEFAULT_FILE: &str = "outbox-relay.toml";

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
    /// The file that they were loaded from, and its text.
    pub(super) file: Option<(PathBuf, Secret)>,
    /// The text that the process started with.
    pub(super) first_text: Secret,
    pub(super) target: Option<Target>,
    /// While this is set, the slot's and the publication's names are templates, and the target only lists the databases.
    pub(super) fleet: Option<Fleet>,
    pub(crate) slot: String,
    pub(crate) publication: String,
    pub(crate) on_gap: OnGap,
    /// Whether `init` has rows sent of which nothing else says whether they were delivered. `None` refuses them.
    pub(crate) sends_existing: Option<bool>,
    pub(crate) streaming: bool,
    pub(crate) spool_limit_bytes: u64,
    /// Zero turns chunks off.
    pub(crate) chunk_bytes: u64,
    pub(crate) kafka: KafkaSettings,
    pub(crate) registry: Option<RegistrySettings>,
    /// Those of `outbox.tables`, and then those that only a block names.
    pub(crate) tables: Vec<TableName>,
    pub(crate) table_patterns: Vec<TablePattern>,
    pub(crate) blocks: Vec<(TableName, Arc<Block>)>,
    pub(crate) rules: Rules,
    /// `None` keeps rows for ever.
    pub(crate) retention: Option<Duration>,
    /// That of the dates which have none. `None` works it out.
    pub(crate) time_zone: Option<String>,
    pub(crate) logical_messages: bool,
    pub(crate) status_words: StatusWords,
    /// Whether this relay keeps status columns.
    pub(crate) marks_rows: bool,
    pub(crate) limits: Limits,
    pub(crate) is_exactly_once: bool,
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "the library accepts the binary's settings file"))]
    pub(crate) process: ProcessSettings,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnGap {
    Stop,
    Resend,
}

impl Settings {
    /// Reads settings as the binary does. The environment comes first, then `file`, or else the file that
    /// `OUTBOX_RELAY_CONFIG` names, or else `./outbox-relay.toml` if there is one.
    pub fn load(file: Option<&Path>) -> Result<Self> {
        let (text, path) = Self::find_file(file, &environment::of_process()?)?;
        Self::from_text_and_env(&text, path.as_deref())
    }

    /// The file's text, which is empty if there is none.
    pub(super) fn find_file(file: Option<&Path>, env: &Env) -> Result<(String, Option<PathBuf>)> {
        let named = env.get("OUTBOX_RELAY_CONFIG").filter(|path| !path.is_empty()).map(Path::new);
        let path = file.or(named).or(Some(Path::new(DEFAULT_FILE)).filter(|path| path.exists()));
        let text = path.map(text::read_file).transpose().map_err(Error::settings)?;
        Ok((text.unwrap_or_default(), path.map(Path::to_owned)))
    }

    pub(super) fn raw_of(text: &str, path: Option<&Path>, env: &Env) -> Result<RawSettings> {
        let mut raw =
            RawSettings::from_toml(text).map_err(|error| error.during(path.unwrap_or(Path::new("")).display()))?;
        raw.overlay(env);
        Ok(raw)
    }

    pub(super) fn from_text_and_env(text: &str, path: Option<&Path>) -> Result<Self> {
        let env = environment::of_process()?;
        let raw = Self::raw_of(text, path, &env)?;
        let (settings, _) = Self::from_raw(raw, &env)?;
        let text = Secret::new(text);
        Ok(Self { file: path.map(|path| (path.to_owned(), text.clone())), first_text: text, ..settings })
    }

    /// Reads settings from TOML text. Of the environment, only libpq's `PG*` variables apply.
    pub fn from_toml(text: &str) -> Result<Self> {
        Self::from_raw(RawSettings::from_toml(text)?, &environment::of_process()?).map(|(settings, _)| settings)
    }

    /// Checks TOML text with this environment in place of the process's.
    #[cfg(feature = "cli")]
    pub(crate) fn check_toml(text: &str, env: &Env) -> Result<()> {
        let mut raw = RawSettings::from_toml(text)?;
        raw.overlay(env);
        Self::from_raw(raw, env).map(drop)
    }

    /// Also returns the name of every setting.
    pub(super) fn from_raw(mut raw: RawSettings, env: &Env) -> Result<(Self, Vec<String>)> {
        let fleet = Fleet::read(&mut raw)?;
        let (slot, publication) = fleet::name_templates(&mut raw, fleet.is_some())?;
        let tables = raw.section(Tables::read)?;
        let keeps_search_path = tables.all_blocks().next().is_some();
        let has_value_format = tables.all_blocks().any(|block| block.value_format.is_some());
        let registry = raw.section(RegistrySettings::read)?;
        let (spool_limit_bytes, chunk_bytes) = temporary_sizes(&mut raw)?;
        let mut settings = Self {
            file: None,
            first_text: Secret::new(""),
            target: raw
                .section(|raw| target(raw, env, fleet.is_some()))?
                .map(|target| Target { keeps_search_path, ..target }),
            fleet,
            publication,
            slot,
            on_gap: raw.choice("postgres.on_gap", &[("stop", OnGap::Stop), ("resend", OnGap::Resend)])?,
            sends_existing: raw
                .choice("outbox.existing", &[("refuse", None), ("send", Some(true)), ("skip", Some(false))])?,
            streaming: raw.flag("postgres.streaming", true)?,
            spool_limit_bytes,
            chunk_bytes,
            kafka: raw.section(KafkaSettings::read)?,
            tables: tables.names,
            table_patterns: tables.patterns,
            blocks: tables.blocks,
            rules: raw.section(|raw| Rules::read(raw, registry.is_some()))?,
            registry,
            retention: raw.parsed("outbox.retention", retention)?.flatten(),
            time_zone: raw.parsed("outbox.time_zone", time_zone)?,
            logical_messages: raw.flag("outbox.logical_messages", false)?,
            status_words: status_words(&mut raw)?,
            marks_rows: raw.flag("outbox.status.mark", true)?,
            limits: limits(&mut raw)?,
            is_exactly_once: raw.choice("delivery.guarantee", &[("at-least-once", false), ("exactly-once", true)])?,
            process: process::read(&mut raw)?,
        };
        let has_several_tables = settings.tables.len() > 1 || !settings.table_patterns.is_empty();
        if let Some(cloudevents) = &mut settings.rules.cloudevents {
            cloudevents.share_source(settings.fleet.is_some(), has_several_tables);
        }
        let is_url_faulty = raw.has_fault_in("registry.url");
        let keys = raw.finish()?;
        let uses_avro = settings.rules.router.as_ref().is_some_and(|router| router.uses_avro());
        if settings.registry.is_none() && !is_url_faulty && (uses_avro || has_value_format) {
            let hint = "Set it, or OUTBOX_RELAY_REGISTRY__URL, as in https://registry:8081";
            raw.fault(Error::settings("registry.url is not set, and Avro and value_format need it").with_hint(hint))?;
        }
        match settings.target.as_ref().filter(|_| settings.fleet.is_none()) {
            Some(target) => Ok((settings.specialised(&target.database), keys)),
            None => Ok((settings, keys)),
        }
    }

    /// The same settings with these `[[table]]` blocks in place of their own.
    #[cfg(feature = "cli")]
    pub(crate) fn with_blocks(&self, toml: &str) -> Result<Self> {
        let target = self.target.clone().map(|target| Target { keeps_search_path: true, ..target });
        Ok(Self { blocks: Tables::read(&mut RawSettings::from_toml(toml)?)?.blocks, target, ..self.clone() })
    }

    /// The same settings, for a command that must leave the schema registry as it is.
    #[cfg(feature = "cli")]
    pub(crate) fn without_registering(&self) -> Self {
        let registry = self.registry.clone().map(|registry| RegistrySettings { may_register: false, ..registry });
        let schemas = self.rules.schemas.as_ref().map(|schemas| Arc::new(schemas.without_answers()));
        Self { registry, rules: Rules { schemas, ..self.rules.clone() }, ..self.clone() }
    }

    /// Whether `init` makes this table if it is missing. One whose block describes other columns is the application's.
    pub(crate) fn is_default_table(&self, name: &TableName) -> bool {
        name.name == DEFAULT_TABLE
            && self.blocks.iter().all(|(described, block)| described != name || block.suits_default_table())
    }

    /// Whether a pattern takes this table in. `table` is `schema.name`, without quotes.
    pub(crate) fn has_pattern_for(&self, table: &str) -> bool {
        self.table_patterns.iter().any(|pattern| pattern.matches(table))
            && !self.rules.router.as_ref().is_some_and(|router| router.passes_over(table))
    }

    /// The server of `handover --to`. A URL without a password gets this one's, if it names the same role.
    #[cfg(feature = "cli")]
    pub(crate) fn other_target(&self, url: &str) -> Result<Target> {
        let own = self.target()?;
        let other = Target::resolve(url, &environment::of_process()?).map_err(Error::settings)?;
        let password_source = if other.password.is_none() && other.user == own.user {
            own.password_source.clone().or_else(|| own.password.clone().map(super::SecretSource::Given))
        } else {
            None
        };
        Ok(Target { password_source, keeps_search_path: own.keeps_search_path, ..other })
    }

    pub(crate) fn target(&self) -> Result<&Target> {
        self.target.as_ref().ok_or_else(|| {
            Error::settings("postgres.url is not set")
                .with_hint("Set it, or DATABASE_URL, as in postgres://user:password@host/database")
        })
    }
}

fn target(raw: &mut RawSettings, env: &Env, is_fleet: bool) -> Result<Option<Target>> {
    let is_in_env = ["PGHOST", "PGHOSTADDR", "PGDATABASE", "PGSERVICE"].iter().any(|name| env.contains_key(*name));
    let env = &mut env.clone();
    if is_fleet {
        env.entry("PGDATABASE".to_owned()).or_insert_with(|| "postgres".to_owned());
    }
    let password = secret_source(raw, "postgres.password")?;
    let mut target = raw.parsed("postgres.url", |url| Target::resolve(url, env))?;
    if target.is_none() && is_in_env {
        target = Some(Target::resolve("", env).map_err(|problem| Error::settings(problem).during("PG* variables"))?);
    }
    Ok(target.map(|target| Target { password_source: password, ..target }))
}

/// Postgres would read an offset such as `+02` as west of Greenwich.
fn time_zone(text: &str) -> Result<String, String> {
    let is_name =
        text.contains('/') && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/_+-".contains(&byte));
    if is_name || text.eq_ignore_ascii_case("UTC") {
        Ok(text.to_owned())
    } else {
        Err(r#"expected "UTC", or a name such as "America/Los_Angeles""#.to_owned())
    }
}

fn retention(text: &str) -> Result<Option<Duration>, String> {
    const LONGEST: Duration = Duration::from_secs(100 * 366 * 24 * 3600);
    match humantime::parse_duration(text) {
        _ if text == "forever" => Ok(None),
        Ok(duration) if duration <= LONGEST => Ok(Some(duration)),
        _ => Err(r#"expected "forever", or a time of up to 100 years such as "0s", "12h" or "7d""#.to_owned()),
    }
}

fn status_words(raw: &mut RawSettings) -> Result<StatusWords> {
    let mut word =
        |name: &str| raw.string(&format!("outbox.status.{name}")).map(|word| word.unwrap_or_else(|| name.to_owned()));
    Ok(StatusWords { pending: word("pending")?, dispatched: word("dispatched")?, failed: word("failed")? })
}

fn size(raw: &mut RawSettings, key: &str, range: RangeInclusive<u64>, expected: &str) -> Result<Option<u64>> {
    raw.take(key, |value| {
        let size = raw_settings::scalar(value)?.parse::<bytesize::ByteSize>().ok();
        size.map(|size| size.0).filter(|bytes| range.contains(bytes)).ok_or_else(|| format!("expected {expected}"))
    })
}

/// The spool's limit, and the size of a chunk. Two chunks must fit the spool, with some to spare.
fn temporary_sizes(raw: &mut RawSettings) -> Result<(u64, u64)> {
    /// The least `work_mem`.
    const LEAST_CHUNK_BYTES: u64 = 64 << 10;
    let spool =
        size(raw, "postgres.spool_limit", 0..=1 << 40, r#"a size of up to 1TiB, such as "1GiB""#)?.unwrap_or(1 << 30);
    let chunk = size(raw, "postgres.chunk_size", 0..=1 << 30, r#"0, or a size of up to 1GiB, such as "128MiB""#)?;
    let chunk = chunk.unwrap_or(128 << 20).min(spool / 3);
    Ok((spool, if chunk < LEAST_CHUNK_BYTES { 0 } else { chunk }))
}

fn limits(raw: &mut RawSettings) -> Result<Limits> {
    let buffer_bytes = size(raw, "delivery.buffer", 1 << 10..=1 << 30, r#"a size from 1KiB to 1GiB, such as "16MiB""#)?;
    let hold_limit_bytes = size(raw, "delivery.hold_limit", 0..=1 << 50, r#"0, or a size such as "1GiB""#)?;
    let hold_after = raw.parsed("delivery.hold_after", |text| {
        let time = humantime::parse_duration(text).ok().filter(|time| time.as_secs() <= 7 * 24 * 3600);
        time.ok_or_else(|| r#"expected a time of up to a week, such as "5s""#.to_owned())
    })?;
    Ok(Limits {
        buffer_bytes: buffer_bytes.map_or(16 << 20, |bytes| bytes as usize),
        max_attempts: raw.number("delivery.max_attempts", 1_000_000)?.unwrap_or(5),
        on_bad_record: raw
            .choice("delivery.on_bad_record", &[("park", OnBadRecord::Park), ("halt", OnBadRecord::Halt)])?,
        hold_after: hold_after.unwrap_or(Duration::from_secs(5)),
        hold_limit_bytes: hold_limit_bytes.unwrap_or(1 << 30),
    })
}
