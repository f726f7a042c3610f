//! Real Debezium, in a standalone Kafka Connect worker.

use std::collections::BTreeMap;
use std::path::Path;

use super::{Process, Rig, Signal, free_port, server_script};

pub(crate) type Properties = BTreeMap<String, String>;

pub(crate) fn properties(pairs: &[(&str, &str)]) -> Properties {
    pairs.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
}

/// An outbox router on the rig's database, with Debezium's defaults for the rest.
pub(crate) fn connector(rig: &Rig, name: &str, table: &str) -> Properties {
    properties(&[
        ("name", name),
        ("connector.class", "io.debezium.connector.postgresql.PostgresConnector"),
        ("plugin.name", "pgoutput"),
        ("database.hostname", &super::postgres_host()),
        ("database.port", &rig.pg.port.to_string()),
        ("database.user", "postgres"),
        ("database.dbname", "postgres"),
        ("topic.prefix", name),
        ("slot.name", name),
        ("table.include.list", table),
        ("snapshot.mode", "no_data"),
        ("extended.headers.enabled", "false"),
        ("transforms", "outbox"),
        ("transforms.outbox.type", "io.debezium.transforms.outbox.EventRouter"),
    ])
}

pub(crate) fn to_file(properties: &Properties) -> String {
    properties.iter().map(|(name, value)| format!("{name}={}\n", value.replace('\\', "\\\\"))).collect()
}

/// Workers of one `name` share their stored offsets.
pub(crate) fn start_worker(rig: &Rig, name: &str, connectors: &[Properties], java_options: Option<&str>) -> Process {
    let log = rig.file(&format!("{name}.log"), "");
    let worker = properties(&[
        ("bootstrap.servers", &rig.kafka.brokers),
        ("listeners", &format!("http://127.0.0.1:{}", free_port())),
        ("key.converter", "org.apache.kafka.connect.json.JsonConverter"),
        ("value.converter", "org.apache.kafka.connect.json.JsonConverter"),
        ("offset.storage.file.filename", &log.with_extension("offsets").display().to_string()),
        ("plugin.path", &Path::new(env!("CARGO_MANIFEST_DIR")).join(".cache/connect").display().to_string()),
        ("plugin.discovery", "service_load"),
    ]);
    let mut command = server_script();
    command.args(["java", "org.apache.kafka.connect.cli.ConnectStandalone"]);
    command.args(
        [&worker]
            .into_iter()
            .chain(connectors)
            .enumerate()
            .map(|(number, file)| rig.file(&format!("{name}-{number}.properties"), to_file(file))),
    );
    command.envs(java_options.map(|options| ("TEST_JAVA_OPTIONS", options)));
    Process::spawn(command, &log, Signal::SIGKILL)
}
