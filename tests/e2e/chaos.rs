//! Two relays on tables of several kinds, under a seeded run of faults, migrations, pauses and reloads.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::blocks::describe;
use crate::exactly_once::exactly_once;
use crate::support::*;

const COLUMNS: &str = "topic text, dedup_key text, partition_key text, payload text";

/// Each with what it has beyond [`COLUMNS`], and the rest of its block.
const TABLES: [(&str, &str, &str); 5] = [
    ("timed", "seq bigserial primary key, send_at timestamptz)", "not_before = 'send_at'"),
    ("counted", "seq bigserial primary key)", ""),
    ("marked", "id uuid primary key default gen_random_uuid(), dispatched_at timestamptz)", ""),
    (
        "computed",
        "id uuid primary key default gen_random_uuid())",
        "value = 'upper(payload)'\nonly = \"payload <> 'no event'\"",
    ),
    ("divided", "seq bigserial primary key, dispatched_at timestamptz) partition by hash (seq)", ""),
];

/// The statements of one transaction. Table `written` gets each event too, and keeps it.
fn events(topics: &[String; 2], number: u64, count: usize) -> String {
    let mut random = Rng::with_seed(number);
    let mut statements = Vec::new();
    for place in 0..count {
        let (table, ..) = TABLES[random.usize(..TABLES.len())];
        let entity = random.usize(..8);
        let values = format!("'{}', '{number}-{place}', 'entity-{entity}'", topics[usize::from(entity == 0)]);
        let insert = format!("insert into {table} (topic, dedup_key, partition_key, payload)");
        statements.push(match random.u8(..10) {
            0 if table == "computed" => format!("{insert} values ({values}, 'no event')"),
            // It leaves commit order, so it has a partition key of its own.
            2.. if table == "timed" && random.bool() => {
                let values = format!("'{}', '{number}-{place}', '{number}-{place}'", topics[usize::from(entity == 0)]);
                format!(
                    "insert into timed (topic, dedup_key, partition_key, payload, send_at)
                        values ({values}, 'x', clock_timestamp() + {} * interval '1 ms');
                    insert into written values ({values})",
                    random.u32(..3000)
                )
            }
            1 => format!("savepoint s; {insert} values ({values}, 'undone'); rollback to s"),
            _ => format!("{insert} values ({values}, 'x'); insert into written values ({values})"),
        });
    }
    statements.join(";")
}

fn strike(rig: &Rig, relays: &mut [Running; 2], step: u32, random: &mut Rng) {
    let relay = &mut relays[random.usize(..2)];
    let (table, ..) = TABLES[random.usize(..TABLES.len())];
    let pause = Duration::from_millis(random.u64(..2500));
    let fault = random.u8(..9);
    println!("fault {fault} on {table}, for {pause:?}");
    match fault {
        0 => *relay = rig.spawn("run"),
        1 => {
            relay.process.signal(Signal::SIGSTOP);
            std::thread::sleep(pause);
            relay.process.signal(Signal::SIGCONT);
        }
        2 => rig.pg.execute(&format!(
            "select pg_terminate_backend(pid) from pg_stat_activity where application_name = 'outbox-relay'
            order by pid offset {} limit 1",
            random.usize(..6)
        )),
        // A process that has only just started has no handler yet.
        3 if relay.get("/livez").0 == 200 => relay.process.signal(Signal::SIGHUP),
        4 => {
            // The writer may deadlock with it, and then either is rolled back.
            let hold = format!("begin; lock {table}; select pg_sleep({}); commit", pause.as_secs_f64());
            drop(rig.pg.client().batch_execute(&hold));
        }
        5 => drop(rig.pg.client().batch_execute(&format!("alter table {table} add extra_{step} int default {step}"))),
        6 | 7 => {
            let subject = if fault == 6 { format!(" --topic {}", rig.topic) } else { String::new() };
            rig.cli(&format!("pause{subject}")).exits(0);
            std::thread::sleep(pause);
            rig.cli(&format!("resume{subject}")).exits(0);
        }
        _ => {}
    }
    std::thread::sleep(pause);
}

fn run(seed: u64, time: Duration) {
    println!("TEST_SEED={seed}");
    let mut random = Rng::with_seed(seed);
    let is_exactly_once = seed.is_multiple_of(2);
    let mut rig = if is_exactly_once { exactly_once(Rig::bare()) } else { Rig::bare() };
    rig.pg.execute("create table written (topic text, dedup_key text, partition_key text, place bigserial)");
    for (name, rest, _) in TABLES {
        rig.pg.execute(&format!("create table {name} ({COLUMNS}, {rest}"));
    }
    for part in 0..2 {
        rig.pg.execute(&format!(
            "create table part_{part} partition of divided for values with (modulus 2, remainder {part})"
        ));
    }
    let blocks = TABLES.map(|(name, _, block)| format!("name = '{name}'\n{block}"));
    describe(&mut rig, &blocks.each_ref().map(String::as_str));
    rig.set("outbox.retention", "0s").set("delivery.hold_after", "1s").cli("init").exits(0);

    // The second topic is held until it is created, half-way through.
    let topics = [rig.topic.clone(), format!("{}-late", rig.topic)];
    let (own_topics, number) = (topics.clone(), AtomicU64::new(seed << 32));
    let load =
        Load::start(rig.pg.url(), move |count| events(&own_topics, number.fetch_add(1, Ordering::Relaxed), count));
    let mut relays = [rig.spawn("run"), rig.spawn("run")];
    let mut step = 0;
    for half in 0..2 {
        let started = Instant::now();
        while started.elapsed() < time / 2 {
            step += 1;
            strike(&rig, &mut relays, step, &mut random);
        }
        if half == 0 {
            rig.kafka.create_topics(&[&topics[1]], 3, &[]);
        }
    }
    drop(load);
    rig.wait_until_confirmed();
    let events_left = TABLES.map(|(name, ..)| format!("select from {name} where payload = 'x'")).join(" union all ");
    rig.pg.until(&format!("not exists ({events_left})"));
    for relay in &mut relays {
        assert!(relay.process.is_running(), "{}", relay.process.log());
        assert!(!relay.process.log().contains("left out"), "{}", relay.process.log());
    }
    assert_eq!(rig.letters().len(), 0);
    for topic in &topics {
        let rows = rig
            .pg
            .rows(&format!("select dedup_key, partition_key from written where topic = '{topic}' order by place"));
        let pairs = rows.iter().filter_map(|row| row.split_once('|'));
        let expected: Vec<Expected> =
            pairs.map(|(key, entity)| Expected { key: key.to_owned(), partition_key: entity.to_owned() }).collect();
        assert!(!expected.is_empty());
        let duplicates = verify(&expected, &rig.kafka.read(topic)).unwrap();
        println!("{} events, {duplicates} duplicates", expected.len());
        assert!(duplicates == 0 || !is_exactly_once);
    }
}

#[test]
fn nothing_is_lost_or_reordered_whatever_strikes() {
    let number = |name, default| std::env::var(name).map_or(default, |text: String| text.parse().unwrap());
    let first = number("TEST_SEED", 1);
    for seed in first..first + number("TEST_CHAOS_SEEDS", 2) {
        run(seed, seconds(number("TEST_CHAOS_SECONDS", 30)));
    }
}
