//! `import-debezium`: translates a connector's options into settings. What they mean is in `mapping/debezium/`.
//!
//! Each part takes the options that it translates. Whatever is left at the end is refused, unless it is known to be harmless.

mod connection;
mod converters;
mod document;
mod flattened;
mod heartbeat;
mod input;
mod kafka;
mod leftovers;
mod products;
mod records;
mod registry;
mod tables;
#[cfg(test)]
mod tests;
mod transforms;

use std::path::Path;

use self::document::{Document, Imported};
use self::heartbeat::Heartbeat;
use self::input::options::Options;
use self::input::references::is_reference;
use self::input::resources;
use self::kafka::producer;
use self::products::Product;
use self::transforms::chain;
use self::transforms::chain::Chain;
use crate::config::text;
use crate::error::{Error, Result};

/// The settings, as TOML, that match the connector in this file.
pub(crate) fn import_files(connector: &Path, worker: Option<&Path>) -> Result<Imported> {
    let read = |path: &Path| text::read_file(path).map_err(Error::settings);
    let parse = |path: &Path, text: &str, kind| {
        resources::parse(text, kind).map_err(|problem| Error::settings(problem).during(path.display()))
    };
    let text = read(connector)?;
    let worker = match worker {
        Some(path) => Some(parse(path, &read(path)?, "KafkaConnect")?),
        None if resources::has_worker(&text) => Some(parse(connector, &text, "KafkaConnect")?),
        None => None,
    };
    import(parse(connector, &text, "KafkaConnector")?, worker)
}

fn import(mut connector: Options, worker: Option<Options>) -> Result<Imported> {
    let mut document = Document::default();
    document.comment(
        "Settings for outbox-relay, from a Debezium connector. docs/guides/from-debezium.md has the next steps.",
    );
    let has_worker = worker.is_some();
    let mut worker = worker.unwrap_or_default();
    let product = products::recognise(&mut connector, &mut worker, &mut document)?;
    if !has_worker && product == Product::Connect {
        document
            .comment("No --worker was given, so the worker is taken to be the stock one: JsonConverter with schemas,");
        document.comment("and a producer without TLS, a login or interceptors.");
    }
    let [new_prefix, old_prefix] = ["topic.prefix", "database.server.name"].map(|option| connector.take(option));
    let may_be_release_1 = new_prefix.is_none();
    if may_be_release_1 && old_prefix.is_some() {
        // Release 2 changed this default.
        connector.set_default("schema.name.adjustment.mode", "avro");
    }
    let topic_prefix = new_prefix.or(old_prefix);
    let prefix = topic_prefix.as_deref().unwrap_or("outbox");
    let transforms = chain::take_all(&mut connector);
    if transforms.iter().all(|transform| transform.class != chain::ROUTER_CLASS) {
        return Err(flattened::refusal(transforms, &mut connector, prefix));
    }
    let mut chain = Chain::read(transforms, &mut connector, &mut document);
    connection::import(&mut connector, &mut document);
    producer::import(&mut connector, &mut worker, &mut document);
    document.section("outbox");
    let heartbeat = Heartbeat::take(&mut connector, records::event_columns(&chain.router));
    let named = tables::import(&mut connector, &mut chain, prefix, may_be_release_1, &heartbeat, &mut document);
    heartbeat.import(&named.outboxes, &named.heartbeats, &mut document);
    let has_envelope = records::import(&mut connector, &mut chain, product, &mut document);
    if is_reference(prefix) && !has_envelope && !chain.reads_topic_prefix() {
        document.comment("No record depends on topic.prefix.");
        document.point_to_environment("schema_prefix");
    } else {
        document.set_some("schema_prefix", topic_prefix);
    }
    let names_schema = converters::import(&mut connector, &mut worker, &mut document);
    if let Some(option) = &chain.renames_schema
        && has_envelope
        && names_schema
    {
        document.refuse(
            option,
            "this transform renames the schema of the value's envelope, and the relay always names that schema after \
             the table",
        );
    }
    chain.write(&mut document);
    leftovers::import(connector, worker, &mut document);
    document.finish()
}
