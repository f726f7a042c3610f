//! The session's reading of the stream, with the spool between the server and the dispatcher.

use super::{Sabotage, Session, World};
use crate::delivery::simulation::database::{PARTITIONS, Showing};
use crate::delivery::simulation::walsender::Frame;
use crate::delivery::{Activity, Finding, Item, SpoolFailure};

impl World {
    pub(super) fn read(&mut self) -> Result<(), String> {
        self.take_snapshot_if_due();
        if let Err(finding) = self.session.intake.flush(&mut self.session.delivery, self.now) {
            self.start_over(finding);
            return Ok(());
        }
        if self.lifecycle.passed_unstreamed(self.database.confirmed).is_some() {
            self.lifecycle.stream_again(self.now);
        }
        // Otherwise a run with streaming would get through few events while there are faults.
        let frame = loop {
            if !self.wants_frames() {
                return Ok(());
            }
            match self.next_frame()? {
                Some(frame) => break frame,
                None if self.random.u8(..8) > 0 => {}
                None => return Ok(()),
            }
        };
        self.session.delivery.dispatcher.set_behind(self.random.u8(..8) == 0);
        self.session.delivery.dispatcher.set_partitions(PARTITIONS);
        match (self.take_frame(frame), frame) {
            (Err(finding), _) => self.start_over(finding),
            (Ok(()), Frame::Commit(end_lsn)) => self.consider_chunks(end_lsn),
            _ => {}
        }
        Ok(())
    }

    fn wants_frames(&self) -> bool {
        let Session { delivery, intake, activity, must_reread, in_transaction, .. } = &self.session;
        (*activity == Activity::Stream && delivery.has_room() || self.is(Sabotage::ReadPastTheBound))
            && (intake.has_room() || self.is(Sabotage::ReadPastTheIntake))
            && (*in_transaction || !self.lifecycle.is_draining())
            && !must_reread
    }

    fn start_over(&mut self, finding: Finding) {
        self.finding = Some(finding);
        self.restart();
    }

    fn take_frame(&mut self, frame: Frame) -> Result<(), Finding> {
        let item = match frame {
            Frame::Begin(commit) => {
                self.session.in_transaction = true;
                Item::Begin(commit)
            }
            Frame::Commit(end_lsn) => {
                self.session.in_transaction = false;
                if self.is(Sabotage::CommitOvertakesWaitingRows) {
                    self.session.delivery.dispatcher.commit(end_lsn);
                }
                Item::Commit(end_lsn)
            }
            Frame::Keepalive(wal_end) if self.is(Sabotage::TrustKeepaliveInsideTransaction) => Item::Commit(wal_end),
            Frame::Keepalive(wal_end) => Item::Keepalive(wal_end),
            Frame::Row(number) if self.database.rows[number].showing == Showing::Hidden => return Ok(()),
            Frame::Row(number) => self.item(number),
            _ => unreachable!("the spool takes the rest"),
        };
        let Session { intake, delivery, .. } = &mut self.session;
        intake.add(item, delivery, self.now)?;
        match frame {
            Frame::Row(number) if self.sabotage == Some(Sabotage::TakePositionFromFirstRow) => {
                intake.add(Item::Commit(self.database.rows[number].end_lsn), delivery, self.now)
            }
            _ => Ok(()),
        }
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
                Err(failure) => Err(failure),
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
                            return Err(SpoolFailure::UntoldRollback);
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
        if let Err(failure) = &outcome
            && sabotage != Some(Sabotage::ReadOnAfterSpoolFailure)
        {
            self.session.must_reread = true;
            self.lifecycle.must_reread(end_lsn, failure, self.now);
        }
        Ok(outcome.unwrap_or(None))
    }
}
