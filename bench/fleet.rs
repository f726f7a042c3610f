//! What a fleet of databases costs in one process, against a process for each, and what one backlog does to the others.
//!
//! `BENCH_DATABASES` lists the sizes of the fleets.

use std::sync::Arc;
use std::time::{Duration, Instant};

use postgres::{Client, NoTls};
use rdkafka::Message;
use rdkafka::consumer::BaseConsumer;

use crate::number::number;
use crate::report::Report;
use crate::stage::{self, cpu_seconds, family_cpu_seconds, quantile, resident_mib};
use crate::support::*;

const SIZES: &str = "1,30,100,200";
/// The size at which a backlog is drained.
const USUAL_SIZE: usize = 30;
/// The relays' start is over once the server has written no WAL for this long.
const SETTLING_TIME: Duration = Duration::from_secs(8);
/// Each walsender must first read all that was written while the later databases were set up.
const START_TIME: Duration = Duration::from_secs(600);
const IDLE_TIME: Duration = Duration::from_secs(10);
/// As long as a quiet database of a large fleet waits between two writes of its position.
const BUSY_TIME: Duration = Duration::from_secs(30);
/// Of 10 kB each, in a database outside the fleet.
const OTHER_COMMITS_PER_S: f64 = 20.0;
const BACKLOG_EVENTS: usize = 300_000;
const STEADY_RATE: f64 = 100.0;
const STEADY_TIME: Duration = Duration::from_secs(3);

pub(crate) fn run(kafka: &Arc<Kafka>, report: &mut Report) {
    let sizes = std::env::var("BENCH_DATABASES").unwrap_or_else(|_| SIZES.to_owned());
    let sizes: Vec<usize> = sizes.split(',').map(|size| size.parse().unwrap()).collect();
    let limits = ["max_replication_slots", "max_wal_senders", "max_connections"]
        .map(|name| format!("{name}={}", 2 * sizes.iter().max().unwrap() + 20));
    let quiet = ["autovacuum=off", "max_wal_size=20GB", "checkpoint_timeout=1h"];
    let pg = Postgres::start(&limits.iter().map(String::as_str).chain(quiet).collect::<Vec<_>>());
    let mut rig = Rig::on(pg, kafka.clone());
    rig.set("postgres.databases", "tenant_*");
    rig.pg.execute("create table elsewhere (text text)");
    let (mut costs, mut count) = (Vec::new(), 0);
    for size in sizes {
        for index in count..size {
            // The default way would write each database to the WAL, for every earlier slot to read.
            let strategy = if postgres_version() >= 15 { "strategy file_copy" } else { "" };
            rig.pg.execute(&format!("create database tenant_{index} {strategy}"));
            rig.cli(&format!("init --database tenant_{index}")).exits(0);
        }
        count = size;
        let relay = rig.spawn("run");
        until_settled(&rig, size);
        let idle = cost(&rig, &relay, size, || std::thread::sleep(IDLE_TIME));
        let busy = cost(&rig, &relay, size, || write_elsewhere(&rig));
        let connections = rig.pg.value(
            "select count(*) from pg_stat_activity where backend_type = 'client backend' and application_name = 'outbox-relay'",
        );
        let held = [resident_mib(relay.process.id()), connections.parse().unwrap()];
        let latency = steady_latency(&rig, size.min(USUAL_SIZE), || true);
        let row = [held.as_slice(), &idle, &[busy[0], busy[2]], &latency].concat();
        costs.push([size.to_string()].into_iter().chain(row.into_iter().map(number)).collect());
        if size == USUAL_SIZE {
            beside_a_backlog(&rig, &relay, report);
        }
        relay.terminate();
    }
    let header = [
        "Databases",
        "Resident MiB",
        "Ordinary connections",
        "Idle transactions a second, for each database",
        "Relay's idle CPU, % of a core",
        "Postgres's idle CPU, % of a core",
        "Transactions a second for each, beside another database's writes",
        "Postgres's CPU beside those writes, % of a core",
        "p50 ms at 100 events a second in all",
        "p99",
    ];
    report.table(
        "A fleet in one process. A process for each database costs the first row that many times.",
        &header,
        &costs,
    );
}

fn tenant(rig: &Rig, index: usize) -> Client {
    Client::connect(&format!("{}tenant_{index}", rig.pg.url().trim_end_matches("postgres")), NoTls).unwrap()
}

fn until_all_have_read(rig: &Rig) {
    let written = rig.pg.value("select pg_current_wal_flush_lsn()");
    rig.pg.until(&format!("(select bool_and(sent_lsn >= '{written}') from pg_stat_replication)"));
}

fn until_settled(rig: &Rig, size: usize) {
    let mut last = (String::new(), Instant::now());
    within(START_TIME, "every relay has caught up and gone quiet", || {
        std::thread::sleep(Duration::from_secs(1));
        let wal_end = rig.pg.value("select pg_current_wal_flush_lsn()");
        let have_read = format!("(select count(*) = {size} from pg_stat_replication where sent_lsn >= '{wal_end}')");
        if wal_end != last.0 || !rig.pg.holds(&have_read) {
            last = (wal_end, Instant::now());
        }
        last.1.elapsed() >= SETTLING_TIME
    });
}

fn write_elsewhere(rig: &Rig) {
    let (mut client, started) = (rig.pg.client(), Instant::now());
    for commit in 1..=(BUSY_TIME.as_secs_f64() * OTHER_COMMITS_PER_S) as u32 {
        client.batch_execute("insert into elsewhere select repeat('x', 500) from generate_series(1, 20)").unwrap();
        let due = started + Duration::from_secs_f64(f64::from(commit) / OTHER_COMMITS_PER_S);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
    }
}

