//! What the relay is doing.

use std::fmt;

/// What a relay is doing. It displays as the word that `/readyz` and the metrics use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// It is connecting to Postgres, or waits for Postgres to come back.
    Connecting,
    /// Another process holds the slot. This one takes over when that one stops.
    Standby,
    /// It is sending rows from the table, and streams afterwards.
    Resending,
    /// It is sending events as they commit.
    Streaming,
    /// It has been asked to stop, and is delivering what it has read.
    Stopping,
    /// It sends nothing.
    Stopped,
}

impl Phase {
    pub(super) const ALL: [Self; 6] =
        [Self::Connecting, Self::Standby, Self::Resending, Self::Streaming, Self::Stopping, Self::Stopped];

    pub(super) fn word(self) -> &'static str {
        match self {
            Self::Connecting => "connecting",
            Self::Standby => "standby",
            Self::Resending => "resending",
            Self::Streaming => "streaming",
            Self::Stopping => "stopping",
            Self::Stopped => "stopped",
        }
    }

    pub(crate) fn holds_slot(self) -> bool {
        matches!(self, Self::Resending | Self::Streaming)
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.word())
    }
}
