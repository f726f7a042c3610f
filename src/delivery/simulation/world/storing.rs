//! What the session writes to Postgres: the fate of single events, the slot's state, and the confirmed position.

use super::{Sabotage, Session, World};
use crate::delivery::audit::{ListChange, Passed};
use crate::delivery::simulation::database::{Nature, Showing};
use crate::delivery::{DeliveryState, EventWrite, StateWrite};
use crate::mapping::Origin;

/// A state write that has begun and has not landed.
pub(super) struct StateUpdate {
    write: StateWrite,
    finds_wal_end: bool,
    passed: Option<Vec<Option<Passed>>>,
    list_changes: Vec<ListChange>,
}

impl World {
    pub(super) fn do_writes(&mut self) -> Result<(), String> {
        let Some(writes) = self.session.writes.take() else {
            self.session.writes = self.session.delivery.dispatcher.poll_writes();
            return Ok(());
        };
        self.perform(writes)?;
        self.session.delivery.dispatcher.writes_done();
        Ok(())
    }

    pub(super) fn perform(&mut self, writes: Vec<EventWrite>) -> Result<(), String> {
        for write in writes {
            let number = write.event().origin.ordinal as usize;
            let Origin { held, scheduled, .. } = write.event().origin;
            // The write waits until its row can be seen.
            self.database.invisible_xids.retain(|xid| *xid != self.database.rows[number].xid);
            if !matches!(write, EventWrite::CountAttempt { .. }) {
                self.database.held.retain(|other, _| Some(*other) != held);
                self.database.schedule.retain(|other, _| Some(*other) != scheduled);
            }
            match (write, self.database.rows[number].nature) {
                (EventWrite::Schedule(_), _) => self.put_on_schedule(number),
                (EventWrite::Park { .. }, _) if self.database.rows[number].is_skipped => {
                    self.database.parked.insert(number);
                }
                (EventWrite::MarkSentIfPending(_), _) if self.database.is_held(number) => {}
                (EventWrite::MarkSent(_), _) if !self.broker.written.contains(&number) => {
                    return Err(format!("row {number} was marked unsent"));
                }
                (EventWrite::MarkSent(_), _) => drop(self.database.marked.insert(number)),
                (EventWrite::MarkSentIfPending(_), _) if self.database.parked.contains(&number) => {}
                (EventWrite::MarkSentIfPending(_), _) if !self.broker.written.contains(&number) => {
                    return Err(format!("row {number} was skipped unsent"));
                }
                (EventWrite::MarkSentIfPending(_), _) => drop(self.database.marked.insert(number)),
                (EventWrite::Hold { .. }, _) => self.store_held(number)?,
                (_, Nature::Good) => return Err(format!("good row {number} was blamed")),
                (EventWrite::Park { attempts, .. }, Nature::Bad) if attempts != self.limits.max_attempts => {
                    return Err(format!("row {number} was parked after {attempts} attempts"));
                }
                (EventWrite::Park { .. }, _) => drop(self.database.parked.insert(number)),
                (EventWrite::CountAttempt { .. }, _) => {}
            }
        }
        Ok(())
    }

    pub(super) fn plan_state_write(&mut self) {
        let Session { write: None, planner, delivery, auditing, .. } = &mut self.session else { return };
        if auditing.is_querying() {
            return;
        }
        let (safe, settled) = (delivery.dispatcher.safe_position(), delivery.dispatcher.settled());
        let write = if self.lifecycle.wants_wal_end() || delivery.audit.poll_flush() || delivery.wants_position_stored()
        {
            Some(planner.plan(safe, settled))
        } else {
            planner.poll_write(safe, settled, self.now)
        };
        if let Some(write) = write {
            self.begin_state_write(write);
        }
    }

    pub(super) fn begin_state_write(&mut self, write: StateWrite) {
        let delivery = &mut self.session.delivery;
        let passed = delivery.passed(true);
        let list_changes = delivery.audit.list_changes().to_vec();
        let finds_wal_end = self.lifecycle.wants_wal_end();
        self.session.write = Some(StateUpdate { write, finds_wal_end, passed, list_changes });
    }

    /// A write is planned in one step and lands in a later one.
    pub(super) fn write_state(&mut self) -> Result<(), String> {
        let Some(StateUpdate { write, finds_wal_end, passed, list_changes }) = self.session.write.take() else {
            self.plan_state_write();
            return Ok(());
        };
        if !self.is(Sabotage::StoreListAfterPosition) {
            self.database.change_lists(&list_changes);
            self.session.delivery.audit.list_stored(list_changes.len());
        }
        for (table, passed) in self.database.tables.iter_mut().zip(passed.unwrap_or_default()) {
            table.passed = passed.as_ref().map(Passed::encode).unwrap_or_default();
        }
        let mut sample = self.database.write_state(write);
        if self.is(Sabotage::SampleWalBeforeSnapshot) {
            sample.flushed = write.position;
        }
        self.session.planner.written(write, sample, self.now);
        self.session.delivery.position_stored(write.position);
        if finds_wal_end {
            self.lifecycle.found_wal_end(sample.flushed);
        }
        let horizon = self.database.horizon;
        self.check_delivered(|row| row.xid < horizon && row.showing == Showing::Faithful, "below the horizon")
    }

    pub(super) fn confirm(&mut self) -> Result<(), String> {
        let Session { planner, delivery: DeliveryState { dispatcher, .. }, .. } = &self.session;
        let position = if self.is(Sabotage::ConfirmBeforeStoring) {
            dispatcher.safe_position()
        } else {
            planner.stored_position()
        };
        self.database.confirmed = self.database.confirmed.max(position);
        if self.database.confirmed > self.database.stored_position {
            return Err("the slot is beyond the stored position, which would look like a gap".to_owned());
        }
        self.check_delivered(
            |row| row.end_lsn <= self.database.confirmed && row.showing == Showing::Faithful,
            "confirmed",
        )?;
        self.delete_passed_rows()
    }
}
