//! Everything that speaks to Postgres.

pub(crate) mod catalog;
pub(crate) mod changes;
mod claim;
pub(crate) mod connect;
pub(crate) mod do_block;
pub(crate) mod encoding;
pub(crate) mod event_writes;
pub(crate) mod gaps;
#[cfg(feature = "cli")]
pub(crate) mod handover;
pub(crate) mod joining;
pub(crate) mod outbox;
pub(crate) mod privileges;
mod replication;
pub(crate) mod setup;
pub(crate) mod store;
pub(crate) mod streaming;
pub(crate) mod upgrade;
pub(crate) mod visibility;

pub(crate) use claim::Claim;
pub(crate) use connect::{Reconnecting, Report, Server, Sql};
pub(crate) use gaps::Survey;
pub(crate) use replication::{Frame, Recording, Replication, slot_copy};
