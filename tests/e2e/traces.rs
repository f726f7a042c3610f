//! Spans, as a server that is built on OTLP's official definitions receives them.

use std::net::TcpListener;
use std::process::Command;

use serde_json::{Value, json};

use crate::registry::python;
use crate::support::*;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const PARENT: &str = "00f067aa0ba902b7";

struct Collector {
    process: Process,
    /// For HTTP, gRPC, and gRPC with TLS.
    ports: [u16; 3],
    certificates: Certificates,
}

impl Collector {
    fn start(rig: &Rig) -> Self {
        let (ports, certificates) = ([(); 3].map(|()| free_port()), Certificates::new());
        certificates.issue("server", "ca", "localhost", Some("DNS:localhost"));
        let mut command = rig.program(python().get_program());
        command.args(["-c", include_str!("traces/collector.py")]).args(ports.map(|port| port.to_string()));
        command.args([certificates.path("server.crt"), certificates.path("server.key")]);
        let process = Process::spawn(command, &rig.file("collector.log", ""), Signal::SIGKILL);
        eventually("the collector listens", || process.log().contains("listening"));
        Self { process, ports, certificates }
    }

    fn spans(&self) -> Vec<Value> {
        self.process.log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }
}

fn traceparent(span: &str, flags: &str) -> String {
    format!("00-{TRACE}-{span}-{flags}")
}

fn emit(rig: &Rig, count: usize, traceparent: &str) {
    rig.pg.execute(&format!(
        r#"insert into outbox_messages (topic, dedup_key, payload, headers)
        select '{}', gen_random_uuid(), '[1]', '{{"traceparent": "{traceparent}", "tracestate": "a=1"}}'
        from generate_series(1, {count})"#,
        rig.topic
    ));
}

/// `variables` are named by what follows `OTEL_EXPORTER_OTLP_`.
fn traced(rig: &Rig, arguments: &str, variables: &[(&str, &str)]) -> Command {
    let mut command = rig.command(arguments);
    command.envs(variables.iter().map(|(name, value)| (format!("OTEL_EXPORTER_OTLP_{name}"), value)));
    command
}

fn catch_up(rig: &Rig, variables: &[(&str, &str)]) -> Finished {
    Rig::finish(traced(rig, "run --until-caught-up", variables)).exits(0)
}

#[test]
fn a_sampled_event_gets_a_producer_span_from_its_commit_by_each_protocol() {
    let mut rig = Rig::new();
    rig.use_new_topic(&[("max.message.bytes", "2000")]).set("delivery.max_attempts", 1);
    let collector = Collector::start(&rig);
    let [http, grpc, _] = collector.ports.map(|port| format!("http://127.0.0.1:{port}"));
    let written = [traceparent(PARENT, "01"), traceparent(PARENT, "00"), "nonsense".to_owned()];
    for header in &written {
        emit(&rig, 1, header);
    }
    catch_up(&rig, &[("ENDPOINT", &http), ("HEADERS", "token=a%20b")]).never_says("WARN");
    let (records, spans) = (rig.records(), collector.spans());
    assert!(records.iter().map(|record| record.header("traceparent").unwrap()).eq(&written));
    let wanted = json!({
        "service": "outbox-relay", "token": "a b", "name": format!("send {}", rig.topic), "kind": "SPAN_KIND_PRODUCER",
        "trace": TRACE, "id": spans[0]["id"], "parent": PARENT, "state": "a=1", "status": 0,
        "start_ms": records[0].timestamp_ms, "end_ms": spans[0]["end_ms"],
        "attributes": {
            "messaging.system": "kafka", "messaging.operation.name": "send", "messaging.operation.type": "send",
            "messaging.destination.name": rig.topic, "messaging.message.id": records[0].header("id"),
            "messaging.message.body.size": 3, "db.namespace": "postgres",
        },
    });
    assert_eq!(spans, [wanted]);
    assert!(spans[0]["end_ms"].as_i64() > Some(records[0].timestamp_ms));

    emit(&rig, 1, &written[0]);
    emit(&rig, 1, &written[1]);
    rig.set("traces.parent", "relay");
    catch_up(&rig, &[("ENDPOINT", &grpc), ("PROTOCOL", "grpc"), ("HEADERS", "token=c")]).never_says("WARN");
    let (records, span) = (rig.records(), &collector.spans()[1]);
    assert_eq!([&span["parent"], &span["token"]], [PARENT, "c"]);
    assert_eq!(records[3].header("traceparent").unwrap(), traceparent(span["id"].as_str().unwrap(), "01"));
    assert_eq!(records[4].header("traceparent").unwrap(), written[1]);
    rig.cli("verify --all").exits(0).says("5 found");

    rig.pg.execute(&format!(
        r#"insert into outbox_messages (topic, dedup_key, payload, headers)
        select '{}', 'large', jsonb_agg(gen_random_uuid()), '{{"traceparent": "{}"}}' from generate_series(1, 200)"#,
        rig.topic, written[0]
    ));
    let (secure, authority) = (format!("localhost:{}", collector.ports[2]), collector.certificates.path("ca.crt"));
    catch_up(&rig, &[("ENDPOINT", &secure), ("PROTOCOL", "grpc"), ("HEADERS", "token=d"), ("CERTIFICATE", &authority)]);
    let refused = &collector.spans()[2];
    assert_eq!((&refused["status"], &refused["attributes"]["error.type"]), (&json!(2), &json!("refused")));

    for (variables, warning) in [
        ([("ENDPOINT", secure.as_str()), ("PROTOCOL", "grpc")], "spans did not reach"),
        ([("ENDPOINT", &grpc), ("PROTOCOL", "grpc")], "gRPC status 16"),
        ([("ENDPOINT", &http), ("PROTOCOL", "http/json")], "get no spans"),
    ] {
        emit(&rig, 1, &written[0]);
        catch_up(&rig, &variables).says(warning);
    }
    assert_eq!((rig.records().len(), collector.spans().len()), (8, 3));
}

#[test]
fn a_collector_that_never_answers_delays_no_event() {
    let rig = Rig::new();
    let silent = TcpListener::bind(("127.0.0.1", free_port())).unwrap();
    let endpoint = format!("http://{}", silent.local_addr().unwrap());
    let relay = rig.spawn_command(traced(&rig, "run", &[("ENDPOINT", &endpoint), ("TIMEOUT", "3600000")]));
    emit(&rig, 1, &traceparent(PARENT, "01"));
    silent.set_nonblocking(true).unwrap();
    let mut export = None;
    eventually("an export begins", || {
        export = silent.accept().ok();
        export.is_some()
    });
    // These are more than the relay keeps spans for.
    emit(&rig, 10_000, &traceparent(PARENT, "01"));
    rig.wait_until_confirmed();
    assert_eq!(rig.verify(), 0);
    relay.terminate().exits(0).says("the last spans did not reach");
}
