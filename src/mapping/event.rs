//! An event on its way through the relay: where it came from, and what the mapping made of it.

use std::sync::Arc;

use pgwire_replication::Lsn;

use super::{Record, RowKey, RowTag, is_legal_topic};
use crate::error::{Reason, Result};
use crate::pgoutput::Column;

#[derive(Debug, Clone)]
pub(crate) struct Event {
    pub(crate) origin: Origin,
    pub(crate) content: Content,
    pub(crate) row_key: Option<RowKey>,
}

pub(crate) enum Mapped {
    Event(Event),
    NoEvent(UnsentRow),
}

/// A row that the relay does not send. The audit keeps a list of these, so that none is deleted as if it had been sent.
pub(crate) struct UnsentRow {
    pub(crate) origin: Origin,
    pub(crate) tag: RowTag,
    pub(crate) cause: UnsentCause,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum UnsentCause {
    /// It failed the table's `only`, or came with a mark already on it. The table may say otherwise, now or later.
    Excluded,
    /// One of the router's transforms dropped it.
    Dropped,
    /// Its transaction called `outbox_relay.no_events()`.
    Declared,
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Origin {
    /// The table's index in `outbox.tables`. A logical message has none.
    pub(crate) table: Option<u16>,
    /// Whether the table has status columns to keep true.
    pub(crate) has_status: bool,
    /// The transaction that wrote the event. A row that was read from the table has none.
    pub(crate) xid: Option<u32>,
    /// A replica that has replayed up to here shows the event's transaction.
    pub(crate) lsn: u64,
    /// The event's index in its transaction, or among the rows read from the table.
    pub(crate) ordinal: u64,
    pub(crate) commit_time_us: i64,
    pub(crate) serial: Serial,
    /// Its number among the held events, if it was read from there.
    pub(crate) held: Option<i64>,
    /// The time before which its row may not be sent, in microseconds since 1970.
    pub(crate) not_before_us: Option<i64>,
    /// Its number in `outbox_relay.scheduled_events`, if it was read because its time has come.
    pub(crate) scheduled: Option<i64>,
}

/// The row's value in the column that the audit follows.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Serial {
    /// It is null, or the audit follows no column.
    #[default]
    None,
    /// The row came without that column.
    Unknown,
    Value(i64),
}

impl Origin {
    /// Whether its row's time had not come at its commit.
    pub(crate) fn is_early(&self) -> bool {
        self.scheduled.is_none() && self.not_before_us.is_some_and(|time| time > self.commit_time_us)
    }

    /// Where the transaction's commit record starts.
    pub(crate) fn commit_lsn(&self) -> Lsn {
        Lsn(self.lsn.saturating_sub(1))
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Content {
    Record(Record),
    Unmappable(Arc<Unmappable>),
}

/// An event that gives no record. It is kept whole, so that it can be mapped again under other settings.
#[derive(Debug)]
pub(crate) struct Unmappable {
    pub(crate) reason: Reason,
    /// Whether Postgres failed to evaluate an expression on it.
    pub(crate) fails_expression: bool,
    pub(crate) id: Option<String>,
    pub(crate) topic: Option<String>,
    pub(crate) key: Option<Vec<u8>>,
    pub(crate) row: SourceRow,
    /// The values that were too large to be in `row`.
    pub(crate) cut: Option<CutValues>,
}

/// A row as Postgres sent it. A logical message is a row with one column, its content.
#[derive(Debug)]
pub(crate) struct SourceRow {
    pub(crate) columns: Arc<[Column]>,
    pub(crate) values: Vec<Option<Vec<u8>>>,
}

/// The index of a value that was cut from its row for its size, and its length in bytes.
pub(crate) type Cut = (usize, usize);

/// Where a row's cut values lie, one after another, until they are parked. This layer knows no files.
pub(crate) trait CutBytes: std::fmt::Debug + Send + Sync {
    fn read(&self, start: usize, buffer: &mut [u8]) -> Result<()>;
    /// Tells them from other bytes.
    fn digest(&self) -> Vec<u8>;
}

#[derive(Debug)]
pub(crate) struct CutValues {
    pub(crate) cuts: Vec<Cut>,
    pub(crate) bytes: Box<dyn CutBytes>,
    /// All of the row's text is still in the database's encoding.
    pub(crate) is_raw: bool,
}

impl CutValues {
    pub(crate) fn size(&self) -> usize {
        self.cuts.iter().map(|(_, bytes)| bytes).sum()
    }
}

impl Event {
    pub(crate) fn id(&self) -> Option<&str> {
        match &self.content {
            Content::Record(record) => record.id(),
            Content::Unmappable(bad) => bad.id.as_deref(),
        }
    }

    pub(crate) fn topic(&self) -> Option<&str> {
        match &self.content {
            Content::Record(record) => Some(record.topic()),
            Content::Unmappable(bad) => bad.topic.as_deref(),
        }
    }

    pub(crate) fn key(&self) -> Option<&[u8]> {
        match &self.content {
            Content::Record(record) => record.key(),
            Content::Unmappable(bad) => bad.key.as_deref(),
        }
    }

    /// The bytes that it has in a temporary file.
    pub(crate) fn cut_bytes(&self) -> usize {
        match &self.content {
            Content::Record(_) => 0,
            Content::Unmappable(bad) => bad.cut.as_ref().map_or(0, CutValues::size),
        }
    }

    /// It includes [`Self::cut_bytes`], so that what bounds the events in memory bounds their files too.
    pub(crate) fn size(&self) -> usize {
        let row_key = self.row_key.as_ref().map_or(0, |key| key.json().len());
        row_key
            + self.cut_bytes()
            + match &self.content {
                Content::Record(record) => record.size(),
                Content::Unmappable(bad) => {
                    bad.row.values.iter().map(|value| size_of_val(value) + value.as_ref().map_or(0, Vec::len)).sum()
                }
            }
    }

    /// Why it cannot be sent: the mapping's reason, or else the sink's refusal.
    pub(crate) fn reason(&self, refusal: &str) -> Reason {
        match &self.content {
            Content::Record(_) => Reason::plain(refusal),
            Content::Unmappable(bad) => bad.reason.clone(),
        }
    }

    /// Names the event for a person, without its key or payload. What is no legal topic may be any of the row's data.
    pub(crate) fn describe(&self) -> String {
        let shorten = |text: &str| text.chars().take(250).collect::<String>();
        let id = self.id().map_or_else(|| "an event".to_owned(), |id| format!("event {:?}", shorten(id)));
        self.topic()
            .filter(|topic| is_legal_topic(topic))
            .map_or(id.clone(), |topic| format!("{id} for topic {topic:?}"))
    }
}
