//! A row or a record, as hashes.

use std::collections::HashSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use crate::admin::replay::ADDED_HEADERS;
use crate::admin::selectors::unwrapped;
use crate::config::Partitioner;
use crate::mapping::{Record, Rules, cloudevents};
use crate::sink::kafka::partition_hash;
use crate::sink::kafka::reading::Stored;

/// Past this many, further names are not compared.
const MOST_HEADER_NAMES: usize = 10_000;

pub(super) fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

/// What Postgres says of a row's delivery.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::admin) enum RowStatus {
    #[default]
    Delivered,
    Pending,
    Parked,
    Held,
    /// Its transaction called `no_events`. It may have been moved, and then have a record all the same.
    NoEvent,
    Discarded,
    Redirected,
    Scheduled,
    OtherCluster,
    OtherTopic,
    MaybeMoved,
}

impl RowStatus {
    const ALL: [Self; 11] = [
        Self::Delivered,
        Self::Pending,
        Self::Parked,
        Self::Held,
        Self::NoEvent,
        Self::Discarded,
        Self::Redirected,
        Self::Scheduled,
        Self::OtherCluster,
        Self::OtherTopic,
        Self::MaybeMoved,
    ];
}

/// How a row's partition is chosen.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::admin) enum Route {
    #[default]
    Any,
    Hashed(u32),
    Exactly(u32),
}

impl Route {
    pub(in crate::admin) fn of(record: &Record, partitioner: Partitioner) -> Self {
        match (record.partition(), record.partition_key()) {
            (Some(partition), _) => Self::Exactly(partition.cast_unsigned()),
            (None, Some(key)) => Self::Hashed(partition_hash(key, partitioner)),
            (None, None) => Self::Any,
        }
    }

    /// Whether it can give this partition, in a topic that has this many.
    pub(in crate::admin) fn may_lead_to(self, partition: usize, partitions: usize) -> bool {
        self.among(partitions).is_none_or(|own| own == partition)
    }

    /// The partition, in a topic that has this many.
    pub(in crate::admin) fn among(self, partitions: usize) -> Option<usize> {
        match self {
            Self::Any => None,
            Self::Hashed(hash) => (hash as usize).checked_rem(partitions),
            Self::Exactly(partition) => Some(partition as usize),
        }
    }
}

