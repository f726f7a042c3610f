//! Wires the real decision code to the fakes, as a session does, and checks what comes of it.

mod chunks;
mod holding;
mod mapping;
mod operating;
mod reading;
mod scheduling;
mod sessions;

use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use pgwire_replication::Lsn;

use self::chunks::Chunks;
use self::holding::Release;
use self::mapping::WaitingRow;
use super::broker::Broker;
use super::database::{Database, LARGEST_EVENT_BYTES, Nature, PARTITIONS, Row, Walsender};
use super::streaming::FailingPages;
use super::transactions::Coordinator;
use crate::delivery::checkpoint::OVERHEAD_BYTES;
use crate::delivery::{
    Activity, Batch, DeliveryState, EventWrite, Finding, Found, Goal, Intake, Lifecycle, Limits, Lineage, Opening,
    Outcome, Pauses, Reading, Replay, Restart, Round, Spool, StatePlanner, StateWrite, Ticket,
};
use crate::mapping::{Content, Event, Origin, Parts, RecordArena, RowKey, SourceRow, Unmappable};

const FAULTY_STEPS: usize = 600;
const TOPICS: [&str; PARTITIONS] = ["a", "b", "c"];
const INTAKE_BYTES: usize = 4000;
const MOST_CALM_STEPS: usize = 200_000;

/// A deliberate break. The first six are the checkpoint's rules, in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sabotage {
    AcknowledgeEarlierRecordsToo,
    TakeFailureForSuccess,
    TakePositionFromFirstRow,
    TrustKeepaliveInsideTransaction,
    ReadPastTheBound,
    ResumeFromLastReceived,
    AcknowledgeBeforeCommit,
    IgnoreProgress,
    CarryOnWhenOvertaken,
    ConfirmBeforeStoring,
    SampleWalBeforeSnapshot,
    ReleaseNewestFirst,
    SkipLastRelease,
    ForgetHeldAfterCrash,
    HoldWithoutStoring,
    TrustSavepoints,
    ReadOnAfterSpoolFailure,
    TakeChunksLimitForItsEnd,
    ReturnToOldStream,
    CommitOvertakesWaitingRows,
    ReadPastTheIntake,
    OverlookStandby,
    EndInsideTransaction,
    ReleaseBeforePositionIsStored,
    ForgetReleasesProgress,
    ResumeBeforeStoredPosition,
    ReadEntriesOnTheirWay,
    ReadEntriesBeyondPosition,
    ForgetScheduledProgress,
    ScheduleWithoutStoring,
    TellPauseInForceAtOnce,
}

/// What a crash or a disconnection throws away.
struct Session {
    number: u64,
    walsender: Walsender,
    spool: Spool<FailingPages>,
    /// With the end of its commit.
    replay: Option<(Replay, Lsn)>,
    chunks: Option<Chunks>,
    /// The stream has come to a transaction that the spool cannot replay.
    must_reread: bool,
    in_transaction: bool,
    intake: Intake<WaitingRow>,
    /// The rows whose expressions are being evaluated.
    mapping: Option<Vec<WaitingRow>>,
    delivery: DeliveryState,
    activity: Activity,
    /// The end of the last commit of which it has sent an event.
    sent_up_to: Lsn,
    lineage: Lineage,
    planner: StatePlanner,
    writes: Option<Vec<EventWrite>>,
    /// With whether the lifecycle wanted it.
    write: Option<(StateWrite, bool)>,
    release: Option<Release>,
    is_diagnosing: bool,
    /// The round that is being read from the schedule, and then what it has found.
    round: Option<Round>,
    found: Option<Found>,
}

pub(super) struct World {
    random: Rng,
    sabotage: Option<Sabotage>,
    limits: Limits,
    bad_in_100: u8,
    now: Instant,
    database: Database,
    broker: Broker,
    /// Set under exactly-once.
    coordinator: Option<Coordinator>,
    /// Under exactly-once, the releases of each topic have a transactional id of their own.
    release_coordinators: [Coordinator; PARTITIONS],
    /// The pauses of which the operator has been told that they are in force.
    promised: Pauses,
    finding: Option<Finding>,
    /// `None` turns streaming off.
    spool_limit_bytes: Option<u64>,
    lifecycle: Lifecycle,
    session: Session,
    arena: RecordArena,
    has_lost_a_report: bool,
    releases: u64,
}

