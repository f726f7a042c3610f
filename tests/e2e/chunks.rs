//! A large backlog, read in chunks from a temporary copy of the slot.

use std::time::Duration;

use crate::support::*;

const BEGUN: &str = "reading the backlog in chunks";
const ALL_READ: &str = "back to the stream: the backlog has been read";
const COPY: &str = "select active_pid from pg_replication_slots where temporary";
/// More than the stream gets through before the relay has judged it.
const THOUSANDS: usize = 30;

/// A chunk then has about a thousand events.
fn rig_on(pg: Postgres) -> Rig {
    pg.execute("create table other (filler text)");
    let mut rig = Rig::on(pg, Kafka::shared());
    rig.set("postgres.chunk_size", "512KiB").set("delivery.buffer", "64KiB");
    rig.initialized()
}

fn rig() -> Rig {
    rig_on(Postgres::start(&[]))
}

/// Small transactions, with a restart point after each thousand events.
fn write_backlog(rig: &Rig, thousands: usize) {
    let insert = rig.insert_sql(2);
    rig.pg.execute(&format!(
        "do $$ begin for turn in 1..{thousands} * 500 loop {insert}; commit; if turn % 500 = 0 then checkpoint; end if; end loop; end $$"
    ));
}

#[test]
fn a_backlog_goes_in_chunks_beside_a_writer_and_the_slot_stays_with_its_relay() {
    let rig = rig();
    let relay = rig.start();
    let standby = rig.spawn("run");
    standby.until("standby");
    // The relay falls behind while its session lasts.
    relay.process.signal(Signal::SIGSTOP);
    write_backlog(&rig, THOUSANDS);
    let (backlog_end, load) = (rig.pg.value("select pg_current_wal_lsn()"), rig.load());
    relay.process.signal(Signal::SIGCONT);
    eventually("the stream is back", || {
        assert!(relay.is("streaming") && standby.is("standby"), "{}", relay.process.log());
        relay.process.log().split_once(ALL_READ).is_some_and(|(_, later)| later.contains("took slot"))
    });
    let is_freed = format!("select '{backlog_end}' - restart_lsn < 2e6 from pg_replication_slots where not temporary");
    assert!(rig.pg.holds(&is_freed));
    drop(load);
    rig.wait_until_confirmed();
    rig.pg.until(&format!("not exists ({COPY})"));
    standby.terminate().never_says("took slot");
    relay.terminate().exits(0).never_says("WARN");
    assert_eq!(rig.pg.value("select sum(temp_files) from pg_stat_database"), "0");
    assert!(!rig.pg.process.log().contains("ERROR"));
    assert_eq!(rig.verify(), 0);
}

#[test]
fn chunks_give_the_same_records_as_the_stream() {
    let (mut rig, mut random) = (rig(), seeded_random());
    rig.use_new_topic(&[]).set("outbox.logical_messages", true).set("postgres.slot", "streamed").cli("init").exits(0);
    write_backlog(&rig, THOUSANDS);
    let mut straddling = rig.pg.client();
    for turn in 0..12 {
        let (few, large) =
            (rig.insert_sql(random.usize(1..9)), rig.sized_insert_sql(1, random.usize(200_000..700_000)));
        let message = format!("select outbox_relay.emit('{}', '{turn}', 'message-{turn}')", rig.topic);
        straddling.batch_execute(&format!("begin; {few}; savepoint s; {few}; {message}; rollback to s")).unwrap();
        write_backlog(&rig, 1);
        straddling.batch_execute(&format!("{message}; {large}; {}", ["commit", "rollback"][turn % 3 / 2])).unwrap();
        rig.pg.execute(&format!("alter table outbox_messages add extra_{turn} int default {turn}"));
    }
    rig.set("postgres.chunk_size", 0).catch_up().never_says(BEGUN);
    let streamed = rig.records().len();
    rig.set("postgres.chunk_size", "2MiB").set("postgres.slot", "outbox_relay").catch_up().says(ALL_READ);
    let records: Vec<_> = rig.records().into_iter().map(|record| (record.key, record.value, record.headers)).collect();
    assert!(records[..streamed] == records[streamed..], "{streamed} of {}", records.len());
}

#[test]
fn kills_on_either_side_in_the_middle_of_chunks_lose_nothing_and_exactly_once_repeats_nothing() {
    for guarantee in ["at-least-once", "exactly-once"] {
        let (mut rig, mut random) = (rig(), seeded_random());
        rig.set("delivery.guarantee", guarantee).cli("init").exits(0);
        for turn in 0..5 {
            write_backlog(&rig, if turn == 0 { THOUSANDS } else { THOUSANDS * 2 / 3 });
            let relay = rig.spawn("run");
            rig.pg.until(&format!("exists ({COPY})"));
            std::thread::sleep(Duration::from_millis(random.u64(..300)));
            let end =
                |which| format!("select pg_terminate_backend(active_pid) from pg_replication_slots where {which}");
            match turn {
                0 => {}
                1 => rig.pg.execute(&end("temporary")),
                2 => rig.pg.execute(&end("not temporary")),
                3 => {
                    rig.pg.crash();
                    rig.pg.start_again();
                }
                _ => relay.process.signal(Signal::SIGTERM),
            }
            std::thread::sleep(Duration::from_millis(random.u64(..300)));
            drop(relay);
            rig.pg.until("not exists (select from pg_replication_slots where active)");
        }
        rig.catch_up();
        assert!(rig.verify() == 0 || guarantee == "at-least-once");
    }
}

