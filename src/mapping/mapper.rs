//! Makes the record of an event, or says why there can be none.

use std::borrow::Cow;
use std::sync::Arc;

use pgwire_replication::Lsn;

use super::cloudevents::{self, CloudEvents};
use super::draft::{Draft, Field, ID_HEADER, ValueKind};
use super::messages::logical;
use super::schemas::{Question, Side, Unmapped};
use super::{
    Content, Event, Layout, Mapped, Origin, Record, RecordArena, Role, Rules, SourceRow, TableVersion, Unmappable,
    UnsentCause, headers, types,
};
use crate::error::{Error, Reason};
use crate::pgoutput::Column;

pub(crate) struct Mapper {
    rules: Rules,
    /// Those of the rules, with the database's name filled in.
    cloudevents: Option<CloudEvents>,
    arena: RecordArena,
}

/// The values of [`Role::SENT`], decoded, except for a `bytea` payload.
type Values<'a> = [Field<'a>; 6];

impl Mapper {
    pub(crate) fn new(rules: Rules) -> Self {
        let cloudevents = rules.cloudevents.as_ref().map(|cloudevents| cloudevents.in_database(&rules.database));
        Self { rules, cloudevents, arena: RecordArena::default() }
    }

    /// For a version without expressions. Once a question is answered, the row is to be mapped again.
    pub(crate) fn map_row<'a>(
        &mut self,
        version: &'a TableVersion,
        row: impl Iterator<Item = Option<&'a [u8]>> + Clone,
        origin: Origin,
    ) -> Result<Mapped, Box<Question>> {
        self.map_evaluated(version, row, Ok(&[]), origin)
    }

    /// `results` are the texts of the version's expressions, or why Postgres could not give them.
    pub(crate) fn map_evaluated<'a>(
        &mut self,
        version: &'a TableVersion,
        row: impl Iterator<Item = Option<&'a [u8]>> + Clone,
        results: Result<&'a [Option<&'a str>], &Error>,
        origin: Origin,
    ) -> Result<Mapped, Box<Question>> {
        let constants = version.layout.as_ref().map_or(&[][..], |layout| &layout.constants);
        let texts = results.unwrap_or_default().iter().map(|text| text.map(str::as_bytes));
        let slots = row.clone().chain(constants.iter().map(|text| Some(text.as_bytes()))).chain(texts);
        let origin = version.origin(slots.clone(), origin);
        let (values, layout) = match &version.layout {
            Ok(layout) => match read(layout, slots.clone()) {
                Ok(values) => (values, Ok(layout)),
                Err(reason) => (Values::default(), Err(reason)),
            },
            Err(problem) => (Values::default(), Err(Reason::plain(problem))),
        };
        let mut draft = first_draft(&values, &origin);
        let record = match (layout, results) {
            (Err(reason), _) => Err(reason.into()),
            (Ok(_), Err(error)) => Err(error.cause().clone().into()),
            (Ok(layout), Ok(_)) => self.row_record(&mut draft, layout, &slots, &values, &origin),
        };
        let row_key = version.row_key(&row);
        let content = match record {
            Ok(Some(record)) => Content::Record(record),
            Ok(None) => return Ok(Mapped::NoEvent(version.unsent(row, origin, UnsentCause::Dropped))),
            Err(Unmapped::Asks(question)) => return Err(question),
            Err(Unmapped::Bad(reason)) => {
                let row = SourceRow {
                    columns: version.columns.clone(),
                    values: row.map(|value| value.map(<[u8]>::to_vec)).collect(),
                };
                unmappable(reason, results.is_err(), &values, draft.topic.as_deref(), row)
            }
        };
        Ok(Mapped::Event(Event { origin, content, row_key }))
    }

    /// `None` if a transform drops it.
    fn row_record<'a, 'row: 'a>(
        &mut self,
        draft: &mut Draft<'a>,
        layout: &'a Layout,
        slots: &(impl Iterator<Item = Option<&'row [u8]>> + Clone),
        values: &'a Values<'row>,
        origin: &Origin,
    ) -> Result<Option<Record>, Unmapped> {
        let text = |slot: Option<usize>| slots.clone().nth(slot?).flatten();
        let bytes = |slot: Option<usize>| {
            slot.zip(text(slot)).map(|(slot, text)| types::bytes_of(layout.columns[slot].type_oid, text)).transpose()
        };
        let routing_value = values[Role::Topic as usize].as_deref().ok_or("the topic is null")?;
        draft.topic = Some(layout.topic(routing_value));
        draft.value_kind = value_kind(layout);
        if let Some(id) = bytes(layout.binary_id)? {
            draft.id_header = Some(id);
        }
        if let Some(routing) = &layout.routing
            && !routing.apply(
                draft,
                &slots.clone().collect::<Vec<_>>(),
                routing_value,
                origin.commit_time_us,
                |topic| self.admit_topic(topic).map(|()| self.rules.schemas.as_deref()),
            )?
        {
            return Ok(None);
        }
        if let Some(text) = bytes(layout.partition)? {
            let number = str::from_utf8(&text).ok().and_then(|text| text.parse().ok()).filter(|number| *number >= 0);
            draft.partition = Some(number.ok_or("the partition is not a whole number from 0 up")?);
        }
        self.admit_topic(draft.topic.as_deref())?;
        self.add_headers(draft, values, origin)?;
        for (name, slot) in &layout.headers {
            draft.remove_header(name);
            if let Some(value) = bytes(*slot)? {
                draft.add_header(name.as_str(), Some(value));
            }
        }
        self.frame_value(draft, layout, text(layout.subject), origin)?;
        if let Some(cloudevents) = &self.cloudevents {
            draft.table = layout.table.as_deref();
            cloudevents.apply(draft, text(layout.date), origin.commit_time_us)?;
        }
        Ok(Some(draft.build(&mut self.arena)?))
    }

    pub(crate) fn map_message(&mut self, content: &[u8], origin: Origin) -> Event {
        match self.message_record(content, &origin) {
            Ok(record) => Event { origin, content: Content::Record(record), row_key: None },
            Err(reason) => Self::refuse_message(content, reason, origin),
        }
    }

    fn message_record(&mut self, content: &[u8], origin: &Origin) -> Result<Record, Reason> {
        let values = logical::parse(content)?;
        let mut draft = Draft { value_kind: ValueKind::Json, ..first_draft(&values, origin) };
        self.admit_topic(draft.topic.as_deref())?;
        self.add_headers(&mut draft, &values, origin)?;
        if let Some(cloudevents) = &self.cloudevents {
            cloudevents.apply(&mut draft, None, origin.commit_time_us)?;
        }
        draft.build(&mut self.arena)
    }

    /// The event of a message that is to be parked.
    pub(crate) fn refuse_message(content: &[u8], reason: Reason, origin: Origin) -> Event {
        let source = SourceRow {
            columns: [Column { name: "content".to_owned(), type_oid: types::TEXT, type_modifier: -1 }].into(),
            values: vec![Some(content.to_vec())],
        };
        let values = logical::parse(content).unwrap_or_default();
        let content = unmappable(reason, false, &values, values[Role::Topic as usize].as_deref(), source);
        Event { origin, content, row_key: None }
    }

    /// A refusal names the topic only if that is a legal name.
    fn admit_topic(&self, topic: Option<&[u8]>) -> Result<(), Reason> {
        self.rules.admit_topic(topic).map(drop).map_err(Reason::plain)
    }

    /// Adds the relay's own, and then the members of the event's headers.
    fn add_headers<'a>(&self, draft: &mut Draft<'a>, values: &'a Values<'_>, origin: &Origin) -> Result<(), Reason> {
        if self.rules.lsn_header {
            draft.add_header("lsn", Some(Lsn(origin.lsn).to_string().into_bytes()));
        }
        let Some(json) = values[Role::Headers as usize].as_deref() else { return Ok(()) };
        let own = draft.headers.len();
        for (name, value) in headers::parse(json)? {
            // Consumers must be able to trust the relay's own headers, so a member cannot take their names. A block can.
            let is_taken = name == ID_HEADER && draft.id_header.is_some()
                || draft.headers[..own].iter().any(|(taken, _)| *taken == name)
                || self.cloudevents.is_some() && cloudevents::is_relays_own(&name);
            if !is_taken {
                draft.add_header(name, value);
            }
        }
        Ok(())
    }

    /// Writes the value under its subject's schema, if the table has a `value_format`.
    fn frame_value(
        &self,
        draft: &mut Draft<'_>,
        layout: &Layout,
        subject: Option<&[u8]>,
        origin: &Origin,
    ) -> Result<(), Unmapped> {
        let (Some(format), Some(schemas)) = (&layout.value_format, &self.rules.schemas) else { return Ok(()) };
        draft.decode_value()?;
        let Some(value) = &draft.value else { return Ok(()) };
        let (usage, topic) = (schemas.usage(Side::Value), draft.topic_name());
        let subject = match subject {
            Some(name) => usage.named(topic, &String::from_utf8_lossy(name), None)?,
            None => usage.subject(topic, None)?,
        };
        let encoded = schemas.with_stored_schema(Side::Value, topic, subject, format, value, origin.commit_time_us)?;
        draft.value = Some(encoded.bytes.into());
        draft.value_kind = ValueKind::Framed(format.media_type());
        for (name, value) in encoded.headers {
            draft.add_header(name, value);
        }
        Ok(())
    }
}

