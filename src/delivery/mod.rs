//! Every decision about an event: send, hold, retry, park, confirm.
//!
//! Nothing here does I/O or reads a clock. Facts come in through methods, time comes in as an argument, and work
//! goes out through `poll_*`, so that the simulation drives the very code that the relay runs.

pub(crate) mod audit;
mod backoff;
mod blame;
pub(crate) mod bottleneck;
pub(crate) mod changes;
mod checkpoint;
pub(crate) mod chunking;
mod dispatcher;
mod event_write;
mod horizon;
mod intake;
mod lifecycle;
mod overlap;
pub(crate) mod producer;
mod progress;
mod resume;
mod schedule;
mod settled_earlier;
#[cfg(test)]
mod simulation;
mod spool;
mod standbys;
mod state;
pub(crate) mod tally;
mod terms;

pub(crate) use backoff::Backoff;
pub(crate) use blame::{Blame, Evidence};
pub(crate) use checkpoint::OVERHEAD_BYTES;
pub(crate) use dispatcher::{
    Ailment, Batch, Diagnosis, Dispatcher, HeldTopic, Opening, Pauses, Released, Skip, Skips, Treatment,
};
pub(crate) use event_write::EventWrite;
pub(crate) use horizon::{Sample, StatePlanner, StateWrite};
pub(crate) use intake::{Intake, Item, UnmappedRow};
pub(crate) use lifecycle::{Activity, Goal, Lifecycle, Reading, Restart, SessionEnd};
pub(crate) use progress::{Commit, Lineage, Progress, ProgressRecord, SentScheduled};
pub(crate) use resume::Finding;
pub(crate) use schedule::{Found, Round};
pub(crate) use settled_earlier::StreamPosition;
pub(crate) use spool::{Pages, Replay, Spool, SpoolFailure};
pub(crate) use standbys::{Confirmation, Snapshot};
pub(crate) use state::DeliveryState;
pub(crate) use terms::{Limits, OnBadRecord, Outcome, Ticket, TopicProblem};
