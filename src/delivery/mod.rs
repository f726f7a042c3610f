//! Every decision about an event: send, hold, retry, park, confirm.
//!
//! Nothing here does I/O or reads a clock. Facts come in through methods, time comes in as an argument, and work
//! goes out through `poll_*`, so that the simulation drives the very code that the relay runs.

mod backoff;
mod checkpoint;
mod dispatcher;
mod horizon;
mod resume;
#[cfg(test)]
mod simulation;

pub(crate) use backoff::Backoff;
pub(crate) use checkpoint::OVERHEAD_BYTES;
pub(crate) use dispatcher::{Batch, Chore, Dispatcher, Limits, OnBadRecord, Opening, Outcome, Ticket};
pub(crate) use horizon::{Ledger, Sample, StateWrite};
pub(crate) use resume::{Commit, Finding, Lineage, Progress, Resume};
