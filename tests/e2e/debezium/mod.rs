//! The relay in Debezium's place: the same records, and a takeover both ways.

mod cases;
mod differential;
mod takeover;
