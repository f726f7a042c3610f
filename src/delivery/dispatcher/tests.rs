//! The rules that the simulation cannot see broken, because it allows repeats, never halts, and has no deferred records.

use super::*;
use crate::delivery::{Lineage, OnBadRecord, Outcome, Ticket};
use crate::mapping::{Content, Parts, RecordArena};

fn event(header: Option<&str>) -> Event {
    let parts = Parts { topic: "orders", ..Parts::default() };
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
    dispatcher.report(records[0].0, Outcome::Acknowledged, now);
    assert!(matches!(dispatcher.sink_opened(progress), Opening::AsExpected));
}
