//! Events that are large, or over the limit on a record.

use crate::blocks::described;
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

#[test]
fn a_formula_gives_or_refuses_a_large_event_with_three_copies_of_it_at_most() {
    let block = "name = 'films'\nvalue = 'reel || 1 / (id - 1)'";
    let mut rig = described("create table films (id serial primary key, topic text, reel text)", block).initialized();
    let relay = rig.use_new_topic(&[("max.message.bytes", "50000000")]).start();
    let usual_mib = relay.process.peak_resident_mib().unwrap();
    rig.pg.execute(&format!(
        "insert into films values (2, '{0}', 'small'), (3, '{0}', repeat('x', 40 << 20)), (4, '{0}', 'small')",
        rig.topic
    ));
    rig.wait_until_confirmed();
    assert!(relay.process.peak_resident_mib().unwrap() < usual_mib + 3.5 * 40.0);
    let mut sizes: Vec<_> = rig.records().iter().map(|record| record.value_text().len()).collect();
    sizes.sort_unstable();
    assert_eq!(sizes, [6, 6, (40 << 20) + 1]);

    rig.pg.execute(&format!("insert into films values (1, '{}', repeat('x', 20 << 20))", rig.topic));
    rig.wait_until_confirmed();
    assert!(rig.letters()[0]["error"].as_str().unwrap().contains("division by zero"));
    relay.terminate();
    assert!(!rig.pg.process.log().contains("unexpected EOF"));
}
