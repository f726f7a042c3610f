//! Reads the replication stream into a pipeline.

mod complaints;
mod moved_rows;
mod open_transactions;
mod pacer;
mod reader;
mod relations;
mod staging;
mod temporary_pages;

pub(crate) use reader::{Interruption, Reader};
pub(crate) use relations::Relations;
