//! Connect's stock transforms and predicates, on either side of the router.

use std::borrow::Cow;

use super::data::{Kind, Schema, Value};
use crate::error::Reason;
use crate::mapping::database_name::{self, PLACEHOLDER};
use crate::mapping::debezium::TopicRule;

/// An event between transforms.
pub(in crate::mapping::debezium) struct Message<'a> {
    /// `schema.name`, without quotes.
    table: &'a str,
    pub(in crate::mapping::debezium) topic: Cow<'a, str>,
    pub(in crate::mapping::debezium) headers: Vec<Header<'a>>,
    /// A tombstone has no schema.
    pub(in crate::mapping::debezium) schema: Option<Cow<'a, Schema>>,
    pub(in crate::mapping::debezium) value: Value,
    pub(in crate::mapping::debezium) is_null: bool,
    pub(in crate::mapping::debezium) timestamp_ms: i64,
}

pub(in crate::mapping::debezium) struct Header<'a> {
    pub(in crate::mapping::debezium) name: &'a str,
    /// Without one, it goes out as its text whatever the encoding.
    pub(in crate::mapping::debezium) schema: Option<Cow<'a, Schema>>,
    pub(in crate::mapping::debezium) value: Value,
}

#[derive(Debug, Clone)]
pub(crate) struct Transform {
    pub(in crate::mapping::debezium) action: Action,
    /// It acts where all of them hold, or with `is_negated` everywhere else.
    pub(in crate::mapping::debezium) predicates: Vec<Predicate>,
    pub(in crate::mapping::debezium) is_negated: bool,
    pub(in crate::mapping::debezium) is_before_routing: bool,
}

#[derive(Debug, Clone)]
pub(in crate::mapping::debezium) enum Action {
    InsertHeader {
        name: String,
        schema: Box<Schema>,
        value: Value,
    },
    DropHeaders(Vec<String>),
    /// Each pair is a field and a header.
    FieldsToHeaders {
        pairs: Vec<(String, String)>,
        is_move: bool,
    },
    HeadersToFields {
        pairs: Vec<(String, String)>,
        is_move: bool,
    },
    Rename(TopicRule),
    /// In `topic`, `${topic}` and `${timestamp}` stand for those. `time` is as for `strftime`.
    RenameByTime {
        topic: String,
        time: String,
    },
    Drop,
}

#[derive(Debug, Clone)]
pub(in crate::mapping::debezium) enum Predicate {
    Topic(regex_lite::Regex),
    Table(regex_lite::Regex),
    Schema(regex_lite::Regex),
    HasHeader(String),
    IsTombstone,
}

impl Transform {
    /// The same, with this name for each `{database}` in a topic or in a header's value.
    pub(in crate::mapping::debezium) fn in_database(&self, database: &str) -> Self {
        let mut transform = self.clone();
        match &mut transform.action {
            Action::Rename(rule) => *rule = rule.in_database(database),
            Action::RenameByTime { topic, .. } => {
                *topic = topic.replace(PLACEHOLDER, &database_name::in_topic(database))
            }
            Action::InsertHeader { value: Value::Text(text), .. } => *text = text.replace(PLACEHOLDER, database),
            _ => {}
        }
        transform
    }
}

impl<'a> Message<'a> {
    /// The change event that the router is given.
    pub(in crate::mapping::debezium) fn unrouted(table: &'a str, topic: &'a str, timestamp_ms: i64) -> Self {
        Self {
            table,
            topic: topic.into(),
            headers: Vec::new(),
            schema: None,
            value: Value::Null,
            is_null: false,
            timestamp_ms,
        }
    }

