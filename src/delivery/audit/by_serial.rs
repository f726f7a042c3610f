//! The audit of a table with serials. The account has those of the settled events, and a query reads only its holes.
//!
//! Most holes come from rollbacks and never fill, so they must be closed. That waits for the transactions that were
//! open when the hole appeared, and spares the newest holes even then. If too many gather meanwhile, their
//! serials go on the list of unsent rows.

use pgwire_replication::Lsn;

use super::query::Verdict;
use super::{Account, Answer, Bounds, Missed, Passed, Question};

#[derive(Debug)]
pub(super) struct BySerial {
    pub(super) column: String,
    account: Account,
    sight: Sight,
    /// The table's top at the last query that the checkpoint has passed. Rows above it may just be on their way.
    due_top: Option<i64>,
    check: Option<Check>,
    watch: Option<Watch>,
    /// How many holes the last query left.
    holes_at_query: usize,
    /// The serials of holes that were closed before their writers had ended.
    pub(super) overflow: Vec<i64>,
    /// How many holes the last overflow left.
    holes_at_overflow: usize,
}

/// Whether the account can be trusted to have the serial of every settled event.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Sight {
    /// Rows may have been delivered that are not in the account, so it must start from what the table has.
    Lost,
    /// A query is asking for the table's greatest serial, from which the account starts again.
    Returning,
    Clear,
}

/// A query that waits for the checkpoint.
#[derive(Debug)]
struct Check {
    wal_end: Lsn,
    top: Option<i64>,
    suspects: Vec<i64>,
    is_whole: bool,
}

/// Waits for the transactions that could hold a serial of the account as it was when the watch began.
#[derive(Debug)]
struct Watch {
    highest: Option<i64>,
    writers: Option<Vec<String>>,
    greatest_since: Option<i64>,
}

impl BySerial {
    pub(super) fn new(column: String, account: Option<Account>) -> Self {
        Self {
            column,
            sight: if account.is_some() { Sight::Clear } else { Sight::Lost },
            account: account.unwrap_or_default(),
            due_top: None,
            check: None,
            watch: None,
            holes_at_query: 0,
            overflow: Vec::new(),
            holes_at_overflow: 0,
        }
    }

    pub(super) fn passed(&self) -> Option<Passed> {
        let passed = || Passed::Serials { column: self.column.clone(), account: self.account.clone() };
        (self.sight == Sight::Clear).then(passed)
    }

    pub(super) fn settled(&mut self, serial: i64, bounds: &Bounds) {
        // This many can gather only while queries fail.
        if self.account.holes().len() > (8 * bounds.holes).max(self.holes_at_overflow + bounds.holes) {
            match self.sight {
                Sight::Clear => self.give_up_holes(bounds),
                Sight::Lost | Sight::Returning => self.lose_sight(),
            }
        }
        self.account.add(serial);
        if let Some(watch) = &mut self.watch {
            watch.greatest_since = watch.greatest_since.max(Some(serial));
        }
    }

    pub(super) fn has_counted(&self, serial: i64) -> bool {
        self.account.contains(serial)
    }

    /// The narrowest go first, since each of their serials becomes a row on the list of unsent rows. Very wide ones stay.
    fn give_up_holes(&mut self, bounds: &Bounds) {
        let mut holes: Vec<(i64, i64)> = self.account.holes().collect();
        holes.sort_by_key(|&(first, last)| last.abs_diff(first));
        let mut room = 2 * bounds.holes as u64;
        for (first, last) in holes {
            if last.abs_diff(first) >= room || self.account.holes().len() <= bounds.holes / 2 {
                break;
            }
            room -= last.abs_diff(first) + 1;
            self.overflow.extend(first..=last);
            self.account.close(first);
        }
        self.holes_at_overflow = self.account.holes().len();
    }

    pub(super) fn lose_sight(&mut self) {
        self.sight = Sight::Lost;
        self.account = Account::up_to(self.account.highest());
        self.check = None;
    }