#[test]
fn the_relay_that_takes_over_ends_a_frozen_ones_copy() {
    let mut rig = rig();
    write_backlog(&rig, THOUSANDS);
    let frozen = rig.spawn("run");
    rig.pg.until(&format!("exists ({COPY})"));
    frozen.process.signal(Signal::SIGSTOP);
    let _relay = rig.set("postgres.chunk_size", 0).start();
    rig.pg.until(&format!("not exists ({COPY})"));
    assert!(rig.pg.process.log().contains("due to administrator command"));
    frozen.process.signal(Signal::SIGCONT);
    frozen.until("standby");
    rig.wait_until_confirmed();
    rig.verify();
}

#[test]
fn a_large_or_long_transaction_in_the_backlog_is_left_to_the_stream() {
    let rig = rig_on(Postgres::start(&["logical_decoding_work_mem=256kB"]));
    write_backlog(&rig, THOUSANDS);
    rig.pg
        .execute(&format!("begin; {}; insert into other select generate_series(1, 30000); commit", rig.insert_sql(5)));
    write_backlog(&rig, 1);
    let relay = rig.start();
    rig.wait_until_confirmed();
    relay.terminate().exits(0).says("back to the stream: a large transaction is in the way");
    assert_eq!(rig.pg.value("select spill_bytes from pg_stat_replication_slots"), "0");

    let mut long = rig.pg.client();
    long.batch_execute("begin; insert into other values ('')").unwrap();
    write_backlog(&rig, THOUSANDS);
    long.batch_execute("commit").unwrap();
    rig.catch_up().says("back to the stream: the slot's restart point is too far back");
    assert_eq!(rig.verify(), 0);
}

#[test]
fn where_no_chunk_can_be_had_the_same_stream_goes_on() {
    let mut rig = rig();
    write_backlog(&rig, 3 * THOUSANDS);
    let meets = |cause: &str, folder: &str| {
        let mut command = rig.command("run");
        command.env("TMPDIR", folder);
        let relay = rig.spawn_command(command);
        relay.until_logged(cause);
        let sent = relay.metric("events_published_total");
        eventually("events flow", || relay.metric("events_published_total") > sent);
        assert_eq!(relay.terminate().exits(0).stderr.matches("took slot").count(), 1);
    };
    meets("see TMPDIR", "missing");
    rig.pg.execute("select pg_create_physical_replication_slot('taken_' || n) from generate_series(3, current_setting('max_replication_slots')::int) n");
    meets("max_replication_slots", ".");
    rig.pg.execute("select pg_drop_replication_slot('taken_3')");
    write_backlog(&rig, THOUSANDS);
    // So that the slot has one or two megabytes to spare.
    let kept = "select ceil((pg_current_wal_lsn() - restart_lsn) / 2^20) from pg_replication_slots where slot_type = 'logical'";
    rig.pg.reconfigure("max_slot_wal_keep_size", &format!("{}MB", rig.pg.value(kept)));
    rig.set("postgres.chunk_size", "5MiB").catch_up().says("too little headroom");
    assert_eq!(rig.verify(), 0);
}

#[test]
fn a_release_that_advances_slots_unsoundly_gets_no_chunks() {
    let rig = rig_on(Postgres::start_version("16.8", &["fsync=off"]));
    write_backlog(&rig, THOUSANDS);
    rig.catch_up().never_says(BEGUN);
    assert_eq!(rig.verify(), 0);
}

/// Only the slot itself would wait for it.
#[test]
fn no_chunk_goes_past_a_synchronized_standby() {
    let rig = rig_on(Postgres::start_at_least(17));
    write_backlog(&rig, THOUSANDS);
    let relay = rig.spawn("run");
    rig.pg.until(&format!("exists ({COPY})"));
    relay.process.signal(Signal::SIGSTOP);
    rig.pg.execute("select pg_create_physical_replication_slot('standby', true)");
    rig.pg.execute("select pg_replication_slot_advance('standby', pg_current_wal_lsn())");
    rig.pg.reconfigure("synchronized_standby_slots", "standby");
    write_backlog(&rig, 2);
    relay.process.signal(Signal::SIGCONT);
    relay.until_logged(ALL_READ);
    relay.until_unready(seconds(60), "synchronized_standby_slots");
    assert!(rig.records().len() <= THOUSANDS * 1000);
    rig.pg.reconfigure("synchronized_standby_slots", "");
    rig.wait_until_confirmed();
    assert_eq!(rig.verify(), 0);
}

#[test]
fn a_free_slot_is_left_to_the_relay_that_has_claimed_it() {
    let rig = rig();
    let mut claimant = rig.pg.client();
    claimant
        .batch_execute("select pg_advisory_lock(hashtext('outbox_relay.claim'), hashtext('outbox_relay'))")
        .unwrap();
    let relay = rig.spawn("run");
    relay.until_logged("probes and metrics");
    throughout(seconds(3), "the slot stays free", || rig.pg.holds("select not active from pg_replication_slots"));
    drop(claimant);
    relay.until("streaming");
}
