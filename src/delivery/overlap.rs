//! A row that commits just before a resend reads its table is in the stream too. This keeps it from being sent twice.
//!
//! An event of the stream is passed over if its very record was resent, from a row that its transaction may have written. That loses
//! nothing: the resent one is earlier in the dispatcher, so the position cannot pass the commit before it is settled. Once an event of
//! some key must be sent, so must all of that key behind it, or the key's last record would not be its newest.

use std::collections::{HashMap, HashSet, VecDeque};

use sha2::{Digest as _, Sha256};

use crate::mapping::{Content, Event, Record};

/// Of more, the earliest are forgotten, and so may be repeated.
const MOST_ROWS: usize = 50_000;

type Digest = [u8; 16];

#[derive(Default)]
pub(crate) struct Overlap {
    /// For each record, the `xmin` of each row that gave it.
    resent: HashMap<Digest, Vec<u32>>,
    order: VecDeque<Digest>,
    /// Every row that was resent had committed by this position.
    end_lsn: u64,
    /// The keys of which the stream has given an event that was not resent.
    overtaken: HashSet<Digest>,
}

fn digest(event: &Event, record: &Record, parts: [&[u8]; 2]) -> Digest {
    let source = [event.origin.table.map_or(-1, i32::from), record.partition().unwrap_or(-1)];
    let hash = Sha256::new().chain_update(source.map(i32::to_le_bytes).as_flattened());
    hash.chain_update(parts[0]).chain_update(parts[1]).finalize().first_chunk().copied().unwrap_or_default()
}

impl Overlap {
    pub(crate) fn resent(&mut self, event: &Event, xmin: u32) {
        let Content::Record(record) = &event.content else { return };
        let whole = digest(event, record, [record.stored_form(), &[]]);
        self.resent.entry(whole).or_default().push(xmin);
        self.order.push_back(whole);
        self.end_lsn = self.end_lsn.max(event.origin.lsn);
        if self.order.len() > MOST_ROWS
            && let Some(earliest) = self.order.pop_front()
        {
            self.resent.remove(&earliest);
        }
    }

    pub(crate) fn covers(&mut self, streamed: &Event) -> bool {
        if self.order.is_empty() {
            return false;
        }
        if streamed.origin.lsn > self.end_lsn || self.overtaken.len() > MOST_ROWS {
            *self = Self::default();
            return false;
        }
        let (Content::Record(record), Some(xid)) = (&streamed.content, streamed.origin.xid) else { return false };
        let key = record.partition_key().or(record.key()).unwrap_or_default();
        let key = digest(streamed, record, [record.topic().as_bytes(), key]);
        // A row's `xmin` is its transaction's id, or the later one of a savepoint or an update.
        let rows = self.resent.get_mut(&digest(streamed, record, [record.stored_form(), &[]]));
        let found = rows.and_then(|rows| {
            let index = rows.iter().position(|xmin| xmin.wrapping_sub(xid).cast_signed() >= 0)?;
            Some(rows.remove(index))
        });
        if found.is_none() {
            self.overtaken.insert(key);
        }
        !self.overtaken.contains(&key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mapping::{Origin, Parts, RecordArena};

    /// Which of the streamed events are passed over, after these were resent. Each is a transaction and a value, whose
    /// key is what comes before a colon.
    fn covered(resent: &[(u32, &str)], streamed: &[(u32, &str)]) -> Vec<bool> {
        let event = |&(xid, value): &(u32, &str)| {
            let key = value.split_once(':').map(|(key, _)| key.as_bytes());
            let parts = Parts { key, value: Some(value.as_bytes()), ..Parts::default() };
            let content = Content::Record(RecordArena::default().build(&parts, std::iter::empty()));
            Event { origin: Origin { table: Some(0), xid: Some(xid), ..Origin::default() }, content, row_key: None }
        };
        let mut overlap = Overlap::default();
        for row in resent {
            overlap.resent(&event(row), row.0);
        }
        streamed.iter().map(|row| overlap.covers(&event(row))).collect()
    }

    #[test]
    fn only_a_commit_from_before_the_end_of_the_resend_is_passed_over() {
        let event = |lsn| {
            let content = Content::Record(RecordArena::default().build(&Parts::default(), std::iter::empty()));
            Event { origin: Origin { xid: Some(1), lsn, ..Origin::default() }, content, row_key: None }
        };
        let is_covered = |lsn| {
            let mut overlap = Overlap::default();
            overlap.resent(&event(20), 1);
            overlap.covers(&event(lsn))
        };
        assert_eq!([19, 20, 21].map(is_covered), [true, true, false]);
    }

    #[test]
    fn only_a_keys_leading_run_of_the_same_rows_is_passed_over() {
        let resent = [(1, "old"), (2, "a"), (3, "b")];
        assert_eq!(covered(&resent, &[(2, "a"), (3, "b"), (4, "c")]), [true, true, false]);
        assert_eq!(covered(&resent, &[(4, "a")]), [false], "the same event, written again");
        assert_eq!(covered(&resent, &[(2, "a"), (2, "a")]), [true, false], "one of two was deleted");
        assert_eq!(covered(&resent, &[(2, "deleted"), (3, "b")]), [false, false]);
        assert_eq!(covered(&resent, &[(2, "other:x"), (3, "b")]), [false, true]);
        assert_eq!(covered(&resent, &[(2, "a"), (2, "b")]), [true, true], "the second was written in a savepoint");
    }

    #[test]
    fn the_same_record_from_a_logical_message_is_another_event() {
        let content = Content::Record(RecordArena::default().build(&Parts::default(), std::iter::empty()));
        let message = Event { origin: Origin { xid: Some(1), ..Origin::default() }, content, row_key: None };
        let mut overlap = Overlap::default();
        overlap.resent(&Event { origin: Origin { table: Some(1), ..message.origin }, ..message.clone() }, 1);
        assert!(!overlap.covers(&message));
    }
}
