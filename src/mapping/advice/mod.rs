//! What `init`, `check` and `preview` can guess about a table from its columns.

pub(super) mod guesses;
pub(crate) mod proposal;
pub(crate) mod stray_rows;
pub(crate) mod warnings;
