use super::*;
use crate::delivery::audit::{Audit, AuditIndex, Bounds};
use crate::delivery::{Dispatcher, Limits, Outcome};
use crate::mapping::{Content, Event, Origin, Parts, RecordArena};

const WAL_END: Lsn = Lsn(100);

struct Rig {
    lifecycle: Lifecycle,
    delivery: DeliveryState,
    reading: Reading,
    now: Instant,
}

impl Rig {
    fn new(goal: Goal) -> Self {
        let now = Instant::now();
        let mut lifecycle = Lifecycle::new(goal);
        lifecycle.begin_session(WAL_END);
        let delivery = DeliveryState::new(Dispatcher::new(Lsn::ZERO, Limits::for_test(1 << 20), 1), now);
        Self { lifecycle, delivery, reading: Reading::default(), now }
    }

    fn after(&mut self, seconds: u64) -> Activity {
        self.now += Duration::from_secs(seconds);
        self.delivery.advance(self.now);
        self.lifecycle.advance(&self.delivery, self.reading, self.now)
    }

    fn admit(&mut self) {
        let record = RecordArena::default().build(&Parts::default(), std::iter::empty());
        let event = Event { origin: Origin::default(), content: Content::Record(record), row_key: None };
        self.delivery.admit_all(vec![event], self.now);
    }

    fn acknowledge(&mut self) {
        for (ticket, _) in self.delivery.dispatcher.poll_batch(self.now).unwrap().records {
            self.delivery.dispatcher.report(ticket, Outcome::Acknowledged, self.now);
        }
    }
}

#[test]
fn a_stop_reads_to_the_end_of_the_wal_finishes_the_transaction_and_waits_for_kafka() {
    let mut rig = Rig::new(Goal::UntilStopped);
    rig.lifecycle.stop(rig.now);
    assert!(rig.lifecycle.wants_wal_end());
    rig.lifecycle.found_wal_end(WAL_END);
    assert_eq!(rig.after(0), Activity::Stream);
    rig.delivery.dispatcher.begin();
    rig.admit();
    assert_eq!((rig.after(1), rig.lifecycle.is_draining()), (Activity::Stream, true));
    rig.delivery.dispatcher.commit(Lsn(50));
    assert_eq!(rig.after(1), Activity::Wait);
    rig.acknowledge();
    assert_eq!((rig.after(0), rig.lifecycle.session_end()), (Activity::End, SessionEnd::Stopped));
}

#[test]
fn only_a_drain_that_nobody_waits_for_outlasts_a_short_stall() {
    let seconds_until_given_up = |ask: fn(&mut Lifecycle, Instant)| {
        let mut rig = Rig::new(Goal::UntilStopped);
        rig.admit();
        ask(&mut rig.lifecycle, rig.now);
        (1..100).find(|_| rig.after(1) == Activity::End)
    };
    assert_eq!(seconds_until_given_up(|_, _| {}), None);
    assert_eq!(seconds_until_given_up(Lifecycle::stop), Some(6));
    assert_eq!(seconds_until_given_up(|life, now| life.restart(Restart::NewTopicLists, now)), Some(6));
    assert_eq!(seconds_until_given_up(|life, now| life.restart(Restart::Reload, now)), Some(20));
    assert_eq!(seconds_until_given_up(|life, now| life.chunks_ended(&Ending::CaughtUp, true, now)), Some(20));
    let reload_then_stop = |life: &mut Lifecycle, now| {
        life.restart(Restart::Reload, now);
        life.stop(now);
    };
    assert_eq!(seconds_until_given_up(reload_then_stop), Some(6));
}

#[test]
fn a_stop_outranks_every_restart_and_gives_up_the_slot() {
    let mut rig = Rig::new(Goal::UntilStopped);
    rig.lifecycle.chunks_ended(&Ending::CaughtUp, true, rig.now);
    assert_eq!(rig.lifecycle.session_end(), SessionEnd::Restart(Restart::BackToStream));
    assert!(rig.lifecycle.keeps_slot());
    rig.lifecycle.stop(rig.now);
    rig.lifecycle.restart(Restart::Reload, rig.now);
    assert_eq!((rig.lifecycle.session_end(), rig.lifecycle.keeps_slot()), (SessionEnd::Stopped, false));
}

