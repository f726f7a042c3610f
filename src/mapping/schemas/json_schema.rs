//! Checks a payload against a JSON Schema from the registry.

use std::collections::HashSet;

use boon::{Compiler, Draft, ErrorKind, InstanceToken, SchemaIndex, UrlLoader, ValidationError};
use serde_json::Value;

use super::Texts;
use crate::error::Reason;

/// What a schema without an `$id` resolves its references against.
const ROOT_URL: &str = "registry:///schema";
const MOST_CHARACTERS: usize = 300;
/// Under a schema that refers to itself, the validator takes several large stack frames for each level of the payload.
const MAX_DEPTH: usize = 32;

pub(super) struct JsonSchema {
    compiled: boon::Schemas,
    root: SchemaIndex,
    /// The names of its members. Any other name in a path comes from the payload, and so stays out of the log.
    names: HashSet<String>,
}

/// Serves the references that the registry lists for a schema. Nothing is ever read from a file or the network.
struct References(Vec<(String, Value)>);

impl UrlLoader for References {
    fn load(&self, url: &str) -> Result<Value, Box<dyn std::error::Error>> {
        // A name is mostly what `$ref` says, and by now that has been resolved against an `$id`.
        let is_meant = |(name, schema): &&(String, Value)| {
            let relative = name.trim_start_matches(['.', '/']);
            url == name || schema["$id"] == url || url.strip_suffix(relative).is_some_and(|base| base.ends_with('/'))
        };
        let best = self.0.iter().filter(is_meant).max_by_key(|(name, _)| name.len());
        Ok(best.ok_or("the registry lists no such reference, and the relay uses no other source")?.1.clone())
    }
}

impl JsonSchema {
    pub(super) fn compile(texts: &Texts) -> Result<Self, String> {
        let unreadable =
            |error: &dyn std::fmt::Display| shortened(&format!("the registry's schema cannot be read: {error:#}"));
        let json = |text: &str| serde_json::from_str::<Value>(text).map_err(|error| unreadable(&error));
        let root = json(&texts.root)?;
        let mut names = HashSet::new();
        collect_names(&root, &mut names);
        let mut references = Vec::new();
        for (name, text) in &texts.references {
            let schema = json(text)?;
            collect_names(&schema, &mut names);
            references.push((name.clone(), schema));
        }
        let mut compiler = Compiler::new();
        // This is what Confluent's serializers take a schema without `$schema` for.
        compiler.set_default_draft(Draft::V7);
        compiler.use_loader(Box::new(References(references)));
        compiler.add_resource(ROOT_URL, root).map_err(|error| unreadable(&error))?;
        let mut compiled = boon::Schemas::new();
        let root = compiler.compile(ROOT_URL, &mut compiled).map_err(|error| unreadable(&error))?;
        Ok(Self { compiled, root, names })
    }

    pub(super) fn check(&self, json: &[u8]) -> Result<(), Reason> {
        let payload: Value = serde_json::from_slice(json).map_err(
            |_| "the payload is not JSON, is nested too deeply, or has a number beyond the range of a double",
        )?;
        if depth(&payload) > MAX_DEPTH {
            return Err(Reason::plain(format!("the payload is nested deeper than the limit of {MAX_DEPTH}")));
        }
        let Err(error) = self.compiled.validate(&payload, self.root) else { return Ok(()) };
        fault(&error).map_or(Ok(()), |fault| Err(self.reason(fault)))
    }

    fn reason(&self, fault: &ValidationError<'_, '_>) -> Reason {
        let path = |shows_data: bool| {
            let step = |token: &InstanceToken<'_>| match token {
                InstanceToken::Item(index) => format!("[{index}]"),
                InstanceToken::Prop(name) if shows_data || self.names.contains(name.as_ref()) => format!(".{name}"),
                InstanceToken::Prop(_) => ".*".to_owned(),
            };
            shortened(&fault.instance_location.tokens.iter().map(step).collect::<String>())
        };
        let cause = shortened(&fault.kind.to_string());
        let plain_cause = match (&fault.kind, fault.kind.keyword_path()) {
            (ErrorKind::Type { .. } | ErrorKind::Required { .. }, _) => cause.clone(),
            (_, Some(keyword)) => format!("the value breaks the schema's {}", keyword.keyword),
            (_, None) => "the schema does not allow this value".to_owned(),
        };
        Reason::quoting(format!("${}: {plain_cause}", path(false)), format!("${}: {cause}", path(true)))
    }
}

