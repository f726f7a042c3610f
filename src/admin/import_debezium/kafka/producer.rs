//! `[kafka]` and `[delivery]`: the brokers, and the Java producer's options under librdkafka's names.

use super::{login, new_topics, stores};
use crate::admin::import_debezium::document::Document;
use crate::admin::import_debezium::input::options::{Options, typed};
use crate::admin::import_debezium::input::references::is_reference;
use crate::admin::import_debezium::leftovers;

const SAME_NAME: [&str; 7] = [
    "batch.size",
    "client.id",
    "compression.type",
    "linger.ms",
    "metadata.max.age.ms",
    "request.timeout.ms",
    "retry.backoff.ms",
];

pub(in crate::admin::import_debezium) fn import(
    connector: &mut Options,
    worker: &mut Options,
    document: &mut Document,
) {
    let mut producer = worker.take_under("producer.");
    let overrides = connector.take_under("producer.override.");
    let overridden: Vec<String> = overrides.clone().into_pairs().map(|(name, _)| name).collect();
    producer.overlay(overrides);
    document.section("kafka");
    let workers_brokers = worker.take("bootstrap.servers");
    match producer.take("bootstrap.servers").or(workers_brokers) {
        Some(brokers) => document.set("brokers", brokers),
        None => document.comment("brokers: set KAFKA_BROKERS in the environment"),
    }
    new_topics::import(connector, worker, document);

    document.section("kafka.properties");
    let uses_sasl = import_protocol(&mut producer, worker, document);
    login::import(&mut producer, uses_sasl, document);
    import_tls(&mut producer, document);
    for name in SAME_NAME {
        document.set_some(name, producer.take(name).map(typed));
    }
    document.set_some("message.max.bytes", producer.take("max.request.size").map(typed));
    for (name, value) in producer.into_pairs() {
        let origin = if overridden.contains(&name) { "producer.override." } else { "producer." };
        let mut option = Options::default();
        option.set(&name, &value);
        if !leftovers::judge("producer", origin, option, document).is_empty() {
            document.comment(&format!("{name} is left out: the relay decides that itself"));
        }
    }

    let mut asks = |options: &mut Options, option: &str, choices: &[(&str, bool)]| {
        document.choose(option, options.take_word(option), choices) == Some(true)
    };
    let is_required = asks(connector, "exactly.once.support", &[("requested", false), ("required", true)]);
    let choices = [("disabled", false), ("preparing", false), ("enabled", true)];
    if asks(worker, "exactly.once.source.support", &choices) || is_required {
        document.section("delivery");
        document.set("guarantee", "exactly-once");
    }
}

/// Returns whether it is one with SASL.
fn import_protocol(producer: &mut Options, worker: &mut Options, document: &mut Document) -> bool {
    const NAME: &str = "security.protocol";
    let is_worker_protected = worker.take_word(NAME).is_some_and(|protocol| protocol != "plaintext");
    let Some(protocol) = producer.take_even_empty(NAME) else {
        // The producer does not inherit it, so the rest of its options must be somewhere else.
        if is_worker_protected {
            document.refuse(
                "the worker's security.protocol",
                "the worker's producer has none of its own, and does not inherit this one; set \
                 producer.security.protocol",
            );
        }
        return false;
    };
    if is_reference(&protocol) {
        document.leave_to_fill_in(NAME);
        return false;
    }
    let choices = [("PLAINTEXT", false), ("SSL", false), ("SASL_PLAINTEXT", true), ("SASL_SSL", true)];
    let uses_sasl = document.choose("the producer's security.protocol", Some(protocol.to_uppercase()), &choices);
    document.set(NAME, protocol);
    uses_sasl == Some(true)
}

fn import_tls(producer: &mut Options, document: &mut Document) {
    let mut ssl = producer.take_under("ssl.");
    stores::import(&mut ssl, ["ssl.ca.location", "ssl.certificate.location", "ssl.key.location"], document);
    if let Some(algorithm) = ssl.take_even_empty("endpoint.identification.algorithm") {
        document.set("ssl.endpoint.identification.algorithm", if algorithm.is_empty() { "none" } else { "https" });
    }
    if ssl.take("key.password").is_some() {
        document.point_to_environment("ssl.key.password");
    }
    producer.restore_under("ssl.", ssl);
}
