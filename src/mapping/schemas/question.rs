//! What the mapping needs to know from the registry, and the registry's answer.

use crate::error::Reason;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Side {
    Key,
    Value,
}

impl Side {
    pub(crate) fn word(self) -> &'static str {
        if self == Self::Key { "key" } else { "value" }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Subject {
    /// Only Apicurio has these.
    pub(crate) group: String,
    pub(crate) name: String,
}

/// What a table's value is, for a schema that the registry has already.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum ValueFormat {
    JsonAsAvro,
    Avro,
    /// JSON that is checked against a JSON Schema.
    Json,
    /// With the message's index in its file, level by level.
    Protobuf(Vec<u32>),
}

impl ValueFormat {
    /// Of the data behind the schema's id.
    pub(in crate::mapping) fn media_type(&self) -> &'static str {
        match self {
            Self::JsonAsAvro | Self::Avro => "application/avro",
            Self::Json => "application/json",
            Self::Protobuf(_) => "application/protobuf",
        }
    }
}

/// A schema that was made for an event.
#[derive(Debug, Clone)]
pub(crate) struct Derived {
    pub(crate) whole: String,
    /// The same with its nested records set apart, as Apicurio's converter registers it.
    pub(crate) split: Part,
}

#[derive(Debug, Clone)]
pub(crate) struct Part {
    pub(crate) subject: Subject,
    pub(crate) text: String,
    pub(crate) references: Vec<Part>,
}

#[derive(Debug)]
pub(crate) struct Question {
    pub(crate) side: Side,
    pub(crate) subject: Subject,
    /// `None` asks for the schema that the settings choose.
    pub(crate) derived: Option<Derived>,
    /// Set to ask for the schema with this id instead.
    pub(crate) pinned_id: Option<u64>,
    /// What the answer is kept under.
    pub(super) key: Vec<u8>,
    pub(super) commit_time_us: i64,
    /// There is an answer that serves, and it is only old.
    pub(super) is_renewal: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Ids {
    pub(crate) global: u64,
    pub(crate) content: u64,
}

/// A schema as the registry has it.
#[derive(Debug, Default)]
pub(crate) struct Texts {
    /// `AVRO`, `JSON`, `PROTOBUF` or another.
    pub(crate) kind: String,
    pub(crate) root: String,
    /// The name by which each is referred to, and its text.
    pub(crate) references: Vec<(String, String)>,
}

impl Texts {
    pub(super) fn all(&self) -> impl Iterator<Item = &str> {
        self.references.iter().map(|(_, text)| text.as_str()).chain([self.root.as_str()])
    }
}

#[derive(Debug)]
pub(crate) enum Answer {
    Found(Ids, Option<Texts>),
    /// The registry works, and lacks this schema or will not take it.
    Refused(Reason),
    /// The registry works, and nothing can be written under this subject for now. The cause quotes no row.
    Withheld(String),
}

/// Why a row gives no record.
#[derive(Debug)]
pub(crate) enum Unmapped {
    Bad(Reason),
    /// It is to be mapped again once this is answered.
    Asks(Box<Question>),
}

impl<T: Into<Reason>> From<T> for Unmapped {
    fn from(reason: T) -> Self {
        Self::Bad(reason.into())
    }
}
