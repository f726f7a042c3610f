//! What must be found out about one table's changes, and what follows from the answers.

use std::collections::{HashMap, HashSet};

use pgwire_replication::Lsn;

use super::{Baseline, Member, Present};
use crate::delivery::audit::Passed;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum PublicationChange {
    None,
    /// Its owner or its options.
    Options,
    /// Its entries for the table, or it was made anew.
    Entries,
}

/// Whether the WAL is to be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    No,
    /// The change is one that hides nothing, unless another went before it that has left no trace.
    IfPossible,
    Yes,
}

/// An event in an attached partition whose transaction is older than the one that attached it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct OlderRow {
    pub(crate) xid: u32,
    pub(crate) serial: Option<i64>,
}

/// The table's inserts that the WAL has and the stream does not.
#[derive(Debug, Clone, Default)]
pub(crate) struct Hidden {
    /// One for each, up to one more than [`Inquiry::MOST_ROWS`]. It is `None` where the serial is not known.
    pub(crate) serials: Vec<Option<i64>>,
    /// The table or partition that got the first of them.
    pub(crate) first_in: String,
    /// One is in a partition that has left.
    pub(crate) has_left: bool,
    /// The same WAL also deletes rows of the table.
    pub(crate) has_deletes: bool,
    /// Of the transactions of the older rows, those that the stream does show.
    pub(crate) shown_xids: Vec<u32>,
    pub(crate) read_to: Lsn,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Findings {
    /// Up to one more than [`Inquiry::MOST_ROWS`].
    pub(crate) older_rows: Vec<OlderRow>,
    /// A partition has changed in a way that only the WAL can clear.
    pub(crate) is_unclear: bool,
    /// The relay itself deletes rows, and spares those that the audit has yet to send.
    pub(crate) has_retention: bool,
    /// Taken before the WAL was read. Set if writers older than this transaction id were open.
    pub(crate) writers_before: Option<i64>,
    /// `None` if the WAL was not asked for, and an error says why it could not be read.
    pub(crate) wal: Option<Result<Hidden, String>>,
}

#[derive(Debug)]
pub(crate) struct Inquiry<'a> {
    earlier: &'a Baseline,
    known: HashMap<u32, &'a Member>,
    now: &'a [Present],
    publication: PublicationChange,
    /// As it is stored, if the table is still audited.
    passed: Option<&'a Passed>,
}

impl<'a> Inquiry<'a> {
    /// More hidden rows than this are not left to the audit.
    pub(crate) const MOST_ROWS: usize = 50_000;

    pub(crate) fn new(
        earlier: &'a Baseline,
        now: &'a [Present],
        publication: PublicationChange,
        passed: Option<&'a Passed>,
    ) -> Self {
        let known = earlier.members.iter().map(|member| (member.oid, member)).collect();
        Self { earlier, known, now, publication, passed }
    }

    fn known(&self, now: &Present) -> Option<&Member> {
        self.known.get(&now.member.oid).copied()
    }

    /// The new partitions that may have brought rows.
    pub(crate) fn attached(&self) -> impl Iterator<Item = &Member> {
        self.now.iter().filter(|now| now.was_attached && self.known(now).is_none()).map(|now| &now.member)
    }

    /// The partitions that have been detached or dropped.
    pub(crate) fn departed(&self) -> impl Iterator<Item = &Member> {
        let present: HashSet<u32> = self.now.iter().map(|now| now.member.oid).collect();
        self.earlier.members.iter().filter(move |member| !present.contains(&member.oid))
    }

    fn new_versions(&self) -> impl Iterator<Item = &Present> {
        self.now.iter().filter(|now| self.known(now).is_some_and(|known| known.version != now.member.version))
    }

    /// Whether rows may have been hidden under any name that the table has had.
    pub(crate) fn must_check_whole_table(&self) -> bool {
        self.publication != PublicationChange::None
            || self.earlier.writers_before.is_some()
            || self.new_versions().any(|now| !now.is_partition)
    }

    /// Whether anything has changed since the table was last judged.
    pub(crate) fn has_news(&self) -> bool {
        self.publication != PublicationChange::None || !self.now.iter().map(|now| &now.member).eq(&self.earlier.members)
    }

