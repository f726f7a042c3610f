//! A Postgres that has only transactions, a WAL, one slot and the relay's tables.

use std::collections::{BTreeMap, HashSet, VecDeque};

use fastrand::Rng;
use pgwire_replication::Lsn;

use super::streaming::Streamer;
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

/// Rows are numbered in commit order.
#[derive(Debug, Clone, Copy)]
pub(super) struct Row {
    pub(super) xid: u64,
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
    pub(super) fn commit(&self) -> Commit {
        Commit { lsn: Lsn(self.end_lsn.0 - 1), xid: self.xid as u32, time_us: self.end_lsn.0.cast_signed() }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Frame {
    Begin(Commit),
    Row(usize),
    Commit(Lsn),
    Keepalive(Lsn),
    StreamBegin(u32),
    /// A row without a number never commits.
    StreamRow {
        xid: u32,
        subxid: u32,
        number: Option<usize>,
    },
    StreamAbort {
        xid: u32,
        subxid: u32,
    },
    StreamCommit(Commit, Lsn),
}

#[derive(Default)]
pub(super) struct Database {
    pub(super) rows: Vec<Row>,
    open_xids: Vec<u64>,
    pub(super) has_synchronous_standby: bool,
    /// The commits that the stream has, and that still wait for that standby.
    pub(super) unreplicated_xids: Vec<u64>,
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
    /// The scheduled rows that the application has deleted before their time.
    pub(super) cancelled: HashSet<usize>,
    pub(super) pauses: Pauses,
}

impl Database {
    pub(super) fn begin(&mut self) {
        self.open_xids.push(self.next_xid);
        self.next_xid += 1;
    }

    /// Commits any open transaction, so that ids and commits come in different orders. Returns false if there is none.
    pub(super) fn commit_one(&mut self, random: &mut Rng, bad_in_100: u8) -> bool {
        let Some(index) = random.choice(0..self.open_xids.len()) else { return false };
        let xid = self.open_xids.swap_remove(index);
        if self.has_synchronous_standby {
            self.unreplicated_xids.push(xid);
        }
        self.wal_end.0 += random.u64(1..500);
        for _ in 0..[0, 1, 1, 1, 2, 3, 12][random.usize(..7)] {
            let has_expressions = random.u8(..100) < self.expressions_in_100;
            let nature = match random.u8(..100) {
                chance if chance < bad_in_100 => [Nature::Bad, Nature::Unmappable][random.usize(..2)],
                80.. if has_expressions => Nature::Excluded,
                _ => Nature::Good,
            };
            self.rows.push(Row {
                xid,
                end_lsn: self.wal_end,
                partition: random.usize(..PARTITIONS),
                size_bytes: if random.u8(..20) == 0 { LARGEST_EVENT_BYTES } else { 10 },
                nature,
                has_expressions,
                is_skipped: false,
                is_scheduled: random.u8(..100) < self.scheduled_in_100,
                has_status: random.u8(..4) == 0,
            });
        }
        true
    }

    pub(super) fn is_held(&self, row: usize) -> bool {
        self.held.values().any(|held| *held == row)
    }

    pub(super) fn is_listed(&self, row: usize) -> bool {
        self.schedule.values().any(|listed| *listed == row)
    }

    pub(super) fn write_state(&mut self, write: StateWrite) -> Sample {
        self.stored_position = write.position;
        self.horizon = self.horizon.max(write.horizon.unwrap_or(0));
        let own_xid = self.next_xid;
        self.next_xid += 1;
        self.wal_end.0 += 200;
        Sample { xmin: self.running().min().unwrap_or(own_xid), own_xid, flushed: self.wal_end }
    }

    fn running(&self) -> impl Iterator<Item = u64> {
        self.open_xids.iter().chain(&self.unreplicated_xids).copied()
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        Snapshot {
            xmax: self.next_xid as u32,
            running: self.running().map(|xid| xid as u32).collect(),
            has_synchronous_standbys: self.has_synchronous_standby,
        }
    }
}

pub(super) struct Walsender {
    pub(super) sent: Lsn,
    transaction: VecDeque<Frame>,
    streamer: Option<Streamer>,
}

impl Walsender {
    pub(super) fn new(start: Lsn, is_streaming: bool) -> Self {
        Self { sent: start, transaction: VecDeque::new(), streamer: is_streaming.then(Streamer::default) }
    }

    pub(super) fn has_open(&self) -> bool {
        self.streamer.as_ref().is_some_and(Streamer::has_open)
    }

    pub(super) fn has_rolled_back(&self, subxid: u32) -> bool {
        self.streamer.as_ref().is_some_and(|streamer| streamer.rolled_back.contains(&subxid))
    }

    pub(super) fn in_transaction(&self) -> bool {
        !self.transaction.is_empty()
    }

    pub(super) fn next(&mut self, database: &Database, random: &mut Rng) -> Frame {
        // The protocol does not promise that a keepalive inside a transaction lies before its commit.
        if self.in_transaction() && random.u8(..10) == 0 {
            // That of a streamed one does, since the relay is then in no transaction.
            return Frame::Keepalive(match self.transaction.back() {
                Some(Frame::StreamCommit(commit, _)) => commit.lsn,
                _ => database.wal_end,
            });
        }
        if let Some(frame) = self.transaction.pop_front() {
            return frame;
        }
        let first = database.rows.partition_point(|row| row.end_lsn <= self.sent);
        if let Some(streamer) = self.streamer.as_mut()
            && random.bool()
            && let Some(piece) = streamer.piece(&database.rows, first, random)
        {
            return piece;
        }
        let Some(end_lsn) = database.rows.get(first).map(|row| row.end_lsn) else {
            self.sent = database.wal_end;
            return Frame::Keepalive(self.sent);
        };
        let commit = database.rows[first].commit();
        self.sent = end_lsn;
        if let Some(rest) = self.streamer.as_mut().and_then(|streamer| streamer.rest(commit.xid)) {
            self.transaction = rest;
            self.transaction.push_back(Frame::StreamCommit(commit, end_lsn));
            return self.next(database, random);
        }
        let rows = (first..database.rows.len()).take_while(|&row| database.rows[row].end_lsn == end_lsn);
        self.transaction = rows.map(Frame::Row).chain([Frame::Commit(end_lsn)]).collect();
        Frame::Begin(commit)
    }
}
