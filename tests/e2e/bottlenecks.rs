//! `status` says what limits a relay that is behind, and the log's fields tell which event a line is about.

use crate::blocks::describe;
use crate::support::*;
use crate::tables::write;

#[test]
fn status_and_the_metric_name_slow_expressions_slow_marks_and_a_slow_kafka() {
    let mut rig = Rig::bare();
    rig.pg.execute(
        "create table events (id serial primary key, topic text, payload text, dispatched_at timestamptz);
        create table switch (is_slow boolean); insert into switch values (false);
        create function slowly(text) returns text stable language sql
            as $$ select $1 from pg_sleep((select case when is_slow then 0.01 else 0 end from public.switch)) $$",
    );
    describe(&mut rig, &["name = 'events'\nvalue = 'slowly(payload)'"]);
    let rig = rig.initialized();
    let relay = rig.start();
    let until_limited_by = |cause: &str| {
        let metric = format!(r#"bottleneck{{cause="{cause}"}}"#);
        eventually(&format!("it is limited by {cause}"), || {
            rig.status()["bottleneck"] == cause && relay.metric(&metric) == 1.0
        });
    };
    let insert = |topic: &str, rows: u32| {
        write(
            &rig,
            &format!(
                "insert into events (topic, payload) select '{topic}', repeat('x', 1000) from generate_series(1, {rows})"
            ),
        );
    };
    rig.pg.execute("update switch set is_slow = true");
    insert("TOPIC", 5000);
    until_limited_by("expressions");
    rig.pg.execute("alter table events add constraint unmarked check (dispatched_at is null) not valid; update switch set is_slow = false");
    until_limited_by("marks");
    rig.cli("status").exits(0).says("limited by    marks");
    rig.pg.execute("alter table events drop constraint unmarked");
    eventually("nothing limits it", || rig.status()["bottleneck"].is_null() && relay.metric("bottleneck") == 0.0);
    insert("TOPIC-missing", 1);
    until_limited_by("kafka");
}

#[test]
fn status_names_a_quota_under_librdkafka_too() {
    Rig::use_librdkafka_in_this_test();
    let mut rig = Rig::new();
    let client = format!("client-of-{}", rig.topic);
    let mut quota = rig.kafka.tool("org.apache.kafka.tools.ConfigCommand");
    quota.args(["--alter", "--client", &client, "--add-config", "producer_byte_rate=50000"]);
    Rig::finish(quota).exits(0);
    rig.pg.execute(&rig.sized_insert_sql(5000, 1000));
    let _relay = rig.set("kafka.properties.client.id", client).set("kafka.properties.batch.size", 20_000).spawn("run");
    eventually("status names the quota", || rig.status()["bottleneck"] == "quota");
}

#[test]
fn json_log_lines_have_the_topic_event_table_and_lsn_as_fields() {
    let mut rig = Rig::new();
    let (topic, missing) = (rig.topic.clone(), format!("{}-missing", rig.topic));
    rig.pg.execute(&format!(
        "insert into outbox_messages (topic, dedup_key, headers) values ('{topic}', 'bad', '[1]'), ('{missing}', 'held', '{{}}')"
    ));
    let relay = rig.set("log.format", "json").spawn("run");
    let line = |text: &str| -> serde_json::Value {
        relay.until_logged(text);
        serde_json::from_str(relay.process.log().lines().find(|line| line.contains(text)).unwrap()).unwrap()
    };
    let parked = line("as dead letter");
    assert_eq!(parked["topic"], topic);
    assert_eq!(parked["event_id"], rig.pg.value("select id from outbox_messages where dedup_key = 'bad'"));
    assert_eq!(parked["table"], "public.outbox_messages");
    assert_eq!(parked["lsn"], rig.pg.value("select lsn from outbox_relay.dead_letters"));
    assert_eq!(line(" is held: ")["topic"], missing);
}
