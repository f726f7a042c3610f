//! Relays a Postgres transactional outbox to Kafka, and never loses an event.
//!
//! | Feature | Gives | Compiles C |
//! |---|---|---|
//! | none | [`client`] for tokio-postgres: enqueue events, and use the inbox | no |
//! | `sqlx`, `sqlx-08`, `sea-orm`, `diesel-async`, `deadpool-postgres` | the same for that driver | no |
//! | `consumer` | `client::consumer`, which has the effect of each event once | librdkafka |
//! | `relay` | `Relay`, to run the relay inside an application, and `Sink` | librdkafka |
//! | `avro` | `relay`, with Avro and schema registries | librdkafka |
//! | `cli` (default) | the `outbox-relay` binary | librdkafka |
//!
//! [`client`] is the crate `outbox-relay-client`. An application that does not embed the relay needs only that.

#[doc(inline)]
pub use outbox_relay_client as client;

#[cfg(feature = "relay")]
mod admin;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "relay")]
mod clock;
#[cfg(feature = "relay")]
mod config;
#[cfg(feature = "relay")]
mod delivery;
#[cfg(feature = "relay")]
mod error;
#[cfg(feature = "relay")]
mod fleet;
#[cfg(feature = "relay")]
mod http;
#[cfg(feature = "relay")]
mod mapping;
#[cfg(feature = "relay")]
mod pgoutput;
#[cfg(feature = "relay")]
mod pipeline;
#[cfg(feature = "relay")]
mod postgres;
#[cfg(feature = "relay")]
mod raw_settings;
#[cfg(feature = "relay")]
mod recovery;
#[cfg(feature = "avro")]
mod registry;
#[cfg(feature = "relay")]
mod relay;
#[cfg(all(test, feature = "relay"))]
mod seeded;
#[cfg(feature = "relay")]
mod sink;
#[cfg(feature = "relay")]
mod stored_json;
#[cfg(feature = "relay")]
mod stream;
#[cfg(feature = "relay")]
mod telemetry;
#[cfg(feature = "traces")]
mod traces;

#[cfg(feature = "relay")]
pub use {
    admin::dead_letters::{Retried, Retry},
    admin::init::init,
    admin::setup_script::setup_sql,
    config::Settings,
    error::{Error, ErrorKind},
    fleet::{Readiness, Relay, State},
    mapping::Record,
    postgres::setup::Existing,
    sink::{Receipt, Sink},
};
