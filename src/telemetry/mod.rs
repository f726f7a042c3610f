//! What the relay says about itself: its health, its metrics, and the HTTP routes that serve them.

mod health;
#[cfg(feature = "cli")]
pub(crate) mod http;
pub(crate) mod metrics;
mod phase;
mod readiness;
mod roster;
mod scope;

pub(crate) use health::{Concern, Health};
pub use phase::Phase;
pub use readiness::Readiness;
pub(crate) use roster::Roster;
pub(crate) use scope::{Scope, database_span};
