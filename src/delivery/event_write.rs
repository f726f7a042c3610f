//! The writes to Postgres that events wait for.

use std::sync::Arc;

use crate::mapping::Event;

#[derive(Debug, Clone)]
pub(crate) enum EventWrite {
    MarkSent(Event),
    /// An earlier session dealt with it, and may have parked it.
    MarkSentIfPending(Event),
    CountAttempt {
        event: Event,
        error: String,
    },
    /// Stores it for a later release.
    Hold {
        event: Event,
        cause: Arc<str>,
    },
    /// Notes its row, which is read again when its time has come.
    Schedule(Event),
    Park {
        event: Event,
        error: String,
        attempts: u32,
    },
}

impl EventWrite {
    pub(crate) fn event(&self) -> &Event {
        match self {
            Self::MarkSent(event)
            | Self::MarkSentIfPending(event)
            | Self::Schedule(event)
            | Self::CountAttempt { event, .. }
            | Self::Hold { event, .. }
            | Self::Park { event, .. } => event,
        }
    }
}
