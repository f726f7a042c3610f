//! Debezium's outbox router and Kafka Connect's converters: the same records, byte for byte.
//!
//! A column becomes a typed value as in Debezium ([`columns`], [`expand`]), and an encoding turns that into bytes as
//! Connect does ([`encode`]). None of this runs unless a `[router]` setting is present.

mod columns;
pub(crate) mod connect;
mod envelope_names;
mod expand;
mod read_settings;
mod route;
mod settings;
mod topic;

pub(crate) use read_settings::read_settings;
pub(super) use route::Routing;
pub(crate) use settings::*;
pub(crate) use topic::{TopicRule, whole_match};
