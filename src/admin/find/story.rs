//! What is known of one event.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use serde_json::{Map, Value};

use crate::admin::selectors::unwrapped;
use crate::admin::verify::Identity;
use crate::mapping::cloudevents::{TIME_HEADER, comparable};
use crate::mapping::{Record, RowKey};
use crate::sink::kafka::reading::Stored;

const MOST_COPIES: usize = 100;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum State {
    Pending,
    Scheduled,
    Held,
    Parked,
    Sent,
    /// Its dead letter was discarded.
    Discarded,
    /// Its row is no event.
    NoEvent,
    /// No copy was found, and either no relay keeps a state for its table, or its row is neither marked nor known to be waiting.
    #[default]
    Unknown,
}

impl State {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Scheduled => "scheduled",
            Self::Held => "held",
            Self::Parked => "parked",
            Self::Sent => "sent",
            Self::Discarded => "discarded",
            Self::NoEvent => "no_event",
            Self::Unknown => "unknown",
        }
    }
}

#[derive(Default)]
pub(crate) struct Story {
    pub(crate) state: State,
    /// Why it is in that state, or how it came to be.
    pub(crate) reason: Option<String>,
    pub(crate) id: Option<String>,
    pub(crate) key: Option<Vec<u8>>,
    pub(crate) topic: Option<String>,
    pub(crate) table: Option<String>,
    /// The columns that name its row. `None` if it has no row any more, or never had one.
    pub(crate) row: Option<Map<String, Value>>,
    pub(crate) written_ms: Option<i64>,
    pub(crate) not_before_ms: Option<i64>,
    pub(crate) dead_letter: Option<i64>,
    pub(crate) copies: Vec<Copy>,
    /// The command that tells why it has no copy, if it should have one.
    pub(crate) verify_command: Option<String>,
    /// What was asked for is its id, or the primary key that serves as one.
    pub(super) is_named: bool,
    pub(super) row_key: Option<RowKey>,
    pub(super) identity: Option<Identity>,
    /// Its state is that of an event with its topic and key, which may be another.
    pub(super) is_guessed: bool,
    /// Nothing certain says that it is unsent, so a copy proves it sent even without an id.
    pub(super) is_settled_by_content: bool,
    /// What its row gives today.
    pub(super) record: Option<Record>,
    /// Another database may have sent an event with its id to its topic.
    pub(super) has_shared_id: bool,
    /// Where it may have been sent.
    pub(super) topics: BTreeSet<String>,
    /// Its records are stamped with one of these times, or a little later, unless they were late or replayed.
    pub(super) times_ms: Vec<i64>,
}

pub(crate) struct Copy {
    pub(crate) topic: String,
    pub(crate) partition: i32,
    pub(crate) offset: i64,
    pub(crate) time_ms: Option<i64>,
    /// Its value is not the one that the row gives today.
    pub(crate) differs: bool,
    /// `replay --header` sent it.
    pub(crate) is_replay: bool,
}

impl Story {
    pub(super) fn rank(&self, wanted: &str) -> impl Ord + use<> {
        let has_id = self.is_named || self.id.as_deref().is_some_and(|id| id.eq_ignore_ascii_case(wanted));
        let time_ms = self.written_ms.or_else(|| self.copies.first()?.time_ms);
        Reverse((has_id, self.table.is_some(), time_ms))
    }

    /// The id alone does not tell, since another table or another database may use it too.
    pub(super) fn owns(&self, stored: &Stored<'_>) -> bool {
        if self.has_shared_id && (self.key.as_deref() != stored.key() || !self.has_content_of(stored)) {
            return false;
        }
        let Some(record) = &self.record else {
            return match (&self.id, stored.id()) {
                (Some(own), Some(id)) => own.as_bytes() == unwrapped(id),
                (own, id) => {
                    own.is_none() && id.is_none() && self.table.is_some() && self.key.as_deref() == stored.key()
                }
            };
        };
        if record.key() != stored.key() {
            return false;
        }
        match (record.headers().find(|(name, _)| *name == "id").and_then(|(_, id)| id), stored.id()) {
            (Some(own), Some(id)) => unwrapped(own) == unwrapped(id),
            _ => !self.differs_from(stored),
        }
    }

    /// Whether the value and the headers are those that its row gives, as far as it gives any.
    fn has_content_of(&self, stored: &Stored<'_>) -> bool {
        let is_steady = |(name, _): &(&str, _)| !["id", "lsn", TIME_HEADER, "traceparent"].contains(name);
        let mut headers = self.record.iter().flat_map(Record::headers).filter(is_steady);
        !self.differs_from(stored) && headers.all(|own| stored.headers().any(|header| header == own))
    }

    /// Says so if nothing in its copies tells that this database sent them.
    pub(super) fn doubt_copies(&mut self, database: &str, verify_command: &str) {
        let names_database = |(_, value): (&str, Option<&[u8]>)| {
            value.is_some_and(|value| String::from_utf8_lossy(value).contains(database))
        };
        if self.has_shared_id
            && !self.copies.is_empty()
            && !self.record.iter().flat_map(Record::headers).any(names_database)
        {
            let doubt = format!(
                "If another database has an event with the same id and content, a copy may be that one's. \
                {verify_command} compares the databases."
            );
            self.reason = Some(self.reason.take().map_or_else(|| doubt.clone(), |reason| format!("{reason} {doubt}")));
        }
    }

    fn differs_from(&self, stored: &Stored<'_>) -> bool {
        self.record.as_ref().is_some_and(|record| comparable(record.value()) != comparable(stored.value()))
    }

    /// Returns false if it has too many already.
    pub(super) fn add_copy(&mut self, topic: &str, stored: &Stored<'_>) -> bool {
        let differs = self.differs_from(stored);
        // What the relay stores of its progress is a second behind. But a copy without an id may be an earlier event's.
        let is_open = self.is_guessed || matches!(self.state, State::Pending | State::Unknown);
        let is_proof = self.is_settled_by_content || self.id.is_some() && stored.id().is_some();
        if !differs && is_open && is_proof && self.topic.as_deref() == Some(topic) {
            self.state = State::Sent;
            self.reason = None;
        }
        let copy = Copy {
            topic: topic.to_owned(),
            partition: stored.partition(),
            offset: stored.offset(),
            time_ms: stored.timestamp_ms(),
            differs,
            is_replay: stored.headers().any(|(name, _)| name == crate::admin::replay::ADDED_HEADERS),
        };
        let has_room = self.copies.len() < MOST_COPIES;
        if has_room {
            let place =
                self.copies.partition_point(|other| (other.time_ms, other.offset) <= (copy.time_ms, copy.offset));
            self.copies.insert(place, copy);
        }
        has_room
    }
}
