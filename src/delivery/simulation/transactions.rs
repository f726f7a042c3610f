//! Kafka's transactions: fencing, and commits that happen whole or not at all, whatever is reported of them.

use std::collections::VecDeque;

use fastrand::Rng;

use super::broker::Broker;
use super::database::{Nature, Row, Showing};
use crate::delivery::{Outcome, ProgressRecord, Ticket};

type Records = Vec<(Ticket, usize)>;

#[derive(Default)]
struct Producer {
    session: u64,
    /// `None` until it has fenced the others.
    epoch: Option<u64>,
    has_failed: bool,
    batches: VecDeque<(Records, Option<ProgressRecord>, bool)>,
}

#[derive(Default)]
pub(super) struct Coordinator {
    /// The last is in use. The others were dropped, but may still commit, or even start late and fence it.
    producers: Vec<Producer>,
    epoch: u64,
    progress: Option<ProgressRecord>,
}

impl Coordinator {
    pub(super) fn new_producer(&mut self, session: u64) {
        self.producers.retain(|producer| producer.epoch.is_none() || !producer.batches.is_empty());
        self.producers.push(Producer { session, ..Producer::default() });
    }

    pub(super) fn accept(&mut self, records: Records, progress: Option<ProgressRecord>, is_trial: bool) {
        self.producers.last_mut().unwrap().batches.push_back((records, progress, is_trial));
    }

    /// Moves one producer along. If that opens the one in use, returns whose it is and the progress that it found.
    pub(super) fn work(
        &mut self,
        broker: &mut Broker,
        rows: &[Row],
        random: &mut Rng,
        is_faulty: bool,
    ) -> Result<Option<(u64, Option<ProgressRecord>)>, String> {
        let Some(index) = random.choice(0..self.producers.len()) else { return Ok(None) };
        let is_in_use = index + 1 == self.producers.len();
        let producer = &mut self.producers[index];
        if producer.epoch.is_none() {
            self.epoch += 1;
            producer.epoch = Some(self.epoch);
            return Ok(is_in_use.then(|| (producer.session, self.progress.clone())));
        }
        let Some((records, progress, is_trial)) = producer.batches.pop_front() else { return Ok(None) };
        let sick = records.iter().position(|&(_, number)| broker.sickness[rows[number].partition].is_some());
        let culprit = records.iter().position(|&(_, number)| rows[number].nature == Nature::Bad);
        let fault = if is_faulty { random.u8(..12) } else { u8::MAX };
        let is_down =
            producer.has_failed || producer.epoch != Some(self.epoch) || fault == 0 || fault == 2 || sick.is_some();
        if !is_down && culprit.is_none() && !is_trial {
            self.progress = progress.or(self.progress.take());
            for &(_, number) in &records {
                // The progress record cannot name a row that the audit has sent, so a later session may send it again.
                if !broker.write(number, &rows[number])? && rows[number].showing == Showing::Faithful {
                    return Err(format!("row {number} was committed twice"));
                }
            }
        }
        for (index, &(ticket, _)) in records.iter().enumerate() {
            let outcome = match culprit {
                _ if sick == Some(index) => Outcome::Sick(Box::default()),
                _ if fault == 2 && index == 0 => Outcome::TooSlow(random.bool()),
                // With fault 1, the commit may have happened and its answer been lost.
                _ if is_down || fault == 1 => Outcome::Postponed(None),
                None => Outcome::Acknowledged,
                Some(_) if ticket.is_alone => Outcome::Refused("bad".to_owned()),
                Some(culprit) if index.abs_diff(culprit) <= 1 => Outcome::Suspect,
                Some(_) => Outcome::Postponed(None),
            };
            producer.has_failed |= !matches!(outcome, Outcome::Acknowledged | Outcome::Refused(_));
            broker.reports.push((producer.session, ticket, outcome));
        }
        Ok(None)
    }
}
