//! One event's span, by OpenTelemetry's conventions for messaging.

use std::time::{Duration, SystemTime};

use opentelemetry::trace::{SpanContext, SpanId, SpanKind, Status, TraceFlags, TraceId};
use opentelemetry::{InstrumentationScope, KeyValue};
use opentelemetry_sdk::trace::SpanData;

use super::trace_parent::{self, TraceParent};
use crate::mapping::Record;

/// The W3C lets a longer `tracestate` be dropped.
const MOST_STATE_BYTES: usize = 512;
const MOST_ID_CHARACTERS: usize = 200;

/// It has neither the key nor the payload, which may be personal data.
pub(super) struct Span {
    parent: TraceParent,
    id: [u8; 8],
    state: String,
    topic: String,
    event_id: Option<String>,
    /// `None` for a tombstone.
    value_bytes: Option<usize>,
    database: String,
    is_kafka: bool,
    is_refused: bool,
    commit_time_us: i64,
    ended_at: SystemTime,
}

/// What the relay knows of an event beyond its record.
pub(super) struct Sending<'a> {
    pub(super) database: &'a str,
    pub(super) commit_time_us: i64,
    pub(super) is_kafka: bool,
    pub(super) is_refused: bool,
}

impl Span {
    /// It ends now.
    pub(super) fn new(parent: TraceParent, record: &Record, sending: &Sending<'_>) -> Self {
        let state = trace_parent::header(record, "tracestate").filter(|state| state.len() <= MOST_STATE_BYTES);
        Self {
            parent,
            // An event can be refused many times, and still be acknowledged in the end.
            id: if sending.is_refused { fastrand::u64(1..).to_be_bytes() } else { parent.own_span_id(record) },
            state: String::from_utf8_lossy(state.unwrap_or_default()).into_owned(),
            topic: record.topic().to_owned(),
            event_id: record.id().map(|id| id.chars().take(MOST_ID_CHARACTERS).collect()),
            value_bytes: record.value().map(<[u8]>::len),
            database: sending.database.to_owned(),
            is_kafka: sending.is_kafka,
            is_refused: sending.is_refused,
            commit_time_us: sending.commit_time_us,
            ended_at: SystemTime::now(),
        }
    }

    pub(super) fn into_data(self, scope: &InstrumentationScope) -> SpanData {
        let name = format!("send {}", self.topic);
        let mut attributes = vec![
            KeyValue::new("messaging.system", if self.is_kafka { "kafka" } else { "outbox-relay" }),
            KeyValue::new("messaging.operation.name", "send"),
            KeyValue::new("messaging.operation.type", "send"),
            KeyValue::new("messaging.destination.name", self.topic),
            KeyValue::new("db.namespace", self.database),
            match self.value_bytes {
                Some(bytes) => KeyValue::new("messaging.message.body.size", bytes as i64),
                None => KeyValue::new("messaging.kafka.message.tombstone", true),
            },
        ];
        attributes.extend(self.event_id.map(|id| KeyValue::new("messaging.message.id", id)));
        if self.is_refused {
            attributes.push(KeyValue::new("error.type", "refused"));
        }
        let committed_at = SystemTime::UNIX_EPOCH + Duration::from_micros(self.commit_time_us.max(0).cast_unsigned());
        SpanData {
            span_context: SpanContext::new(
                TraceId::from_bytes(self.parent.trace_id),
                SpanId::from_bytes(self.id),
                TraceFlags::new(self.parent.flags),
                false,
                self.state.parse().unwrap_or_default(),
            ),
            parent_span_id: SpanId::from_bytes(self.parent.span_id),
            parent_span_is_remote: true,
            span_kind: SpanKind::Producer,
            name: name.into(),
            // The database's clock may be ahead of ours.
            start_time: committed_at.min(self.ended_at),
            end_time: self.ended_at,
            attributes,
            dropped_attributes_count: 0,
            events: Default::default(),
            links: Default::default(),
            // The refusal's own words may quote the record.
            status: if self.is_refused { Status::error("the record was refused") } else { Status::Unset },
            instrumentation_scope: scope.clone(),
        }
    }
}
