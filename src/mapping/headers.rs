//! The `headers` column: a JSON object, one header a member.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::record::DEFERRAL_HEADER;

pub(super) type Header<'a> = (String, Option<Cow<'a, [u8]>>);

/// Strings go out bare, null as a null header, and anything else as its JSON text.
pub(super) fn parse(json: &[u8]) -> Result<Vec<Header<'_>>, &'static str> {
    // PHP writes an empty map as a list, and some write none as no text.
    if json.iter().filter(|byte| !byte.is_ascii_whitespace()).eq(b"[]") || json.trim_ascii().is_empty() {
        return Ok(Vec::new());
    }
    // The parser's own message would quote the value.
    let not_an_object = |_| "the headers are not a JSON object";
    // Many libraries write an absent map as JSON's null.
    let members: Option<Members<'_>> = serde_json::from_slice(json).map_err(not_an_object)?;
    if members.iter().flat_map(|members| &members.0).any(|(name, _)| name == DEFERRAL_HEADER) {
        return Err("a header has a name that the relay has reserved for its own use");
    }
    let convert = |(name, raw): (String, _)| Ok((name, header_value(raw)?));
    members.into_iter().flat_map(|members| members.0).map(convert).collect::<Result<_, _>>().map_err(not_an_object)
}

fn header_value(raw: &RawValue) -> serde_json::Result<Option<Cow<'_, [u8]>>> {
    Ok(match raw.get() {
        "null" => None,
        string if string.starts_with('"') => Some(serde_json::from_str::<String>(string)?.into_bytes().into()),
        other => Some(other.as_bytes().into()),
    })
}

/// An object's members in their order, with their values as written.
pub(super) struct Members<'a>(pub(super) Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