fn shortened(text: &str) -> String {
    text.chars().take(MOST_CHARACTERS).collect()
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

fn collect_names(schema: &Value, names: &mut HashSet<String>) {
    match schema {
        Value::Object(members) => {
            for (name, member) in members {
                names.insert(name.clone());
                collect_names(member, names);
            }
        }
        Value::Array(items) => items.iter().for_each(|item| collect_names(item, names)),
        _ => {}
    }
}

/// The one error that says best what is wrong. `None` if nothing is, since the validator divides in binary, where 19.99 is no
/// multiple of 0.01.
fn fault<'e, 's, 'v>(error: &'e ValidationError<'s, 'v>) -> Option<&'e ValidationError<'s, 'v>> {
    let causes = || error.causes.iter().map(fault);
    match &error.kind {
        ErrorKind::MultipleOf { got, want } => {
            let quotient = got.as_f64().zip(want.as_f64()).map_or(f64::NAN, |(got, want)| got / want);
            let is_whole = (quotient - quotient.round()).abs() <= 4.0 * f64::EPSILON * quotient.abs();
            (!is_whole).then_some(error)
        }
        _ if error.causes.is_empty() => Some(error),
        ErrorKind::Group | ErrorKind::Schema { .. } | ErrorKind::Reference { .. } | ErrorKind::AllOf => {
            causes().flatten().next()
        }
        // The branch that got furthest is likely the one that was meant.
        ErrorKind::AnyOf | ErrorKind::OneOf(None) => causes()
            .collect::<Option<Vec<_>>>()?
            .into_iter()
            .max_by_key(|fault| (fault.instance_location.tokens.len(), !matches!(fault.kind, ErrorKind::Type { .. }))),
        _ => Some(error),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn compile(root: &Value, references: &[(&str, Value)]) -> Result<JsonSchema, String> {
        let references = references.iter().map(|(name, schema)| (name.to_string(), schema.to_string())).collect();
        JsonSchema::compile(&Texts { root: root.to_string(), references, ..Texts::default() })
    }

    #[test]
    fn a_fault_is_named_by_its_path_and_the_summary_quotes_no_payload() {
        let price = json!({ "oneOf": [{ "type": "null" }, { "type": "number", "multipleOf": 0.01 }] });
        let root = json!({
            "$id": "https://shop.example/schemas/order.json",
            "properties": { "by_user": { "additionalProperties": { "items": { "$ref": "price.json" } } } },
        });
        let schema = compile(&root, &[("price.json", price)]).unwrap();
        let check = |json: &str| schema.check(json.as_bytes()).map_err(|reason| reason.summary().to_owned());
        assert_eq!(check(r#"{"by_user": {"ann": [19.99, null, 0.07, 0]}}"#), Ok(()));
        let refusal = check(r#"{"by_user": {"ann": [19.99, 19.995]}}"#).unwrap_err();
        assert_eq!(refusal, "$.by_user.*[1]: the value breaks the schema's multipleOf");
        assert!(check("{").is_err() && check(&"[".repeat(100_000)).is_err());
    }

    #[test]
    fn a_reference_that_the_registry_does_not_list_is_not_read_from_a_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), "{}").unwrap();
        let refusal = compile(&json!({ "$ref": format!("file://{}", file.path().display()) }), &[]).err().unwrap();
        assert!(refusal.contains("uses no other source"), "{refusal}");
    }

    #[test]
    fn a_schema_that_refers_to_itself_ends() {
        let nested = compile(&json!({ "items": { "anyOf": [{ "type": "null" }, { "$ref": "#" }] } }), &[]).unwrap();
        let passes = |depth| nested.check(("[".repeat(depth) + &"]".repeat(depth)).as_bytes()).is_ok();
        assert_eq!([MAX_DEPTH, MAX_DEPTH + 1, 127].map(passes), [true, false, false]);
        assert!(compile(&json!({ "$ref": "#" }), &[]).unwrap().check(b"1").is_err());
    }
}
