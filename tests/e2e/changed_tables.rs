//! Tables that are renamed, dropped, joined or rearranged under the relay.

use crate::support::*;
use crate::tables::{pairs, rig_with, write};

#[test]
fn a_table_that_joins_beside_an_open_writer_loses_nothing_on_an_old_minor_release() {
    for command in ["init --existing send", "recover"] {
        let mut rig = Rig::on(Postgres::start_version("16.8", &["fsync=off"]), Kafka::shared());
        // It has no index, so the audit cannot make up for the fault.
        rig.pg.execute("create table later (id int, topic text, payload text)");
        if command == "recover" {
            rig.set("outbox.tables", "outbox_messages, later").cli("init").exits(0);
            rig.pg.execute("alter publication outbox_relay drop table later");
        } else {
            rig.cli("init").exits(0);
        }
        let mut writer = rig.pg.client();
        writer.batch_execute(&format!("begin; insert into later values (1, '{}', 'open')", rig.topic)).unwrap();
        let joining = rig.set("outbox.tables", "outbox_messages, later").spawn(command);
        joining.until_logged("waits for the open transaction of process");
        writer.batch_execute("commit").unwrap();
        joining.ends_within(PATIENCE).exits(0);
        let relay = rig.start();
        rig.wait_until_confirmed();
        write(&rig, "insert into later values (2, 'TOPIC', 'after')");
        rig.wait_until_confirmed();
        relay.terminate();
        assert_eq!(pairs(&rig.records()), ["1=open", "2=after"]);
        rig.cli("check").exits(0).says("known decoding fault").says("Upgrade to 16.10");
    }
}

#[test]
fn a_renamed_table_is_named_and_followed_and_never_made_anew() {
    let mut rig = Rig::new();
    let relay = rig.start();
    rig.insert(3);
    rig.wait_until_confirmed();
    rig.pg.execute("alter table outbox_messages rename to events");
    rig.pg.execute(&rig.insert_sql(3).replace("outbox_messages", "events"));
    relay.ends_within(seconds(30)).exits(3).says("renamed to public.events");
    for command in ["recover", "recover --dry-run", "init", "run"] {
        rig.cli(command).exits(3).says("renamed to public.events").says("outbox.tables");
    }
    assert!(rig.pg.holds("to_regclass('outbox_messages') is null"));
    rig.set("outbox.tables", "events").cli("init").exits(0).says("is now public.events");
    rig.catch_up();
    rig.pg.execute("alter table events rename to outbox_messages");
    assert_eq!(rig.verify(), 0);
}

#[test]
fn on_gap_resend_waits_for_the_applications_migrations() {
    let mut rig = Rig::new();
    let relay = rig.set("postgres.on_gap", "resend").start();
    rig.pg.execute("drop schema public cascade; create schema public");
    relay.until_logged("waiting for the table");
    rig.cli("recover").exits(3).says("was dropped");
    rig.pg.execute("create table outbox_messages (seq serial primary key, topic text)");
    relay.until_unready(seconds(30), "no payload column");
    rig.pg.execute(&format!(
        "alter table outbox_messages add dedup_key text, add partition_key text, add payload jsonb; {}",
        rig.insert_sql(3)
    ));
    relay.until("streaming");
    rig.insert(3);
    rig.wait_until_confirmed();
    rig.verify();
}

#[test]
fn init_makes_a_dropped_default_table_again() {
    let rig = Rig::new();
    rig.pg.execute("drop table outbox_messages");
    rig.cli("init").exits(3).says("created table").says("recover");
    rig.insert(3);
    rig.cli("recover").exits(0);
    rig.catch_up();
    assert_eq!(rig.verify(), 0);
}

