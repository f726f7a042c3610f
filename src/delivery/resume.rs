//! Exactly once: which events at the start of a stream are in Kafka already.
//!
//! The danger: the progress record says how far Kafka has come, but a restored database uses the same LSNs again for
//! other transactions. Skipping by LSN alone would then lose new events.
//!
//! The fact: an LSN, a transaction id and a commit time together name one commit. A WAL that holds that commit is,
//! up to there, the WAL that was relayed.
//!
//! The conclusion: events before the recorded commit are passed over, but nothing is confirmed until that commit has
//! been seen again. If it does not come, the stream starts over and skips nothing.

use std::time::Instant;

use pgwire_replication::Lsn;

use super::{Commit, Dispatcher, Lineage, Progress};
use crate::mapping::{Content, Event};

/// Commits are stamped just before they get their position in the WAL, so their times are not quite in order.
const CLOCK_SLACK_US: i64 = 1_000_000;

/// What a first pass over the stream learned, when the stream has to start over because of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Finding {
    /// The commit is not there, so what was passed over must be sent.
    Void(Progress),
    /// The commit is there, and rows that were passed over may still need their marks.
    Genuine(Progress),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Resume {
    /// Kafka has not been asked yet, so nothing may be read.
    Unknown,
    Searching {
        progress: Progress,
        ordinal: u64,
        has_skipped: bool,
        needs_marks: bool,
    },
    /// Skips up to this event.
    Through {
        lsn: Lsn,
        ordinal: u64,
    },
    /// A failover cut the recorded commit off. All that came before the cut was sent.
    Clamped {
        before: Lsn,
        time_us: i64,
    },
    /// Skips nothing. At least once, this is the only state.
    Done,
}

impl Resume {
    pub(crate) fn plan(progress: Option<Progress>, lineage: &Lineage, earlier: Option<Finding>) -> Self {
        let Some(progress) = progress.filter(|progress| earlier != Some(Finding::Void(*progress))) else {
            return Self::Done;
        };
        let commit = progress.commit;
        let ordinal = if progress.scope == lineage.scope { progress.ordinal } else { 0 };
        match lineage.switches.iter().find(|(timeline, _)| *timeline == progress.timeline) {
            Some(&(_, before)) if commit.lsn >= before => Self::Clamped { before, time_us: commit.time_us },
            _ if commit.lsn >= lineage.wal_end => Self::Done,
            _ if earlier == Some(Finding::Genuine(progress)) => Self::Through { lsn: commit.lsn, ordinal },
            _ => Self::Searching { progress, ordinal, has_skipped: false, needs_marks: false },
        }
    }

    pub(crate) fn begin(&mut self, dispatcher: &mut Dispatcher, commit: Commit) -> Result<(), Finding> {
        match *self {
            Self::Searching { progress, needs_marks: true, .. } if commit == progress.commit => {
                return Err(Finding::Genuine(progress));
            }
            Self::Searching { progress, ordinal, .. } if commit == progress.commit => {
                *self = Self::Through { lsn: commit.lsn, ordinal }
            }
            Self::Searching { progress, .. } if commit.lsn >= progress.commit.lsn => self.give_up_search()?,
            Self::Through { lsn, .. } if commit.lsn > lsn => *self = Self::Done,
            // The time guards against a restore that was followed by a failover.
            Self::Clamped { before, time_us }
                if commit.lsn >= before || commit.time_us > time_us.saturating_add(CLOCK_SLACK_US) =>
            {
                *self = Self::Done
            }
            _ => {}
        }
        dispatcher.begin();
        Ok(())
    }

    pub(crate) fn admit(&mut self, dispatcher: &mut Dispatcher, event: Event, now: Instant) {
        let is_in_kafka = match self {
            Self::Searching { has_skipped, needs_marks, .. } => {
                *has_skipped = true;
                *needs_marks |= event.origin.has_status;
                return;
            }
            Self::Through { lsn, ordinal } => (event.origin.commit_lsn(), event.origin.ordinal) <= (*lsn, *ordinal),
            Self::Clamped { .. } => true,
            Self::Unknown | Self::Done => false,
        };
        if !is_in_kafka {
            dispatcher.admit(event, now);
        } else if event.origin.has_status && !event.origin.is_early() && matches!(event.content, Content::Record(_)) {
            dispatcher.admit_sent(event, now);
        }
    }

    pub(crate) fn commit(&mut self, dispatcher: &mut Dispatcher, end_lsn: Lsn) {
        // A position that is already safe closes the transaction and confirms nothing.
        dispatcher.commit(if matches!(self, Self::Searching { .. }) { Lsn::ZERO } else { end_lsn });
    }

    pub(crate) fn keepalive(&mut self, dispatcher: &mut Dispatcher, wal_end: Lsn) -> Result<(), Finding> {
        match *self {
            Self::Searching { progress, .. } if wal_end <= progress.commit.lsn || dispatcher.in_transaction() => {
                return Ok(());
            }
            Self::Searching { .. } => self.give_up_search()?,
            _ => {}
        }
        dispatcher.keepalive(wal_end);
        Ok(())
    }

