//! Wires the real decision code to the fakes, as a session does, and checks what comes of it.

mod auditing;
mod chunks;
mod holding;
mod mapping;
mod operating;
mod reading;
mod sabotage;
mod scheduling;
mod sending;
mod sessions;
mod storing;

use std::time::{Duration, Instant};

use fastrand::Rng;
use pgwire_replication::Lsn;

use self::auditing::Auditing;
use self::chunks::Chunks;
use self::holding::Release;
use self::mapping::WaitingRow;
pub(super) use self::sabotage::Sabotage;
use self::storing::StateUpdate;
use super::broker::Broker;
use super::database::{Database, LARGEST_EVENT_BYTES, Nature, PARTITIONS, Row};
use super::streaming::FailingPages;
use super::tables::Table;
use super::transactions::Coordinator;
use super::walsender::Walsender;
use crate::delivery::audit::Bounds;
use crate::delivery::checkpoint::OVERHEAD_BYTES;
use crate::delivery::{
    Activity, DeliveryState, EventWrite, Finding, Found, Goal, Intake, Lifecycle, Limits, Lineage, Pauses, Reading,
    Replay, Restart, Round, Spool, StatePlanner,
};
use crate::mapping::RecordArena;

const FAULTY_STEPS: usize = 600;
const TOPICS: [&str; PARTITIONS] = ["a", "b", "c"];
const INTAKE_BYTES: usize = 4000;
const MOST_CALM_STEPS: usize = 200_000;
const STEPS_PER_CHECK: usize = 20;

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
    write: Option<StateUpdate>,
    auditing: Auditing,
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
    audit_bounds: Bounds,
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
        database.bad_in_100 = [0, 3, 30][random.usize(..3)];
        database.left_out_in_100 = [0, 5, 30][random.usize(..3)];
        let cache_size = [1, 20][random.usize(..2)];
        database.tables = vec![Table::new(false, cache_size), Table::new(random.bool(), cache_size)];
        let spares_holes = cache_size > 1 && sabotage != Some(Sabotage::ForgetCachedSerials);
        let audit_bounds = Bounds {
            rows: [3, 1000][random.usize(..2)],
            old_holes: if spares_holes { Bounds::USUAL.old_holes } else { 0 },
            holes: [3, Bounds::USUAL.holes][random.usize(..2)],
            list_changes: [4, 1000][random.usize(..2)],
        };
        let mut world = Self {
            session: Session::start(0, Lsn::ZERO, &mut database, limits, now),
            audit_bounds,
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
        // One transaction stays open, and must not hold the audit up.
        while self.database.open_transactions() > 1 {
            self.database.commit_one(&mut self.random);
        }
        // A forgotten record must block progress for as long as its connection lasts.
        if self.has_lost_a_report {
            self.restart();
        }
        self.outlast_sickness()?;
        self.set_pauses(Pauses::default());
        self.broker.sickness = Default::default();
        self.database.due.extend(0..self.database.rows.len());
        self.run_calmly_until(Self::has_found_all_left_out, "a row that was left out never arrived")?;
        self.database.commit_one(&mut self.random);
        self.database.due.extend(0..self.database.rows.len());
        self.run_calmly_until(Self::has_caught_up, "it did not catch up after the faults had stopped")?;
        self.check_delivered(|_| true, "owed")
    }

    fn has_caught_up(&self) -> bool {
        let Database { held, schedule, rows, confirmed, horizon, .. } = &self.database;
        held.is_empty()
            && schedule.is_empty()
            && rows.iter().rev().all(|row| row.end_lsn <= *confirmed && row.xid < *horizon)
            && self.has_found_all_left_out()
    }

    fn run_calmly_until(&mut self, is_done: impl Fn(&Self) -> bool, violation: &str) -> Result<(), String> {
        // Many a sabotaged run is wedged, which is not what is looked for.
        let most_steps = if self.sabotage.is_some() { MOST_CALM_STEPS / 50 } else { MOST_CALM_STEPS };
        for _ in 0..most_steps / STEPS_PER_CHECK {
            if is_done(self) {
                return Ok(());
            }
            (0..STEPS_PER_CHECK).try_for_each(|_| self.step(false))?;
        }
        Err(violation.to_owned())
    }

    fn is(&self, sabotage: Sabotage) -> bool {
        self.sabotage == Some(sabotage)
    }

    fn disturb(&mut self) {
        match self.random.u16(..400) {
            0..20 | 82..84 => self.database.begin(&mut self.random),
            20..40 => self.database.commit_one(&mut self.random),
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
            80..82 => self.database.roll_back_one(&mut self.random),
            84..86 => self.database.turn_row_into_event(&mut self.random),
            _ => {}
        }
    }

    fn step(&mut self, is_faulty: bool) -> Result<(), String> {
        if self.random.bool() {
            self.audit(is_faulty)?;
        }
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
            25 => self.database.invisible_xids.clear(),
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
        self.check_memory()
    }

    fn check_memory(&self) -> Result<(), String> {
        let dispatcher = &self.session.delivery.dispatcher;
        let excess_bytes = self.most_events_past_the_bound() * (LARGEST_EVENT_BYTES + 2 * OVERHEAD_BYTES);
        if dispatcher.buffered_bytes() > self.limits.buffer_bytes + excess_bytes {
            return Err(format!("{} bytes are in flight", dispatcher.buffered_bytes()));
        }
        self.check_intake()
    }

    fn is_sent(&self, number: usize) -> bool {
        self.broker.written.contains(&number)
            && (!self.database.rows[number].has_status || self.database.marked.contains(&number))
    }

    /// Delivery is never undone, so it is enough to check at the steps that claim more of it.
    fn check_delivered(&self, is_claimed: impl Fn(&Row) -> bool, claim: &str) -> Result<(), String> {
        for (number, row) in self.database.rows.iter().enumerate() {
            let is_owed = is_claimed(row) && row.nature != Nature::Excluded && !row.is_deleted;
            if is_owed && !self.is_sent(number) && !self.database.keeps(number) {
                return Err(format!("row {number} is {claim} but neither delivered nor parked"));
            }
        }
        Ok(())
    }
}