    pub(super) fn is_crowded(&self, bounds: &Bounds) -> bool {
        self.account.holes().len() > self.holes_at_query + bounds.holes / 4
    }

    /// Whether another query would learn nothing unless something has committed.
    pub(super) fn is_at_rest(&self) -> bool {
        self.sight == Sight::Clear && self.watch.is_none() && self.due_top <= self.account.highest()
    }

    pub(super) fn awaited(&self) -> Option<Lsn> {
        self.check.as_ref().map(|check| check.wal_end)
    }

    pub(super) fn forget_check(&mut self) {
        self.check = None;
    }

    pub(super) fn ask(&mut self) -> Question {
        self.holes_at_query = self.account.holes().len();
        if self.sight != Sight::Clear {
            self.sight = Sight::Returning;
            return Question::Serials(Vec::new());
        }
        self.watch.get_or_insert(Watch { highest: self.account.highest(), writers: None, greatest_since: None });
        Question::Serials(self.account.holes().chain(self.account.tail(self.due_top)).collect())
    }

    pub(super) fn answered(&mut self, answer: Answer, bounds: &Bounds) {
        match self.sight {
            Sight::Lost => return,
            Sight::Returning => {
                self.account = Account::up_to(self.account.highest().max(answer.top));
                self.sight = Sight::Clear;
                return;
            }
            Sight::Clear => {}
        }
        let is_whole = answer.serials.len() < bounds.rows;
        let read_to = if is_whole { Some(i64::MAX) } else { answer.serials.last().copied() };
        if let Some(mut watch) = self.watch.take() {
            let writers = watch.writers.get_or_insert_with(|| answer.writers.clone());
            writers.retain(|writer| answer.writers.contains(writer));
            if writers.is_empty() {
                self.close_holes(watch.highest.min(read_to), &answer.serials, bounds.old_holes);
                // Once their rows are gone, serials may be used again, as after `truncate … restart identity`.
                self.account.cut_to(answer.top.max(watch.greatest_since));
            } else {
                self.watch = Some(watch);
                if self.account.holes().len() > bounds.holes {
                    self.give_up_holes(bounds);
                }
            }
        }
        self.holes_at_query = self.account.holes().len();
        // The oldest check is kept. In a backlog, the checkpoint would never reach the newest one's position.
        self.check.get_or_insert(Check {
            wal_end: answer.wal_end,
            top: answer.top,
            suspects: answer.serials,
            is_whole,
        });
    }

    /// Closes the holes below a serial in which the query found no row, but for `spared` of them.
    fn close_holes(&mut self, below: Option<i64>, found: &[i64], spared: usize) {
        let is_empty = |&(first, last): &(i64, i64)| {
            found.get(found.partition_point(|&serial| serial < first)).is_none_or(|&serial| serial > last)
        };
        let old = self.account.holes().take_while(|&(_, last)| Some(last) < below);
        let mut empty: Vec<(i64, i64)> = old.filter(is_empty).collect();
        // A rollback mostly leaves one serial unused, and a session's cache many.
        empty.sort_by_key(|&(first, last)| (first != last, first));
        for &(first, _) in &empty[..empty.len().saturating_sub(spared)] {
            self.account.close(first);
        }
    }

    pub(super) fn judge(&mut self, safe: Lsn) -> Option<Verdict> {
        let check = self.check.as_mut()?;
        check.suspects.retain(|&serial| !self.account.contains(serial));
        let is_explained = check.suspects.is_empty() && check.top <= self.account.highest();
        let check = self.check.take_if(|check| is_explained || safe >= check.wal_end)?;
        self.due_top = check.top;
        Some(if !check.suspects.is_empty() {
            Verdict::Missed(Missed::Serials(check.suspects))
        } else if check.is_whole {
            Verdict::Clean
        } else {
            Verdict::Incomplete
        })
    }
}
