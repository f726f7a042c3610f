//! Events that wait for their time.

use crate::blocks::describe;
use crate::exactly_once::exactly_once;
use crate::support::*;
use crate::tables::write;

const TABLE: &str = "create table reminders (
    id bigserial primary key, topic text default 'TOPIC', dedup_key text, partition_key text default 'one', payload text default 'as written',
    send_at timestamptz, created_at timestamptz default now(), dispatched_at timestamptz)";

fn with_reminders(mut rig: Rig, block: &str) -> Rig {
    write(&rig, TABLE);
    describe(&mut rig, &[&format!("name = 'reminders'\nnot_before = 'send_at'\n{block}")]);
    rig.initialized()
}

/// Each is a key, and its time in SQL.
fn remind(rig: &Rig, rows: &[(&str, &str)]) {
    let values: Vec<String> = rows.iter().map(|(key, time)| format!("('{key}', {time})")).collect();
    rig.pg.execute(&format!("insert into reminders (dedup_key, send_at) values {}", values.join(", ")));
}

fn keys(rig: &Rig) -> Vec<String> {
    rig.records().iter().map(|record| record.key_text().to_owned()).collect()
}

#[track_caller]
fn until_listed(rig: &Rig, entries: usize) {
    rig.pg.until(&format!("select count(*) = {entries} from outbox_relay.scheduled_events"));
}

#[test]
fn a_row_waits_for_its_time_and_is_sent_as_it_stands_then() {
    let mut rig = with_reminders(Rig::bare(), "");
    let relay = rig.set("outbox.retention", "0s").start();
    let far = "now() + interval '1 day'";
    let waiting = ["second", "first", "deleted", "earlier", "nulled", "later"].map(|key| (key, far));
    remind(
        &rig,
        &[&waiting[..], &[("never", "'infinity'"), ("null", "null"), ("past", "now() - interval '1 hour'")]].concat(),
    );
    until_listed(&rig, 7);
    rig.wait_until_confirmed();
    rig.pg.until("select count(*) = 7 and count(dispatched_at) = 0 from reminders");
    let status = rig.status();
    assert_eq!(
        (keys(&rig), &status["pending"], &status["scheduled"]),
        (vec!["null".into(), "past".into()], &0.into(), &7.into())
    );
    rig.cli("status").exits(0).says("7 events wait for their time; the next is due at");
    assert_eq!(rig.cli("verify --all --json").exits(0).json()["scheduled"], 7);
    rig.cli("replay --all").exits(0);
    rig.cli("check").exits(0);
    eventually("the gauge shows them", || relay.metric("scheduled_events") == 7.0);

    rig.pg.execute(
        "create table times as select dedup_key, now() + seconds * interval '1 second' as send_at
            from (values ('second', 6.02), ('first', 6.01), ('deleted', 6), ('later', 6), ('earlier', -3600), ('nulled', null)) as t (dedup_key, seconds);
        update reminders set send_at = times.send_at from times where times.dedup_key = reminders.dedup_key",
    );
    until_listed(&rig, 5);
    rig.pg.execute(&format!(
        "delete from reminders where dedup_key = 'deleted'; update reminders set send_at = {far} where dedup_key = 'later';
        update reminders set payload = 'changed' where dedup_key = 'first'"
    ));
    until_listed(&rig, 2);
    assert_eq!(keys(&rig), ["null", "past", "nulled", "earlier", "first", "second"]);
    let first = &rig.records()[4];
    let due_ms: i64 = rig
        .pg
        .value("select floor(extract(epoch from send_at) * 1000) from times where dedup_key = 'first'")
        .parse()
        .unwrap();
    assert_eq!((first.value_text(), first.timestamp_ms >= due_ms), ("changed", true));
    rig.pg.until("select array_agg(dedup_key order by id) = '{later,never}' from reminders");
    assert_eq!(relay.metric("events_missed_total"), 0.0);
    relay.terminate();

    describe(&mut rig, &["name = 'reminders'\nignore = ['send_at']"]);
    rig.cli("run").exits(2).says("wait for their time").says("delete from outbox_relay.scheduled_events");
}

#[test]
fn exactly_once_sends_each_once_through_a_kill_a_pause_and_a_recovery() {
    let rig = with_reminders(exactly_once(Rig::bare()), "value = 'upper(payload)'\nonly = \"payload <> 'cancelled'\"");
    let far = "now() + interval '1 day'";
    let make_due =
        |key: &str| rig.pg.execute(&format!("update reminders set send_at = now() where dedup_key = '{key}'"));
    remind(&rig, &["killed", "paused", "recovered", "excluded"].map(|key| (key, far)));
    let relay = rig.start();
    until_listed(&rig, 4);

    // The relay dies after Kafka's commit, and before it has marked the row and removed the entry.
    rig.pg.execute("alter table reminders add constraint unmarked check (dispatched_at is null)");
    make_due("killed");
    eventually("it is sent", || keys(&rig) == ["killed"]);
    drop(relay);
    rig.pg.execute("alter table reminders drop constraint unmarked");
    let relay = rig.start();
    until_listed(&rig, 3);

    rig.cli(&format!("pause --topic {}", rig.topic)).exits(0);
    make_due("paused");
    rig.pg.execute("update reminders set send_at = now(), payload = 'cancelled' where dedup_key = 'excluded'");
    until_listed(&rig, 1);
    assert_eq!((keys(&rig).len(), rig.held()), (1, vec![(rig.topic.clone(), 1)]));
    rig.cli(&format!("resume --topic {}", rig.topic)).exits(0);
    rig.pg.until("not exists (select from outbox_relay.held_events)");
    relay.terminate();

    rig.pg.until("select not active from pg_replication_slots");
    rig.pg.execute("select pg_drop_replication_slot('outbox_relay')");
    remind(&rig, &[("in the gap", far)]);
    make_due("recovered");
    rig.cli("recover").exits(0);
    rig.catch_up();
    eventually("they are readable", || keys(&rig).len() >= 3);
    assert_eq!(
        (keys(&rig), rig.records()[0].value_text()),
        (["killed", "paused", "recovered"].map(String::from).into(), "AS WRITTEN")
    );
    assert_eq!(
        rig.pg.rows("select dedup_key from reminders where dispatched_at is null order by id"),
        ["excluded", "in the gap"]
    );
    until_listed(&rig, 1);
}

#[test]
fn the_default_table_gains_the_column_and_a_moved_time_is_found_among_many() {
    let rig = Rig::new();
    let relay = rig.start();
    rig.pg.execute("alter table outbox_messages add column not_before timestamptz");
    write(
        &rig,
        "select outbox_relay.enqueue('TOPIC', '1', dedup_key => 'enqueued', not_before => now() + interval '2 days')",
    );
    write(
        &rig,
        "insert into outbox_messages (topic, dedup_key, not_before) select 'TOPIC', n, now() + interval '1 day' from generate_series(1, 25000) n",
    );
    until_listed(&rig, 25_001);
    let advice =
        r#"create index concurrently on "public"."outbox_messages" ("not_before") where "not_before" is not null"#;
    rig.cli("check").says(advice);
    rig.pg.execute(advice);
    rig.cli("check").exits(0).never_says("create index");
    rig.pg.execute("update outbox_messages set not_before = now() where dedup_key = 'enqueued'");
    eventually("it is sent", || keys(&rig) == ["enqueued"]);
    rig.pg.execute("delete from outbox_messages where seq % 2 = 0; update outbox_messages set not_before = null");
    until_listed(&rig, 0);
    assert_eq!((keys(&rig).len(), relay.metric("events_missed_total")), (12_501, 0.0));
}
