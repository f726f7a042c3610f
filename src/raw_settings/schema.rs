//! A JSON Schema of the keys that a reading of the settings has asked for.

use serde_json::{Value, json};

use super::RawSettings;
use super::journal::Journal;

impl RawSettings {
    /// Gives the schema of all that has been read by the time it is called. `describe` explains a key.
    pub(crate) fn schema_recorder(&self, describe: fn(&str) -> Option<String>) -> impl Fn() -> Value + use<> {
        let journal = self.journal.clone();
        move || {
            let Journal { shapes, required, .. } = &*journal.borrow();
            let mut root = section();
            // The keys outside blocks come first, so each block has its place by the time its own keys come.
            for ((block, key), shape) in shapes {
                let start = if block.is_empty() { &mut root } else { &mut member(&mut root, block)["items"] };
                if start.is_null() {
                    *start = section();
                }
                let Some(open) = key.strip_suffix('.') else {
                    let mut shape = shape.clone();
                    if let Some(text) = describe(key).filter(|_| block.is_empty()) {
                        shape["description"] = text.into();
                    }
                    *member(start, key) = shape;
                    continue;
                };
                if !shapes.keys().any(|(of, other)| of == block && other != key && other.starts_with(key)) {
                    *member(start, open) = json!({ "type": "object" });
                }
            }
            for (block, _) in required {
                let keys = required.iter().filter(|(of, _)| of == block).map(|(_, key)| key.as_str());
                member(&mut root, block)["items"]["required"] = keys.collect();
            }
            root
        }
    }
}

fn section() -> Value {
    json!({ "type": "object", "additionalProperties": false })
}

/// The place of a dotted key's schema, with the sections on the way to it.
fn member<'a>(start: &'a mut Value, key: &str) -> &'a mut Value {
    key.split('.').fold(start, |outer, name| {
        if outer.is_null() {
            *outer = section();
        }
        &mut outer["properties"][name]
    })
}
