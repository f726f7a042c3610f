//! `[outbox.columns]` and `[router]`: the router's own options, and the connector's for its types.

use super::document::Document;
use super::input::options::{FLAG, Options};
use super::input::patterns;
use super::input::references::{self, has_group, is_reference};
use super::products::Product;
use super::transforms::chain::Chain;
use crate::mapping::debezium::TopicRule;

const ADJUSTMENTS: [(&str, bool); 2] = [("none", false), ("avro", true)];
/// Each with its option and its default.
const COLUMNS: [(&str, &str, &str); 4] = [
    ("id", "table.field.event.id", "id"),
    ("topic", "route.by.field", "aggregatetype"),
    ("key", "table.field.event.key", "aggregateid"),
    ("payload", "table.field.event.payload", "payload"),
];

/// The columns that the router takes the topic and the payload from.
pub(super) fn event_columns(router: &Options) -> [String; 2] {
    [COLUMNS[1], COLUMNS[3]].map(|(_, option, default)| router.get(option).unwrap_or(default).to_owned())
}

/// Starts within `[outbox]`, and ends within `[router]`. Returns whether the value is an envelope.
pub(super) fn import(connector: &mut Options, chain: &mut Chain, product: Product, document: &mut Document) -> bool {
    let (prefix, router) = (&chain.router_prefix, &mut chain.router);
    document.comment("Debezium updates no status column, so the relay is told not to either.");
    document.set("status.mark", false);

    document.section("outbox.columns");
    // Debezium 1 takes the key from this column if no other is named, and Debezium 2 does not.
    let old_key = router.take("table.field.event.payload.id").filter(|column| column != "aggregateid");
    if old_key.is_some() && router.get("table.field.event.key").is_none() {
        document.refuse(
            &format!("{prefix}table.field.event.payload.id"),
            "Debezium 1 takes the key from this column, and Debezium 2 does not; name the key's column in \
                 table.field.event.key",
        );
    }
    for (key, option, default) in COLUMNS {
        document.set(key, router.take(option).unwrap_or_else(|| default.to_owned()));
    }
    document.comment("Debezium gives columns of these names no meaning.");
    document.set("partition_key", "");
    document.set("headers", "");

    document.section("router");
    let mut placements = router.take_list("table.fields.additional.placement");
    let mut timestamp = router.take("table.field.event.timestamp");
    if product == Product::Server {
        // Its sink passes neither on to Kafka.
        placements.retain(|placement| placement.split(':').nth(1).is_none_or(|index| index.trim() != "partition"));
        if timestamp.take().is_some() && chain.after.iter().any(|step| step.kind == "rename-by-time") {
            let why = "with Debezium Server it would date the topic and not the record";
            document.refuse(&format!("{prefix}table.field.event.timestamp"), why);
        }
    }
    let has_envelope =
        placements.iter().any(|placement| placement.to_lowercase().contains("envelope") || is_reference(placement));
    document.set_some("placements", Some(placements).filter(|placements| !placements.is_empty()));
    document.set_some("timestamp_column", timestamp);
    import_routing(prefix, router, document);
    import_operations(connector, prefix, router, document);
    import_types(connector, document);
    // Debezium declares this option, and does nothing with it.
    router.take("table.field.event.type");
    // Every option that any release of the router reads has been taken.
    for (name, _) in std::mem::take(router).into_pairs() {
        document.warn(&format!(
            "option {prefix}{name} is unknown to Debezium's router too, and was left out. Check its spelling."
        ));
    }
    has_envelope
}

