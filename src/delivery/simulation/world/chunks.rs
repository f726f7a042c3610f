//! The session's reading of chunks, in place of the stream.

use std::collections::VecDeque;

use pgwire_replication::Lsn;

use super::{Sabotage, World};
use crate::delivery::chunking::{Bounds, Chunking, Ending, SlotStatus, WalRange};
use crate::delivery::simulation::database::Database;
use crate::delivery::simulation::walsender::Frame;

const CHUNK_BYTES: u64 = 2000;

pub(super) struct Chunks {
    /// `None` once they have ended.
    plan: Option<Chunking>,
    frames: VecDeque<Frame>,
    has_left_stream: bool,
}

/// As the SQL function does, it ends after the commit that reaches a limit.
fn decode(database: &Database, bounds: Bounds) -> (VecDeque<Frame>, WalRange) {
    let (mut frames, mut range) = (VecDeque::new(), WalRange::at(bounds.from));
    let mut number = database.rows.partition_point(|row| row.end_lsn <= bounds.from);
    for rows in database.rows[number..].chunk_by(|one, other| one.end_lsn == other.end_lsn) {
        if rows[0].end_lsn > bounds.to {
            break;
        }
        frames.push_back(Frame::Begin(rows[0].commit()));
        for row in rows {
            frames.push_back(Frame::Row(number));
            range.add(row.size_bytes);
            number += 1;
        }
        frames.push_back(Frame::Commit(rows[0].end_lsn));
        if frames.len() >= bounds.frames as usize {
            range.to = rows[0].end_lsn;
            return (frames, range);
        }
    }
    range.to = bounds.to;
    (frames, range)
}

impl World {
    /// Now and then, after a commit in the stream.
    pub(super) fn consider_chunks(&mut self, end_lsn: Lsn) {
        let session = &mut self.session;
        if self.spool_limit_bytes.is_some()
            && self.lifecycle.may_read_chunks(self.now)
            && session.chunks.is_none()
            && session.spool.is_empty()
            && self.random.u8(..10) == 0
        {
            let mut seen = WalRange::at(Lsn(end_lsn.0.saturating_sub(100)));
            seen.add(10);
            seen.to = end_lsn;
            let plan = Some(Chunking::new(CHUNK_BYTES, seen, Lsn::ZERO));
            session.chunks = Some(Chunks { plan, frames: VecDeque::new(), has_left_stream: false });
        }
    }

    pub(super) fn next_of_chunk(&mut self) -> Option<Frame> {
        let chunks = self.session.chunks.as_mut()?;
        if let Some(frame) = chunks.frames.pop_front() {
            return Some(frame);
        }
        if let Some(plan) = &mut chunks.plan {
            let slot_status =
                SlotStatus { restart: plan.position(), wal_end: self.database.wal_end, headroom_bytes: u64::MAX };
            // Any chunk may fail, or meet a large transaction.
            match plan.next(slot_status) {
                Ok(bounds) if self.random.u8(..10) > 0 => {
                    let (frames, mut range) = decode(&self.database, bounds);
                    if self.sabotage == Some(Sabotage::TakeChunksLimitForItsEnd) {
                        range.to = bounds.to;
                    }
                    chunks.frames = frames;
                    chunks.frames.push_back(Frame::Keepalive(range.to));
                    chunks.has_left_stream = true;
                    plan.read(range);
                }
                _ => chunks.plan = None,
            }
        } else if !chunks.has_left_stream || self.sabotage == Some(Sabotage::ReturnToOldStream) {
            self.session.chunks = None;
        } else {
            self.lifecycle.chunks_ended(&Ending::CaughtUp, true, self.now);
        }
        None
    }
}
