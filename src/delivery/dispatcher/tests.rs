//! The rules that the simulation cannot see broken, or sees too rarely. It allows repeats, never halts, and has no deferred records.

use super::*;
use crate::delivery::{Lineage, OnBadRecord, Outcome, ProgressRecord, SentScheduled, Ticket};
use crate::mapping::{Content, Parts, RecordArena, RowKey};

fn event(header: Option<&str>) -> Event {
    let parts = Parts { topic: "orders", id: Some("7"), ..Parts::default() };
    let record = RecordArena::default().build(&parts, header.map(|name| (name, None)).into_iter());
    Event { origin: Origin::default(), content: Content::Record(record), row_key: None }
}

fn with_events(count: usize, limits: Limits, now: Instant) -> Dispatcher {
    let mut dispatcher = Dispatcher::new(Lsn::ZERO, limits, 1);
    for _ in 0..count {
        dispatcher.admit(event(None), now);
    }
    dispatcher
}

fn roomy() -> Limits {
    Limits::for_test(1 << 20)
}

fn send(dispatcher: &mut Dispatcher, now: Instant) -> Vec<Ticket> {
    dispatcher.poll_batch(now).into_iter().flat_map(|batch| batch.records).map(|(ticket, _)| ticket).collect()
}

fn numbers(tickets: &[Ticket]) -> Vec<Seq> {
    tickets.iter().map(|ticket| ticket.seq).collect()
}

#[test]
fn a_failed_round_waits_for_its_other_reports_and_repeats_nothing_that_they_acknowledge() {
    let now = Instant::now();
    let mut dispatcher = with_events(3, roomy(), now);
    let tickets = send(&mut dispatcher, now);
    dispatcher.report(tickets[0], Outcome::Postponed(None), now);
    assert!(!dispatcher.poll_reset(now + SETTLE_TIME / 2));
    assert_eq!(dispatcher.wake_at(), Some(now + SETTLE_TIME));
    dispatcher.report(tickets[1], Outcome::Acknowledged, now);
    assert!(dispatcher.poll_reset(now + SETTLE_TIME), "the third report never comes");
    let later = now + SETTLE_TIME + LONGEST_BACKOFF;
    dispatcher.poll_reset(later);
    assert_eq!(numbers(&send(&mut dispatcher, later)), [0, 2]);
}

#[test]
fn a_suspect_goes_alone_and_only_a_refusal_among_others_needs_a_new_producer() {
    let now = Instant::now();
    let mut dispatcher = with_events(3, roomy(), now);
    let outcomes = [Outcome::Postponed(None), Outcome::Suspect, Outcome::Postponed(None)];
    for (ticket, outcome) in send(&mut dispatcher, now).into_iter().zip(outcomes) {
        dispatcher.report(ticket, outcome, now);
    }
    assert!(dispatcher.poll_reset(now));
    let now = now + LONGEST_BACKOFF;
    dispatcher.poll_reset(now);
    let before = send(&mut dispatcher, now);
    assert_eq!(numbers(&before), [0]);
    dispatcher.report(before[0], Outcome::Acknowledged, now);
    let suspect = send(&mut dispatcher, now);
    assert_eq!((numbers(&suspect), suspect[0].is_alone), (vec![1], true));
    dispatcher.report(suspect[0], Outcome::Refused("bad".to_owned()), now);
    assert!(!dispatcher.poll_reset(now));

    let mut dispatcher = with_events(1, roomy(), now);
    let among_others = send(&mut dispatcher, now)[0];
    dispatcher.report(among_others, Outcome::Refused("bad".to_owned()), now);
    assert!(dispatcher.poll_reset(now));
}

#[test]
fn a_halt_comes_after_the_last_attempt_and_its_write_and_lets_nothing_pass() {
    let mut now = Instant::now();
    let mut dispatcher = with_events(0, Limits { max_attempts: 2, on_bad_record: OnBadRecord::Halt, ..roomy() }, now);
    dispatcher.admit(Event { origin: Origin { has_status: true, ..Origin::default() }, ..event(None) }, now);
    dispatcher.keepalive(Lsn(9));
    for is_last in [false, true] {
        let ticket = send(&mut dispatcher, now)[0];
        dispatcher.report(ticket, Outcome::Refused("bad".to_owned()), now);
        assert!(dispatcher.has_writes() && dispatcher.halted().is_none());
        assert!(dispatcher.poll_writes().is_some() && dispatcher.poll_writes().is_none());
        dispatcher.writes_done();
        assert_eq!((dispatcher.has_writes(), dispatcher.halted().is_some()), (false, is_last));
        dispatcher.poll_reset(now);
        now += LONGEST_BACKOFF;
        dispatcher.poll_reset(now);
    }
    dispatcher.admit(event(None), now);
    assert_eq!((send(&mut dispatcher, now), dispatcher.safe_position()), (Vec::new(), Lsn::ZERO));
}

