//! Turns the frames of the stream into events and positions for the dispatcher.

mod messages;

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
use super::no_events::NoEvents;
use super::open_transactions::{OpenTransactions, Reread};
use super::relations::OutboxRelation;
use super::source::FrameSource;
use crate::clock::sleep_until;
use crate::config::Settings;
use crate::delivery::bottleneck::Bottleneck;
use crate::delivery::{DeliveryState, Finding, Intake, Item, SpoolFailure};
use crate::error::{Error, Result};
use crate::mapping::messages::signatures::{Signatures, SigningKey};
use crate::mapping::{LOGICAL_PREFIX, Mapper};
use crate::pgoutput::{Begin, Relation, Subject, Trimmer};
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
