//! Settings, from TOML and the environment.

pub(crate) mod authorities;
mod environment;
mod fleet;
mod http;
pub(crate) mod kafka;
mod one_database;
pub(crate) mod postgres;
mod process;
#[cfg_attr(not(feature = "avro"), expect(dead_code, reason = "no registry can be asked"))]
mod registry;
#[cfg(feature = "cli")]
pub(crate) mod review;
mod revision;
mod secret;
mod settings;
mod table_pattern;
mod tables;
#[cfg(test)]
mod tests;
pub(crate) mod text;

pub(crate) use crate::mapping::{TableName, quote};
pub(crate) use http::{HttpsFiles, Url};
pub(crate) use kafka::client::{BuiltInOptions, Compression, Mechanism, ProducerChoice};
pub(crate) use kafka::oauth::{OAuth, TokenSource};
pub(crate) use kafka::settings::{KafkaSettings, Partitioner};
pub(crate) use postgres::target::{Host, SslMode, Target, TlsOptions};
#[cfg(feature = "cli")]
pub(crate) use process::ProcessSettings;
#[cfg(feature = "avro")]
pub(crate) use registry::Credentials;
pub(crate) use registry::RegistrySettings;
pub(crate) use secret::{Secret, SecretSource};
pub(crate) use settings::OnGap;
pub use settings::Settings;
pub(crate) use table_pattern::TablePattern;
pub(crate) use tables::MAX_TABLES;
