//! Whether a change to a table, to its partitions or to its publication has hidden a row from the stream.
//!
//! The danger: the catalog shows only how things are now. A change that looks harmless may have followed one that was not,
//! and a row that was hidden may have been deleted since.
//!
//! The fact: the slot still holds the WAL from the stored position on, and that has every insert, published or not. Only two
//! kinds of rows are not there: those that a partition brought with it, and those that were written while a table was unlogged.
//!
//! The conclusion: each change is judged before a position beyond it is stored, by what the WAL and the table hold. A writer
//! that was open during the change may still commit a hidden row, so that goes on until it has ended. A hidden row is a gap,
//! unless the audit will send it and it stays in the table until then.

mod baseline;
mod inquiry;
#[cfg(test)]
mod tests;

pub(crate) use baseline::{Baseline, Member, Present};
pub(crate) use inquiry::{Findings, Hidden, Inquiry, Need, OlderRow, PublicationChange};
