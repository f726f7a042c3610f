//! The rules that the simulation does not reach: its rows always have serials and are never declared to be no events, and it
//! never runs until caught up.

use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

use super::by_serial::BySerial;
use super::by_status::ByStatus;
use super::*;
use crate::delivery::{Dispatcher, Limits};
use crate::mapping::{Origin, RowTag, Serial, UnsentCause, UnsentRow};

const SMALL: Bounds = Bounds { rows: 2, old_holes: 0, holes: 4, list_changes: 4 };

fn by_serial(account: Account) -> Passed {
    Passed::Serials { column: "seq".to_owned(), account }
}

fn tag(serial: i64) -> RowTag {
    RowTag::of_serial("seq", serial)
}

struct Rig {
    audit: Audit,
    dispatcher: Dispatcher,
    now: Instant,
}

impl Rig {
    fn new(passed: Passed) -> Self {
        let index = match &passed {
            Passed::Serials { column, .. } => AuditIndex::Serial(column.clone()),
            Passed::WrittenBefore(_) => AuditIndex::Status,
        };
        let dispatcher = Dispatcher::new(Lsn::ZERO, Limits::for_test(1 << 20), 0);
        Self { audit: Audit::new([(Some(index), Some(passed))], SMALL), dispatcher, now: Instant::now() }
    }

    fn not_sent(&mut self, serial: Serial, cause: UnsentCause) {
        let tag = tag(if let Serial::Value(serial) = serial { serial } else { 0 });
        self.audit.not_sent(UnsentRow { origin: Origin { table: Some(0), serial, ..Origin::default() }, tag, cause });
    }

    /// Gives the same answer to each query that is due, and returns the rows that are then called missed.
    fn round(&mut self, answer: &Answer) -> Vec<Missed> {
        self.now += Duration::from_secs(10);
        self.dispatcher.keepalive(Lsn(self.dispatcher.safe_position().0 + 1));
        if let Some((table, _)) = self.audit.poll_query(&self.dispatcher, self.now) {
            self.audit.answered(table, Some(answer.clone()), Duration::ZERO, self.now);
        }
        self.audit.poll_missed().unwrap_or_default().iter().map(|(_, missed)| missed.clone()).collect()
    }

    fn until_missed(&mut self, answer: &Answer) -> Vec<Missed> {
        (0..10).map(|_| self.round(answer)).find(|missed| !missed.is_empty()).unwrap_or_default()
    }

    fn finish_scan(&mut self) {
        self.audit.read(&self.dispatcher, true);
        self.audit.advance(&self.dispatcher);
    }

    fn passed(&mut self) -> Option<Passed> {
        self.audit.passed(&self.dispatcher).remove(0)
    }
}

#[test]
fn after_a_row_whose_serial_is_unknown_the_account_starts_again_from_the_table() {
    let mut rig = Rig::new(by_serial(Account::up_to(Some(1))));
    rig.not_sent(Serial::Unknown, UnsentCause::Excluded);
    assert_eq!(rig.passed(), None);
    rig.round(&Answer { top: Some(9), ..Answer::default() });
    let Some(Passed::Serials { account, .. }) = rig.passed() else { panic!("there is no account") };
    assert!(account.contains(9) && !account.contains(10));
}

#[test]
fn an_unsent_row_is_listed_unless_something_else_answers_for_it() {
    use UnsentCause::{Declared, Excluded};
    let is_listed = |passed, serial, cause| {
        let mut rig = Rig::new(passed);
        rig.not_sent(Serial::Value(serial), cause);
        !rig.audit.list_changes().is_empty()
    };
    let cases = [(5, Declared), (6, Declared), (5, Excluded), (6, Excluded)];
    let up_to_5 = || by_serial(Account::up_to(Some(5)));
    assert_eq!(cases.map(|(serial, cause)| is_listed(up_to_5(), serial, cause)), [false, true, true, true]);
    assert_eq!([Declared, Excluded].map(|cause| is_listed(Passed::WrittenBefore(0), 1, cause)), [true, false]);
}

#[test]
fn a_listed_row_leaves_the_list_after_its_scan_unless_that_found_it_to_be_no_event() {
    let mut rig = Rig::new(by_serial(Account::up_to(Some(2))));
    rig.audit.inherit_unsent(0, Some(2));
    let reviewed = Reviewed { events: vec![tag(1), tag(2)], ..Reviewed::default() };
    let answer = Answer { top: Some(2), reviewed, ..Answer::default() };
    assert_eq!(rig.until_missed(&answer), [Missed::Unsent([tag(1), tag(2)].into())]);
    rig.not_sent(Serial::Value(2), UnsentCause::Excluded);
    rig.finish_scan();
    let removed = rig.audit.list_changes().iter().filter(|change| change.cause.is_none());
    assert_eq!(removed.map(|change| &change.tag).collect::<Vec<_>>(), [&tag(1)]);
    let missed = rig.until_missed(&answer);
    assert_eq!(missed, [Missed::Unsent([tag(2)].into())], "the removal is not stored yet, but the row has been sent");
}

