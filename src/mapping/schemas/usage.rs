//! `[registry.key]` and `[registry.value]`: which schema a record gets, and how it says so.

use super::{Side, Subject};
use crate::error::{Reason, Result};
use crate::raw_settings::{self, RawSettings};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Api {
    Confluent,
    Apicurio,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Choice {
    /// The event's own schema, which is added to its subject if it is new.
    Register,
    /// The event's own schema, which must be there.
    Find,
    /// `latest`, or a number.
    Version(String),
    Id(u64),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    /// A zero, and then the id in this many bytes.
    Prefix(usize),
    Header,
}

#[derive(Debug, Clone)]
pub(crate) struct Usage {
    pub(crate) choice: Choice,
    subject: String,
    group: String,
    pub(super) framing: Framing,
    pub(crate) uses_content_id: bool,
    pub(crate) has_references: bool,
    pub(crate) normalizes: bool,
    pub(crate) has_metadata: bool,
    pub(crate) scrubs_names: bool,
}

impl Usage {
    pub(super) fn read(raw: &mut RawSettings, side: Side) -> Result<Self> {
        let key = |name: &str| format!("registry.{}.{name}", side.word());
        let choice = raw.take(&key("schema"), |value| {
            let text = raw_settings::scalar(value)?;
            match (text.as_str(), text.split_once(' ')) {
                ("register", _) => Ok(Choice::Register),
                ("find", _) => Ok(Choice::Find),
                ("latest", _) => Ok(Choice::Version(text)),
                (_, Some(("version", version))) => Ok(Choice::Version(version.to_owned())),
                (_, Some(("id", id))) => {
                    id.parse().map(Choice::Id).map_err(|_| "expected a number after id".to_owned())
                }
                _ => Err(r#"expected "register", "find", "latest", "version N" or "id N""#.to_owned()),
            }
        })?;
        let framings = [("4-byte", Framing::Prefix(4)), ("8-byte", Framing::Prefix(8)), ("header", Framing::Header)];
        Ok(Self {
            choice: choice.unwrap_or(Choice::Register),
            subject: raw.parsed(&key("subject"), template)?.unwrap_or_else(|| format!("{{topic}}-{}", side.word())),
            group: raw.parsed(&key("group"), template)?.unwrap_or_else(|| "default".to_owned()),
            framing: raw.choice(&key("framing"), &framings)?,
            uses_content_id: raw.flag(&key("content_id"), false)?,
            has_references: raw.flag(&key("references"), false)?,
            normalizes: raw.flag(&key("normalize"), false)?,
            has_metadata: raw.flag(&key("connect_metadata"), true)?,
            scrubs_names: raw.flag(&key("scrub_names"), false)?,
        })
    }

    /// As Apicurio's headers call it.
    pub(super) fn id_kind(&self) -> &'static str {
        if self.uses_content_id { "contentId" } else { "globalId" }
    }

    /// `record` is the full name of the record, if the schema is one.
    pub(crate) fn subject(&self, topic: &str, record: Option<&str>) -> Result<Subject, Reason> {
        self.named(topic, &fill(&self.subject, topic, record)?, record)
    }

    /// A subject of this name, in the group that the settings give.
    pub(crate) fn named(&self, topic: &str, name: &str, record: Option<&str>) -> Result<Subject, Reason> {
        // In a URL, such a name would lead elsewhere.
        if name.len() > 1000 || name.trim_matches('.').is_empty() || name.contains(char::is_control) {
            return Err("the event's subject is not a name of 1 to 1,000 bytes".into());
        }
        let group = Some(fill(&self.group, topic, record)?).filter(|group| !group.is_empty());
        Ok(Subject { group: group.unwrap_or_else(|| "default".to_owned()), name: name.to_owned() })
    }
}

fn template(text: &str) -> Result<String, String> {
    match fill(text, "topic", Some("a.b")) {
        Ok(filled) if !filled.is_empty() && !filled.contains(['{', '}']) => Ok(text.to_owned()),
        _ => Err("expected a name, in which {topic}, {record}, {namespace} and {name} may stand".to_owned()),
    }
}

fn fill(template: &str, topic: &str, record: Option<&str>) -> Result<String, &'static str> {
    let text = template.replace("{topic}", topic);
    if !text.contains('{') {
        return Ok(text);
    }
    let record = record.ok_or("the subject is to be named after the Avro record, and the schema is not a record")?;
    let (namespace, name) = record.rsplit_once('.').unwrap_or(("", record));
    Ok(text.replace("{record}", record).replace("{namespace}", namespace).replace("{name}", name))
}
