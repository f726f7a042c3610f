//! Sorts the blocks of open transactions into the spool, and gives each transaction back at its commit.

use std::collections::HashSet;

use pgwire_replication::Lsn;

use super::Relations;
use super::temporary_pages::TemporaryPages;
use crate::config::Settings;
use crate::delivery::{Replay, Spool, SpoolFailure};
use crate::mapping::LOGICAL_PREFIX;
use crate::mapping::messages::signatures::{self, Signatures};
use crate::pgoutput::{Begin, Message, UPDATE_HEAD_BYTES};

/// A transaction that has to be read again, without streaming.
pub(crate) struct Reread {
    pub(crate) failure: SpoolFailure,
    /// Where its commit ends.
    pub(crate) end: Lsn,
}

pub(super) enum Replayed {
    Begin(Begin),
    /// In the form that it has inside a block.
    Frame(Vec<u8>),
    Commit {
        end_lsn: u64,
    },
}

struct Committed {
    /// Until it has been given out.
    begin: Option<Begin>,
    replay: Replay,
    end_lsn: u64,
}

pub(super) struct OpenTransactions {
    spool: Spool<TemporaryPages>,
    /// How much has been cut from the frame that is arriving, and the most that the spool takes. The replay needs as much
    /// room again, beside the spool's.
    cut_bytes: u64,
    most_cut_bytes: u64,
    /// The transaction whose block is being read.
    pub(super) block: Option<u32>,
    /// The relations that were last described as no outbox.
    foreign: HashSet<u32>,
    /// Those whose rows were ever left out for that.
    passed_over: HashSet<u32>,
    committed: Option<Committed>,
    /// Once this is set, nothing more may be read.
    pub(super) reread: Option<Reread>,
}

impl OpenTransactions {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            spool: Spool::new(TemporaryPages::default(), settings.spool_limit_bytes),
            cut_bytes: 0,
            most_cut_bytes: settings.spool_limit_bytes / 4,
            block: None,
            foreign: HashSet::new(),
            passed_over: HashSet::new(),
            committed: None,
            reread: None,
        }
    }

    pub(super) fn start_block(&mut self, xid: u32, is_first: bool) {
        self.block = Some(xid);
        if is_first {
            self.spool.begin(xid);
        }
    }

    pub(super) fn is_foreign(&self, relation: u32) -> bool {
        self.foreign.contains(&relation)
    }

    /// Descriptions are kept whatever their table, because the server takes them for known once their transaction commits.
    pub(super) fn keep(
        &mut self,
        xid: u32,
        subxid: u32,
        message: &Message<'_>,
        frame: &[u8],
        relations: &Relations,
        signatures: &Signatures,
    ) {
        self.cut_bytes = if let Message::Piece(piece) = message { self.cut_bytes + piece.len() as u64 } else { 0 };
        let kept = match message {
            Message::Piece(_) if self.cut_bytes > self.most_cut_bytes => {
                return self.spool.give_up(xid, SpoolFailure::Full);
            }
            Message::Piece(_) => frame,
            Message::Relation(relation) if relations.may_be_ours(relation) => {
                self.foreign.remove(&relation.oid);
                frame
            }
            Message::Relation(relation) => {
                self.foreign.insert(relation.oid);
                frame
            }
            Message::Insert { relation, .. } | Message::Update { relation } if self.is_foreign(*relation) => {
                self.passed_over.insert(*relation);
                return;
            }
            Message::Update { .. } => &frame[..UPDATE_HEAD_BYTES],
            Message::Logical { prefix: LOGICAL_PREFIX, .. } if signatures.may_want_next() => {
                return self.spool.give_up(xid, SpoolFailure::Message);
            }
            Message::Logical { prefix: signatures::PREFIX, content, .. }
                if signatures.verify(content, xid) == Some(true) =>
            {
                return self.spool.give_up(xid, SpoolFailure::Message);
            }
            Message::Insert { .. }
            | Message::Type { .. }
            | Message::Logical { prefix: LOGICAL_PREFIX | signatures::PREFIX, .. } => frame,
            _ => return,
        };
        self.spool.keep(xid, subxid, kept);
    }

    /// Has this transaction read again without streaming, once it has committed.
    pub(super) fn leave_for_reread(&mut self, xid: u32) {
        self.spool.give_up(xid, SpoolFailure::Incomplete);
    }

    pub(super) fn abort(&mut self, xid: u32, subxid: u32) {
        self.spool.abort(xid, subxid);
    }

    /// Returns the savepoints that Postgres must vouch for before the replay.
    pub(super) fn commit(&mut self, begin: Begin, end_lsn: u64) -> Vec<u32> {
        match self.spool.commit(begin.xid) {
            Ok(replay) => {
                self.committed.insert(Committed { begin: Some(begin), replay, end_lsn }).replay.savepoints().collect()
            }
            Err(failure) => {
                self.reread = Some(Reread { failure, end: Lsn(end_lsn) });
                Vec::new()
            }
        }
    }

    /// Gives up the replay that is under way.
    pub(super) fn give_up(&mut self, failure: SpoolFailure) {
        if let Some(committed) = self.committed.take() {
            self.reread = Some(Reread { failure, end: Lsn(committed.end_lsn) });
        }
    }

    /// Whose a relation is was only guessed while its transaction was open.
    pub(super) fn found_ours(&mut self, relation: u32) {
        if self.passed_over.contains(&relation) {
            self.give_up(SpoolFailure::Incomplete);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.spool.is_empty()
    }

    pub(super) fn is_replaying(&self) -> bool {
        self.committed.is_some()
    }

    pub(super) fn next_replayed(&mut self) -> Option<Replayed> {
        let committed = self.committed.as_mut()?;
        if let Some(begin) = committed.begin.take() {
            return Some(Replayed::Begin(begin));
        }
        match self.spool.next(&mut committed.replay) {
            Ok(Some(frame)) => Some(Replayed::Frame(frame)),
            Ok(None) => self.committed.take().map(|committed| Replayed::Commit { end_lsn: committed.end_lsn }),
            Err(failure) => {
                self.give_up(failure);
                None
            }
        }
    }
}
