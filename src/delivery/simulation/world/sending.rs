//! The session's dealings with Kafka: its producers, the batches that it hands them, and their reports.

use super::{Sabotage, World};
use crate::delivery::simulation::database::Showing;
use crate::delivery::{Batch, Opening, Outcome, Ticket};

impl World {
    pub(super) fn new_producer(&mut self) {
        match &mut self.coordinator {
            Some(coordinator) => coordinator.new_producer(self.session.number),
            None => self.broker.new_producer(self.session.number),
        }
    }

    pub(super) fn let_kafka_work(&mut self, is_faulty: bool) -> Result<(), String> {
        let Some(coordinator) = &mut self.coordinator else {
            return self.broker.work(&self.database.rows, &mut self.random, is_faulty);
        };
        if self.random.bool() {
            return self.let_kafka_work_for_release(is_faulty);
        }
        let Some((_, mut found)) =
            coordinator.work(&mut self.broker, &self.database.rows, &mut self.random, is_faulty)?
        else {
            return Ok(());
        };
        if let Some(found) = &mut found
            && self.is(Sabotage::ForgetScheduledProgress)
        {
            found.scheduled = Default::default();
        }
        match self.session.delivery.sink_opened(found.clone()) {
            Opening::First | Opening::AsExpected => {}
            Opening::Overtaken if self.is(Sabotage::CarryOnWhenOvertaken) => {
                self.session.delivery.dispatcher.send_in_batches(&self.session.lineage);
                self.session.delivery.dispatcher.sink_opened(found);
            }
            Opening::Overtaken => self.restart(),
        }
        Ok(())
    }

    pub(super) fn hand_over(&mut self, batch: Batch) -> Result<(), String> {
        for (_, record) in &batch.records {
            let number = record.timestamp_ms() as usize;
            self.check_sending(number)?;
            let row = &self.database.rows[number];
            if self.database.has_synchronous_standby && self.database.invisible_xids.contains(&row.xid) {
                return Err("an event was sent that a failover could undo".to_owned());
            }
            if !row.is_scheduled && row.showing == Showing::Faithful {
                self.session.sent_up_to = self.session.sent_up_to.max(row.end_lsn);
            }
        }
        if self.is(Sabotage::AcknowledgeBeforeCommit) && self.coordinator.is_some() {
            self.broker
                .reports
                .extend(batch.records.iter().map(|(ticket, _)| (self.session.number, *ticket, Outcome::Acknowledged)));
        }
        let numbered = batch.records.iter().map(|(ticket, record)| (*ticket, record.timestamp_ms() as usize));
        match &mut self.coordinator {
            Some(coordinator) => coordinator.accept(numbered.collect(), batch.progress, batch.is_trial),
            None => {
                for (ticket, number) in numbered {
                    self.broker.accept(self.session.number, ticket, number, &self.database.rows[number]);
                }
            }
        }
        Ok(())
    }

    /// Reports come in any order, and however late.
    pub(super) fn report(&mut self) {
        let Some(index) = self.random.choice(0..self.broker.reports.len()) else { return };
        let (session, ticket, outcome) = self.broker.reports.swap_remove(index);
        if session != self.session.number {
            return self.report_to_release(session, ticket, outcome);
        }
        if self.is(Sabotage::AcknowledgeEarlierRecordsToo) && outcome == Outcome::Acknowledged {
            for seq in 0..ticket.seq {
                self.session.delivery.dispatcher.report(Ticket { seq, ..ticket }, Outcome::Acknowledged, self.now);
            }
        }
        let outcome = if self.is(Sabotage::TakeFailureForSuccess) { Outcome::Acknowledged } else { outcome };
        self.session.delivery.dispatcher.report(ticket, outcome, self.now);
    }
}
