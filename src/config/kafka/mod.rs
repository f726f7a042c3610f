//! The settings for Kafka.

#[cfg(feature = "cli")]
mod absent_secrets;
pub(super) mod client;
pub(super) mod guarded_properties;
pub(crate) mod java_stores;
pub(crate) mod kafka_security;
pub(super) mod new_topics;
pub(super) mod oauth;
pub(super) mod settings;
