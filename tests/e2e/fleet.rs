//! One process for many databases.

use std::time::{Duration, Instant};

use postgres::{Client, NoTls};

use crate::support::*;

/// The databases exist, and are not set up.
pub(crate) fn fleet_rig(kafka: std::sync::Arc<Kafka>, databases: &[&str]) -> Rig {
    let mut rig = Rig::on(Postgres::start(&["max_replication_slots=12", "max_wal_senders=12"]), kafka);
    rig.set("postgres.databases", vec!["tenant*"]).set("postgres.slot", "outbox_{database}");
    for name in databases {
        rig.pg.execute(&format!("create database \"{name}\""));
    }
    rig
}

pub(crate) fn tenant(rig: &Rig, database: &str) -> Client {
    Client::connect(&format!("{}?dbname={database}", rig.pg.url().trim_end_matches("postgres")), NoTls).unwrap()
}

/// Writes events that share the database's name as their partition key, and adds them to `written`.
pub(crate) fn write(rig: &Rig, database: &str, count: usize, written: &mut Vec<Expected>) {
    let (first, last) = (written.len(), written.len() + count - 1);
    let insert = format!(
        "insert into outbox_messages (topic, dedup_key, partition_key, payload)
         select '{}', n, '{database}', '{{}}' from generate_series({first}, {last}) n",
        rig.topic
    );
    tenant(rig, database).batch_execute(&insert).unwrap();
    written.extend((first..=last).map(|key| Expected { key: key.to_string(), partition_key: database.to_owned() }));
}

/// Returns the number of duplicates.
#[track_caller]
fn until_delivered(rig: &Rig, written: &[Expected]) -> usize {
    let mut outcome = Ok(0);
    eventually("every event arrives", || {
        outcome = verify(written, &rig.records());
        !outcome.as_ref().is_err_and(|problem| problem.contains("are lost"))
    });
    outcome.unwrap()
}

