//! `[router.key]`, `[router.value]` and `[router.header]`: Connect's converters.

use super::document::Document;
use super::input::options::{FLAG, Options};
use super::registry::{self, AvroConverter};

pub(super) const JSON_CONVERTER: &str = "org.apache.kafka.connect.json.JsonConverter";

/// Returns whether a value carries the name of its schema.
pub(super) fn import(connector: &mut Options, worker: &mut Options, document: &mut Document) -> bool {
    let mut avro = Vec::new();
    let mut names_schema = false;
    for part in ["key", "value", "header"] {
        let option = format!("{part}.converter");
        // A converter's options count only where its class is named.
        let (class, mut options) = match connector.take(&option) {
            Some(class) => (Some(class), connector.take_under(&format!("{option}."))),
            None => (worker.take(&option), worker.take_under(&format!("{option}."))),
        };
        let Some(class) = class.or_else(|| (part != "header").then(|| JSON_CONVERTER.to_owned())) else { continue };
        document.section(&format!("router.{part}"));
        if part == "value" {
            let has_schema = |name| options.get(name).is_none_or(|flag| !flag.eq_ignore_ascii_case("false"));
            names_schema =
                !class.ends_with("StringConverter") && (class.contains("Avro") || has_schema("schemas.enable"));
        }
        match import_converter(&option, class, &mut options, document) {
            Some(is_apicurio) if part != "header" => avro.push(AvroConverter { part, is_apicurio, options }),
            Some(_) => document.refuse(&option, "the relay cannot write headers as Avro"),
            // The other converters read no more than was taken.
            None => {}
        }
    }
    registry::import(&mut avro, document);
    for AvroConverter { part, options, .. } in avro {
        connector.restore_under(&format!("{part}.converter."), options);
    }
    names_schema
}

/// If it is an Avro converter, returns whether it is Apicurio's.
fn import_converter(option: &str, mut class: String, options: &mut Options, document: &mut Document) -> Option<bool> {
    let wraps_another = class.starts_with("io.debezium.converters.")
        && ["BinaryDataConverter", "ByteBufferConverter", "ByteArrayConverter"]
            .iter()
            .any(|name| class.ends_with(name));
    if wraps_another {
        class = options.take("delegate.converter.type").unwrap_or_else(|| "ByteArrayConverter".to_owned());
        *options = options.take_under("delegate.converter.type.");
    }
    // Connect also knows its own converters by their short names.
    let name = if class.starts_with("org.apache.kafka.connect.") { class.rsplit('.').next()? } else { &class };
    let encoding = match name.trim_end_matches("Converter") {
        "String" => "string",
        "Json" => "json",
        "ByteArray" => "bytes",
        "SimpleHeader" => "simple",
        "io.confluent.connect.avro.Avro" | "io.apicurio.registry.utils.converter.Avro" => "avro",
        _ => {
            document.refuse(
                option,
                format!("the relay has the converters for strings, JSON, bytes and Avro, and not {class}"),
            );
            return None;
        }
    };
    document.set("encoding", encoding);
    document.set_some("pass_bytes", wraps_another.then_some(true));
    let mut choose = |name: &str, choices: &[(&str, bool)]| {
        document.choose(&format!("{option}.{name}"), options.take_word(name), choices)
    };
    if encoding == "string" {
        for name in
            ["converter.encoding", "serializer.encoding", "key.serializer.encoding", "value.serializer.encoding"]
        {
            choose(name, &[("utf-8", true), ("utf8", true)]);
        }
    } else if encoding == "json" {
        let has_schema = choose("schemas.enable", &FLAG);
        let is_numeric = choose("decimal.format", &[("numeric", true), ("base64", false)]);
        document.set("schema", has_schema.unwrap_or(true));
        document.set_some("numeric_decimals", is_numeric);
    }
    (encoding == "avro").then(|| class.starts_with("io.apicurio."))
}
