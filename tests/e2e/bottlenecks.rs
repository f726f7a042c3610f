//! bottlenecks
