//! What the sink's reports mean for their events, and how the round that follows a failure begins.

use std::time::{Duration, Instant};

use super::{CAUTIOUS_RECORDS, Dispatcher, NextRound, Phase, SETTLE_TIME, Stage, is_stored};
use crate::delivery::checkpoint::Seq;
use crate::delivery::{EventWrite, OnBadRecord, Outcome, Ticket};
use crate::mapping::Event;

/// Bad records come in crowds. For this long after one is given up, the next get their attempts without a wait.
const CROWD_TIME: Duration = Duration::from_secs(10);

impl Dispatcher {
    /// The event that a report is about, unless the report comes too late to count.
    pub(crate) fn awaiting(&self, ticket: Ticket) -> Option<&Event> {
        let entry = self.checkpoint.get(ticket.seq)?;
        (ticket.round == self.round && entry.stage == Stage::InFlight).then_some(&entry.event)
    }

    pub(crate) fn report(&mut self, ticket: Ticket, outcome: Outcome, now: Instant) {
        if self.awaiting(ticket).is_none() {
            return;
        }
        let is_on_trial = self.is_on_trial();
        let Some(entry) = self.checkpoint.get_mut(ticket.seq) else { return };
        self.in_flight -= 1;
        self.is_one_alone = false;
        entry.stage = Stage::Unsent;
        match outcome {
            // It passed its trial, and goes with its transaction.
            Outcome::Acknowledged if is_on_trial => {
                entry.is_suspect = false;
                self.trial_passed();
            }
            Outcome::Acknowledged => self.acknowledged(ticket.seq, now),
            Outcome::Postponed(reason) => self.postponed(reason, now),
            Outcome::Sick(problem) => {
                let cause = problem.to_string();
                // It goes alone from now on, so that its failures take no other record down with them.
                entry.is_suspect |= self.batches.is_none();
                self.triage.complaints.insert(entry.event.topic().unwrap_or_default().to_owned(), *problem);
                self.postponed(Some(cause), now);
            }
            Outcome::TooSlow(is_certain) => {
                self.shrink_batches(is_certain);
                self.postponed(
                    Some("kafka did not take a transaction in time, so the next ones are smaller".to_owned()),
                    now,
                );
            }
            Outcome::Suspect => {
                entry.is_suspect = true;
                self.fail_round(NextRound { needs_reset: true, needs_backoff: false }, now);
            }
            Outcome::Refused(error) => self.refused(ticket, error, now),
        }
    }

    fn postponed(&mut self, reason: Option<String>, now: Instant) {
        // The first failure is the cause. Those that follow in its round are its effects.
        let is_cause = matches!(self.phase, Phase::Sending);
        if reason.is_some() {
            self.obstacle = reason;
        }
        self.fail_round(NextRound { needs_reset: true, needs_backoff: is_cause }, now);
    }

    fn acknowledged(&mut self, seq: Seq, now: Instant) {
        let Some(entry) = self.checkpoint.get_mut(seq) else { return };
        entry.stage = Stage::Decided;
        self.triage.acknowledged(&entry.event, now - entry.read_at, now);
        let origin = &entry.event.origin;
        if origin.has_status || is_stored(origin) || self.writes_every_acknowledgement {
            self.writes.push_back((Some(seq), EventWrite::MarkSent(entry.event.clone())));
        } else {
            self.checkpoint.settle(seq);
        }
        // If its round ends before the last report, the next opening finds the progress ahead, and nothing goes twice.
        if let Some(batches) = self.batches.as_mut()
            && self.in_flight == 0
        {
            batches.committed(now);
        }
        if matches!(self.phase, Phase::Sending) {
            self.backoff.reset();
            self.obstacle = None;
        }
    }

    fn refused(&mut self, ticket: Ticket, error: String, now: Instant) {
        let Some(entry) = self.checkpoint.get_mut(ticket.seq) else { return };
        entry.is_suspect = true;
        let is_last = entry.attempts + 1 >= self.limits.max_attempts;
        let is_in_crowd = self.last_given_up_at.is_some_and(|at| now < at + CROWD_TIME);
        if is_last {
            self.obstacle = None;
            self.last_given_up_at = Some(now);
            self.backoff.reset();
        } else {
            self.obstacle = Some(format!("{} was refused: {error}", entry.event.describe()));
        }
        if self.batches.is_some() {
            self.suspect_those_after(ticket.seq);
        } else {
            self.cautious_records = CAUTIOUS_RECORDS;
        }
        self.count_attempt(ticket.seq, error, is_last);
        self.fail_round(NextRound { needs_reset: !ticket.is_alone, needs_backoff: !is_last && !is_in_crowd }, now);
    }

    pub(super) fn fail_round(&mut self, wanted: NextRound, now: Instant) {
        if let Phase::Settling { next, .. } = &mut self.phase {
            next.needs_reset |= wanted.needs_reset;
            next.needs_backoff |= wanted.needs_backoff;
        } else {
            self.phase = Phase::Settling { until: now + SETTLE_TIME, next: wanted };
        }
    }

    pub(super) fn count_attempt(&mut self, seq: Seq, error: String, is_last: bool) {
        let Some(entry) = self.checkpoint.get_mut(seq) else { return };
        entry.attempts += 1;
        let event = entry.event.clone();
        if event.origin.has_status {
            self.writes.push_back((None, EventWrite::CountAttempt { event: event.clone(), error: error.clone() }));
        }
        match self.limits.on_bad_record {
            OnBadRecord::Park if is_last => {
                let attempts = entry.attempts;
                self.store(seq, EventWrite::Park { event, error, attempts });
            }
            OnBadRecord::Halt if is_last => entry.stage = Stage::Halting(error.into()),
            _ => {}
        }
    }

    /// Moves a failed round along. Returns true if the sink must be reset before anything more is sent.
    pub(crate) fn poll_reset(&mut self, now: Instant) -> bool {
        match self.phase {
            Phase::Settling { until, next } if self.in_flight == 0 || now >= until => {
                self.start_round(next, now);
                next.needs_reset
            }
            Phase::Resting { until } if now >= until => {
                self.phase = Phase::Sending;
                false
            }
            _ => false,
        }
    }

    /// Takes back all that is in flight, so that it goes again from the oldest.
    fn start_round(&mut self, next: NextRound, now: Instant) {
        for seq in self.checkpoint.first()..self.checkpoint.end() {
            if let Some(entry) = self.checkpoint.get_mut(seq)
                && entry.stage == Stage::InFlight
            {
                entry.stage = Stage::Unsent;
            }
            self.park_if_skipped(seq);
        }
        self.cursor = self.checkpoint.first();
        self.in_flight = 0;
        self.is_one_alone = false;
        self.round += 1;
        if next.needs_backoff {
            self.phase = Phase::Resting { until: now + self.backoff.next_delay() };
        } else {
            self.phase = Phase::Sending;
        }
        if next.needs_reset
            && let Some(batches) = &mut self.batches
        {
            batches.sink_was_reset();
        }
    }
}
