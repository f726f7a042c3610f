//! Makes the record of an event, or says why there can be none.

use std::borrow::Cow;
use std::sync::Arc;

use pgwire_replication::Lsn;

use super::debezium::Routed;
use super::messages::logical;
use super::schemas::{Encoded, Question, Side, Unmapped};
use super::{
    Content, Event, Layout, Mapped, Origin, Parts, Record, RecordArena, Role, Rules, Shape, SourceRow, Unmappable,
    UnsentCause, headers, types,
};
use crate::error::{Error, Reason};
use crate::pgoutput::Column;

pub(crate) struct Mapper {
    rules: Rules,
    arena: RecordArena,
}

/// The values of [`Role::SENT`], decoded.
type Values<'a> = [Option<Cow<'a, [u8]>>; 6];

/// What a block adds to those.
#[derive(Default)]
struct Additions<'a> {
    /// The `id` header, if it is not the id's text.
    id_header: Option<Cow<'a, [u8]>>,
    partition: Option<i32>,
    headers: Vec<(&'a str, Option<Cow<'a, [u8]>>)>,
    /// The value with its schema's id.
    encoded: Option<Encoded>,
    /// The payload is still the digits of a `bytea`.
    is_payload_hex: bool,
}

impl Mapper {
    pub(crate) fn new(rules: Rules) -> Self {
        Self { rules, arena: RecordArena::default() }
    }

