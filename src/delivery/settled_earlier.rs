//! Which events at the start of a stream an earlier session has settled: one of this process or, under exactly-once, any.
//!
//! The danger: the slot moves only by whole transactions, and only while Postgres takes the state. A failure that comes back at the
//! same position would have each session send the same events again.
//!
//! The fact: on one run of one server, a commit's position and an event's position within that commit name one event.
//!
//! The conclusion: such events are passed over. The stream still starts at the slot, and confirms only what it has read.

use pgwire_replication::Lsn;

use super::Dispatcher;
use crate::mapping::Origin;

/// Orders the stream's events. The default comes before all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StreamPosition {
    commit: u64,
    ordinal: u64,
}

impl StreamPosition {
    /// After every event whose commit lies before this position in the WAL.
    pub(super) fn at(position: Lsn) -> Self {
        Self { commit: position.0, ordinal: u64::MAX }
    }
}

#[derive(Default)]
pub(crate) struct SettledEarlier {
    up_to: StreamPosition,
    last_read: StreamPosition,
}

impl SettledEarlier {
    pub(crate) fn up_to(position: StreamPosition) -> Self {
        Self { up_to: position, last_read: StreamPosition::default() }
    }

    /// To be asked of each event of the stream, in order.
    pub(crate) fn covers(&mut self, origin: &Origin) -> bool {
        self.last_read = StreamPosition { commit: origin.lsn, ordinal: origin.ordinal };
        self.last_read <= self.up_to
    }

    /// How far all of the stream's events are settled now, for the next session.
    pub(crate) fn reached(&self, dispatcher: &Dispatcher) -> StreamPosition {
        let own = match dispatcher.oldest().map(|(event, _)| event.origin) {
            None => self.last_read,
            Some(Origin { xid: Some(_), lsn, ordinal, .. }) => {
                StreamPosition { commit: lsn, ordinal: ordinal.saturating_sub(1) }
            }
            // A row from the table says nothing of the stream's events behind it.
            Some(_) => StreamPosition::default(),
        };
        own.max(self.up_to)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;
    use crate::delivery::{Limits, Outcome};
    use crate::mapping::{Content, Event, Parts, RecordArena};

    #[test]
    fn only_the_events_before_the_first_unsettled_one_are_passed_over() {
        let origins = [(10, 1), (20, 1), (20, 2), (30, 1)].map(|(lsn, ordinal)| Origin {
            xid: Some(1),
            lsn,
            ordinal,
            ..Origin::default()
        });
        for acknowledged in 0..1 << origins.len() {
            let (mut dispatcher, now) = (Dispatcher::new(Lsn::ZERO, Limits::for_test(1 << 20), 0), Instant::now());
            let mut first = SettledEarlier::default();
            for origin in origins {
                assert!(!first.covers(&origin));
                let content = Content::Record(RecordArena::default().build(&Parts::default(), std::iter::empty()));
                dispatcher.admit(Event { origin, content, row_key: None }, now);
            }
            for (ticket, _) in dispatcher.poll_batch(now).unwrap().records {
                if acknowledged >> ticket.seq & 1 == 1 {
                    dispatcher.report(ticket, Outcome::Acknowledged, now);
                }
            }
            let mut next = SettledEarlier::up_to(first.reached(&dispatcher));
            let passed_over = origins.iter().filter(|origin| next.covers(origin)).count();
            assert_eq!(passed_over as u32, u32::trailing_ones(acknowledged));
        }
    }
}