    pub(crate) fn need(&self, findings: &Findings) -> Need {
        // A partition that was known has a new version if it is being detached, or was outside for a while.
        let is_uncertain = self.publication != PublicationChange::None
            || self.earlier.writers_before.is_some()
            || self.now.iter().any(|now| now.is_detaching)
            || self.new_versions().any(|now| now.is_partition)
            || findings.is_unclear;
        let older_serials = findings.older_rows.iter().map(|row| row.serial).collect();
        if is_uncertain || self.left_to_audit(older_serials).is_none() {
            Need::Yes
        } else if self.departed().next().is_some() || self.must_check_whole_table() {
            Need::IfPossible
        } else {
            Need::No
        }
    }

    /// The serials, if the audit will find every one.
    fn left_to_audit(&self, serials: Vec<Option<i64>>) -> Option<Vec<i64>> {
        if serials.len() > Self::MOST_ROWS {
            return None;
        }
        let is_open =
            |serial: &i64| matches!(self.passed, Some(Passed::Serials { account, .. }) if !account.contains(*serial));
        serials.into_iter().map(|serial| serial.filter(is_open)).collect()
    }

    fn maybe_unlogged(&self) -> Option<&Present> {
        self.now.iter().find(|now| {
            let is_rewritten = self.known(now).map_or(now.was_rewritten, |known| known.storage != now.member.storage);
            let stayed_listed = now.is_listed && self.publication != PublicationChange::Entries;
            is_rewritten && !stayed_listed && !now.has_new_column
        })
    }

    /// The table's new baseline, or the cause of a gap. It is also a gap if a row that the baseline owes is not in the table.
    pub(crate) fn conclude(&self, findings: Findings) -> Result<Baseline, String> {
        if let Some(now) = self.maybe_unlogged() {
            return Err(format!(
                "table {} was rewritten, and may have been unlogged for a moment, when its inserts would not have \
                 reached the WAL",
                now.member.name
            ));
        }
        let hidden = match (self.need(&findings), findings.wal) {
            (_, Some(Ok(hidden))) => hidden,
            (Need::Yes, wal) => {
                let obstacle = wal.and_then(Result::err).unwrap_or_default();
                return Err(format!(
                    "{}, and the WAL cannot tell whether that hid a row from the replication stream: {obstacle}",
                    self.change()
                ));
            }
            (Need::No | Need::IfPossible, _) => Hidden::default(),
        };
        let older = findings.older_rows.iter().filter(|row| !hidden.shown_xids.contains(&row.xid));
        let Some(mut owed) = self.left_to_audit(older.map(|row| row.serial).collect()) else {
            let names: Vec<&str> = self.attached().map(|member| member.name.as_str()).collect();
            return Err(format!(
                "partition {} was attached with rows already in it, which never came through the replication stream",
                names.join(" or ")
            ));
        };
        if !hidden.serials.is_empty() {
            // An application that deletes its rows could get to them before the audit does.
            let serials = match self.passed {
                _ if hidden.has_left || hidden.has_deletes && !findings.has_retention => None,
                Some(Passed::WrittenBefore(_)) if !hidden.has_deletes => Some(Vec::new()),
                _ => self.left_to_audit(hidden.serials),
            };
            owed.extend(serials.ok_or_else(|| {
                format!("{}, and that hid a row of {} from the replication stream", self.change(), hidden.first_in)
            })?);
        }
        match self.passed {
            Some(Passed::Serials { account, .. }) => {
                owed.extend(self.earlier.owed.iter().filter(|&&serial| !account.contains(serial)));
            }
            _ if self.earlier.owed.is_empty() => {}
            _ => {
                return Err(
                    "a change to the table or its publication hid rows from the replication stream, and the audit, \
                     which sends such rows from the table, stopped before it had sent them"
                        .to_owned(),
                );
            }
        }
        owed.sort_unstable();
        owed.dedup();
        let judged_to = self.earlier.judged_to.max(hidden.read_to);
        Ok(Baseline { owed, writers_before: findings.writers_before, ..Baseline::fresh(self.now, judged_to) })
    }

    /// What has happened, in words.
    pub(crate) fn change(&self) -> String {
        let table = self.now.iter().find(|now| !now.is_partition).map_or("", |now| &now.member.name);
        if self.must_check_whole_table() {
            format!("table {table} or its publication was changed, if only for a moment")
        } else {
            format!("a partition of {table} was attached or detached")
        }
    }
}
