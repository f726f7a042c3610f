//! Exactly once, with topics that are missing, slow, picky or short of replicas.

use rdkafka::consumer::{BaseConsumer, Consumer};

use crate::exactly_once::{assert_each_once, exactly_once};
use crate::support::*;
use crate::tables::{rig_with, write};

/// Where a partition ends for a consumer of this isolation level.
fn end(rig: &Rig, topic: &str, isolation: &str) -> i64 {
    let consumer: BaseConsumer = rig.kafka.config().set("isolation.level", isolation).create().unwrap();
    consumer.fetch_watermarks(topic, 0, PATIENCE).unwrap().1
}

#[test]
fn without_holding_the_events_before_a_missing_topic_commit_and_it_waits_with_no_transaction_open() {
    let mut rig = exactly_once(Rig::new());
    rig.set("delivery.hold_limit", 0).use_new_topic(&[]).insert(100);
    write(&rig, "select outbox_relay.enqueue('TOPIC-typo', '1')");
    rig.insert(5);
    let relay = rig.spawn_on_own_file();
    relay.until_unready(seconds(30), &format!("all events wait for topic {}-typo", rig.topic));
    eventually("the first hundred are readable", || rig.records().len() == 100);
    throughout(seconds(5), "they were written once, with one marker", || {
        end(&rig, &rig.topic, "read_uncommitted") == 101
    });
    rig.cli("status").exits(0).says("waits for");
    assert_eq!(rig.held(), []);
    rig.set("outbox.denied_topics", "*-typo").rewrite();
    rig.wait_until_confirmed();
    assert_each_once(&rig);
    assert_eq!(rig.letters().len(), 1);

    write(&rig, "select outbox_relay.enqueue('TOPIC-late', '1')");
    rig.insert(5);
    relay.until_unready(seconds(30), "-late");
    eventually("it is waited for", || rig.status()["held"].as_array().unwrap().len() == 1);
    rig.kafka.create_topics(&[&format!("{}-late", rig.topic)], 1, &[]);
    rig.wait_until_confirmed();
    relay.until("streaming");
    assert_each_once(&rig);
}

#[test]
fn a_missing_topic_is_held_and_each_event_is_sent_once_although_the_relay_dies_before_it_removes_them() {
    let mut rig = exactly_once(Rig::new());
    let good = rig.topic.clone();
    let to_good = rig.insert_sql(10);
    rig.topic += "-late";
    let relay = rig.set("delivery.hold_after", "1s").start();
    rig.pg.execute(&[rig.insert_sql(20), to_good.clone(), rig.insert_sql(20)].join(";"));
    rig.pg.execute(&[to_good, rig.insert_sql(20)].join(";"));
    eventually("the others flow", || rig.kafka.read(&good).len() == 20 && rig.held() == [(rig.topic.clone(), 60)]);

    let mut application = rig.pg.client();
    application.batch_execute("begin; select from outbox_relay.held_events for update").unwrap();
    rig.kafka.create_topics(&[&rig.topic], 3, &[]);
    eventually("they are released", || rig.records().len() == 60);
    drop(relay);
    application.batch_execute("rollback").unwrap();
    assert_eq!(rig.held(), [(rig.topic.clone(), 60)]);
    rig.insert(5);
    rig.catch_up();
    eventually("the last are readable", || rig.records().len() >= 65);
    assert_eq!((rig.verify(), rig.held(), rig.kafka.read(&good).len()), (0, vec![], 20));
}

#[test]
fn batches_shrink_until_they_fit_a_quota() {
    let mut rig = exactly_once(Rig::on(Postgres::start(&[]), Kafka::start(1, &["quota.window.num=2"])).initialized());
    let mut quota = rig.kafka.tool("org.apache.kafka.tools.ConfigCommand");
    quota.args("--alter --client outbox-relay --add-config producer_byte_rate=262144".split(' '));
    Rig::finish(quota).exits(0);
    rig.pg.execute(&rig.sized_insert_sql(3000, 1000));
    let relay = rig
        .set("kafka.properties.transaction.timeout.ms", 7500)
        .set("kafka.properties.batch.size", 100_000)
        .spawn("run");
    eventually("status names the quota", || rig.status()["bottleneck"] == "quota");
    relay.until_logged("the next ones are smaller");
    rig.wait_until_confirmed();
    assert_each_once(&rig);
}

#[test]
pub(crate) fn one_record_that_spoils_a_large_batch_is_found_in_a_few_dozen_transactions() {
    let mut rig =
        exactly_once(rig_with("keyed", "create table keyed (id serial, topic text, dedup_key text, payload text)"));
    rig.use_new_topic(&[("cleanup.policy", "compact")]).cli("init").exits(0);
    write(&rig, "insert into keyed (topic, dedup_key) select 'TOPIC', nullif(n, 2500) from generate_series(1, 3000) n");
    rig.catch_up();
    eventually("the rest is readable", || rig.records().len() == 2999);
    assert_eq!(rig.letters().iter().map(|letter| letter["event_id"].clone()).collect::<Vec<_>>(), ["2500"]);
    // Each transaction leaves a marker, and each record is in the log as often as it was tried.
    let consumer: BaseConsumer =
        rig.kafka.config().set("group.id", "unused").set("isolation.level", "read_uncommitted").create().unwrap();
    Kafka::assign(&consumer, &[&rig.topic]);
    let (offsets, mut records, mut last) = (end(&rig, &rig.topic, "read_uncommitted"), 0, 0);
    while last < offsets - 2 {
        last = rdkafka::Message::offset(&consumer.poll(PATIENCE).unwrap().unwrap());
        records += 1;
    }
    assert!(offsets - records <= 36, "{} transactions", offsets - records);
}

#[test]
fn the_progress_topic_gets_replicas_and_check_names_one_that_has_too_few() {
    let mut rig = exactly_once(Rig::on(Postgres::start(&[]), Kafka::with_one_controller(3, &[])).initialized());
    rig.insert(3);
    rig.catch_up();
    assert_eq!(rig.kafka.replicas(&format!("{}-progress", rig.topic)).len(), 3);
    rig.cli("check").exits(0).never_says("replicas");
    rig.kafka.create_topic_on("thin", &[2], &[]);
    rig.set("delivery.progress_topic", "thin").cli("check").exits(0).says("topic thin has 1 of 3 replicas");
}
