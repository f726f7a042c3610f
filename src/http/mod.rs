//! The HTTP client that the schema registry, Kafka's OAuth login and the export of traces share.

mod connection;
mod login;
mod request;

#[cfg(any(feature = "avro", feature = "traces"))]
pub(crate) use connection::Trust;
#[cfg(feature = "traces")]
pub(crate) use connection::{cause, connect};
#[cfg(feature = "avro")]
pub(crate) use login::basic;
pub(crate) use login::log_in;
#[cfg(feature = "avro")]
pub(crate) use request::{escaped, send};
