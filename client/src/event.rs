//! An event, and what the relay or Postgres would not take in one.

use std::borrow::Cow;
use std::fmt;
use std::time::SystemTime;

use serde::Serialize;
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use crate::{Error, text_forms};

/// An event to [`enqueue`](crate::enqueue). [`TypedEvent`](crate::TypedEvent) makes one from a type of yours.
#[derive(Clone)]
pub struct Event {
    pub(crate) table: Option<String>,
    topic: String,
    body: Body,
    dedup_key: Option<String>,
    partition_key: Option<String>,
    headers: Map<String, Value>,
    not_before: Option<SystemTime>,
    event_type: Option<String>,
}

#[derive(Clone)]
enum Body {
    Json(String),
    Bytes(Vec<u8>),
    Tombstone,
}

impl Event {
    /// An event whose payload is the JSON of `payload`. A `Vec<u8>` gives a JSON array of numbers: see [`Self::bytes`].
    pub fn new(topic: impl Into<String>, payload: &(impl Serialize + ?Sized)) -> Result<Self, Error> {
        Ok(Self { body: Body::Json(serde_json::to_string(payload).map_err(Error::Payload)?), ..Self::tombstone(topic) })
    }

    /// An event whose record has exactly these bytes as its value, as for Protobuf or Avro. The table's payload column
    /// must be a `bytea`.
    pub fn bytes(topic: impl Into<String>, payload: impl Into<Vec<u8>>) -> Self {
        Self { body: Body::Bytes(payload.into()), ..Self::tombstone(topic) }
    }

    /// An event without a payload, which deletes its key from a compacted topic.
    pub fn tombstone(topic: impl Into<String>) -> Self {
        Self {
            table: None,
            topic: topic.into(),
            body: Body::Tombstone,
            dedup_key: None,
            partition_key: None,
            headers: Map::new(),
            not_before: None,
            event_type: None,
        }
    }

    /// Sets what makes this the same event as another. The table takes each key once, **whatever the topic**, so a key
    /// must name the event and not only its entity. In the default table it is also the record's key.
    ///
    /// A unique index refuses the repeat: that of the key's column, or on Debezium's layout that of the id, which is
    /// then derived from the topic and this key. There, an event with neither a partition key nor a type is a repeat
    /// only if its payload is the same too. A table with neither index takes the repeat.
    #[must_use]
    pub fn dedup_key(self, key: impl Into<String>) -> Self {
        Self { dedup_key: Some(key.into()), ..self }
    }

    /// Sets what the order is kept by, usually the entity's id. On Debezium's layout it is the `aggregateid`.
    #[must_use]
    pub fn partition_key(self, key: impl Into<String>) -> Self {
        Self { partition_key: Some(key.into()), ..self }
    }

    /// Adds a header. The name `id` is the relay's own, and enqueueing an event that has it is an error.
    #[must_use]
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.insert(name.into(), Value::String(value.into()));
        self
    }

    /// Sets the header `type`, and the column `type` if the table has one.
    #[must_use]
    pub fn event_type(self, name: impl Into<String>) -> Self {
        Self { event_type: Some(name.into()), ..self }
    }

    /// Keeps the event back until this time, by the database's clock. The table needs the column `not_before`.
    #[must_use]
    pub fn not_before(self, time: impl Into<SystemTime>) -> Self {
        Self { not_before: Some(time.into()), ..self }
    }

    /// Chooses a table in place of `outbox_messages`. The name is read as in SQL, so it may have a schema and quotes.
    #[must_use]
    pub fn table(self, name: impl Into<String>) -> Self {
        Self { table: Some(name.into()), ..self }
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let is_legal = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'_' | b'-');
        if !(1..=249).contains(&self.topic.len())
            || matches!(&*self.topic, "." | "..")
            || !self.topic.bytes().all(is_legal)
        {
            return Err(Error::IllegalTopic(self.topic.clone()));
        }
        if self.headers.contains_key("id") {
            return Err(Error::ReservedHeader);
        }
        let has_nul = |text: Option<&str>| text.is_some_and(|text| text.contains('\0'));
        let parts = [
            ("payload", matches!(&self.body, Body::Json(json) if escapes_nul(json))),
            ("dedup key", has_nul(self.dedup_key.as_deref())),
            ("partition key", has_nul(self.partition_key.as_deref())),
            ("headers", self.headers.iter().any(|(name, value)| name.contains('\0') || has_nul(value.as_str()))),
            ("type", has_nul(self.event_type.as_deref())),
            ("table's name", has_nul(self.table.as_deref())),
        ];
        parts.into_iter().find(|(_, is_bad)| *is_bad).map_or(Ok(()), |(part, _)| Err(Error::Nul(part)))
    }

    /// The arguments of `outbox_relay.insert_event`, from the topic on.
    pub(crate) fn arguments(&self) -> [Option<Cow<'_, str>>; 8] {
        let (json, bytes) = match &self.body {
            Body::Json(json) => (Some(json.into()), None),
            Body::Bytes(bytes) => (None, Some(text_forms::bytea(bytes).into())),
            Body::Tombstone => (None, None),
        };
        [
            Some(self.topic.as_str().into()),
            json,
            self.dedup_key.as_deref().map(Cow::from),
            self.partition_key.as_deref().map(Cow::from),
            (!self.headers.is_empty()).then(|| Value::from(self.headers.clone()).to_string().into()),
            self.not_before.map(|time| text_forms::timestamp(time).into()),
            self.event_type.as_deref().map(Cow::from),
            bytes,
        ]
    }
}

/// `\u0000` is a NUL unless its backslash is itself escaped.
fn escapes_nul(json: &str) -> bool {
    json.contains("\\u0000") && json.replace("\\\\", "").contains("\\u0000")
}

/// Leaves out the keys, payload and headers, which may be personal data.
impl fmt::Debug for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Event").field("topic", &self.topic).finish_non_exhaustive()
    }
}

/// Derives a dedup key from what makes an event the same event, so that a retried request enqueues it once.
///
/// The key is the hex SHA-256 of the parts, each behind its length in bytes as a big-endian 64-bit number. That will
/// not change, and other languages can compute it too.
///
/// ```
/// use outbox_relay_client::dedup_key;
///
/// assert_eq!(dedup_key(["order", "7", "placed"]), "a01fca313c6566d2784e663aefa50b8811e15d1fa86cb752414eab39bd0e00e2");
/// assert_ne!(dedup_key(["ab", "c"]), dedup_key(["a", "bc"]));
/// ```
pub fn dedup_key(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> String {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.as_ref().len() as u64).to_be_bytes());
        hash.update(part);
    }
    hex::encode(hash.finalize())
}
