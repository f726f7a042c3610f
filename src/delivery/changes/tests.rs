//! The changes that the simulation does not make: those of partitions, and rewrites.

use pgwire_replication::Lsn;

use super::inquiry::{Findings, Hidden, Inquiry, Need, OlderRow, PublicationChange};
use super::{Baseline, Member, Present};
use crate::delivery::audit::{Account, Passed};

/// A table with one partition, whose audit has passed the serials up to 5. Nothing has changed yet.
struct Case {
    earlier: Baseline,
    now: Vec<Present>,
    publication: PublicationChange,
    passed: Option<Passed>,
    findings: Findings,
}

fn present(oid: u32) -> Present {
    Present { member: Member { oid, ..Member::default() }, is_partition: oid > 1, ..Present::default() }
}

fn after(change: impl FnOnce(&mut Case)) -> Case {
    let now = vec![present(1), present(2)];
    let passed = Some(Passed::Serials { column: "seq".to_owned(), account: Account::up_to(Some(5)) });
    let earlier = Baseline::fresh(&now, Lsn(7));
    let mut case = Case { earlier, now, publication: PublicationChange::None, passed, findings: Findings::default() };
    change(&mut case);
    case
}

impl Case {
    fn inquiry(&self) -> Inquiry<'_> {
        Inquiry::new(&self.earlier, &self.now, self.publication, self.passed.as_ref())
    }

    /// The serials that are left to the audit. `None` is a gap.
    fn owed(&self) -> Option<Vec<i64>> {
        self.inquiry().conclude(self.findings.clone()).ok().map(|baseline| baseline.owed)
    }
}

#[test]
fn each_change_that_could_hide_a_row_has_the_wal_read() {
    // Whether there is news, whether it concerns the whole table, and whether the WAL is read.
    let verdict = |change: fn(&mut Case)| {
        let case = after(change);
        let inquiry = case.inquiry();
        (inquiry.has_news(), inquiry.must_check_whole_table(), inquiry.need(&case.findings))
    };
    assert_eq!(verdict(|_| {}), (false, false, Need::No));
    assert_eq!(verdict(|case| case.now.push(present(3))), (true, false, Need::No));
    assert_eq!(verdict(|case| case.now.truncate(1)), (true, false, Need::IfPossible));
    assert_eq!(verdict(|case| case.now[0].member.version.push('2')), (true, true, Need::IfPossible));
    assert_eq!(verdict(|case| case.now[1].member.version.push('2')), (true, false, Need::Yes));
    assert_eq!(verdict(|case| case.publication = PublicationChange::Options), (true, true, Need::Yes));
    assert_eq!(verdict(|case| case.earlier.writers_before = Some(1)), (false, true, Need::Yes));
    assert_eq!(verdict(|case| case.now[1].is_detaching = true), (false, false, Need::Yes));
    assert_eq!(verdict(|case| case.findings.is_unclear = true), (false, false, Need::Yes));
    let case = after(|case| case.now.extend([present(3), Present { was_attached: true, ..present(4) }]));
    assert_eq!(case.inquiry().attached().map(|member| member.oid).collect::<Vec<_>>(), [4]);
    let baseline = case.inquiry().conclude(Findings { writers_before: Some(4), ..Findings::default() }).unwrap();
    assert_eq!((baseline.judged_to, baseline.writers_before), (Lsn(7), Some(4)));
}

#[test]
fn a_rewrite_is_a_gap_unless_the_table_cannot_have_been_unlogged() {
    let is_gap = |change: fn(&mut Case)| {
        let mut case = after(change);
        case.now[1].member.storage.push('2');
        case.findings.wal = Some(Ok(Hidden::default()));
        case.owed().is_none()
    };
    assert!(is_gap(|_| {}));
    assert!(!is_gap(|case| case.now[1].is_listed = true) && !is_gap(|case| case.now[1].has_new_column = true));
    assert!(is_gap(|case| (case.now[1].is_listed, case.publication) = (true, PublicationChange::Entries)));
}

#[test]
fn a_hidden_row_is_a_gap_unless_the_audit_is_sure_to_find_it() {
    let owed = |hidden: Hidden, change: fn(&mut Case)| {
        let mut case = after(change);
        case.findings.wal = Some(Ok(hidden));
        case.owed()
    };
    let row = |serial| Hidden { serials: vec![Some(serial)], ..Hidden::default() };
    let amid_deletes = || Hidden { has_deletes: true, ..row(6) };
    let by_status =
        |case: &mut Case| (case.passed, case.findings.has_retention) = (Some(Passed::WrittenBefore(0)), true);
    assert_eq!([5, 6].map(|serial| owed(row(serial), |_| {})), [None, Some(vec![6])]);
    assert_eq!([Hidden { has_left: true, ..row(6) }, amid_deletes()].map(|hidden| owed(hidden, |_| {})), [None, None]);
    assert_eq!(owed(amid_deletes(), |case| case.findings.has_retention = true), Some(vec![6]));
    assert_eq!([row(6), amid_deletes()].map(|hidden| owed(hidden, by_status)), [Some(vec![]), None]);
    let too_many = Hidden { serials: vec![Some(6); Inquiry::MOST_ROWS + 2], ..Hidden::default() };
    assert_eq!(owed(too_many, |_| {}), None);

    let attached = |case: &mut Case| case.findings.older_rows = vec![OlderRow { xid: 9, serial: Some(5) }];
    let shown = Hidden { shown_xids: vec![9], ..Hidden::default() };
    assert_eq!([Hidden::default(), shown].map(|hidden| owed(hidden, attached)), [None, Some(vec![])]);
    assert_eq!(after(|case| case.earlier.owed = vec![5, 6]).owed(), Some(vec![6]));
    assert_eq!(after(|case| (case.earlier.owed, case.passed) = (vec![6], None)).owed(), None);
}
