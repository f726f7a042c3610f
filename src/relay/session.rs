//! One holding of the slot: the loop that wires the stream, the pipeline and the stored state to the [`Lifecycle`].
//!
//! [`Lifecycle`]: crate::delivery::Lifecycle

mod confirming;
mod ending;
mod jobs;
mod reading;
mod scheduler;

use std::sync::Arc;
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use self::jobs::Job;
use self::scheduler::Scheduler;
use super::abort::{Abort, in_time};
use super::auditor::Auditor;
use super::history::History;
use super::inspection;
use super::pace_meter::PaceMeter;
use super::releaser::Releaser;
use super::requests::{Request, Requests};
use super::resend::Resend;
use super::slot_state::SlotState;
use super::take_slot::TakenSlot;
use super::upkeep::{QuietPace, Retention, SlotMonitor};
use crate::delivery::audit::{Audit, Bounds};
use crate::delivery::bottleneck::{Bottleneck, Stopwatch};
use crate::delivery::tally::Tally;
use crate::delivery::{Activity, Confirmation, Reading, Restart, SessionEnd, StatePlanner};
use crate::error::{Error, Result};
use crate::pipeline::exactly_once::ExactlyOnce;
use crate::pipeline::{Context, DueRows, EventWriter, Pipeline};
use crate::postgres::catalog::Table;
use crate::postgres::store::destinations;
use crate::postgres::streaming;
use crate::stream::{Reader, Relations};
use crate::telemetry::{Concern, Phase};

const TICK: Duration = Duration::from_millis(500);
const STATUS_INTERVAL: Duration = Duration::from_secs(2);
const LONGEST_TURN: Duration = Duration::from_millis(1);
const FAREWELL_TIME: Duration = Duration::from_secs(2);

pub(super) struct Session<'a> {
    context: &'a Context,
    history: &'a mut History,
    requests: Requests,
    reader: Reader,
    resend: Resend,
    pipeline: Pipeline,
    auditor: Auditor,
    releaser: Releaser,
    scheduler: Scheduler,
    retention: Option<Retention>,
    monitor: SlotMonitor,
    quiet: QuietPace,
    inspected: inspection::Memory,
    stopwatch: Stopwatch,
    state: Arc<SlotState>,
    job: JoinSet<Result<Job, Abort>>,
    positions: Positions,
    heard_at: Instant,
    _destination: destinations::Follower,
}

