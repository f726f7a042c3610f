//! The server's side of the stream: the frames that it sends of the WAL.

use std::collections::VecDeque;

use fastrand::Rng;
use pgwire_replication::Lsn;

use super::database::Database;
use super::streaming::Streamer;
use crate::delivery::Commit;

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
