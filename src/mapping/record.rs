//! What a sink is given for each event.

use std::fmt;

use bytes::{BufMut, Bytes, BytesMut};

/// One event, ready to send. Cloning it copies no payload.
#[derive(Clone)]
pub struct Record {
    /// The fields one after another, each behind its length, and then each header's name and value likewise. Held
    /// events are stored so, as format 1: a length is 32 bits, least significant byte first, and all ones for null.
    bytes: Bytes,
    timestamp_ms: i64,
    partition: Option<i32>,
    is_deferred: bool,
    /// Noted while its headers are in the CPU's cache. To read them again for each acknowledgement would slow a backlog.
    #[cfg_attr(not(feature = "traces"), expect(dead_code, reason = "no spans are made"))]
    has_sampled_trace: bool,
}

/// The name of the header by which a record waits for a schema's id. No event may have it.
pub(super) const DEFERRAL_HEADER: &str = "\0deferred";

/// The makings of a [`Record`], apart from its headers.
#[derive(Default)]
pub(crate) struct Parts<'a> {
    pub(crate) topic: &'a str,
    pub(crate) id: Option<&'a str>,
    pub(crate) key: Option<&'a [u8]>,
    pub(crate) partition_key: Option<&'a [u8]>,
    pub(crate) value: Option<&'a [u8]>,
    pub(crate) timestamp_ms: i64,
    pub(crate) partition: Option<i32>,
}

/// Cuts records out of shared chunks, so that a row costs no allocation. Records are freed in the order made.
#[derive(Default)]
pub(crate) struct RecordArena(BytesMut);

const VALUE_FIELD: usize = 4;
const NULL_LENGTH: u32 = u32::MAX;
const CHUNK_BYTES: usize = 64 * 1024;

impl RecordArena {
    pub(crate) fn build<'a>(
        &mut self,
        parts: &Parts<'a>,
        headers: impl Iterator<Item = (&'a str, Option<&'a [u8]>)> + Clone,
    ) -> Record {
        self.build_decoding(parts, false, headers)
    }

    /// With `is_value_hex`, the value is given as hex digits. Decoding it here spares a copy.
    pub(super) fn build_decoding<'a>(
        &mut self,
        parts: &Parts<'a>,
        is_value_hex: bool,
        headers: impl Iterator<Item = (&'a str, Option<&'a [u8]>)> + Clone,
    ) -> Record {
        let fixed =
            [Some(parts.topic.as_bytes()), parts.id.map(str::as_bytes), parts.key, parts.partition_key, parts.value];
        let fields = fixed.into_iter().chain(headers.flat_map(|(name, value)| [Some(name.as_bytes()), value]));
        let digits = if is_value_hex { parts.value } else { None };
        let size: usize = fields.clone().map(|field| 4 + field.map_or(0, <[u8]>::len)).sum();
        let size = size - digits.map_or(0, |digits| digits.len() / 2);
        if self.0.capacity() < size {
            // A large record gets a chunk of its own size, or up to half of each chunk would go to waste.
            self.0 = BytesMut::with_capacity(if size > CHUNK_BYTES / 8 { size } else { CHUNK_BYTES });
        }
        let (mut is_deferred, mut has_sampled_trace, mut header_name) = (false, false, None);
        for (index, field) in fields.enumerate() {
            if index > VALUE_FIELD && index % 2 == 1 {
                header_name = field;
                is_deferred |= field == Some(DEFERRAL_HEADER.as_bytes());
            } else if let Some(name) = header_name {
                has_sampled_trace |= is_sampled_trace(name, field);
            }
            if let Some(digits) = digits
                && index == VALUE_FIELD
            {
                self.0.put_u32_le((digits.len() / 2) as u32);
                let start = self.0.len();
                self.0.resize(start + digits.len() / 2, 0);
                hex::decode_to_slice(digits, &mut self.0[start..]).ok();
                continue;
            }
            // Postgres holds no value beyond 1 GiB.
            self.0.put_u32_le(field.map_or(NULL_LENGTH, |bytes| bytes.len() as u32));
            self.0.put_slice(field.unwrap_or_default());
        }
        // Even an empty rest of a large record's chunk would keep all of it alive.
        let bytes = if self.0.len() > CHUNK_BYTES { std::mem::take(&mut self.0) } else { self.0.split() };
        Record {
            bytes: bytes.freeze(),
            timestamp_ms: parts.timestamp_ms,
            partition: parts.partition,
            is_deferred,
            has_sampled_trace,
        }
    }
}

#[derive(Clone)]
struct Fields<'a>(&'a [u8]);

impl<'a> Iterator for Fields<'a> {
    type Item = Option<&'a [u8]>;

    fn next(&mut self) -> Option<Self::Item> {
        let (length, rest) = self.0.split_first_chunk()?;
        let (field, rest) = match u32::from_le_bytes(*length) {
            NULL_LENGTH => (None, rest),
            length => rest.split_at_checked(length as usize).map(|(field, rest)| (Some(field), rest))?,
        };
        self.0 = rest;
        Some(field)
    }
}