/// How far the relay has stored and confirmed.
struct Positions {
    planner: StatePlanner,
    confirmation: Confirmation,
    pace: PaceMeter,
    /// Where the WAL ended at the last write of the state.
    wal_end: Lsn,
    confirmed_at: Instant,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        context: &'a Context,
        taken: TakenSlot,
        history: &'a mut History,
        mut requests: Requests,
    ) -> Self {
        let TakenSlot {
            stream,
            state,
            position,
            first_sample,
            retention,
            inheritance,
            with_unsent_rows,
            message_facts,
            destination,
        } = taken;
        let (survey, server) = (&state.survey, &state.connection.server);
        let now = Instant::now();
        tracing::info!(lsn = %position, "took slot {} at {position}, on postgres at {}", context.settings.slot, server.route);
        history.lifecycle.begin_session(first_sample.flushed);
        requests.watch_for_tables(context, server, survey.tables.len(), state.table_changes.catalog_changes());

        let passed = state.passed.borrow().clone();
        let audit_indexes =
            survey.tables.iter().zip(&survey.coverage).map(|(table, coverage)| coverage.audit_index(table));
        let mut audit = Audit::new(audit_indexes.zip(passed.clone()), Bounds::USUAL);
        for (table, greatest_serial) in with_unsent_rows {
            audit.inherit_unsent(table, greatest_serial);
        }
        let tally = |table: &Table| survey.state.table(&table.key()).map(|state| state.tally).unwrap_or_default();
        let exactly_once =
            ExactlyOnce::plan(context, server, &survey.tables, &stream, first_sample.flushed, history.finding);
        let writer = EventWriter::start(context, server, &survey.tables);
        let mut pipeline = Pipeline::for_stream(context, writer, position, context.settings.limits, exactly_once);
        pipeline.delivery_mut().keep_accounts(audit, Tally::new(survey.tables.iter().map(tally)));
        inheritance.hand_to(&mut pipeline.delivery_mut().dispatcher, now);
        let scheduler = Scheduler::start(DueRows::new(context, server, &survey.tables), pipeline.delivery_mut(), now);

        let relations = Relations::new(&survey.tables, &survey.coverage, &survey.state.tables);
        let mut reader = Reader::new(stream, relations, message_facts, context, server);
        reader.is_raw = history.lifecycle.needs_raw_text();
        let mut positions = Positions {
            planner: StatePlanner::new(position, first_sample, now),
            confirmation: Confirmation::default(),
            pace: PaceMeter::default(),
            wal_end: first_sample.flushed,
            confirmed_at: now,
        };
        positions.confirmation.stored(position, first_sample.own_xid);
        positions.pace.written(0, first_sample.own_xid, now);
        Self {
            resend: Resend::start(context, server, survey, &passed),
            auditor: Auditor::new(&state),
            releaser: Releaser::new(context, server, survey),
            scheduler,
            monitor: SlotMonitor::new(now),
            quiet: QuietPace::new(now),
            inspected: inspection::Memory::default(),
            stopwatch: Stopwatch::new(now),
            state: Arc::new(state),
            job: JoinSet::new(),
            heard_at: now,
            _destination: destination,
            context,
            history,
            requests,
            reader,
            pipeline,
            retention,
            positions,
        }
    }

    pub(super) async fn run(mut self) -> Result<SessionEnd, Abort> {
        let retention = self.retention.clone().map(|retention| AbortOnDropHandle::new(tokio::spawn(retention.run())));
        self.pipeline.report_health(Instant::now());
        self.context.health.enter(if self.resend.is_reading() { Phase::Resending } else { Phase::Streaming });
        self.note_recovery();
        self.recall_settled();
        let outcome = self.relay().await;
        self.context.health.beat();
        drop(retention);
        self.remember_settled();
        match outcome {
            Ok(()) => Box::pin(self.finish()).await,
            Err(abort) => {
                Box::pin(self.wind_up(&abort)).await;
                Err(abort)
            }
        }
    }

    async fn relay(&mut self) -> Result<(), Abort> {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut yielded_at = Instant::now();
        loop {
            let now = Instant::now();
            self.stopwatch.work(now);
            // The limit changes only here, since the reader would not wake for frames that it has read already.
            self.pipeline.follow_budget();
            if !self.resend.is_reading() {
                self.read_frames(now).await?;
            }
            self.pipeline.advance(now);
            let reading = Reading { has_rows_to_resend: self.resend.is_reading(), is_stuck: self.reader.is_stuck() };
            let activity = self.history.lifecycle.advance(self.pipeline.delivery(), reading, now);
            if activity == Activity::End {
                return Ok(());
            }
            let is_draining = self.history.lifecycle.is_draining();
            if is_draining {
                self.releaser.wind_down();
            }
            self.releaser.advance(self.pipeline.delivery_mut(), now);
            // A resend counts on its events being the session's first.
            let follows_schedule = !is_draining && !self.resend.is_reading();
            if follows_schedule {
                self.scheduler.advance(self.pipeline.delivery_mut(), now);
            }
            self.start_job(now);
            self.auditor.advance(self.pipeline.delivery_mut(), self.context, &self.state);
            // The server's silence means nothing while the stream is not read.
            if activity != Activity::Stream || !self.reader.wants_frames(is_draining) {
                self.heard_at = now;
            }
            self.stopwatch.switch_to(self.waits_for(now), Instant::now());
            // A backlog never makes this task wait, and the runtime looks at other sockets only when it does.
            if now > yielded_at + LONGEST_TURN {
                tokio::task::yield_now().await;
                yielded_at = Instant::now();
            }
            // The rare branches come first, so that a stream that is always ready cannot starve them.
            tokio::select! {
                biased;
                request = self.requests.next() => self.follow(request),
                _ = ticks.tick() => self.tick().await?,
                Some(job) = self.job.join_next() => self.job_done(job).await?,
                released = self.releaser.next() => {
                    self.pipeline.delivery_mut().dispatcher.holds.released(released?, Instant::now());
                }
                found = self.scheduler.next(), if follows_schedule => {
                    if let Some(found) = found? {
                        self.pipeline.delivery_mut().take_scheduled(found, Instant::now());
                    }
                }
                changed = self.pipeline.changed() => changed?,
                rows = self.resend.next(), if activity == Activity::Resend => self.resend.admit(rows?, self.pipeline.delivery_mut()),
                rows = self.auditor.next(), if activity != Activity::Wait => self.auditor.admit(rows, self.pipeline.delivery_mut()),
                read = self.reader.fill(is_draining), if activity == Activity::Stream => {
                    read.map_err(in_stream)?;
                    self.heard_at = Instant::now();
                }
            }
        }
    }

    /// What the session is about to wait for, if it is behind.
    fn waits_for(&self, now: Instant) -> Option<Bottleneck> {
        let reading = if self.resend.is_reading() { Some(Bottleneck::Postgres) } else { self.reader.waits_for(now) };
        Bottleneck::of(self.pipeline.delivery(), reading, now)
    }

    fn follow(&mut self, request: Request) {
        match request {
            Request::Stop => {
                self.context.health.enter(Phase::Stopping);
                self.history.lifecycle.stop(Instant::now());
            }
            Request::Restart(reason) => self.history.lifecycle.restart(reason, Instant::now()),
        }
    }

    async fn tick(&mut self) -> Result<()> {
        let now = Instant::now();
        let (lifecycle, state) = (&mut self.history.lifecycle, &self.state);
        self.context.health.beat();
        self.monitor.judge_silence(now - self.heard_at, self.context).map_err(in_stream)?;
        self.quiet.follow_fleet(self.context.fleet_size());
        self.pipeline.diagnose(now);
        self.pipeline.report_health(now);
        let delivery = self.pipeline.delivery();
        if !state.table_changes.dropped_before(delivery.dispatcher.safe_position()).is_empty() {
            lifecycle.restart(Restart::DroppedTable, now);
        }
        if let Some(end) = lifecycle.passed_unstreamed(self.positions.planner.stored_position()) {
            let slot = &state.settings.slot;
            if in_time(async { streaming::restarts_past(&*state.connection.sql().await?, slot, end).await }).await? {
                lifecycle.stream_again(Instant::now());
            }
        }
        if self.resend.report_progress(delivery, now) && lifecycle.is_running() {
            self.context.health.enter(Phase::Streaming);
        }
        let source = &mut self.reader.source;
        let may_read_chunks = lifecycle.may_read_chunks(now)
            && !delivery.dispatcher.is_paused()
            && source.stream.allows_chunks(&state.connection.server);
        source.consider_chunks(may_read_chunks.then_some(self.positions.wal_end), now);
        self.note_recovery();
        if now >= self.positions.confirmed_at + STATUS_INTERVAL {
            self.confirm(true).await?;
        }
        Ok(())
    }

    fn note_recovery(&mut self) {
        if self.history.lifecycle.has_recovered(self.reader.received) {
            self.context.health.clear(Concern::Postgres);
        }
    }
}

fn in_stream(error: Error) -> Error {
    error.during("the stream from postgres")
}
