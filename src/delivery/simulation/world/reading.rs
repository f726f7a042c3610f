//! The session's reading of the stream, with the spool between the server and the dispatcher.

use super::{Sabotage, Session, World, event};
use crate::delivery::simulation::database::{Frame, PARTITIONS};
use crate::delivery::{Doubt, Resume};

impl World {
    pub(super) fn read(&mut self) -> Result<(), String> {
        let Session { dispatcher, resume, .. } = &self.session;
        if *resume == Resume::Unknown || !dispatcher.has_room() && !self.is(Sabotage::ReadPastTheBound) {
            return Ok(());
        }
        if self.unstreamed_until.take_if(|end| *end <= self.database.confirmed).is_some() {
            self.restart();
            return Ok(());
        }
        // Otherwise a run with streaming would get through few events while there are faults.
        let number = self.session.number;
        let frame = loop {
            match self.next_frame()? {
                Some(frame) => break frame,
                None if self.session.number == number && self.random.u8(..8) > 0 => {}
                None => return Ok(()),
            }
        };
        let (sabotage, Session { dispatcher, resume, .. }) = (self.sabotage, &mut self.session);
        dispatcher.set_behind(self.random.u8(..8) == 0);
        dispatcher.set_partitions(PARTITIONS);
        let mut finding = None;
        match frame {
            Frame::Begin(commit) => finding = resume.begin(dispatcher, commit).err(),
            Frame::Commit(end_lsn) => resume.commit(dispatcher, end_lsn),
            Frame::Keepalive(wal_end) if sabotage == Some(Sabotage::TrustKeepaliveInsideTransaction) => {
                dispatcher.commit(wal_end)
            }
            Frame::Keepalive(wal_end) => finding = resume.keepalive(dispatcher, wal_end).err(),
            Frame::Row(number) => {
                let row = self.database.rows[number];
                resume.admit(dispatcher, event(&mut self.arena, number, &row), self.now);
                if sabotage == Some(Sabotage::TakePositionFromFirstRow) {
                    dispatcher.commit(row.end_lsn);
                }
            }
            _ => unreachable!("the spool takes the rest"),
        }
        if finding.is_some() {
            self.finding = finding;
            self.restart();
        } else if let Frame::Commit(end_lsn) = frame {
            self.consider_chunks(end_lsn);
        }
        Ok(())
    }

    /// The next frame as it would be without streaming, if there is one yet.
    fn next_frame(&mut self) -> Result<Option<Frame>, String> {
        if self.session.chunks.is_some() {
            return Ok(self.next_of_chunk());
        }
        let (sabotage, Session { walsender, spool, replay, .. }) = (self.sabotage, &mut self.session);
        let (outcome, end_lsn) = if let Some((replaying, end_lsn)) = replay {
            let end_lsn = *end_lsn;
            let frame = match spool.next(replaying) {
                Ok(Some(frame)) if frame.is_empty() => return Err("a row that was rolled back was replayed".to_owned()),
                Ok(Some(frame)) => Ok(Frame::Row(usize::from_le_bytes(frame.try_into().map_err(|_| "a torn frame")?))),
                Ok(None) => {
                    *replay = None;
                    Ok(Frame::Commit(end_lsn))
                }
                Err(doubt) => Err(doubt),
            };
            (frame.map(Some), end_lsn)
        } else {
            if !walsender.in_transaction() && !walsender.has_open() && !spool.is_empty() {
                return Err("the spool keeps something of a transaction that has ended".to_owned());
            }
            match walsender.next(&self.database, &mut self.random) {
                Frame::StreamCommit(commit, end_lsn) => {
                    let begun = spool.commit(commit.xid).and_then(|committed| {
                        let is_untold = committed.savepoints().any(|subxid| walsender.has_rolled_back(subxid));
                        if is_untold && sabotage != Some(Sabotage::TrustSavepoints) {
                            return Err(Doubt::UntoldRollback);
                        }
                        *replay = Some((committed, end_lsn));
                        Ok(Some(Frame::Begin(commit)))
                    });
                    (begun, end_lsn)
                }
                Frame::StreamBegin(xid) => {
                    spool.begin(xid);
                    return Ok(None);
                }
                Frame::StreamRow { xid, subxid, number } => {
                    spool.keep(xid, subxid, number.map(usize::to_le_bytes).as_ref().map_or(&[], |bytes| bytes));
                    return Ok(None);
                }
                Frame::StreamAbort { xid, subxid } => {
                    spool.abort(xid, subxid);
                    return Ok(None);
                }
                frame => return Ok(Some(frame)),
            }
        };
        if outcome.is_err() && sabotage != Some(Sabotage::ReadOnInDoubt) {
            self.unstreamed_until = Some(end_lsn);
            self.restart();
        }
        Ok(outcome.unwrap_or(None))
    }
}
