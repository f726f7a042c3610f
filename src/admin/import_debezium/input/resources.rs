//! Reads a connector or a worker, from any of the forms that they are kept in.

use serde_json::Value;
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::{Yaml, YamlLoader};

use super::options::Options;
use super::strimzi;
use crate::mapping::debezium::connect::properties;
use crate::raw_settings::bad_line;

/// Each alias copies what it names, so a few dozen could fill the memory.
const MAX_YAML_ALIASES: usize = 12;
const MAX_YAML_DEPTH: usize = 50;
/// Every other option has a dot in its name.
const SINGLE_WORDS: [&str; 5] = ["name", "transforms", "predicates", "converters", "listeners"];

fn is_yaml(text: &str) -> bool {
    text.lines().any(|line| ["kind:", "apiVersion:"].iter().any(|start| line.starts_with(start)))
}

/// `kind` is the Strimzi resource to look for.
pub(in crate::admin::import_debezium) fn parse(text: &str, kind: &str) -> Result<Options, String> {
    if text.trim().is_empty() && kind == "KafkaConnector" {
        Err("the file is empty".to_owned())
    } else if text.trim_start().starts_with(['{', '[']) {
        let json = serde_json::from_str(text).or_else(|error| {
            serde_json::from_str(&quote_bare_references(text)).map_err(|_| {
                // A fault of syntax is told without the text that has it.
                let cause = error.to_string();
                bad_line(text, error.line(), "valid JSON", cause.split(" at line ").next().unwrap_or_default())
            })
        });
        from_resource(&json?)
    } else if is_yaml(text) {
        match from_yaml(text, kind)?.as_slice() {
            [resource] => from_resource(resource),
            found => Err(format!("expected one {kind}, and found {}", found.len())),
        }
    } else {
        from_properties(text)
    }
}

/// Whether a connector's file also has its worker.
pub(in crate::admin::import_debezium) fn has_worker(text: &str) -> bool {
    is_yaml(text) && from_yaml(text, "KafkaConnect").is_ok_and(|workers| !workers.is_empty())
}

/// A template may have `"database.port": ${PORT}`, which is JSON only once it is filled in.
fn quote_bare_references(json: &str) -> String {
    let bare = regex_lite::Regex::new(r#"("\s*:\s*)(\$\{[^}"]*\}|\$\w+|\{\{[^"]*?\}\})"#);
    bare.map_or(json.into(), |bare| bare.replace_all(json, r#"$1"$2""#)).into_owned()
}

/// A line that is no option may be part of a password or a key, so it is named by its number alone.
fn from_properties(text: &str) -> Result<Options, String> {
    let mut options = Options::default();
    for (line, name, value) in properties::parse(text) {
        let is_name = name.chars().all(|c| c.is_ascii_graphic() && !"\"',;{}".contains(c))
            && (name.contains('.') || SINGLE_WORDS.contains(&name.as_str()));
        if !is_name {
            let forms =
                "expected Java properties, a Strimzi resource, or Connect's JSON with nothing before its first {";
            return Err(bad_line(text, line, "a property", forms));
        }
        options.set(&name, value.trim());
    }
    Ok(options)
}

/// Connect's JSON, bare or under `config`, or a Strimzi resource.
fn from_resource(json: &Value) -> Result<Options, String> {
    let expected = "expected one connector, as an object of options";
    let spec = json.get("spec");
    let config = spec.map_or_else(|| json.get("config").unwrap_or(json), |spec| &spec["config"]);
    let mut options = Options::default();
    if !config.is_null() {
        for (name, value) in config.as_object().ok_or(expected)? {
            options.set_scalar(name, value)?;
        }
    }
    if let Some(spec) = spec {
        strimzi::add_spec(spec.as_object().ok_or(expected)?, &mut options)?;
    }
    Ok(options)
}

/// The resources of this kind.
fn from_yaml(text: &str, kind: &str) -> Result<Vec<Value>, String> {
    let invalid = |error: yaml_rust2::ScanError| {
        bad_line(text, error.marker().line(), "valid YAML", "check its indentation and its quotes")
    };
    let mut parser = Parser::new_from_str(text);
    let mut aliases = 0;
    let mut depth = 0;
    loop {
        match parser.next_token().map_err(invalid)?.0 {
            Event::StreamEnd => break,
            Event::Alias(_) => aliases += 1,
            Event::SequenceStart(..) | Event::MappingStart(..) => depth += 1,
            Event::SequenceEnd | Event::MappingEnd => depth -= 1,
            _ => {}
        }
        if aliases > MAX_YAML_ALIASES || depth > MAX_YAML_DEPTH {
            return Err(format!(
                "the YAML goes beyond the limits of {MAX_YAML_ALIASES} aliases and {MAX_YAML_DEPTH} levels"
            ));
        }
    }
    let documents = YamlLoader::load_from_str(text).map_err(invalid)?;
    Ok(documents.iter().filter(|document| document["kind"].as_str() == Some(kind)).map(to_json).collect())
}

fn to_json(yaml: &Yaml) -> Value {
    match yaml {
        Yaml::String(text) | Yaml::Real(text) => text.as_str().into(),
        Yaml::Integer(number) => (*number).into(),
        Yaml::Boolean(flag) => (*flag).into(),
        Yaml::Array(items) => items.iter().map(to_json).collect(),
        Yaml::Hash(members) => {
            members.iter().filter_map(|(name, value)| Some((name.as_str()?, to_json(value)))).collect()
        }
        _ => Value::Null,
    }
}
