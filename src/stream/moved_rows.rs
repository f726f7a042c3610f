//! Tells an event from a row that a mark has moved to another partition, which the stream also shows as an insert.

use crate::mapping::{Role, StatusWords, TableVersion};
use crate::postgres::catalog::Table;

/// A row that is inserted with a mark already on it was moved, whichever relay or command marked it.
pub(super) enum MovedRows {
    Never,
    /// The status column's index, and the words that are marks.
    ByWord(usize, [String; 2]),
    /// The indexes of the columns that only a mark sets.
    ByTime(Vec<usize>),
}

impl MovedRows {
    pub(super) fn new(table: &Table, version: &TableVersion, words: &StatusWords) -> Self {
        // The marks of a block are told by an expression.
        let has_own_marks = table.is_partitioned && !table.block.tells_status();
        let Some(layout) = version.layout.as_ref().ok().filter(|layout| has_own_marks && layout.has_status()) else {
            return Self::Never;
        };
        if let Some(index) = layout.index_of(Role::Status) {
            return Self::ByWord(index, [words.dispatched.clone(), words.failed.clone()]);
        }
        let has_no_default = |index: &usize| {
            let declared = table.declarations.get(&version.columns[*index].name);
            declared.is_some_and(|declared| declared.default.is_none() && !declared.is_required)
        };
        let indexes = [Role::DispatchedAt, Role::FailedAt].into_iter().filter_map(|role| layout.index_of(role));
        Self::ByTime(indexes.filter(has_no_default).collect())
    }

    pub(super) fn include<'a>(&self, row: impl Iterator<Item = Option<&'a [u8]>> + Clone) -> bool {
        let value = |index: usize| row.clone().nth(index).flatten();
        match self {
            Self::Never => false,
            // A `char(n)` is padded.
            Self::ByWord(index, words) => {
                value(*index).is_some_and(|status| words.iter().any(|word| word.as_bytes() == status.trim_ascii_end()))
            }
            Self::ByTime(indexes) => indexes.iter().any(|&index| value(index).is_some()),
        }
    }
}
