//! A move to another Kafka cluster, and a topic that gets a new name.

use serde_json::Value;

use crate::blocks::describe;
use crate::find::{find, state};
use crate::support::*;
use crate::tables::{rig_with, write};
use crate::verify::counts;

fn report(rig: &Rig, arguments: &str, code: i32) -> Value {
    rig.cli(&format!("verify --json {arguments}")).exits(code).json()
}

/// Restarts the relay with changed settings while the application writes.
fn switch_under_load(rig: &mut Rig, change: impl FnOnce(&mut Rig)) {
    let load = rig.load();
    let relay = rig.start();
    load.run_for(50);
    eventually("events flow", || relay.metric("events_published_total") > 0.0);
    relay.terminate();
    load.run_for(20);
    change(rig);
    let relay = rig.start();
    load.run_for(50);
    drop(load);
    rig.wait_until_confirmed();
    relay.terminate();
    rig.catch_up();
}

#[test]
fn a_move_to_another_cluster_loses_and_repeats_nothing_and_a_rebuilt_one_excuses_nothing() {
    let new = Kafka::start(1, &[]);
    let move_under = |guarantee: &str| {
        let mut rig = Rig::new();
        new.create_topics(&[&rig.topic], 6, &[]);
        rig.set("delivery.guarantee", guarantee);
        switch_under_load(&mut rig, |rig| {
            rig.set("kafka.brokers", new.brokers.clone());
        });
        let (before, after) = (rig.records(), new.read(&rig.topic));
        assert_eq!(verify(&rig.expected("true"), &[&before[..], &after].concat()), Ok(0));
        assert_eq!(counts(&rig, "--all --repair"), format!("{} found, {} other_cluster", after.len(), before.len()));
        (rig, before, after)
    };
    move_under("at-least-once");
    let (mut rig, before, after) = move_under("exactly-once");
    rig.cli("verify --all")
        .exits(0)
        .says("the relay moved from cluster")
        .says(&format!("{} events were not judged", before.len()))
        .says("destroyed")
        .says("--ignore-moves")
        .never_says("--repair");
    assert!(find(&rig, before[0].key_text())["reason"].as_str().unwrap().contains("another cluster"));

    let old_brokers = rig.kafka.brokers.clone();
    rig.set("kafka.brokers", old_brokers);
    assert_eq!(counts(&rig, "--all"), format!("{} found, {} other_cluster", before.len(), after.len()));

    // The new cluster loses all, and comes back under another id.
    new.rebuild("cmVidWlsdC1jbHVzdGVyLg");
    new.create_topics(&[&rig.topic], 6, &[]);
    let relay = rig.set("kafka.brokers", new.brokers.clone()).start();
    rig.insert(1);
    rig.wait_until_confirmed();
    rig.pg.until("exists (select from outbox_relay.destinations where replaced_id is not null)");
    relay.terminate();
    rig.cli("verify --all").exits(1).says(&format!("{} missing", after.len())).says("rebuilt").says("Add --repair");
    assert_eq!(report(&rig, "--all --repair", 0)["repaired"], after.len());
    assert_eq!(report(&rig, "--all --repair --ignore-moves", 0)["repaired"], before.len());
    assert_eq!(new.read(&rig.topic).len(), before.len() + after.len() + 1);
}

#[test]
fn another_address_of_the_same_cluster_excuses_nothing() {
    let mut rig = Rig::new();
    rig.set("kafka.client", "librdkafka").insert(3);
    rig.catch_up();
    let alias = rig.kafka.brokers.replace("127.0.0.1", "localhost");
    rig.set("kafka.brokers", alias).insert(1);
    rig.catch_up();
    rig.kafka.delete_topics(&[&rig.topic]);
    eventually("they are missing", || rig.cli("verify --all").stdout.contains("4 missing"));
    rig.cli("verify --all").exits(1).says("count as one cluster").says("Both have the cluster id");
}

