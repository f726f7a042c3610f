//! Transactions that Postgres sends while they are still open.

use std::fmt::Write;

use crate::support::*;

/// With the least memory for decoding, a few hundred rows are a large transaction.
fn rig() -> Rig {
    let pg = Postgres::start(&["logical_decoding_work_mem=64kB", "max_prepared_transactions=5"]);
    pg.execute("create table other (filler text)");
    Rig::on(pg, Kafka::shared()).initialized()
}

fn filler(rows: usize) -> String {
    format!("insert into other select 'x' from generate_series(1, {rows})")
}

const WITHOUT_STREAMING: &str = "must be read without streaming";

#[test]
fn a_large_transaction_is_not_spilled_and_its_events_wait_for_its_commit() {
    let mut rig = rig();
    let relay = rig.use_new_topic(&[]).start();
    let mut large = rig.pg.client();
    // More than the spool keeps in memory.
    large.batch_execute(&format!("begin; {}; {}", rig.sized_insert_sql(2000, 1000), filler(50_000))).unwrap();
    rig.insert(1);
    rig.wait_until_confirmed();
    assert_eq!(rig.records().len(), 1);
    large.batch_execute("commit").unwrap();
    rig.wait_until_confirmed();
    let mut expected = rig.expected("true");
    expected.rotate_right(1);
    assert_eq!(rig.verify_against(&expected), 0);
    relay.terminate().exits(0).never_says(WITHOUT_STREAMING);
    rig.pg.until("select stream_txns > 0 from pg_stat_replication_slots");
    assert_eq!(rig.pg.value("select spill_bytes from pg_stat_replication_slots"), "0");
}

#[test]
fn a_run_that_ends_when_caught_up_spills_nothing_either() {
    let rig = rig();
    rig.pg.execute(&filler(50_000));
    rig.insert(1);
    rig.catch_up();
    rig.pg.until("select stream_txns > 0 from pg_stat_replication_slots");
    assert_eq!(rig.pg.value("select spill_bytes from pg_stat_replication_slots"), "0");
    assert_eq!(rig.verify(), 0);
}

#[test]
fn a_transaction_that_the_spool_cannot_take_is_read_again_and_then_streaming_returns() {
    for (limit, folder, cause) in [("100KiB", ".", "postgres.spool_limit"), ("1GiB", "missing", "TMPDIR")] {
        let mut rig = rig();
        let mut command = rig.set("postgres.spool_limit", limit).command("run");
        command.env("TMPDIR", folder);
        let relay = rig.spawn_command(command);
        relay.until("streaming");
        rig.insert(3);
        rig.pg.execute(&rig.sized_insert_sql(2000, 1000));
        rig.insert(3);
        eventually("streaming returns", || {
            rig.pg.execute("checkpoint");
            rig.wait_until_confirmed();
            relay.process.log().contains("past the transaction that could not be streamed")
        });
        relay.terminate().exits(0).says(cause);
        assert_eq!(rig.verify(), 0);
    }
}

/// What a new walsender decodes from before the slot's position, it spills. It then forgets having streamed it.
#[test]
fn a_savepoint_whose_rollback_postgres_does_not_tell_of_sends_nothing() {
    let rig = rig();
    let mut large = rig.pg.client();
    let (event, rows) = (rig.insert_sql(1), filler(10_000));
    large
        .batch_execute(&format!("begin; {event}; {}; savepoint a; savepoint b; {event}; {rows}; release b", filler(1)))
        .unwrap();
    rig.catch_up();
    let _relay = rig.start();
    large.batch_execute(&rows).unwrap();
    rig.wait_until_confirmed();
    large.batch_execute(&format!("rollback to a; {event}; commit")).unwrap();
    rig.wait_until_confirmed();
    assert_eq!(rig.verify(), 0);
}

#[test]
fn a_logical_message_goes_with_its_savepoint() {
    let mut rig = rig();
    let _relay = rig.set("outbox.logical_messages", true).start();
    let emit = |key: &str| format!("select outbox_relay.emit('{}', '1', '{key}')", rig.topic);
    let mut large = rig.pg.client();
    large
        .batch_execute(&format!("begin; {}; savepoint a; {}; {}", emit("kept"), emit("undone"), filler(5000)))
        .unwrap();
    rig.wait_until_confirmed();
    large.batch_execute("rollback to a; commit").unwrap();
    rig.wait_until_confirmed();
    assert_eq!(rig.records().iter().map(Consumed::key_text).collect::<Vec<_>>(), ["kept"]);
}

