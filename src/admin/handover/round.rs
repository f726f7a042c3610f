//! What a round of a handover is asked for, and how it ends.

use crate::config::Target;

pub(crate) struct Request {
    pub(crate) to: Target,
    /// The operator says that the application has left the old server.
    pub(crate) has_switched: bool,
    pub(crate) waits_for_switch: bool,
    /// The rows that only the new server has, before it has a slot, count as delivered.
    pub(crate) skips_unmatched_rows: bool,
}

pub(super) enum Round {
    /// The next may follow at once.
    Prepared,
    AwaitsSwitch,
    /// With what it waits for.
    Awaits(String),
    Done,
}
