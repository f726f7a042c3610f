//! Keeps the stream's order while something in it waits: a row for its expressions or its schema id, or a commit for a
//! synchronous standby.
//!
//! Everything that is read after such an item waits behind it, commits and keepalives too, and counts against one budget of
//! bytes. So the dispatcher sees the same sequence as if nothing had waited. In particular it is given no position beyond a
//! row that it has yet to get, and so cannot confirm one.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

use super::checkpoint::OVERHEAD_BYTES;
use super::standbys::{CommitGate, Snapshot};
use super::{Backoff, Commit, DeliveryState, Finding};
use crate::mapping::Mapped;

const LONGEST_BACKOFF: Duration = Duration::from_secs(5);

/// A row that becomes an event only with the help of Postgres or the schema registry.
pub(crate) trait UnmappedRow: Clone {
    fn size(&self) -> usize;
    /// Whether it may have to be read from its table again.
    fn may_be_incomplete(&self) -> bool;
    /// Its table's index in `outbox.tables`.
    fn table(&self) -> Option<u16>;
    /// Whether both were written to one table, with no migration in between.
    fn has_same_columns(&self, other: &Self) -> bool;
}

pub(crate) enum Item<Row> {
    Begin(Commit),
    Commit(Lsn),
    Keepalive(Lsn),
    Mapped(Mapped),
    Unmapped(Row),
}

impl<Row: UnmappedRow> Item<Row> {
    fn size(&self) -> usize {
        match self {
            Self::Unmapped(row) => row.size(),
            Self::Mapped(Mapped::Event(event)) => event.size() + OVERHEAD_BYTES,
            Self::Mapped(Mapped::NoEvent(_)) => OVERHEAD_BYTES,
            _ => size_of::<Self>(),
        }
    }

    fn unmapped(&self) -> Option<&Row> {
        if let Self::Unmapped(row) = self { Some(row) } else { None }
    }

    /// The transaction that it begins, if a failover could still undo that.
    fn unproven_commit(&self, gate: &CommitGate, now: Instant) -> Option<u32> {
        match self {
            Self::Begin(commit) if !gate.lets_pass(commit.xid, now) => Some(commit.xid),
            _ => None,
        }
    }

    fn pass_on(self, delivery: &mut DeliveryState, now: Instant) -> Result<(), Finding> {
        match self {
            Self::Begin(commit) => delivery.begin(commit)?,
            Self::Commit(end) => delivery.commit(end),
            Self::Keepalive(end) => delivery.keepalive(end)?,
            Self::Mapped(Mapped::Event(event)) => delivery.admit_streamed(event, now),
            Self::Mapped(Mapped::NoEvent(row)) => delivery.audit.not_sent(row),
            Self::Unmapped(_) => unreachable!("a row is mapped before it is passed on"),
        }
        Ok(())
    }
}

/// Rows to map. [`Intake::mapped`] must follow before there is another request.
pub(crate) struct MappingRequest<Row> {
    pub(crate) rows: Vec<Row>,
    /// Whether events of another table wait behind these rows, or events of the same table from after a migration.
    pub(crate) holds_up_others: bool,
    /// How long to wait first, after a failure.
    pub(crate) delay: Option<Duration>,
}

pub(crate) struct Intake<Row> {
    items: VecDeque<Item<Row>>,
    bytes: usize,
    budget_bytes: usize,
    unmapped_rows: usize,
    /// How many of the unmapped rows may have to be read from their table.
    incomplete_rows: usize,
    gate: CommitGate,
    /// The slot has several tables, or logical messages. So what has not been read yet may belong to another table.
    has_other_sources: bool,
    is_mapping: bool,
    has_failed: bool,
    backoff: Backoff,
}

