//! Sick topics: their diagnosis, their held events, and the releases that run beside the stream.

use std::collections::VecDeque;

use pgwire_replication::Lsn;

use super::mapping::event;
use super::{Sabotage, TOPICS, World};
use crate::delivery::simulation::broker::Sickness;
use crate::delivery::simulation::database::{LARGEST_EVENT_BYTES, PARTITIONS};
use crate::delivery::{Ailment, DeliveryState, Dispatcher, HeldTopic, Lineage, Opening, Outcome, Released, Ticket};
use crate::mapping::Origin;

/// Releases are numbered apart from sessions.
const FIRST_RELEASE: u64 = 1 << 32;

pub(super) struct Release {
    number: u64,
    partition: usize,
    delivery: DeliveryState,
    /// Each event's number among the held, and its row.
    unread: VecDeque<(i64, usize)>,
    /// It sends nothing before this position is stored.
    awaited: Lsn,
}

impl World {
    pub(super) fn change_health(&mut self) {
        let sickness = [None, None, Some(Sickness::Silent), Some(Sickness::Reported)][self.random.usize(..4)];
        self.broker.sickness[self.random.usize(..PARTITIONS)] = sickness;
    }

    /// With room to hold, the slot must pass every row while topics stay sick or paused.
    pub(super) fn outlast_sickness(&mut self) -> Result<(), String> {
        if self.database.pauses.everything || self.limits.hold_limit_bytes < 1 << 30 {
            return Ok(());
        }
        let has_passed_all =
            |world: &Self| world.database.rows.last().is_none_or(|row| row.end_lsn <= world.database.confirmed);
        self.run_calmly_until(has_passed_all, "a sick topic held up the others")
    }

    fn size(&mut self, number: usize) -> usize {
        event(&mut self.arena, number, &self.database.rows[number]).size()
    }

    pub(super) fn held_topics(&mut self) -> Vec<HeldTopic> {
        let mut topics =
            TOPICS.map(|topic| HeldTopic { topic: topic.to_owned(), cause: String::new(), events: 0, bytes: 0 });
        for number in self.database.held.clone().into_values() {
            let bytes = self.size(number) as i64;
            let topic = &mut topics[self.database.rows[number].partition];
            topic.events += 1;
            topic.bytes += bytes;
        }
        topics.into_iter().filter(|topic| topic.events > 0).collect()
    }

    pub(super) fn store_held(&mut self, number: usize) -> Result<(), String> {
        if !self.database.is_held(number) && !self.is(Sabotage::HoldWithoutStoring) {
            self.database.last_number += 1;
            self.database.held.insert(self.database.last_number, number);
        }
        // Exactly-once holds a transaction to its end, with the scheduled events amid it. The largest has twelve rows.
        let rows = 11 + self.most_events_past_the_bound() as u64;
        let excess = if self.coordinator.is_some() { rows * (LARGEST_EVENT_BYTES as u64 + 100) } else { 0 };
        match self.held_topics().iter().map(|topic| topic.bytes.cast_unsigned()).sum::<u64>() {
            bytes if bytes > self.limits.hold_limit_bytes + excess => Err(format!("{bytes} bytes are held")),
            _ => Ok(()),
        }
    }

    /// A diagnosis is asked for in one step and comes in a later one. While there are faults it may be wrong.
    pub(super) fn diagnose(&mut self, is_faulty: bool) {
        if !self.is(Sabotage::ForgetHeldAfterCrash) || self.database.held.is_empty() {
            self.session.delivery.dispatcher.holds.counting();
            let held = self.held_topics();
            self.session.delivery.dispatcher.counted_held(&held, self.now);
        }
        if !std::mem::take(&mut self.session.is_diagnosing) {
            self.session.is_diagnosing = self.session.delivery.dispatcher.poll_diagnosis(false, self.now).is_some();
            return;
        }
        let fault = if is_faulty { self.random.usize(..8) } else { usize::MAX };
        let is_sick =
            |&partition: &usize| self.broker.sickness[partition] == Some(Sickness::Silent) || partition == fault;
        let ailments = (0..PARTITIONS)
            .filter(is_sick)
            .map(|partition| (TOPICS[partition].to_owned(), Ailment::Sick(Default::default())));
        let diagnosis = (fault != PARTITIONS).then(|| ailments.collect());
        self.session.delivery.dispatcher.diagnosed(diagnosis, self.now);
    }

    fn start_release(&mut self) -> Option<Release> {
        let holds = &mut self.session.delivery.dispatcher.holds;
        let topic = holds.poll_release(self.now)?;
        let partition = TOPICS.iter().position(|name| *name == topic)?;
        let held = self.database.held.iter().map(|(held, row)| (*held, *row));
        let mut unread: VecDeque<_> = held.filter(|(_, row)| self.database.rows[*row].partition == partition).collect();
        if self.broker.sickness[partition] == Some(Sickness::Silent) {
            holds.released(Released::Not(None), self.now);
            return None;
        }
        if self.is(Sabotage::ReleaseNewestFirst) {
            unread.make_contiguous().reverse();
        }
        self.releases += 1;
        let number = FIRST_RELEASE + self.releases;
        let mut delivery = DeliveryState::new(Dispatcher::new(Lsn::ZERO, self.limits, number), self.now);
        if self.coordinator.is_some() {
            delivery.send_exactly_once(Lineage::default(), None);
        }
        self.new_producer_for_release(number, partition);
        let awaited = self.session.delivery.dispatcher.release_awaits();
        Some(Release { number, partition, delivery, unread, awaited })
    }