#[test]
fn a_partition_that_did_not_look_like_one_loses_no_row() {
    let mut rig = Rig::on(Postgres::start(&["logical_decoding_work_mem=64kB"]), Kafka::shared());
    rig.pg.execute(
        "create table box (id serial, topic text, body text) partition by range (id);
         create table part partition of box default; create publication shared for table box",
    );
    rig.set("outbox.tables", "box").set("postgres.publication", "shared").set("outbox.columns.payload", "body");
    rig.cli("init").exits(0);
    rig.pg.execute(&format!("insert into box (topic, body) select '{}', n from generate_series(1, 2000) n", rig.topic));
    rig.pg.execute("alter table box rename body to content");
    let relay = rig.set("outbox.columns.payload", "content").start();
    rig.wait_until_confirmed();
    assert_eq!(rig.records().len(), 2000);

    // The relay has never seen this partition, and its payload column has another name in the stream.
    rig.pg.execute(&format!(
        "alter table box rename content to other; create table new partition of box for values from (5000) to (6000);
         insert into box select n, '{}', repeat('x', 1500) from generate_series(5001, 5100) n; alter table box rename other to content",
        rig.topic
    ));
    rig.wait_until_confirmed();
    relay.terminate().says(WITHOUT_STREAMING);
    assert_eq!(rig.records().len(), 2100);
}

/// Several sessions write at once, with savepoints, aborts, prepared transactions, values that are stored out of line and
/// changes to the table. One relay streams, under exactly-once and with kills, and the other does not.
#[test]
fn both_protocols_give_the_same_records_for_generated_transactions() {
    let seed = std::env::var("TEST_SEED").map_or(1, |text| text.parse().unwrap());
    println!("TEST_SEED={seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let mut rig = rig();
    rig.pg.execute("create publication everything for all tables; alter table other replica identity full");
    rig.use_new_topic(&[]).cli("drop --yes").exits(0);
    rig.set("outbox.logical_messages", true).set("postgres.publication", "everything");
    rig.set("postgres.slot", "whole").cli("init").exits(0);
    rig.set("postgres.slot", "streamed").set("delivery.guarantee", "exactly-once").cli("init").exits(0);
    let mut relay = rig.start();
    let mut sessions: Vec<_> = (0..4).map(|_| (rig.pg.client(), None::<usize>)).collect();
    for step in 0..400 {
        let (client, depth) = &mut sessions[random.usize(..4)];
        let mut sql = if depth.is_none() { "begin;" } else { "" }.to_owned();
        let open = depth.get_or_insert(0);
        match random.u8(..20) {
            0..6 => sql += &rig.sized_insert_sql(random.usize(1..30), 100),
            6 => sql += &rig.sized_insert_sql(1, 500_000),
            7..10 => sql += &filler(random.usize(..1500)),
            10 if step % 4 == 0 => write!(sql, "select outbox_relay.emit('{}', '{step}')", rig.topic).unwrap(),
            10..13 => {
                *open += 1;
                write!(sql, "savepoint s{open}").unwrap();
            }
            13..16 if *open > 0 => {
                let to = random.usize(1..=*open);
                let (verb, left) = if random.bool() { ("release", to - 1) } else { ("rollback to", to) };
                write!(sql, "{verb} s{to}").unwrap();
                *open = left;
            }
            13..17 => {}
            _ => {
                sql += ["rollback", "commit", "commit", "prepare transaction 'p'"][random.usize(..4)];
                *depth = None;
            }
        }
        client.batch_execute(&sql).unwrap();
        if sql.ends_with("'p'") {
            client.batch_execute(if random.bool() { "commit prepared 'p'" } else { "rollback prepared 'p'" }).unwrap();
        }
        if step % 150 == 149 {
            drop(relay);
            relay = rig.start();
        }
    }
    drop(sessions);
    let change = "alter table outbox_messages add extra int; savepoint s; alter table outbox_messages drop headers";
    let events = rig.insert_sql(500);
    rig.pg.execute(&format!("begin; {events}; {change}; {events}; rollback to s; {events}; commit"));
    rig.insert(1);
    drop(relay);
    rig.catch_up();
    assert!(rig.pg.holds("select stream_txns > 10 from pg_stat_replication_slots where slot_name = 'streamed'"));
    let streamed = rig.records().len();
    rig.set("postgres.slot", "whole").set("postgres.streaming", false).unset("delivery.guarantee").catch_up();
    assert!(rig.pg.holds("select stream_txns = 0 from pg_stat_replication_slots where slot_name = 'whole'"));
    let records: Vec<_> = rig.records().into_iter().map(|record| (record.key, record.value, record.headers)).collect();
    assert!(streamed > 1000 && records[..streamed] == records[streamed..], "{streamed} of {}", records.len());
}