impl World {
    pub(super) fn new(seed: u64, sabotage: Option<Sabotage>) -> Self {
        let mut random = Rng::with_seed(seed);
        let now = Instant::now();
        let buffer_bytes = [1, 2000, 8000, 1 << 20][random.usize(..4)];
        let limits = Limits {
            max_attempts: random.u32(1..4),
            hold_after: Duration::from_secs(1),
            hold_limit_bytes: [0, 4000, 1 << 30, 1 << 30][random.usize(..4)],
            ..Limits::for_test(buffer_bytes)
        };
        let mut database = Database::default();
        database.expressions_in_100 = [0, 20, 100][random.usize(..3)];
        database.scheduled_in_100 = [0, 10, 60][random.usize(..3)];
        database.has_synchronous_standby = random.u8(..3) == 0;
        let mut world = Self {
            session: Session::start(0, Lsn::ZERO, &mut database, limits, now),
            bad_in_100: [0, 3, 30][random.usize(..3)],
            broker: Broker::default(),
            coordinator: (seed % 2 == 1).then(Coordinator::default),
            release_coordinators: Default::default(),
            promised: Pauses::default(),
            finding: None,
            spool_limit_bytes: [None, Some(100), Some(1 << 20)][random.usize(..3)],
            lifecycle: Lifecycle::new(Goal::UntilStopped),
            arena: RecordArena::default(),
            has_lost_a_report: false,
            releases: 0,
            random,
            sabotage,
            limits,
            now,
            database,
        };
        world.restart();
        world
    }

    pub(super) fn run(mut self) -> Result<(), String> {
        for _ in 0..FAULTY_STEPS {
            self.disturb();
            self.step(true)?;
        }
        while self.database.commit_one(&mut self.random, self.bad_in_100) {}
        // A forgotten record must block progress for as long as its connection lasts.
        if self.has_lost_a_report {
            self.restart();
        }
        self.outlast_sickness()?;
        self.set_pauses(Pauses::default());
        self.database.due.extend(0..self.database.rows.len());
        self.broker.sickness = Default::default();
        for _ in 0..self.most_calm_steps() {
            self.step(false)?;
            let database = &self.database;
            if database.held.is_empty()
                && database.schedule.is_empty()
                && database.rows.iter().rev().all(|row| row.end_lsn <= database.confirmed && row.xid < database.horizon)
            {
                return self.check_delivered(|_| true, "owed");
            }
        }
        Err("it did not catch up after the faults had stopped".to_owned())
    }

    fn is(&self, sabotage: Sabotage) -> bool {
        self.sabotage == Some(sabotage)
    }

    /// Many a sabotaged run is wedged, which is not what is looked for.
    fn most_calm_steps(&self) -> usize {
        if self.sabotage.is_some() { MOST_CALM_STEPS / 50 } else { MOST_CALM_STEPS }
    }

    fn disturb(&mut self) {
        match self.random.u16(..400) {
            0..20 => self.database.begin(),
            20..40 => drop(self.database.commit_one(&mut self.random, self.bad_in_100)),
            40..43 => self.database.wal_end.0 += self.random.u64(..400_000),
            43..46 => self.database.confirmed_on_disk = self.database.confirmed,
            46..48 => self.crash(),
            48 => {
                self.database.confirmed = self.database.confirmed_on_disk;
                self.restart();
            }
            49 => self.has_lost_a_report |= self.broker.reports.pop().is_some(),
            50..54 => self.change_health(),
            54 => self.lifecycle.restart(Restart::Reload, self.now),
            55 => self.lifecycle.restart(Restart::NewTopicLists, self.now),
            56..59 => self.change_pauses(),
            59 => self.skip_a_row(),
            60..80 => self.change_a_time(),
            _ => {}
        }
    }

    fn new_producer(&mut self) {
        match &mut self.coordinator {
            Some(coordinator) => coordinator.new_producer(self.session.number),
            None => self.broker.new_producer(self.session.number),
        }
    }

    fn let_kafka_work(&mut self, is_faulty: bool) -> Result<(), String> {
        let Some(coordinator) = &mut self.coordinator else {
            return self.broker.work(&self.database.rows, &mut self.random, is_faulty);
        };
        if self.random.bool() {
            return self.let_kafka_work_for_release(is_faulty);
        }
        let Some((_, mut found)) =
            coordinator.work(&mut self.broker, &self.database.rows, &mut self.random, is_faulty)?
        else {
            return Ok(());
        };
        if let Some(found) = &mut found
            && self.is(Sabotage::ForgetScheduledProgress)
        {
            found.scheduled = Default::default();
        }
        match self.session.delivery.sink_opened(found.clone()) {
            Opening::First | Opening::AsExpected => {}
            Opening::Overtaken if self.is(Sabotage::CarryOnWhenOvertaken) => {
                self.session.delivery.dispatcher.send_in_batches(&self.session.lineage);
                self.session.delivery.dispatcher.sink_opened(found);
            }
            Opening::Overtaken => self.restart(),
        }
        Ok(())
    }

