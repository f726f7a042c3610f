//! Asks a schema registry what the mapping wants to know.

mod apicurio;
mod client;
mod confluent;
mod connection;

pub(crate) use client::Registry;
