//! A running process: the relay of one database, or one for each database that matches `postgres.databases`.
//!
//! In a fleet, each database runs the same relay as it would alone, with settings made for it and on a thread of its own.
//! So the layers below know nothing of fleets, and one database's backlog, lock or failure cannot hold up another.

pub(crate) mod discovery;
mod handle;
mod launch;
mod manager;
mod member;
pub(crate) mod orders;
mod shared;

pub use handle::Relay;
#[cfg(feature = "cli")]
pub(crate) use launch::Launch;

pub use crate::telemetry::{Phase as State, Readiness};