#[test]
fn an_event_waits_for_postgres_only_between_its_acknowledgement_and_its_mark() {
    let now = Instant::now();
    let mut dispatcher = with_events(0, roomy(), now);
    dispatcher.admit(Event { origin: Origin { has_status: true, ..Origin::default() }, ..event(None) }, now);
    let ticket = send(&mut dispatcher, now)[0];
    assert!(!dispatcher.awaits_writes());
    dispatcher.report(ticket, Outcome::Acknowledged, now);
    assert!(dispatcher.awaits_writes());
}

#[test]
fn a_record_without_its_schema_is_never_sent_and_holds_its_topic_once_nothing_is_in_flight() {
    let now = Instant::now();
    let mut dispatcher = with_events(1, roomy(), now);
    dispatcher.admit(event(Some("\0deferred")), now);
    let tickets = send(&mut dispatcher, now);
    assert_eq!((numbers(&tickets), dispatcher.holds.troubles().count()), (vec![0], 0));
    dispatcher.report(tickets[0], Outcome::Acknowledged, now);
    assert_eq!((send(&mut dispatcher, now), dispatcher.holds.troubles().count()), (Vec::new(), 1));
}

#[test]
fn exactly_once_sends_a_transaction_whole_unless_it_fills_the_buffer() {
    let sent_before_the_commit = |buffer_bytes| {
        let now = Instant::now();
        let mut dispatcher = with_events(0, Limits::for_test(buffer_bytes), now);
        dispatcher.send_in_batches(&Lineage::default());
        dispatcher.sink_opened(None);
        dispatcher.begin();
        dispatcher.admit(event(None), now);
        send(&mut dispatcher, now).len()
    };
    assert_eq!([1 << 20, 1].map(sent_before_the_commit), [0, 1]);
}

#[test]
fn exactly_once_records_its_timeline_and_scope_and_stops_before_a_record_without_its_schema() {
    let now = Instant::now();
    let mut dispatcher = with_events(0, roomy(), now);
    dispatcher.send_in_batches(&Lineage { timeline: 3, scope: 9, ..Lineage::default() });
    dispatcher.sink_opened(None);
    for (lsn, header) in [(10, None), (20, None), (20, Some("\0deferred"))] {
        dispatcher.admit(Event { origin: Origin { xid: Some(1), lsn, ..Origin::default() }, ..event(header) }, now);
    }
    let Batch { records, progress, .. } = dispatcher.poll_batch(now).unwrap();
    assert_eq!(
        (records.len(), progress.as_ref().map(|record| (record.progress.timeline, record.progress.scope))),
        (1, Some((3, 9)))
    );
    assert!(!dispatcher.holds.contains("orders"), "a hold would reset the sink under this batch");
    dispatcher.report(records[0].0, Outcome::Acknowledged, now);
    assert!(matches!(dispatcher.sink_opened(progress), Opening::AsExpected));
    assert!(send(&mut dispatcher, now).is_empty() && dispatcher.holds.contains("orders"));
}

fn streamed(lsn: u64) -> Event {
    Event { origin: Origin { xid: Some(1), lsn, ..Origin::default() }, ..event(None) }
}

fn exactly_once(limits: Limits, events: impl IntoIterator<Item = Event>, now: Instant) -> Dispatcher {
    let mut dispatcher = with_events(0, limits, now);
    dispatcher.send_in_batches(&Lineage::default());
    dispatcher.sink_opened(None);
    for event in events {
        dispatcher.admit(event, now);
    }
    dispatcher
}

/// Waits out a failed round and the rest after it.
fn next_round(dispatcher: &mut Dispatcher, now: &mut Instant) {
    for wait in [SETTLE_TIME, LONGEST_BACKOFF] {
        *now += wait;
        dispatcher.poll_reset(*now);
    }
    dispatcher.sink_opened(None);
}

