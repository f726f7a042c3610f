//! `verify`, against what Kafka really holds.

use serde_json::Value;

use crate::audit::{behind_proxy, unseen};
use crate::find::{find, state};
use crate::fleet::{fleet_rig, tenant};
use crate::support::*;
use crate::tables::{pairs, rig_with, write};

/// The counts that are not zero, after checking the exit code against them.
#[track_caller]
pub(crate) fn counts(rig: &Rig, arguments: &str) -> String {
    let finished = rig.cli(&format!("verify --json {arguments}"));
    assert!(finished.stdout.starts_with('{'), "{finished:#?}");
    let report = finished.json();
    let has_faults = ["different", "ambiguous"].iter().any(|fault| report[fault].as_u64() > Some(0));
    finished.exits(i32::from(report["missing"] != report["repaired"] || has_faults));
    let counts =
        report.as_object().unwrap().iter().filter(|(name, count)| *name != "checked" && count.as_u64() > Some(0));
    counts.map(|(name, count)| format!("{count} {name}")).collect::<Vec<_>>().join(", ")
}

fn listed(rig: &Rig, arguments: &str) -> Vec<Value> {
    rig.cli(&format!("verify --json {arguments}")).json()["events"].as_array().unwrap().clone()
}

const KEYED: &str = "insert into outbox_messages (topic, dedup_key, payload, headers) select 'TOPIC', 'k' || n, to_jsonb(n), '{\"h\": 1}'";

#[test]
fn it_tells_missing_different_and_duplicated_events_apart_and_repairs_only_the_missing() {
    let mut rig = Rig::new();
    write(&rig, &format!("{KEYED} from generate_series(1, 12) n"));
    write(rig.use_new_topic(&[]), &format!("{KEYED} from generate_series(13, 30) n"));
    rig.set("outbox.lsn_header", true).catch_up();
    let next_xid = rig.pg.value("select pg_snapshot_xmax(pg_current_snapshot())");
    assert_eq!(counts(&rig, "--all"), "30 found");
    assert_eq!(rig.pg.value("select pg_snapshot_xmax(pg_current_snapshot())"), next_xid);

    write(&rig, "update outbox_messages set topic = 'TOPIC' where seq <= 12");
    rig.cli("replay --key k20").exits(0);
    rig.pg.execute("update outbox_messages set payload = '0' where seq = 21; update outbox_messages set headers = null where seq = 22");
    rig.catch_up();
    assert_eq!(counts(&rig, "--since 1h"), "2 different, 1 duplicated, 15 found, 12 missing");
    assert_eq!(counts(&rig, "--topic other"), "");
    let keys: Vec<_> = listed(&rig, "--all").iter().map(|event| event["key"].as_str().unwrap().to_owned()).collect();
    assert_eq!(keys.join(" "), "k1 k2 k3 k4 k5 k6 k7 k8 k9 k10 k20 k21 k22");
    rig.cli("verify --all").exits(1).says("checked 30 rows: 12 missing, 2 different, 1 duplicated").says("--repair");
    rig.cli("verify").exits(2);

    assert_eq!(counts(&rig, "--all --repair"), "2 different, 1 duplicated, 15 found, 12 missing, 12 repaired");
    assert_eq!(counts(&rig, "--all"), "2 different, 1 duplicated, 27 found");
    rig.kafka.delete_records(&rig.topic, 5);
    assert_eq!(counts(&rig, "--all --repair"), "2 different, 1 duplicated, 5 expired, 22 found");
    rig.kafka.delete_topics(&[&rig.topic]);
    eventually("a deleted topic is named", || rig.cli("verify --all").stderr.contains("kafka has no topic"));
}

#[test]
fn a_key_shows_its_events_fate() {
    let mut rig = Rig::new();
    write(rig.use_new_topic(&[]), &format!("{KEYED} from generate_series(1, 3) n"));
    write(&rig, "select outbox_relay.enqueue('not legal', '1', 'bad')");
    rig.catch_up();
    write(&rig, "select outbox_relay.enqueue('TOPIC', '1', 'late')");
    assert_eq!(counts(&rig, "--all"), "3 found, 1 parked, 1 pending");
    rig.cli("verify --key k3").exits(0).says(&format!("topic {}, partition 0, offset 2", rig.topic));
    rig.cli("verify --key bad").exits(0).says("parked").never_says("missing");
    rig.cli("verify --key late").exits(0).says("pending").never_says("missing");
    rig.pg.execute("delete from outbox_messages where dedup_key = 'k2'");
    rig.cli("verify --key k2").exits(1).says("no row has that key");
    assert_eq!(listed(&rig, &format!("--key k2 --topic {}", rig.topic))[0]["offset"], 1);
}

#[test]
fn it_finds_what_the_stream_left_out_of_a_table_that_is_not_audited() {
    let mut rig = behind_proxy(Rig::new());
    rig.pg.execute("alter table outbox_messages drop constraint outbox_messages_pkey");
    rig.pg.execute(&[rig.insert_sql(5), unseen(&rig, 2)].join(";"));
    rig.set("delivery.guarantee", "exactly-once").catch_up();
    assert_eq!(counts(&rig, "--all --repair"), "5 found, 2 missing, 2 repaired");
    assert_eq!(rig.verify(), 0);
}

