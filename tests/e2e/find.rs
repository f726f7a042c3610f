//! `find` tells where one event is.

use serde_json::{Value, json};

use crate::blocks::{describe, described};
use crate::support::*;
use crate::tables::{rig_with, write};

#[track_caller]
pub(crate) fn find(rig: &Rig, arguments: &str) -> Value {
    rig.cli(&format!("find --json {arguments}")).exits(0).json()
}

/// Its state, and how many copies it has.
#[track_caller]
pub(crate) fn state(rig: &Rig, arguments: &str) -> String {
    let story = find(rig, arguments);
    format!("{} {}", story["state"].as_str().unwrap(), story["copies"].as_array().unwrap().len())
}

#[test]
fn it_follows_an_event_through_each_state_and_past_its_row() {
    let mut rig = Rig::new();
    let other = rig.topic.clone();
    rig.use_new_topic(&[]).set("delivery.hold_after", "1s");
    write(
        &rig,
        "insert into outbox_messages (topic, dedup_key, partition_key, payload) values
            ('TOPIC', 'first', 'order-7', '1'), ('TOPIC', 'it''s', 'order-7', '2'), ('not legal', 'bad', null, '3'),
            ('not legal', 'worse', null, '4'), ('TOPIC-typo', 'astray', null, '5')",
    );
    let relay = rig.start();
    eventually("an event is held", || rig.held().iter().any(|(_, events)| *events == 1));
    rig.wait_until_confirmed();
    relay.terminate();
    write(&rig, "select outbox_relay.enqueue('TOPIC', '6', 'late')");

    let id = rig.pg.value("select id from outbox_messages where seq = 2");
    let story = find(&rig, "it's");
    assert_eq!(story, find(&rig, &id.to_uppercase()), "the id has no index");
    assert_eq!(
        [&story["table"], &story["row"], &story["state"], &story["id"], &story["not_searched"]],
        [&json!("public.outbox_messages"), &json!({"seq": 2}), &json!("sent"), &json!(id), &json!([])]
    );
    let copy = &story["copies"][0];
    assert_eq!([&copy["topic"], &copy["partition"], &copy["offset"]], [&json!(rig.topic), &json!(0), &json!(1)]);
    let (written, time) = (story["written"].as_str().unwrap(), copy["time"].as_str().unwrap());
    assert!(rig.pg.holds(&format!(
        "(select date_trunc('second', created_at) <= '{written}' and '{time}' between created_at - interval '1 ms' and now()
          from outbox_messages where seq = 2)"
    )));
    assert_eq!(find(&rig, "order-7")["others"].as_array().unwrap().len(), 1);
    assert_eq!(["late", "bad", "astray"].map(|key| state(&rig, key)), ["pending 0", "parked 0", "held 0"]);
    rig.cli("find never").exits(1).says("nothing is known").says("add --topic");
    rig.cli("verify --key never").exits(1).says("nothing was verified");
    rig.cli("verify --key first --key never").exits(1).says("1 found").says("\"never\"");

    rig.cli("replay --key first --header why=test").exits(0).says("replayed 1 rows");
    rig.cli("find first").exits(0).says("offset 0").says("offset 2").says("a replay");
    rig.cli(&format!("dead-letters retry 1 --to-topic {other}")).exits(0);
    assert_eq!(find(&rig, "bad")["copies"][0]["topic"], other);
    rig.cli("dead-letters discard 2").exits(0);
    assert_eq!(state(&rig, "worse"), "discarded 0");

    // Another database may feed the topic, with the same id.
    rig.kafka.produce(&rig.topic, &[("theirs", "1", Some(&id))]);
    let story = find(&rig, &id);
    assert_eq!((story["copies"].as_array().unwrap().len(), &story["others"][0]["key"]), (1, &json!("theirs")));

    rig.pg.execute("delete from outbox_messages where dedup_key = 'first'");
    assert_eq!(state(&rig, "first"), "sent 2", "the other rows tell the topic");
    rig.pg.execute("delete from outbox_messages");
    assert_eq!(state(&rig, "astray"), "held 0");
    rig.cli("find first").exits(1);
    assert_eq!(state(&rig, &format!("first --topic {}", rig.topic)), "sent 2");
    rig.unset("kafka.brokers").cli("find astray").exits(0).says("held").says("not searched");
}

