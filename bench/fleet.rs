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

const SIZES: &str = "1,30,100";
/// The size at which a backlog is drained.
const USUAL_SIZE: usize = 30;
/// For the relays to finish what follows their start, and for Postgres to publish its counts.
const SETTLING_TIME: Duration = Duration::from_secs(4);
const IDLE_TIME: Duration = Duration::from_secs(6);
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
    let (mut costs, mut count) = (Vec::new(), 0);
    for size in sizes {
        for index in count..size {
            // The default way would write each database to the WAL, for every earlier slot to read.
            let strategy = if postgres_version() >= 15 { "strategy file_copy" } else { "" };
            rig.pg.execute(&format!("create database tenant_{index} {strategy}"));
            rig.cli(&format!("init --database tenant_{index}")).exits(0);
        }
        count = size;
        let relay = rig.start();
        until_all_have_read(&rig);
        let row =
            [idle_cost(&rig, &relay, size).as_slice(), &steady_latency(&rig, size.min(USUAL_SIZE), || true)].concat();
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

fn insert_sql(topic: &str, keys: &str) -> String {
    format!(
        "insert into outbox_messages (topic, dedup_key, payload) select '{topic}', '{topic}:' || n, {} from {keys} n",
        stage::payload_sql(250)
    )
}

fn idle_cost(rig: &Rig, relay: &Running, size: usize) -> [f64; 5] {
    let postmaster = std::fs::read_to_string(rig.pg.data_folder().join("postmaster.pid")).unwrap();
    let (server, own) = (postmaster.lines().next().unwrap().parse().unwrap(), relay.process.id());
    let value = |query: &str| rig.pg.value(query).parse::<f64>().unwrap();
    let sample = || {
        let transactions =
            value("select sum(xact_commit + xact_rollback) from pg_stat_database where datname like 'tenant%'");
        (Instant::now(), [transactions / size as f64, 100.0 * cpu_seconds(own), 100.0 * family_cpu_seconds(server)])
    };
    std::thread::sleep(SETTLING_TIME);
    let (started, before) = sample();
    std::thread::sleep(IDLE_TIME);
    let (ended, after) = sample();
    let rate = |index: usize| (after[index] - before[index]) / (ended - started).as_secs_f64();
    let connections = value(
        "select count(*) from pg_stat_activity where backend_type = 'client backend' and application_name = 'outbox-relay'",
    );
    [resident_mib(own), connections, rate(0), rate(1), rate(2)]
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
