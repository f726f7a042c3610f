//! `pauses`
