//! What each command does. Those that change the set-up add a line to `notes` for each thing that they did.

#[cfg(feature = "cli")]
pub(crate) mod check;
pub(crate) mod dead_letters;
#[cfg(feature = "cli")]
pub(crate) mod find;
#[cfg(feature = "cli")]
pub(crate) mod fleet;
#[cfg(feature = "cli")]
pub(crate) mod handover;
#[cfg(feature = "cli")]
pub(crate) mod held;
#[cfg(feature = "cli")]
pub(crate) mod import_debezium;
pub(crate) mod init;
mod moment;
#[cfg(feature = "cli")]
mod outlet;
#[cfg(feature = "cli")]
pub(crate) mod pauses;
#[cfg(feature = "cli")]
pub(crate) mod portable_sql;
#[cfg(feature = "cli")]
pub(crate) mod preview;
pub(crate) mod privileges;
#[cfg(feature = "cli")]
pub(crate) mod replay;
#[cfg(feature = "cli")]
pub(crate) mod retire;
#[cfg(feature = "cli")]
pub(crate) mod selectors;
pub(crate) mod setup_script;
#[cfg(feature = "cli")]
pub(crate) mod status;
#[cfg(feature = "cli")]
pub(crate) mod verify;
mod vetting;
