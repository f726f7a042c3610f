//! Bytes to typed messages: versions 1 and 2 of the `pgoutput` protocol, with values as text. No I/O.
//!
//! Messages borrow from their frame. Nothing is allocated on the word of an announced length.

mod cursor;
mod message;
#[cfg(test)]
mod tests;
mod trimmer;

pub(crate) use cursor::DecodeError;
pub(crate) use message::{Begin, Column, Message, Relation, STREAM_START, Tuple, UPDATE_HEAD_BYTES};
pub(crate) use trimmer::{HEAD_BYTES, Subject, Trimmer};
