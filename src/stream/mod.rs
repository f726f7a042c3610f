//! Reads the replication stream into a pipeline.

mod applied;
mod chunks;
mod complaints;
mod cut_pieces;
mod mapping_task;
mod moved_rows;
mod no_events;
mod open_transactions;
mod ownership;
mod pacer;
mod reader;
mod relations;
mod source;
mod temporary_pages;

pub(crate) use reader::{Interruption, MessageFacts, Reader};
pub(crate) use relations::Relations;