#[test]
fn a_report_from_an_earlier_round_settles_nothing_and_a_wanted_reset_is_never_dropped() {
    let mut now = Instant::now();
    let mut dispatcher = with_events(1, roomy(), now);
    let first = send(&mut dispatcher, now)[0];
    dispatcher.report(first, Outcome::Suspect, now);
    next_round(&mut dispatcher, &mut now);
    let alone = send(&mut dispatcher, now)[0];
    dispatcher.report(first, Outcome::Acknowledged, now);
    assert_eq!(dispatcher.settled(), 0);
    dispatcher.hold("other", "sick", true, now);
    assert!(dispatcher.awaiting(alone).is_some(), "a hold takes back only its own topic's records");
    dispatcher.report(alone, Outcome::Refused("bad".to_owned()), now);
    assert!(dispatcher.poll_reset(now));
}

#[test]
fn an_event_that_could_be_lost_or_found_again_is_settled_only_by_a_write() {
    let now = Instant::now();
    let mut dispatcher = with_events(1, roomy(), now);
    dispatcher.write_every_acknowledgement();
    let ticket = send(&mut dispatcher, now)[0];
    dispatcher.report(ticket, Outcome::Acknowledged, now);
    for row_key in [Some(RowKey::from_json("")), None] {
        dispatcher.admit(
            Event { origin: Origin { not_before_us: Some(1), ..Origin::default() }, row_key, ..event(None) },
            now,
        );
    }
    let writes = dispatcher.poll_writes().unwrap();
    assert!(matches!(writes[..], [EventWrite::MarkSent(_), EventWrite::Schedule(_), EventWrite::Park { .. }]));
    dispatcher.set_buffer_bytes(dispatcher.buffered_bytes());
    assert!(!dispatcher.has_room() && dispatcher.buffered_bytes() > 3);
}

#[test]
fn a_pause_begins_only_once_each_record_in_flight_is_reported_or_taken_back() {
    let pauses = Pauses { everything: true, ..Pauses::default() };
    for is_reported in [true, false] {
        let now = Instant::now();
        let mut dispatcher = with_events(1, roomy(), now);
        let ticket = send(&mut dispatcher, now)[0];
        dispatcher.follow_pauses(pauses.clone(), now);
        dispatcher.admit(event(None), now);
        let (soon, due) = (now + SETTLE_TIME / 2, now + SETTLE_TIME);
        assert!(send(&mut dispatcher, soon).is_empty() && !dispatcher.poll_reset(soon));
        assert!(dispatcher.pauses_in_force().is_none() && !dispatcher.is_at_standstill());
        if is_reported {
            dispatcher.report(ticket, Outcome::Acknowledged, soon);
        }
        assert!(send(&mut dispatcher, due).is_empty());
        assert_eq!(dispatcher.poll_reset(due), !is_reported);
        assert!(send(&mut dispatcher, due).is_empty() && dispatcher.is_at_standstill());
        assert_eq!(dispatcher.pauses_in_force(), Some(&pauses));
    }

    let now = Instant::now();
    let mut dispatcher = with_events(1, roomy(), now);
    let ticket = send(&mut dispatcher, now)[0];
    dispatcher.report(ticket, Outcome::Postponed(None), now);
    dispatcher.follow_pauses(pauses, now);
    assert!(dispatcher.pauses_in_force().is_none(), "the old producer may still write the record");
}

#[test]
fn a_skip_parks_only_the_event_that_was_meant_and_only_once_the_sink_has_let_go() {
    let parked = |topic: Option<&str>, before, is_in_flight| {
        let now = Instant::now();
        let mut dispatcher = with_events(0, roomy(), now);
        dispatcher.admit(streamed(10), now);
        if is_in_flight {
            send(&mut dispatcher, now);
        }
        let skip = Skip { topic: topic.map(str::to_owned), reason: String::new(), before: Lsn(before) };
        dispatcher.follow_skips([("7".to_owned(), skip)].into(), now);
        (dispatcher.has_writes(), dispatcher.poll_reset(now + SETTLE_TIME), dispatcher.has_writes())
    };
    assert_eq!(parked(None, 10, false), (true, false, true));
    assert_eq!(parked(Some("orders"), 10, true), (false, true, true));
    assert_eq!([parked(Some("other"), 10, true), parked(None, 9, false)], [(false, false, false); 2]);
}

