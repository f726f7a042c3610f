//! Values as Postgres reads them from text.

use std::time::{SystemTime, UNIX_EPOCH};

/// An array's text, for a parameter.
pub(crate) fn array(elements: impl IntoIterator<Item = Option<impl AsRef<str>>>) -> String {
    let mut text = String::from("{");
    for element in elements {
        if text.len() > 1 {
            text.push(',');
        }
        let Some(element) = element else {
            text.push_str("null");
            continue;
        };
        let element = element.as_ref();
        text.push('"');
        let mut copied = 0;
        for (place, _) in element.bytes().enumerate().filter(|(_, byte)| matches!(byte, b'"' | b'\\')) {
            text.push_str(&element[copied..place]);
            text.push('\\');
            copied = place;
        }
        text.push_str(&element[copied..]);
        text.push('"');
    }
    text + "}"
}

pub(crate) fn bytea(bytes: &[u8]) -> String {
    format!("\\x{}", hex::encode(bytes))
}

/// A constant in a statement, whatever `standard_conforming_strings` is.
pub(crate) fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// A Julian day and a time of day. It is rounded up to a microsecond, so that it is never early, and it is never before
/// 1970, which has passed just as well.
pub(crate) fn timestamp(time: SystemTime) -> String {
    const JULIAN_DAY_OF_EPOCH: u128 = 2_440_588;
    let micros = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().div_ceil(1000);
    let seconds = micros / 1_000_000;
    let day = JULIAN_DAY_OF_EPOCH + seconds / 86_400;
    format!(
        "J{day} {:02}:{:02}:{:02}.{:06}+00",
        seconds / 3600 % 24,
        seconds / 60 % 60,
        seconds % 60,
        micros % 1_000_000
    )
}
