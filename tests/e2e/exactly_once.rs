//! `guarantee = "exactly-once"`, as a `read_committed` consumer sees it.

use std::collections::HashMap;
use std::process::Command;
use std::time::Duration;

use rdkafka::Message;

use crate::status_columns::{insert_worded, worded_rig};
use crate::support::*;
use crate::tables::write;

/// Each rig has a progress topic of its own, so that one test's killed relay does not hold up another's.
pub(crate) fn exactly_once(mut rig: Rig) -> Rig {
    let topic = format!("{}-progress", rig.topic);
    rig.set("delivery.guarantee", "exactly-once").set("delivery.progress_topic", topic);
    rig
}

/// A commit is acknowledged a moment before its markers make it visible.
#[track_caller]
fn duplicates(rig: &Rig, expected: &[Expected]) -> usize {
    let started = std::time::Instant::now();
    eventually("the events are visible", || {
        verify(expected, &rig.records()).is_ok() || started.elapsed() > seconds(10)
    });
    rig.verify_against(expected)
}

#[track_caller]
pub(crate) fn assert_each_once(rig: &Rig) {
    assert_eq!(duplicates(rig, &rig.expected("true")), 0);
}

#[test]
pub(crate) fn ten_kills_under_load_send_each_event_once() {
    let (rig, mut random) = (exactly_once(Rig::new()), seeded_random());
    let load = rig.load();
    for _ in 0..10 {
        let relay = rig.start();
        eventually("it delivers", || relay.metric("events_published_total") > 0.0);
        std::thread::sleep(Duration::from_millis(random.u64(..700)));
    }
    drop(load);
    rig.catch_up();
    assert_each_once(&rig);
}

#[test]
fn a_frozen_leader_is_fenced_and_goes_back_to_standby() {
    let rig = exactly_once(Rig::new());
    let (leader, load) = (rig.start(), rig.load());
    let standby = rig.spawn("run");
    eventually("the leader delivers", || leader.metric("events_published_total") > 100.0);
    leader.process.signal(Signal::SIGSTOP);
    eventually("the standby delivers", || standby.metric("events_published_total") > 100.0);
    leader.process.signal(Signal::SIGCONT);
    leader.until("standby");
    load.run_for(100);
    drop(load);
    rig.wait_until_confirmed();
    assert_each_once(&rig);
}

#[test]
fn a_postgres_crash_and_a_broker_restart_send_each_event_once() {
    let mut rig = exactly_once(Rig::with_own_kafka());
    let (relay, load) = (rig.start(), rig.load());
    rig.wait_until_confirmed();
    load.run_for(100);
    rig.pg.crash();
    rig.pg.start_again();
    rig.wait_until_confirmed();
    // A lone broker that is killed while it writes a commit's markers may skip them at its restart, and only an operator can
    // end that transaction. So the relay stands still first, in or between transactions, and begins no such commit.
    relay.process.signal(Signal::SIGSTOP);
    load.run_for(100);
    rig.kafka.kill(0);
    relay.process.signal(Signal::SIGCONT);
    load.run_for(100);
    rig.kafka.start_again(0);
    drop(load);
    rig.wait_until_confirmed();
    assert_each_once(&rig);
}

#[test]
fn a_commit_whose_answer_never_came_is_settled_by_the_progress() {
    // A broker that also lost its leadership in the freeze has left a transaction hanging, which only an operator can end.
    let kafka = Kafka::start(1, &["broker.session.timeout.ms=60000"]);
    let (rig, mut random) = (exactly_once(Rig::on(Postgres::start(&[]), kafka).initialized()), seeded_random());
    let (relay, load) = (rig.start(), rig.load());
    let longest_wait_s = || relay.metric("oldest_unacked_age_seconds");
    for _ in 0..2 {
        eventually("no event has waited long", || longest_wait_s() < 5.0);
        rig.wait_until_confirmed();
        std::thread::sleep(Duration::from_millis(random.u64(..50)));
        // Under load, the relay is nearly always in the middle of a commit.
        rig.kafka.freeze();
        eventually("the 10 s that the relay waits for a commit are over", || longest_wait_s() > 11.5);
        rig.kafka.thaw();
    }
    drop(load);
    rig.wait_until_confirmed();
    assert_each_once(&rig);
}

#[test]
fn a_failover_that_cuts_off_the_recorded_commit_neither_repeats_nor_skips() {
    let mut rig = exactly_once(Rig::on(Postgres::start_at_least(17), Kafka::shared()).initialized());
    let mut standby = rig.pg.standby(&["sync_replication_slots=on", "hot_standby_feedback=on"]);
    let relay = rig.start();
    eventually("the slot is synced", || {
        rig.pg.execute("select pg_log_standby_snapshot()");
        rig.wait_until_confirmed();
        standby.holds("select synced and not temporary from pg_replication_slots")
    });
    relay.terminate();
    // The standby gets these rows while its slot is still before them.
    rig.insert(20);
    standby.until("select count(*) = 20 from outbox_messages");
    standby.shut_down_fast(PATIENCE);
    rig.pg.execute(&rig.insert_sql(20).replace("entity", "undone"));
    rig.catch_up();
    let mut expected = rig.expected("partition_key like 'undone%'");

    rig.pg.crash();
    standby.start_again();
    standby.promote();
    rig.pg = standby;
    rig.set("postgres.url", rig.pg.url()).insert(5);
    rig.catch_up();
    expected.extend(rig.expected("true"));
    assert_eq!(duplicates(&rig, &expected), 0);
}