#[test]
fn a_topics_new_name_excuses_its_own_earlier_events_and_no_others() {
    let mut rig = Rig::new();
    let (old, new, kept) = (rig.topic.clone(), format!("{}.v2", rig.topic), format!("{}.kept", rig.topic));
    rig.kafka.create_topics(&[&new, &kept], 6, &[]);
    rig.pg.execute(&rig.insert_sql(2).replace(&old, &kept));
    switch_under_load(&mut rig, |rig| {
        let topic = "case topic when 'TOPIC' then 'TOPIC.v2' else topic end";
        describe(rig, &[&format!("name = 'outbox_messages'\ntopic = {topic:?}")]);
    });
    let (before, after) = (rig.records(), rig.kafka.read(&new));
    assert_eq!(verify(&rig.expected("true"), &[&before[..], &after].concat()), Ok(0));
    assert_eq!(counts(&rig, "--all --repair"), format!("{} found, {} other_topic", after.len() + 2, before.len()));
    rig.cli("verify --all").exits(0).says(&format!("{old} became {new}")).never_says("--repair");
    assert_eq!(find(&rig, before[0].key_text())["copies"][0]["topic"], old);

    rig.kafka.delete_topics(&[&kept, &new]);
    let missing = format!("{} missing", after.len() + 2);
    eventually("what is lost is missing", || rig.cli("verify --all").stdout.contains(&missing));
    rig.unset("table");
    assert_eq!(counts(&rig, "--all"), format!("{} found, 2 missing, {} other_topic", before.len(), after.len()));
}

#[test]
fn marks_or_else_the_horizon_tell_which_rows_went_before_a_change() {
    let mut rig = rig_with(
        "marked",
        "create table marked (id uuid primary key default gen_random_uuid(), topic text, payload text, dispatched_at timestamptz);
         create table bare (id uuid default gen_random_uuid(), topic text, payload text)",
    );
    let new = format!("{}.v2", rig.topic);
    rig.kafka.create_topics(&[&new], 1, &[]);
    rig.set("outbox.tables", vec!["marked", "bare"])
        .set("router.topic_replacement", "${routedByValue}")
        .cli("init")
        .exits(0);
    let insert = "insert into marked (topic, payload) values ('TOPIC', 'a'); insert into bare (topic, payload) values ('TOPIC', 'b')";
    write(&rig, insert);
    rig.catch_up();
    assert!(
        rig.pg.holds("(select bool_and(cluster_id is not null) from outbox_relay.destinations)"),
        "even a short run"
    );
    write(&rig, insert);
    rig.set("router.topic_replacement", "${routedByValue}.v2").catch_up();
    assert_eq!(counts(&rig, "--all"), "2 found, 2 other_topic");
    assert_eq!(state(&rig, &rig.pg.value("select id from marked order by dispatched_at limit 1")), "sent 1");
    rig.kafka.delete_topics(&[&new]);
    eventually("those that waited for the new name are missing", || {
        rig.cli("verify --all").stdout.contains("2 missing")
    });
}

#[test]
fn a_letter_that_is_retried_after_a_change_is_judged_by_where_it_went() {
    let mut rig = Rig::new();
    let (old, new) = (rig.topic.clone(), format!("{}.v2", rig.topic));
    rig.kafka.create_topics(&[&new], 1, &[]);
    rig.kafka.configure_topic(&old, "max.message.bytes", "1000");
    rig.pg.execute(&[rig.sized_insert_sql(2, 5000), rig.insert_sql(1)].join(";"));
    rig.set("delivery.max_attempts", 1).catch_up();
    rig.kafka.configure_topic(&old, "max.message.bytes", "100000");
    describe(&mut rig, &["name = 'outbox_messages'\ntopic = \"topic || '.v2'\""]);
    rig.catch_up();
    rig.cli("dead-letters retry 1").exits(0);
    rig.cli("dead-letters retry 2 --from-row").exits(0);
    assert_eq!(counts(&rig, "--all"), "1 found, 1 other_topic, 1 redirected");
    rig.kafka.delete_topics(&[&new]);
    eventually("the one that was lost is missing", || rig.cli("verify --all").stdout.contains("1 missing"));
}

#[test]
fn a_merge_of_two_topics_excuses_nothing_and_says_why() {
    let mut rig = Rig::new();
    rig.insert(1);
    rig.use_new_topic(&[]).insert(1);
    rig.catch_up();
    describe(&mut rig, &["name = 'outbox_messages'\ntopic = \"'TOPIC'\""]);
    rig.catch_up();
    rig.cli("verify --all").exits(1).says("1 missing").says("was in use already");
}
