//! CloudEvents in both modes, read back by the official Python SDK.

use serde_json::{Value, json};

use crate::blocks::describe;
use crate::fleet::{fleet_rig, tenant};
use crate::registry::python;
use crate::support::*;
use crate::tables::write;
use crate::verify::counts;

/// The attributes of each record, with its `data`. Bytes are given in hex.
pub(crate) fn read_by_sdk(records: &[Consumed]) -> Vec<Value> {
    const PROGRAM: &str = "import json, sys
from cloudevents.core.bindings.kafka import KafkaMessage, from_kafka_event
def read(record):
    headers = {name: text.encode() for name, text in record['headers'].items()}
    event = from_kafka_event(KafkaMessage(headers, None, bytes.fromhex(record['value'])))
    return {**event.get_attributes(), 'data': event.get_data()}
show = lambda other: other.hex() if isinstance(other, bytes) else other.isoformat()
print(json.dumps([read(record) for record in json.loads(sys.argv[1])], default=show))";
    let as_json = |record: &Consumed| {
        let headers: serde_json::Map<_, _> =
            record.headers.iter().map(|(name, _)| (name.clone(), json!(record.header(name)))).collect();
        json!({ "headers": headers, "value": hex::encode(record.value.as_deref().unwrap_or_default()) })
    };
    let mut python = python();
    python.args(["-c", PROGRAM, &records.iter().map(as_json).collect::<Value>().to_string()]);
    Rig::finish(python).exits(0).json().as_array().unwrap().clone()
}

fn rig_in(mode: &str) -> Rig {
    let mut rig = Rig::bare();
    rig.use_new_topic(&[]).set("cloudevents.mode", mode).set("cloudevents.source", "/shop/{database}");
    rig
}

fn member(events: &[Value], name: &str) -> Value {
    events.iter().map(|event| event[name].clone()).collect()
}

#[test]
fn the_sdk_reads_rows_tombstones_and_logical_messages_alike_in_both_modes() {
    let mut rig = rig_in("binary");
    rig.set("outbox.logical_messages", true).cli("init").exits(0);
    for mode in ["binary", "structured"] {
        rig.use_new_topic(&[]).set("cloudevents.mode", mode);
        write(
            &rig,
            r#"delete from outbox_messages;
            insert into outbox_messages (topic, dedup_key, created_at, payload, headers) values
                ('TOPIC', 'a', '2026-03-01 12:00:00.25+02', '{"total": 1.10}', '{"ce_subject": "7", "ce_source": "/bank", "h": "v"}'),
                ('TOPIC', 'b', now(), null, null),
                ('TOPIC', 'c', now(), '1', '{"ce_time": "yesterday"}');
            select outbox_relay.emit('TOPIC', '[1]', headers => '{"ce_type": "order.paid"}')"#,
        );
        rig.catch_up();
        let records = rig.records();
        let events = read_by_sdk(&records);
        let id = rig.pg.value("select id from outbox_messages where dedup_key = 'a'");
        let first = json!({
            "specversion": "1.0", "id": id, "source": "/shop/postgres", "type": rig.topic, "subject": "7",
            "time": "2026-03-01T10:00:00.250000+00:00", "datacontenttype": "application/json", "data": { "total": 1.1 },
        });
        assert_eq!(events[0], first, "{mode}");
        assert_eq!([records[0].header("id"), records[0].header("h")], [Some(id.as_str()), Some("v")]);
        assert_eq!(records[0].value_text().contains("specversion"), mode == "structured");
        assert_eq!((records[1].key_text(), &records[1].value), ("b", &None), "a tombstone stays one");
        assert_eq!(member(&events[1..], "type"), json!([rig.topic, "order.paid"]));
        let commit_time: jiff::Timestamp = events[2]["time"].as_str().unwrap().parse().unwrap();
        assert_eq!((commit_time.as_millisecond(), &events[2]["data"]), (records[2].timestamp_ms, &json!([1])));
        assert!(rig.letters().last().unwrap()["error"].to_string().contains("ce_time is not a time"));
        rig.cli("preview").exits(0).says("2026-03-01T10:00:00.25Z").says("would be parked");
    }
}

