//! What a table's columns mean, and how its rows are found and marked.

pub(crate) mod continuity;
pub(super) mod layout;
pub(super) mod mapped;
pub(super) mod row_key;
pub(super) mod row_tag;
pub(super) mod status;