    fn hand_over(&mut self, batch: Batch) -> Result<(), String> {
        for (_, record) in &batch.records {
            let number = record.timestamp_ms() as usize;
            self.check_sending(number)?;
            let row = &self.database.rows[number];
            if self.database.unreplicated_xids.contains(&row.xid) {
                return Err("an event was sent that a failover could undo".to_owned());
            }
            if !row.is_scheduled {
                self.session.sent_up_to = self.session.sent_up_to.max(row.end_lsn);
            }
        }
        if self.is(Sabotage::AcknowledgeBeforeCommit) && self.coordinator.is_some() {
            self.broker
                .reports
                .extend(batch.records.iter().map(|(ticket, _)| (self.session.number, *ticket, Outcome::Acknowledged)));
        }
        let numbered = batch.records.iter().map(|(ticket, record)| (*ticket, record.timestamp_ms() as usize));
        match &mut self.coordinator {
            Some(coordinator) => coordinator.accept(numbered.collect(), batch.progress, batch.is_trial),
            None => {
                for (ticket, number) in numbered {
                    self.broker.accept(self.session.number, ticket, number, &self.database.rows[number]);
                }
            }
        }
        Ok(())
    }

    fn step(&mut self, is_faulty: bool) -> Result<(), String> {
        match self.random.u8(..30) {
            0..5 => self.read()?,
            5..11 => self.let_kafka_work(is_faulty)?,
            11..16 => self.report(),
            16 => self.do_writes()?,
            17 => self.write_state()?,
            18 => self.confirm()?,
            19 => self.diagnose(is_faulty),
            20..23 => self.release(is_faulty)?,
            23..25 => self.map_rows(is_faulty),
            27..29 => self.read_schedule(),
            29 => self.read_requests(),
            25 => self.database.unreplicated_xids.clear(),
            _ => self.now += Duration::from_millis(self.random.u64(..1000)),
        }
        if self.session.delivery.dispatcher.poll_reset(self.now) {
            self.new_producer();
        }
        if let Some(batch) = self.session.delivery.dispatcher.poll_batch(self.now) {
            self.hand_over(batch)?;
        }
        let Session { delivery, intake, activity, .. } = &mut self.session;
        delivery.advance(self.now);
        let reading = Reading { has_rows_to_resend: false, is_stuck: intake.is_stuck() };
        *activity = self.lifecycle.advance(delivery, reading, self.now);
        if *activity == Activity::End {
            return self.finish();
        }
        self.check_intake()?;
        match self.session.delivery.dispatcher.buffered_bytes() {
            bytes
                if bytes
                    > self.limits.buffer_bytes
                        + self.most_events_past_the_bound() * (LARGEST_EVENT_BYTES + 2 * OVERHEAD_BYTES) =>
            {
                Err(format!("{bytes} bytes are in flight"))
            }
            _ => Ok(()),
        }
    }

    /// Reports come in any order, and however late.
    fn report(&mut self) {
        let Some(index) = self.random.choice(0..self.broker.reports.len()) else { return };
        let (session, ticket, outcome) = self.broker.reports.swap_remove(index);
        if session != self.session.number {
            return self.report_to_release(session, ticket, outcome);
        }
        if self.is(Sabotage::AcknowledgeEarlierRecordsToo) && outcome == Outcome::Acknowledged {
            for seq in 0..ticket.seq {
                self.session.delivery.dispatcher.report(Ticket { seq, ..ticket }, Outcome::Acknowledged, self.now);
            }
        }
        let outcome = if self.is(Sabotage::TakeFailureForSuccess) { Outcome::Acknowledged } else { outcome };
        self.session.delivery.dispatcher.report(ticket, outcome, self.now);
    }

    fn do_writes(&mut self) -> Result<(), String> {
        let Some(writes) = self.session.writes.take() else {
            self.session.writes = self.session.delivery.dispatcher.poll_writes();
            return Ok(());
        };
        self.perform(writes)?;
        self.session.delivery.dispatcher.writes_done();
        Ok(())
    }

    fn perform(&mut self, writes: Vec<EventWrite>) -> Result<(), String> {
        for write in writes {
            let number = write.event().origin.ordinal as usize;
            let Origin { held, scheduled, .. } = write.event().origin;
            if !matches!(write, EventWrite::CountAttempt { .. }) {
                self.database.held.retain(|other, _| Some(*other) != held);
                self.database.schedule.retain(|other, _| Some(*other) != scheduled);
            }
            match (write, self.database.rows[number].nature) {
                (EventWrite::Schedule(_), _) => self.put_on_schedule(number),
                (EventWrite::Park { .. }, _) if self.database.rows[number].is_skipped => {
                    self.database.parked.insert(number);
                }
                (EventWrite::MarkSentIfPending(_), _) if self.database.is_held(number) => {}
                (EventWrite::MarkSent(_), _) if !self.broker.written.contains(&number) => {
                    return Err(format!("row {number} was marked unsent"));
                }
                (EventWrite::MarkSent(_), _) => drop(self.database.marked.insert(number)),
                (EventWrite::MarkSentIfPending(_), _) if self.database.parked.contains(&number) => {}
                (EventWrite::MarkSentIfPending(_), _) if !self.broker.written.contains(&number) => {
                    return Err(format!("row {number} was skipped unsent"));
                }
                (EventWrite::MarkSentIfPending(_), _) => drop(self.database.marked.insert(number)),
                (EventWrite::Hold { .. }, _) => self.store_held(number)?,
                (_, Nature::Good) => return Err(format!("good row {number} was blamed")),
                (EventWrite::Park { attempts, .. }, Nature::Bad) if attempts != self.limits.max_attempts => {
                    return Err(format!("row {number} was parked after {attempts} attempts"));
                }
                (EventWrite::Park { .. }, _) => drop(self.database.parked.insert(number)),
                (EventWrite::CountAttempt { .. }, _) => {}
            }
        }
        Ok(())
    }

