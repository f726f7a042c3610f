//! The session's audit, which must find the rows that the stream leaves out, and retention, which trusts it.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use super::{Sabotage, World};
use crate::delivery::Activity;
use crate::delivery::audit::{Answer, Audit, Passed, Question};
use crate::delivery::simulation::database::{Nature, Showing};
use crate::delivery::tally::Tally;
use crate::mapping::{Mapped, Origin};

#[derive(Default)]
pub(super) struct Auditing {
    query: Option<Query>,
    /// The rows that were called missed and are yet to be read.
    to_read: Option<VecDeque<usize>>,
    sent: HashSet<usize>,
    /// The audit's clock runs ahead by this much, so that many of its rounds fall among the faults.
    head_start: Duration,
}

struct Query {
    table: u16,
    question: Question,
    answer: Answer,
    next: QueryStep,
    /// How many changes to the list of unsent rows were stored before it.
    list_changes: usize,
}

/// Each is a statement of its own, so anything may happen between two of them.
enum QueryStep {
    Writers,
    Rows,
    WalEnd,
}

impl Auditing {
    pub(super) fn is_querying(&self) -> bool {
        self.query.is_some()
    }
}

impl World {
    pub(super) fn start_audit(&mut self) {
        let tables = &self.database.tables;
        let remembers = !self.is(Sabotage::StartAuditAfresh);
        let stored = tables.iter().map(|table| {
            (Some(table.audit_index.clone()), if remembers { Passed::decode(&table.passed) } else { None })
        });
        let mut audit = Audit::new(stored, self.audit_bounds);
        for (index, table) in (0..).zip(tables).filter(|(_, table)| !table.unsent.is_empty()) {
            audit.inherit_unsent(index, table.unsent.last().copied());
        }
        self.session.delivery.keep_accounts(audit, Tally::default());
    }

    pub(super) fn audit(&mut self, is_faulty: bool) -> Result<(), String> {
        self.session.auditing.head_start += Duration::from_millis(self.random.u64(..500));
        if self.random.u8(..3) == 0 {
            return self.send_missed(is_faulty);
        }
        match self.session.auditing.query.take() {
            Some(query) => self.continue_query(query, is_faulty),
            None => self.start_query(),
        }
        Ok(())
    }

    /// Queries share a connection with state writes, which go first.
    fn start_query(&mut self) {
        self.plan_state_write();
        if self.session.write.is_some() || self.lifecycle.is_draining() {
            return;
        }
        let (delivery, auditing) = (&mut self.session.delivery, &mut self.session.auditing);
        let now = self.now + auditing.head_start;
        let Some((table, question)) = delivery.audit.poll_query(&delivery.dispatcher, now) else { return };
        let changes = delivery.audit.list_changes();
        self.database.change_lists(changes);
        let answer = Answer { wal_end: self.database.wal_end, ..Answer::default() };
        auditing.query = Some(Query { table, question, answer, next: QueryStep::Writers, list_changes: changes.len() });
    }

    fn continue_query(&mut self, mut query: Query, is_faulty: bool) {
        query.next = match query.next {
            QueryStep::Writers => {
                if !self.is(Sabotage::OverlookWriters) {
                    query.answer.writers = self.database.running().map(|xid| xid.to_string()).collect();
                }
                QueryStep::Rows
            }
            QueryStep::Rows => {
                self.database.find_rows(query.table, &query.question, self.audit_bounds.rows, &mut query.answer);
                QueryStep::WalEnd
            }
            QueryStep::WalEnd => {
                if !self.is(Sabotage::TakeWalEndBeforeRows) {
                    query.answer.wal_end = self.database.wal_end;
                }
                let answer = (!is_faulty || self.random.u8(..20) > 0).then_some(query.answer);
                let audit = &mut self.session.delivery.audit;
                audit.list_stored(query.list_changes);
                return audit.answered(
                    query.table,
                    answer,
                    Duration::ZERO,
                    self.now + self.session.auditing.head_start,
                );
            }
        };
        self.session.auditing.query = Some(query);
    }

    /// Reads one row a step. The scan may fail at any of them.
    fn send_missed(&mut self, is_faulty: bool) -> Result<(), String> {
        let (delivery, auditing) = (&mut self.session.delivery, &mut self.session.auditing);
        if let Some(missed) = delivery.audit.poll_missed() {
            auditing.to_read = Some(missed.iter().flat_map(|(table, rows)| self.database.scan(*table, rows)).collect());
        }
        let (Some(to_read), Activity::Stream) = (&mut auditing.to_read, self.session.activity) else { return Ok(()) };
        let Some(number) = to_read.pop_front_if(|_| !is_faulty || self.random.u8(..10) > 0) else {
            delivery.audit.read(&delivery.dispatcher, to_read.is_empty());
            auditing.to_read = None;
            return Ok(());
        };
        let row = self.database.rows[number];
        if row.showing == Showing::Faithful {
            return Err(format!("a false alarm for row {number}"));
        }
        if row.nature != Nature::Excluded && !auditing.sent.insert(number) {
            return Err(format!("row {number} was found twice"));
        }
        match self.map(number, row.nature == Nature::Excluded) {
            Mapped::NoEvent(unsent) => self.session.delivery.audit.not_sent(unsent),
            Mapped::Event(mut event) => {
                event.origin = Origin { xid: None, lsn: 0, ..event.origin };
                self.session.delivery.admit_all(vec![event], self.now);
            }
        }
        Ok(())
    }

    pub(super) fn has_found_all_left_out(&self) -> bool {
        self.check_delivered(|row| row.showing != Showing::Faithful, "left out").is_ok()
    }

    /// Retention deletes some of the rows that the audit has passed. The horizon, which it also goes by, is left out.
    pub(super) fn delete_passed_rows(&mut self) -> Result<(), String> {
        let mut due = Vec::new();
        for (index, table) in (0..).zip(&self.database.tables) {
            let Some(passed) = Passed::decode(&table.passed) else { continue };
            for (number, row) in self.database.visible_rows(index) {
                let is_passed = match &passed {
                    Passed::Serials { account, .. } => account.contains(row.serial),
                    Passed::WrittenBefore(xid) => row.updated_by < *xid,
                };
                let is_spared = table.unsent.contains(&row.serial) && !self.is(Sabotage::DeleteListedRows);
                if is_passed && !is_spared && row.nature != Nature::Excluded && !self.database.keeps(number) {
                    due.push(number);
                }
            }
        }
        for number in due {
            if !self.broker.written.contains(&number) {
                return Err(format!("row {number} was passed by the audit but not delivered"));
            }
            // Under exactly-once, a row that an earlier session sent can leave the list before it has its mark.
            self.database.rows[number].is_deleted = self.random.u8(..4) == 0 && self.is_sent(number);
        }
        Ok(())
    }
}
