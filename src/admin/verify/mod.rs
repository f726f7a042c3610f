//! `verify`: compares the rows in the tables with the records that Kafka holds.
//!
//! Each row and each record is reduced to a few hashes, and the two sides are joined a bucket at a time. So memory does
//! not follow their number. A second reading of the rows gives the names of those that are listed, and what to repair.

mod absence;
mod command;
mod difference;
mod digest;
mod identity;
mod json;
mod matching;
mod neighbours;
mod newer_records;
mod outboxes;
mod periods;
mod records;
mod repair;
mod report;
mod rows;
mod spill;
mod versions;

pub(crate) use command::{Verify, verify};
pub(super) use digest::{Route, RowStatus};
pub(super) use identity::Identity;
pub(super) use outboxes::{DeliveryFacts, EXTRAS, Outboxes, row_columns, serial_column};
pub(super) use periods::SentTo;
pub(crate) use report::{Fate, Listed, Report};
pub(super) use rows::is_of_database;
