//! own_sinks