#[test]
fn it_seeks_by_time_in_a_topic_that_is_too_long_to_read() {
    use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
    let mut rig = Rig::new();
    rig.use_new_topic(&[]).set("delivery.guarantee", "exactly-once");
    let producer: BaseProducer = rig.kafka.config().set("compression.type", "lz4").create().unwrap();
    let fill = |count| {
        for _ in 0..count {
            while producer.send(BaseRecord::to(&rig.topic).key("").payload("")).is_err() {
                producer.flush(PATIENCE).unwrap();
            }
        }
        producer.flush(PATIENCE).unwrap();
    };
    fill(900_000);
    write(&rig, "select outbox_relay.enqueue('TOPIC', '1', 'needle')");
    rig.catch_up();
    fill(700_000);
    write(
        &rig,
        "insert into outbox_messages (topic, dedup_key, created_at) values ('TOPIC', 'misdated', now() + interval '1 hour')",
    );
    rig.catch_up();
    fill(200_000);
    rig.cli("replay --key needle").exits(0);
    let story = find(&rig, "needle");
    assert_eq!((&story["copies"][0]["offset"], story["copies"].as_array().unwrap().len()), (&json!(900_000), 2));
    // What it had no time for, if anything, is the part that is furthest from both.
    assert!(
        story["not_searched"].as_array().unwrap().iter().all(|line| line.as_str().unwrap().contains("offsets 0 to"))
    );
    let report = rig.cli("verify --json --key needle").exits(0).json();
    assert_eq!([&report["duplicated"], &report["partly_read"]], [&json!(1), &json!(true)]);

    // Where the seeking leads to nothing, all is read before an event is called missing.
    rig.kafka.delete_records(&rig.topic, 1_600_000);
    rig.cli("verify --key misdated").exits(0).says("1 found");
}

#[test]
fn it_finds_rows_by_expressions_and_in_several_tables_without_dates() {
    let mut rig = Rig::bare();
    rig.pg.execute(
        "create table notes (n bigserial primary key, body jsonb, is_event bool default true);
         create table plain (id bigint, topic text, routing_key bytea, payload text)",
    );
    let notes = r#"name = "notes"
        id = "'note-' || n"
        topic = "'TOPIC'"
        key = "(body ->> 'order')::int"
        value = "body"
        only = "is_event""#;
    describe(&mut rig, &[notes, "name = 'plain'"]);
    rig.cli("init").exits(0);
    write(
        &rig,
        r#"insert into notes (body, is_event) values ('{"order": 7}', true), ('{"order": 8}', false);
           insert into plain values (7, 'TOPIC', 'bytes', 'x')"#,
    );
    rig.catch_up();
    assert_eq!(["note-1", "bytes", "8"].map(|name| state(&rig, name)), ["sent 1", "sent 1", "no_event 0"]);
    let tables = |story: Value| [story["table"].clone(), story["others"][0]["table"].clone()];
    assert_eq!(tables(find(&rig, "7")), ["public.plain", "public.notes"]);

    // Postgres cannot filter by an expression that fails on one row.
    rig.pg.execute(r#"insert into notes (body) values ('{"order": "none"}')"#);
    rig.catch_up();
    assert_eq!(tables(find(&rig, "7")), ["public.plain", "public.notes"]);
    rig.cli("verify --key 7").exits(0).says("1 found");
}

#[test]
fn postgres_filters_by_a_key_that_the_router_has_wrapped() {
    let table =
        "create table box (id uuid primary key, aggregatetype text, aggregateid text unique, type text, payload jsonb)";
    let mut rig = rig_with("box", table);
    let topic = rig.topic.clone();
    rig.set("router.key.encoding", "json").set("router.key.schema", true);
    rig.set("router.topic_replacement", topic).cli("init").exits(0);
    rig.pg.execute("insert into box select gen_random_uuid(), 'Order', 'k' || n, 'Placed', '1' from generate_series(1, 500) n; analyze box");
    rig.catch_up();
    let rows_scanned = || {
        rig.pg.until("not exists (select from pg_stat_activity where application_name like 'outbox%')");
        rig.pg.value("select seq_tup_read from pg_stat_user_tables where relname = 'box'")
    };
    let before = rows_scanned();
    assert_eq!(state(&rig, "k7"), "sent 1");
    rig.cli("verify --key k7").exits(0).says("1 found");
    rig.cli("replay --key k7 --header why=test").exits(0).says("replayed 1 rows");
    assert_eq!(rows_scanned(), before);

    // Under the router, any other header that the row does not give is a difference.
    rig.cli("verify --key k7").exits(0).says("1 duplicated");
}

/// A poller's table, whose rows share keys. Its block has no id, and its only date is that of the mark.
const QUEUE: &str = "create table queue (
    event_no bigserial primary key, event_uuid uuid default gen_random_uuid(), stream text, entity text, doc text,
    state text default 'NEW', published_on timestamptz)";
