//! An operator's pause of one topic, or of all.
//!
//! A paused topic is on hold, and its events are not released until it is resumed. Under a pause of everything nothing is
//! stored: the buffer fills, and the slot is the queue.
//!
//! A hold must not begin while a record of its topic is in flight, since that record could fail and would then be stored
//! after a later one. So a new pause first stops all sending and waits for the reports. Unlike the hold of a sick topic, it
//! then repeats nothing.

use std::collections::BTreeSet;
use std::time::Instant;

use super::{Dispatcher, NextRound, Phase, SETTLE_TIME};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Pauses {
    pub(crate) everything: bool,
    pub(crate) topics: BTreeSet<String>,
}

#[derive(Debug, Default)]
pub(super) struct Pausing {
    wanted: Pauses,
    /// Set until the wanted pauses are in place. Records that are still in flight at this time are taken back.
    pub(super) reports_due_at: Option<Instant>,
}

impl Dispatcher {
    /// Takes the pauses that are stored now. A session does so before it admits any event.
    pub(crate) fn follow_pauses(&mut self, pauses: Pauses, now: Instant) {
        if pauses != self.pausing.wanted {
            self.pausing = Pausing { wanted: pauses, reports_due_at: Some(now + SETTLE_TIME) };
            self.may_send_despite_pauses(now);
        }
    }

    /// Also puts new pauses in place, as soon as nothing is in flight.
    pub(super) fn may_send_despite_pauses(&mut self, now: Instant) -> bool {
        if let Some(due_at) = self.pausing.reports_due_at {
            match self.phase {
                Phase::Settling { .. } => return false,
                _ if self.in_flight == 0 => {}
                _ if now < due_at => return false,
                _ => {
                    self.phase =
                        Phase::Settling { until: now, next: NextRound { needs_reset: true, needs_backoff: false } };
                    return false;
                }
            }
            self.pausing.reports_due_at = None;
            self.holds.set_pauses(&self.pausing.wanted, now);
            self.obstacle = None;
        }
        !self.pausing.wanted.everything
    }

    /// The pauses, once nothing more of their topics can be sent.
    pub(crate) fn pauses_in_force(&self) -> Option<&Pauses> {
        (self.pausing.reports_due_at.is_none() && !self.holds.must_stop_release()).then_some(&self.pausing.wanted)
    }

    /// Whether everything is paused.
    pub(crate) fn is_paused(&self) -> bool {
        self.pausing.wanted.everything
    }

    /// Whether everything is paused, and no report or write is still to come.
    pub(crate) fn is_at_standstill(&self) -> bool {
        self.is_paused() && self.in_flight == 0 && self.writes.is_empty()
    }
}
