//! Reads the `[[router.transform]]` blocks.

use super::data::{Schema, Value};
use super::java;
use super::transform::{Action, Predicate, Transform};
use crate::error::{Error, Result};
use crate::mapping::debezium::TopicRule;
use crate::mapping::debezium::topic::whole_match;
use crate::raw_settings::RawSettings;

const MAX_TRANSFORMS: usize = 200;
const TYPES: [&str; 7] =
    ["insert-header", "drop-headers", "fields-to-headers", "headers-to-fields", "rename", "rename-by-time", "drop"];

pub(in crate::mapping::debezium) fn read_transforms(raw: &mut RawSettings) -> Result<Vec<Transform>> {
    let blocks = raw.blocks("router.transform")?;
    if blocks.len() > MAX_TRANSFORMS {
        return Err(Error::settings(format!("router.transform: more than the limit of {MAX_TRANSFORMS}")));
    }
    let mut transforms = Vec::new();
    for (number, block) in (1..).zip(blocks) {
        match transform(block) {
            Ok(transform) => transforms.extend(transform),
            Err(error) => raw.go_past(error.during(format!("[[router.transform]] number {number}")))?,
        }
    }
    Ok(transforms)
}

fn required<T>(key: &str, value: Option<T>) -> Result<T> {
    value.ok_or_else(|| Error::settings(format!("{key} is not set, and a transform of this type needs it")))
}

/// `None` if its type is faulty, and that fault has been collected.
fn transform(mut raw: RawSettings) -> Result<Option<Transform>> {
    let Some(kind) = raw.required("type", |raw, key| raw.one_of(key, &TYPES.map(|kind| (kind, kind))))? else {
        return Ok(None);
    };
    let action = action(&mut raw, kind)?;
    let is_before_routing = raw.flag("before_routing", false)?;
    if is_before_routing && matches!(action, Action::FieldsToHeaders { .. } | Action::HeadersToFields { .. }) {
        return Err(Error::settings(
            "before_routing: this transform uses the value's fields, which exist only after routing; remove \
             before_routing",
        ));
    }
    let predicates = [
        raw.parsed("if_topic", whole_match)?.map(Predicate::Topic),
        raw.parsed("if_table", whole_match)?.map(Predicate::Table),
        raw.parsed("if_schema", whole_match)?.map(Predicate::Schema),
        raw.string("if_header")?.map(Predicate::HasHeader),
        raw.flag("if_tombstone", false)?.then_some(Predicate::IsTombstone),
    ];
    let predicates: Vec<Predicate> = predicates.into_iter().flatten().collect();
    let is_negated = raw.flag("negate", false)? && !predicates.is_empty();
    raw.finish()?;
    Ok(Some(Transform { action, predicates, is_negated, is_before_routing }))
}

/// `kind` is one of [`TYPES`].
fn action(raw: &mut RawSettings, kind: &str) -> Result<Action> {
    let text = |raw: &mut RawSettings, key| required(key, raw.string(key)?);
    let names = |raw: &mut RawSettings, key| required(key, raw.list(key, |name| Ok(name.to_owned()))?);
    let pairs = |raw: &mut RawSettings| match (names(raw, "fields")?, names(raw, "headers")?) {
        (fields, headers) if fields.len() == headers.len() => Ok(fields.into_iter().zip(headers).collect()),
        _ => Err(Error::settings("expected as many fields as headers")),
    };
    Ok(match kind {
        "insert-header" => {
            let (kind, value) = required("value", raw.take("value", literal)?)?;
            Action::InsertHeader { name: text(raw, "header")?, schema: Schema::plain(kind).required().into(), value }
        }
        "drop-headers" => Action::DropHeaders(names(raw, "headers")?),
        "fields-to-headers" => Action::FieldsToHeaders { pairs: pairs(raw)?, is_move: raw.flag("move", false)? },
        "headers-to-fields" => Action::HeadersToFields { pairs: pairs(raw)?, is_move: raw.flag("move", false)? },
        "rename" => {
            Action::Rename(TopicRule::new(&text(raw, "pattern")?, &text(raw, "replacement")?).map_err(Error::settings)?)
        }
        "rename-by-time" => Action::RenameByTime {
            topic: text(raw, "topic")?,
            time: required("time", raw.parsed("time", java::time_format)?)?,
        },
        _ => Action::Drop,
    })
}

/// Connect gives a number the narrowest type that holds it.
fn literal(value: toml::Value) -> Result<(&'static str, Value), String> {
    Ok(match value {
        toml::Value::String(text) => ("string", Value::Text(text)),
        toml::Value::Boolean(flag) => ("boolean", Value::Boolean(flag)),
        toml::Value::Float(number) => ("float", Value::Float(number as f32)),
        toml::Value::Integer(number) => {
            let narrow = [("int8", 7), ("int16", 15), ("int32", 31)]
                .into_iter()
                .find(|(_, bits)| matches!(number >> bits, 0 | -1));
            (narrow.map_or("int64", |(kind, _)| kind), Value::Integer(number))
        }
        _ => return Err("expected a string, a number or a boolean".to_owned()),
    })
}
