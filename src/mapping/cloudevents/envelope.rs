//! The JSON format of CloudEvents, for structured mode.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::{Attributes, is_json};
use crate::error::Reason;
use crate::mapping::draft::ValueKind;

pub(super) const MEDIA_TYPE: &str = "application/cloudevents+json; charset=UTF-8";
/// The time comes first, so that [`comparable`] need not parse the rest.
const START: &str = r#"{"specversion":"1.0","time":""#;

pub(super) enum Data<'a> {
    /// It goes in as it was written, so that no number loses a digit.
    Json(&'a [u8]),
    Text(&'a str),
    Binary(&'a [u8]),
}

impl<'a> Data<'a> {
    /// `is_checked` says that the data is JSON if its media type says so.
    pub(super) fn new(data: &'a [u8], kind: ValueKind, media_type: &str, is_checked: bool) -> Result<Self, Reason> {
        let essence = media_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
        if !essence.ends_with("/json") && !essence.ends_with("+json") {
            return Ok(match str::from_utf8(data) {
                Ok(text) if kind != ValueKind::Bytes => Self::Text(text),
                _ => Self::Binary(data),
            });
        }
        if is_checked || is_json(data) {
            Ok(Self::Json(data))
        } else {
            Err("the content type says that the payload is JSON, and it is not".into())
        }
    }
}

pub(super) fn write(attributes: &Attributes, data: &Data<'_>) -> Vec<u8> {
    let mut out = [START, &attributes["time"], "\""].concat().into_bytes();
    for (name, value) in attributes.iter().filter(|(name, _)| !["specversion", "time"].contains(&name.as_ref())) {
        start_member(&mut out, name);
        write_string(&mut out, value);
    }
    start_member(&mut out, if matches!(data, Data::Binary(_)) { "data_base64" } else { "data" });
    match data {
        Data::Json(json) => {
            out.reserve_exact(json.len() + 1);
            out.extend_from_slice(json);
        }
        Data::Text(text) => write_string(&mut out, text),
        Data::Binary(bytes) => write_string(&mut out, &BASE64_STANDARD.encode(bytes)),
    }
    out.push(b'}');
    out
}

fn start_member(out: &mut Vec<u8>, name: &str) {
    out.push(b',');
    write_string(out, name);
    out.push(b':');
}

fn write_string(out: &mut Vec<u8>, text: &str) {
    // Writing to memory cannot fail.
    serde_json::to_writer(out, text).ok();
}

/// A record's value without an envelope's time. That may be the time of the commit, which the row does not tell later.
#[cfg(feature = "cli")]
pub(crate) fn comparable(value: Option<&[u8]>) -> Option<&[u8]> {
    let after_time = || {
        let rest = value?.strip_prefix(START.as_bytes())?;
        rest.get(rest.iter().position(|byte| *byte == b'"')?..)
    };
    after_time().or(value)
}