    /// A write is planned in one step and lands in a later one.
    fn write_state(&mut self) -> Result<(), String> {
        let Session { write, planner, delivery, .. } = &mut self.session;
        let Some((write, finds_wal_end)) = write.take() else {
            let (safe, settled) = (delivery.dispatcher.safe_position(), delivery.dispatcher.settled());
            *write = if self.lifecycle.wants_wal_end() {
                Some((planner.plan(safe, settled), true))
            } else if delivery.wants_position_stored() {
                Some((planner.plan(safe, settled), false))
            } else {
                planner.poll_write(safe, settled, self.now).map(|write| (write, false))
            };
            return Ok(());
        };
        let mut sample = self.database.write_state(write);
        if self.sabotage == Some(Sabotage::SampleWalBeforeSnapshot) {
            sample.flushed = write.position;
        }
        planner.written(write, sample, self.now);
        self.session.delivery.position_stored(write.position);
        if finds_wal_end {
            self.lifecycle.found_wal_end(sample.flushed);
        }
        self.check_delivered(|row| row.xid < self.database.horizon, "below the horizon")
    }

    fn confirm(&mut self) -> Result<(), String> {
        let Session { planner, delivery: DeliveryState { dispatcher, .. }, .. } = &self.session;
        let position = if self.is(Sabotage::ConfirmBeforeStoring) {
            dispatcher.safe_position()
        } else {
            planner.stored_position()
        };
        self.database.confirmed = self.database.confirmed.max(position);
        if self.database.confirmed > self.database.stored_position {
            return Err("the slot is beyond the stored position, which would look like a gap".to_owned());
        }
        self.check_delivered(|row| row.end_lsn <= self.database.confirmed, "confirmed")
    }

    /// Delivery is never undone, so it is enough to check at the steps that claim more of it.
    fn check_delivered(&self, is_claimed: impl Fn(&Row) -> bool, claim: &str) -> Result<(), String> {
        for (number, row) in
            self.database.rows.iter().enumerate().filter(|(_, row)| is_claimed(row) && row.nature != Nature::Excluded)
        {
            let is_sent =
                self.broker.written.contains(&number) && (!row.has_status || self.database.marked.contains(&number));
            let database = &self.database;
            let is_settled = is_sent || database.parked.contains(&number) || database.cancelled.contains(&number);
            if !is_settled && !database.is_held(number) && !database.is_listed(number) {
                return Err(format!("row {number} is {claim} but neither delivered nor parked"));
            }
        }
        Ok(())
    }
}

/// The row's number travels as the event's ordinal and as the record's timestamp.
fn event(arena: &mut RecordArena, number: usize, row: &Row) -> Event {
    let id = number.to_string();
    let parts = Parts {
        topic: TOPICS[row.partition],
        id: Some(&id),
        value: Some(&[0; LARGEST_EVENT_BYTES][..row.size_bytes]),
        timestamp_ms: number as i64,
        ..Parts::default()
    };
    let content = match row.nature {
        Nature::Excluded => unreachable!("its row gives no event"),
        Nature::Good | Nature::Bad => Content::Record(arena.build(&parts, std::iter::empty())),
        Nature::Unmappable => {
            let row = SourceRow { columns: Arc::new([]), values: Vec::new() };
            Content::Unmappable(Arc::new(Unmappable {
                reason: "".into(),
                fails_expression: false,
                id: None,
                topic: None,
                key: None,
                row,
                cut: None,
            }))
        }
    };
    let commit = row.commit();
    let has_status = row.has_status;
    let ordinal = number as u64;
    let origin = Origin {
        table: None,
        has_status,
        xid: Some(commit.xid),
        lsn: row.end_lsn.0,
        ordinal,
        commit_time_us: commit.time_us,
        not_before_us: row.is_scheduled.then_some(i64::MAX),
        ..Origin::default()
    };
    Event { origin, content, row_key: row.is_scheduled.then(|| RowKey::from_json("")) }
}