#[test]
fn it_needs_no_slot_for_a_topic_that_another_program_feeds() {
    let mut rig = rig_with("box", "create table box (id int, topic text, routing_key text, payload text)");
    write(
        rig.use_new_topic(&[]),
        "insert into box select n, 'TOPIC', 'k', 'v' || least(n, 4) from generate_series(1, 6) n",
    );
    rig.kafka.produce(
        &rig.topic,
        &[("k", "v1", Some("1")), ("k", "other", Some("2")), ("k", "v3", None), ("k", "v4", None)],
    );
    assert_eq!(counts(&rig, "--all --repair"), "1 different, 3 found, 2 missing, 2 repaired");
    assert_eq!(pairs(&rig.records()), ["k=other", "k=v1", "k=v3", "k=v4", "k=v4", "k=v4"]);
    assert_eq!(counts(&rig, "--all"), "1 different, 5 found");
    assert!(rig.pg.holds("to_regnamespace('outbox_relay') is null"));

    // Of two partitions, the key `a` has the first and `d` the second.
    rig.topic += "-wide";
    rig.kafka.create_topics(&[&rig.topic], 2, &[]);
    write(&rig, "truncate box; insert into box values (1, 'TOPIC', 'a', 'v'), (2, 'TOPIC', 'd', 'v')");
    rig.kafka.produce(&rig.topic, &[("a", "v", Some("1")), ("d", "v", Some("2"))]);
    rig.cli("verify --all --repair")
        .exits(1)
        .says("0 missing, 1 different")
        .says("the partition: kafka has 0, and the row gives 1");
}

#[test]
fn it_maps_under_the_router_and_reads_only_committed_records() {
    use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
    let mut rig = Rig::new();
    rig.use_new_topic(&[]).set("router.value.encoding", "json").set("router.value.schema", true);
    write(&rig, &format!("{KEYED} from generate_series(1, 2) n"));
    rig.catch_up();
    let record = rig.records().remove(0);
    rig.kafka.delete_records(&rig.topic, 1);
    let producer: BaseProducer = rig.kafka.config().set("transactional.id", &rig.topic).create().unwrap();
    producer.init_transactions(PATIENCE).unwrap();
    producer.begin_transaction().unwrap();
    producer.send(BaseRecord::to(&rig.topic).key(record.key_text()).payload(record.value_text())).unwrap();
    producer.flush(PATIENCE).unwrap();
    producer.abort_transaction(PATIENCE).unwrap();
    assert_eq!(counts(&rig, "--all"), "1 expired, 1 found");
}

#[test]
fn another_databases_record_with_the_same_id_does_not_stand_for_a_lost_event() {
    let mut rig = fleet_rig(Kafka::shared(), &["tenant_a", "tenant_b"]);
    rig.use_new_topic(&[]).set("outbox.tables", "box");
    let run =
        |database: &str, sql: &str| tenant(&rig, database).batch_execute(&sql.replace("TOPIC", &rig.topic)).unwrap();
    let table =
        "create table box (id bigserial primary key, topic text default 'TOPIC', routing_key text, payload text,
        created_at timestamptz default now()); insert into box (routing_key, payload) values";
    run("tenant_a", &format!("{table} ('a', '1'), ('k', 'a'), ('twin', '1')"));
    run("tenant_b", &format!("{table} ('b', '1'), ('k', 'b'), ('twin', '1')"));
    rig.cli("init --database tenant_a --existing send").exits(0);
    // These count as delivered, and Kafka lacks them.
    rig.cli("init --database tenant_b --existing skip").exits(0);
    for database in ["tenant_a", "tenant_b"] {
        run(database, "insert into box (routing_key, payload) values ('both', '1')");
    }
    rig.catch_up();

    assert_eq!(counts(&rig, "--database tenant_b --since 1h"), "1 ambiguous, 1 found, 2 missing");
    assert_eq!(counts(&rig, "--database tenant_b --key b --key k"), "2 missing");
    assert_eq!(["b", "k"].map(|key| state(&rig, &format!("{key} --database tenant_b"))), ["sent 0", "sent 0"]);
    assert!(find(&rig, "twin --database tenant_b")["reason"].as_str().unwrap().contains("another database"));

    // Without the other's row, a record with this id and key may be either's.
    run("tenant_a", "delete from box where id <= 2");
    assert_eq!(counts(&rig, "--database tenant_b --all --repair"), "2 ambiguous, 1 found, 1 missing, 1 repaired");
    rig.cli("verify --database tenant_b --key twin").exits(1).says("cannot be told").never_says("--repair");
    rig.cli("replay --database tenant_b --key twin --key k").exits(0);
    assert_eq!(counts(&rig, "--database tenant_b --all"), "4 found");
}

#[test]
fn a_pollers_record_in_another_form_is_not_sent_again() {
    let table = "create table box (id serial primary key, topic text, routing_key text, payload jsonb, dispatched_at timestamptz)";
    let mut rig = rig_with("box", table);
    let insert = "insert into box (topic, dispatched_at, routing_key, payload) values ('TOPIC', now(),";
    write(rig.use_new_topic(&[]), &format!(r#"{insert} 'k', '{{"total": 1.10, "id": [7, "é"]}}')"#));
    rig.kafka.produce(&rig.topic, &[("k", r#"{"total":1.1,"id":[7,"\u00e9"]}"#, None)]);
    rig.cli("verify --all").exits(0).says("1 found").says("other spacing");

    // The settings give another key than the poller did. That stays so after the switch.
    write(&rig, &format!("{insert} '8', '8')"));
    rig.kafka.produce(&rig.topic, &[("order-8", "8", None)]);
    rig.cli("verify --all").exits(1).says("1 missing").says("a second time").never_says("--repair");
    rig.cli("init").exits(0);
    rig.catch_up();
    rig.cli("verify --all").exits(1).says("1 missing").says("1 found").never_says("--repair");
}
