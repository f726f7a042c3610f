//! Finds a key's or a value's schema among the registry's answers, and frames the bytes with its id.

use std::collections::HashMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use super::answers::{Answers, Known};
use super::deferral::{Deferral, Wanted};
#[cfg(feature = "avro")]
use super::json_schema::JsonSchema;
use super::usage::Framing;
#[cfg(feature = "avro")]
use super::writer_schema::WriterSchema;
use super::{
    Answer, Api, Choice, Derived, Ids, Question, Side, Subject, Texts, Unmapped, Usage, ValueFormat, protobuf,
};
use crate::error::{Reason, Result};
use crate::mapping::record::{DEFERRAL_HEADER, Record};
use crate::raw_settings::RawSettings;

/// The ids of the schemas of a record's key and of its value.
pub(crate) type SchemaIds = [Option<u64>; 2];

#[derive(Default)]
pub(in crate::mapping) struct Encoded {
    pub(in crate::mapping) bytes: Vec<u8>,
    pub(in crate::mapping) headers: Vec<(String, Option<Vec<u8>>)>,
}

enum Entry {
    Found { ids: Ids, stored: Option<Box<Stored>> },
    Refused(Reason),
    Withheld(String),
}

/// A schema from the registry, or why it cannot be read.
enum Stored {
    #[cfg(feature = "avro")]
    Avro(Result<Box<WriterSchema>, String>),
    #[cfg(feature = "avro")]
    Json(Result<JsonSchema, String>),
    /// With its file.
    Protobuf(String),
    Other(String),
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Found { ids, .. }, Self::Found { ids: others, .. }) => ids == others,
            (Self::Refused(_), Self::Refused(_)) | (Self::Withheld(_), Self::Withheld(_)) => true,
            _ => false,
        }
    }
}

/// One for each process.
pub(crate) struct Schemas {
    pub(crate) api: Api,
    usages: [Usage; 2],
    answers: Mutex<Answers<Entry>>,
    may_defer: AtomicBool,
    /// By topic: the stored schemas that are taken in place of those that the settings choose.
    pins: HashMap<String, SchemaIds>,
}

impl fmt::Debug for Schemas {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.api, &self.usages).fmt(f)
    }
}

/// Keeps all that it is given, so that no two schemas can share a key.
struct Transcript(Vec<u8>);

impl Hasher for Transcript {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        0
    }
}

fn key_of(parts: impl Hash) -> Vec<u8> {
    let mut transcript = Transcript(Vec::with_capacity(1024));
    parts.hash(&mut transcript);
    transcript.0
}

impl Schemas {
    pub(crate) fn read(raw: &mut RawSettings) -> Result<Self> {
        Ok(Self {
            api: raw.choice("registry.api", &[("confluent", Api::Confluent), ("apicurio", Api::Apicurio)])?,
            usages: [Usage::read(raw, Side::Key)?, Usage::read(raw, Side::Value)?],
            answers: Mutex::new(Answers::new()),
            may_defer: false.into(),
            pins: HashMap::new(),
        })
    }

    #[cfg(feature = "cli")]
    pub(crate) fn without_answers(&self) -> Self {
        let answers = Mutex::new(Answers::new());
        Self { api: self.api, usages: self.usages.clone(), answers, may_defer: false.into(), pins: HashMap::new() }
    }

    /// For a process that can set deferred records aside. In any other, a subject that is withheld stops the mapping.
    pub(crate) fn allow_deferral(&self) {
        self.may_defer.store(true, Ordering::Relaxed);
    }

    pub(crate) fn may_defer(&self) -> bool {
        self.may_defer.load(Ordering::Relaxed)
    }

    pub(crate) fn usage(&self, side: Side) -> &Usage {
        &self.usages[side as usize]
    }

    fn known(&self, key: &[u8]) -> Option<Arc<Known<Entry>>> {
        self.answers.lock().unwrap_or_else(PoisonError::into_inner).get(key)
    }

    pub(crate) fn learn(&self, question: Question, answer: Answer, now_us: i64) {
        let (entry, bytes) = match answer {
            Answer::Refused(reason) => (Entry::Refused(reason), 0),
            Answer::Withheld(cause) => (Entry::Withheld(cause), 0),
            Answer::Found(ids, texts) => {
                let bytes = texts.iter().flat_map(Texts::all).map(str::len).sum();
                (Entry::Found { ids, stored: texts.map(Stored::new).map(Box::new) }, bytes)
            }
        };
        let at_us = now_us.max(question.commit_time_us);
        self.answers.lock().unwrap_or_else(PoisonError::into_inner).add(question.key, entry, bytes, at_us);
    }

    /// For when the registry is away. Returns whether the answer that it gave earlier will do for another while.
    pub(crate) fn make_do(&self, question: &Question, now_us: i64) -> bool {
        let known = if question.is_renewal { self.known(&question.key) } else { None };
        known.map(|known| known.tried_at_us.store(now_us.max(question.commit_time_us), Ordering::Relaxed)).is_some()
    }

