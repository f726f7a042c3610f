//! The horizon never passes an undelivered row, however its transaction behaved.

use crate::support::*;

const HORIZON: &str = "select horizon from outbox_relay.tables";

fn lose_slot_and_recover(rig: &Rig) {
    rig.pg.until("select not active from pg_replication_slots");
    rig.pg.execute("select pg_drop_replication_slot('outbox_relay')");
    rig.cli("recover").exits(0);
    rig.catch_up();
}

#[test]
fn long_prepared_and_savepoint_transactions_are_recovered_and_older_rows_are_not_resent() {
    let rig = Rig::on(Postgres::start(&["max_prepared_transactions=2"]), Kafka::shared()).initialized();
    let relay = rig.start();
    rig.insert(100);
    within(seconds(10), "the horizon passes them", || rig.status()["pending"] == 0);

    let insert = |entity: &str| rig.insert_sql(2).replace("entity", entity);
    let (mut long, mut nested) = (rig.pg.client(), rig.pg.client());
    rig.pg.execute(&format!("begin; {}; prepare transaction 'p'", insert("prepared")));
    long.batch_execute(&format!("begin; {}", insert("long"))).unwrap();
    // More subtransactions than a snapshot can list.
    nested
        .batch_execute(&format!("begin; {}", format!("savepoint s; {}; release s;", insert("nested")).repeat(70)))
        .unwrap();
    for _ in 0..3 {
        rig.insert(1);
        rig.wait_until_confirmed();
    }
    drop(relay);
    rig.pg.execute("commit prepared 'p'");
    long.batch_execute("commit").unwrap();
    nested.batch_execute("commit").unwrap();
    rig.pg.execute("vacuum freeze outbox_messages");
    assert_eq!(rig.status()["pending"], 144, "the three that were delivered meanwhile are tallied");
    lose_slot_and_recover(&rig);
    assert_eq!(rig.verify(), 3, "only what was delivered while they were open is sent again");
}

#[test]
fn asynchronous_commits_are_never_counted_as_delivered_early() {
    let rig =
        Rig::on(Postgres::start(&["synchronous_commit=off", "wal_writer_delay=10s"]), Kafka::shared()).initialized();
    for _ in 0..3 {
        let (relay, load) = (rig.start(), rig.load());
        for _ in 0..2 {
            let horizon = rig.pg.value(HORIZON);
            eventually("the horizon moves", || rig.pg.value(HORIZON) != horizon);
        }
        drop((relay, load));
        lose_slot_and_recover(&rig);
        rig.verify();
    }
}

#[test]
fn a_clean_stop_leaves_nothing_pending() {
    let rig = Rig::new();
    let relay = rig.start();
    rig.insert(10);
    relay.terminate();
    assert_eq!(rig.status()["pending"], 0);
}

#[test]
fn a_horizon_from_another_cluster_or_from_the_future_is_void() {
    let rig = Rig::new();
    rig.insert(10);
    for damage in
        ["update outbox_relay.tables set horizon = '4000000'", "update outbox_relay.slots set system_identifier = 1"]
    {
        rig.pg.execute("update outbox_relay.tables set horizon = null");
        rig.catch_up();
        assert_eq!(rig.status()["pending"], 0);
        rig.pg.execute(damage);
        assert_eq!(rig.status()["pending"], 10);
    }
}

#[test]
fn the_horizon_holds_across_the_wraparound_of_transaction_ids() {
    let mut rig = Rig::on(Postgres::start(&["autovacuum=off"]), Kafka::shared());
    rig.pg.execute("vacuum freeze");
    rig.pg.skip_to_transaction_id(u32::MAX - 50);
    let rig = rig.initialized();
    rig.insert(5);
    rig.catch_up();
    (0..100).for_each(|_| rig.insert(1));
    assert!(rig.pg.holds("pg_current_xact_id()::text::bigint > 4294967296"));
    assert_eq!(rig.status()["pending"], 100);
    lose_slot_and_recover(&rig);
    assert_eq!(rig.verify(), 0);
}

#[test]
fn pending_falls_in_a_backlog_and_hides_no_row_that_commits_late() {
    let mut rig = Rig::new();
    rig.set("delivery.hold_limit", 0).set("delivery.buffer", "64KiB").set("outbox.retention", "0s");
    let mut late = rig.pg.client();
    late.batch_execute(&format!("begin; {}", rig.insert_sql(7))).unwrap();
    // The backlog drains as far as the event whose topic is missing, in the middle of a transaction.
    rig.insert(512);
    let stuck = rig.insert_sql(1).replace(&rig.topic, "missing-in-backlog");
    rig.pg.execute(&[rig.insert_sql(2048), stuck, rig.insert_sql(100)].join(";"));
    late.batch_execute("commit").unwrap();
    for _ in 0..2 {
        let relay = rig.spawn("run");
        relay.until_logged("missing-in-backlog");
        // The tally may lack a run of events where it stalls, and another where a relay was killed.
        eventually("pending falls", || rig.status()["pending"].as_i64() < Some(108 + 2 * 256));
        assert!(rig.status()["pending"].as_i64() >= Some(108));
    }
    assert_eq!(rig.pg.value("select count(*) from outbox_messages"), "2668", "retention goes by the horizon");
    // However many delivered rows the application deletes, newer ones count.
    rig.insert(50);
    rig.pg.execute("delete from outbox_messages where seq <= 2000");
    assert!(rig.status()["pending"].as_i64() >= Some(50));
}
