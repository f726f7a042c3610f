//! Takes events from the stream or from a table to the sink, and writes to Postgres what they wait for.

mod completer;
pub(crate) mod context;
mod cut_file;
mod cut_rows;
mod diagnoses;
mod driver;
mod due_rows;
mod evaluator;
mod event_writer;
pub(crate) mod exactly_once;
mod finisher;
pub(crate) mod release;
mod row_mapper;
mod source;
mod table_scan;

pub(crate) use context::{Context, SinkTask};
pub(crate) use cut_file::CutFile;
pub(crate) use driver::{Feed, Patience, Pipeline};
pub(crate) use due_rows::DueRows;
pub(crate) use evaluator::Evaluator;
pub(crate) use event_writer::EventWriter;
pub(crate) use finisher::Finisher;
pub(crate) use source::{RawRow, plan_completion};
pub(crate) use table_scan::{Rows, Selection, TableScan};

/// A connection's buffers never shrink, so one that has carried a larger event is closed.
const LARGE_EVENT_BYTES: usize = 2 << 20;
