//! One file a command: its flags, and what it prints.

pub(super) mod check;
pub(super) mod dead_letters;
pub(super) mod drop;
pub(super) mod find;
pub(super) mod fleet_status;
pub(super) mod handover;
pub(super) mod held;
pub(super) mod import_debezium;
pub(super) mod init;
pub(super) mod pause;
pub(super) mod preview;
pub(super) mod recover;
pub(super) mod replay;
pub(super) mod resume;
pub(super) mod run;
pub(super) mod settings_schema;
pub(super) mod skip;
pub(super) mod status;
pub(super) mod verify;
