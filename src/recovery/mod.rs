//! Closes a gap, for `recover`, `init` and `on_gap = "resend"` alike.

mod choice;
mod close_gap;
#[cfg(feature = "cli")]
mod dry_run;
mod old_slot;

#[cfg(feature = "cli")]
pub(crate) use choice::Choice;
pub(crate) use close_gap::{recover, recover_on};
#[cfg(feature = "cli")]
pub(crate) use dry_run::plan_recovery;