impl<Row: UnmappedRow> Intake<Row> {
    pub(crate) fn new(budget_bytes: usize, has_other_sources: bool, seed: u64) -> Self {
        Self {
            items: VecDeque::new(),
            bytes: 0,
            budget_bytes,
            unmapped_rows: 0,
            incomplete_rows: 0,
            gate: CommitGate::default(),
            has_other_sources,
            is_mapping: false,
            has_failed: false,
            backoff: Backoff::new(LONGEST_BACKOFF, seed),
        }
    }

    pub(crate) fn has_room(&self) -> bool {
        self.bytes < self.budget_bytes
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    #[cfg(test)]
    pub(super) fn waiting_bytes(&self) -> usize {
        self.items.iter().map(Item::size).sum()
    }

    /// Whether the last request to map rows ended in an error.
    pub(crate) fn is_stuck(&self) -> bool {
        self.has_failed
    }

    /// If so, later rows must be added unmapped too. One of them may have reused the key of a deleted row, and the mapping
    /// must see that before it reads the table by that key.
    pub(crate) fn has_incomplete_rows(&self) -> bool {
        self.incomplete_rows > 0
    }

    /// With nothing waiting, the item goes straight on.
    pub(crate) fn add(&mut self, item: Item<Row>, delivery: &mut DeliveryState, now: Instant) -> Result<(), Finding> {
        match (self.items.back_mut(), item) {
            (Some(Item::Keepalive(earlier)), Item::Keepalive(end)) => *earlier = end,
            (None, item) if item.unmapped().is_none() && item.unproven_commit(&self.gate, now).is_none() => {
                item.pass_on(delivery, now)?
            }
            (_, item) => {
                self.bytes += item.size();
                if let Some(row) = item.unmapped() {
                    self.unmapped_rows += 1;
                    self.incomplete_rows += usize::from(row.may_be_incomplete());
                }
                self.items.push_back(item);
            }
        }
        Ok(())
    }

    /// Passes on what is ready.
    pub(crate) fn flush(&mut self, delivery: &mut DeliveryState, now: Instant) -> Result<(), Finding> {
        while delivery.has_room() && self.is_first_ready(now) {
            let Some(item) = self.items.pop_front() else { break };
            self.bytes -= item.size();
            item.pass_on(delivery, now)?;
        }
        Ok(())
    }

    fn is_first_ready(&self, now: Instant) -> bool {
        match (self.items.front(), self.items.get(1)) {
            // A stop must finish any transaction that the dispatcher has begun. So one is begun only with its first row.
            (None | Some(Item::Unmapped(_)), _) | (Some(Item::Begin(_)), Some(Item::Unmapped(_))) => false,
            (Some(first), _) => first.unproven_commit(&self.gate, now).is_none(),
        }
    }

    /// When a snapshot is to be taken, if a commit waits for one.
    pub(crate) fn next_snapshot_at(&self, now: Instant) -> Option<Instant> {
        let xid = self.items.front()?.unproven_commit(&self.gate, now)?;
        Some(self.gate.next_snapshot_at(xid).unwrap_or(now))
    }

    /// Returns how long the first commit has waited, if this snapshot still does not see it.
    pub(crate) fn learn_snapshot(&mut self, snapshot: Snapshot, now: Instant) -> Duration {
        match self.items.front() {
            Some(Item::Begin(commit)) => self.gate.learn(snapshot, commit.xid, now),
            _ => Duration::ZERO,
        }
    }

    pub(crate) fn poll_mapping(&mut self, delivery: &DeliveryState, now: Instant) -> Option<MappingRequest<Row>> {
        // An event can be far larger than its row. So once the budget is spent, rows are mapped only while events can go on.
        if self.is_mapping || self.unmapped_rows == 0 || !delivery.has_room() && !self.has_room() {
            return None;
        }
        let committed = self.items.iter().take_while(|item| item.unproven_commit(&self.gate, now).is_none());
        let rows: Vec<Row> = committed.filter_map(Item::unmapped).cloned().collect();
        let first = rows.first()?;
        let is_other = |item: &Item<Row>| match item {
            Item::Unmapped(row) => !row.has_same_columns(first),
            Item::Mapped(Mapped::Event(event)) => event.origin.table != first.table(),
            _ => false,
        };
        let holds_up_others = self.has_other_sources && !self.has_room() || self.items.iter().any(is_other);
        self.is_mapping = true;
        Some(MappingRequest { rows, holds_up_others, delay: self.has_failed.then(|| self.backoff.next_delay()) })
    }

    /// Takes one result for each row of the request, in order. A row without one will be asked for again.
    pub(crate) fn mapped(&mut self, results: Vec<Option<Mapped>>, has_failed: bool) {
        for (item, result) in self.items.iter_mut().filter(|item| item.unmapped().is_some()).zip(results) {
            let Some(mapped) = result else { continue };
            self.bytes -= item.size();
            self.unmapped_rows -= 1;
            self.incomplete_rows -= usize::from(item.unmapped().is_some_and(Row::may_be_incomplete));
            *item = Item::Mapped(mapped);
            self.bytes += item.size();
        }
        self.is_mapping = false;
        self.has_failed = has_failed;
        if !has_failed {
            self.backoff.reset();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delivery::audit::{Account, Audit, AuditIndex, Bounds, Passed};
    use crate::delivery::tally::Tally;
    use crate::delivery::{Dispatcher, Limits};
    use crate::mapping::{Content, Event, Origin, Parts, RecordArena, RowTag, Serial, UnsentCause, UnsentRow};

    /// A row of this table, and whether it may be incomplete.
    impl UnmappedRow for (u16, bool) {
        fn size(&self) -> usize {
            1000
        }

        fn may_be_incomplete(&self) -> bool {
            self.1
        }

        fn table(&self) -> Option<u16> {
            Some(self.0)
        }

        fn has_same_columns(&self, other: &Self) -> bool {
            self.0 == other.0
        }
    }

    fn event(table: u16) -> Mapped {
        let content = Content::Record(RecordArena::default().build(&Parts::default(), std::iter::empty()));
        Mapped::Event(Event {
            origin: Origin { table: Some(table), lsn: 1, ..Origin::default() },
            content,
            row_key: None,
        })
    }

    fn with_items(budget_bytes: usize, items: Vec<Item<(u16, bool)>>) -> (Intake<(u16, bool)>, DeliveryState) {
        let now = Instant::now();
        let mut delivery = DeliveryState::new(Dispatcher::new(Lsn::ZERO, Limits::for_test(1 << 20), 1), now);
        let mut intake = Intake::new(budget_bytes, true, 1);
        for item in items {
            intake.add(item, &mut delivery, now).unwrap();
        }
        (intake, delivery)
    }

    #[test]
    fn rows_are_asked_for_one_request_at_a_time_until_each_has_its_result() {
        let now = Instant::now();
        let (mut intake, mut delivery) =
            with_items(1 << 20, vec![Item::Unmapped((0, true)), Item::Unmapped((0, false))]);
        assert_eq!(intake.poll_mapping(&delivery, now).unwrap().rows.len(), 2);
        assert!(intake.poll_mapping(&delivery, now).is_none());
        intake.mapped(vec![None, Some(event(0))], true);
        intake.flush(&mut delivery, now).unwrap();
        assert!(intake.is_stuck() && intake.has_incomplete_rows() && !intake.is_empty() && delivery.is_empty());
        let again = intake.poll_mapping(&delivery, now).unwrap();
        assert_eq!((again.rows, again.delay.is_some()), (vec![(0, true)], true));
        intake.mapped(vec![Some(event(0))], false);
        intake.flush(&mut delivery, now).unwrap();
        assert!(!intake.is_stuck() && !intake.has_incomplete_rows() && intake.is_empty());
        assert_eq!(delivery.dispatcher.admitted(), 2);
    }

    #[test]
    fn rows_hold_up_others_if_another_table_waits_behind_them_or_cannot_be_read() {
        let holds_up_others = |budget_bytes, second| {
            let (mut intake, delivery) = with_items(budget_bytes, vec![Item::Unmapped((0, false)), second]);
            intake.poll_mapping(&delivery, Instant::now()).unwrap().holds_up_others
        };
        assert_eq!([0, 1].map(|table| holds_up_others(1 << 20, Item::Unmapped((table, false)))), [false, true]);
        assert_eq!([0, 1].map(|table| holds_up_others(1 << 20, Item::Mapped(event(table)))), [false, true]);
        assert!(holds_up_others(1000 + OVERHEAD_BYTES, Item::Mapped(event(0))), "the budget is spent");
    }

    #[test]
    fn once_the_budget_is_spent_rows_are_mapped_only_while_events_can_go_on() {
        let is_asked = |budget_bytes, buffer_bytes| {
            let (mut intake, mut delivery) = with_items(budget_bytes, vec![Item::Unmapped((0, false))]);
            delivery.dispatcher.set_buffer_bytes(buffer_bytes);
            intake.poll_mapping(&delivery, Instant::now()).is_some()
        };
        assert_eq!([is_asked(1000, 1), is_asked(1001, 0), is_asked(1000, 0)], [true, true, false]);
    }

    /// One event waits for Kafka. Behind it come `rows` excluded rows, each in a transaction of its own. Returns how many were
    /// read, and how many things the core then keeps.
    fn exclude_behind_an_unsent_event(rows: i64, is_list_stored: bool) -> (i64, usize) {
        let now = Instant::now();
        let (mut intake, mut delivery) = with_items(1 << 20, vec![Item::Mapped(event(0))]);
        let passed = Passed::Serials { column: "seq".to_owned(), account: Account::default() };
        let table = (Some(AuditIndex::Serial("seq".to_owned())), Some(passed));
        let audit = Audit::new([table], Bounds { list_changes: 100, ..Bounds::USUAL });
        delivery.keep_accounts(audit, Tally::default());
        let mut serial = 0;
        while serial < rows && delivery.has_room() && intake.has_room() {
            serial += 1;
            let origin = Origin { table: Some(0), serial: Serial::Value(serial), ..Origin::default() };
            let row = UnsentRow { origin, tag: RowTag::of_serial("seq", serial), cause: UnsentCause::Excluded };
            let commit = Commit { lsn: Lsn(10 * serial.cast_unsigned()), xid: serial as u32, time_us: 0 };
            for item in [Item::Begin(commit), Item::Unmapped((0, false)), Item::Commit(Lsn(commit.lsn.0 + 1))] {
                intake.add(item, &mut delivery, now).unwrap();
            }
            intake.learn_snapshot(
                Snapshot { xmax: commit.xid + 1, running: Default::default(), has_synchronous_standbys: false },
                now,
            );
            intake.mapped(vec![Some(Mapped::NoEvent(row))], false);
            intake.flush(&mut delivery, now).unwrap();
            delivery.advance(now);
            if is_list_stored && delivery.audit.poll_flush() {
                delivery.audit.list_stored(delivery.audit.list_changes().len());
            }
        }
        assert_eq!(delivery.dispatcher.safe_position(), Lsn::ZERO);
        // The debug text lists the members of every collection, so its commas grow with any of them.
        (serial, intake.items.len() + format!("{:?}{:?}", delivery.dispatcher, delivery.audit).matches(',').count())
    }

    #[test]
    fn while_kafka_is_down_excluded_rows_take_no_more_memory_the_more_there_are() {
        let (_, kept_after_few) = exclude_behind_an_unsent_event(500, true);
        assert_eq!(exclude_behind_an_unsent_event(5000, true), (5000, kept_after_few));
        assert_eq!(exclude_behind_an_unsent_event(5000, false).0, 100, "reading stops while the list is not stored");
    }
}
