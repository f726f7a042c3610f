//! Drives the real lifecycle, intake, dispatcher, audit and planner against a fake Postgres and a fake broker, through every kind of fault.
//!
//! Even seeds run at least once, and odd seeds exactly once. Two in three stream open transactions, and read some of the WAL in chunks. Two in three
//! have rows that wait for expressions, of which some are no events, and two in three have scheduled rows. One in three has a synchronous standby.
//! In two of three the stream leaves rows out, which the audit must send. Writers roll back, cache serials and stay open.
//! An operator pauses, resumes and skips. A run injects faults and checks safety after each step.
//! Then the faults stop, and everything must arrive. A seed reproduces a run: `TEST_SEED` is the first, and `TEST_SEEDS` is how many.

mod broker;
mod changed;
mod database;
mod producing;
mod streaming;
mod tables;
mod transactions;
mod walsender;
mod world;

use self::changed::ChangedWorld;
use self::producing::ProducingWorld;
use self::world::{Sabotage, World};
use crate::seeded::number_from_env;

#[test]
fn nothing_is_lost_reordered_or_wedged() {
    let first = number_from_env("TEST_SEED", 1);
    let count = number_from_env("TEST_SEEDS", 2500);
    println!("TEST_SEED={first} TEST_SEEDS={count}");
    for seed in first..first + count {
        World::new(seed, None).run().unwrap_or_else(|violation| panic!("TEST_SEED={seed} TEST_SEEDS=1: {violation}"));
    }
}

#[test]
fn a_break_of_each_rule_is_caught() {
    let expectations = [
        (Sabotage::AcknowledgeEarlierRecordsToo, "confirmed but neither"),
        (Sabotage::TakeFailureForSuccess, "confirmed but neither"),
        (Sabotage::TakePositionFromFirstRow, "confirmed but neither"),
        (Sabotage::TrustKeepaliveInsideTransaction, "confirmed but neither"),
        (Sabotage::ReadPastTheBound, "in flight"),
        (Sabotage::ResumeFromLastReceived, "confirmed but neither"),
        (Sabotage::AcknowledgeBeforeCommit, "confirmed but neither"),
        (Sabotage::IgnoreProgress, "twice"),
        (Sabotage::CarryOnWhenOvertaken, "twice"),
        (Sabotage::ConfirmBeforeStoring, "beyond the stored"),
        (Sabotage::SampleWalBeforeSnapshot, "below the horizon"),
        (Sabotage::ReleaseNewestFirst, "after a later one"),
        (Sabotage::SkipLastRelease, "after a later one"),
        (Sabotage::ForgetHeldAfterCrash, "after a later one"),
        (Sabotage::HoldWithoutStoring, "confirmed but neither"),
        (Sabotage::TrustSavepoints, "rolled back"),
        (Sabotage::ReadOnAfterSpoolFailure, "confirmed but neither"),
        (Sabotage::TakeChunksLimitForItsEnd, "confirmed but neither"),
        (Sabotage::ReturnToOldStream, "twice"),
        (Sabotage::CommitOvertakesWaitingRows, "confirmed but neither"),
        (Sabotage::ReadPastTheIntake, "wait in the intake"),
        (Sabotage::OverlookStandby, "a failover could undo"),
        (Sabotage::EndInsideTransaction, "to be sent again"),
        (Sabotage::ReleaseBeforePositionIsStored, "twice"),
        (Sabotage::ForgetReleasesProgress, "twice"),
        (Sabotage::ResumeBeforeStoredPosition, "twice"),
        (Sabotage::ReadEntriesOnTheirWay, "twice"),
        (Sabotage::ReadEntriesBeyondPosition, "twice"),
        (Sabotage::ForgetScheduledProgress, "twice"),
        (Sabotage::ScheduleWithoutStoring, "confirmed but neither"),
        (Sabotage::TellPauseInForceAtOnce, "during a pause"),
        (Sabotage::TakeWalEndBeforeRows, "false alarm"),
        (Sabotage::OverlookWriters, "passed by the audit"),
        (Sabotage::ForgetCachedSerials, "passed by the audit"),
        (Sabotage::StartAuditAfresh, "passed by the audit"),
        (Sabotage::CountRowsWhenRead, "passed by the audit"),
        (Sabotage::CountExcludedRowsAsShown, "passed by the audit"),
        (Sabotage::StoreListAfterPosition, "passed by the audit"),
        (Sabotage::DeleteListedRows, "passed by the audit"),
    ];
    for (sabotage, expected) in expectations {
        let mut violations = (1..5000).filter_map(|seed| World::new(seed, Some(sabotage)).run().err());
        assert!(violations.any(|violation| violation.contains(expected)), "{sabotage:?} went unnoticed");
    }
}

#[test]
fn a_change_is_a_gap_if_it_has_cost_a_row_and_none_if_it_provably_hid_nothing() {
    use changed::Sabotage::*;
    let first = number_from_env("TEST_SEED", 1);
    let count = number_from_env("TEST_SEEDS", 2000);
    println!("TEST_SEED={first} TEST_SEEDS={count}");
    for seed in first..first + count {
        let outcome = ChangedWorld::new(seed, None).run();
        outcome.unwrap_or_else(|violation| panic!("TEST_SEED={seed} TEST_SEEDS=1: {violation}"));
    }
    for sabotage in [OverlookWriters, TakeUnknownForNo, TrustOwedRowsToStay] {
        let mut violations = (1..2000).filter_map(|seed| ChangedWorld::new(seed, Some(sabotage)).run().err());
        assert!(violations.any(|violation| violation.contains("lost without a gap")), "{sabotage:?} went unnoticed");
    }
}

#[test]
fn the_producer_acknowledges_only_what_is_written_and_keeps_the_order() {
    let first = number_from_env("TEST_SEED", 1);
    let count = number_from_env("TEST_SEEDS", 1000);
    println!("TEST_SEED={first} TEST_SEEDS={count}");
    for seed in first..first + count {
        let outcome = ProducingWorld::new(seed, None).run();
        outcome.unwrap_or_else(|violation| panic!("TEST_SEED={seed} TEST_SEEDS=1: {violation}"));
    }
}

#[test]
fn a_break_of_each_rule_of_the_producer_is_caught() {
    use producing::Sabotage::*;
    let expectations = [
        (HideTopicIds, "acknowledged but not written"),
        (InventOffset, "acknowledged but not written"),
        (HideTimeout, "acknowledged but not written"),
        (SendAfterFailure, "overtook"),
    ];
    for (sabotage, expected) in expectations {
        let mut violations = (1..5000).filter_map(|seed| ProducingWorld::new(seed, Some(sabotage)).run().err());
        assert!(violations.any(|violation| violation.contains(expected)), "{sabotage:?} went unnoticed");
    }
}
