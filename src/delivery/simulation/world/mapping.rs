//! The session's intake: rows that wait for their expressions, and commits that wait for a synchronous standby.

use std::sync::Arc;

use super::{INTAKE_BYTES, Sabotage, TOPICS, World};
use crate::delivery::checkpoint::OVERHEAD_BYTES;
use crate::delivery::simulation::database::{LARGEST_EVENT_BYTES, Nature, Row, Showing};
use crate::delivery::simulation::tables::tag;
use crate::delivery::{Item, UnmappedRow};
use crate::mapping::{
    Content, Event, Mapped, Origin, Parts, RecordArena, RowKey, Serial, SourceRow, Unmappable, UnsentCause, UnsentRow,
};

#[derive(Clone)]
pub(super) struct WaitingRow {
    number: usize,
    size_bytes: usize,
}

impl UnmappedRow for WaitingRow {
    /// As large as its event, so that the bound on the intake is exact.
    fn size(&self) -> usize {
        self.size_bytes
    }

    fn may_be_incomplete(&self) -> bool {
        false
    }

    fn table(&self) -> Option<u16> {
        None
    }

    fn has_same_columns(&self, _: &Self) -> bool {
        true
    }
}

impl World {
    pub(super) fn map(&mut self, number: usize, is_excluded: bool) -> Mapped {
        let row = &self.database.rows[number];
        let mut origin = origin(number, row);
        let sabotage = if is_excluded { Sabotage::CountExcludedRowsAsShown } else { Sabotage::CountRowsWhenRead };
        if self.is(sabotage) {
            let delivery = &mut self.session.delivery;
            delivery.audit.shown(&origin, &delivery.dispatcher);
            origin.table = None;
        }
        if is_excluded {
            Mapped::NoEvent(UnsentRow { origin, tag: tag(row), cause: UnsentCause::Excluded })
        } else {
            Mapped::Event(event(&mut self.arena, number, row))
        }
    }

    fn map_streamed(&mut self, number: usize) -> Mapped {
        let row = &self.database.rows[number];
        self.map(number, row.nature == Nature::Excluded || row.showing == Showing::AsNoEvent)
    }

    pub(super) fn item(&mut self, number: usize) -> Item<WaitingRow> {
        let mapped = self.map_streamed(number);
        if !self.database.rows[number].has_expressions {
            return Item::Mapped(mapped);
        }
        let event_bytes = if let Mapped::Event(event) = &mapped { event.size() } else { 0 };
        Item::Unmapped(WaitingRow { number, size_bytes: event_bytes + OVERHEAD_BYTES })
    }

    /// Rows are asked for in one step, and mapped in a later one: any of them, in any order.
    pub(super) fn map_rows(&mut self, is_faulty: bool) {
        let session = &mut self.session;
        let Some(rows) = session.mapping.take() else {
            session.mapping = session.intake.poll_mapping(&session.delivery, self.now).map(|request| request.rows);
            return;
        };
        let has_failed = is_faulty && self.random.u8(..5) == 0;
        let result =
            |row: WaitingRow| (self.random.u8(..4) > u8::from(has_failed)).then(|| self.map_streamed(row.number));
        let results = rows.into_iter().map(result).collect();
        self.session.intake.mapped(results, has_failed);
    }

    pub(super) fn take_snapshot_if_due(&mut self) {
        if self.session.intake.next_snapshot_at(self.now).is_some_and(|at| at <= self.now) {
            let mut snapshot = self.database.snapshot();
            snapshot.has_synchronous_standbys &= !self.is(Sabotage::OverlookStandby);
            self.session.intake.learn_snapshot(snapshot, self.now);
        }
    }

    pub(super) fn check_intake(&self) -> Result<(), String> {
        match self.session.intake.waiting_bytes() {
            bytes if bytes > INTAKE_BYTES + LARGEST_EVENT_BYTES + 2 * OVERHEAD_BYTES => {
                Err(format!("{bytes} bytes wait in the intake"))
            }
            _ => Ok(()),
        }
    }
}

/// The row's number travels as the event's ordinal and as the record's timestamp.
pub(super) fn event(arena: &mut RecordArena, number: usize, row: &Row) -> Event {
    let id = number.to_string();
    let parts = Parts {
        topic: TOPICS[row.partition],
        id: Some(&id),
        value: Some(&[0; LARGEST_EVENT_BYTES][..row.size_bytes]),
        timestamp_ms: number as i64,
        ..Parts::default()
    };
    let content = match row.nature {
        Nature::Excluded => unreachable!("its row gives no event"),
        Nature::Good | Nature::Bad => Content::Record(arena.build(&parts, std::iter::empty())),
        Nature::Unmappable => {
            let row = SourceRow { columns: Arc::new([]), values: Vec::new() };
            Content::Unmappable(Arc::new(Unmappable {
                reason: "".into(),
                fails_expression: false,
                id: None,
                topic: None,
                key: None,
                row,
                cut: None,
            }))
        }
    };
    Event { origin: origin(number, row), content, row_key: row.is_scheduled.then(|| RowKey::from_json("")) }
}

fn origin(number: usize, row: &Row) -> Origin {
    let commit = row.commit();
    Origin {
        table: Some(row.table()),
        has_status: row.has_status,
        serial: Serial::Value(row.serial),
        xid: Some(commit.xid),
        lsn: row.end_lsn.0,
        ordinal: number as u64,
        commit_time_us: commit.time_us,
        not_before_us: row.is_scheduled.then_some(i64::MAX),
        ..Origin::default()
    }
}