#[test]
fn a_database_restored_from_a_snapshot_loses_nothing_although_its_lsns_repeat() {
    let mut rig = exactly_once(Rig::new());
    let (data, snapshot) = (rig.pg.data_folder(), rig.pg.data_folder().with_extension("snapshot"));
    rig.pg.shut_down_fast(PATIENCE);
    assert!(Command::new("cp").arg("-a").args([&data, &snapshot]).status().unwrap().success());
    rig.pg.start_again();
    (0..20).for_each(|_| rig.pg.execute(&rig.insert_sql(5).replace("entity", "forgotten")));
    rig.catch_up();
    let mut expected = rig.expected("true");

    rig.pg.crash();
    std::fs::remove_dir_all(&data).unwrap();
    std::fs::rename(snapshot, data).unwrap();
    rig.pg.start_again();
    (0..60).for_each(|_| rig.insert(5));
    rig.catch_up().says("as after a restore");
    expected.extend(rig.expected("true"));
    assert_eq!(duplicates(&rig, &expected), 0);
}

#[test]
fn relays_of_two_clusters_with_one_slot_name_share_a_progress_topic_and_do_not_collide() {
    let (first, mut second) = (exactly_once(Rig::new()), exactly_once(Rig::new()));
    second.set("delivery.progress_topic", format!("{}-progress", first.topic));
    first.pg.churn(5);
    let (relay, load) = (first.start(), first.load());
    load.run_for(100);
    second.insert(10);
    second.catch_up();
    drop(load);
    first.wait_until_confirmed();
    relay.terminate().never_says("WARN");
    assert_each_once(&first);
    assert_each_once(&second);
}

#[test]
fn a_huge_transaction_that_was_part_sent_goes_on_where_it_stopped() {
    let mut rig = exactly_once(Rig::new());
    rig.insert(30_000);
    let relay = rig.set("delivery.buffer", "64KiB").start();
    eventually("some of it is sent", || relay.metric("events_published_total") > 500.0);
    drop(relay);
    assert!(rig.records().len() < 30_000);
    rig.unset("delivery.buffer").catch_up();
    assert_each_once(&rig);
}

#[test]
fn a_postgres_transaction_is_one_kafka_transaction_across_topics_even_with_a_bad_record_in_it() {
    let rig = exactly_once(Rig::new());
    let other = format!("{}-other", rig.topic);
    rig.kafka.create_topics(&[&other], 1, &[("max.message.bytes", "5000")]);
    let relay = rig.start();
    let to_other = |count, bytes| rig.sized_insert_sql(count, bytes).replace(&rig.topic, &other);
    let to_progress = rig.insert_sql(1).replace(&rig.topic, &format!("{}-progress", rig.topic));
    rig.pg.execute(
        &[rig.insert_sql(2000), to_other(3, 10), to_other(1, 9000), to_other(3, 10), to_progress, rig.insert_sql(2000)]
            .join(";"),
    );
    rig.wait_until_confirmed();
    assert_each_once(&rig);
    assert_eq!(
        (rig.kafka.read(&other).len(), rig.letters().len(), relay.metric("events_published_total")),
        (6, 2, 4006.0)
    );
    assert_eq!(
        rig.kafka.read(&format!("{}-progress", rig.topic)).len(),
        1,
        "each committed transaction has one progress record"
    );

    // An uncommitted reader sees the aborted tries too, which shows that there were some.
    let consumer: rdkafka::consumer::BaseConsumer =
        rig.kafka.config().set("group.id", "unused").set("isolation.level", "read_uncommitted").create().unwrap();
    Kafka::assign(&consumer, &[&rig.topic]);
    let mut seen = HashMap::new();
    eventually("a record shows twice", || {
        let mut keys = std::iter::from_fn(|| consumer.poll(Duration::from_millis(200)))
            .map(|message| message.unwrap().key().unwrap().to_vec());
        keys.any(|key| seen.insert(key, ()).is_some())
    });
}

#[test]
fn a_halt_sends_nothing_of_the_bad_records_transaction() {
    let mut rig = exactly_once(Rig::new());
    rig.insert(3);
    rig.pg.execute(&format!("{0}; select outbox_relay.enqueue('not legal', '1'); {0}", rig.insert_sql(3)));
    rig.set("delivery.on_bad_record", "halt").cli("run").exits(3);
    assert_eq!(duplicates(&rig, &rig.expected("seq <= 3")), 0);
}

#[test]
fn rows_that_were_committed_to_kafka_before_a_crash_are_marked_and_deleted_and_not_sent_again() {
    let mut rig = exactly_once(worded_rig().initialized());
    rig.kafka.configure_topic(&rig.topic, "max.message.bytes", "2000");
    write(&rig, &insert_worded(1, "to_jsonb(repeat('x', 5000))"));
    (0..3).for_each(|_| write(&rig, &insert_worded(2, "'1'")));
    let mut locker = rig.pg.client();
    locker.batch_execute("begin; select from worded where payload = '1' for update").unwrap();
    let relay = rig.set("delivery.max_attempts", 1).spawn("run");
    eventually("they are sent", || relay.metric("events_published_total") == 6.0);
    drop((relay, locker));
    rig.set("outbox.retention", "0s").catch_up();
    assert_eq!((rig.records().len(), rig.pg.rows("select status from worded")), (6, vec!["failed".to_owned()]));
}

#[test]
fn switching_the_guarantee_either_way_loses_nothing() {
    let mut rig = exactly_once(Rig::new());
    let load = rig.load();
    for guarantee in ["exactly-once", "at-least-once", "exactly-once", "at-least-once"] {
        let relay = rig.set("delivery.guarantee", guarantee).start();
        eventually("it delivers", || relay.metric("events_published_total") > 50.0);
        relay.terminate();
    }
    drop(load);
    rig.catch_up();
    assert_each_once(&rig);
}
