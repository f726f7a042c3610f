//! Deleting delivered rows, and replaying retained ones.

use crate::status_columns::{insert_worded, worded_rig};
use crate::support::*;
use crate::tables::{pairs, rig_with, write};

const ROWS: &str = "select count(*) from outbox_messages";

#[test]
fn old_rows_are_deleted_only_once_they_are_delivered() {
    let mut rig = Rig::with_own_kafka();
    let relay = rig.set("outbox.retention", "7d").start();
    rig.insert(10);
    rig.wait_until_confirmed();
    rig.kafka.kill(0);
    rig.pg.execute(&format!(
        "alter table outbox_messages alter created_at set default '2001-01-01'; {}",
        rig.insert_sql(5000)
    ));
    let expected = rig.expected("true");
    // Each start begins with a sweep.
    drop(relay);
    let relay = rig.spawn("run");
    throughout(seconds(6), "no undelivered row is deleted", || rig.pg.value(ROWS) == "5010");
    drop(relay);
    rig.kafka.start_again(0);
    rig.catch_up();
    assert_eq!(rig.pg.value(ROWS), "10");
    rig.verify_against(&expected);
}

#[test]
fn rows_wait_for_every_slot_on_the_table_and_a_deleted_key_can_be_used_again() {
    let mut rig = Rig::new();
    rig.set("postgres.slot", "second").cli("init").exits(0);
    let _first = rig.unset("postgres.slot").set("outbox.retention", "0s").start();
    let enqueue = format!("outbox_relay.enqueue('{}', '1', 'key') is not null", rig.topic);
    assert!(rig.pg.holds(&enqueue));
    eventually("the first slot has delivered it", || rig.status()["pending"] == 0);
    throughout(seconds(3), "the row stays for the second", || !rig.pg.holds(&enqueue));
    rig.set("postgres.slot", "second").unset("outbox.retention").catch_up();
    rig.pg.until(&format!("({ROWS}) = 0"));
    assert!(rig.pg.holds(&enqueue));
}

#[test]
fn a_status_table_loses_its_dispatched_rows_and_keeps_its_failed_ones() {
    let mut rig = worded_rig().initialized();
    write(&rig, &format!("{}; {}", insert_worded(3, "'1'"), insert_worded(1, "'1'").replace("TOPIC", "not legal")));
    rig.set("outbox.retention", "0s").catch_up();
    assert_eq!(rig.pg.rows("select status from worded"), ["failed"]);
}

#[test]
fn a_table_without_a_date_allows_only_delete_after_publish() {
    let definition = "create table box (id int, topic text, payload text) partition by list (id);
        create table box_1 partition of box for values in (1); create table box_2 partition of box for values in (2)";
    let mut rig = rig_with("box", definition);
    rig.set("outbox.retention", "1h").cli("init").exits(2).says("outbox.columns.created_at");
    rig.set("outbox.retention", "0s").cli("init").exits(0);
    write(&rig, "insert into box values (1, 'TOPIC', 'a')");
    rig.unset("outbox.retention").catch_up();
    // This row has the same ctid as the delivered one, and can never be delivered.
    write(&rig, "insert into box values (2, 'missing', 'b')");
    let _relay = rig.set("outbox.retention", "0s").spawn("run");
    rig.pg.until("not exists (select from box_1)");
    assert_eq!(rig.pg.rows("select id from box"), ["2"]);
}

#[test]
fn replay_chooses_rows_by_time_topic_and_key_and_can_redirect_them() {
    let rig = Rig::new();
    let copy = format!("{}-copy", rig.topic);
    rig.kafka.create_topics(&[&copy], 1, &[]);
    write(
        &rig,
        "insert into outbox_messages (topic, dedup_key, partition_key, payload, created_at) values
         ('TOPIC', 'a', 'p', '1', '2026-01-01'), ('TOPIC', 'b', 'p', '2', '2026-02-01'), ('TOPIC', 'c', null, '3', now()),
         ('elsewhere', 'd', null, '4', now()), ('not legal', 'e', null, '5', '2020-01-01')",
    );
    for (choice, rows) in [
        ("--all", 4),
        ("--since 1h", 2),
        ("--since 2026-01-15 --until 2026-03-01T00:00Z", 1),
        ("--key p", 2),
        ("--key a --key d --topic elsewhere", 1),
    ] {
        rig.cli(&format!("replay --dry-run {choice}")).exits(0).says(&format!("would replay {rows} rows"));
    }
    rig.cli("replay").exits(2);
    rig.cli("replay --since soon").exits(2).says("--since");
    assert!(rig.records().is_empty());
    rig.cli(&format!("replay --topic {}", rig.topic)).exits(0).says("replayed 3 rows");
    assert_eq!(rig.verify(), 0);
    rig.cli(&format!("replay --since 1h --to-topic {copy}")).exits(0);
    assert_eq!(pairs(&rig.kafka.read(&copy)), ["c=3", "d=4"]);
    rig.cli("replay --topic elsewhere").exits(1).says("topic elsewhere does not exist");
}
