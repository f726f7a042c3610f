//! What a session does beside delivering.

pub(super) mod new_tables;
mod quiet_pace;
mod retention;
mod slot_monitor;
pub(super) mod trouble_note;

pub(super) use quiet_pace::{Checks, QuietPace};
pub(super) use retention::Retention;
pub(super) use slot_monitor::SlotMonitor;
