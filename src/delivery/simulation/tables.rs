//! The two outbox tables as the audit sees them: their sequences, the rows that are visible, and what its queries find.
//!
//! The second table has status columns, and the first has none.

use std::collections::BTreeSet;
use std::ops::Range;

use fastrand::Rng;

use super::database::{Database, Nature, Row, Showing};
use crate::delivery::audit::{Account, Answer, AuditIndex, ListChange, Missed, Passed, Question};
use crate::mapping::RowTag;

const SERIAL_COLUMN: &str = "seq";
const CONNECTIONS: usize = 3;

pub(super) struct Table {
    pub(super) audit_index: AuditIndex,
    /// How many serials a connection takes from the sequence at once.
    cache_size: i64,
    next_serial: i64,
    caches: [Range<i64>; CONNECTIONS],
    /// What the audit has passed, as it is stored.
    pub(super) passed: String,
    /// The serials on the stored list of unsent rows.
    pub(super) unsent: BTreeSet<i64>,
}

impl Table {
    pub(super) fn new(is_audited_by_status: bool, cache_size: i64) -> Self {
        let column = SERIAL_COLUMN.to_owned();
        let (audit_index, passed) = if is_audited_by_status {
            (AuditIndex::Status, Passed::WrittenBefore(0))
        } else {
            (AuditIndex::Serial(column.clone()), Passed::Serials { column, account: Account::default() })
        };
        let (caches, unsent) = Default::default();
        Self { audit_index, cache_size, next_serial: 1, caches, passed: passed.encode(), unsent }
    }

    pub(super) fn draw_serial(&mut self, random: &mut Rng) -> i64 {
        let cache = &mut self.caches[random.usize(..CONNECTIONS)];
        if cache.is_empty() {
            *cache = self.next_serial..self.next_serial + self.cache_size;
            self.next_serial = cache.end;
        }
        cache.next().unwrap()
    }
}

pub(super) fn tag(row: &Row) -> RowTag {
    RowTag::of_serial(SERIAL_COLUMN, row.serial)
}

fn serial_of(tag: &RowTag) -> i64 {
    tag.values[0].parse().unwrap()
}

impl Database {
    /// Each comes with its number.
    pub(super) fn visible_rows(&self, table: u16) -> impl Iterator<Item = (usize, &Row)> {
        self.rows.iter().enumerate().filter(move |(_, row)| row.table() == table && self.is_visible(row))
    }

    pub(super) fn is_visible(&self, row: &Row) -> bool {
        !row.is_deleted && !self.invisible_xids.contains(&row.xid)
    }

    /// The application updates a row that `only` excluded, so that it is an event now. The stream shows no updates.
    pub(super) fn turn_row_into_event(&mut self, random: &mut Rng) {
        let is_excluded = |row: &Row| row.nature == Nature::Excluded && self.is_visible(row);
        let excluded: Vec<usize> = (0..self.rows.len()).filter(|&number| is_excluded(&self.rows[number])).collect();
        let Some(number) = random.choice(excluded) else { return };
        let updated_by = self.take_xid();
        let row = &mut self.rows[number];
        *row = Row { nature: Nature::Good, showing: row.showing.max(Showing::AsNoEvent), updated_by, ..*row };
        self.wal_end.0 += 100;
    }

    pub(super) fn change_lists(&mut self, changes: &[ListChange]) {
        for ListChange { table, tag, cause } in changes {
            let unsent = &mut self.tables[usize::from(*table)].unsent;
            match cause {
                Some(_) => unsent.insert(serial_of(tag)),
                None => unsent.remove(&serial_of(tag)),
            };
        }
    }

    /// Fills in the part of the answer that is read from the table.
    pub(super) fn find_rows(&self, table: u16, question: &Question, most_rows: usize, answer: &mut Answer) {
        let events = self.visible_rows(table).filter(|(_, row)| row.nature != Nature::Excluded);
        match question {
            Question::Serials(ranges) => {
                let mut serials: Vec<i64> = self.visible_rows(table).map(|(_, row)| row.serial).collect();
                serials.sort_unstable();
                answer.top = serials.last().copied();
                serials.retain(|serial| ranges.iter().any(|(first, last)| (first..=last).contains(&serial)));
                serials.truncate(most_rows);
                answer.serials = serials;
            }
            Question::PendingSince(xid) => {
                answer.xmin = self.xmin();
                let pending = events.filter(|(number, row)| {
                    xid.is_some_and(|xid| row.updated_by >= xid)
                        && !self.marked.contains(number)
                        && !self.keeps(*number)
                });
                answer.ids = pending.map(|(number, _)| number.to_string()).take(most_rows).collect();
            }
            Question::Unsent { .. } => {
                let unsent = &self.tables[usize::from(table)].unsent;
                let listed =
                    events.filter(|(number, row)| unsent.contains(&row.serial) && !self.marked.contains(number));
                answer.reviewed.events = listed.map(|(_, row)| tag(row)).collect();
            }
            Question::WriteCounts => unreachable!("there are too few tables"),
        }
    }

    /// The numbers of the rows that a scan for these finds.
    pub(super) fn scan(&self, table: u16, missed: &Missed) -> Vec<usize> {
        let is_wanted = |(number, row): &(usize, &Row)| match missed {
            Missed::Serials(serials) => serials.contains(&row.serial),
            Missed::Ids(ids) => ids.contains(&number.to_string()),
            Missed::Unsent(tags) => tags.iter().any(|tag| serial_of(tag) == row.serial),
        };
        let numbers = self.visible_rows(table).filter(is_wanted).map(|(number, _)| number);
        numbers.filter(|number| !self.marked.contains(number)).collect()
    }
}
