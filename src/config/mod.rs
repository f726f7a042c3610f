//! Settings, from TOML and the environment.

pub(crate) mod conninfo;
mod kafka;
mod router;
mod secret;
mod settings;
mod source;
mod table_name;
mod target;
#[cfg(test)]
mod tests;
pub(crate) mod text;

pub(crate) use kafka::KafkaSettings;
pub(crate) use secret::{Secret, SecretSource};
pub use settings::Settings;
pub(crate) use settings::{DEFAULT_TABLE, OnGap, ProcessSettings, StatusWords};
pub(crate) use table_name::{TableName, quote};
pub(crate) use target::{Host, SslMode, Target, TlsOptions};

/// The process's environment, as far as it is text.
type Env = std::collections::BTreeMap<String, String>;