fn states(rig: &Rig) -> Vec<String> {
    let status = rig.status();
    let line =
        |one: &serde_json::Value| format!("{} {}", one["database"].as_str().unwrap(), one["state"].as_str().unwrap());
    status["databases"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn databases_join_a_running_fleet_fail_over_and_leave_it() {
    let mut rig = fleet_rig(Kafka::shared(), &["tenant_a", "tenant-B", "other"]);
    let block = r#"[{ name = "outbox_messages", header.tenant = "'{database}'" }]"#;
    rig.set("table", block.parse::<toml::Value>().unwrap());
    rig.set("log.format", "json")
        .cli("init")
        .exits(0)
        .says("tenant_a: created slot outbox_tenant_a")
        .never_says("other");
    let odd_slot = rig.pg.value("select 'outbox_tenant_b_' || left(encode(sha256('tenant-B'), 'hex'), 8)");
    assert_eq!(rig.pg.rows("select slot_name from pg_replication_slots order by 1"), ["outbox_tenant_a", &odd_slot]);
    rig.pg.execute("create database tenant_c");
    let first = rig.start();
    let second = rig.spawn("run");
    second.until("standby");
    let mut written = Vec::new();
    write(&rig, "tenant_a", 20, &mut written);
    write(&rig, "tenant-B", 30, &mut written);
    until_delivered(&rig, &written);
    assert_eq!(rig.records().iter().filter(|record| record.header("tenant") == Some("tenant-B")).count(), 30);
    eventually("each database is counted apart", || {
        first.metric("events_published_total{database=\"tenant_a\"") == 20.0
            && first.metric("events_published_total{database=\"tenant-B\"") == 30.0
    });
    assert_eq!(first.metric("databases{state=\"not_set_up\""), 1.0);
    let lines: Vec<serde_json::Value> =
        first.process.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let took = lines.iter().find(|line| line["message"].as_str().unwrap().contains("took slot outbox_tenant_a"));
    assert_eq!(took.unwrap()["database"], "tenant_a");
    assert_eq!(states(&rig), ["tenant-B streaming", "tenant_a streaming", "tenant_c not_set_up"]);
    assert_eq!(rig.cli("status").exits(0).says("not set up").stdout.lines().count(), 4);
    rig.cli("check").exits(0).says("warn  tenant_c      not set up").says("max_wal_senders is 12");
    rig.cli("recover").exits(2).says("--database NAME");
    rig.cli("status --database other").exits(2).says("does not match");

    // A table that has rows, as the chart would meet it.
    let script = rig.cli("init --print --database tenant_c").exits(0).stdout;
    tenant(&rig, "tenant_c").batch_execute(&script).unwrap();
    write(&rig, "tenant_c", 5, &mut written);
    rig.cli("init").exits(2).says("tenant_c: failed").says("tenant_a: already set up");
    rig.cli("init --allow-failures").exits(0).says("tenant_c: failed");
    rig.set("outbox.existing", "send").cli("init --database tenant_c").exits(0);
    within(seconds(10), "it is taken on", || rig.pg.holds("(select bool_and(active) from pg_replication_slots)"));
    until_delivered(&rig, &written);

    first.process.signal(Signal::SIGHUP);
    eventually("its databases reconnect", || first.process.log().matches("reloaded;").count() >= 2);
    first.terminate();
    for database in ["tenant_a", "tenant-B", "tenant_c"] {
        write(&rig, database, 10, &mut written);
    }
    assert_eq!(until_delivered(&rig, &written), 0);
    let third = rig.spawn("run");
    third.until("standby");

    write(&rig, "tenant_a", 3000, &mut written);
    rig.cli("drop --database tenant_a --yes").exits(0).says("every event has been delivered").says("dropped slot");
    assert_eq!(verify(&written, &rig.records()), Ok(0));
    rig.pg.execute("drop database tenant_a");
    for relay in [&second, &third] {
        relay.until_logged("has left the fleet");
        eventually("it is ready", || relay.get("/readyz").0 == 200);
        assert!(!relay.get("/metrics").1.contains("tenant_a"));
    }
    third.terminate();
    second.terminate();

    // With no relay to deliver them, events keep their slot.
    write(&rig, "tenant_c", 1, &mut written);
    rig.cli("drop --database tenant_c --yes").exits(1).says("nothing was dropped").says("--abandon");
    let later = "insert into outbox_messages (topic, dedup_key, not_before) values ('later', 'later', now() + interval '1 day')";
    tenant(&rig, "tenant_c").batch_execute("alter table outbox_messages add not_before timestamptz").unwrap();
    tenant(&rig, "tenant_c").batch_execute(later).unwrap();
    rig.catch_up();
    assert_eq!(verify(&written, &rig.records()), Ok(0));
    rig.cli("drop --database tenant_c --yes").exits(1).says("1 events are scheduled");
    rig.cli("drop --database tenant_c --yes --abandon").exits(0).says("abandoned").says("dropped slot");
}

#[test]
fn a_gap_a_halt_and_a_lock_stop_only_their_own_databases() {
    let mut rig = fleet_rig(Kafka::shared(), &["tenant_gap", "tenant_halt", "tenant_lock", "tenant_well"]);
    rig.set("delivery.on_bad_record", "halt").set("delivery.max_attempts", 1).cli("init").exits(0);
    let (mut written, mut delayed) = (Vec::new(), Vec::new());
    write(&rig, "tenant_gap", 5, &mut written);
    write(&rig, "tenant_lock", 5, &mut written);
    rig.pg.execute("select pg_drop_replication_slot('outbox_tenant_gap')");
    let bad = "insert into outbox_messages (topic, dedup_key) values ('no such name', 'bad')";
    tenant(&rig, "tenant_halt").batch_execute(bad).unwrap();
    let mut locker = tenant(&rig, "tenant_lock");
    locker.batch_execute("begin; lock outbox_relay.slots").unwrap();
    write(&rig, "tenant_well", 50, &mut written);
    delayed.extend(written.drain(..10));

    let relay = rig.spawn("run");
    until_delivered(&rig, &written);
    eventually("/readyz names those in trouble", || {
        let (status, body) = relay.get("/readyz");
        let names = |database: &str| body.contains(&format!("database tenant_{database}: "));
        status == 503
            && relay.metric("databases{state=\"stopped\"") == 2.0
            && ["gap", "halt", "lock"].into_iter().all(names)
            && !names("well")
    });
    relay.until_logged("relay{database=tenant_gap}: the database's events wait in Postgres");
    locker.batch_execute("rollback").unwrap();
    eventually("a rollout may go on", || relay.get("/readyz?exclude=held,stopped").0 == 200);
    rig.cli("check").exits(1).says("fail  tenant_gap").says("tenant_well");

    rig.cli("recover --database tenant_gap").exits(0);
    written.append(&mut delayed);
    until_delivered(&rig, &written);
    eventually("only the halt is left", || {
        relay.get("/readyz").1.lines().all(|line| line.starts_with("database tenant_halt: "))
    });
    assert_eq!(relay.get("/livez").0, 200);
    relay.process.signal(Signal::SIGTERM);
    relay.ends_within(PATIENCE).exits(0);
}

#[test]
fn quiet_databases_leave_a_busy_server_alone_and_still_notice_a_gap() {
    let names: Vec<String> = (0..10).map(|number| format!("tenant_{number}")).collect();
    let rig = fleet_rig(Kafka::shared(), &names.iter().map(String::as_str).collect::<Vec<_>>());
    rig.cli("init").exits(0);
    rig.pg.execute("create table noise (text text)");
    let relay = rig.start();
    let mut quiet = tenant(&rig, "tenant_1");
    let mut stored =
        || quiet.query_one("select updated_at::text from outbox_relay.slots", &[]).unwrap().get::<_, String>(0);
    let mut last = (stored(), Instant::now());
    // Beside these writes, a relay that runs alone stores its position each second.
    eventually("several seconds of another database's WAL pass with no write", || {
        rig.pg.execute("insert into noise select repeat('x', 1000) from generate_series(1, 100)");
        std::thread::sleep(Duration::from_millis(100));
        let now = stored();
        if now != last.0 {
            last = (now, Instant::now());
        }
        last.1.elapsed() > seconds(5)
    });
    let wal_end = rig.pg.value("select pg_current_wal_flush_lsn()");
    rig.pg.until(&format!("(select bool_and(confirmed_flush_lsn >= '{wal_end}') from pg_replication_slots)"));

    let mut written = Vec::new();
    write(&rig, "tenant_2", 5, &mut written);
    until_delivered(&rig, &written);
    tenant(&rig, "tenant_1").batch_execute("alter publication outbox_tenant_1 drop table outbox_messages").unwrap();
    relay.until_unready(PATIENCE, "does not include table public.outbox_messages");
}

#[test]
fn names_that_share_a_slot_are_refused_and_check_counts_the_servers_limits() {
    let mut rig = Rig::on(Postgres::start(&["max_replication_slots=1"]), Kafka::shared());
    let twin = rig.pg.value("select 'tenant_b_' || left(encode(sha256('tenant-B'), 'hex'), 8)");
    rig.pg.execute("create database \"tenant-B\"");
    rig.pg.execute(&format!("create database {twin}"));
    rig.set("postgres.databases", "tenant*");
    rig.cli("init --database tenant-B").exits(2).says("would both use slot");
    rig.cli("init --allow-failures").exits(2).says("would both use slot");
    assert!(rig.pg.rows("select from pg_replication_slots").is_empty());
    rig.cli("check").exits(1).says("max_replication_slots is 1: 0 are taken, and the 2 databases need 2 more");
}

/// The established connections of a process to a port.
fn connections(pid: u32, port: u16) -> usize {
    let links = std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let own: Vec<_> = links.filter_map(|link| std::fs::read_link(link.path()).ok()).collect();
    let is_counted = |line: &&str| {
        let fields: Vec<&str> = line.split_whitespace().collect();
        fields[2].ends_with(&format!(":{port:04X}")) && own.contains(&format!("socket:[{}]", fields[9]).into())
    };
    std::fs::read_to_string(format!("/proc/{pid}/net/tcp")).unwrap().lines().skip(1).filter(is_counted).count()
}

/// The other producer gets an id that the relay had, so a producer that missed the change would have its records dropped.
#[test]
#[ignore = "slow"]
fn shared_kafka_connections_are_few_and_lose_nothing_to_a_rebuilt_cluster() {
    let databases = ["tenant_1", "tenant_2", "tenant_3", "tenant_4", "tenant_5"];
    let mut rig = fleet_rig(Kafka::start(1, &[]), &databases);
    rig.use_new_topic(&[]).cli("init").exits(0);
    let relay = rig.start();
    let mut written = Vec::new();
    for database in databases {
        write(&rig, database, 1, &mut written);
    }
    until_delivered(&rig, &written);
    let port = rig.kafka.brokers.rsplit(':').next().unwrap().parse().unwrap();
    eventually("the connections are shared", || (1..=2).contains(&connections(relay.process.id(), port)));

    relay.process.signal(Signal::SIGSTOP);
    rig.kafka.rebuild("");
    rig.kafka.create_topics(&[&rig.topic], 1, &[]);
    rig.kafka.produce(&rig.topic, &[("theirs", "", None); 5]);
    relay.process.signal(Signal::SIGCONT);
    for database in databases.repeat(4) {
        write(&rig, database, 1, &mut written);
    }
    eventually("every later event arrives, once", || {
        let ours: Vec<_> = rig.records().into_iter().filter(|record| record.key_text() != "theirs").collect();
        verify(&written[databases.len()..], &ours) == Ok(0)
    });
}

#[test]
fn each_database_is_delivered_exactly_once_through_a_crash_within_a_small_buffer() {
    let mut rig = fleet_rig(Kafka::shared(), &["tenant_a", "tenant_b"]);
    rig.set("delivery.guarantee", "exactly-once").set("delivery.buffer", "256KiB").cli("init").exits(0);
    let mut written = Vec::new();
    for database in ["tenant_a", "tenant_b"].repeat(4) {
        write(&rig, database, 500, &mut written);
    }
    let relay = rig.spawn("run");
    eventually("some are sent", || relay.metric("events_published_total") > 0.0);
    drop(relay);
    rig.catch_up();
    assert_eq!(verify(&written, &rig.records()), Ok(0));
}
