//! The application's outbox tables: reading, marking and deleting their rows.

pub(crate) mod attributes;
pub(crate) mod audit_queries;
pub(crate) mod bookmark;
pub(crate) mod clues;
pub(crate) mod cursor;
pub(crate) mod dates;
pub(crate) mod deletion;
pub(crate) mod expressions;
pub(crate) mod filter;
pub(crate) mod finder;
pub(crate) mod large_values;
#[cfg(feature = "cli")]
pub(crate) mod lookup;
pub(crate) mod mark_trial;
pub(crate) mod marks;
pub(crate) mod obstacles;
pub(crate) mod order;
#[cfg(feature = "cli")]
pub(crate) mod owed_wal;
#[cfg(feature = "cli")]
pub(crate) mod pending;
pub(crate) mod read_back;
mod review;
pub(crate) mod rows;
pub(crate) mod schedule;
pub(crate) mod tags;
mod trigger_trial;
