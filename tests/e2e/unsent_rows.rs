//! A row that the relay took for no event is checked against the table, and retention never deletes it unsent.

use crate::audit::{behind_proxy, unseen};
use crate::blocks::describe;
use crate::support::*;
use crate::tables::{pairs, rig_with, write};

const LISTED: &str = "select count(*) from outbox_relay.unsent_rows";
/// With a serial, a uuid, a key of two columns, and nothing to tell rows by.
const TABLES: [(&str, &str); 4] = [
    ("serial", "seq bigserial primary key"),
    ("uuid", "id uuid primary key default gen_random_uuid()"),
    ("pair", "a text default md5(random()::text), b date default now(), primary key (a, b)"),
    ("bare", "unused int"),
];

fn set_only(rig: &mut Rig, only: &str) {
    let blocks = TABLES.map(|(name, _)| format!("name = 'by_{name}'\nonly = \"{only}\""));
    describe(rig, &blocks.each_ref().map(String::as_str));
}

fn rig() -> Rig {
    let mut rig = Rig::bare();
    rig.pg.execute("create table channels (name text); insert into channels values ('kafka')");
    for (name, key) in TABLES {
        write(
            &rig,
            &format!(
                "create table by_{name} (channel text, topic text default 'TOPIC', dedup_key text, payload text, {key})"
            ),
        );
    }
    set_only(&mut rig, "channel in (select name from channels)");
    rig.initialized()
}

fn in_each(rig: &Rig, statement: &str) {
    rig.pg.execute(&TABLES.map(|(name, _)| statement.replace("NAME", name)).join(";"));
}

fn insert(rig: &Rig, channel: &str) {
    in_each(
        rig,
        &format!("insert into by_NAME (channel, dedup_key, payload) values ('{channel}', 'NAME', '{channel}')"),
    );
}

fn records_of(channels: &[&str]) -> Vec<String> {
    let mut records: Vec<String> =
        TABLES.iter().flat_map(|(name, _)| channels.iter().map(move |channel| format!("{name}={channel}"))).collect();
    records.sort();
    records
}

fn rows_left() -> String {
    TABLES.map(|(name, _)| format!("(select count(*) from by_{name})")).join(" + ")
}

#[test]
fn a_row_that_only_excluded_is_sent_once_the_table_calls_it_an_event_and_is_never_deleted_unsent() {
    let mut rig = rig();
    let relay = rig.set("outbox.retention", "0s").start();
    for channel in ["kafka", "draft", "later", "mail", "gone"] {
        insert(&rig, channel);
    }
    rig.pg.until(&format!("({LISTED}) = 16 and {} = 16", rows_left()));
    in_each(
        &rig,
        "update by_NAME set channel = 'kafka' where channel = 'draft'; delete from by_NAME where channel = 'gone'",
    );
    rig.pg.until(&format!("({LISTED}) = 8 and {} = 8", rows_left()));
    assert_eq!(relay.metric("events_missed_total"), 4.0);
    relay.terminate();

    // The rows themselves do not change, and no relay runs.
    rig.pg.execute("insert into channels values ('later')");
    rig.catch_up().says("left out");
    assert_eq!(pairs(&rig.records()), records_of(&["kafka", "draft", "later"]));

    // A wider `only` is for new rows, and gives retention no right to the old ones.
    set_only(&mut rig, "true");
    insert(&rig, "new");
    rig.catch_up().never_says("left out");
    assert_eq!(pairs(&rig.records()), records_of(&["kafka", "draft", "later", "new"]));
    assert_eq!(rig.pg.value(&format!("select {}", rows_left())), "4");
    rig.cli("status").exits(0).says("rows of public.by_uuid that are due: an earlier `only` condition excluded them");
}

#[test]
fn rows_that_a_resend_passes_over_are_listed_too_and_a_serial_that_comes_again_is_sent_once() {
    let mut rig = rig();
    rig.cli("drop --yes").exits(0);
    insert(&rig, "draft");
    rig.cli("init --existing send").exits(0);
    rig.set("outbox.retention", "0s").catch_up();
    rig.pg.execute("truncate by_serial restart identity");
    rig.pg.execute("insert into by_serial (channel, dedup_key, payload) values ('kafka', 'serial', 'draft')");
    in_each(&rig, "update by_NAME set channel = 'kafka'");
    rig.catch_up();
    assert_eq!(pairs(&rig.records()), records_of(&["draft"]));
    assert_eq!(rig.pg.value(LISTED), "0");
}

#[test]
fn a_row_that_was_taken_for_moved_by_a_mark_is_sent_if_it_bears_none() {
    let definition = "create table box (id uuid default gen_random_uuid(), topic text, dedup_key text, payload text,
            status text default 'pending', dispatched_at timestamptz) partition by hash (id);
        create table whole partition of box for values with (modulus 1, remainder 0)";
    let rig = rig_with("box", definition).initialized();
    write(
        &rig,
        "insert into box (topic, dedup_key, status) values ('TOPIC', 'a', 'failed'), ('TOPIC', 'b', 'dispatched');
        update box set status = 'pending' where dedup_key = 'a'",
    );
    rig.catch_up().says("left out");
    assert_eq!(pairs(&rig.records()), ["a=-"]);
    assert_eq!(rig.pg.value(LISTED), "0");
}

#[test]
#[ignore = "slow"]
fn a_row_that_is_left_out_is_found_however_many_holes_gather_while_its_writer_is_open() {
    let mut rig = behind_proxy(Rig::new());
    // Only the holes matter, so hardly any row is an event.
    describe(&mut rig, &["name = 'outbox_messages'\nonly = \"payload <> '0'\""]);
    let relay = rig.set("outbox.retention", "0s").start();
    let mut slow = rig.pg.client();
    for statement in [rig.insert_sql(1), unseen(&rig, 1)] {
        rig.insert(1);
        slow.batch_execute(&format!("begin; {statement}")).unwrap();
    }
    rig.pg.execute(
        "insert into outbox_messages (seq, topic, dedup_key, payload) overriding system value
        select n, 't', n, '0' from generate_series(5, 101000, 2) n",
    );
    rig.pg.until("exists (select from outbox_relay.unsent_rows where tag = '[\"4\"]')");
    slow.batch_execute("commit").unwrap();
    rig.pg.until("not exists (select from outbox_messages where payload <> '0')");
    assert_eq!((relay.metric("events_missed_total"), rig.records().len()), (1.0, 4));
}