const QUEUE_BLOCK: &str = "name = 'queue'\ntopic = 'stream'\nkey = 'entity'\nvalue = 'doc'";
const QUEUE_STATUS: &str = r#"
    pending = "state = 'NEW'"
    on_sent = "state = 'SENT', published_on = now()""#;

/// Of all events that `find` gives, in the order of their rows.
fn states(rig: &Rig, wanted: &str) -> Vec<String> {
    let first = find(rig, wanted);
    let mut stories: Vec<&Value> = first["others"].as_array().unwrap().iter().chain([&first]).collect();
    stories.sort_by_key(|story| story["row"]["event_no"].to_string());
    stories.iter().map(|story| story["state"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn rows_without_an_id_are_told_apart_by_their_primary_key() {
    let mut rig = described(QUEUE, &format!("{QUEUE_BLOCK}{QUEUE_STATUS}"));
    rig.set("delivery.hold_after", "1s");
    write(
        &rig,
        "insert into queue (stream, entity, doc, state, published_on) values
            ('TOPIC', 'it''s', 'lost', 'SENT', now()), ('TOPIC-typo', 'b', 'claimed', 'SENT', null)",
    );
    rig.cli("verify --all").exits(1).says("row event_no = 1 of public.queue").never_says("--repair");
    rig.cli("init").exits(0);
    let relay = rig.start();
    write(
        &rig,
        "insert into queue (stream, entity, doc) values ('TOPIC', 'a', 'same');
         insert into queue (stream, entity, doc) select 'TOPIC-typo', 'b', 'same' from generate_series(4, 6);
         update queue set state = 'SENDING' where doc = 'claimed'",
    );
    eventually("three events are held", || rig.held().iter().any(|(_, events)| *events == 3));
    rig.wait_until_confirmed();
    rig.pg.until("(select state = 'SENT' from queue where event_no = 3)");
    eventually("the relay has passed the claimed row", || state(&rig, "2") == "unknown 0");
    relay.terminate();
    write(&rig, "insert into queue (stream, entity, doc) values ('TOPIC', 'a', 'same')");

    assert_eq!(states(&rig, "b"), ["unknown", "held", "held", "held"]);
    assert_eq!(states(&rig, "a"), ["sent", "pending"], "the copy is the earlier row's");
    assert_eq!(["3", "4"].map(|number| states(&rig, number)), [["sent"], ["held"]]);
    rig.cli("find 1").exits(0).says(r"`outbox-relay verify --key='it'\''s'`");
    rig.cli("find 99").exits(1).says("searched by its primary key (event_no), key (entity)");

    rig.pg.execute("delete from queue where event_no = 1");
    let counts = |rig: &Rig| {
        let report = rig.cli("verify --since 1d --json").exits(1).json();
        assert_eq!(report["events"][0]["row"], json!({"event_no": 2}));
        ["found", "held", "pending", "missing"].map(|fate| report[fate].as_u64().unwrap())
    };
    assert_eq!(counts(&rig), [1, 3, 1, 1]);
    rig.cli("replay --since 1d --dry-run").exits(0).says("5 rows of public.queue have no date");

    describe(&mut rig, &[&format!("id = 'event_uuid'\n{QUEUE_BLOCK}{QUEUE_STATUS}")]);
    assert_eq!(counts(&rig), [1, 3, 1, 1]);
    assert_eq!(states(&rig, "b"), ["unknown", "held", "held", "held"]);
}

#[test]
fn a_held_event_that_names_no_row_is_never_taken_for_sent() {
    let mut rig = described(QUEUE, QUEUE_BLOCK);
    rig.cli("init").exits(0);
    write(&rig, "insert into queue (stream, entity, doc) values ('TOPIC', 'a', 'early')");
    rig.catch_up();
    let relay = rig.start();
    rig.cli(&format!("pause --topic {}", rig.topic)).exits(0);
    write(
        &rig,
        "insert into queue (stream, entity, doc) values
            ('TOPIC', 'a', 'small'), ('TOPIC', 'a', repeat('large', 5000)), ('TOPIC', null, 'no key')",
    );
    eventually("three events are held", || rig.held().iter().any(|(_, events)| *events == 3));
    rig.wait_until_confirmed();
    eventually("the relay has passed them", || state(&rig, "3") == "held 0");
    relay.terminate();
    assert_eq!(states(&rig, "a"), ["sent", "held", "held"]);
    assert_eq!(["1", "2", "4"].map(|number| state(&rig, number)), ["sent 1", "held 0", "held 0"]);

    describe(&mut rig, &[&format!("id = 'event_uuid'\n{QUEUE_BLOCK}")]);
    rig.cli("verify --all").exits(0).says("0 missing").says("3 held");
}
