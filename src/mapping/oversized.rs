//! An event that is over the limit on a record. Its large values are *cut*: they are never in memory whole, and are parked in
//! pieces beside the letter.
//!
//! The first column of such a letter has an empty name, which no column of a table can have. In format 1 that column is
//! null and the only one, so the content is in the event's row alone. In format 2 it holds a JSON object with `version`,
//! `cuts` and `is_raw`, and the row's columns follow. A release that knows only format 1 reads the row for either, and so
//! never takes a cut value for a null.

use std::sync::Arc;

use serde_json::json;

pub(crate) use super::event::{Cut, CutBytes, CutValues};
use super::{Content, Event, Origin, Role, SourceRow, TableVersion, Unmappable, types};
use crate::error::Reason;
use crate::pgoutput::Column;

/// Retention's SQL looks for it too.
const FORMAT_COLUMN: &str = "";

/// A parked row, as far as its letter has it.
pub(crate) struct ParkedRow {
    /// It has null for the cut values.
    pub(crate) row: SourceRow,
    pub(crate) cuts: Vec<Cut>,
    pub(crate) is_raw: bool,
}

impl ParkedRow {
    /// `None` in format 1.
    pub(crate) fn open(stored: &SourceRow) -> Result<Option<Self>, &'static str> {
        if stored.values.len() != stored.columns.len() {
            return Err("the dead letter's columns and values differ in number");
        }
        let from = |first: usize| SourceRow {
            columns: stored.columns[first..].into(),
            values: stored.values[first..].to_vec(),
        };
        if stored.columns.first().is_none_or(|column| column.name != FORMAT_COLUMN) {
            return Ok(Some(Self { row: from(0), cuts: Vec::new(), is_raw: false }));
        }
        let Some(format) = &stored.values[0] else { return Ok(None) };
        let format: serde_json::Value = serde_json::from_slice(format).unwrap_or_default();
        let row = from(1);
        match serde_json::from_value::<Vec<Cut>>(format["cuts"].clone()) {
            Ok(cuts) if format["version"] == 2 && cuts.iter().all(|(index, _)| *index < row.values.len()) => {
                Ok(Some(Self { row, cuts, is_raw: format["is_raw"] == true }))
            }
            _ => {
                Err("the dead letter is not in a format version that this relay knows; use the release that parked it")
            }
        }
    }

    /// How many bytes these cut values would add to a record. A `bytea` has two digits for each.
    pub(crate) fn record_bytes(&self, cuts: &[Cut]) -> usize {
        let is_hex = |index: usize| self.row.columns[index].type_oid == types::BYTEA;
        cuts.iter().map(|&(index, bytes)| if is_hex(index) { bytes / 2 } else { bytes }).sum()
    }
}

pub(crate) fn too_large(bytes: usize) -> Reason {
    Reason::plain(format!("the record is too large: its {bytes} bytes exceed kafka.properties.message.max.bytes"))
}

/// `row` has null for the values that were cut. A reader that parks nothing may do without them.
pub(crate) fn row<'a>(
    version: &TableVersion,
    row: impl Iterator<Item = Option<&'a [u8]>> + Clone,
    bytes: usize,
    cut: Option<CutValues>,
    origin: Origin,
) -> Event {
    let layout = version.layout.as_ref().ok();
    let text = |role| Some(String::from_utf8_lossy(row.clone().nth(layout?.index_of(role)?)??).into_owned());
    let topic = layout
        .zip(text(Role::Topic))
        .map(|(layout, topic)| String::from_utf8_lossy(&layout.topic(topic.as_bytes())).into_owned());
    let origin = version.origin(row.clone(), origin);
    let stored = stored_row(&version.columns, row.clone(), cut.as_ref());
    let content = unmappable([text(Role::Id), topic, text(Role::Key)], too_large(bytes), stored, cut);
    Event { origin, content, row_key: version.row_key(&row) }
}

/// `emit` writes the id and the topic first. `refusal` is a graver reason to park it than its size.
pub(crate) fn message(start: &[u8], cut: CutValues, refusal: Option<Reason>, origin: Origin) -> Event {
    let start = String::from_utf8_lossy(start);
    let member = |name: &str| {
        let (_, rest) = start.split_once(&format!("\"{name}\":"))?;
        serde_json::Deserializer::from_str(rest).into_iter::<String>().next()?.ok()
    };
    let stored = stored_row(&[text_column("content")], [None].into_iter(), Some(&cut));
    let content = unmappable(
        [member("id"), member("topic"), None],
        refusal.unwrap_or_else(|| too_large(cut.size())),
        stored,
        Some(cut),
    );
    Event { origin, content, row_key: None }
}

fn text_column(name: &str) -> Column {
    Column { name: name.to_owned(), type_oid: types::TEXT, type_modifier: -1 }
}

fn stored_row<'a>(
    columns: &[Column],
    values: impl Iterator<Item = Option<&'a [u8]>>,
    cut: Option<&CutValues>,
) -> SourceRow {
    let format = cut.map(|cut| json!({ "version": 2, "cuts": cut.cuts, "is_raw": cut.is_raw }).to_string());
    let values = values.map(|value| value.map(<[u8]>::to_vec));
    SourceRow {
        columns: [&[text_column(FORMAT_COLUMN)], columns].concat().into(),
        values: [format.map(String::into_bytes)].into_iter().chain(values).collect(),
    }
}

fn unmappable(
    [id, topic, key]: [Option<String>; 3],
    reason: Reason,
    row: SourceRow,
    cut: Option<CutValues>,
) -> Content {
    let key = key.map(String::into_bytes);
    Content::Unmappable(Arc::new(Unmappable { reason, fails_expression: false, id, topic, key, row, cut }))
}
