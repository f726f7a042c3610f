//! Everything that speaks to Postgres: connecting, the replication stream, the catalog and the relay's own tables.

mod auth;
pub(crate) mod catalog;
pub(crate) mod chores;
pub(crate) mod dead_letters;
mod errors;
pub(crate) mod facts;
pub(crate) mod migrations;
pub(crate) mod publication;
mod replication;
mod route;
pub(crate) mod rows;
mod session;
pub(crate) mod slot;
mod socket;
pub(crate) mod state;
pub(crate) mod survey;
mod tcp;
mod tls;
mod wire;

pub(crate) use errors::Report;
pub(crate) use replication::{Frame, Replication, unix_time_us};
pub(crate) use session::{Server, Sql};
pub(crate) use survey::Survey;