#[test]
fn a_relay_has_caught_up_only_in_a_session_without_chunks() {
    let mut rig = Rig::new(Goal::UntilCaughtUp);
    rig.lifecycle.restart(Restart::NewTopicLists, rig.now);
    rig.reading.has_rows_to_resend = true;
    assert_eq!(rig.after(60), Activity::Resend);
    rig.reading.has_rows_to_resend = false;
    rig.delivery.dispatcher.keepalive(WAL_END);
    assert_eq!(rig.after(60), Activity::Stream, "the last checks have not begun");
    rig.lifecycle.start_last_checks(&mut rig.delivery, rig.now);
    assert_eq!((rig.after(30), rig.lifecycle.session_end()), (Activity::End, SessionEnd::CaughtUp));
    rig.lifecycle.left_stream();
    assert_eq!(rig.lifecycle.session_end(), SessionEnd::Restart(Restart::BackToStream));
}

#[test]
fn streaming_and_utf8_come_back_once_their_obstacle_is_passed() {
    let mut rig = Rig::new(Goal::UntilStopped);
    rig.lifecycle.must_reread(Lsn(50), &SpoolFailure::Full, rig.now);
    rig.lifecycle.failed_at_text();
    assert_eq!(rig.after(0), Activity::End);
    rig.lifecycle.begin_session(WAL_END);
    assert!(!rig.lifecycle.may_stream_open_transactions() && !rig.lifecycle.may_read_chunks(rig.now));
    assert_eq!([49, 50].map(|stored| rig.lifecycle.passed_unstreamed(Lsn(stored))), [None, Some(Lsn(50))]);
    rig.delivery.dispatcher.keepalive(WAL_END);
    rig.after(0);
    assert_eq!(rig.lifecycle.session_end(), SessionEnd::Restart(Restart::RawTextPassed));
    assert!(!rig.lifecycle.needs_raw_text());
}

#[test]
fn a_stream_has_recovered_only_beyond_its_failure() {
    let mut rig = Rig::new(Goal::UntilStopped);
    rig.lifecycle.stream_failed(Lsn(40));
    assert_eq!([40, 41, 0].map(|received| rig.lifecycle.has_recovered(Lsn(received))), [false, true, true]);
}

#[test]
fn a_relay_has_not_caught_up_before_the_goal_or_while_a_last_check_is_owed() {
    let seconds_of_last_checks = |prepare: fn(&mut Rig)| {
        let mut rig = Rig::new(Goal::UntilCaughtUp);
        prepare(&mut rig);
        for position in [Lsn(WAL_END.0 - 1), WAL_END] {
            assert_eq!(rig.after(60), Activity::Stream);
            rig.delivery.dispatcher.keepalive(position);
            rig.after(0);
            rig.lifecycle.start_last_checks(&mut rig.delivery, rig.now);
        }
        (1..100).find(|_| rig.after(1) == Activity::End)
    };
    assert_eq!(seconds_of_last_checks(|_| {}), Some(1));
    assert_eq!(seconds_of_last_checks(|rig| rig.delivery.schedule.start(rig.now)), Some(30));
    let audit = |rig: &mut Rig| rig.delivery.audit = Audit::new([(Some(AuditIndex::Status), None)], Bounds::USUAL);
    assert_eq!(seconds_of_last_checks(audit), Some(30));
    let hold = |rig: &mut Rig| assert!(rig.delivery.dispatcher.hold("sick", "", true, rig.now));
    assert_eq!(seconds_of_last_checks(hold), None);
}

#[test]
fn a_row_of_a_new_table_ends_the_session_at_once_even_inside_a_transaction() {
    let mut rig = Rig::new(Goal::UntilStopped);
    rig.delivery.dispatcher.begin();
    rig.lifecycle.met_new_table();
    assert_eq!((rig.after(0), rig.lifecycle.session_end()), (Activity::End, SessionEnd::Restart(Restart::NewTable)));
}

#[test]
fn a_reload_does_not_wait_for_the_rest_of_a_transaction_that_the_spool_has_lost() {
    let seconds_until_given_up = |has_unsent_event| {
        let mut rig = Rig::new(Goal::UntilStopped);
        rig.delivery.dispatcher.begin();
        if has_unsent_event {
            rig.admit();
        }
        rig.lifecycle.must_reread(Lsn(50), &SpoolFailure::Storage(String::new()), rig.now);
        rig.lifecycle.restart(Restart::Reload, rig.now);
        (1..100).find(|_| rig.after(1) == Activity::End)
    };
    assert_eq!([false, true].map(seconds_until_given_up), [Some(5), Some(20)]);
}
