//! What the relay remembers between sessions.

use std::time::SystemTime;

use crate::delivery::{Goal, Lifecycle, StreamPosition};
use crate::pipeline::exactly_once::Remembered;
use crate::postgres::Claim;

/// Two streams with the same one give the same events at the same positions.
#[derive(PartialEq, Eq)]
pub(super) struct StreamIdentity {
    pub(super) system_identifier: i64,
    /// After a restart, a server's WAL may be another.
    pub(super) started_at: SystemTime,
    pub(super) timeline: u32,
    /// How each table is published.
    pub(super) tables: Vec<String>,
}

/// What one session tells the next. It holds no position to resume from: only the slot does.
pub(super) struct History {
    pub(super) lifecycle: Lifecycle,
    pub(super) has_connected: bool,
    pub(super) has_held_slot: bool,
    /// The last session ended with events that it had read and that were not acknowledged.
    pub(super) has_left_events: bool,
    /// Under `on_gap = "resend"`, a table is gone. Migrations may take several steps to make it usable again.
    pub(super) awaits_table: bool,
    /// The stream has rows of a table that matches a pattern, and cannot go on until the slot has taken that on.
    pub(super) meets_newcomer: bool,
    /// Keeps standbys off the slot until the next session has it.
    pub(super) claim: Option<Claim>,
    pub(super) finding: Option<Remembered>,
    /// How far the events of that stream are settled. The slot may be further back.
    pub(super) settled: Option<(StreamIdentity, StreamPosition)>,
}

impl History {
    pub(super) fn new(goal: Goal) -> Self {
        Self {
            lifecycle: Lifecycle::new(goal),
            has_connected: false,
            has_held_slot: false,
            has_left_events: false,
            awaits_table: false,
            meets_newcomer: false,
            claim: None,
            finding: None,
            settled: None,
        }
    }
}
