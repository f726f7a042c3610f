//! The statements of a handover, which compare and connect two servers.

pub(crate) mod applied;
pub(crate) mod messages;
pub(crate) mod relay_tables;
pub(crate) mod rows;
pub(crate) mod sequences;
pub(crate) mod subscriptions;
