//! How a session starts, and how it ends.

use std::time::Instant;

use pgwire_replication::Lsn;

use super::{INTAKE_BYTES, Sabotage, Session, World};
use crate::delivery::simulation::database::Database;
use crate::delivery::simulation::streaming::FailingPages;
use crate::delivery::simulation::walsender::Walsender;
use crate::delivery::{
    Activity, DeliveryState, Dispatcher, Goal, Intake, Lifecycle, Limits, Lineage, Spool, StatePlanner, StateWrite,
};

impl Session {
    pub(super) fn start(number: u64, position: Lsn, database: &mut Database, limits: Limits, now: Instant) -> Self {
        let sample = database.write_state(StateWrite { position, horizon: None, settled: 0 });
        let dispatcher = Dispatcher::new(position, limits, number);
        let planner = StatePlanner::new(position, sample, now);
        let lineage = Lineage { wal_end: sample.flushed, ..Lineage::default() };
        Self {
            number,
            walsender: Walsender::new(position, false),
            spool: Spool::new(FailingPages::new(number), 0),
            replay: None,
            chunks: None,
            must_reread: false,
            in_transaction: false,
            intake: Intake::new(INTAKE_BYTES, true, number),
            mapping: None,
            delivery: DeliveryState::new(dispatcher, now),
            activity: Activity::Wait,
            sent_up_to: Lsn::ZERO,
            lineage,
            planner,
            writes: None,
            write: None,
            auditing: Default::default(),
            release: None,
            is_diagnosing: false,
            round: None,
            found: None,
        }
    }
}

impl World {
    pub(super) fn crash(&mut self) {
        self.lifecycle = Lifecycle::new(Goal::UntilStopped);
        self.restart();
    }

    /// A planned end stores and confirms all that is settled. If it has drained, the next session repeats nothing.
    pub(super) fn finish(&mut self) -> Result<(), String> {
        let Session { planner, delivery, .. } = &self.session;
        let dispatcher = &delivery.dispatcher;
        let is_clean = delivery.is_empty()
            && (!dispatcher.in_transaction() || self.sabotage == Some(Sabotage::EndInsideTransaction));
        self.begin_state_write(planner.plan(dispatcher.safe_position(), dispatcher.settled()));
        self.write_state()?;
        self.confirm()?;
        if is_clean && self.session.sent_up_to > self.database.confirmed {
            return Err("a session that drained has left events to be sent again".to_owned());
        }
        self.restart();
        Ok(())
    }

    pub(super) fn restart(&mut self) {
        let position = if self.is(Sabotage::ResumeFromLastReceived) {
            self.session.walsender.sent
        } else {
            self.database.confirmed
        };
        let trusts_stored = self.coordinator.is_some() && !self.is(Sabotage::ResumeBeforeStoredPosition);
        let settled = if trusts_stored { position.max(self.database.stored_position) } else { position };
        self.session = Session::start(self.session.number + 1, settled, &mut self.database, self.limits, self.now);
        self.session.walsender = Walsender::new(position, false);
        self.start_audit();
        self.session.delivery.schedule.start(self.now);
        self.lifecycle.begin_session(self.database.wal_end);
        if let Some(limit_bytes) = self.spool_limit_bytes
            && self.lifecycle.may_stream_open_transactions()
        {
            self.session.walsender = Walsender::new(position, true);
            self.session.spool = Spool::new(FailingPages::new(self.random.u64(..)), limit_bytes);
        }
        if self.coordinator.is_some() && self.is(Sabotage::IgnoreProgress) {
            self.session.delivery.dispatcher.send_in_batches(&self.session.lineage);
        } else if self.coordinator.is_some() {
            self.session.delivery.send_exactly_once(self.session.lineage.clone(), self.finding);
        }
        if !self.is(Sabotage::ForgetHeldAfterCrash) {
            let held = self.held_topics();
            self.session.delivery.dispatcher.inherit_held(&held, self.now);
        }
        if self.coordinator.is_some() {
            let last_held = self.database.held.values().map(|row| self.database.rows[*row].end_lsn).max();
            self.session.delivery.dispatcher.holds.release_only_past_positions(last_held.unwrap_or_default());
        }
        self.read_requests();
        self.broker.drop_producers(|_| true);
        self.new_producer();
        self.has_lost_a_report = false;
    }
}
