//! The `[router]` settings.

use std::sync::Arc;

use super::source::Source;
use crate::error::{Error, Result};
use crate::mapping::router::*;

/// `None` unless at least one of them is set.
pub(super) fn read(source: &mut Source) -> Result<Option<Arc<Router>>> {
    let is_on = !source.keys_under("router.").is_empty();
    let expansion = Expansion {
        keeps_nulls: source.flag("router.expand_keeps_nulls", false)?,
        keeps_empty_arrays: source.flag("router.expand_keeps_empty_arrays", false)?,
    };
    let on_update =
        [("ignore", OnUpdate::Ignore), ("warn", OnUpdate::Warn), ("error", OnUpdate::Error), ("halt", OnUpdate::Halt)];
    let formats = [("string", Format::String), ("json", Format::Json), ("bytes", Format::Bytes)];
    let router = Router {
        topic_rule: topic_rule(source)?,
        timestamp_column: source.string("router.timestamp_column")?,
        schema_version_column: source.string("router.schema_version_column")?,
        tracing_column: source.string("router.tracing_column")?,
        placements: source.list("router.placements", Placement::parse)?.unwrap_or_default(),
        ignores_missing_placements: source.flag("router.ignore_missing_placements", false)?,
        tombstone_on_empty_payload: source.flag("router.tombstone_on_empty_payload", false)?,
        expansion: source.flag("router.expand_json", false)?.then_some(expansion),
        on_update: source.choice("router.on_update", &on_update)?,
        types: type_modes(source)?,
        schema_prefix: source.string("router.schema_prefix")?.unwrap_or_else(|| "outbox".to_owned()),
        key: encoding(source, "key", &formats)?,
        value: encoding(source, "value", &formats)?,
        header: encoding(source, "header", &[[("simple", Format::Simple)].as_slice(), &formats].concat())?,
    };
    Ok(is_on.then(|| Arc::new(router)))
}

fn topic_rule(source: &mut Source) -> Result<Option<TopicRule>> {
    let (pattern, replacement) = (source.string("router.topic_pattern")?, source.string("router.topic_replacement")?);
    if pattern.is_none() && replacement.is_none() {
        return Ok(None);
    }
    let rule =
        TopicRule::new(pattern.as_deref().unwrap_or("(?<routedByValue>.*)"), replacement.as_deref().unwrap_or("$0"));
    rule.map(Some)
        .map_err(|problem| Error::settings(problem).during("router.topic_pattern and router.topic_replacement"))
}

fn type_modes(source: &mut Source) -> Result<TypeModes> {
    let binaries = [
        ("bytes", Binaries::Bytes),
        ("base64", Binaries::Base64),
        ("base64-url-safe", Binaries::Base64UrlSafe),
        ("hex", Binaries::Hex),
    ];
    Ok(TypeModes {
        decimals: source.choice(
            "router.decimals",
            &[("precise", Decimals::Precise), ("double", Decimals::Double), ("string", Decimals::String)],
        )?,
        times: source.choice("router.times", &[("adaptive", Times::Adaptive), ("connect", Times::Connect)])?,
        binaries: source.choice("router.binaries", &binaries)?,
    })
}

fn encoding(source: &mut Source, part: &str, formats: &[(&str, Format)]) -> Result<Encoding> {
    let format = source.choice(&format!("router.{part}.encoding"), formats)?;
    Ok(Encoding {
        format,
        passes_bytes: source.flag(&format!("router.{part}.pass_bytes"), format == Format::String)?,
        has_schema: source.flag(&format!("router.{part}.schema"), false)? && format == Format::Json,
        has_numeric_decimals: source.flag(&format!("router.{part}.numeric_decimals"), false)?,
    })
}
