//! The tables that applications already have, and tables that change.

use crate::support::*;

/// A rig whose one outbox is `table`, made by `definition`. Before `init`.
pub(crate) fn rig_with(table: &str, definition: &str) -> Rig {
    let mut rig = Rig::bare();
    rig.pg.execute(&definition.replace("TOPIC", &rig.topic));
    rig.set("outbox.tables", vec![table]);
    rig
}

#[track_caller]
pub(crate) fn write(rig: &Rig, statements: &str) {
    rig.pg.execute(&statements.replace("TOPIC", &rig.topic));
}

/// `key=value` for each record, sorted.
pub(crate) fn pairs(records: &[Consumed]) -> Vec<String> {
    let text = |bytes: &Option<Vec<u8>>| bytes.as_deref().map_or("-".into(), String::from_utf8_lossy).into_owned();
    let mut pairs: Vec<String> =
        records.iter().map(|record| format!("{}={}", text(&record.key), text(&record.value))).collect();
    pairs.sort();
    pairs
}

#[test]
fn four_known_layouts_are_relayed_at_once_with_no_column_settings() {
    let mut rig = rig_with("", include_str!("layouts.sql"));
    rig.set("outbox.tables", vec!["worded", "stamped", "exchanged", "aggregated"]).cli("init").exits(0);
    let routed = format!("outbox.event.{}", rig.topic);
    rig.kafka.create_topics(&[&routed], 1, &[]);
    write(
        &rig,
        r#"insert into worded (id, dedup_key, topic, payload) values (gen_random_uuid(), 'w', 'TOPIC', '1');
           insert into stamped (topic, payload, inserted_at, updated_at) values ('TOPIC', '2', now(), now());
           insert into exchanged (message, exchange, "routing-key") values ('{ "as" :  "written" }', 'TOPIC', 'r');
           insert into aggregated values (gen_random_uuid(), 'TOPIC', 'a', 'Placed', '4')"#,
    );
    rig.catch_up();
    assert_eq!(pairs(&rig.records()), ["1=2", r#"r={ "as" :  "written" }"#, "w=1"]);
    assert_eq!(pairs(&rig.kafka.read(&routed)), ["a=4"]);
    assert!(rig.records().iter().all(|record| record.headers.len() == 1 && record.header("id").is_some()));
}

#[test]
fn a_table_that_cannot_be_mapped_fails_at_init_with_its_columns_and_the_setting_to_add() {
    let definition = r#"create schema "Sales"; create table "Sales"."Out ""box""" ("No." text, "where to" text, "Body" text, entity text)"#;
    let mut rig = rig_with(r#""Sales"."Out ""box""""#, definition);
    rig.cli("init").exits(2).says(r#""No.", "where to", "Body""#).says("[outbox.columns]").says("topic =");
    rig.set("outbox.columns.topic", "where to").set("outbox.columns.payload", "body");
    rig.cli("init").exits(2).says(r#"no column "body""#);
    rig.set("outbox.columns.payload", "Body").set("outbox.columns.id", "No.").set("outbox.columns.key", "entity");
    write(&rig, r#"insert into "Sales"."Out ""box""" values ('e-1', 'TOPIC', 'old', 'k')"#);
    rig.cli("init --existing send").exits(0);
    rig.catch_up();
    write(&rig, r#"insert into "Sales"."Out ""box""" values ('e-2', 'TOPIC', 'new', 'k')"#);
    rig.catch_up();
    assert_eq!(pairs(&rig.records()), ["k=new", "k=old"]);
    assert_eq!(rig.records()[1].header("id"), Some("e-2"));
}

#[test]
fn columns_may_be_added_dropped_and_reordered_while_the_relay_runs() {
    let rig = rig_with("box", "create table box (spare int, id text, topic text, payload text)").initialized();
    let _relay = rig.start();
    let steps = [
        "insert into box (id, topic, payload) values ('1', 'TOPIC', 'a')",
        "alter table box drop spare, add dedup_key text; insert into box values ('2', 'TOPIC', 'b', 'key')",
        "alter table box drop topic, add topic text; insert into box values ('3', 'c', 'moved', 'TOPIC')",
        "alter table box rename payload to body; insert into box values ('4', 'd', 'kept', 'TOPIC'); alter table box rename body to payload",
    ];
    steps.iter().for_each(|step| write(&rig, step));
    rig.wait_until_confirmed();
    assert_eq!(pairs(&rig.records()), ["1=a", "key=b", "moved=c"]);
    assert!(rig.letters()[0]["error"].as_str().unwrap().contains("no payload column"));
}

#[test]
fn every_row_of_a_partitioned_outbox_arrives_as_partitions_come_and_go() {
    for publication in ["", "create publication outbox_relay for table box with (publish_via_partition_root = false)"] {
        let definition = "create table box (id int, topic text, payload text) partition by list (id);
            create table box_1 partition of box for values in (1)";
        let rig = rig_with("box", &format!("{definition}; {publication}")).initialized();
        let relay = rig.start();
        write(&rig, "insert into box values (1, 'TOPIC', 'a')");
        write(
            &rig,
            "create table box_2 (payload text, topic text, id int); alter table box attach partition box_2 for values in (2)",
        );
        write(&rig, "insert into box values (2, 'TOPIC', 'b'); drop table box_1");
        rig.wait_until_confirmed();
        relay.terminate();
        write(
            &rig,
            "create table box_3 partition of box for values in (3); create table box_4 partition of box for values in (4)",
        );
        write(&rig, "insert into box values (3, 'TOPIC', 'c'), (4, 'TOPIC', 'd')");
        write(&rig, "drop table box_3; alter table box detach partition box_4");
        rig.catch_up();
        // Without its parent's name, nothing shows whose a partition was that came and went while the relay was down.
        assert_eq!(rig.letters().len(), usize::from(!publication.is_empty()));
        rig.cli("dead-letters retry --all").exits(0);
        assert_eq!(pairs(&rig.records()), ["1=a", "2=b", "3=c", "4=d"]);
        write(&rig, "create unlogged table box_5 partition of box for values in (5)");
        rig.cli("run").exits(3).says("box_5 is unlogged");
    }
}

#[test]
fn a_table_with_the_columns_of_a_partitioned_outbox_gives_no_event_and_no_mark() {
    let definition =
        "create table box (id int primary key, topic text, payload text, relayed_at timestamptz, failed_at timestamptz)
            partition by list (id);
        create table box_1 partition of box for values in (1); create table box_2 partition of box for values in (2)";
    for tables in ["table box", "all tables"] {
        let rig = rig_with("box", &format!("{definition}; create publication outbox_relay for {tables}")).initialized();
        let copy = |name: &str| {
            let publish = format!("alter publication outbox_relay add table {name};");
            format!(
                "create table {name} (like box); {} insert into {name} (id, topic, payload) values (1, 'TOPIC', '{name}');",
                if tables == "all tables" { "" } else { &publish }
            )
        };
        let relay = rig.start();
        write(&rig, "insert into box values (1, 'TOPIC', 'a')");
        write(&rig, &copy("archive"));
        rig.wait_until_confirmed();
        relay.terminate();
        assert!(rig.letters().is_empty());

        // Of two tables that are gone, one is known to have been a partition.
        write(&rig, &format!("insert into box values (2, 'TOPIC', 'b'); {}", copy("fleeting")));
        write(&rig, "drop table box_2, fleeting");
        rig.catch_up().says("fleeting may have been a partition");
        assert_eq!((pairs(&rig.records()), rig.letters().len()), (vec!["1=a".to_owned(), "2=b".to_owned()], 1));
        assert!(rig.pg.holds("select relayed_at is not null and failed_at is null from box"));

        write(&rig, "alter table box detach partition box_1");
        rig.catch_up();
        write(&rig, "delete from box_1; insert into box_1 values (1, 'TOPIC', 'late')");
        rig.catch_up();
        assert_eq!((rig.records().len(), rig.letters().len()), (2, 1));
    }
}

#[test]
fn payloads_go_out_untouched_on_a_database_with_other_defaults_by_stream_and_by_resend() {
    let mut rig = Rig::bare();
    rig.pg.execute("create database odd encoding 'LATIN1' template template0");
    let defaults = [
        "datestyle = 'SQL, DMY'",
        "timezone = 'Asia/Tokyo'",
        "bytea_output = escape",
        "statement_timeout = 200",
        "idle_session_timeout = 500",
        "client_encoding = LATIN1",
        "default_transaction_isolation = serializable",
        "standard_conforming_strings = off",
    ];
    let mut client = postgres::Client::connect(&(rig.pg.url() + "?dbname=odd"), postgres::NoTls).unwrap();
    client.batch_execute("create domain blob as bytea; create table bytes (id timestamptz, topic text, payload blob); create table texts (id text, topic text, payload jsonb)").unwrap();
    defaults.iter().for_each(|setting| rig.pg.execute(&format!("alter database odd set {setting}")));
    let (all_bytes, json) =
        ((0..=255).collect::<Vec<u8>>(), r#"{"a": [], "b": null, "c": 1.50, "é": 123456789012345678901234567890}"#);
    let mut insert = |rig: &Rig| {
        client
            .execute("insert into bytes values ('2026-03-01 10:00+02', $1, $2::bytea)", &[&rig.topic, &all_bytes])
            .unwrap();
        client.execute("insert into texts values ('Zoë', $1, $2::text::jsonb)", &[&rig.topic, &json]).unwrap();
    };
    insert(&rig);
    rig.set("postgres.url", rig.pg.url() + "?dbname=odd")
        .set("outbox.tables", "bytes, texts")
        .set("outbox.logical_messages", true);
    rig.cli("init --existing send").exits(0);
    rig.catch_up();
    insert(&rig);
    client.execute("select outbox_relay.emit($1, $2::text::jsonb, 'Zoë')", &[&rig.topic, &json]).unwrap();
    // No letter may fail for holding text that this database cannot.
    client.batch_execute(&format!("begin; {}", crate::functions::SIGN)).unwrap();
    client
        .execute(
            "select pg_logical_emit_message(true, 'outbox_relay', $1::bytea)",
            &[&r#"{"version": 1, "id": "東\u0000", "topic": "東"}"#.as_bytes()],
        )
        .unwrap();
    client.batch_execute("commit").unwrap();
    rig.catch_up();
    let records = rig.records();
    let values = |key| {
        records
            .iter()
            .filter(|record| record.key_text() == key)
            .map(|record| record.value.clone().unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(values("2026-03-01 08:00:00+00"), [all_bytes.clone(), all_bytes]);
    assert_eq!(values("Zoë"), [json.as_bytes(); 3]);
    assert_eq!(rig.letters().len(), 1);
}

#[test]
fn a_payload_stored_out_of_line_is_sent_once_whatever_happens_to_its_row() {
    let definition = "create table box (id int primary key, topic text, payload text, note text);
        alter table box alter payload set storage external; create publication outbox_relay for table box";
    let rig = rig_with("box", definition).initialized();
    for statement in
        ["insert into box values (1, 'TOPIC', repeat('xy', 250000))", "update box set note = 'seen'", "delete from box"]
    {
        write(&rig, statement);
    }
    rig.catch_up();
    assert!(pairs(&rig.records()) == [format!("1={}", "xy".repeat(250_000))]);
}

#[test]
fn existing_rows_need_a_decision() {
    let rig = Rig::new();
    rig.cli("drop --yes").exits(0);
    rig.insert(5);
    rig.cli("init").exits(2).says("--existing send");
    rig.cli("init --existing skip").exits(0);
    assert_eq!(rig.status()["pending"], 0);
    rig.insert(3);
    rig.catch_up();
    assert_eq!(rig.verify_against(&rig.expected("seq > 5")), 0);
}

#[test]
fn a_million_existing_rows_arrive_beside_a_live_writer_and_across_a_kill() {
    let rig = Rig::new();
    rig.cli("drop --yes").exits(0);
    rig.pg.execute("alter table outbox_messages drop constraint outbox_messages_dedup_key_key");
    rig.pg.execute(&rig.sized_insert_sql(1_000_000, 1));
    let load = rig.load();
    rig.cli("init --existing send").exits(0);
    let relay = rig.spawn("run");
    relay.until("resending");
    relay.until_logged("rows from the table");
    eventually("a good part is sent", || relay.metric("events_published_total") > 100_000.0);
    drop(relay);
    assert_eq!(rig.status()["tables"][0]["resend_owed"], true);
    let relay = rig.spawn("run");
    within(3 * PATIENCE, "the resend ends", || relay.is("streaming"));
    drop(load);
    rig.wait_until_confirmed();
    rig.verify();
}

#[test]
fn a_table_added_later_loses_nothing_to_a_relay_that_still_has_the_old_settings() {
    let mut rig = Rig::new();
    let old = rig.start();
    write(
        &rig,
        "create table later (id int, topic text, payload text); insert into later values (1, 'TOPIC', 'skipped')",
    );
    rig.set("outbox.tables", "outbox_messages, later");
    rig.cli("init").exits(2).says("--existing");
    rig.cli("init --existing skip").exits(0);
    write(&rig, "insert into later values (2, 'TOPIC', 'new')");
    rig.wait_until_confirmed();
    old.terminate();
    rig.catch_up();
    assert_eq!(pairs(&rig.records()), ["2=new"]);
    rig.set("outbox.tables", "later").cli("run").exits(2).says("also relays public.outbox_messages");
    rig.cli("init").exits(0).says("no longer relayed");
    rig.catch_up();
}