#[test]
fn a_block_sets_attributes_and_verify_does_not_mind_a_commit_time() {
    let mut rig = rig_in("binary");
    write(
        &rig,
        r"create table notes (number serial primary key, kind text, body bytea, at timestamptz);
        alter database postgres set DateStyle = 'German'; alter database postgres set TimeZone = 'Asia/Kolkata'",
    );
    let block = r#"
        name = "notes"
        topic = "'TOPIC'"
        value = "body"
        header.ce_type = "'note.' || kind"
        header.ce_time = "at"
        header.ce_tenant = "{database}"
    "#;
    describe(&mut rig, &[block]);
    rig.cli("init").exits(2).says("each CloudEvent must have an id");
    for mode in ["binary", "structured"] {
        describe(rig.use_new_topic(&[]).set("cloudevents.mode", mode), &[&format!("{block}id = 'number'")]);
        rig.cli("init").exits(0);
        write(
            &rig,
            r#"delete from notes;
            insert into notes (kind, body, at) values ('a', '\xff00', '2026-03-01 12:00+00'), ('b', '{"x": 1}', null)"#,
        );
        rig.catch_up();
        let events = read_by_sdk(&rig.records());
        assert_eq!(member(&events, "type"), json!(["note.a", "note.b"]));
        assert_eq!(member(&events, "data"), json!(["ff00", { "x": 1 }]));
        assert_eq!(member(&events, "datacontenttype"), json!(["application/octet-stream", "application/json"]));
        assert_eq!([&events[0]["time"], &events[0]["tenant"]], ["2026-03-01T12:00:00+00:00", "postgres"]);
        assert_eq!(counts(&rig, "--all"), "2 found", "{mode}");
        rig.pg.execute("update notes set kind = 'c' where kind = 'b'");
        rig.catch_up();
        assert_eq!(counts(&rig, "--all"), "1 different, 1 found", "{mode}");
    }
}

#[test]
fn the_routers_record_is_wrapped_and_a_date_without_a_zone_gets_the_one_that_is_set() {
    let mut rig = rig_in("structured");
    write(
        &rig,
        "create table outbox (id uuid primary key default gen_random_uuid(), aggregatetype text, aggregateid text, type text,
            payload jsonb, created_at timestamp);
        alter database postgres set TimeZone = 'Europe/Berlin'",
    );
    let topic = format!("{}.postgres", rig.topic);
    rig.set("outbox.tables", "outbox").set("router.placements", "type:header:ce_type");
    rig.set("router.topic_replacement", "${routedByValue}.{database}").set("delivery.hold_after", "0s");
    rig.cli("init").exits(2).says("outbox.time_zone");
    rig.set("outbox.time_zone", "America/New_York").cli("init").exits(0);
    write(
        &rig,
        r#"insert into outbox (aggregatetype, aggregateid, type, payload, created_at)
        values ('TOPIC', 'k', 'Paid', '{"n": 1}', '2026-07-01 08:00')"#,
    );
    // Its topic is missing, so it goes by way of the held events.
    let _relay = rig.start();
    eventually("it is held", || rig.held() == [(topic.clone(), 1)]);
    rig.kafka.create_topics(&[&topic], 1, &[]);
    eventually("it is released", || rig.kafka.read(&topic).len() == 1);
    let event = &read_by_sdk(&rig.kafka.read(&topic))[0];
    assert_eq!([&event["type"], &event["time"]], ["Paid", "2026-07-01T12:00:00+00:00"]);
    assert_eq!((&event["id"], &event["data"]), (&json!(rig.pg.value("select id from outbox")), &json!({ "n": 1 })));

    rig.set("router.value.encoding", "avro").set("registry.url", format!("http://127.0.0.1:{}", free_port()));
    rig.cli("init").exits(2).says(r#"cloudevents.mode = "binary""#);
}

#[test]
fn databases_and_tables_that_count_their_ids_from_one_get_a_source_each() {
    let databases = ["tenant_a", "tenant_b"];
    let mut rig = fleet_rig(Kafka::shared(), &databases);
    rig.use_new_topic(&[]).set("cloudevents.source", "/shop").set("outbox.tables", vec!["orders", "refunds"]);
    let in_each = |rig: &Rig, statement: &str| {
        for database in databases {
            let statements = ["orders", "refunds"].map(|table| statement.replace("TABLE", table)).join(";");
            tenant(rig, database).batch_execute(&statements).unwrap();
        }
    };
    in_each(&rig, "create table TABLE (id bigserial primary key, topic text, payload jsonb)");
    rig.cli("init").exits(0).never_says("duplicate");
    in_each(&rig, &format!("insert into TABLE (topic, payload) values ('{}', '1')", rig.topic));
    rig.catch_up();
    let mut events = read_by_sdk(&rig.records());
    events.sort_by_key(|event| event["source"].to_string());
    let sources = databases.map(|name| ["orders", "refunds"].map(|table| format!("/shop/{name}/public.{table}")));
    assert_eq!(member(&events, "source"), json!(sources.concat()));
    assert_eq!(member(&events, "id"), json!(["1", "1", "1", "1"]));
    assert_eq!(counts(&rig, "--all --database tenant_b"), "2 found");
}
