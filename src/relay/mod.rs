//! The running relay: one session after another, with reconnection and standby between them.
//!
//! A *session* is one holding of the slot.

mod abort;
mod auditor;
mod history;
mod inspection;
mod pace_meter;
mod releaser;
mod reload;
mod requests;
mod resend;
mod revisions;
mod session;
mod slot_state;
mod standby_trial;
mod state_connection;
mod supervisor;
mod table_changes;
mod take_slot;
mod upkeep;

pub(crate) use reload::follow_changes;
pub(crate) use revisions::Revisions;
pub(crate) use standby_trial::StandbyTrial;
pub(crate) use supervisor::run;
pub(crate) use upkeep::trouble_note::keep as note_troubles;
