//! Events that are over the limit on a record.

use crate::support::*;

const LIMIT: &str = "kafka.properties.message.max.bytes";

#[test]
fn an_oversized_event_is_parked_unread_by_stream_and_by_resend_and_its_row_is_kept_for_a_retry() {
    let mut rig = Rig::new();
    rig.use_new_topic(&[("max.message.bytes", "20000000")]);
    rig.pg.execute("alter table outbox_messages add unused text");
    rig.set(LIMIT, 400_000).set("outbox.retention", "0s").set("outbox.logical_messages", true).cli("init").exits(0);
    let topic = rig.topic.clone();
    let insert = |key: &str, payload_bytes: usize, unused_bytes: usize| {
        format!(
            "insert into outbox_messages (topic, dedup_key, payload, unused)
             values ('{topic}', '{key}', to_jsonb(repeat('x', {payload_bytes})), repeat('x', {unused_bytes}));"
        )
    };
    let relay = rig.start();
    rig.pg.execute(&(insert("small", 1, 1) + &insert("deleted", 500_000, 1) + "delete from outbox_messages"));
    rig.wait_until_confirmed();
    assert!(rig.pg.holds("select octet_length(value) = 500002 from outbox_relay.dead_letters"));
    rig.pg.execute("delete from outbox_relay.dead_letters");
    let usual_mib = relay.process.peak_resident_mib().unwrap();
    rig.pg.execute(&(insert("huge", 60_000_000, 1) + &insert("large", 17_000_000, 1) + &insert("wide", 1, 60_000_000)));
    let message_id = rig.pg.value(&format!("select outbox_relay.emit('{topic}', to_jsonb(repeat('x', 17000000)))"));
    rig.wait_until_confirmed();
    assert!(relay.process.peak_resident_mib().unwrap() < usual_mib + 30.0);
    relay.terminate().exits(0).says("its row in public.outbox_messages").says("a logical message in the WAL");
    let kept = "select dedup_key from outbox_messages order by seq";
    rig.catch_up();
    assert_eq!(rig.pg.rows(kept), ["huge", "large"]);
    let ids: Vec<String> = rig.pg.rows("select event_id from outbox_relay.dead_letters order by id");
    assert_eq!(ids, [rig.pg.rows("select id from outbox_messages order by seq"), vec![message_id]].concat());

    rig.pg.execute("select pg_drop_replication_slot('outbox_relay')");
    rig.pg.execute(&(insert("resent", 60_000_000, 1) + &insert("last", 1, 1)));
    let relay = rig.set("postgres.on_gap", "resend").start();
    rig.pg.until("select count(*) = 4 from outbox_relay.dead_letters");
    rig.wait_until_confirmed();
    assert!(relay.process.peak_resident_mib().unwrap() < usual_mib + 30.0);
    drop(relay);

    rig.set(LIMIT, 20_000_000).cli("dead-letters retry --all").exits(1).says("too large");
    assert_eq!(rig.letters().len(), 3);
    let mut sent: Vec<_> =
        rig.records().into_iter().map(|record| (record.key_text().to_owned(), record.value_text().len())).collect();
    sent.sort();
    sent.dedup();
    assert_eq!(
        sent,
        [("large", 17_000_002), ("last", 3), ("small", 3), ("wide", 3)].map(|(key, bytes)| (key.to_owned(), bytes))
    );
}
