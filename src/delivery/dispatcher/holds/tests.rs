use super::*;
use crate::mapping::{Content, Origin, Parts, RecordArena};

fn held(topic: &str) -> HeldTopic {
    HeldTopic { topic: topic.to_owned(), cause: String::new(), events: 1, bytes: 1 }
}

/// Without a position, it was read from a table.
fn event(topic: &str, position: Option<u64>) -> Event {
    let record = RecordArena::default().build(&Parts { topic, ..Parts::default() }, std::iter::empty());
    let origin = Origin { xid: position.map(|_| 1), lsn: position.unwrap_or(0), ..Origin::default() };
    Event { origin, content: Content::Record(record), row_key: None }
}

fn is_stored(holds: &mut Holds, event: &Event, safe: u64) -> bool {
    let is_stored = matches!(holds.way(event, Lsn(safe)), Way::Store(_));
    if is_stored {
        holds.stored(event);
    }
    is_stored
}

fn pause(topic: &str) -> Pauses {
    Pauses { everything: false, topics: [topic.to_owned()].into() }
}

/// Under exactly-once, topics `a` and `b` are held up to position 10. The last release of `a` is running.
fn in_last_release(now: Instant) -> Holds {
    let mut holds = Holds::default();
    holds.inherit(&[held("a"), held("b")], 1 << 20, now);
    holds.release_only_past_positions(Lsn(10));
    holds.poll_release(now);
    holds.released(Released::All(1), now);
    assert_eq!(holds.poll_release(now).as_deref(), Some("a"));
    holds
}

#[test]
fn no_other_release_starts_while_all_events_wait_for_a_topics_last() {
    let (mut holds, now) = (Holds::default(), Instant::now());
    holds.inherit(&[held("busy"), held("large")], 1 << 20, now);
    assert_eq!(holds.poll_release(now).as_deref(), Some("busy"));
    let event = event("busy", None);
    assert!(matches!(holds.way(&event, Lsn::ZERO), Way::Store(_)));
    holds.released(Released::All(1), now);
    assert_eq!(holds.poll_release(now), None);
    holds.stored(&event);
    assert_eq!(holds.poll_release(now).as_deref(), Some("busy"));
    holds.released(Released::All(1), now);
    assert_eq!(holds.poll_release(now).as_deref(), Some("large"));
}

#[test]
fn a_hold_outlasts_its_last_release_if_its_topic_is_stored_to_or_paused_meanwhile() {
    let now = Instant::now();
    let outlasts = |meanwhile: &dyn Fn(&mut Holds)| {
        let mut holds = in_last_release(now);
        meanwhile(&mut holds);
        holds.released(Released::All(1), now);
        holds.contains("a")
    };
    let stores = |topic, position, safe| outlasts(&|holds| assert!(is_stored(holds, &event(topic, position), safe)));
    assert!(stores("a", Some(10), 0) && stores("a", None, 9), "the rest of a transaction that is partly held");
    assert!(!stores("b", Some(20), 0));
    assert!(!outlasts(&|holds| assert!(!is_stored(holds, &event("a", Some(11)), 0))));
    assert!(!outlasts(&|holds| assert!(!is_stored(holds, &event("a", None), 10))));
    assert!(!outlasts(&|holds| holds.set_pauses(&pause("b"), now)));
    assert!(outlasts(&|holds| {
        holds.set_pauses(&pause("a"), now);
        assert!(holds.must_stop_release());
        holds.set_pauses(&Pauses::default(), now);
    }));
}

#[test]
fn a_release_awaits_the_position_of_its_topics_last_held_event() {
    let now = Instant::now();
    let mut holds = in_last_release(now);
    assert_eq!(holds.release_awaits(), Some(Lsn(10)));
    assert!(is_stored(&mut holds, &event("b", Some(30)), 0));
    holds.released(Released::All(1), now);
    holds.poll_release(now);
    assert_eq!(holds.release_awaits(), Some(Lsn(30)));
}

#[test]
fn a_sick_topic_is_forgotten_only_long_after_its_last_event_has_gone() {
    let start = Instant::now();
    let (soon, late) = (start + MEMORY_TIME / 2, start + 2 * MEMORY_TIME);
    let is_kept = |counted: &[HeldTopic], while_counting: &dyn Fn(&mut Holds), now| {
        let mut holds = Holds::default();
        holds.inherit(&[held("a")], 1 << 20, start);
        holds.counting();
        while_counting(&mut holds);
        holds.counted(counted, 1 << 20, start);
        holds.poll_release(now);
        holds.released(Released::Not(None), now);
        holds.contains("a")
    };
    assert_eq!([soon, late].map(|now| is_kept(&[], &|_| {}, now)), [true, false]);
    assert!(is_kept(&[held("a")], &|_| {}, late));
    assert!(is_kept(&[], &|holds| assert!(is_stored(holds, &event("a", None), 0)), late));
    let write_begins_before_count = |holds: &mut Holds| {
        holds.way(&event("a", None), Lsn::ZERO);
        holds.counting();
    };
    assert!(is_kept(&[], &write_begins_before_count, late));
}

#[test]
fn a_hurry_lasts_until_each_topic_that_is_not_paused_has_been_tried() {
    let (mut holds, now) = (Holds::default(), Instant::now());
    holds.inherit(&[held("a"), held("b")], 1 << 20, now);
    holds.set_pauses(&pause("b"), now);
    holds.hurry(now);
    assert!(holds.is_hurrying());
    holds.poll_release(now);
    holds.released(Released::Not(None), now);
    assert!(!holds.is_hurrying());
}