#[test]
fn an_inheritance_child_stops_the_relay_before_its_rows_count_as_delivered() {
    let mut rig = rig_with("box", "create table box (id int, topic text, payload text)").initialized();
    let relay = rig.set("outbox.retention", "0s").start();
    write(
        &rig,
        "create table chunk () inherits (box);
         create function route() returns trigger language plpgsql as 'begin insert into chunk select new.*; return null; end';
         create trigger route before insert on box for each row execute function route();
         insert into box values (1, 'TOPIC', 'a')",
    );
    rig.pg.churn(1);
    relay.ends_within(seconds(30)).exits(1).says("other tables inherit from public.box");
    assert_eq!(rig.pg.value("select count(*) from chunk"), "1");
}

#[test]
fn no_record_goes_out_without_a_role_whose_column_was_renamed() {
    let insert = |key: &str| {
        format!(
            "insert into outbox_messages overriding system value values (default, default, default, 'TOPIC', '{key}', 'p', '1', '{{\"h\": \"v\"}}')"
        )
    };
    for (column, setting) in
        [("dedup_key", "key"), ("partition_key", "partition_key"), ("headers", "headers"), ("id", "id")]
    {
        let mut rig = Rig::new();
        let relay = rig.start();
        write(&rig, &insert("before"));
        rig.pg.execute(&format!("alter table outbox_messages rename {column} to other"));
        write(&rig, &insert("renamed"));
        relay.until_logged("parked");
        relay.terminate();
        let fix = format!("outbox.columns.{setting}");
        for command in ["run", "init", "replay --all", "verify --all"] {
            rig.cli(command).exits(2).says(column).says(&fix);
        }
        rig.cli("dead-letters retry --all").exits(1).says(&fix);
        write(&rig, &insert("while down"));
        rig.set(&fix, "other").cli("dead-letters retry --all").exits(0);
        rig.catch_up();
        let records = rig.records();
        assert_eq!(records.iter().map(Consumed::key_text).collect::<Vec<_>>(), ["before", "renamed", "while down"]);
        assert!(records.iter().all(|record| record.header("h").is_some() && record.header("id").is_some()));
        assert!(records.iter().all(|record| record.partition == records[0].partition));
    }
}

#[test]
fn a_backlog_from_before_a_column_was_added_or_renamed_is_sent() {
    let mut rig = rig_with("box", "create table box (id int, topic text, payload text)").initialized();
    write(&rig, "insert into box values (1, 'TOPIC', 'a')");
    write(&rig, "alter table box add dedup_key text; insert into box values (2, 'TOPIC', 'b', 'k')");
    write(&rig, "alter table box rename payload to body");
    rig.set("outbox.columns.payload", "body")
        .catch_up()
        .says(r#""dedup_key" is now used as the key column, in place of "id""#);
    assert_eq!(pairs(&rig.records()), ["1=a", "k=b"]);
}

#[test]
fn a_row_that_its_mark_moves_to_another_partition_is_sent_once_by_each_relay() {
    let by_word =
        "create table box (id serial, topic text, payload text, status text default 'new', dispatched_at timestamptz)
        partition by list (status); create table waiting partition of box for values in ('new')";
    let by_time =
        "create table box (id serial, topic text, payload text, relayed_at timestamptz, failed_at timestamptz)
        partition by list (relayed_at); create table waiting partition of box for values in (null)";
    for (definition, guarantee) in [(by_word, "exactly-once"), (by_time, "at-least-once")] {
        let mut rig = rig_with(
            "box",
            &format!("{definition}; create table done partition of box default; create index on box (id)"),
        );
        rig.set("delivery.guarantee", guarantee).cli("init").exits(0);
        rig.set("postgres.slot", "second").set("outbox.status.mark", false).cli("init").exits(0);
        write(&rig, "insert into box (topic, payload) values ('TOPIC', 'a'), ('not legal', 'b'), ('TOPIC', 'c')");
        rig.unset("postgres.slot").unset("outbox.status.mark").catch_up();
        rig.catch_up().never_says("parked");
        assert_eq!(pairs(&rig.records()), ["1=a", "3=c"]);
        rig.set("postgres.slot", "second").set("outbox.status.mark", false).catch_up();
        assert_eq!(pairs(&rig.records()), ["1=a", "1=a", "3=c", "3=c"]);
        assert_eq!(rig.letters().len(), 1);
    }
}