#[test]
fn a_row_is_sent_once_if_it_is_both_in_a_hole_and_on_the_list_or_stays_pending() {
    let mut rig = Rig::new(by_serial(Account::default()));
    rig.audit.inherit_unsent(0, Some(1));
    let reviewed = Reviewed { events: vec![tag(1)], ..Reviewed::default() };
    assert_eq!(
        rig.until_missed(&Answer { top: Some(1), serials: vec![1], reviewed, ..Answer::default() }),
        [Missed::Serials(vec![1])]
    );
    rig.finish_scan();
    assert!(matches!(rig.passed(), Some(Passed::Serials { account, .. }) if account.contains(1)));

    let mut rig = Rig::new(Passed::WrittenBefore(0));
    let pending = |id: &str| Answer { ids: vec![id.to_owned()], ..Answer::default() };
    for id in ["a", "b"] {
        assert_eq!(rig.until_missed(&pending(id)), [Missed::Ids(vec![id.to_owned()])]);
        rig.finish_scan();
    }
    assert_eq!(rig.until_missed(&pending("a")), []);
}

#[test]
fn a_hurry_takes_two_clean_queries_that_began_after_it() {
    for passed in [by_serial(Account::default()), Passed::WrittenBefore(0)] {
        let mut rig = Rig::new(passed);
        rig.round(&Answer { top: Some(1), ids: vec!["a".to_owned()], wal_end: Lsn(1000), ..Answer::default() });
        assert!(!rig.audit.is_hurrying());
        rig.audit.hurry();
        let is_hurrying = [(); 3].map(|()| {
            rig.round(&Answer::default());
            rig.audit.is_hurrying()
        });
        assert_eq!(is_hurrying, [true, true, false]);
    }
}

#[test]
fn an_answer_that_was_cut_short_passes_no_row_beyond_it() {
    let passed_after = |answers: [&[&str]; 2]| {
        let mut audit = ByStatus::new(Some(0));
        for ids in answers {
            audit.ask(Lsn::ZERO);
            let ids = ids.iter().map(|id| (*id).to_owned()).collect();
            audit.answered(Answer { ids, xmin: 5, ..Answer::default() }, &SMALL);
        }
        audit.passed() == Some(Passed::WrittenBefore(5))
    };
    assert_eq!(
        [[&["a"][..], &["b"]], [&["a", "b"], &["c"]], [&["a"], &["b", "c"]]].map(passed_after),
        [true, false, false]
    );

    let holes_after = |serials: Vec<i64>| {
        let mut audit = BySerial::new("seq".to_owned(), Some(Account::up_to(Some(0))));
        for serial in [3, 5] {
            audit.settled(serial, &SMALL);
        }
        audit.ask();
        audit.answered(Answer { top: Some(5), serials, ..Answer::default() }, &SMALL);
        [1, 4].map(|serial| !audit.has_counted(serial))
    };
    assert_eq!([vec![], vec![1], vec![1, 2]].map(holes_after), [[false, false], [true, false], [true, true]]);
}

#[test]
fn holes_that_are_too_many_go_on_the_list_and_none_is_forgotten() {
    let mut audit = BySerial::new("seq".to_owned(), Some(Account::up_to(Some(0))));
    for serial in 1..=6 {
        audit.settled(2 * serial, &SMALL);
    }
    audit.ask();
    audit.answered(Answer { writers: vec!["open".to_owned()], top: Some(12), ..Answer::default() }, &SMALL);
    assert_eq!(audit.overflow, [1, 3, 5, 7]);
    assert!(audit.has_counted(7) && !audit.has_counted(9));
}

#[test]
fn a_row_whose_scan_has_failed_is_found_again() {
    let reviewed = Reviewed { events: vec![tag(1)], ..Reviewed::default() };
    for (passed, answer) in [
        (by_serial(Account::default()), Answer { serials: vec![1], ..Answer::default() }),
        (by_serial(Account::up_to(Some(1))), Answer { reviewed, ..Answer::default() }),
        (Passed::WrittenBefore(0), Answer { ids: vec!["a".to_owned()], ..Answer::default() }),
    ] {
        let (mut rig, answer) = (Rig::new(passed), Answer { top: Some(1), ..answer });
        rig.audit.inherit_unsent(0, Some(1));
        let missed = rig.until_missed(&answer);
        rig.audit.read(&rig.dispatcher, false);
        assert_eq!((missed.len(), rig.until_missed(&answer)), (1, missed));
    }
}

#[test]
fn a_delivered_row_does_not_stay_on_the_list_though_its_hole_is_given_up_as_it_is_counted() {
    let mut rig = Rig::new(by_serial(Account::up_to(Some(0))));
    for serial in (1..=33).map(|number| 2 * number).chain([1]) {
        let origin = Origin { table: Some(0), serial: Serial::Value(serial), ..Origin::default() };
        rig.audit.shown(&origin, &rig.dispatcher);
    }
    rig.audit.advance(&rig.dispatcher);
    let changes = rig.audit.list_changes().iter().filter(|change| change.tag == tag(1));
    assert_eq!(changes.map(|change| change.cause).collect::<Vec<_>>(), [Some(UnsentCause::Excluded), None]);
}

#[test]
fn a_missed_row_is_found_though_nothing_commits_after_it() {
    let answer = Answer { top: Some(1), ids: vec!["a".to_owned()], ..Answer::default() };
    for passed in [by_serial(Account::default()), Passed::WrittenBefore(0)] {
        let Rig { mut audit, dispatcher, now } = Rig::new(passed);
        for now in (1..5).map(|round| now + round * Duration::from_secs(10)) {
            if let Some((table, question)) = audit.poll_query(&dispatcher, now) {
                let serials = if question == Question::Serials(Vec::new()) { Vec::new() } else { vec![1] };
                audit.answered(table, Some(Answer { serials, ..answer.clone() }), Duration::ZERO, now);
            }
        }
        assert!(audit.poll_missed().is_some());
    }
}
