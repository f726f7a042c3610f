//! One relay for each database that matches.

pub use crate::relay::Relay;
