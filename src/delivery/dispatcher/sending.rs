//! Which records go to the sink next. Under exactly-once, [`super::batches`] chooses them.

use std::time::Instant;

use super::{Batch, Dispatcher, Phase, Stage, Way};
use crate::delivery::Ticket;
use crate::mapping::schemas::deferral_cause;
use crate::mapping::{Content, Record};

impl Dispatcher {
    /// The records to hand to the sink now, if any.
    pub(crate) fn poll_batch(&mut self, now: Instant) -> Option<Batch> {
        if !self.may_send_despite_pauses(now) {
            self.gathering.end();
            return None;
        }
        if self.batches.is_some() {
            self.gathering.end();
            return self.poll_transaction(now);
        }
        if self.gathers_until().is_some_and(|until| now < until) {
            return None;
        }
        self.gathering.end();
        let records: Vec<_> = std::iter::from_fn(|| self.poll_send(now)).collect();
        (!records.is_empty()).then_some(Batch { records, ..Batch::default() })
    }

    fn poll_send(&mut self, now: Instant) -> Option<(Ticket, Record)> {
        while matches!(self.phase, Phase::Sending) && !self.is_one_alone {
            let seq = self.cursor.max(self.checkpoint.first());
            let safe = self.checkpoint.safe();
            let entry = self.checkpoint.get_mut(seq)?;
            match (&entry.stage, &entry.event.content) {
                (Stage::Halting(_), _) => return None,
                (Stage::InFlight | Stage::Storing | Stage::Decided, _) => self.cursor = seq + 1,
                (Stage::Unsent, Content::Unmappable(bad)) => {
                    let reason = bad.reason.summary().to_owned();
                    self.count_attempt(seq, reason, true);
                }
                (Stage::Unsent, Content::Record(record)) => {
                    match self.holds.way(&entry.event, safe) {
                        Way::Send if record.is_deferred() => {
                            let (topic, cause) = (record.topic().to_owned(), deferral_cause(record));
                            // A hold would take back what is in flight, and so repeat it.
                            if self.in_flight == 0 && !self.hold(&topic, &cause, true, now) {
                                self.obstacle = Some(cause);
                            }
                            return None;
                        }
                        Way::Send => {}
                        Way::Wait => return None,
                        Way::Store(write) => {
                            self.store(seq, write);
                            continue;
                        }
                    }
                    let is_alone = entry.is_suspect || self.cautious_records > 0;
                    if is_alone && self.in_flight > 0 {
                        return None;
                    }
                    let record = record.clone();
                    entry.stage = Stage::InFlight;
                    self.cautious_records = self.cautious_records.saturating_sub(1);
                    self.cursor = seq + 1;
                    self.in_flight += 1;
                    self.is_one_alone = is_alone;
                    return Some((Ticket { round: self.round, seq, is_alone }, record));
                }
            }
        }
        None
    }
}
