//! Writing events to the outbox.

use std::fmt;

use serde::Serialize;
use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};

use super::{Error, Transaction};

const ENQUEUE: &str = "
    select outbox_relay.enqueue(event ->> 0, (event ->> 1)::jsonb, event ->> 2, event ->> 3, nullif(event -> 4, '{}'))
    from jsonb_array_elements($1::jsonb) with ordinality as events (event, place) order by place";

/// An event to [`enqueue`].
#[derive(Clone)]
pub struct Event {
    topic: String,
    /// JSON text. `None` is a tombstone.
    payload: Option<String>,
    dedup_key: Option<String>,
    partition_key: Option<String>,
    headers: Map<String, Value>,
}

impl Event {
    /// An event whose payload is the JSON of `payload`.
    pub fn new(topic: impl Into<String>, payload: &(impl Serialize + ?Sized)) -> Result<Self, Error> {
        Ok(Self { payload: Some(serde_json::to_string(payload).map_err(Error::Payload)?), ..Self::tombstone(topic) })
    }

    /// An event without a payload, which deletes its key from a compacted topic.
    pub fn tombstone(topic: impl Into<String>) -> Self {
        Self { topic: topic.into(), payload: None, dedup_key: None, partition_key: None, headers: Map::new() }
    }

    /// Sets the record's key. The outbox takes each key once. Without one, the event's id is the key.
    #[must_use]
    pub fn dedup_key(self, key: impl Into<String>) -> Self {
        Self { dedup_key: Some(key.into()), ..self }
    }

    /// Sets what the order is kept by, usually the entity's id.
    #[must_use]
    pub fn partition_key(self, key: impl Into<String>) -> Self {
        Self { partition_key: Some(key.into()), ..self }
    }

    /// Adds a header. The name `id` is the relay's own, and a header of that name is not sent.
    #[must_use]
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.insert(name.into(), Value::String(value.into()));
        self
    }
}

/// Leaves out the keys, payload and headers, which may be personal data.
impl fmt::Debug for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Event").field("topic", &self.topic).finish_non_exhaustive()
    }
}

/// What became of an event.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Enqueued {
    /// It was inserted, and has this id.
    New(String),
    /// The outbox already has an event with its dedup key. Nothing was written, and the transaction goes on.
    Duplicate,
}

/// Writes an event to `outbox_messages`. It is published if and when the transaction commits.
pub async fn enqueue(transaction: impl Transaction, event: &Event) -> Result<Enqueued, Error> {
    let outcome = enqueue_all(transaction, std::slice::from_ref(event)).await?.pop();
    outcome.ok_or_else(|| Error::Database("the statement gave no row".into()))
}

/// Writes events in order, in one round trip, and says for each what became of it.
pub async fn enqueue_all(mut transaction: impl Transaction, events: &[Event]) -> Result<Vec<Enqueued>, Error> {
    let as_row =
        |event: &Event| json!([event.topic, event.payload, event.dedup_key, event.partition_key, event.headers]);
    let ids = transaction.values(ENQUEUE, &[&events.iter().map(as_row).collect::<Value>().to_string()]).await?;
    Ok(ids.into_iter().map(|id| id.map_or(Enqueued::Duplicate, Enqueued::New)).collect())
}

/// Derives a dedup key from what makes an event the same event, so that a retried request enqueues it once.
///
/// The key is the hex SHA-256 of the parts, each behind its length in bytes as a big-endian 64-bit number. That will
/// not change, and other languages can compute it too.
///
/// ```
/// use outbox_relay::client::dedup_key;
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
    hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect()
}