fn first_draft<'a>(values: &'a Values<'_>, origin: &Origin) -> Draft<'a> {
    let [id, topic, key, partition_key, value, _] = values.each_ref().map(Option::as_deref);
    let [id_header, topic, key, value] = [id, topic, key, value].map(|field| field.map(Cow::Borrowed));
    let timestamp_ms = origin.commit_time_us / 1000;
    Draft { id, topic, key, partition_key, value, timestamp_ms, id_header, ..Draft::default() }
}

/// `topic` is as far as the mapping got with it.
fn unmappable(
    reason: Reason,
    fails_expression: bool,
    values: &Values<'_>,
    topic: Option<&[u8]>,
    row: SourceRow,
) -> Content {
    let [id, _, key, ..] = values.each_ref().map(Option::as_deref);
    let text = |value: Option<&[u8]>| value.map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    Content::Unmappable(Arc::new(Unmappable {
        reason,
        fails_expression,
        id: text(id),
        topic: text(topic),
        key: key.map(<[u8]>::to_vec),
        row,
        cut: None,
    }))
}

fn value_kind(layout: &Layout) -> ValueKind {
    match layout.slot(Role::Payload).map(|slot| layout.columns[slot].type_oid) {
        Some(types::BYTEA) => ValueKind::Hex,
        Some(types::JSON | types::JSONB) => ValueKind::Json,
        _ => ValueKind::Text,
    }
}

fn read<'a>(layout: &Layout, slots: impl Iterator<Item = Option<&'a [u8]>>) -> Result<Values<'a>, Reason> {
    let mut values = layout.pick(slots).map(|value| value.map(Cow::Borrowed));
    for role in [Role::Topic, Role::Key, Role::PartitionKey, Role::Payload, Role::Headers] {
        if let (Some(slot), Some(Cow::Borrowed(text))) = (layout.slot(role), &values[role as usize]) {
            values[role as usize] = Some(match (role, layout.columns[slot].type_oid) {
                (Role::Payload, types::BYTEA) => types::hex_digits(text)?.into(),
                (_, type_oid) => types::bytes_of(type_oid, text)?,
            });
        }
    }
    Ok(values)
}