    /// For a shape without expressions. Once a question is answered, the row is to be mapped again.
    pub(crate) fn map_row<'a>(
        &mut self,
        shape: &'a Shape,
        row: impl Iterator<Item = Option<&'a [u8]>> + Clone,
        origin: Origin,
    ) -> Result<Mapped, Box<Question>> {
        self.map_evaluated(shape, row, Ok(&[]), origin)
    }

    /// `results` are the texts of the shape's expressions, or why Postgres could not give them.
    pub(crate) fn map_evaluated<'a>(
        &mut self,
        shape: &'a Shape,
        row: impl Iterator<Item = Option<&'a [u8]>> + Clone,
        results: Result<&'a [Option<&'a str>], &Error>,
        origin: Origin,
    ) -> Result<Mapped, Box<Question>> {
        let constants = shape.layout.as_ref().map_or(&[][..], |layout| &layout.constants);
        let texts = results.unwrap_or_default().iter().map(|text| text.map(str::as_bytes));
        let slots = row.clone().chain(constants.iter().map(|text| Some(text.as_bytes()))).chain(texts);
        let origin = shape.origin(slots.clone(), origin);
        let mut values = Values::default();
        let record = shape.layout.as_ref().map_err(|problem| Reason::plain(problem).into()).and_then(|layout| {
            values = read(layout, slots.clone())?;
            results.map_err(|error| error.cause().clone())?;
            self.row_record(layout, &slots, &mut values, &origin)
        });
        let row_key = shape.row_key(&row);
        let content = match record {
            Ok(Some(record)) => Content::Record(record),
            Ok(None) => return Ok(Mapped::NoEvent(shape.unsent(row, origin, UnsentCause::Dropped))),
            Err(Unmapped::Asks(question)) => return Err(question),
            Err(Unmapped::Bad(reason)) => {
                let row = SourceRow {
                    columns: shape.columns.clone(),
                    values: row.map(|value| value.map(<[u8]>::to_vec)).collect(),
                };
                unmappable(reason, results.is_err(), values, row)
            }
        };
        Ok(Mapped::Event(Event { origin, content, row_key }))
    }

    /// `None` if a transform drops it. The topic among `values` becomes the final one.
    fn row_record<'a>(
        &mut self,
        layout: &'a Layout,
        slots: &(impl Iterator<Item = Option<&'a [u8]>> + Clone),
        values: &mut Values<'a>,
        origin: &Origin,
    ) -> Result<Option<Record>, Unmapped> {
        let routing_value = values[Role::Topic as usize].take().ok_or("the topic is null")?;
        let topic = values[Role::Topic as usize].insert(
            match layout.routing.as_ref().and_then(|routing| routing.topic(&routing_value)) {
                Some(ruled) => ruled.into_bytes().into(),
                None if layout.topic_prefix.is_empty() => routing_value.clone(),
                None => [layout.topic_prefix.as_bytes(), &routing_value].concat().into(),
            },
        );
        let schemas = self.rules.schemas.as_deref();
        let mut routed = None;
        if let Some(routing) = &layout.routing {
            let row: Vec<_> = slots.clone().collect();
            let Some(event) = routing.route(&row, &routing_value, topic, origin.commit_time_us / 1000)? else {
                return Ok(None);
            };
            *topic = event.topic().as_bytes().to_vec().into();
            // No schema is registered for a topic that is not allowed.
            self.admit_topic(Some(topic))?;
            routed = Some(routing.encode(&event, schemas, origin.commit_time_us)?);
        }
        let mut added = additions(layout, slots)?;
        let value = routed.as_ref().map_or(values[Role::Payload as usize].as_deref(), |routed| routed.value.as_deref());
        if let (Some(format), Some(schemas), Some(value)) = (&layout.value_format, schemas, value) {
            let topic = self.admit_topic(values[Role::Topic as usize].as_deref())?;
            let usage = schemas.usage(Side::Value);
            let subject = match layout.subject.and_then(|slot| slots.clone().nth(slot)?) {
                Some(name) => usage.named(topic, &String::from_utf8_lossy(name), None)?,
                None => usage.subject(topic, None)?,
            };
            added.encoded =
                Some(schemas.with_stored_schema(Side::Value, topic, subject, format, value, origin.commit_time_us)?);
        }
        Ok(Some(self.record(values, &added, routed.as_ref(), origin)?))
    }

    pub(crate) fn map_message(&mut self, content: &[u8], origin: Origin) -> Event {
        let values = logical::parse(content);
        let record = values.as_ref().map_err(Reason::clone);
        let record = record.and_then(|values| self.record(values, &Additions::default(), None, &origin));
        match record {
            Ok(record) => Event { origin, content: Content::Record(record), row_key: None },
            Err(reason) => Self::refuse_message(content, reason, origin),
        }
    }

    /// The event of a message that is to be parked.
    pub(crate) fn refuse_message(content: &[u8], reason: Reason, origin: Origin) -> Event {
        let source = SourceRow {
            columns: [Column { name: "content".to_owned(), type_oid: types::TEXT, type_modifier: -1 }].into(),
            values: vec![Some(content.to_vec())],
        };
        let content = unmappable(reason, false, logical::parse(content).unwrap_or_default(), source);
        Event { origin, content, row_key: None }
    }

    /// A refusal names the topic only if that is a legal name.
    fn admit_topic<'a>(&self, topic: Option<&'a [u8]>) -> Result<&'a str, Reason> {
        self.rules.admit_topic(topic).map_err(Reason::plain)
    }

    fn record(
        &mut self,
        values: &Values<'_>,
        added: &Additions<'_>,
        routed: Option<&Routed>,
        origin: &Origin,
    ) -> Result<Record, Reason> {
        let [id, topic, key, partition_key, value, headers] = values.each_ref().map(Option::as_deref);
        let topic = self.admit_topic(topic)?;
        let id_header = if routed.is_none() { added.id_header.as_deref().or(id) } else { None };
        let id = id.map(str::from_utf8).transpose().map_err(|_| "the id is not UTF-8")?;
        let timestamp_ms = origin.commit_time_us / 1000;
        let mut parts = Parts { topic, id, key, partition_key, value, timestamp_ms, partition: added.partition };
        if let Some(routed) = routed {
            parts.key = routed.key.as_deref();
            parts.value = routed.value.as_deref();
            parts.partition = parts.partition.or(routed.partition);
            parts.timestamp_ms = routed.timestamp_ms;
        }
        parts.value = added.encoded.as_ref().map(|encoded| encoded.bytes.as_slice()).or(parts.value);
        let members = headers.map(headers::parse).transpose()?.unwrap_or_default();
        let lsn = self.rules.lsn_header.then(|| Lsn(origin.lsn).to_string());
        let own = [("id", id_header), ("lsn", lsn.as_deref().map(str::as_bytes))];
        let own = own.into_iter().filter(|(_, value)| value.is_some());
        let routed_headers = routed.map_or(&[][..], |routed| &routed.headers).iter();
        let own = routed_headers.map(|(name, value)| (name.as_str(), value.as_deref())).chain(own);
        // Consumers must be able to trust the relay's own headers, so a member cannot take their names. A block can.
        let members = members.iter().map(|(name, value)| (name.as_str(), value.as_deref()));
        let members = members.filter(|(name, _)| own.clone().all(|(taken, _)| taken != *name));
        let is_free = |name: &str| added.headers.iter().all(|(taken, _)| *taken != name);
        let named = added.headers.iter().filter_map(|(name, value)| Some((*name, Some(value.as_deref()?))));
        let framing = added
            .encoded
            .iter()
            .flat_map(|encoded| &encoded.headers)
            .map(|(name, value)| (name.as_str(), value.as_deref()));
        let is_value_hex = added.is_payload_hex && routed.is_none() && added.encoded.is_none();
        Ok(self.arena.build_decoding(
            &parts,
            is_value_hex,
            own.clone().chain(members).filter(|(name, _)| is_free(name)).chain(named).chain(framing),
        ))
    }
}

