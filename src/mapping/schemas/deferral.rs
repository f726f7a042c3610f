//! A key or a value that waits for its schema's id, because the registry withholds its subject.
//!
//! Its record is *deferred*: it has the data as it was, and a header that says what is left to do. Such a record is held, and
//! never given to a sink. Format 1 of that header's value is a JSON object with a `version`, which held events and dead
//! letters store.

use serde::{Deserialize, Serialize};

use super::{Derived, Part, Side, Subject, ValueFormat};
use crate::mapping::record::{DEFERRAL_HEADER, Record};
use crate::stored_json;

pub(super) struct Deferral {
    pub(super) side: Side,
    pub(super) subject: Subject,
    pub(super) schema: Wanted,
    /// It quotes no row.
    pub(super) cause: String,
}

pub(super) enum Wanted {
    /// The data is in this form, and is to be written under the subject's schema.
    Stored(ValueFormat),
    /// The data is Avro under this schema already.
    Own(Derived),
}

#[derive(Serialize, Deserialize)]
struct Stored {
    side: String,
    group: String,
    subject: String,
    schema: StoredSchema,
    cause: String,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum StoredSchema {
    /// `"avro"`, `"avro-bytes"` or `"json-schema"`.
    Format(String),
    Protobuf(Vec<u32>),
    Own {
        whole: String,
        split: StoredPart,
    },
}

/// The subject's group and name, the schema, and the schemas that it refers to.
#[derive(Serialize, Deserialize)]
struct StoredPart(String, String, String, Vec<Self>);

impl From<&Part> for StoredPart {
    fn from(Part { subject, text, references }: &Part) -> Self {
        Self(subject.group.clone(), subject.name.clone(), text.clone(), references.iter().map(Self::from).collect())
    }
}

impl From<StoredPart> for Part {
    fn from(StoredPart(group, name, text, references): StoredPart) -> Self {
        Self { subject: Subject { group, name }, text, references: references.into_iter().map(Self::from).collect() }
    }
}

impl Deferral {
    pub(super) fn header(&self) -> (String, Option<Vec<u8>>) {
        let schema = match &self.schema {
            Wanted::Stored(ValueFormat::JsonAsAvro) => StoredSchema::Format("avro".to_owned()),
            Wanted::Stored(ValueFormat::Avro) => StoredSchema::Format("avro-bytes".to_owned()),
            Wanted::Stored(ValueFormat::Json) => StoredSchema::Format("json-schema".to_owned()),
            Wanted::Stored(ValueFormat::Protobuf(indexes)) => StoredSchema::Protobuf(indexes.clone()),
            Wanted::Own(Derived { whole, split }) => StoredSchema::Own { whole: whole.clone(), split: split.into() },
        };
        let Subject { group, name } = self.subject.clone();
        let stored =
            Stored { side: self.side.word().to_owned(), group, subject: name, schema, cause: self.cause.clone() };
        (DEFERRAL_HEADER.to_owned(), Some(stored_json::encode(1, stored).into_bytes()))
    }

    pub(super) fn read(header_value: Option<&[u8]>) -> Option<Self> {
        let Stored { side, group, subject, schema, cause } = stored_json::decode(1, header_value?)?;
        let schema = match schema {
            StoredSchema::Format(word) if word == "avro" => Wanted::Stored(ValueFormat::JsonAsAvro),
            StoredSchema::Format(word) if word == "json-schema" => Wanted::Stored(ValueFormat::Json),
            StoredSchema::Format(_) => Wanted::Stored(ValueFormat::Avro),
            StoredSchema::Protobuf(indexes) => Wanted::Stored(ValueFormat::Protobuf(indexes)),
            StoredSchema::Own { whole, split } => Wanted::Own(Derived { whole, split: split.into() }),
        };
        let side = if side == "key" { Side::Key } else { Side::Value };
        Some(Self { side, subject: Subject { group, name: subject }, schema, cause })
    }
}

/// Why a record is deferred.
pub(crate) fn deferral_cause(record: &Record) -> String {
    let mut own = record.headers().filter(|(name, _)| *name == DEFERRAL_HEADER);
    let deferral = own.find_map(|(_, value)| Deferral::read(value));
    deferral.map_or_else(
        || "a later release of the relay left the record waiting for its schema".to_owned(),
        |deferral| deferral.cause,
    )
}
