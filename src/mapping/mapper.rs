//! Makes the record of an event, or says why there can be none.

use std::borrow::Cow;
use std::sync::Arc;

use pgwire_replication::Lsn;
use wildmatch::WildMatch;

use super::{ColumnNames, Content, Event, Layout, Origin, Parts, Record, RecordArena, Role, SourceRow, Unmappable};
use super::{headers, logical, types};
use crate::error::Result;
use crate::pgoutput::Column;

/// The settings that shape records.
#[derive(Debug, Clone)]
pub(crate) struct Rules {
    pub(crate) columns: ColumnNames,
    pub(crate) allowed_topics: Vec<WildMatch>,
    pub(crate) lsn_header: bool,
}

/// A table's columns at one moment, and how to read them.
#[derive(Debug, Clone)]
pub(crate) struct Shape {
    pub(crate) columns: Arc<[Column]>,
    /// Without a layout, every row is unmappable for the reason given.
    pub(crate) layout: Result<Layout, String>,
}

impl Shape {
    pub(crate) fn new(columns: Arc<[Column]>, rules: &Rules) -> Self {
        let layout = rules.layout(&columns).map_err(|error| error.during("the table").one_line());
        Self { columns, layout }
    }
}

pub(crate) struct Mapper {
    rules: Rules,
    arena: RecordArena,
}

/// The values of [`Role::SENT`], decoded.
type Values<'a> = [Option<Cow<'a, [u8]>>; 6];

impl Mapper {
    pub(crate) fn new(rules: Rules) -> Self {
        Self { rules, arena: RecordArena::default() }
    }

    pub(crate) fn rules(&self) -> &Rules {
        &self.rules
    }

    pub(crate) fn map_row<'a>(
        &mut self,
        shape: &Shape,
        row: impl Iterator<Item = Option<&'a [u8]>> + Clone,
        origin: Origin,
    ) -> Event {
        let values = shape.layout.as_ref().map_err(String::clone).and_then(|layout| read(shape, layout, row.clone()));
        self.finish(values, origin, || SourceRow {
            columns: shape.columns.clone(),
            values: row.map(|value| value.map(<[u8]>::to_vec)).collect(),
        })
    }

    pub(crate) fn map_message(&mut self, content: &[u8], origin: Origin) -> Event {
        self.finish(logical::parse(content), origin, || SourceRow {
            columns: [Column { name: "content".to_owned(), type_oid: types::TEXT, type_modifier: -1 }].into(),
            values: vec![Some(content.to_vec())],
        })
    }

    fn finish(&mut self, values: Result<Values<'_>, String>, origin: Origin, row: impl FnOnce() -> SourceRow) -> Event {
        let record = values.as_ref().map_err(String::clone).and_then(|values| self.record(values, &origin));
        let content = record.map(Content::Record).unwrap_or_else(|reason| {
            let [id, topic, key, ..] = values.unwrap_or_default();
            let text = |value: Option<Cow<'_, [u8]>>| value.map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
            let (id, topic, key) = (text(id), text(topic), key.map(Cow::into_owned));
            Content::Unmappable(Arc::new(Unmappable { reason, id, topic, key, row: row() }))
        });
        Event { origin, content }
    }

    fn record(&mut self, values: &Values<'_>, origin: &Origin) -> Result<Record, String> {
        let [id, topic, key, partition_key, value, headers] = values.each_ref().map(Option::as_deref);
        let topic = self.rules.admit_topic(topic)?;
        let id = id.map(str::from_utf8).transpose().map_err(|_| "the id is not UTF-8")?;
        let lsn = self.rules.lsn_header.then(|| Lsn(origin.lsn).to_string());
        let own = [("id", id), ("lsn", lsn.as_deref())];
        let own = own.into_iter().filter_map(|(name, value)| Some((name, Some(value?.as_bytes()))));
        let members = headers.map(headers::parse).transpose()?.unwrap_or_default();
        // Consumers must be able to trust the relay's own headers, so a member cannot take their names.
        let members = members.iter().map(|(name, value)| (name.as_str(), value.as_deref()));
        let members = members.filter(|(name, _)| own.clone().all(|(taken, _)| taken != *name));
        let timestamp_ms = origin.commit_time_us / 1000;
        let parts = Parts { topic, id, key, partition_key, value, timestamp_ms, partition: None };
        Ok(self.arena.build(&parts, own.clone().chain(members)))
    }
}

fn read<'a>(shape: &Shape, layout: &Layout, row: impl Iterator<Item = Option<&'a [u8]>>) -> Result<Values<'a>, String> {
    let mut values = layout.pick(row).map(|value| value.map(Cow::Borrowed));
    for role in [Role::Key, Role::PartitionKey, Role::Payload] {
        if let (Some(place), Some(Cow::Borrowed(text))) = (layout.place(role), &values[role as usize]) {
            values[role as usize] = Some(types::bytes_of(shape.columns[place].type_oid, text)?);
        }
    }
    if let Some(topic) = values[Role::Topic as usize].as_mut().filter(|_| !layout.topic_prefix.is_empty()) {
        *topic = [layout.topic_prefix.as_bytes(), topic].concat().into();
    }
    Ok(values)
}

impl Rules {
    pub(crate) fn layout(&self, columns: &[Column]) -> Result<Layout> {
        Layout::resolve(columns, &self.columns)
    }

    /// Checks a topic against Kafka's rules for names, and against `allowed_topics`.
    pub(crate) fn admit_topic<'a>(&self, topic: Option<&'a [u8]>) -> Result<&'a str, String> {
        let topic = topic.ok_or("the topic is null")?;
        let is_legal = (1..=249).contains(&topic.len())
            && !matches!(topic, b"." | b"..")
            && topic.iter().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'_' | b'-'));
        let topic = str::from_utf8(topic).ok().filter(|_| is_legal).ok_or(
            "the topic is not a legal Kafka name: 1 to 249 of the letters a-z and A-Z, digits, '.', '_' and '-'",
        )?;
        match self.allowed_topics.iter().any(|pattern| pattern.matches(topic)) {
            true => Ok(topic),
            false => Err(format!("topic {topic} is not in outbox.allowed_topics")),
        }
    }
}