    /// For data that brings its own schema. `outline` tells that from any other, and costs less than `derive`.
    pub(in crate::mapping) fn with_own_schema(
        &self,
        side: Side,
        subject: Subject,
        outline: impl Hash,
        derive: impl FnOnce(&Subject) -> Result<Derived, Reason>,
        commit_time_us: i64,
    ) -> Result<Encoded, Unmapped> {
        let key = key_of((side, &subject, Some(outline)));
        match self.known(&key).as_deref() {
            Some(Known { answer: Entry::Found { ids, .. }, .. }) => Ok(self.frame(side, *ids)?),
            Some(known @ Known { answer: Entry::Refused(reason), .. }) if known.may_condemn(commit_time_us) => {
                Err(reason.clone().into())
            }
            Some(known @ Known { answer: Entry::Withheld(cause), .. }) if known.may_condemn(commit_time_us) => {
                let schema = Wanted::Own(derive(&subject)?);
                Ok(Encoded::deferred(&Deferral { side, subject, schema, cause: cause.clone() }, &[]))
            }
            _ => {
                let derived = Some(derive(&subject)?);
                Err(Unmapped::Asks(Box::new(Question {
                    side,
                    subject,
                    derived,
                    pinned_id: None,
                    key,
                    commit_time_us,
                    is_renewal: false,
                })))
            }
        }
    }

    /// For data that is to have the subject's latest schema, or the one that the settings choose.
    pub(in crate::mapping) fn with_stored_schema(
        &self,
        side: Side,
        topic: &str,
        subject: Subject,
        format: &ValueFormat,
        data: &[u8],
        commit_time_us: i64,
    ) -> Result<Encoded, Unmapped> {
        let pinned_id = self.pins.get(topic).and_then(|ids| ids[side as usize]);
        let key = pinned_id.map_or_else(|| key_of((side, &subject, None::<()>)), |id| key_of((side, id)));
        let mut is_renewal = false;
        if let Some(known) = self.known(&key) {
            let encoded = match &known.answer {
                Entry::Found { ids, stored: Some(stored) } => self.frame(side, *ids).and_then(|mut encoded| {
                    let misfit = |cause: Reason| {
                        // A row may give its subject.
                        let summary = format!("the {} does not fit schema {}", side.word(), ids.global);
                        cause.after(&Reason::quoting(&summary, format!("{summary} of subject {:?}", subject.name)))
                    };
                    stored.write(self.api, format, data, &mut encoded.bytes).map_err(misfit)?;
                    Ok(encoded)
                }),
                Entry::Found { stored: None, .. } => Err("the registry gave no schema".into()),
                Entry::Refused(reason) => Err(reason.clone()),
                Entry::Withheld(cause) if known.may_condemn(commit_time_us) => {
                    let schema = Wanted::Stored(format.clone());
                    return Ok(Encoded::deferred(&Deferral { side, subject, schema, cause: cause.clone() }, data));
                }
                Entry::Withheld(cause) => Err(Reason::plain(cause)),
            };
            is_renewal = encoded.is_ok();
            let holds =
                if is_renewal { known.is_latest_for(commit_time_us) } else { known.may_condemn(commit_time_us) };
            if holds {
                return Ok(encoded?);
            }
        }
        Err(Unmapped::Asks(Box::new(Question {
            side,
            subject,
            derived: None,
            pinned_id,
            key,
            commit_time_us,
            is_renewal,
        })))
    }

    /// Does for a deferred record what was left to do. It stays deferred while a subject is withheld.
    pub(crate) fn finish(&self, record: &Record, now_us: i64) -> Result<Record, Unmapped> {
        let mut parts = [record.key(), record.value()].map(|part| part.map(<[u8]>::to_vec));
        let mut headers = Vec::new();
        for (name, value) in record.headers() {
            let deferral = if name == DEFERRAL_HEADER { Deferral::read(value) } else { None };
            let Some(Deferral { side, subject, schema, .. }) = deferral else {
                headers.push((name.to_owned(), value.map(<[u8]>::to_vec)));
                continue;
            };
            let data = parts[side as usize].take().unwrap_or_default();
            let encoded = match &schema {
                Wanted::Stored(format) => {
                    self.with_stored_schema(side, record.topic(), subject, format, &data, now_us)?
                }
                Wanted::Own(own) => {
                    let mut encoded = self.with_own_schema(side, subject, &own.whole, |_| Ok(own.clone()), now_us)?;
                    encoded.bytes.extend(data);
                    encoded
                }
            };
            parts[side as usize] = Some(encoded.bytes);
            headers.extend(encoded.headers);
        }
        let [key, value] = parts.each_ref().map(Option::as_deref);
        Ok(record.with_content(key, value, headers.iter().map(|(name, value)| (name.as_str(), value.as_deref()))))
    }

    pub(in crate::mapping) fn takes_own_schema(&self, side: Side) -> bool {
        matches!(self.usage(side).choice, Choice::Register | Choice::Find)
    }

