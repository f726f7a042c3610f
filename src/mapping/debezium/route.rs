//! One row through the router.

use std::borrow::Cow;
use std::sync::Arc;

use super::columns::{self, Reader};
use super::connect::avro::{self, Destination};
use super::connect::data::{Kind, Schema, Value};
use super::connect::transform::{Header, Message, Transform};
use super::connect::{java, properties};
use super::expand::expand;
use super::{Encoding, Format, RecordPart, Router, TopicRule};
use crate::error::Reason;
use crate::mapping::draft::{Draft, ValueKind};
use crate::mapping::schemas::{Schemas, Side, Unmapped, ValueFormat};
use crate::mapping::{Definition, Role, types};
use crate::pgoutput::Column;

/// The W3C's headers, in the order that OpenTelemetry writes them.
const TRACING_HEADERS: [&str; 3] = ["traceparent", "tracestate", "baggage"];

/// The router's settings, resolved against one table's columns.
#[derive(Debug)]
pub(crate) struct Routing {
    router: Arc<Router>,
    table: String,
    /// These two are the router's, with the database's name filled in.
    topic_rule: Option<TopicRule>,
    transforms: Vec<Transform>,
    unrouted_topic: String,
    /// What an envelope's schema name starts with.
    schema_namespace: String,
    payload_name: String,
    payload: Reader,
    id: Option<Reader>,
    key: Option<Reader>,
    placed: Vec<(RecordPart, String, Reader)>,
    timestamp: Option<usize>,
    schema_version: Option<usize>,
    tracing: Option<usize>,
}

/// An event that has been routed and transformed.
struct Unencoded<'a> {
    message: Message<'a>,
    key: Value,
    partition: Option<i32>,
}

impl Routing {
    pub(crate) fn new(
        router: &Arc<Router>,
        definition: &Definition,
        columns: &[Column],
        index_of: impl Fn(Role) -> Option<usize>,
    ) -> Result<Self, String> {
        let Definition { name, database, declarations, .. } = definition;
        let table = &name.plain();
        let reader = |index: usize| {
            let column = &columns[index];
            Reader::new(index, column, &declarations.get(&column.name).cloned().unwrap_or_default(), router.types)
        };
        let position = |name: &str| columns.iter().position(|column| column.name == name);
        let find = |setting: &str, name: &Option<String>, fits: fn(u32) -> bool| {
            let missing = |name| format!("the table has no column {name:?} of a type that suits router.{setting}");
            name.as_ref()
                .map(|name| position(name).filter(|&index| fits(columns[index].type_oid)).ok_or_else(|| missing(name)))
                .transpose()
        };
        let mut placed = Vec::new();
        for placement in router
            .placements
            .iter()
            .filter(|placement| !router.ignores_missing_placements || position(&placement.column).is_some())
        {
            let fits = if placement.part == RecordPart::Partition { types::is_integer } else { |_| true };
            let index = find("placements", &Some(placement.column.clone()), fits)?;
            placed
                .extend(index.map(reader).transpose()?.map(|reader| (placement.part, placement.alias.clone(), reader)));
        }
        let namespace = format!("{}.{table}", router.schema_prefix);
        let payload = index_of(Role::Payload).ok_or("the table has no payload column")?;
        Ok(Self {
            router: router.clone(),
            table: table.to_owned(),
            topic_rule: router.topic_rule.as_ref().map(|rule| rule.in_database(database)),
            transforms: router.transforms.iter().map(|transform| transform.in_database(database)).collect(),
            unrouted_topic: router.unrouted_topic(table),
            schema_namespace: if router.adjusts_schema_names { java::avro_name(&namespace, true) } else { namespace },
            payload_name: columns[payload].name.clone(),
            payload: reader(payload)?,
            id: index_of(Role::Id).map(reader).transpose()?,
            key: index_of(Role::Key).map(reader).transpose()?,
            placed,
            timestamp: find("timestamp_column", &router.timestamp_column, types::is_time)?,
            schema_version: find("schema_version_column", &router.schema_version_column, types::is_integer)?,
            tracing: router.tracing_column.as_deref().and_then(position),
        })
    }

