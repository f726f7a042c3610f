//! The replication connection, which carries the stream, and the copy of the slot, which gives chunks.

mod auth;
mod connection;
mod inbox;
mod recording;
pub(crate) mod slot_copy;
mod wire;

pub(crate) use connection::Replication;
pub(crate) use inbox::Frame;
pub(crate) use recording::Recording;