pub(super) fn bucket_by_id(digest: &Digest) -> u64 {
    digest.id.unwrap_or(digest.body)
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Digest {
    /// Of the `id` header. Like the next two, it takes in the topic.
    pub(super) id: Option<u64>,
    pub(super) key: u64,
    /// Of the key and the value.
    pub(super) body: u64,
    /// The same, or that of what its JSON says. A row and a record that no id pairs are compared by this.
    pub(super) meaning: u64,
    pub(super) headers: u64,
    pub(super) topic: u32,
    /// A record's partition.
    pub(super) partition: i32,
    /// A record's offset, or a row's position in insertion order.
    pub(super) position: i64,
    /// A record's timestamp, or the latest that a row can be from.
    pub(super) time_ms: Option<i64>,
    pub(super) is_tombstone: bool,
    /// Finds a row again at another reading. It and all that follows are only for rows.
    pub(super) tag: u64,
    /// The earliest that the row can have been written.
    pub(super) written_us: Option<i64>,
    pub(super) route: Route,
    pub(super) status: RowStatus,
    /// Any other row is read only for what it says of those that are.
    pub(super) is_chosen: bool,
    /// It waited for its time, so its position does not tell what was sent before it.
    pub(super) is_delayed: bool,
}

impl Digest {
    pub(super) const BYTES: usize = 96;
    /// The topic of a row that gives no record.
    pub(super) const NO_TOPIC: u32 = u32::MAX;

    pub(super) fn of_record(topic: u32, stored: &Stored<'_>, names: &HeaderNames) -> Self {
        let digest = Self::of(topic, stored.key(), stored.value(), stored.headers(), |name| names.contains(name));
        Self { partition: stored.partition(), position: stored.offset(), time_ms: stored.timestamp_ms(), ..digest }
    }

    pub(super) fn of<'a>(
        topic: u32,
        key: Option<&[u8]>,
        value: Option<&[u8]>,
        headers: impl Iterator<Item = (&'a str, Option<&'a [u8]>)>,
        mut is_compared: impl FnMut(&str) -> bool,
    ) -> Self {
        let key = hash((topic, key));
        let body = hash((key, cloudevents::comparable(value)));
        let mut digest = Self { key, body, meaning: body, topic, is_tombstone: value.is_none(), ..Self::default() };
        for (name, value) in headers.take_while(|(name, _)| *name != ADDED_HEADERS) {
            match name {
                // The wrong converter shows as a difference.
                "id" if value.is_some_and(|id| unwrapped(id).len() < id.len()) => {
                    digest.id = digest.id.or(value.map(|id| hash((topic, unwrapped(id)))));
                    digest.headers = digest.headers.wrapping_add(hash(value));
                }
                "id" => digest.id = digest.id.or(value.map(|id| hash((topic, id)))),
                // It differs between the stream and a resend.
                "lsn" => {}
                _ if is_compared(name) => digest.headers = digest.headers.wrapping_add(hash((name, value))),
                _ => {}
            }
        }
        digest
    }

    /// The same for a row and its record.
    pub(super) fn content(&self) -> u64 {
        hash((self.id, self.body, self.headers))
    }

    /// `now()` is the same throughout a transaction. A date in whole milliseconds may be so for two.
    pub(super) fn shares_transaction_with(&self, other: &Self) -> bool {
        self.written_us == other.written_us && self.written_us.is_some_and(|written| written % 1000 != 0)
    }

    pub(super) fn encode(&self) -> impl Iterator<Item = u8> {
        let (route_kind, route) = match self.route {
            Route::Any => (0, 0),
            Route::Hashed(hash) => (1, hash),
            Route::Exactly(partition) => (2, partition),
        };
        let flags = [
            self.id.is_some().into(),
            self.time_ms.is_some().into(),
            self.written_us.is_some().into(),
            self.is_tombstone.into(),
            self.is_chosen.into(),
            self.status as u8,
            route_kind,
            self.is_delayed.into(),
        ];
        let words = [
            self.id.unwrap_or(0),
            self.key,
            self.body,
            self.meaning,
            self.headers,
            u64::from(self.topic) << 32 | u64::from(self.partition.cast_unsigned()),
            self.position.cast_unsigned(),
            self.time_ms.unwrap_or(0).cast_unsigned(),
            self.tag,
            self.written_us.unwrap_or(0).cast_unsigned(),
            route.into(),
            u64::from_ne_bytes(flags),
        ];
        words.into_iter().flat_map(u64::to_ne_bytes)
    }

    pub(super) fn decode(bytes: &[u8; Self::BYTES]) -> Self {
        let [id, key, body, meaning, headers, whereabouts, position, time_ms, tag, written_us, route, flags] =
            std::array::from_fn(|word| u64::from_ne_bytes(bytes.as_chunks().0[word]));
        let [has_id, has_time, is_dated, is_tombstone, is_chosen, status, route_kind, is_delayed] = flags.to_ne_bytes();
        Self {
            id: (has_id == 1).then_some(id),
            key,
            body,
            meaning,
            headers,
            topic: (whereabouts >> 32) as u32,
            partition: (whereabouts as u32).cast_signed(),
            position: position.cast_signed(),
            time_ms: (has_time == 1).then_some(time_ms.cast_signed()),
            is_tombstone: is_tombstone == 1,
            tag,
            written_us: (is_dated == 1).then_some(written_us.cast_signed()),
            route: [Route::Any, Route::Hashed(route as u32), Route::Exactly(route as u32)][usize::from(route_kind)],
            status: RowStatus::ALL[usize::from(status)],
            is_chosen: is_chosen == 1,
            is_delayed: is_delayed == 1,
        }
    }
}

/// The names of the headers that rows have. Another producer may add its own to a record, and those are no difference.
#[derive(Clone)]
pub(super) struct HeaderNames {
    names: HashSet<String>,
    /// In Debezium's place, a header that the relay would not send is a difference too.
    has_debeziums: bool,
    /// The relay gives these other values at each sending.
    unsteady: Vec<&'static str>,
}

impl HeaderNames {
    pub(super) fn new(rules: &Rules) -> Self {
        let time = rules.cloudevents.is_some().then_some(cloudevents::TIME_HEADER);
        let unsteady = time.into_iter().chain(rules.is_trace_parent.then_some("traceparent")).collect();
        Self { names: HashSet::new(), has_debeziums: rules.router.is_some(), unsteady }
    }

    pub(super) fn contains(&self, name: &str) -> bool {
        let is_incidental = || name.starts_with("__") || ["traceparent", "tracestate", "baggage"].contains(&name);
        self.names.contains(name) || self.has_debeziums && !is_incidental() && !self.unsteady.contains(&name)
    }

    /// Returns whether the name is among them now.
    pub(super) fn add(&mut self, name: &str) -> bool {
        self.contains(name)
            || !self.unsteady.contains(&name)
                && self.names.len() < MOST_HEADER_NAMES
                && self.names.insert(name.to_owned())
    }
}