/// The lowest bit of the flags is in the 55th character of the header.
fn is_sampled_trace(name: &[u8], value: Option<&[u8]>) -> bool {
    let last_digit = || char::from(*value?.get(54)?).to_digit(16);
    name == b"traceparent" && last_digit().is_some_and(|digit| digit % 2 == 1)
}

fn text(field: Option<&[u8]>) -> Option<&str> {
    str::from_utf8(field?).ok()
}

impl Record {
    fn field(&self, index: usize) -> Option<&[u8]> {
        Fields(&self.bytes).nth(index).flatten()
    }

    /// Where the event is to go.
    pub fn topic(&self) -> &str {
        text(self.field(0)).unwrap_or_default()
    }

    /// The event's id, if its table has one. It is the same each time the event is sent.
    pub fn id(&self) -> Option<&str> {
        text(self.field(1))
    }

    /// The key: `dedup_key`, unless the table or the settings say otherwise.
    pub fn key(&self) -> Option<&[u8]> {
        self.field(2)
    }

    /// What the order is kept by: `partition_key`, or the key when that is null.
    pub fn partition_key(&self) -> Option<&[u8]> {
        self.field(3).or_else(|| self.key())
    }

    /// The payload. `None` is a tombstone.
    pub fn value(&self) -> Option<&[u8]> {
        self.field(VALUE_FIELD)
    }

    /// The headers in order, starting with `id`.
    pub fn headers(&self) -> impl Iterator<Item = (&str, Option<&[u8]>)> + Clone {
        let mut fields = Fields(&self.bytes).skip(5);
        std::iter::from_fn(move || Some((text(fields.next()?)?, fields.next()?)))
    }

    /// The same, without the cost of checking that the names are text.
    pub(crate) fn raw_headers(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        let mut fields = Fields(&self.bytes).skip(5);
        std::iter::from_fn(move || Some((fields.next()??, fields.next()?)))
    }

    /// When the event's transaction committed, in milliseconds since 1970.
    pub fn timestamp_ms(&self) -> i64 {
        self.timestamp_ms
    }

    /// The partition, if a column names one.
    pub(crate) fn partition(&self) -> Option<i32> {
        self.partition
    }

    /// The bytes that the record takes up, which is close to its size in Kafka.
    pub(crate) fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn stored_form(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn from_stored_form(bytes: &[u8], timestamp_ms: i64, partition: Option<i32>) -> Self {
        let record = Self {
            bytes: Bytes::copy_from_slice(bytes),
            timestamp_ms,
            partition,
            is_deferred: false,
            has_sampled_trace: false,
        };
        let is_deferred = record.headers().any(|(name, _)| name == DEFERRAL_HEADER);
        let has_sampled_trace = record.raw_headers().any(|(name, value)| is_sampled_trace(name, value));
        Self { is_deferred, has_sampled_trace, ..record }
    }

    /// Whether it has a `traceparent` whose flags say that it is sampled. That header may still be invalid.
    #[cfg(feature = "traces")]
    pub(crate) fn has_sampled_trace(&self) -> bool {
        self.has_sampled_trace
    }

    /// Whether its key or its value is yet to be encoded. It must not be sent so.
    pub(crate) fn is_deferred(&self) -> bool {
        self.is_deferred
    }

    fn parts(&self) -> Parts<'_> {
        Parts {
            topic: self.topic(),
            id: self.id(),
            key: self.key(),
            partition_key: self.field(3),
            value: self.value(),
            timestamp_ms: self.timestamp_ms,
            partition: self.partition,
        }
    }

    /// The same record for another topic.
    pub(crate) fn redirected(&self, topic: &str) -> Self {
        RecordArena(BytesMut::with_capacity(self.size() + topic.len()))
            .build(&Parts { topic, ..self.parts() }, self.headers())
    }

    /// The same record with this value in each header of this name.
    #[cfg(feature = "traces")]
    pub(crate) fn with_header_value(&self, name: &str, value: &[u8]) -> Self {
        let headers = self.headers().map(|(own, old)| (own, if own == name { Some(value) } else { old }));
        self.with_content(self.key(), self.value(), headers)
    }

    pub(super) fn with_content<'a>(
        &'a self,
        key: Option<&'a [u8]>,
        value: Option<&'a [u8]>,
        headers: impl Iterator<Item = (&'a str, Option<&'a [u8]>)> + Clone,
    ) -> Self {
        RecordArena(BytesMut::with_capacity(self.size())).build(&Parts { key, value, ..self.parts() }, headers)
    }
}

/// Leaves out the key, payload and headers, which may be personal data.
impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Record").field("topic", &self.topic()).field("id", &self.id()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_arena_keeps_no_hold_on_a_large_record() {
        let mut arena = RecordArena::default();
        let record = arena.build(&Parts { value: Some(&vec![0; 1 << 20]), ..Parts::default() }, std::iter::empty());
        assert!(record.bytes.is_unique());
    }
}
