//! The relay never harms the application.

use std::time::Instant;

use postgres::{Client, NoTls, SimpleQueryMessage};

use crate::status_columns::{insert_worded, worded_rig};
use crate::support::*;
use crate::tables::{rig_with, write};

const OUR_BACKENDS: &str = "pg_stat_activity where application_name = 'outbox-relay'";

#[test]
fn no_command_leaves_anything_on_a_pooled_connection() {
    let mut rig = worded_rig().initialized();
    write(&rig, &[insert_worded(3, "'1'"), insert_worded(2, "'1'").replace("TOPIC", "TOPIC-denied")].join(";"));
    rig.set("outbox.denied_topics", "*-denied").catch_up();
    rig.kafka.create_topics(&[&format!("{}-denied", rig.topic)], 1, &[]);
    let (_pooler, url) = rig.pg.pooler();
    let session = || {
        let everything = "select concat_ws(' ', pg_backend_pid(), (select count(*) from pg_prepared_statements),
            (select count(*) from pg_cursors where name <> ''), (select count(*) from pg_locks where locktype = 'advisory'),
            (select string_agg(name || '=' || setting, ' ') from pg_settings where source = 'session' and name <> 'application_name'),
            current_setting('search_path'), current_setting('synchronous_commit'))";
        let messages = Client::connect(&url, NoTls).unwrap().simple_query(everything).unwrap();
        messages
            .iter()
            .find_map(|message| if let SimpleQueryMessage::Row(row) = message { row.get(0) } else { None })
            .unwrap()
            .to_owned()
    };
    let before = session();
    rig.set("postgres.url", url.clone()).unset("outbox.denied_topics");
    for (command, code, words) in [
        ("status", 0, "0 in public.worded"),
        ("check", 1, "direct connection"),
        ("init", 1, "direct connection"),
        ("run", 1, "direct connection"),
        ("recover", 1, "direct connection"),
        ("recover --dry-run", 0, "no gap"),
        ("dead-letters list", 0, "denied"),
        ("dead-letters discard 2", 0, "discarded"),
        ("dead-letters retry --all", 0, "delivered 1"),
        ("held list", 0, "no events"),
        ("verify --since 1h", 0, "4 found"),
        ("replay --all", 0, "replayed 5"),
        ("drop --yes", 0, "dropped slot"),
    ] {
        rig.cli(command).exits(code).says(words);
        assert_eq!(session(), before, "after {command}");
    }
}

/// Each of a few commits must return in time.
fn commit_promptly(rig: &Rig, statement: &str) {
    let (mut client, statement) = (rig.pg.client(), statement.replace("TOPIC", &rig.topic));
    let (sender, commits) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        for statement in
            [statement.as_str(), "create table if not exists other (n int); insert into other values (1)"].repeat(3)
        {
            client.batch_execute(statement).unwrap();
            sender.send(()).unwrap();
        }
    });
    for _ in 0..6 {
        commits.recv_timeout(seconds(5)).expect("the commit returns");
    }
}

#[test]
fn an_event_waits_with_its_commit_for_a_synchronous_standby_and_the_relay_never_stands_in_for_one() {
    let mut rig = worded_rig().initialized();
    rig.pg.execute(
        "create role relay login replication; grant all on all tables in schema outbox_relay, public to relay",
    );
    rig.set("postgres.url", rig.pg.url().replace("postgres@", "relay@"));
    let in_background = |statements: String| {
        let mut client = rig.pg.client();
        std::thread::spawn(move || client.batch_execute(&statements).unwrap())
    };
    let insert = insert_worded(1, "'1'").replace("TOPIC", &rig.topic);
    let waiting = "(select count(*) from pg_stat_activity where wait_event = 'SyncRep')";
    let mut sent = 0;
    for names in ["absent", "*"] {
        let relay = rig.start();
        rig.pg.reconfigure("synchronous_standby_names", names);
        // A commit without events is passed by the stream, and so is the event behind it.
        let other = in_background(format!("create table before_{sent} ()"));
        rig.pg.until(&format!("{waiting} = 1"));
        rig.pg.execute(&format!("set synchronous_commit = local; {insert}"));
        // Postgres 14 streams such a commit too, and the event then waits behind it.
        let passes = usize::from(postgres_version() > 14);
        eventually("it is sent", || rig.records().len() == sent + passes);
        let writer = in_background(insert.clone());
        relay.until_unready(seconds(30), "waits for a synchronous standby");
        assert!(rig.pg.holds(&format!("{waiting} = 2")));
        relay.terminate();
        let relay = rig.spawn("run");
        relay.until_unready(seconds(30), "waits for a synchronous standby");
        assert!(rig.pg.holds(&format!("{waiting} = 2")) && rig.records().len() == sent + passes);

        rig.pg.reconfigure("synchronous_standby_names", "");
        other.join().unwrap();
        writer.join().unwrap();
        relay.until("streaming");
        rig.pg.until("select bool_and(status = 'dispatched') from worded");
        relay.terminate();
        sent += 2;
        assert_eq!(rig.records().len(), sent);
    }
}

