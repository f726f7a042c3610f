//! What the settings and the catalog say about a table.

pub(super) mod block;
pub(super) mod definition;
pub(super) mod fragment;
pub(super) mod keywords;
pub(super) mod role;
pub(super) mod table_name;
