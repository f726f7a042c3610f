//! What the audit asks of a table, and what it learns.

use std::collections::BTreeSet;

use pgwire_replication::Lsn;

pub(crate) use crate::mapping::AuditIndex;
use crate::mapping::{RowTag, UnsentCause};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Bounds {
    /// The most rows that one query reports.
    pub(crate) rows: usize,
    /// How many holes stay under watch after their writers have ended. A session may still have their serials cached.
    pub(crate) old_holes: usize,
    /// Past this many, holes go on the list of unsent rows.
    pub(crate) holes: usize,
    /// With this many changes to that list unstored, no more rows are read.
    pub(crate) list_changes: usize,
}

impl Bounds {
    pub(crate) const USUAL: Self = Self { rows: 50_000, old_holes: 512, holes: 50_000, list_changes: 20_000 };
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Question {
    /// The rows in these ranges, which are inclusive and in order.
    Serials(Vec<(i64, i64)>),
    /// The pending rows that were written by this transaction id or a later one. `None` asks for no row.
    PendingSince(Option<u64>),
    /// The events among the unsent rows: those that are new on the list, its newest, and the older ones from `lap_at` on.
    Unsent { lap_at: i64 },
    /// How many rows have been written to each of the tables. It is not about one table.
    WriteCounts,
}

/// Its parts are read in this order.
#[derive(Debug, Clone, Default)]
pub(crate) struct Answer {
    /// The open transactions that may write to the table.
    pub(crate) writers: Vec<String>,
    /// Every transaction below this id has ended.
    pub(crate) xmin: u64,
    /// The greatest serial in the table.
    pub(crate) top: Option<i64>,
    /// In order.
    pub(crate) serials: Vec<i64>,
    pub(crate) ids: Vec<String>,
    pub(crate) reviewed: Reviewed,
    /// Empty if the server does not count.
    pub(crate) write_counts: Vec<i64>,
    pub(crate) wal_end: Lsn,
}

/// The answer to [`Question::Unsent`].
#[derive(Debug, Clone, Default)]
pub(crate) struct Reviewed {
    pub(crate) events: Vec<RowTag>,
    /// It had to leave out rows that have never been reviewed.
    pub(crate) has_more_new: bool,
    /// Where to go on among the older rows. `None` if it came to their end.
    pub(crate) lap_at: Option<i64>,
}

/// A row goes on its table's list of unsent rows, or comes off it.
#[derive(Debug, Clone)]
pub(crate) struct ListChange {
    pub(crate) table: u16,
    pub(crate) tag: RowTag,
    /// `None` takes it off the list.
    pub(crate) cause: Option<UnsentCause>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Missed {
    Serials(Vec<i64>),
    Ids(Vec<String>),
    Unsent(BTreeSet<RowTag>),
}

/// What came of a query, once the checkpoint has passed it.
#[derive(Debug)]
pub(super) enum Verdict {
    Clean,
    /// Nothing was missed so far, but the query had to leave rows out.
    Incomplete,
    Missed(Missed),
}