#[test]
fn exactly_once_splits_a_transaction_only_if_it_is_certainly_too_large() {
    let sent_after_timeout = |is_certain, lsns: [u64; 4]| {
        let mut now = Instant::now();
        let mut dispatcher = exactly_once(roomy(), lsns.map(streamed), now);
        let ticket = send(&mut dispatcher, now)[0];
        dispatcher.report(ticket, Outcome::TooSlow(is_certain), now);
        next_round(&mut dispatcher, &mut now);
        send(&mut dispatcher, now).len()
    };
    assert_eq!([false, true].map(|is_certain| sent_after_timeout(is_certain, [10; 4])), [4, 1]);
    assert_eq!(sent_after_timeout(false, [10, 10, 20, 20]), 2);

    let mut now = Instant::now();
    let mut dispatcher = exactly_once(roomy(), [10].into_iter().chain([20; 23]).map(streamed), now);
    let ticket = send(&mut dispatcher, now)[0];
    dispatcher.report(ticket, Outcome::TooSlow(true), now);
    next_round(&mut dispatcher, &mut now);
    assert_eq!(send(&mut dispatcher, now).len(), 1, "the limit falls inside the second transaction");
}

#[test]
fn exactly_once_halts_before_the_bad_records_transaction_and_its_trials_record_no_progress() {
    let mut now = Instant::now();
    let limits = Limits { on_bad_record: OnBadRecord::Halt, ..roomy() };
    let mut dispatcher = exactly_once(limits, [10, 20, 20].map(streamed), now);
    let ticket = send(&mut dispatcher, now)[2];
    dispatcher.report(ticket, Outcome::Suspect, now);
    next_round(&mut dispatcher, &mut now);
    let trial = dispatcher.poll_batch(now).unwrap();
    assert!(trial.is_trial && trial.progress.is_none());
    dispatcher.report(trial.records[0].0, Outcome::Refused("bad".to_owned()), now);
    next_round(&mut dispatcher, &mut now);
    let tickets = send(&mut dispatcher, now);
    assert_eq!((numbers(&tickets), dispatcher.halted().is_some()), (vec![0], false));
    dispatcher.report(tickets[0], Outcome::Acknowledged, now);
    assert!(send(&mut dispatcher, now).is_empty() && dispatcher.halted().is_some());
}

#[test]
fn the_progress_record_names_each_scheduled_event_until_it_has_left_the_schedule() {
    let now = Instant::now();
    let earlier = ProgressRecord { scheduled: SentScheduled { numbers: vec![1], read_at_us: 0 }, ..Default::default() };
    let mut dispatcher = with_events(0, roomy(), now);
    dispatcher.send_in_batches(&Lineage::default());
    dispatcher.sink_opened(Some(earlier.clone()));
    assert_eq!(dispatcher.scheduled_sent_earlier(), Some(&earlier.scheduled));
    for (number, named) in [(2, vec![2, 1]), (3, vec![3, 2, 1])] {
        dispatcher.admit(Event { origin: Origin { scheduled: Some(number), ..Origin::default() }, ..event(None) }, now);
        let Batch { records, progress, .. } = dispatcher.poll_batch(now).unwrap();
        assert_eq!(progress.as_ref().unwrap().scheduled.numbers, named);
        dispatcher.report(records[0].0, Outcome::Acknowledged, now);
        assert_eq!(dispatcher.recorded(), Some(progress.as_ref()));
    }
    assert_eq!(dispatcher.sink_opened(Some(earlier)), Opening::Overtaken);
}

#[test]
fn a_release_records_the_number_position_and_time_of_its_last_event() {
    let now = Instant::now();
    let origin = Origin { held: Some(5), lsn: 10, commit_time_us: 3, ..Origin::default() };
    let batch = exactly_once(roomy(), [Event { origin, ..event(None) }], now).poll_batch(now).unwrap();
    let progress = batch.progress.unwrap().progress;
    assert_eq!((progress.ordinal, progress.commit.lsn, progress.commit.time_us), (5, Lsn(10), 3));
}

#[test]
fn a_topic_that_another_relay_has_put_on_hold_is_held_here_too_after_two_counts() {
    let now = Instant::now();
    let held = [HeldTopic { topic: "orders".to_owned(), cause: String::new(), events: 1, bytes: 1 }];
    let mut dispatcher = with_events(0, roomy(), now);
    for is_held in [false, true] {
        dispatcher.counted_held(&held, now);
        assert_eq!(dispatcher.holds.contains("orders"), is_held);
    }
}

