//! A row that the stream leaves out is found and sent. A proxy removes the Insert messages that hold `UNSEEN`.

use crate::status_columns::{insert_worded, worded_rig};
use crate::support::*;
use crate::tables::{pairs, rig_with, write};

const MISSED: &str = "events_missed_total";
const ROWS: &str = "select count(*) from outbox_messages";

pub(crate) fn behind_proxy(mut rig: Rig) -> Rig {
    rig.set("postgres.url", Proxy::to(rig.pg.port).remove_inserts());
    rig
}

/// Each has a partition key of its own, since it arrives out of order.
pub(crate) fn unseen(rig: &Rig, count: usize) -> String {
    rig.insert_sql(count).replace("'entity-' || n % 8", "'UNSEEN' || gen_random_uuid()")
}

#[track_caller]
fn finds(relay: &Running, missed: u32) {
    within(seconds(30), &format!("{missed} rows are counted as missed"), || relay.metric(MISSED) == f64::from(missed));
}

#[test]
fn rows_that_the_stream_leaves_out_are_sent_before_retention_deletes_them() {
    let mut rig = behind_proxy(Rig::new());
    rig.pg.execute(
        "create table written as table outbox_messages; create function note() returns trigger language plpgsql
         as 'begin insert into public.written select new.*; return new; end';
         create trigger note after insert on outbox_messages for each row execute function note()",
    );
    let relay = rig.set("outbox.retention", "0s").start();
    // The first row of all, two in the middle, and the newest of a table that then goes quiet.
    for statement in [unseen(&rig, 1), rig.insert_sql(5), unseen(&rig, 2), rig.insert_sql(5), unseen(&rig, 1)] {
        rig.pg.execute(&statement);
    }
    finds(&relay, 4);
    rig.pg.until(&format!("({ROWS}) = 0"));
    let mut log = relay.terminate();
    for id in rig.pg.rows("select id from written where partition_key like 'UNSEEN%'") {
        log = log.says(&format!("ERROR the stream left out event \"{id}\""));
    }
    let keys = rig.pg.rows("select dedup_key || '=' || payload::text from written order by 1");
    assert_eq!((keys.len(), pairs(&rig.records())), (14, keys));
}

#[test]
fn rows_skipped_while_the_relay_was_down_are_found_once_under_either_guarantee() {
    let mut rig = behind_proxy(Rig::new());
    for guarantee in ["at-least-once", "exactly-once"] {
        rig.pg.execute(&[rig.insert_sql(3), unseen(&rig, 2), rig.insert_sql(3), unseen(&rig, 1)].join(";"));
        let log = rig.set("delivery.guarantee", guarantee).catch_up().stderr;
        assert_eq!(log.matches("left out").count(), 3, "{log}");
        rig.catch_up().never_says("left out");
        assert_eq!(rig.verify(), 0);
    }
}

#[test]
fn an_open_transaction_neither_delays_the_audit_nor_loses_its_own_row_to_it() {
    let rig = behind_proxy(Rig::new());
    let relay = rig.start();
    let mut slow = rig.pg.client();
    slow.batch_execute(&format!("begin; {}", unseen(&rig, 1))).unwrap();
    // More holes than are kept once their writers have ended.
    let every_other = rig.insert_sql(2000).replace("gen_random_uuid()", "n / 2");
    rig.pg.execute(&format!("{every_other} on conflict do nothing; {}", unseen(&rig, 1)));
    finds(&relay, 1);
    slow.batch_execute("commit").unwrap();
    finds(&relay, 2);
    rig.wait_until_confirmed();
    assert_eq!(rig.verify(), 0);
}

#[test]
fn serials_that_come_late_or_again_are_audited_too() {
    let rig = behind_proxy(Rig::new());
    rig.pg.execute("alter table outbox_messages alter seq set cache 50");
    let relay = rig.start();
    let mut early = rig.pg.client();
    early.batch_execute(&rig.insert_sql(1)).unwrap();
    rig.pg.execute(&[rig.insert_sql(60), unseen(&rig, 1)].join(";"));
    finds(&relay, 1);
    early.batch_execute(&unseen(&rig, 1)).unwrap();
    finds(&relay, 2);

    rig.pg.execute("truncate outbox_messages restart identity");
    eventually("the audit sees the empty table", || {
        rig.wait_until_confirmed();
        rig.pg.holds("select audit::json ->> 'highest' is null from outbox_relay.tables")
    });
    rig.pg.execute(&unseen(&rig, 1));
    finds(&relay, 3);
}