fn insert_sql(topic: &str, keys: &str) -> String {
    format!(
        "insert into outbox_messages (topic, dedup_key, payload) select '{topic}', '{topic}:' || n, {} from {keys} n",
        stage::payload_sql(250)
    )
}

/// Transactions a second for each database, and the shares of a core that the relay and Postgres take.
fn cost(rig: &Rig, relay: &Running, size: usize, meanwhile: impl FnOnce()) -> [f64; 3] {
    let postmaster = std::fs::read_to_string(rig.pg.data_folder().join("postmaster.pid")).unwrap();
    let (server, own) = (postmaster.lines().next().unwrap().parse().unwrap(), relay.process.id());
    let value = |query: &str| rig.pg.value(query).parse::<f64>().unwrap();
    let sample = || {
        let transactions =
            value("select sum(xact_commit + xact_rollback) from pg_stat_database where datname like 'tenant%'");
        (Instant::now(), [transactions / size as f64, 100.0 * cpu_seconds(own), 100.0 * family_cpu_seconds(server)])
    };
    let (started, before) = sample();
    meanwhile();
    let (ended, after) = sample();
    [0, 1, 2].map(|index| (after[index] - before[index]) / (ended - started).as_secs_f64())
}

/// p50 and p99 from just before the INSERT to the consumer, for events that go round the first `databases` in turn. It
/// writes for [`STEADY_TIME`], and then until `is_over`.
fn steady_latency(rig: &Rig, databases: usize, is_over: impl Fn() -> bool) -> [f64; 2] {
    let topic = format!("steady-{}", fastrand::u32(..));
    rig.kafka.create_topics(&[&topic], stage::PARTITIONS, &[]);
    let consumer: BaseConsumer =
        rig.kafka.config().set("group.id", "unused").set("enable.auto.commit", "false").create().unwrap();
    Kafka::assign(&consumer, &[&topic]);
    let mut clients: Vec<Client> = (0..databases).map(|index| tenant(rig, index)).collect();
    let (sender, arrivals) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        while let Some(Ok(message)) = consumer.poll(seconds(10)) {
            let key = message.key_view::<str>().unwrap().unwrap();
            sender
                .send((key.rsplit(':').next().unwrap().parse::<usize>().unwrap(), Instant::now()))
                .unwrap_or_default();
        }
    });
    let mut write = |number: usize| {
        let at = Instant::now();
        clients[number % databases]
            .batch_execute(&insert_sql(&topic, &format!("generate_series({number}, {number})")))
            .unwrap();
        at
    };
    // Each producer's first event has to learn of the topic, and is left out.
    let mut written_at: Vec<Instant> = (0..databases).map(&mut write).collect();
    for _ in 0..databases {
        arrivals.recv_timeout(PATIENCE).expect("every event arrives");
    }
    let started = Instant::now();
    while !is_over() || started.elapsed() < STEADY_TIME {
        let due = started + Duration::from_secs_f64((written_at.len() - databases) as f64 / STEADY_RATE);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        written_at.push(write(written_at.len()));
    }
    let latency = |_| {
        let (number, at) = arrivals.recv_timeout(PATIENCE).expect("every event arrives");
        (at - written_at[number]).as_secs_f64() * 1000.0
    };
    let latencies: Vec<f64> = (databases..written_at.len()).map(latency).collect();
    [0.5, 0.99].map(|fraction| quantile(latencies.iter().copied(), fraction))
}

/// The backlog commits at once, as one transaction, when the other databases' stream begins.
fn beside_a_backlog(rig: &Rig, relay: &Running, report: &mut Report) {
    let others = USUAL_SIZE - 1;
    let calm = steady_latency(rig, others, || true);
    let mut busy = tenant(rig, others);
    let insert = insert_sql(&rig.topic, &format!("generate_series(1, {BACKLOG_EVENTS})"));
    busy.batch_execute(&format!("begin; {insert}")).unwrap();
    // Every walsender must first read past those rows, which is the cost of writing them and not of draining them.
    until_all_have_read(rig);
    let published = format!("events_published_total{{database=\"tenant_{others}\",topic=\"{}\"", rig.topic);
    let (go, has_begun) = std::sync::mpsc::channel();
    let (beside, drain_s) = std::thread::scope(|scope| {
        let drain = scope.spawn(move || {
            has_begun.recv().unwrap();
            let started = Instant::now();
            busy.batch_execute("commit").unwrap();
            eventually("the backlog is drained", || relay.metric(&published) >= BACKLOG_EVENTS as f64);
            started.elapsed().as_secs_f64()
        });
        let is_over = || {
            go.send(()).unwrap_or_default();
            drain.is_finished()
        };
        (steady_latency(rig, others, is_over), drain.join().unwrap())
    });
    let row = |name: &str, figures: [f64; 4]| [name.to_owned()].into_iter().chain(figures.map(number)).collect();
    let peak_mib = relay.process.peak_resident_mib().unwrap();
    report.table(
        "29 databases while a 30th drains a backlog",
        &["", "p50 ms", "p99 ms", "The backlog's events a second", "Peak MiB"],
        &[
            row("No backlog", [calm[0], calm[1], f64::NAN, f64::NAN]),
            row("Beside the backlog", [beside[0], beside[1], BACKLOG_EVENTS as f64 / drain_s, peak_mib]),
        ],
    );
}
