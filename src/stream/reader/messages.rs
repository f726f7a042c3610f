//! What each message of the stream means: a transaction's bounds, a row, or an event that `emit` wrote.

use std::sync::Arc;
use std::time::Instant;

use pgwire_replication::Lsn;

use super::{Interruption, Reader};
use crate::clock::POSTGRES_EPOCH_US;
use crate::delivery::{Commit, DeliveryState, Item};
use crate::error::{Error, Result};
use crate::mapping::messages::signatures::{self, Verdict};
use crate::mapping::{LOGICAL_PREFIX, Mapped, Mapper, Origin, UnsentCause, oversized};
use crate::pgoutput::{Begin, DecodeError, Message, Tuple};
use crate::pipeline::RawRow;
use crate::stream::no_events;
use crate::stream::open_transactions::Replayed;
use crate::stream::relations::OutboxRelation;

impl Reader {
    pub(super) fn take(
        &mut self,
        frame: &[u8],
        delivery: &mut DeliveryState,
        now: Instant,
    ) -> Result<Option<Interruption>> {
        let Some(xid) = self.open.block else {
            return self.apply(Message::decode(frame).map_err(undecodable)?, delivery, now);
        };
        match Message::decode_in_block(frame).map_err(undecodable)? {
            (_, Message::StreamStop) => self.open.block = None,
            // Only without streaming does the server tell where such a transaction committed.
            (_, Message::Origin { name, .. }) if self.applied.is_from_old_server(&name) => {
                self.open.leave_for_reread(xid)
            }
            (subxid, message) => {
                self.open.keep(xid, subxid.unwrap_or(xid), &message, frame, &self.relations, &self.signatures)
            }
        }
        Ok(None)
    }

    pub(super) fn replay(&mut self, delivery: &mut DeliveryState, now: Instant) -> Result<Option<Interruption>> {
        match self.open.next_replayed() {
            Some(Replayed::Begin(begin)) => self.apply(Message::Begin(begin), delivery, now),
            Some(Replayed::Frame(frame)) => {
                self.apply(Message::decode_in_block(&frame).map_err(undecodable)?.1, delivery, now)
            }
            Some(Replayed::Commit { end_lsn }) => self.apply(Message::Commit { end_lsn }, delivery, now),
            None => Ok(None),
        }
    }

    pub(super) fn pass_on(
        &mut self,
        item: Item<Arc<RawRow>>,
        delivery: &mut DeliveryState,
        now: Instant,
    ) -> Option<Interruption> {
        self.intake.add(item, delivery, now).err().map(Interruption::StartOver)
    }

    fn apply(
        &mut self,
        message: Message<'_>,
        delivery: &mut DeliveryState,
        now: Instant,
    ) -> Result<Option<Interruption>> {
        match message {
            Message::Begin(begin) => {
                if self.transaction.replace(begin).is_some() {
                    return Err(broken("a transaction began inside another"));
                }
                self.ordinal = 0;
                self.no_events.begin(begin.xid, now);
                let commit = Commit {
                    lsn: Lsn(begin.final_lsn),
                    xid: begin.xid,
                    time_us: begin.commit_time_us.saturating_add(POSTGRES_EPOCH_US),
                };
                return Ok(self.pass_on(Item::Begin(commit), delivery, now));
            }
            Message::Origin { name, commit_end_lsn } => {
                if self.applied.was_delivered(&name, Lsn(commit_end_lsn)) {
                    self.no_events.declare();
                }
            }
            Message::Commit { end_lsn } => {
                self.transaction.take().ok_or_else(|| broken("a commit came outside a transaction"))?;
                self.received = self.received.max(Lsn(end_lsn));
                self.pass_on(Item::Commit(Lsn(end_lsn)), delivery, now);
                if self.open.is_empty() {
                    self.source.committed(Lsn(end_lsn), now);
                }
            }
            Message::StreamStart { .. } | Message::StreamCommit { .. } if self.transaction.is_some() => {
                return Err(broken("a transaction began inside another"));
            }
            Message::StreamStart { xid, is_first } => {
                self.source.met_large_transaction();
                self.open.start_block(xid, is_first);
            }
            Message::StreamStop => return Err(broken("a part of a streamed transaction ended that had not begun")),
            Message::StreamAbort { xid, subxid } => self.open.abort(xid, subxid),
            Message::StreamCommit { begin, end_lsn } => {
                let savepoints = self.open.commit(begin, end_lsn);
                return Ok((!savepoints.is_empty()).then_some(Interruption::Savepoints(savepoints)));
            }
            Message::Piece(piece) => self.pieces.add(piece),
            Message::Insert { relation, tuple } => {
                let outcome = self.inserted(relation, tuple, delivery, now);
                self.pieces.forget();
                return outcome;
            }
            Message::Logical { transactional: true, prefix: signatures::PREFIX, content, .. } => {
                if let Some(begin) = self.transaction {
                    self.signatures.note(content, begin.xid);
                }
            }
            Message::Logical { transactional: true, prefix: LOGICAL_PREFIX, content, cut_from } => {
                self.emitted(content, cut_from, delivery, now)?;
                self.pieces.forget();
            }
            Message::Logical { transactional: false, prefix: no_events::PREFIX, content, .. } => {
                self.no_events.announced(content)
            }
            Message::Relation(relation) => return Ok(Some(Interruption::Relation(relation))),
            Message::Type { oid, namespace, name } => self.relations.learn_type(oid, &namespace, &name),
            Message::Update { relation } if self.relations.get(relation).flatten().is_some() => {
                self.complaints.updated(&self.settings.rules, now)?
            }
            Message::Update { .. } | Message::Logical { .. } | Message::Other => {}
        }
        Ok(None)
    }

