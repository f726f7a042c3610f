//! The relay's own tables, in schema `outbox_relay`.

pub(crate) mod cleanup_blockers;
pub(crate) mod dead_letters;
pub(crate) mod destinations;
pub(crate) mod diverted;
pub(crate) mod held;
pub(crate) mod known_slots;
pub(crate) mod migrations;
pub(crate) mod no_events;
pub(crate) mod parked_events;
pub(crate) mod pauses;
pub(crate) mod pieces;
pub(crate) mod reports;
pub(crate) mod scheduled;
pub(crate) mod signing_key;
pub(crate) mod skips;
pub(crate) mod state;
pub(crate) mod unsent_rows;