    /// Returns whether the event is kept.
    pub(in crate::mapping::debezium) fn transform(
        &mut self,
        transforms: &'a [Transform],
        is_before_routing: bool,
    ) -> Result<bool, Reason> {
        for transform in transforms.iter().filter(|transform| transform.is_before_routing == is_before_routing) {
            if transform.predicates.iter().all(|predicate| self.satisfies(predicate)) == transform.is_negated {
                continue;
            }
            match &transform.action {
                Action::Drop => return Ok(false),
                Action::InsertHeader { name, schema, value } => {
                    self.headers.push(Header { name, schema: Some(Cow::Borrowed(schema)), value: value.clone() });
                }
                Action::DropHeaders(names) => {
                    self.headers.retain(|header| names.iter().all(|name| name != header.name))
                }
                Action::FieldsToHeaders { pairs, is_move } => self.fields_to_headers(pairs, *is_move)?,
                Action::HeadersToFields { pairs, is_move } => self.headers_to_fields(pairs, *is_move)?,
                Action::Rename(rule) => self.topic = rule.apply(&self.topic).into(),
                Action::RenameByTime { topic, time } => {
                    let at = jiff::Timestamp::from_millisecond(self.timestamp_ms).ok();
                    let at = at
                        .and_then(|at| jiff::fmt::strtime::format(time, at).ok())
                        .ok_or("the timestamp is out of range")?;
                    self.topic = topic.replace("${topic}", &self.topic).replace("${timestamp}", &at).into();
                }
            }
        }
        Ok(true)
    }

    fn satisfies(&self, predicate: &Predicate) -> bool {
        match predicate {
            Predicate::Topic(pattern) => pattern.is_match(&self.topic),
            Predicate::Table(pattern) => pattern.is_match(self.table),
            Predicate::Schema(pattern) => {
                self.table.rsplit_once('.').is_some_and(|(schema, _)| pattern.is_match(schema))
            }
            Predicate::HasHeader(name) => self.headers.iter().any(|header| header.name == name),
            Predicate::IsTombstone => self.is_null,
        }
    }

    fn fields(&mut self) -> Result<(&mut Schema, &mut Vec<Value>), Reason> {
        match (&mut self.schema, &mut self.value) {
            (Some(schema), Value::Struct(values)) => Ok((schema.to_mut(), values)),
            _ => {
                Err("a transform needs the value's fields, and the value has none: it is neither a JSON object under \
                     router.expand_json nor an envelope"
                    .into())
            }
        }
    }

    fn fields_to_headers(&mut self, pairs: &'a [(String, String)], is_move: bool) -> Result<(), Reason> {
        let (schema, values) = self.fields()?;
        let header = |(field, name): &'a (String, String)| {
            let found = schema.fields().iter().zip(values.iter()).find(|((own, _), _)| own == field);
            let ((_, schema), value) =
                found.ok_or_else(|| Reason::plain(format!("the value has no field {field:?} for header {name:?}")))?;
            Ok(Header { name, schema: Some(Cow::Owned(schema.clone())), value: value.clone() })
        };
        let headers = pairs.iter().map(header).collect::<Result<Vec<_>, Reason>>()?;
        if is_move {
            let all = schema.fields().iter().cloned().zip(std::mem::take(values));
            let fields;
            (fields, *values) = all.filter(|((own, _), _)| pairs.iter().all(|(field, _)| field != own)).unzip();
            schema.kind = Kind::Struct(fields);
            schema.is_optional = false;
        }
        self.headers.extend(headers);
        Ok(())
    }

    fn headers_to_fields(&mut self, pairs: &[(String, String)], is_move: bool) -> Result<(), Reason> {
        if self.is_null {
            return Ok(());
        }
        let field_of = |header: &Header<'_>| pairs.iter().find(|(_, name)| name == header.name).map(|(field, _)| field);
        let typed = |header: &Header<'_>| {
            header.schema.as_deref().cloned().unwrap_or_else(|| Schema::plain("string").required())
        };
        let added: Vec<_> = self
            .headers
            .iter()
            .filter_map(|header| Some((field_of(header)?, typed(header), header.value.clone())))
            .collect();
        let (schema, values) = self.fields()?;
        let mut fields = schema.fields().to_vec();
        schema.is_optional &= added.is_empty();
        for (field, own, value) in added {
            match fields.iter().position(|(name, _)| name == field) {
                Some(index) if fields[index].1.kind == own.kind => values[index] = value,
                Some(_) => {
                    return Err(Reason::plain(format!(
                        "field {field:?} has another type than the header that is to replace it"
                    )));
                }
                None => {
                    fields.push((field.clone(), own));
                    values.push(value);
                }
            }
        }
        schema.kind = Kind::Struct(fields);
        self.headers.retain(|header| !is_move || field_of(header).is_none());
        Ok(())
    }
}
