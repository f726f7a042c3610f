//! Turns the frames of the stream into events and positions for the dispatcher.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

use super::Relations;
use super::applied::Applied;
use super::complaints::Complaints;
use super::cut_pieces::CutPieces;
use super::mapping_task::MappingTask;
use super::no_events::{self, NoEvents};
use super::open_transactions::{OpenTransactions, Replayed, Reread};
use super::relations::OutboxRelation;
use super::source::FrameSource;
use crate::clock::{POSTGRES_EPOCH_US, sleep_until};
use crate::config::Settings;
use crate::delivery::bottleneck::Bottleneck;
use crate::delivery::{Commit, DeliveryState, Finding, Intake, Item, SpoolFailure};
use crate::error::{Error, Result};
use crate::mapping::messages::signatures::{self, Signatures, SigningKey, Verdict};
use crate::mapping::{LOGICAL_PREFIX, Mapped, Mapper, Origin, UnsentCause, oversized};
use crate::pgoutput::{Begin, DecodeError, Message, Relation, Subject, Trimmer, Tuple};
use crate::pipeline::{Context, Evaluator, RawRow};
use crate::postgres::store;
use crate::postgres::store::state::handover::Handover;
use crate::postgres::{Frame, Replication, Report, Server, Sql, streaming, visibility};
use crate::telemetry::{Concern, Health};

/// The spool always has more to give, and the relay's other work waits for as long as a turn lasts.
const MOST_REPLAYED_PER_TURN: usize = 1024;
const INTAKE_BYTES: usize = 2 << 20;
/// A commit that waits longer for its standby is reported.
const USUAL_COMMIT_TIME: Duration = Duration::from_secs(5);
const FAILURE_DELAY: Duration = Duration::from_secs(5);

/// A frame that the reader cannot deal with alone.
pub(crate) enum Interruption {
    /// To be passed to [`Reader::learn`] before reading on.
    Relation(Relation),
    /// To be converted, and passed to [`Reader::admit_converted`] before reading on.
    Unconverted(RawRow),
    /// To be passed to [`Reader::check_savepoints`] before reading on.
    Savepoints(Vec<u32>),
    /// A commit may still wait for a synchronous standby. [`Reader::check_commit`] is to be called before reading on.
    Commit,
    /// A transaction may have called `no_events`. [`Reader::check_no_events`] is to be called before reading on.
    NoEvents,
    Warning(Report),
    ReplyWanted,
    StartOver(Finding),
}

/// What the reader must know from the database, in order to understand the logical messages of our SQL functions, and the
/// origins of transactions.
pub(crate) struct MessageFacts {
    signing_key: Option<SigningKey>,
    no_events_candidates: HashSet<u32>,
    handovers: Vec<Handover>,
}

impl MessageFacts {
    pub(crate) async fn read(sql: &Sql) -> Result<Self> {
        Ok(Self {
            signing_key: store::signing_key::read(sql).await?,
            no_events_candidates: store::no_events::candidates(sql).await?,
            handovers: Handover::read_all(sql).await?,
        })
    }
}

pub(crate) struct Reader {
    /// The stream's text is in the database's encoding.
    pub(crate) is_raw: bool,
    pub(crate) source: FrameSource,
    relations: Relations,
    settings: Arc<Settings>,
    mapper: Mapper,
    signatures: Signatures,
    no_events: NoEvents,
    applied: Applied,
    open: OpenTransactions,
    intake: Intake<Arc<RawRow>>,
    mapping: MappingTask,
    asks_registry: Arc<AtomicBool>,
    health: Health,
    pieces: CutPieces,
    complaints: Complaints,
    transaction: Option<Begin>,
    ordinal: u64,
    /// How the stream has failed, and until when that waits for the rows before it to be passed on.
    failure: Option<(Error, Instant)>,
    /// The furthest position that the server has reported.
    pub(crate) received: Lsn,
}

impl Reader {
    pub(crate) fn new(
        stream: Replication,
        relations: Relations,
        facts: MessageFacts,
        context: &Context,
        server: &Server,
    ) -> Self {
        let settings = &context.settings;
        let mapper = Mapper::new(settings.rules.clone());
        let evaluator = Evaluator::new(server, settings, true);
        let has_other_sources =
            settings.tables.len() > 1 || !settings.table_patterns.is_empty() || settings.logical_messages;
        Self {
            is_raw: false,
            source: FrameSource::new(stream, server, settings),
            relations,
            settings: settings.clone(),
            mapper,
            signatures: Signatures::new(facts.signing_key, &settings.slot, settings.logical_messages),
            no_events: NoEvents::new(facts.no_events_candidates),
            applied: Applied::new(facts.handovers.into_iter().find(|handover| handover.slot == settings.slot)),
            open: OpenTransactions::new(settings),
            intake: Intake::new(INTAKE_BYTES, has_other_sources, fastrand::u64(..)),
            asks_registry: evaluator.asks_registry(),
            mapping: MappingTask::new(evaluator, &context.health),
            health: context.health.clone(),
            pieces: CutPieces::new(&context.health),
            complaints: Complaints::default(),
            transaction: None,
            ordinal: 0,
            failure: None,
            received: Lsn::ZERO,
        }
    }

