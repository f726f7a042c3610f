//! A Kafka that keeps the one promise that the relay relies on: a producer writes to a partition in order, and writes
//! nothing there after a failure. Everything else may go wrong.

use std::collections::{HashSet, VecDeque};

use fastrand::Rng;

use super::database::{Nature, PARTITIONS, Row, Showing};
use crate::delivery::{Outcome, Ticket};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sickness {
    /// Records wait in the producer, and a diagnosis tells why.
    Silent,
    /// Records are turned away, and a diagnosis shows nothing.
    Reported,
}

#[derive(Default)]
struct Producer {
    /// The session or release that it serves. Reports go to no other.
    session: u64,
    is_dropped: bool,
    queues: [VecDeque<(Ticket, usize)>; PARTITIONS],
    has_failed: [bool; PARTITIONS],
}

#[derive(Default)]
pub(super) struct Broker {
    /// What one had sent when it was dropped may still land.
    producers: Vec<Producer>,
    pub(super) written: HashSet<usize>,
    newest_written: [Option<usize>; PARTITIONS],
    /// Each partition is a topic of its own.
    pub(super) sickness: [Option<Sickness>; PARTITIONS],
    pub(super) reports: Vec<(u64, Ticket, Outcome)>,
}

impl Broker {
    pub(super) fn new_producer(&mut self, session: u64) {
        self.drop_producers(|other| other == session);
        self.producers.push(Producer { session, ..Producer::default() });
    }

    pub(super) fn drop_producers(&mut self, is_gone: impl Fn(u64) -> bool) {
        for producer in &mut self.producers {
            producer.is_dropped |= is_gone(producer.session);
        }
        self.producers.retain(|producer| !producer.is_dropped || producer.queues.iter().any(|queue| !queue.is_empty()));
    }

    pub(super) fn accept(&mut self, session: u64, ticket: Ticket, number: usize, row: &Row) {
        self.producers.iter_mut().rfind(|producer| producer.session == session).unwrap().queues[row.partition]
            .push_back((ticket, number));
    }

    /// Returns whether the row is new to its partition.
    pub(super) fn write(&mut self, number: usize, row: &Row) -> Result<bool, String> {
        let is_new = self.written.insert(number);
        // Three kinds leave commit order: scheduled events, those that the audit sends, and those that were in flight when
        // they were skipped and land all the same.
        if is_new
            && row.showing == Showing::Faithful
            && !row.is_scheduled
            && !row.is_skipped
            && self.newest_written[row.partition].replace(number) > Some(number)
        {
            Err(format!("row {number} first appeared after a later one"))
        } else {
            Ok(is_new)
        }
    }

    /// Handles one batch.
    pub(super) fn work(&mut self, rows: &[Row], random: &mut Rng, is_faulty: bool) -> Result<(), String> {
        let Some(index) = random.choice(0..self.producers.len()) else { return Ok(()) };
        let partition = random.usize(..PARTITIONS);
        let sickness = self.sickness[partition];
        if sickness == Some(Sickness::Silent) {
            // A dropped producer's records do not linger for ever.
            if self.producers[index].is_dropped && random.u8(..20) == 0 {
                self.producers[index].queues[partition].clear();
            }
            return Ok(());
        }
        let producer = &mut self.producers[index];
        let size = random.usize(1..5).min(producer.queues[partition].len());
        let batch: Vec<(Ticket, usize)> = producer.queues[partition].drain(..size).collect();
        let Some(&(first, _)) = batch.first() else { return Ok(()) };
        let fault = if is_faulty { random.u8(..25) } else { u8::MAX };
        let (is_written, outcome) = match fault {
            _ if producer.has_failed[partition] => (false, Outcome::Postponed(None)),
            _ if sickness.is_some() => (false, Outcome::Sick(Box::default())),
            _ if batch.iter().any(|&(_, number)| rows[number].nature == Nature::Bad) => {
                (false, if size == 1 { Outcome::Refused("bad".to_owned()) } else { Outcome::Suspect })
            }
            0 => (false, Outcome::Postponed(Some("outage".to_owned()))),
            1 => (true, Outcome::Postponed(Some("written, but reported as a failure".to_owned()))),
            2 => (false, Outcome::Suspect),
            _ => (true, Outcome::Acknowledged),
        };
        let survives = outcome == Outcome::Acknowledged || first.is_alone && matches!(outcome, Outcome::Refused(_));
        producer.has_failed[partition] |= !survives;
        let session = producer.session;
        for (ticket, number) in batch {
            if is_written {
                self.write(number, &rows[number])?;
            }
            self.reports.push((session, ticket, outcome.clone()));
        }
        Ok(())
    }
}