    /// All but the data.
    fn frame(&self, side: Side, ids: Ids) -> Result<Encoded, Reason> {
        let usage = self.usage(side);
        let id = if usage.uses_content_id { ids.content } else { ids.global };
        let mut encoded = Encoded::default();
        match usage.framing {
            Framing::Prefix(4) if i32::try_from(id).is_err() => {
                return Err(Reason::plain(format!("schema id {id} does not fit 4 bytes")));
            }
            Framing::Prefix(length) => encoded.bytes.extend([0].iter().chain(&id.to_be_bytes()[8 - length..])),
            Framing::Header => {
                let header =
                    |name: &str, value: &[u8]| (format!("apicurio.{}.{name}", side.word()), Some(value.to_vec()));
                encoded.headers = vec![header(usage.id_kind(), &id.to_be_bytes()), header("encoding", b"BINARY")];
            }
        }
        Ok(encoded)
    }
}

/// For `verify`, which compares each record under the schema that it names.
#[cfg(feature = "cli")]
impl Schemas {
    pub(crate) fn pinned(&self, pins: HashMap<String, SchemaIds>) -> Self {
        Self { pins, may_defer: true.into(), ..self.without_answers() }
    }

    pub(crate) fn is_pinned(&self) -> bool {
        !self.pins.is_empty()
    }

    /// Whether one of these was asked for as a pin, in vain.
    pub(crate) fn lacks(&self, ids: SchemaIds) -> bool {
        let answer = |side: Side| self.known(&key_of((side, ids[side as usize]?)));
        [Side::Key, Side::Value]
            .into_iter()
            .filter_map(answer)
            .any(|known| !matches!(known.answer, Entry::Found { .. }))
    }

    /// Whether a row can have been written under another schema than it would be today.
    pub(crate) fn may_have_changed(&self, has_value_formats: bool) -> bool {
        has_value_formats || !self.takes_own_schema(Side::Key) || !self.takes_own_schema(Side::Value)
    }

    /// `None` if the record names no schema.
    pub(crate) fn named_by<'a, H: Iterator<Item = (&'a str, Option<&'a [u8]>)>>(
        &self,
        key: Option<&[u8]>,
        value: Option<&[u8]>,
        headers: impl Fn() -> H,
    ) -> Option<SchemaIds> {
        let id = |side: Side, data: Option<&[u8]>| {
            let usage = self.usage(side);
            let bytes = match usage.framing {
                Framing::Prefix(length) => data?.strip_prefix(&[0])?.get(..length)?,
                Framing::Header => {
                    let own = format!("apicurio.{}.{}", side.word(), usage.id_kind());
                    headers().find(|(name, _)| *name == own)?.1?
                }
            };
            Some(bytes.iter().fold(0, |id, byte| id << 8 | u64::from(*byte)))
        };
        // Only the router encodes keys, and one under its own schema never changes.
        let key = if self.takes_own_schema(Side::Key) { None } else { id(Side::Key, key) };
        Some([key, id(Side::Value, value)]).filter(|ids| *ids != [None, None])
    }
}

impl Encoded {
    fn deferred(deferral: &Deferral, data: &[u8]) -> Self {
        Self { bytes: data.to_vec(), headers: vec![deferral.header()] }
    }
}

impl Stored {
    fn new(texts: Texts) -> Self {
        match texts.kind.as_str() {
            #[cfg(feature = "avro")]
            "AVRO" => Self::Avro(WriterSchema::parse(&texts).map(Box::new)),
            #[cfg(feature = "avro")]
            "JSON" => Self::Json(JsonSchema::compile(&texts)),
            "PROTOBUF" => Self::Protobuf(texts.root),
            _ => Self::Other(texts.kind),
        }
    }

    fn kind(&self) -> &str {
        match self {
            #[cfg(feature = "avro")]
            Self::Avro(_) => "AVRO",
            #[cfg(feature = "avro")]
            Self::Json(_) => "JSON",
            Self::Protobuf(_) => "PROTOBUF",
            Self::Other(kind) => kind,
        }
    }

    fn write(&self, api: Api, format: &ValueFormat, data: &[u8], out: &mut Vec<u8>) -> Result<(), Reason> {
        match (format, self) {
            #[cfg(feature = "avro")]
            (ValueFormat::JsonAsAvro, Self::Avro(schema)) => {
                return super::from_json::write(schema.as_ref().map_err(Reason::plain)?, data, out);
            }
            #[cfg(feature = "avro")]
            (ValueFormat::Avro, Self::Avro(schema)) => {
                schema.as_ref().map_err(Reason::plain)?.check(data).map_err(Reason::plain)?
            }
            #[cfg(feature = "avro")]
            (ValueFormat::Json, Self::Json(schema)) => schema.as_ref().map_err(Reason::plain)?.check(data)?,
            (ValueFormat::Protobuf(message_indexes), Self::Protobuf(file)) => {
                protobuf::write_message(api, file, message_indexes, out)?
            }
            _ => {
                return Err(Reason::plain(format!(
                    "the registry's schema is of type {}, which does not match the format in the settings",
                    self.kind()
                )));
            }
        }
        out.extend_from_slice(data);
        Ok(())
    }
}
