//! An event as it arrives, and what tells it from the others.

use std::fmt;

use rdkafka::Message;
use rdkafka::message::Headers;
use serde::Deserialize;

use crate::{TypedEvent, dedup_key};

/// A record that a [`Consumer`](super::Consumer) has read.
#[derive(Clone)]
pub struct Received {
    pub(super) topic: String,
    pub(super) partition: i32,
    pub(super) offset: i64,
    pub(super) timestamp_ms: Option<i64>,
    pub(super) key: Option<Vec<u8>>,
    pub(super) value: Option<Vec<u8>>,
    pub(super) headers: Vec<(String, Option<Vec<u8>>)>,
}

impl Received {
    pub(super) fn of(message: &impl Message) -> Self {
        let mut headers = Vec::new();
        if let Some(all) = message.headers() {
            for place in 0..all.count() {
                // rdkafka panics at a name that is not UTF-8, which Kafka's protocol forbids. Such a header is left out.
                let header = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| all.try_get(place)));
                if let Ok(Some(header)) = header {
                    headers.push((header.key.to_owned(), header.value.map(<[u8]>::to_vec)));
                }
            }
        }
        Self {
            topic: message.topic().to_owned(),
            partition: message.partition(),
            offset: message.offset(),
            timestamp_ms: message.timestamp().to_millis(),
            key: message.key().map(<[u8]>::to_vec),
            value: message.payload().map(<[u8]>::to_vec),
            headers,
        }
    }

    /// The payload, read as JSON. A tombstone reads as `null`.
    pub fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T, serde_json::Error> {
        serde_json::from_slice(self.value().unwrap_or(b"null"))
    }

    /// Whether it has the type of this [`TypedEvent`].
    pub fn is<T: TypedEvent>(&self) -> bool {
        self.event_type() == Some(T::TYPE)
    }

    /// The header `id`.
    pub fn id(&self) -> Option<&str> {
        str::from_utf8(self.header("id")?).ok()
    }

    /// The header `type`.
    pub fn event_type(&self) -> Option<&str> {
        str::from_utf8(self.header("type")?).ok()
    }

    /// The value of the first header of this name.
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        self.headers().find(|header| header.0 == name)?.1
    }

    /// Every header, in order.
    pub fn headers(&self) -> impl Iterator<Item = (&str, Option<&[u8]>)> {
        self.headers.iter().map(|(name, value)| (name.as_str(), value.as_deref()))
    }

    /// The record's key.
    pub fn key(&self) -> Option<&[u8]> {
        self.key.as_deref()
    }

    /// The payload. `None` is a tombstone.
    pub fn value(&self) -> Option<&[u8]> {
        self.value.as_deref()
    }

    /// The topic.
    pub fn topic(&self) -> &str {
        &self.topic
    }

    /// The partition.
    pub fn partition(&self) -> i32 {
        self.partition
    }

    /// The offset. A duplicate has another.
    pub fn offset(&self) -> i64 {
        self.offset
    }

    /// The record's timestamp, in milliseconds since 1970.
    pub fn timestamp_ms(&self) -> Option<i64> {
        self.timestamp_ms
    }

    /// Its key in the inbox. This is stored, so it must not change between releases.
    ///
    /// A uuid stands for itself. Any other id, such as 1, comes from every table and database, so it is taken together
    /// with the content. Without an id, only the same place in the same topic is the same event.
    pub(super) fn inbox_key(&self) -> String {
        if let Some(id) = self.id().filter(|id| is_uuid(id)) {
            return id.to_owned();
        }
        let place = format!("{} {} {}", self.partition, self.offset, self.timestamp_ms.unwrap_or(-1));
        let identity = self.header("id").filter(|id| !id.is_empty()).unwrap_or(place.as_bytes());
        let content = [self.key(), self.value(), self.header("type")].map(Option::unwrap_or_default);
        dedup_key([self.topic.as_bytes(), identity].into_iter().chain(content))
    }
}

fn is_uuid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
}

/// Leaves out the key, payload and headers, which may be personal data.
impl fmt::Debug for Received {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { topic, partition, offset, .. } = self;
        f.debug_struct("Received")
            .field("topic", topic)
            .field("partition", partition)
            .field("offset", offset)
            .finish_non_exhaustive()
    }
}