    /// Waits for more frames, or for rows to have been evaluated. Safe to cancel.
    pub(crate) async fn fill(&mut self, is_last_transaction: bool) -> Result<()> {
        let wants_frames = self.wants_frames(is_last_transaction);
        let read = async { if self.open.is_replaying() { Ok(()) } else { self.source.fill().await } };
        let snapshot_at = self.intake.next_snapshot_at(Instant::now());
        let ask_at = snapshot_at.into_iter().chain(self.no_events.question().map(|(_, at)| at)).min();
        tokio::select! {
            biased;
            mapped = self.mapping.finish(&mut self.intake) => mapped,
            () = sleep_until(ask_at) => Ok(()),
            read = read, if wants_frames => read,
        }
    }

    pub(crate) fn wants_frames(&self, is_last_transaction: bool) -> bool {
        self.intake.has_room()
            && self.failure.is_none()
            && !self.pieces.is_stuck()
            && self.no_events.question().is_none()
            && self.open.reread.is_none()
            && (self.transaction.is_some() || !is_last_transaction)
    }

    /// Whether the dispatcher has been given all that was read.
    pub(crate) fn is_empty(&self) -> bool {
        self.intake.is_empty() && self.failure.is_none()
    }

    /// What the reading waits for, if it is behind.
    pub(crate) fn waits_for(&self, now: Instant) -> Option<Bottleneck> {
        let is_mapping = !self.intake.is_empty() && self.intake.next_snapshot_at(now).is_none();
        let is_behind = self.source.is_behind() || !self.intake.has_room() || self.intake.is_stuck();
        if is_mapping && self.asks_registry.load(Ordering::Relaxed) {
            Some(Bottleneck::Registry)
        } else {
            is_behind.then_some(if is_mapping { Bottleneck::Expressions } else { Bottleneck::Postgres })
        }
    }

    /// Whether it has come to a table that the slot has yet to take on. Nothing more may be read then.
    pub(crate) fn meets_newcomer(&self) -> bool {
        self.relations.meets_newcomer
    }

    /// The transaction that it cannot get past while open transactions are streamed.
    pub(crate) fn reread(&self) -> Option<&Reread> {
        self.open.reread.as_ref()
    }

    /// Whether rows wait that cannot be evaluated, or not be kept.
    pub(crate) fn is_stuck(&self) -> bool {
        self.intake.is_stuck() || self.pieces.is_stuck()
    }

    /// Works through the frames that have been read, while the dispatcher has room. With `is_last_transaction`, it
    /// starts no new transaction.
    pub(crate) fn pump(
        &mut self,
        delivery: &mut DeliveryState,
        is_last_transaction: bool,
        now: Instant,
    ) -> Result<Option<Interruption>> {
        if let Err(finding) = self.intake.flush(delivery, now) {
            return Ok(Some(Interruption::StartOver(finding)));
        }
        if let Some((error, _)) = self.failure.take_if(|(_, until)| self.intake.is_empty() || now >= *until) {
            return Err(error);
        }
        self.pieces.retry();
        match self.take_frames(delivery, is_last_transaction, now) {
            Ok(None) => {}
            // The stream may fail at this point every time, so what came before it must get through.
            Err(error) if !self.intake.is_empty() && !error.is_disconnection() => {
                self.failure = Some((error, now + FAILURE_DELAY));
            }
            outcome => return outcome,
        }
        delivery.dispatcher.set_behind(self.source.is_behind());
        if self.intake.next_snapshot_at(now).is_some_and(|at| at <= now) {
            return Ok(Some(Interruption::Commit));
        }
        if self.no_events.question().is_some_and(|(_, at)| at <= now) {
            return Ok(Some(Interruption::NoEvents));
        }
        self.mapping.start(&mut self.intake, delivery, now);
        Ok(None)
    }

