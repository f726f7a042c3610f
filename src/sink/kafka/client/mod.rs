//! librdkafka's clients: their configuration, their callbacks, and what their reports mean.

mod batch_size;
pub(super) mod callbacks;
pub(super) mod cluster;
pub(super) mod handle;
pub(super) mod reports;
pub(super) mod timestamps;
mod tokens;
pub(super) mod topic_config;

pub(crate) use cluster::Cluster;