#[test]
fn a_producer_is_replaced_only_after_a_long_wait_that_nothing_explains() {
    let replaced_at_second = |is_sent: bool| {
        let start = Instant::now();
        let mut dispatcher = with_events(1, roomy(), start);
        if is_sent {
            send(&mut dispatcher, start);
        }
        let is_replaced = |second: &u64| {
            let now = start + Duration::from_secs(*second);
            let is_asked = dispatcher.poll_diagnosis(false, now).is_some_and(|topics| topics == ["orders"]);
            if is_asked && dispatcher.diagnosed(Some(Default::default()), now).replaced_after.is_some() {
                assert!(dispatcher.poll_reset(now + SETTLE_TIME));
                send(&mut dispatcher, now);
                return true;
            }
            false
        };
        (0..60).filter(is_replaced).collect::<Vec<_>>()
    };
    assert_eq!([true, false].map(replaced_at_second), [vec![15, 45], vec![]]);
}

#[test]
fn a_release_awaits_its_events_position_unless_the_stream_waits_for_the_release() {
    let now = Instant::now();
    let held = [HeldTopic { topic: "orders".to_owned(), cause: String::new(), events: 1, bytes: 1 }];
    let mut dispatcher = exactly_once(roomy(), [], now);
    dispatcher.inherit_held(&held, now);
    dispatcher.holds.release_only_past_positions(Lsn(10));
    dispatcher.keepalive(Lsn(5));
    dispatcher.holds.poll_release(now);
    assert_eq!(dispatcher.release_awaits(), Lsn(10));
    dispatcher.admit(streamed(20), now);
    assert!(send(&mut dispatcher, now).is_empty(), "there is no room to hold it");
    assert_eq!(dispatcher.release_awaits(), Lsn(5));
}

/// A hold takes back the records in flight, and so may repeat them.
#[test]
fn a_topic_is_held_only_once_it_has_been_unwell_for_long_enough_outside_an_outage() {
    let held_at_second = |hold_limit_bytes, diagnosis: &dyn Fn(u64) -> Diagnosis| {
        let start = Instant::now();
        let mut dispatcher = with_events(0, Limits { hold_limit_bytes, ..roomy() }, start);
        dispatcher.inherit_held(&[], start);
        dispatcher.admit(event(None), start);
        let ticket = send(&mut dispatcher, start)[0];
        dispatcher.report(ticket, Outcome::Sick(Box::default()), start);
        let mut now = start;
        next_round(&mut dispatcher, &mut now);
        let ticket = send(&mut dispatcher, now)[0];
        dispatcher.report(ticket, Outcome::Acknowledged, now);
        // That complaint has been disproved, and must not count against the next event.
        dispatcher.admit(event(None), now);
        (0..12).find(|&second| {
            let now = now + Duration::from_secs(second);
            dispatcher.poll_diagnosis(false, now).is_some()
                && !dispatcher.diagnosed(diagnosis(second), now).held.is_empty()
        })
    };
    let ailing = |ailment: Ailment| Some([("orders".to_owned(), ailment)].into());
    let sick = |_| ailing(Ailment::Sick(Default::default()));
    assert_eq!([1 << 20, 0].map(|limit| held_at_second(limit, &sick)), [Some(5), None]);
    assert_eq!(held_at_second(1 << 20, &|_| ailing(Ailment::Weak(Default::default()))), Some(5));
    assert_eq!(held_at_second(1 << 20, &|_| Some(Default::default())), None);
    assert_eq!(held_at_second(1 << 20, &|second| if second < 3 { None } else { sick(second) }), Some(8));
}

#[test]
fn where_reports_are_all_there_is_a_topic_is_held_only_if_others_may_wait_for_it() {
    let is_held = |buffer_bytes, other_topic: &str| {
        let start = Instant::now();
        let mut dispatcher =
            with_events(0, Limits { hold_limit_bytes: 1 << 20, ..Limits::for_test(buffer_bytes) }, start);
        dispatcher.inherit_held(&[], start);
        let other = RecordArena::default().build(&Parts { topic: other_topic, ..Parts::default() }, std::iter::empty());
        dispatcher.admit(event(None), start);
        dispatcher.admit(Event { content: Content::Record(other), ..event(None) }, start);
        let ticket = send(&mut dispatcher, start)[0];
        dispatcher.report(ticket, Outcome::Sick(Box::default()), start);
        (0..10).any(|second| dispatcher.diagnose_by_reports(start + Duration::from_secs(second)).held == ["orders"])
    };
    assert_eq!([is_held(1 << 20, "orders"), is_held(1 << 20, "other"), is_held(1, "orders")], [false, true, true]);
}