    fn new_producer_for_release(&mut self, number: u64, partition: usize) {
        match self.coordinator {
            Some(_) => self.release_coordinators[partition].new_producer(number),
            None => self.broker.new_producer(number),
        }
    }

    pub(super) fn let_kafka_work_for_release(&mut self, is_faulty: bool) -> Result<(), String> {
        let running = self.session.release.as_ref().map(|release| release.partition);
        let partition = running.filter(|_| self.random.u8(..4) > 0).unwrap_or_else(|| self.random.usize(..PARTITIONS));
        let opened = self.release_coordinators[partition].work(
            &mut self.broker,
            &self.database.rows,
            &mut self.random,
            is_faulty,
        )?;
        let Some((owner, found)) = opened else { return Ok(()) };
        let Some(release) = self.session.release.as_mut().filter(|release| release.number == owner) else {
            return Ok(());
        };
        let sent = found.as_ref().map(|record| record.progress.ordinal.cast_signed());
        match release.delivery.sink_opened(found) {
            Opening::First => {
                if let Some(sent) = sent.filter(|sent| self.database.held.contains_key(sent))
                    && self.sabotage != Some(Sabotage::ForgetReleasesProgress)
                {
                    release.delivery.skip_released(sent);
                }
            }
            Opening::AsExpected => {}
            Opening::Overtaken => {
                self.session.release = None;
                self.session.delivery.dispatcher.holds.released(Released::Not(None), self.now);
            }
        }
        Ok(())
    }

    pub(super) fn release(&mut self, is_faulty: bool) -> Result<(), String> {
        let Some(mut release) = self.session.release.take().or_else(|| self.start_release()) else { return Ok(()) };
        let Release { number: own, delivery, unread, partition, awaited } = &mut release;
        let session = &self.session.delivery;
        let must_stop = session.dispatcher.holds.must_stop_release();
        let may_send = session.stored_position() >= session.dispatcher.release_awaits().min(*awaited)
            || self.is(Sabotage::ReleaseBeforePositionIsStored);
        if let Some((held, number)) = unread.pop_front_if(|_| delivery.has_room() && may_send && !must_stop) {
            let mut event = event(&mut self.arena, number, &self.database.rows[number]);
            event.origin = Origin { held: Some(held), xid: None, not_before_us: None, ..event.origin };
            delivery.admit_all(vec![event], self.now);
        }
        let dispatcher = &mut delivery.dispatcher;
        if dispatcher.poll_reset(self.now) {
            self.new_producer_for_release(*own, *partition);
        }
        if let Some(batch) = dispatcher.poll_batch(self.now) {
            let records: Vec<_> =
                batch.records.iter().map(|(ticket, record)| (*ticket, record.timestamp_ms() as usize)).collect();
            for &(ticket, number) in &records {
                self.check_sending(number)?;
                if self.coordinator.is_none() {
                    self.broker.accept(*own, ticket, number, &self.database.rows[number]);
                }
            }
            if self.coordinator.is_some() {
                self.release_coordinators[*partition].accept(records, batch.progress, batch.is_trial);
            }
        }
        if self.random.bool()
            && let Some(writes) = dispatcher.poll_writes()
        {
            self.perform(writes)?;
            dispatcher.writes_done();
        }
        let gives_up = (is_faulty || self.broker.sickness[*partition].is_some()) && self.random.u8(..30) == 0;
        let outcome = match dispatcher.oldest() {
            None if unread.is_empty() => Released::All(dispatcher.settled()),
            None if must_stop => Released::Not(None),
            _ if gives_up => Released::Not(None),
            _ => {
                self.session.release = Some(release);
                return Ok(());
            }
        };
        self.broker.drop_producers(|other| other == *own);
        let holds = &mut self.session.delivery.dispatcher.holds;
        holds.released(outcome, self.now);
        if self.sabotage == Some(Sabotage::SkipLastRelease) && holds.poll_release(self.now).is_some() {
            holds.released(Released::All(0), self.now);
        }
        Ok(())
    }

    pub(super) fn report_to_release(&mut self, number: u64, ticket: Ticket, outcome: Outcome) {
        if let Some(release) = self.session.release.as_mut().filter(|release| release.number == number) {
            // A transaction's records are acknowledged in order, as the transactor promises.
            let is_commit = self.coordinator.is_some()
                && outcome == Outcome::Acknowledged
                && !release.delivery.dispatcher.is_on_trial();
            for seq in if is_commit { 0 } else { ticket.seq }..=ticket.seq {
                release.delivery.dispatcher.report(Ticket { seq, ..ticket }, outcome.clone(), self.now);
            }
        }
    }
}
