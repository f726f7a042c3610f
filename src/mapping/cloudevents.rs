//! Makes a draft a CloudEvent, by version 1.0 of the Kafka binding.
//!
//! An attribute is given as the header that it has in binary mode, such as `ce_subject`. So a block, the router and an event's
//! own headers can each set one, and structured mode moves them all into its envelope.
//!
//! Consumers take two events with one source and one id for one event. Each database and each table counts its ids from 1, so
//! where several share a source, an event whose id is no UUID has their names added to it.

mod envelope;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::collections::BTreeMap;

use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::de::IgnoredAny;

#[cfg(feature = "cli")]
pub(crate) use self::envelope::comparable;
use super::database_name::PLACEHOLDER;
use super::draft::{Draft, ValueKind};
use super::{Block, times, types};
use crate::error::{Error, Reason, Result};
use crate::raw_settings::RawSettings;

pub(crate) const TIME_HEADER: &str = "ce_time";
const PREFIX: &str = "ce_";
const CONTENT_TYPE_HEADER: &str = "content-type";
const CONTENT_TYPE: &str = "datacontenttype";
const JSON: &str = "application/json";
const NAME_RULE: &str = "after ce_, a name can have only letters and digits, and cannot be the word data";
const ESCAPED_IN_URI: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

#[derive(Debug, Clone, Default)]
pub(crate) struct CloudEvents {
    is_structured: bool,
    source: String,
    is_in_fleet: bool,
    has_several_tables: bool,
    /// Its name, as it stands in a source.
    database: String,
    is_database_in_source: bool,
}

/// By their names in the specification.
type Attributes = BTreeMap<Cow<'static, str>, String>;

/// The attribute that a header stands for. Some SDKs read these names in any case.
fn attribute_of(header: &str) -> Option<String> {
    if header.eq_ignore_ascii_case(CONTENT_TYPE_HEADER) {
        return Some(CONTENT_TYPE.to_owned());
    }
    let (prefix, name) = header.split_at_checked(PREFIX.len())?;
    prefix.eq_ignore_ascii_case(PREFIX).then(|| name.to_ascii_lowercase())
}

