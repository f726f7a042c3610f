//! Bytes to typed messages: version 1 of the `pgoutput` protocol, with values as text. No I/O.
//!
//! Messages borrow from their frame. Nothing is allocated on the word of an announced length.

mod cursor;
mod message;
#[cfg(test)]
mod tests;

pub(crate) use message::{Begin, Column, Message, Relation};
