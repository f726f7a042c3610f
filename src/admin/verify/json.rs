//! A hash of what a JSON text says, whatever its spacing, its escapes and the order of its members.
//!
//! A poller that parses a payload and prints it again sends other bytes than Postgres gives, and the event is the same.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::digest::{Digest, hash};
use crate::mapping::cloudevents::comparable;

/// Deeper values are compared as text.
const MOST_DEPTH: usize = 32;

/// Gives a digest the same meaning for every way of writing its value, if that is JSON.
pub(super) fn with_meaning(digest: Digest, value: Option<&[u8]>) -> Digest {
    let meaning = comparable(value).and_then(meaning);
    Digest { meaning: meaning.map_or(digest.body, |meaning| hash((digest.key, meaning))), ..digest }
}

/// `None` if it is not JSON.
fn meaning(text: &[u8]) -> Option<u64> {
    of_value(serde_json::from_slice(text).ok()?, 0)
}

fn of_value(value: &RawValue, depth: usize) -> Option<u64> {
    let text = value.get();
    Some(match text.as_bytes().first()? {
        b'{' if depth < MOST_DEPTH => {
            let members: BTreeMap<String, &RawValue> = serde_json::from_str(text).ok()?;
            let member = |(name, value)| Some((name, of_value(value, depth + 1)?));
            hash(('{', members.into_iter().map(member).collect::<Option<Vec<_>>>()?))
        }
        b'[' if depth < MOST_DEPTH => {
            let elements: Vec<&RawValue> = serde_json::from_str(text).ok()?;
            hash(('[', elements.into_iter().map(|value| of_value(value, depth + 1)).collect::<Option<Vec<_>>>()?))
        }
        b'"' => hash(('"', serde_json::from_str::<String>(text).ok()?)),
        // A number stays text, since a float would make two long ones equal.
        _ if text.contains('.') && !text.contains(['e', 'E']) => hash(text.trim_end_matches('0').trim_end_matches('.')),
        _ => hash(text),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_form_of_a_text_may_differ() {
        let same = |one: &str, other: &str| meaning(one.as_bytes()).unwrap() == meaning(other.as_bytes()).unwrap();
        assert!(same(r#"{"a": [1.50, "é"], "b": 20.0}"#, r#" {"b":20,"a":[1.5,"\u00e9"]}"#));
        for (one, other) in [("[1, 2]", "[2, 1]"), ("1", r#""1""#), ("10", "1"), ("{}", "[]"), (r#""a b""#, r#""ab""#)]
        {
            assert!(!same(one, other), "{one} and {other}");
        }
        assert!(!same("12345678901234567890123", "12345678901234567890124"));
        assert_eq!(meaning(b"{"), None);
    }
}