    fn emitted(
        &mut self,
        content: &[u8],
        cut_from: Option<usize>,
        delivery: &mut DeliveryState,
        now: Instant,
    ) -> Result<()> {
        const MAY_BE_FORGED: &str = "the message is not signed: either its transaction was open while the relay was upgraded, \
            or outbox_relay.emit did not write it. Retry it only if it is the application's";
        let begin = self.transaction.ok_or_else(|| broken("an event came outside a transaction"))?;
        let verdict = self.signatures.judge(begin.xid, begin.commit_time_us.saturating_add(POSTGRES_EPOCH_US));
        match verdict {
            Verdict::ForOtherRelays => {}
            Verdict::Unsigned => self.complaints.unsigned(content, &mut self.mapper, now),
            Verdict::Publish | Verdict::Park => {
                let origin = next_origin(self.transaction, &mut self.ordinal, None)?;
                let refusal = (verdict == Verdict::Park).then(|| MAY_BE_FORGED.into());
                let event = match (cut_from, refusal) {
                    (Some(bytes), refusal) => {
                        oversized::message(content, self.pieces.take(vec![(0, bytes)], false)?, refusal, origin)
                    }
                    (None, Some(refusal)) => Mapper::refuse_message(content, refusal, origin),
                    (None, None) => self.mapper.map_message(content, origin),
                };
                self.pass_on(Item::Mapped(Mapped::Event(event)), delivery, now);
            }
        }
        Ok(())
    }

    fn inserted(
        &mut self,
        relation: u32,
        tuple: Tuple<'_>,
        delivery: &mut DeliveryState,
        now: Instant,
    ) -> Result<Option<Interruption>> {
        let Some(source) = self.relations.get(relation).ok_or_else(|| broken("a row came before its table"))? else {
            return Ok(None);
        };
        if tuple.len() != source.version.columns.len() {
            return Err(broken("a row does not match its table's columns"));
        }
        let origin = next_origin(self.transaction, &mut self.ordinal, Some(source))?;
        if self.no_events.applies || source.moved.include(tuple.clone()) {
            let cause = if self.no_events.applies { UnsentCause::Declared } else { UnsentCause::Excluded };
            let row = source.version.unsent(tuple, origin, cause);
            return Ok(self.pass_on(Item::Mapped(Mapped::NoEvent(row)), delivery, now));
        }
        let raw = || RawRow {
            source: source.version.clone(),
            origin,
            values: tuple.clone().map(|value| value.map(<[u8]>::to_vec)).collect(),
        };
        let cut_bytes: usize =
            tuple.cuts().filter(|(index, _)| source.version.may_use(*index)).map(|(_, bytes)| bytes).sum();
        let item = if cut_bytes > 0 {
            let bytes = cut_bytes + tuple.clone().flatten().map(<[u8]>::len).sum::<usize>();
            let cut = self.pieces.take(tuple.cuts().collect(), self.is_raw)?;
            Item::Mapped(Mapped::Event(oversized::row(&source.version, tuple, bytes, Some(cut), origin)))
        } else if self.is_raw && !tuple.clone().flatten().all(<[u8]>::is_ascii) {
            return Ok(Some(Interruption::Unconverted(raw())));
        } else if source.version.needs_postgres()
            || source.version.may_be_incomplete(tuple.clone())
            || self.intake.has_incomplete_rows()
        {
            Item::Unmapped(Arc::new(raw()))
        } else {
            self.mapper
                .map_row(&source.version, tuple.clone(), origin)
                .map_or_else(|_| Item::Unmapped(Arc::new(raw())), Item::Mapped)
        };
        self.pass_on(item, delivery, now);
        Ok(None)
    }
}

fn next_origin(transaction: Option<Begin>, ordinal: &mut u64, source: Option<&OutboxRelation>) -> Result<Origin> {
    let begin = transaction.ok_or_else(|| broken("an event came outside a transaction"))?;
    *ordinal += 1;
    Ok(Origin {
        table: source.and_then(|source| source.table),
        has_status: source.is_some_and(|source| source.has_status),
        xid: Some(begin.xid),
        // A replica's position moves record by record, so it passes the commit's first byte only with all of it.
        lsn: begin.final_lsn.saturating_add(1),
        ordinal: *ordinal,
        commit_time_us: begin.commit_time_us.saturating_add(POSTGRES_EPOCH_US),
        ..Origin::default()
    })
}

fn undecodable(error: DecodeError) -> Error {
    broken(&error.to_string())
}

fn broken(what: &str) -> Error {
    Error::unavailable(format!("cannot decode what postgres sent: {what}"))
}
