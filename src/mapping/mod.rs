//! From an event, which is a row or a logical message, to a record. No I/O.
//!
//! Three types describe a table. A [`Definition`] is what the catalog says now, a [`Table`] adds how it is mapped, and a
//! [`TableVersion`] has the columns with which some of its rows were written.

pub(crate) mod advice;
pub(crate) mod cloudevents;
pub(crate) mod database_name;
pub(crate) mod debezium;
mod declarations;
mod draft;
mod event;
mod headers;
mod mapper;
pub(crate) mod messages;
mod older_rows;
pub(crate) mod oversized;
mod record;
mod rules;
#[cfg_attr(not(feature = "avro"), expect(dead_code, reason = "no registry can be asked"))]
pub(crate) mod schemas;
pub(crate) mod table;
mod table_version;
#[cfg(test)]
mod tests;
mod times;
pub(crate) mod types;

pub(crate) use advice::guesses::Clues;
pub(crate) use declarations::block::Block;
pub(crate) use declarations::definition::{Declarations, Declared, Definition};
pub(crate) use declarations::fragment::Fragment;
pub(crate) use declarations::keywords::column_sql;
pub(crate) use declarations::role::{ColumnNames, Role};
pub(crate) use declarations::table_name::{MAX_NAME_BYTES, TableName, quote};
pub(crate) use event::{Content, Event, Mapped, Origin, Serial, SourceRow, Unmappable, UnsentCause, UnsentRow};
pub(crate) use mapper::Mapper;
pub(crate) use messages::logical::PREFIX as LOGICAL_PREFIX;
pub(crate) use older_rows::alignment::Attribute;
pub(crate) use older_rows::completion::{Clue, Completion, Kinship, Needs, Values};
pub use record::Record;
pub(crate) use record::{Parts, RecordArena};
pub(crate) use rules::{Rules, is_legal_topic};
pub(crate) use table::layout::Layout;
pub(crate) use table::mapped::{AuditIndex, Table};
pub(crate) use table::row_key::RowKey;
pub(crate) use table::row_tag::{Naming, RowTag};
pub(crate) use table::status::{SetList, Status, StatusWords};
pub(crate) use table_version::{Provenance, TableVersion};