    fn take_frames(
        &mut self,
        delivery: &mut DeliveryState,
        is_last_transaction: bool,
        now: Instant,
    ) -> Result<Option<Interruption>> {
        let mut replayed = 0;
        while delivery.has_room() && self.wants_frames(is_last_transaction) && replayed < MOST_REPLAYED_PER_TURN {
            if self.open.is_replaying() {
                replayed += 1;
                match self.replay(delivery, now)? {
                    None => continue,
                    interruption => return Ok(interruption),
                }
            }
            let room_for = |subject: Subject<'_>| {
                let is_ours = match subject {
                    Subject::Row { relation } if self.open.block.is_some() => !self.open.is_foreign(relation),
                    Subject::Row { relation } => self.relations.get(relation).flatten().is_some(),
                    Subject::Message { prefix } => prefix == LOGICAL_PREFIX && self.signatures.may_want_next(),
                };
                if is_ours { self.settings.kafka.most_whole_bytes() } else { 0 }
            };
            let frame = self.source.buffered(|head| Trimmer::new(head, self.open.block.is_some(), room_for))?;
            let interruption = match frame {
                None => break,
                Some(Frame::Data { message, sent_at_us }) => {
                    let interruption = self.take(&message, delivery, now)?;
                    if let Some(begin) = self.transaction {
                        self.source.pacer.message(Some(begin.commit_time_us), sent_at_us);
                    } else if self.open.block.is_some() {
                        self.source.pacer.message(None, sent_at_us);
                    }
                    interruption
                }
                Some(Frame::Trimmed(message)) => self.take(&message, delivery, now)?,
                Some(Frame::Keepalive { wal_end, wants_reply }) => {
                    self.received = self.received.max(wal_end);
                    self.source.pacer.is_behind = false;
                    self.pass_on(Item::Keepalive(wal_end), delivery, now)
                        .or(wants_reply.then_some(Interruption::ReplyWanted))
                }
                Some(Frame::Warning(report)) => Some(Interruption::Warning(report)),
            };
            if interruption.is_some() {
                return Ok(interruption);
            }
        }
        Ok(None)
    }

    fn take(&mut self, frame: &[u8], delivery: &mut DeliveryState, now: Instant) -> Result<Option<Interruption>> {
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

    fn replay(&mut self, delivery: &mut DeliveryState, now: Instant) -> Result<Option<Interruption>> {
        match self.open.next_replayed() {
            Some(Replayed::Begin(begin)) => self.apply(Message::Begin(begin), delivery, now),
            Some(Replayed::Frame(frame)) => {
                self.apply(Message::decode_in_block(&frame).map_err(undecodable)?.1, delivery, now)
            }
            Some(Replayed::Commit { end_lsn }) => self.apply(Message::Commit { end_lsn }, delivery, now),
            None => Ok(None),
        }
    }

    fn pass_on(&mut self, item: Item<Arc<RawRow>>, delivery: &mut DeliveryState, now: Instant) -> Option<Interruption> {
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

    pub(crate) fn admit_converted(&mut self, row: RawRow, delivery: &mut DeliveryState, now: Instant) {
        self.pass_on(Item::Unmapped(Arc::new(row)), delivery, now);
    }

    /// Returns the relation if it is ours.
    pub(crate) async fn learn(&mut self, relation: Relation, sql: &Sql) -> Result<Option<&OutboxRelation>> {
        let oid = relation.oid;
        let ours = self.relations.learn(relation, self.transaction.map(|begin| begin.xid), sql, &self.settings).await?;
        if ours.is_some() {
            self.open.found_ours(oid);
        }
        Ok(ours)
    }

    pub(crate) async fn check_commit(&mut self, sql: &Sql) -> Result<()> {
        let asked_at = Instant::now();
        let waited = self.intake.learn_snapshot(visibility::snapshot(sql).await?, asked_at);
        let cause = "a commit waits for a synchronous standby, and all later events wait with it, since a failover could \
            still undo it. Start that standby, or take it out of synchronous_standby_names";
        self.health.set(Concern::Commit, (waited > USUAL_COMMIT_TIME).then(|| cause.to_owned()));
        Ok(())
    }

    pub(crate) async fn check_no_events(&mut self, sql: &Sql) -> Result<()> {
        if let Some((xid, _)) = self.no_events.question() {
            self.no_events.answered(store::no_events::has_called(sql, xid).await?, Instant::now());
        }
        Ok(())
    }

    pub(crate) async fn check_savepoints(&mut self, subxids: &[u32], sql: &Sql) -> Result<()> {
        if !streaming::savepoints_stand(sql, subxids).await? {
            self.open.give_up(SpoolFailure::UntoldRollback);
        }
        Ok(())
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
