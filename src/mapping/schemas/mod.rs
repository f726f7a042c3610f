//! Keys and values that name their schema by its id in a registry. What the registry has said is kept here, and `registry/`
//! does the asking.

mod answers;
pub(super) mod binary;
mod deferral;
mod encoder;
#[cfg(feature = "avro")]
mod floats;
#[cfg(feature = "avro")]
mod from_json;
#[cfg(feature = "avro")]
mod json_schema;
mod protobuf;
mod question;
#[cfg(feature = "avro")]
mod strict_form;
mod usage;
#[cfg(feature = "avro")]
mod writer_schema;

pub(crate) use deferral::deferral_cause;
pub(super) use encoder::Encoded;
#[cfg(feature = "cli")]
pub(crate) use encoder::SchemaIds;
pub(crate) use encoder::Schemas;
pub(crate) use question::{Answer, Derived, Ids, Part, Question, Side, Subject, Texts, Unmapped, ValueFormat};
pub(crate) use usage::{Api, Choice, Usage};