fn unmappable(reason: Reason, fails_expression: bool, values: Values<'_>, row: SourceRow) -> Content {
    let [id, topic, key, ..] = values;
    let text = |value: Option<Cow<'_, [u8]>>| value.map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Content::Unmappable(Arc::new(Unmappable {
        reason,
        fails_expression,
        id: text(id),
        topic: text(topic),
        key: key.map(Cow::into_owned),
        row,
        cut: None,
    }))
}

/// Only a schema needs a `bytea` payload decoded ahead of the record. The router reads it by itself.
fn leaves_payload_hex(layout: &Layout) -> bool {
    layout.value_format.is_none()
        && layout.slot(Role::Payload).is_some_and(|slot| layout.columns[slot].type_oid == types::BYTEA)
}

fn read<'a>(layout: &Layout, slots: impl Iterator<Item = Option<&'a [u8]>>) -> Result<Values<'a>, Reason> {
    let mut values = layout.pick(slots).map(|value| value.map(Cow::Borrowed));
    for role in [Role::Topic, Role::Key, Role::PartitionKey, Role::Payload, Role::Headers] {
        if let (Some(slot), Some(Cow::Borrowed(text))) = (layout.slot(role), &values[role as usize]) {
            values[role as usize] = Some(match role {
                Role::Payload if leaves_payload_hex(layout) => types::hex_digits(text)?.into(),
                _ => types::bytes_of(layout.columns[slot].type_oid, text)?,
            });
        }
    }
    Ok(values)
}

fn additions<'a>(
    layout: &'a Layout,
    slots: &(impl Iterator<Item = Option<&'a [u8]>> + Clone),
) -> Result<Additions<'a>, Reason> {
    let bytes = |slot: Option<usize>| {
        slot.and_then(|slot| Some(types::bytes_of(layout.columns[slot].type_oid, slots.clone().nth(slot)??)))
            .transpose()
    };
    let number = |text: Cow<'_, [u8]>| str::from_utf8(&text).ok()?.parse().ok().filter(|number: &i32| *number >= 0);
    let partition =
        bytes(layout.partition)?.map(|text| number(text).ok_or("the partition is not a whole number from 0 up"));
    Ok(Additions {
        encoded: None,
        is_payload_hex: leaves_payload_hex(layout),
        id_header: bytes(layout.binary_id)?,
        partition: partition.transpose()?,
        headers: layout
            .headers
            .iter()
            .map(|(name, slot)| Ok((name.as_str(), bytes(*slot)?)))
            .collect::<Result<_, Reason>>()?,
    })
}
