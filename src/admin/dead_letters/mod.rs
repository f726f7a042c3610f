//! `dead-letters`: listing, showing, discarding and retrying parked events.

mod choice;
mod records;
mod request;
mod retry;
#[cfg(feature = "cli")]
mod review;
mod rows;
mod sender;

#[cfg(feature = "cli")]
pub(crate) use choice::Choice;
pub use request::Retry;
pub use retry::Retried;
#[cfg(feature = "cli")]
pub(crate) use review::{Shown, discard, list};
