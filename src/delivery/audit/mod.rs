//! The audit: which committed rows the stream left out.
//!
//! The danger: the relay cannot see what the stream does not show, whatever made Postgres leave a row out.
//!
//! The fact: a *query* of a table finds rows that have no settled event, and afterwards takes the end of the WAL. Each
//! of those rows had committed, so its commit lies before that position.
//!
//! The conclusion: once the checkpoint has passed the position, a row that still has no settled event was missed. No
//! open transaction, however old, can delay that or make it wrong.

mod account;
mod by_serial;
mod by_status;
mod passed;
mod query;
mod rounds;
#[cfg(test)]
mod tests;
mod unsent;
mod write_counts;

pub(crate) use account::Account;
pub(crate) use passed::Passed;
pub(crate) use query::{Answer, AuditIndex, Bounds, ListChange, Missed, Question, Reviewed};
pub(crate) use rounds::Audit;