fn is_legal_name(attribute: &str) -> bool {
    !matches!(attribute, "" | "data") && attribute.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

/// Whether consumers tell events apart by this header, so that an event cannot set it for itself.
pub(super) fn is_relays_own(header: &str) -> bool {
    ["ce_id", "ce_source"].iter().any(|own| own.eq_ignore_ascii_case(header))
}

/// Whether a block gives this attribute.
pub(crate) fn is_set_by(block: &Block, attribute: &str) -> bool {
    block.headers.iter().any(|(name, sql)| !sql.is_null() && attribute_of(name).is_some_and(|own| own == attribute))
}

impl CloudEvents {
    /// `None` unless one of its settings is there.
    pub(super) fn read(raw: &mut RawSettings) -> Result<Option<Self>> {
        let is_on = !raw.keys_under("cloudevents.").is_empty();
        let is_structured = raw.choice("cloudevents.mode", &[("binary", false), ("structured", true)])?;
        let source = raw.parsed("cloudevents.source", |text| {
            let is_allowed = |byte: u8| byte.is_ascii_graphic() && !br#""<>\^`{|}"#.contains(&byte);
            if !text.is_empty() && text.replace(PLACEHOLDER, "").bytes().all(is_allowed) {
                Ok(text.to_owned())
            } else {
                Err(r#"expected a URI or a path, such as "/shop" or "/shops/{database}""#.to_owned())
            }
        })?;
        if is_on && source.is_none() {
            return Err(Error::settings("cloudevents.source is not set, and each CloudEvent must name its source")
                .with_hint(
                    r#"Set cloudevents.source to a URI or a path that stands for this application, such as "/shop"."#,
                ));
        }
        Ok(source.map(|source| Self { is_structured, source, ..Self::default() }))
    }

    /// Tells it who else sends events under these settings.
    pub(crate) fn share_source(&mut self, is_in_fleet: bool, has_several_tables: bool) {
        self.is_in_fleet = is_in_fleet;
        self.has_several_tables = has_several_tables;
    }

    pub(super) fn in_database(&self, database: &str) -> Self {
        let database = utf8_percent_encode(database, ESCAPED_IN_URI).to_string();
        let is_database_in_source = self.source.contains(PLACEHOLDER);
        Self { source: self.source.replace(PLACEHOLDER, &database), database, is_database_in_source, ..*self }
    }

    /// A source within which no other event has this id. A block's own source stands for its table, but is the same in each
    /// database unless it names that.
    fn source_of(&self, id: &str, given: Option<String>, table: Option<&str>) -> String {
        let (mut source, names_database, table) = match given {
            Some(given) => {
                let names_database = percent_decode_str(&given)
                    .decode_utf8_lossy()
                    .contains(&*percent_decode_str(&self.database).decode_utf8_lossy());
                (given, names_database, None)
            }
            None => (self.source.clone(), self.is_database_in_source, table.filter(|_| self.has_several_tables)),
        };
        if types::is_uuid(id) {
            return source;
        }
        let database = (self.is_in_fleet && !names_database).then(|| self.database.clone());
        for name in database.into_iter().chain(table.map(|name| utf8_percent_encode(name, ESCAPED_IN_URI).to_string()))
        {
            if !source.ends_with('/') {
                source.push('/');
            }
            source += &name;
        }
        source
    }

    /// Fails if none of a table's rows could be a CloudEvent. `is_framed` says that its values name a schema in a registry.
    pub(super) fn check_table(&self, block: &Block, has_id: bool, is_framed: bool) -> Result<()> {
        if !has_id && !is_set_by(block, "id") {
            return Err(Error::settings("the table has no id column, and each CloudEvent must have an id")
                .with_hint("Set id in its [[table]] block, to a column or an expression that differs for each row."));
        }
        if self.is_structured && is_framed {
            return Err(Error::settings(
                "the table's values are framed for a schema registry, and no deserializer finds them inside a \
                 structured CloudEvent",
            )
            .with_hint(r#"Set cloudevents.mode = "binary", which leaves the value as it is."#));
        }
        match block.headers.iter().find(|(name, _)| attribute_of(name).is_some_and(|name| !is_legal_name(&name))) {
            Some((name, _)) => {
                Err(Error::settings(format!("header {name:?} names no CloudEvents attribute: {NAME_RULE}"))
                    .with_hint("Rename it in the table's [[table]] block."))
            }
            None => Ok(()),
        }
    }

    /// `date` is the text of the row's date. The draft's topic must have been admitted.
    pub(super) fn apply(&self, draft: &mut Draft<'_>, date: Option<&[u8]>, commit_time_us: i64) -> Result<(), Reason> {
        let mut attributes = take_attributes(draft)?;
        // The application has written an envelope already.
        if let Some(own) = attributes.get(CONTENT_TYPE).filter(|own| own.starts_with("application/cloudevents")) {
            draft.add_header(CONTENT_TYPE_HEADER, Some(own.clone().into_bytes()));
            return Ok(());
        }
        self.add_defaults(&mut attributes, draft, date, commit_time_us)?;
        draft.decode_value()?;
        match &draft.value {
            // Compaction knows a tombstone only by a null value, so it gets no envelope in either mode.
            None => drop(attributes.remove(CONTENT_TYPE)),
            Some(data) => {
                let is_given = attributes.contains_key(CONTENT_TYPE);
                attributes.entry(CONTENT_TYPE.into()).or_insert_with(|| media_type(data, draft.value_kind).to_owned());
                if self.is_structured {
                    let is_known_json = !is_given || draft.value_kind == ValueKind::Json;
                    let data = envelope::Data::new(data, draft.value_kind, &attributes[CONTENT_TYPE], is_known_json)?;
                    draft.value = Some(envelope::write(&attributes, &data).into());
                    draft.add_header(CONTENT_TYPE_HEADER, Some(envelope::MEDIA_TYPE.as_bytes()));
                    return Ok(());
                }
            }
        }
        for (name, value) in attributes {
            let header = if name == CONTENT_TYPE { CONTENT_TYPE_HEADER.to_owned() } else { [PREFIX, &name].concat() };
            draft.add_header(header, Some(value.into_bytes()));
        }
        Ok(())
    }

    fn add_defaults(
        &self,
        attributes: &mut Attributes,
        draft: &Draft<'_>,
        date: Option<&[u8]>,
        commit_time_us: i64,
    ) -> Result<(), Reason> {
        if !attributes.contains_key("id") {
            let id =
                draft.id.filter(|id| !id.is_empty()).ok_or("the id is null or empty, and a CloudEvent needs one")?;
            attributes.insert("id".into(), String::from_utf8_lossy(id).into_owned());
        }
        let given = attributes.remove("source");
        let source = self.source_of(&attributes["id"], given, draft.table);
        attributes.insert("source".into(), source);
        attributes.entry("type".into()).or_insert_with(|| draft.topic_name().to_owned());
        attributes.insert("specversion".into(), "1.0".to_owned());
        let time = match attributes.get("time") {
            Some(given) => times::with_zone(given.as_bytes()).ok_or("ce_time is not a time with a zone")?,
            None => {
                date.and_then(times::of_column).or(Timestamp::from_microsecond(commit_time_us).ok()).unwrap_or_default()
            }
        };
        attributes.insert("time".into(), time.to_string());
        Ok(())
    }
}

/// Takes the headers that are attributes out of a draft. The last of a name counts, and a null or empty one is none.
fn take_attributes(draft: &mut Draft<'_>) -> Result<Attributes, Reason> {
    let mut attributes = Attributes::new();
    for (header, value) in std::mem::take(&mut draft.headers) {
        let Some(name) = attribute_of(&header) else {
            draft.headers.push((header, value));
            continue;
        };
        let Some(value) = value.filter(|value| !value.is_empty()) else { continue };
        // An event's own headers are its data, and so are their names.
        let refusal = |problem: &str| {
            let header: String = header.chars().take(100).collect();
            Reason::quoting(format!("a header {problem}"), format!("header {header:?} {problem}"))
        };
        if !is_legal_name(&name) {
            return Err(refusal(&format!("names no CloudEvents attribute: {NAME_RULE}")));
        }
        let text = String::from_utf8(value.into_owned()).map_err(|_| refusal("of the CloudEvent is not UTF-8"))?;
        attributes.insert(name.into(), text);
    }
    Ok(attributes)
}

fn is_json(data: &[u8]) -> bool {
    str::from_utf8(data).is_ok_and(|text| serde_json::from_str::<IgnoredAny>(text).is_ok())
}

/// Many tables keep JSON as text or as bytes. A few bytes of another format can look like a number, though.
fn media_type(data: &[u8], kind: ValueKind) -> &'static str {
    let is_document = || matches!(data.trim_ascii_start().first(), Some(b'{' | b'['));
    match kind {
        ValueKind::Json => JSON,
        ValueKind::Framed(media_type) => media_type,
        ValueKind::Text if is_json(data) => JSON,
        ValueKind::Text if str::from_utf8(data).is_ok() => "text/plain",
        ValueKind::Bytes if is_document() && is_json(data) => JSON,
        _ => "application/octet-stream",
    }
}