    /// The stream is past the recorded commit's position. That is the usual case when the slot was already beyond it.
    fn give_up_search(&mut self) -> Result<(), Finding> {
        match std::mem::replace(self, Self::Done) {
            Self::Searching { progress, has_skipped: true, .. } => Err(Finding::Void(progress)),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delivery::Limits;
    use crate::mapping::{Origin, Parts, RecordArena};

    const SECOND_US: i64 = 1_000_000;
    const RECORDED: Progress = Progress { timeline: 1, commit: commit(30, 3), ordinal: 1, scope: 0 };

    const fn commit(lsn: u64, time_s: i64) -> Commit {
        Commit { lsn: Lsn(lsn), xid: 7, time_us: time_s * SECOND_US }
    }

    /// Streams transactions of two events each. Gives the events to be sent, and the position that is safe before any is.
    fn stream(lineage: Lineage, earlier: Option<Finding>, commits: &[Commit]) -> (Result<Vec<i64>, Finding>, Lsn) {
        let limits = Limits::for_test(1 << 20);
        let mut dispatcher = Dispatcher::new(Lsn(1), limits, 0);
        let mut resume = Resume::plan(Some(RECORDED), &lineage, earlier);
        let outcome = commits.iter().try_for_each(|&commit| {
            resume.begin(&mut dispatcher, commit)?;
            for ordinal in [1, 2] {
                let parts = Parts { timestamp_ms: (commit.lsn.0 + ordinal).cast_signed(), ..Parts::default() };
                let content = Content::Record(RecordArena::default().build(&parts, std::iter::empty()));
                let origin = Origin { lsn: commit.lsn.0 + 1, ordinal, ..Origin::default() };
                resume.admit(&mut dispatcher, Event { origin, content, row_key: None }, Instant::now());
            }
            resume.commit(&mut dispatcher, Lsn(commit.lsn.0 + 5));
            resume.keepalive(&mut dispatcher, Lsn(commit.lsn.0 + 6))
        });
        let sent = dispatcher
            .poll_batch(Instant::now())
            .into_iter()
            .flat_map(|batch| batch.records)
            .map(|(_, record)| record.timestamp_ms())
            .collect();
        (outcome.map(|()| sent), dispatcher.safe_position())
    }

    fn lineage() -> Lineage {
        Lineage { timeline: 1, wal_end: Lsn(100), ..Lineage::default() }
    }

    #[test]
    fn it_skips_through_the_recorded_event_and_no_further() {
        let commits = [commit(20, 2), commit(30, 3), commit(40, 4)];
        assert_eq!(stream(lineage(), None, &commits).0, Ok(vec![32, 41, 42]));
        assert_eq!(stream(Lineage { scope: 9, ..lineage() }, None, &commits).0, Ok(vec![31, 32, 41, 42]));
        assert_eq!(stream(lineage(), None, &commits[2..]).0, Ok(vec![41, 42]));
    }

    #[test]
    fn a_restored_database_confirms_nothing_that_was_skipped_and_starts_over() {
        for commits in [[commit(20, 50), commit(30, 60)], [commit(20, 50), commit(28, 60)]] {
            assert_eq!(stream(lineage(), None, &commits), (Err(Finding::Void(RECORDED)), Lsn(1)));
            assert_eq!(stream(lineage(), Some(Finding::Void(RECORDED)), &commits).0.unwrap().len(), 4);
        }
        assert_eq!(stream(Lineage { wal_end: Lsn(29), ..lineage() }, None, &[commit(20, 50)]).0, Ok(vec![21, 22]));
    }

    #[test]
    fn a_failover_clamps_the_progress_to_the_switch_point() {
        let promoted = || Lineage { timeline: 2, switches: vec![(1, Lsn(19))], ..lineage() };
        assert_eq!(stream(promoted(), None, &[commit(10, 1), commit(20, 3)]).0, Ok(vec![21, 22]));
        assert_eq!(stream(promoted(), None, &[commit(10, 50)]).0, Ok(vec![11, 12]), "written after a restore");
        let later_switch = Lineage { switches: vec![(1, Lsn(50))], ..promoted() };
        let sent = stream(later_switch, None, &[commit(30, 3), commit(40, 3)]).0;
        assert_eq!(sent, Ok(vec![32, 41, 42]), "the recorded commit survived, so all that follows it is owed");
    }

    #[test]
    fn only_the_recorded_commit_proves_that_rows_which_were_passed_over_may_be_marked() {
        let searching = Resume::Searching { progress: RECORDED, ordinal: 1, has_skipped: true, needs_marks: true };
        let mut dispatcher = Dispatcher::new(Lsn(1), Limits::for_test(1 << 20), 0);
        let found =
            [commit(20, 2), commit(30, 60), commit(30, 3)].map(|commit| { searching }.begin(&mut dispatcher, commit));
        assert_eq!(found, [Ok(()), Err(Finding::Void(RECORDED)), Err(Finding::Genuine(RECORDED))]);

        let content = Content::Record(RecordArena::default().build(&Parts::default(), std::iter::empty()));
        let origin = Origin { has_status: true, not_before_us: Some(1), ..Origin::default() };
        let scheduled = Event { origin, content, row_key: None };
        Resume::Through { lsn: Lsn(30), ordinal: 1 }.admit(&mut dispatcher, scheduled, Instant::now());
        assert!(!dispatcher.has_writes(), "a row on the schedule has not been sent");
    }
}
