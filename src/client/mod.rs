//! What applications link.
