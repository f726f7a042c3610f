//! What the server knows of the outbox tables, the publication, the slot and itself.

mod audit_index;
pub(super) mod definition;
pub(crate) mod dropped_table;
pub(crate) mod former_partitions;
mod members;
pub(crate) mod new_table_trigger;
pub(crate) mod of_tables;
pub(crate) mod patterns;
pub(crate) mod publication;
#[cfg(feature = "cli")]
pub(crate) mod server_facts;
pub(crate) mod slot;
mod steady_conditions;
mod table;
pub(crate) mod walsender;

pub(crate) use crate::mapping::{Definition, Table};
pub(crate) use table::{is_unfinished, lineage, missing, name_of};
