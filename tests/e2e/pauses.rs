//! `pause`, `resume` and `skip`.

use crate::exactly_once::exactly_once;
use crate::support::*;

fn a_pause_keeps_the_order_and_outlasts_a_takeover(rig: &Rig) -> usize {
    let other = format!("{}-other", rig.topic);
    rig.kafka.create_topics(&[&other], 1, &[]);
    let to_other = rig.insert_sql(1).replace(&rig.topic, &other);
    let (leader, load) = (rig.start(), rig.load());
    load.run_for(50);
    rig.cli(&format!("pause --topic {} --reason incident", rig.topic)).exits(0).says("has stopped sending");
    // Kafka shows a transaction a moment after it has committed.
    rig.pg.execute(&to_other);
    eventually("the others flow", || rig.kafka.read(&other).len() == 1);
    let sent = rig.records().len();
    load.run_for(50);
    assert!(leader.is("streaming"));
    rig.cli("status").exits(0).says(&format!("topic {} since", rig.topic)).says("incident");
    rig.cli("check").exits(0);
    rig.cli("resume").exits(1).says(&format!("resume --topic {}", rig.topic));
    eventually("the gauge shows it", || leader.metric("pauses") == 1.0 && leader.metric("held_events") == 0.0);

    let standby = rig.spawn("run");
    standby.until("standby");
    leader.terminate();
    standby.until("streaming");
    rig.pg.execute(&to_other);
    eventually("the others flow", || rig.kafka.read(&other).len() == 2);
    assert_eq!(rig.records().len(), sent);

    rig.cli("pause").exits(0);
    rig.cli(&format!("resume --topic {}", rig.topic)).exits(0).says("`outbox-relay resume`");
    rig.pg.execute(&to_other);
    throughout(seconds(3), "nothing is sent", || rig.kafka.read(&other).len() == 2 && standby.is("streaming"));
    assert_eq!(rig.records().len(), sent);
    rig.cli("status").exits(0).says("every topic since").says("the slot keeps");
    standby.terminate();
    rig.cli("run --until-caught-up").exits(1).says("every topic is paused");

    let _relay = rig.start();
    rig.cli("resume").exits(0);
    load.run_for(200);
    drop(load);
    rig.wait_until_confirmed();
    let events = rig.expected("true").len();
    eventually("all is sent", || {
        rig.held().is_empty() && rig.records().len() >= events && rig.kafka.read(&other).len() == 3
    });
    rig.verify()
}

#[test]
fn a_pause_and_its_end_repeat_nothing() {
    assert_eq!(a_pause_keeps_the_order_and_outlasts_a_takeover(&Rig::new()), 0);
}

#[test]
fn nor_do_they_under_exactly_once() {
    assert_eq!(a_pause_keeps_the_order_and_outlasts_a_takeover(&exactly_once(Rig::new())), 0);
}

#[test]
fn skip_parks_just_one_event_whether_it_is_held_waits_in_the_relay_or_is_in_the_slot() {
    let rig = Rig::new();
    let id = |seq: u32| rig.pg.value(&format!("select id from outbox_messages where seq = {seq}"));
    let relay = rig.start();
    rig.cli("skip 7").exits(1).says("no event is waiting");
    rig.cli("pause --topic a,b").exits(2).says("not a legal");
    rig.cli(&format!("pause --topic {}", rig.topic)).exits(0);
    rig.insert(3);
    eventually("they are held", || rig.held() == [(rig.topic.clone(), 3)]);
    rig.cli(&format!("skip {} --reason wrong-price", id(2))).exits(0).says("is parked as dead letter 1");
    rig.cli("pause").exits(0);
    rig.insert(4);
    rig.cli(&format!("skip {}", id(5))).exits(0).says("is parked as dead letter 2");
    relay.terminate();
    rig.pg.until("select not active from pg_replication_slots");
    rig.cli(&format!("skip {}", id(6))).exits(0).says("has not come to");
    for arguments in [format!("resume --topic {}", rig.topic), "resume".to_owned()] {
        rig.cli(&arguments).exits(0);
    }
    rig.catch_up();
    assert_eq!(rig.verify_against(&rig.expected("seq not in (2, 5, 6)")), 0);
    let letters = rig.letters();
    assert_eq!(
        (letters.len(), letters.iter().any(|letter| letter["error"] == "skipped by an operator: wrong-price")),
        (3, true)
    );
}
