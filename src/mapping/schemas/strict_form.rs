//! Rewrites a schema and those that it refers to as one, in a form that a strict parser takes.
//!
//! Registries hold what Java's parser accepts with its checks off: any name, and a default of any type. Neither shows in the
//! bytes. So each name is spelt in a legal way, and a default is set aside until an event needs it. A type from another
//! schema is put where it is first used, so the order of the references does not matter.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use serde_json::{Map, Value, json};

/// The attribute of a field that has its default.
pub(super) const FALLBACK: &str = "fallback";
const ESCAPE: &str = "_x";
/// The parser is recursive too.
const MOST_LEVELS: usize = 100;

/// A name, a full name or a symbol, as the strict form has it.
pub(super) fn legal(name: &str) -> Cow<'_, str> {
    let is_legal = name.starts_with(|first: char| !first.is_ascii_digit())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if is_legal && !name.starts_with(ESCAPE) { name.into() } else { format!("{ESCAPE}{}", hex::encode(name)).into() }
}

/// The reverse of [`legal`].
pub(super) fn original(name: &str) -> String {
    let decoded = name.strip_prefix(ESCAPE).and_then(|digits| String::from_utf8(hex::decode(digits).ok()?).ok());
    decoded.unwrap_or_else(|| name.to_owned())
}

pub(super) fn rewrite(root: &Value, references: &[Value]) -> Result<Value, &'static str> {
    let mut rewriter = Rewriter { definitions: HashMap::new(), written: HashSet::new() };
    for schema in references.iter().chain([root]) {
        rewriter.collect(schema, "");
    }
    rewriter.write(root, "", 0)
}

struct Rewriter<'a> {
    /// By full name.
    definitions: HashMap<String, &'a Map<String, Value>>,
    written: HashSet<String>,
}

fn qualified(name: &str, namespace: &str) -> String {
    match name.strip_prefix('.') {
        Some(bare) => bare.to_owned(),
        None if name.contains('.') || namespace.is_empty() => name.to_owned(),
        None => format!("{namespace}.{name}"),
    }
}

/// `None` unless it defines a named type.
fn full_name(schema: &Map<String, Value>, namespace: &str) -> Option<String> {
    schema.get("type")?.as_str().filter(|kind| ["record", "error", "enum", "fixed"].contains(kind))?;
    Some(qualified(schema.get("name")?.as_str()?, schema.get("namespace").and_then(Value::as_str).unwrap_or(namespace)))
}

fn namespace_of(full_name: &str) -> &str {
    full_name.rsplit_once('.').map_or("", |(namespace, _)| namespace)
}

fn list<'a>(schema: &'a Map<String, Value>, member: &str) -> impl Iterator<Item = &'a Value> {
    schema.get(member).and_then(Value::as_array).into_iter().flatten()
}

impl<'a> Rewriter<'a> {
    fn collect(&mut self, schema: &'a Value, namespace: &str) {
        for branch in schema.as_array().into_iter().flatten() {
            self.collect(branch, namespace);
        }
        let Some(schema) = schema.as_object() else { return };
        let name = full_name(schema, namespace);
        let parts = ["type", "items", "values"].into_iter().filter_map(|member| schema.get(member));
        for part in parts.chain(list(schema, "fields").map(|field| &field["type"])) {
            self.collect(part, name.as_deref().map_or(namespace, namespace_of));
        }
        self.definitions.extend(name.map(|name| (name, schema)));
    }

    fn write(&mut self, schema: &Value, namespace: &str, level: usize) -> Result<Value, &'static str> {
        if level > MOST_LEVELS {
            return Err("the schema's types are nested too deeply");
        }
        match schema {
            Value::Array(branches) => branches.iter().map(|branch| self.write(branch, namespace, level + 1)).collect(),
            Value::String(name) => {
                // Java looks in the enclosing namespace, and then in none.
                let mut names = [qualified(name, namespace), name.clone()].into_iter();
                match names.find_map(|name| Some((*self.definitions.get(&name)?, name))) {
                    Some((definition, name)) => self.write_named(definition, &name, level),
                    None => Ok(schema.clone()),
                }
            }
            Value::Object(members) => {
                if let Some(name) = full_name(members, namespace) {
                    return self.write_named(members, &name, level);
                }
                let mut written = essentials(members);
                for member in ["type", "items", "values"] {
                    if let Some(part) = members.get(member) {
                        written.insert(member.to_owned(), self.write(part, namespace, level + 1)?);
                    }
                }
                Ok(written.into())
            }
            _ => Ok(schema.clone()),
        }
    }

    fn write_named(&mut self, schema: &Map<String, Value>, name: &str, level: usize) -> Result<Value, &'static str> {
        if !self.written.insert(name.to_owned()) {
            return Ok(json!(legal(name)));
        }
        let mut written = essentials(schema);
        written.insert("name".to_owned(), json!(legal(name)));
        let legal_json = |name: &Value| name.as_str().map_or(Value::Null, |name| json!(legal(name)));
        if schema["type"] == "enum" {
            written.insert("symbols".to_owned(), list(schema, "symbols").map(legal_json).collect());
        } else if schema["type"] != "fixed" {
            let mut fields = Vec::new();
            for field in list(schema, "fields") {
                let kind = self.write(&field["type"], namespace_of(name), level + 1)?;
                let mut own = json!({ "name": legal_json(&field["name"]), "type": kind });
                if let Some(default) = field.get("default") {
                    own[FALLBACK] = default.clone();
                }
                fields.push(own);
            }
            written.insert("type".to_owned(), "record".into());
            written.insert("fields".to_owned(), fields.into());
        }
        Ok(written.into())
    }
}

/// The attributes that bear on the bytes, and need no rewriting.
fn essentials(schema: &Map<String, Value>) -> Map<String, Value> {
    let kept = ["type", "size", "logicalType", "precision", "scale"].into_iter();
    kept.filter_map(|member| Some((member.to_owned(), schema.get(member)?.clone()))).collect()
}