#[test]
fn beside_a_real_standby_no_commit_waits_for_the_relay_even_while_kafka_is_away() {
    let rig = Rig::with_own_kafka();
    // The relay connects first, and so would be the one that is chosen.
    let relay = rig.start();
    let _standby = rig.pg.standby(&[]);
    rig.pg.reconfigure("synchronous_standby_names", "*");
    relay.until_logged("synchronous standby");
    rig.kafka.freeze();
    commit_promptly(&rig, &rig.insert_sql(1));
    rig.kafka.thaw();
    rig.wait_until_confirmed();
    rig.verify();
}

#[test]
fn a_relay_that_starts_behind_a_migrations_lock_names_it_and_piles_up_nothing() {
    let rig = Rig::new();
    let mut migration = rig.pg.client();
    migration.batch_execute("begin; alter table outbox_messages add note text").unwrap();
    let pid: i32 = migration.query_one("select pg_backend_pid()", &[]).unwrap().get(0);
    let relay = rig.spawn("run");
    relay.until_unready(seconds(30), &format!("process {pid}"));
    // Longer than two tries.
    throughout(seconds(35), "it has three connections at most", || {
        rig.pg.holds(&format!("select count(*) <= 3 from {OUR_BACKENDS}"))
    });
    assert!(rig.pg.process.log().contains("canceling statement due to user request"));
    rig.cli("status").exits(1).says(&format!("process {pid}"));
    migration.batch_execute("commit").unwrap();
    relay.until("streaming");
}

#[test]
fn a_resend_that_waits_for_kafka_holds_no_snapshot_and_no_lock() {
    for definition in ["id serial primary key", "id uuid default gen_random_uuid()"] {
        let mut rig = Rig::on(Postgres::start(&[]), Kafka::shared());
        rig.pg.execute(&format!("create table box ({definition}, topic text, payload text)"));
        rig.topic += "-late";
        write(
            &rig,
            "insert into box (topic, payload) select 'TOPIC', n || repeat('x', 500) from generate_series(1, 60000) n",
        );
        rig.set("outbox.tables", "box")
            .set("delivery.hold_limit", 0)
            .set("delivery.buffer", "1MiB")
            .cli("init --existing send")
            .exits(0);
        let relay = rig.spawn("run");
        eventually("the buffer is full", || relay.metric("in_flight_bytes") > 1e6);
        rig.pg.until(&format!(
            "not exists (select from {OUR_BACKENDS} and backend_type = 'client backend' and backend_xmin is not null)"
        ));
        rig.pg.execute("set lock_timeout = '5s'; begin; lock table box; commit");
        rig.kafka.create_topics(&[&rig.topic], 1, &[]);
        relay.until("streaming");
        let numbers =
            rig.records().into_iter().map(|record| record.value_text().trim_end_matches('x').parse::<u32>().unwrap());
        assert!(numbers.eq(1..=60_000));
    }
}

#[test]
fn whatever_holds_retention_back_is_named() {
    let mut rig = rig_with("box", "create table box (id int, topic text, payload text)").initialized();
    rig.set("postgres.slot", "second").cli("init").exits(0);
    let relay = rig.unset("postgres.slot").set("outbox.retention", "0s").start();
    let (mut idle, started) = (rig.pg.client(), Instant::now());
    let pid: i32 = idle.query_one("select pg_backend_pid()", &[]).unwrap().get(0);
    idle.batch_execute("begin; select pg_current_xact_id()").unwrap();
    assert!(!rig.cli("status").stdout.contains("transaction") || started.elapsed() > seconds(9));
    for cause in [&format!("open transaction of process {pid}"), "slot second, which no relay reads"] {
        relay.until_logged(cause);
        rig.cli("status").exits(0).says(cause);
        rig.cli("check").exits(0).says(cause).says("warn  cleanup").never_says("held back");
    }
    rig.cli("check --json").exits(0).says(r#""name": "held back""#);
}
