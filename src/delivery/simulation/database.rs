//! A Postgres that has only transactions, a WAL, one slot and the relay's tables.

use std::collections::{BTreeMap, HashSet};

use fastrand::Rng;
use pgwire_replication::Lsn;

use super::tables::Table;
use crate::delivery::{Commit, Pauses, Sample, Snapshot, StateWrite};

pub(super) const PARTITIONS: usize = 3;
pub(super) const LARGEST_EVENT_BYTES: usize = 3000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Nature {
    Good,
    /// The broker always refuses it.
    Bad,
    Unmappable,
    /// The table's `only` says that it is no event.
    Excluded,
}

/// What the relay learns of a row from the stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Showing {
    Faithful,
    /// The relay misjudges it, or it has become an event since.
    AsNoEvent,
    Hidden,
}

/// Rows are numbered in commit order.
#[derive(Debug, Clone, Copy)]
pub(super) struct Row {
    pub(super) xid: u64,
    /// The transaction that wrote its present version.
    pub(super) updated_by: u64,
    pub(super) serial: i64,
    pub(super) showing: Showing,
    /// By retention, or by the application before its time.
    pub(super) is_deleted: bool,
    pub(super) end_lsn: Lsn,
    pub(super) partition: usize,
    pub(super) size_bytes: usize,
    pub(super) nature: Nature,
    pub(super) has_status: bool,
    /// It waits for an expression before it becomes an event.
    pub(super) has_expressions: bool,
    /// Its time had not come at its commit.
    pub(super) is_scheduled: bool,
    /// An operator has asked to skip it.
    pub(super) is_skipped: bool,
}

impl Row {
    pub(super) fn table(&self) -> u16 {
        self.has_status.into()
    }

    pub(super) fn commit(&self) -> Commit {
        Commit { lsn: Lsn(self.end_lsn.0 - 1), xid: self.xid as u32, time_us: self.end_lsn.0.cast_signed() }
    }
}

#[derive(Default)]
pub(super) struct Database {
    pub(super) tables: Vec<Table>,
    pub(super) rows: Vec<Row>,
    /// The open transactions, each with its id and its rows.
    open: Vec<(u64, Vec<Row>)>,
    pub(super) has_synchronous_standby: bool,
    /// The commits that the stream has and that queries cannot see yet. With such a standby, they wait for it.
    pub(super) invisible_xids: Vec<u64>,
    pub(super) bad_in_100: u8,
    pub(super) left_out_in_100: u8,
    pub(super) expressions_in_100: u8,
    next_xid: u64,
    pub(super) wal_end: Lsn,
    pub(super) confirmed: Lsn,
    /// The slot is saved only now and then, so a crash takes it back to here.
    pub(super) confirmed_on_disk: Lsn,
    pub(super) stored_position: Lsn,
    pub(super) horizon: u64,
    pub(super) parked: HashSet<usize>,
    pub(super) marked: HashSet<usize>,
    /// The row of each held event, by the event's number.
    pub(super) held: BTreeMap<i64, usize>,
    pub(super) scheduled_in_100: u8,
    /// The row of each entry on the schedule, by the entry's number.
    pub(super) schedule: BTreeMap<i64, usize>,
    /// The last number that a held event or an entry got.
    pub(super) last_number: i64,
    /// The scheduled rows whose time has come.
    pub(super) due: HashSet<usize>,
    pub(super) pauses: Pauses,
}

impl Database {
    pub(super) fn take_xid(&mut self) -> u64 {
        self.next_xid += 1;
        self.next_xid - 1
    }

    /// The rows get their serials now, and so in another order than they commit in.
    pub(super) fn begin(&mut self, random: &mut Rng) {
        let xid = self.take_xid();
        let rows = (0..[0, 1, 1, 1, 2, 3, 12][random.usize(..7)]).map(|_| self.new_row(xid, random)).collect();
        self.open.push((xid, rows));
    }

    fn new_row(&mut self, xid: u64, random: &mut Rng) -> Row {
        let has_expressions = random.u8(..100) < self.expressions_in_100;
        let nature = match random.u8(..100) {
            chance if chance < self.bad_in_100 => [Nature::Bad, Nature::Unmappable][random.usize(..2)],
            80.. if has_expressions => Nature::Excluded,
            _ => Nature::Good,
        };
        let showing = if random.u8(..100) < self.left_out_in_100 {
            [Showing::Hidden, Showing::Hidden, Showing::AsNoEvent][random.usize(..3)]
        } else {
            Showing::Faithful
        };
        let has_status = random.u8(..4) == 0;
        Row {
            xid,
            updated_by: xid,
            serial: self.tables[usize::from(has_status)].draw_serial(random),
            showing,
            is_deleted: false,
            end_lsn: Lsn::ZERO,
            partition: random.usize(..PARTITIONS),
            size_bytes: if random.u8(..20) == 0 { LARGEST_EVENT_BYTES } else { 10 },
            nature,
            has_expressions,
            is_skipped: false,
            is_scheduled: random.u8(..100) < self.scheduled_in_100,
            has_status,
        }
    }

    pub(super) fn open_transactions(&self) -> usize {
        self.open.len()
    }

    /// Commits any open transaction, so that ids and commits come in different orders.
    pub(super) fn commit_one(&mut self, random: &mut Rng) {
        let Some(index) = random.choice(0..self.open.len()) else { return };
        let (xid, rows) = self.open.swap_remove(index);
        self.invisible_xids.push(xid);
        self.wal_end.0 += random.u64(1..500);
        self.rows.extend(rows.into_iter().map(|row| Row { end_lsn: self.wal_end, ..row }));
    }

    /// Its serials are never used.
    pub(super) fn roll_back_one(&mut self, random: &mut Rng) {
        if let Some(index) = random.choice(0..self.open.len()) {
            self.open.swap_remove(index);
        }
    }

    /// Whether one of the relay's own tables has the row's event.
    pub(super) fn keeps(&self, row: usize) -> bool {
        self.parked.contains(&row) || self.is_held(row) || self.is_scheduled(row)
    }

    pub(super) fn is_held(&self, row: usize) -> bool {
        self.held.values().any(|held| *held == row)
    }

    pub(super) fn is_scheduled(&self, row: usize) -> bool {
        self.schedule.values().any(|scheduled| *scheduled == row)
    }

    pub(super) fn write_state(&mut self, write: StateWrite) -> Sample {
        self.stored_position = write.position;
        self.horizon = self.horizon.max(write.horizon.unwrap_or(0));
        let xmin = self.xmin();
        let own_xid = self.take_xid();
        self.wal_end.0 += 200;
        Sample { xmin, own_xid, flushed: self.wal_end }
    }

    pub(super) fn running(&self) -> impl Iterator<Item = u64> {
        self.open.iter().map(|(xid, _)| xid).chain(&self.invisible_xids).copied()
    }

    pub(super) fn xmin(&self) -> u64 {
        self.running().min().unwrap_or(self.next_xid)
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        Snapshot {
            xmax: self.next_xid as u32,
            running: self.running().map(|xid| xid as u32).collect(),
            has_synchronous_standbys: self.has_synchronous_standby,
        }
    }
}
