//! The relay against real Postgres and real Kafka. Run these through `scripts/test`, which installs the servers.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

#[path = "../support/mod.rs"]
mod support;

mod bad_records;
mod brokers;
mod connections;
mod failover;
mod gaps;
mod horizon;
mod init;
mod position;
mod records;
