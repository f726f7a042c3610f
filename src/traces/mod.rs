//! Spans for events.
