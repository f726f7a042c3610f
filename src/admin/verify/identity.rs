//! Tells which row a held or parked event came from.
//!
//! Such an event has the id that the settings gave it at the time, if any, and a primary key only if the relay needed one to
//! find its row. So the two are compared by what both have, and by topic and key only if they have nothing better.

use std::collections::BTreeMap;

use super::digest::hash;
use crate::mapping::{Event, RowKey};
use crate::postgres::catalog::Table;
use crate::postgres::store::diverted::Outline;

/// Hashes of what names an event. Each takes in the table.
#[derive(Clone, Copy)]
pub(in crate::admin) struct Identity {
    id: Option<u64>,
    primary_key: Option<u64>,
    topic_and_key: u64,
}

impl Identity {
    pub(in crate::admin) fn new(outline: &Outline<'_>, row_key: Option<&RowKey>) -> Self {
        // Postgres writes the JSON in another way than the relay does.
        let columns = row_key.and_then(|key| serde_json::from_str::<BTreeMap<String, String>>(key.json()).ok());
        Self {
            id: outline.id.map(|id| hash((outline.table, id))),
            primary_key: columns.map(|columns| hash((outline.table, columns))),
            topic_and_key: hash((outline.table, outline.topic, outline.key)),
        }
    }

    /// Of an event that was read from this table.
    pub(in crate::admin) fn of_row(event: &Event, table: &Table) -> Self {
        let name = table.key();
        let outline = Outline { table: Some(&name), id: event.id(), topic: event.topic(), key: event.key() };
        Self::new(&outline, table.key_to_store(event.row_key.as_ref(), event.id()).as_ref())
    }

    pub(in crate::admin) fn is_same(self, other: Self) -> bool {
        self.id.is_some() && self.id == other.id || self.primary_key.is_some() && self.primary_key == other.primary_key
    }

    /// Whether they have the same topic and key, and nothing else that could tell them apart.
    pub(in crate::admin) fn may_be_same(self, other: Self) -> bool {
        self.topic_and_key == other.topic_and_key && self.names() & other.names() == 0
    }

    /// A bit for having an id, and one for having a primary key.
    fn names(self) -> u8 {
        u8::from(self.id.is_some()) | u8::from(self.primary_key.is_some()) << 1
    }
}

/// Very many identities, in little memory.
pub(super) struct IdentitySet(Vec<u64>);

impl IdentitySet {
    pub(super) fn hashes(identity: Identity) -> impl Iterator<Item = u64> {
        [identity.id, identity.primary_key, Some(hash((identity.topic_and_key, identity.names())))]
            .into_iter()
            .flatten()
    }

    /// From the [`Self::hashes`] of its members.
    pub(super) fn new(mut hashes: Vec<u64>) -> Self {
        hashes.sort_unstable();
        hashes.dedup();
        Self(hashes)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a member is the same, or may be.
    pub(super) fn may_contain(&self, row: Identity) -> bool {
        let by_key = (0..4u8).filter(|names| names & row.names() == 0).map(|names| hash((row.topic_and_key, names)));
        row.id.into_iter().chain(row.primary_key).chain(by_key).any(|hash| self.0.binary_search(&hash).is_ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn topic_and_key_decide_only_where_no_id_or_primary_key_can() {
        let identity = |(id, row_key): (Option<&str>, Option<&str>)| {
            let outline = Outline { table: Some("t"), id, topic: Some("topic"), key: Some(b"key") };
            Identity::new(&outline, row_key.map(RowKey::from_json).as_ref())
        };
        let [one, stored_one, two] = [r#"{"n":"1"}"#, r#"{"n": "1"}"#, r#"{"n":"2"}"#].map(Some);
        for (stored, row, is_same, may_be_same) in [
            ((None, stored_one), (Some("a"), one), true, false),
            ((Some("a"), stored_one), (Some("b"), one), true, false),
            ((Some("a"), None), (Some("a"), one), true, false),
            ((None, stored_one), (None, two), false, false),
            ((Some("a"), None), (Some("b"), None), false, false),
            ((None, None), (Some("a"), one), false, true),
            ((Some("a"), None), (None, one), false, true),
        ] {
            let (stored, row) = (identity(stored), identity(row));
            assert_eq!((stored.is_same(row), stored.may_be_same(row)), (is_same, may_be_same));
            assert_eq!(
                IdentitySet::new(IdentitySet::hashes(stored).collect()).may_contain(row),
                is_same || may_be_same
            );
        }
    }
}
