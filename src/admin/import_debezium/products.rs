//! Debezium outside a Connect worker of one's own. Each product's options become those of a connector and a worker.

use super::converters::JSON_CONVERTER;
use super::document::Document;
use super::input::options::{FLAG, Options};
use super::leftovers;
use crate::error::{Error, Result};

const CONNECT_STRING: &str = "org.apache.kafka.connect.storage.StringConverter";
const CONFLUENT_AVRO: &str = "io.confluent.connect.avro.AvroConverter";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Product {
    Connect,
    Server,
    ConfluentCloud,
}

pub(super) fn recognise(connector: &mut Options, worker: &mut Options, document: &mut Document) -> Result<Product> {
    let is_server = ["", "%prod."]
        .iter()
        .any(|profile| connector.get(&format!("{profile}debezium.source.connector.class")).is_some());
    if is_server {
        from_server(connector, worker, document)?;
    }
    let class = connector.take("connector.class").unwrap_or_default();
    match class.strip_prefix("io.debezium.connector.postgresql.").unwrap_or(&class) {
        "PostgresConnector" | "Postgres" | "PostgresSourceConnector" => {
            Ok(if is_server { Product::Server } else { Product::Connect })
        }
        "PostgresCdcSource" | "PostgresCdcSourceV2" => {
            from_confluent_cloud(connector, worker, class.ends_with("V2"), document);
            Ok(Product::ConfluentCloud)
        }
        "" => Err(Error::settings("connector.class is not set, so this is not a Debezium connector for Postgres")
            .with_hint("Give the connector's file. A worker's settings go after --worker.")),
        _ if class.starts_with(['"', '\'', '\u{2018}', '\u{201c}']) => {
            Err(Error::settings("connector.class: the value has quotes in it, which Connect would take for part of the class's name")
                .with_hint("Java properties have no quotes around their values, and YAML has only straight ones. Remove them."))
        }
        _ => Err(Error::settings("connector.class: this is not a Debezium connector for Postgres")
            .with_hint("The relay replaces only io.debezium.connector.postgresql.PostgresConnector, and Confluent Cloud's forms of it.")),
    }
}

fn from_server(all: &mut Options, worker: &mut Options, document: &mut Document) -> Result<()> {
    // Quarkus runs with the profile `prod`. The options of any but its other two are left over, and so refused.
    all.take_under("%dev.");
    all.take_under("%test.");
    let in_production = all.take_under("%prod.");
    all.overlay(in_production);
    let mut server = all.take_under("debezium.");
    // Nothing outside `debezium.` is the connector's, whatever it is called.
    leftovers::judge("quarkus", "", std::mem::take(all), document);
    match server.take_word("sink.type") {
        Some(sink) if sink == "kafka" => {}
        sink => {
            let sink = crate::error::printable(&sink.unwrap_or_else(|| "none".to_owned()));
            return Err(Error::settings(format!(
                "debezium.sink.type: the sink is {sink}, and the relay sends only to kafka"
            )));
        }
    }
    document.comment(
        "These settings are from Debezium Server, and so have its defaults: JSON with schemas, in headers too.",
    );
    let mut producer = server.take_under("sink.kafka.producer.");
    for name in ["key.serializer", "value.serializer"] {
        // The formats make the bytes, and this one only passes them on.
        if producer.get(name) == Some("org.apache.kafka.common.serialization.StringSerializer") {
            producer.take(name);
        }
    }
    worker.restore_under("producer.", producer);
    let mut formats = server.take_under("format.");
    let parts =
        ["key", "value", "header"].map(|part| (part, formats.take_word(part), formats.take_under(&format!("{part}."))));
    let mut source = server.take_under("source.");
    for start in ["producer.", "topic.creation.", "exactly.once."] {
        for (name, _) in source.take_under(start).into_pairs() {
            document.refuse(
                &format!("debezium.source.{start}{name}"),
                "only Kafka Connect acts on this option, and Debezium Server does not; remove it",
            );
        }
    }
    for (part, format, own) in parts {
        let converter = format!("{part}.converter");
        let mut options = source.take_under(&format!("{converter}."));
        options.overlay(formats.clone());
        options.overlay(own);
        let is_apicurio = options.get("apicurio.registry.url").is_some();
        let class = match format.as_deref().unwrap_or("json") {
            "json" | "jsonbytearray" if !is_apicurio => JSON_CONVERTER,
            "simplestring" => CONNECT_STRING,
            "binary" => "io.debezium.converters.BinaryDataConverter",
            "avro" if is_apicurio => "io.apicurio.registry.utils.converter.AvroConverter",
            "avro" => CONFLUENT_AVRO,
            other => {
                document.refuse(
                    &format!("debezium.format.{part}"),
                    format!("the relay cannot write the format {other} with these options"),
                );
                JSON_CONVERTER
            }
        };
        source.set(&converter, class);
        source.restore_under(&format!("{converter}."), options);
    }
    for list in ["transforms", "predicates"] {
        source.set_some(list, server.take(list));
        source.restore_under(&format!("{list}."), server.take_under(&format!("{list}.")));
    }
    all.overlay(source);
    all.restore_under("debezium.", server);
    Ok(())
}

fn from_confluent_cloud(connector: &mut Options, worker: &mut Options, is_v2: bool, document: &mut Document) {
    document.comment(
        "These settings are from Confluent Cloud, and so have its defaults: pgoutput, and JSON without schemas.",
    );
    connector.set_default("plugin.name", "pgoutput");
    connector.set_default("topic.creation.default.partitions", "1");
    connector.set_default("topic.creation.default.replication.factor", "3");
    // With it the router is given no change event, and passes the row on as it is.
    if document.choose("after.state.only", connector.take_word("after.state.only"), &FLAG).unwrap_or(!is_v2) {
        document.refuse("after.state.only", "the outbox router does nothing unless this is false");
    }
    for (part, option) in [("key", "output.key.format"), ("value", "output.data.format")] {
        let choices = [("json", JSON_CONVERTER), ("string", CONNECT_STRING), ("avro", CONFLUENT_AVRO)];
        let class = document.choose(option, connector.take_word(option), &choices).unwrap_or(JSON_CONVERTER);
        connector.set_default(&format!("{part}.converter"), class);
        connector.set_default(&format!("{part}.converter.schemas.enable"), "false");
        if class == CONFLUENT_AVRO {
            connector.set_default(&format!("{part}.converter.schema.registry.url"), "${URL}");
            connector.set_default(&format!("{part}.converter.basic.auth.user.info"), "${KEY}");
        }
    }
    worker.set_default("producer.security.protocol", "SASL_SSL");
    worker.set_default("producer.sasl.mechanism", "PLAIN");
    worker.set_some("bootstrap.servers", connector.take("kafka.endpoint").map(|url| url.replace("SASL_SSL://", "")));
}