#[test]
fn ordinary_holes_restarts_and_skipped_rows_raise_no_alarm() {
    let rig = Rig::new();
    rig.cli("drop --yes").exits(0);
    rig.insert(5);
    rig.cli("init --existing skip").exits(0);
    rig.pg.execute("alter table outbox_messages alter seq set cache 20");
    let loads = [rig.load(), rig.load()];
    let mut long = rig.pg.client();
    long.batch_execute(&format!("begin; {}", rig.insert_sql(3))).unwrap();
    for is_killed in [true, false, true] {
        let relay = rig.start();
        write(
            &rig,
            "select outbox_relay.enqueue('TOPIC', '1', 'same'); update outbox_messages set headers = '{}' where seq < 9",
        );
        throughout(seconds(5), "nothing is missed", || relay.metric(MISSED) == 0.0);
        if !is_killed {
            relay.terminate();
        }
    }
    long.batch_execute("commit").unwrap();
    drop(loads);
    rig.catch_up().never_says("left out");
    let sent: std::collections::HashSet<_> = rig.records().into_iter().map(|record| record.key).collect();
    assert_eq!(sent.len(), rig.expected("seq > 5").len());
}

#[test]
fn the_audit_reads_by_index_and_leaves_an_idle_table_alone() {
    let rig = behind_proxy(Rig::new());
    rig.pg.execute(&rig.sized_insert_sql(30_000, 1));
    rig.catch_up();
    let reads = || {
        rig.pg
            .value("select seq_scan, seq_tup_read, idx_scan from pg_stat_user_tables where relname = 'outbox_messages'")
    };
    let whole_scans = || reads().rsplit_once('|').unwrap().0.to_owned();
    let before = whole_scans();
    let relay = rig.start();
    rig.pg.execute(&unseen(&rig, 1));
    finds(&relay, 1);
    let mut last = (reads(), std::time::Instant::now());
    eventually("the table is not read for a while", || {
        if reads() != last.0 {
            last = (reads(), std::time::Instant::now());
        }
        last.1.elapsed() > seconds(7)
    });
    relay.terminate();
    assert_eq!(whole_scans(), before);
}

#[test]
fn check_says_how_to_have_a_table_audited_and_a_running_relay_follows() {
    let rig =
        behind_proxy(rig_with("box", "create table box (id uuid default gen_random_uuid(), topic text, payload text)"));
    let rig = rig.initialized();
    let relay = rig.start();
    let report = rig.cli("check").exits(0).says("public.box is not audited").stdout;
    write(&rig, report.lines().find_map(|line| line.split_once("This rewrites the table: ")).unwrap().1);
    rig.cli("check").exits(0).says(r#"public.box is audited by "seq""#);
    write(&rig, "insert into box (topic, payload) values ('TOPIC', 'seen')");
    relay.until_logged("the relay reconnects");
    assert_eq!(relay.metric("reconnections_total"), 0.0);
    relay.until("streaming");
    write(&rig, "insert into box (topic, payload) values ('TOPIC', 'UNSEEN')");
    finds(&relay, 1);
    rig.wait_until_confirmed();
    assert_eq!(rig.records().len(), 2);
}

#[test]
fn a_table_without_an_integer_is_audited_by_its_pending_rows() {
    let rig = behind_proxy(worded_rig());
    rig.cli("check").says(r#"create index on "public"."worded" ("status")"#);
    rig.pg.execute("create index on worded (created_at) where status = 'pending'");
    write(&rig, &insert_worded(2, "'\"skipped\"'"));
    rig.cli("init --existing skip").exits(0);
    rig.cli("check").exits(0).says("audited by its pending rows");
    let relay = rig.start();
    write(&rig, &[insert_worded(50, "'1'"), insert_worded(2, "'\"UNSEEN\"'")].join(";"));
    finds(&relay, 2);
    rig.pg.until("select count(*) = 52 from worded where status = 'dispatched'");
    relay.terminate();
    rig.catch_up().never_says("left out");
    assert_eq!(rig.records().len(), 52);
}