fn import_routing(prefix: &str, router: &mut Options, document: &mut Document) {
    let pattern = router.take("route.topic.regex").unwrap_or_else(|| "(?<routedByValue>.*)".to_owned());
    let replacement =
        router.take("route.topic.replacement").unwrap_or_else(|| "outbox.event.${routedByValue}".to_owned());
    let replacement = references::replacement(&replacement, |name| has_group(&pattern, name));
    if !is_reference(&pattern)
        && let Err(problem) = patterns::check(&pattern)
            .and_then(|()| TopicRule::new(&pattern, replacement.as_deref().unwrap_or_default()))
    {
        document.refuse(&format!("{prefix}route.topic.regex"), problem);
    }
    match replacement {
        Some(replacement) => document.set_as_it_is("topic_replacement", replacement),
        None => document.leave_to_fill_in("topic_replacement"),
    }
    document.set("topic_pattern", pattern);
    document.set_some("schema_version_column", router.take("table.field.event.schema.version"));
    // Debezium traces only if OpenTelemetry is installed beside it, and these options are the one sign of that.
    let mut tracing = router.take_under("tracing.");
    let column = tracing.take("span.context.field");
    document.set_some(
        "tracing_column",
        column.or_else(|| tracing.into_pairs().next().map(|_| "tracingspancontext".to_owned())),
    );

    let switches = [
        ("tombstone_on_empty_payload", "route.tombstone.on.empty.payload", FLAG),
        ("expand_json", "table.expand.json.payload", FLAG),
        ("expand_keeps_nulls", "table.json.payload.null.behavior", [("optional_bytes", true), ("ignore", false)]),
        (
            "expand_keeps_empty_arrays",
            "table.json.payload.empty.array.behavior",
            [("optional_string", true), ("ignore", false)],
        ),
        ("ignore_missing_placements", "table.field.additional.missing", [("ignore", true), ("error", false)]),
        ("expand_adjusts_names", "field.name.adjustment.mode", ADJUSTMENTS),
        // Its name in earlier versions.
        ("ignore_missing_placements", "table.fields.additional.error.on.missing", [("false", true), ("true", false)]),
    ];
    let mut is_on = std::collections::BTreeSet::new();
    for (key, option, choices) in switches {
        if document.choose(&format!("{prefix}{option}"), router.take_word(option), &choices) == Some(true) {
            is_on.insert(key);
        }
    }
    for key in is_on {
        document.set(key, true);
    }
}

fn import_operations(connector: &mut Options, prefix: &str, router: &mut Options, document: &mut Document) {
    let mut skips_updates = false;
    for operation in connector.take_list("skipped.operations") {
        let choices = [("u", true), ("d", false), ("t", false), ("none", false)];
        skips_updates |= document.choose("skipped.operations", Some(operation.to_lowercase()), &choices) == Some(true);
    }
    let option = "table.op.invalid.behavior";
    let word = [option, "debezium.op.invalid.behavior"].map(|name| router.take_word(name)).into_iter().flatten().next();
    let on_update =
        document.choose(&format!("{prefix}{option}"), word, &[("warn", "warn"), ("error", "error"), ("fatal", "halt")]);
    document.set("on_update", if skips_updates { "ignore" } else { on_update.unwrap_or("warn") });
}

fn import_types(connector: &mut Options, document: &mut Document) {
    let modes: [(_, _, &[(&str, &str)]); 3] = [
        ("decimals", "decimal.handling.mode", &[("precise", "precise"), ("double", "double"), ("string", "string")]),
        (
            "times",
            "time.precision.mode",
            &[("adaptive", "adaptive"), ("adaptive_time_microseconds", "adaptive"), ("connect", "connect")],
        ),
        (
            "binaries",
            "binary.handling.mode",
            &[("bytes", "bytes"), ("base64", "base64"), ("base64-url-safe", "base64-url-safe"), ("hex", "hex")],
        ),
    ];
    for (key, option, choices) in modes {
        let choice = document.choose(option, connector.take_word(option), choices);
        document.set_some(key, choice);
    }
    let option = "schema.name.adjustment.mode";
    let adjusts = document.choose(option, connector.take_word(option), &ADJUSTMENTS);
    document.set_some("adjust_schema_names", adjusts.filter(|adjusts| *adjusts));
}
