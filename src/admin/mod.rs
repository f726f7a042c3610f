//! Setting a relay up, and repairing its set-up. Each operation adds a line to `notes` for each thing that it did.

mod init;
mod recover;
mod tables;

pub use init::init;
pub(crate) use init::{init_with_notes, setup_sql};
pub(crate) use recover::{plan_recovery, recover};

/// What to do with rows that are in the table already and that the slot will not give.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Existing {
    /// Send them, in insertion order, before anything newer.
    Send,
    /// Count them as delivered.
    Skip,
}
