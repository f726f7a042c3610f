//! The built-in client, which makes one request for each broker where librdkafka makes one for each partition. It only
//! produces, and `delivery/producer.rs` makes its decisions.

mod client;
mod connection;
mod dialler;
mod messages;
mod outcomes;
mod pool;
mod record_batch;
mod sasl;
mod tls;

pub(super) use client::BuiltIn;
