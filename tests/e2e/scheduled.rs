//! scheduled