    /// The columns that it reads beyond those with a role.
    pub(crate) fn indexes(&self) -> impl Iterator<Item = usize> {
        self.placed
            .iter()
            .map(|(_, _, reader)| reader.index)
            .chain([self.timestamp, self.schema_version, self.tracing].into_iter().flatten())
    }

    /// `None` if no rule is set.
    pub(crate) fn topic(&self, routing_value: &[u8]) -> Option<String> {
        self.topic_rule.as_ref().map(|rule| rule.apply(&String::from_utf8_lossy(routing_value)))
    }

    /// Gives a draft the router's topic, key, value and headers. Returns whether the event is kept.
    ///
    /// `admit` hands out the schemas only for a topic that is allowed, so that none is registered for another.
    pub(in crate::mapping) fn apply<'s>(
        &self,
        draft: &mut Draft<'_>,
        row: &[Option<&[u8]>],
        routing_value: &[u8],
        commit_time_us: i64,
        admit: impl FnOnce(Option<&[u8]>) -> Result<Option<&'s Schemas>, Reason>,
    ) -> Result<bool, Unmapped> {
        let topic = draft.topic.as_deref().unwrap_or_default();
        let Some(event) = self.route(row, routing_value, topic, draft.timestamp_ms)? else { return Ok(false) };
        draft.topic = Some(event.message.topic.as_bytes().to_vec().into());
        let schemas = admit(draft.topic.as_deref())?;
        self.encode(&event, draft, schemas, commit_time_us)?;
        Ok(true)
    }

    /// `None` if a transform drops the event.
    fn route(
        &self,
        row: &[Option<&[u8]>],
        routing_value: &[u8],
        topic: &[u8],
        timestamp_ms: i64,
    ) -> Result<Option<Unencoded<'_>>, Reason> {
        let transforms = &self.transforms;
        let mut message = Message::unrouted(&self.table, &self.unrouted_topic, timestamp_ms);
        if !message.transform(transforms, true)? {
            return Ok(None);
        }
        let text = |index: Option<usize>| str::from_utf8((*row.get(index?)?)?).ok();
        let span = properties::parse(text(self.tracing).unwrap_or_default());
        for name in TRACING_HEADERS {
            let found = span.iter().find(|(_, own, _)| own == name);
            message.headers.extend(found.map(|(.., value)| Header {
                name,
                schema: None,
                value: Value::Text(value.clone()),
            }));
        }
        if let Some(id) = &self.id {
            message.headers.push(Header { name: "id", schema: Some(Cow::Borrowed(&id.schema)), value: id.read(row)? });
        }
        let mut enveloped = Vec::new();
        let mut partition = None;
        for (index, name, reader) in &self.placed {
            match (index, reader.read(row)?) {
                (RecordPart::Header, value) => {
                    message.headers.push(Header { name, schema: Some(Cow::Borrowed(&reader.schema)), value })
                }
                (RecordPart::Envelope, value) => enveloped.push(((name.clone(), reader.schema.clone()), value)),
                (RecordPart::Partition, Value::Integer(number)) => {
                    partition = Some(i32::try_from(number).map_err(|_| "the partition is out of range")?)
                }
                (RecordPart::Partition, _) => partition = None,
            }
        }
        (message.schema, message.value) = self.value(row, enveloped, text(self.schema_version), routing_value)?;
        message.is_null = message.value == Value::Null;
        message.topic = String::from_utf8_lossy(topic).into_owned().into();
        if let Some(text) = text(self.timestamp) {
            let time_us =
                columns::microseconds(text).filter(|us| *us >= 0).ok_or("the timestamp is out of Kafka's range")?;
            message.timestamp_ms = time_us / 1000;
        }
        let key = self.key.as_ref().map_or(Ok(Value::Null), |key| key.read(row))?;
        Ok(message.transform(transforms, false)?.then_some(Unencoded { message, key, partition }))
    }

    fn encode(
        &self,
        event: &Unencoded<'_>,
        draft: &mut Draft<'_>,
        schemas: Option<&Schemas>,
        commit_time_us: i64,
    ) -> Result<(), Unmapped> {
        let (router, message) = (&self.router, &event.message);
        let header = |Header { name, schema, value }: &Header<'_>| match (schema, value) {
            (None, Value::Text(text)) => Ok((name.to_string(), Some(text.clone().into_bytes()))),
            _ => Ok((name.to_string(), router.header.encode(schema.as_deref(), value)?)),
        };
        let mut headers: Vec<_> = message.headers.iter().map(header).collect::<Result<_, Reason>>()?;
        let mut encode = |side, encoding: Encoding, schema: Option<&Schema>, value: &Value| match (
            encoding.format,
            schemas.zip(schema),
        ) {
            (Format::Avro, Some(_)) if *value == Value::Null => Ok(None),
            (Format::Avro, Some((schemas, schema))) if !(encoding.passes_bytes && matches!(value, Value::Bytes(_))) => {
                let encoded =
                    avro::encode(schema, value, Destination { schemas, side, topic: &message.topic, commit_time_us })?;
                headers.extend(encoded.headers);
                Ok(Some(encoded.bytes))
            }
            _ => encoding.encode(schema, value).map_err(Unmapped::from),
        };
        let key = encode(Side::Key, router.key, self.key.as_ref().map(|key| &key.schema), &event.key)?;
        let value = encode(Side::Value, router.value, message.schema.as_deref(), &message.value)?;
        draft.key = key.map(Cow::Owned);
        draft.value = value.map(Cow::Owned);
        let is_binary = matches!(message.value, Value::Bytes(_));
        draft.value_kind = match router.value.format {
            _ if is_binary && router.value.passes_bytes => ValueKind::Bytes,
            Format::Avro => ValueKind::Framed(ValueFormat::Avro.media_type()),
            Format::Json => ValueKind::Json,
            Format::Bytes => ValueKind::Bytes,
            Format::Simple | Format::String => ValueKind::Text,
        };
        draft.partition = event.partition;
        draft.timestamp_ms = message.timestamp_ms;
        draft.id_header = None;
        for (name, value) in headers {
            draft.add_header(name, value);
        }
        Ok(())
    }

    /// A tombstone has no schema.
    fn value(
        &self,
        row: &[Option<&[u8]>],
        enveloped: Vec<((String, Schema), Value)>,
        version: Option<&str>,
        routing_value: &[u8],
    ) -> Result<(Option<Cow<'_, Schema>>, Value), Reason> {
        let router = &self.router;
        let plain = self.payload.read(row)?;
        let is_empty = plain == Value::Null || matches!(&plain, Value::Text(text) if java::is_blank(text));
        let expanded = match (router.expansion, &plain) {
            (Some(options), Value::Text(text)) => expand(text, &self.payload_name, options)?,
            _ => None,
        };
        let (mut schema, mut value) = expanded
            .map_or((Cow::Borrowed(&self.payload.schema), plain), |(schema, value)| (Cow::Owned(schema), value));
        if router.placements.iter().any(|placement| placement.part == RecordPart::Envelope) {
            let version = version.and_then(|text| text.parse().ok());
            let likeness = if self.schema_version.is_some() { Err(version) } else { Ok(&schema) };
            let name = || format!("{}.{}.Value", self.schema_namespace, String::from_utf8_lossy(routing_value));
            let is_named = router.value.has_schema || router.value.format == Format::Avro;
            let name = is_named.then(|| router.envelope_names.get(likeness, name));
            let (fields, values) =
                [(("payload".to_owned(), schema.into_owned()), value)].into_iter().chain(enveloped).unzip();
            schema = Cow::Owned(Schema { name, version, ..Schema::optional(Kind::Struct(fields)).required() });
            value = Value::Struct(values);
        }
        Ok(if is_empty && router.tombstone_on_empty_payload { (None, Value::Null) } else { (Some(schema), value) })
    }
}
