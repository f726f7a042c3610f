//! A record in the making. Each step of the mapping takes it further: the router, the headers, a schema, CloudEvents.

use std::borrow::Cow;

use super::{Parts, Record, RecordArena, types};
use crate::error::Reason;

pub(super) type Field<'a> = Option<Cow<'a, [u8]>>;
pub(super) type Header<'a> = (Cow<'a, str>, Field<'a>);

pub(super) const ID_HEADER: &str = "id";

#[derive(Default)]
pub(super) struct Draft<'a> {
    /// As `schema.name`, if that goes into the record.
    pub(super) table: Option<&'a str>,
    pub(super) id: Option<&'a [u8]>,
    pub(super) topic: Field<'a>,
    pub(super) key: Field<'a>,
    pub(super) partition_key: Option<&'a [u8]>,
    pub(super) partition: Option<i32>,
    pub(super) value: Field<'a>,
    pub(super) value_kind: ValueKind,
    pub(super) timestamp_ms: i64,
    /// The first header. It stands apart so that most records need no list.
    pub(super) id_header: Field<'a>,
    pub(super) headers: Vec<Header<'a>>,
}

/// What is known of a value without looking at it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum ValueKind {
    #[default]
    Text,
    Json,
    Bytes,
    /// The digits of a `bytea`. Decoding them straight into the record spares a copy.
    Hex,
    /// It names its schema in a registry. With its media type.
    Framed(&'static str),
}

impl<'a> Draft<'a> {
    pub(super) fn decode_value(&mut self) -> Result<(), Reason> {
        if self.value_kind == ValueKind::Hex {
            self.value = self.value.as_deref().map(types::from_hex).transpose()?.map(Cow::Owned);
            self.value_kind = ValueKind::Bytes;
        }
        Ok(())
    }

    pub(super) fn add_header(&mut self, name: impl Into<Cow<'a, str>>, value: Option<impl Into<Cow<'a, [u8]>>>) {
        self.headers.push((name.into(), value.map(Into::into)));
    }

    pub(super) fn remove_header(&mut self, name: &str) {
        self.headers.retain(|(own, _)| own != name);
        if name == ID_HEADER {
            self.id_header = None;
        }
    }

    /// Its topic must have been admitted.
    pub(super) fn build(&self, arena: &mut RecordArena) -> Result<Record, Reason> {
        let parts = Parts {
            topic: self.topic_name(),
            id: self.id.map(str::from_utf8).transpose().map_err(|_| "the id is not UTF-8")?,
            key: self.key.as_deref(),
            partition_key: self.partition_key,
            value: self.value.as_deref(),
            timestamp_ms: self.timestamp_ms,
            partition: self.partition,
        };
        let id = self.id_header.as_deref().map(|id| (ID_HEADER, Some(id)));
        let headers = self.headers.iter().map(|(name, value)| (&**name, value.as_deref()));
        Ok(arena.build_decoding(&parts, self.value_kind == ValueKind::Hex, id.into_iter().chain(headers)))
    }

    /// Empty for a topic that cannot be admitted.
    pub(super) fn topic_name(&self) -> &str {
        self.topic.as_deref().and_then(|topic| str::from_utf8(topic).ok()).unwrap_or_default()
    }
}
