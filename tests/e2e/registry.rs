//! Avro and Protobuf through a real schema registry, read back by Confluent's own Python client.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::{Arc, Mutex};

use openssl::ssl::SslVerifyMode;
use serde_json::{Value, json};

use crate::blocks::describe;
use crate::support::registry::{APICURIO, CONFLUENT};
use crate::support::*;
use crate::verify::counts;

/// It has the readers that `scripts/lib/install.sh` lists.
pub(crate) fn python() -> Command {
    Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.cache/python-readers/bin/python"))
}

/// Each value as Confluent's deserializer reads it.
fn decoded(registry: &Registry, values: impl IntoIterator<Item = Option<Vec<u8>>>) -> Vec<Value> {
    const PROGRAM: &str = "import json, sys
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import SerializationContext
read = AvroDeserializer(SchemaRegistryClient({'url': sys.argv[1]}))
print(json.dumps([read(bytes.fromhex(text), SerializationContext('any', 'value')) for text in sys.argv[2:]], default=str))";
    let mut python = python();
    python
        .args(["-c", PROGRAM, &registry.url(CONFLUENT)])
        .args(values.into_iter().map(|value| hex::encode(value.unwrap())));
    Rig::finish(python).exits(0).json().as_array().unwrap().clone()
}

pub(crate) fn values(rig: &Rig) -> Vec<Option<Vec<u8>>> {
    rig.records().into_iter().map(|record| record.value).collect()
}

/// The default table, with a topic of one partition.
pub(crate) fn rig_for(url: String, block: &str) -> Rig {
    let mut rig = Rig::new();
    rig.use_new_topic(&[]).set("registry.url", url);
    describe(&mut rig, &[&format!("name = 'outbox_messages'\n{block}")]);
    rig
}

fn with_router(mut rig: Rig) -> Rig {
    rig.set("router.expand_json", true).set("router.value.encoding", "avro");
    rig
}

pub(crate) fn emit(rig: &Rig, payloads: &[&str]) {
    let insert = "insert into outbox_messages (topic, dedup_key, payload) select $1::text, gen_random_uuid(), unnest($2::text[])::jsonb";
    rig.pg.client().execute(insert, &[&rig.topic, &payloads]).unwrap();
}

fn order(fields: Value) -> Value {
    json!({ "type": "record", "name": "Order", "fields": fields })
}

#[test]
fn confluents_client_reads_what_the_router_registers_and_the_registry_is_asked_once_for_each_schema() {
    let registry = Registry::shared();
    let proxy = Proxy::to(registry.port);
    let mut rig = with_router(rig_for(format!("http://127.0.0.1:{}{CONFLUENT}", proxy.port), ""));
    rig.set("router.key.encoding", "avro");
    let (first, second) = (r#"{"n": 1, "in": {"tags": ["é"], "x": 0.5}}"#, r#"{"other": true}"#);
    emit(&rig, &[first, second].repeat(100));
    for command in ["preview", "verify --all"] {
        rig.cli(command).exits(0);
    }
    assert!(!registry.request("GET", "/subjects", &Value::Null).to_string().contains(&format!("{}-", rig.topic)));

    let before = proxy.connections();
    rig.catch_up();
    assert_eq!(proxy.connections() - before, 6, "the id and the rules of the key's schema, and of two for values");
    let records = rig.records();
    let read = decoded(&registry, [records[0].value.clone(), records[199].value.clone(), records[0].key.clone()]);
    let key = rig.pg.value("select dedup_key from outbox_messages order by seq limit 1");
    assert_eq!(read, [serde_json::from_str(first).unwrap(), json!({ "other": true }), json!(key)]);
    rig.cli("verify --all").exits(0).says("200 found");
}

#[test]
fn while_the_registry_is_away_the_relay_waits_and_names_it() {
    let registry = Registry::shared();
    let proxy = Proxy::to(registry.port);
    let mut rig = with_router(rig_for(format!("http://127.0.0.1:{}{CONFLUENT}", proxy.port), ""));
    let relay = rig.start();
    emit(&rig, &[r#"{"a": 1}"#]);
    eventually("it is sent", || rig.records().len() == 1);
    proxy.redirect(free_port());
    emit(&rig, &[r#"{"a": 2}"#]);
    eventually("a known schema needs no registry", || rig.records().len() == 2);
    emit(&rig, &[r#"{"b": 3}"#, r#"{"a": 4}"#]);
    relay.until_unready(seconds(30), &format!("the schema registry at 127.0.0.1:{}", proxy.port));
    rig.cli("check").exits(1).says("the schema registry at");
    assert_eq!(rig.records().len(), 2);
    drop(relay);

    proxy.redirect(registry.port);
    let wrong_path = rig.set("registry.url", registry.url("/elsewhere")).spawn("run");
    wrong_path.until_unready(seconds(30), "check registry.url");
    drop(wrong_path);
    rig.set("registry.url", registry.url(CONFLUENT)).catch_up();
    assert!(decoded(&registry, values(&rig)).ends_with(&[json!({ "b": 3 }), json!({ "a": 4 })]));
    assert!(rig.letters().is_empty());
    rig.cli("check").exits(0).says("registry");
}

#[test]
fn a_schema_that_the_registry_lacks_or_refuses_parks_its_event_alone() {
    let registry = Registry::shared();
    let mut rig = with_router(rig_for(registry.url(CONFLUENT), ""));
    emit(&rig, &[r#"{"a": 1}"#, r#"{"no-name": 1}"#]);
    rig.catch_up();
    registry.request("PUT", &format!("/config/{}-value", rig.topic), &json!({ "compatibility": "BACKWARD" }));
    emit(&rig, &[r#"{"a": "text"}"#, r#"{"a": 2}"#]);
    rig.catch_up();
    emit(&rig, &[r#"{"a": 3, "b": 1}"#, r#"{"a": 4}"#]);
    rig.set("registry.value.schema", "find").catch_up();
    let errors: Vec<String> = rig.letters().iter().map(|letter| letter["error"].to_string()).collect();
    let causes = ["payload.no-name", "refuses the event's schema", "does not have the event's schema"];
    assert!(errors.len() == 3 && errors.iter().zip(causes).all(|(error, cause)| error.contains(cause)), "{errors:#?}");

    rig.unset("registry.value.schema").set("registry.value.scrub_names", true).cli("dead-letters retry 1 3").exits(0);
    let wanted =
        [json!({ "a": 1 }), json!({ "a": 2 }), json!({ "a": 4 }), json!({ "no_name": 1 }), json!({ "a": 3, "b": 1 })];
    assert_eq!(decoded(&registry, values(&rig)), wanted);
}

#[test]
fn json_is_written_under_the_latest_schema_and_what_does_not_fit_is_parked_with_its_path() {
    let registry = Registry::shared();
    let mut rig = rig_for(registry.url(CONFLUENT), "value_format = 'avro'\nsubject = \"topic || '.orders'\"");
    let (subject, lines) = (format!("{}.orders", rig.topic), format!("{}.lines", rig.topic));
    let sizes = format!("{}.sizes", rig.topic);
    registry.register_avro(&sizes, json!({ "type": "enum", "name": "Size", "symbols": ["S"] }));
    let line_fields = json!([{ "name": "count", "type": "int" }, { "name": "size", "type": "Size", "default": "S" }]);
    let line = json!({ "type": "record", "name": "Line", "fields": line_fields }).to_string();
    registry.register(
        &lines,
        json!({ "schema": line, "references": [{ "name": "Size", "subject": sizes, "version": 1 }] }),
    );
    let mut fields = json!([
        { "name": "total", "type": { "type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2 } },
        { "name": "lines", "type": { "type": "array", "items": "Line" }, "default": [] },
    ]);
    let register = |fields: &Value| {
        let references = json!([{ "name": "Line", "subject": lines, "version": 1 }]);
        registry.register(&subject, json!({ "schema": order(fields.clone()).to_string(), "references": references }))
    };
    register(&fields);
    let relay = rig.start();
    emit(&rig, &[r#"{"total": 12.5}"#, r#"{"total": 1, "lines": [{"count": 1}, {"count": "secret"}]}"#]);
    emit(&rig, &[r#"{"total": 1, "secret": 1}"#]);
    eventually("two are parked", || rig.letters().len() == 2);
    assert!(rig.letters()[1]["error"].as_str().unwrap().contains("$.secret is not in the schema"));
    // A version that is registered just before its first event is found without a restart.
    fields
        .as_array_mut()
        .unwrap()
        .push(json!({ "name": "day", "type": ["null", { "type": "int", "logicalType": "date" }], "default": null }));
    register(&fields);
    emit(&rig, &[r#"{"total": -0.01, "lines": [{"count": 2}], "day": "2026-03-01"}"#]);
    eventually("it is sent", || rig.records().len() == 2);
    relay.terminate().says("$.lines[1].count must be a whole number").never_says("secret");
    let wanted = [
        json!({ "total": "12.50", "lines": [] }),
        json!({ "total": "-0.01", "lines": [{ "count": 2, "size": "S" }], "day": "2026-03-01" }),
    ];
    assert_eq!((decoded(&registry, values(&rig)), rig.letters().len()), (wanted.into(), 2));

    // Each record is compared under the schema that it names, with or without an id, also if it fits the latest no more.
    rig.catch_up();
    fields.as_array_mut().unwrap().push(json!({ "name": "note", "type": ["null", "string"], "default": null }));
    register(&fields);
    assert_eq!(counts(&rig, "--all --repair"), "2 found, 2 parked");
    register(&json!([{ "name": "other", "type": "int" }]));
    describe(
        &mut rig,
        &["name = 'outbox_messages'\nvalue_format = 'avro'\nsubject = \"topic || '.orders'\"\nid = 'null'"],
    );
    assert_eq!(counts(&rig, "--all --repair"), "2 found, 2 parked");
}

#[test]
fn bytes_that_are_encoded_already_get_their_subjects_id() {
    let registry = Registry::shared();
    let mut rig =
        rig_for(registry.url(CONFLUENT), "value_format = 'avro-bytes'\nvalue = \"decode(payload #>> '{}', 'hex')\"");
    let subject = format!("{}-value", rig.topic);
    registry.register_avro(&subject, order(json!([{ "name": "item", "type": "string" }])));
    emit(&rig, &[r#""046869""#, r#""0668""#]);
    rig.catch_up();
    assert_eq!(decoded(&registry, values(&rig)), [json!({ "item": "hi" })]);
    assert!(rig.letters()[0]["error"].as_str().unwrap().contains("$.item"));

    let file = "syntax = \"proto3\"; message First { int32 a = 1; } message Second { int32 b = 1; }";
    let id = registry.register(&format!("{}.proto", rig.topic), json!({ "schemaType": "PROTOBUF", "schema": file }));
    for (place, indexes) in [("[0]", &[0][..]), ("[1]", &[2, 2])] {
        let lines = "name = 'outbox_messages'\nvalue_format = 'protobuf-bytes'\nsubject = \"'TOPIC.proto'\"\nvalue = \"'\\\\x0807'::bytea\"";
        describe(&mut rig, &[&format!("{lines}\nprotobuf_message = {place}")]);
        emit(&rig, &["1"]);
        rig.catch_up();
        assert_eq!(values(&rig).pop().unwrap().unwrap(), [&[0][..], &id.to_be_bytes(), indexes, &[8, 7]].concat());
    }
    emit(&rig, &["1"]);
    rig.set("registry.url", registry.url(APICURIO)).set("registry.api", "apicurio").catch_up();
    assert_eq!(values(&rig).pop().unwrap().unwrap()[5..], *b"\x08\x0a\x06Second\x08\x07");
}

#[test]
fn apicurios_own_interface_finds_a_schema_with_references_and_serves_it_as_the_latest() {
    let registry = Registry::shared();
    let mut rig = with_router(rig_for(registry.url(APICURIO), ""));
    rig.set("registry.value.group", rig.topic.clone())
        .set("registry.api", "apicurio")
        .set("registry.value.references", true);
    let (old, new) = (r#"{"in": {"a": 1}}"#, r#"{"in": {"a": "x"}}"#);
    for (schema, payloads) in
        [("register", &[old, new][..]), ("find", &[old, new, r#"{"in": {"c": 1}}"#]), ("latest", &[new])]
    {
        emit(&rig, payloads);
        rig.set("registry.value.schema", schema).catch_up();
    }
    let [old, new, others @ ..] = &values(&rig)[..] else { panic!() };
    assert_ne!(old.as_ref().unwrap()[..5], new.as_ref().unwrap()[..5]);
    assert_eq!((others, rig.letters().len()), (&[old.clone(), new.clone(), new.clone()][..], 1));
}

/// Puts TLS, a client certificate and credentials in front of the registry, and gives out tokens at `/token`.
fn guard(registry_port: u16, certificates: &Certificates, wanted: Arc<Mutex<String>>) -> u16 {
    let mut acceptor = certificates.acceptor("server");
    acceptor.set_ca_file(certificates.path("ca.crt")).unwrap();
    acceptor.set_verify(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT);
    let (acceptor, port) = (acceptor.build(), free_port());
    let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
    let serve = move |stream: TcpStream| {
        let mut stream = BufReader::new(acceptor.accept(stream).ok()?);
        let head: Vec<String> =
            stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let header = |name: &str| head.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        let mut body = vec![0; header("content-length")?.parse().ok()?];
        stream.read_exact(&mut body).ok()?;
        let wanted = wanted.lock().unwrap().clone();
        let mut response = b"HTTP/1.0 401 No\r\n\r\n".to_vec();
        if head[0].starts_with("POST /token") && header("authorization") == Some("Basic YXBwOmh1bnRlcjIr") {
            response =
                format!("HTTP/1.0 200 OK\r\n\r\n{}", json!({ "access_token": wanted.trim_start_matches("Bearer ") }))
                    .into();
        } else if header("authorization") == Some(&wanted) {
            let mut registry = TcpStream::connect(("127.0.0.1", registry_port)).ok()?;
            registry
                .write_all(&[(head.join("\r\n") + "\r\nconnection: close\r\n\r\n").as_bytes(), &body].concat())
                .ok()?;
            response.clear();
            registry.read_to_end(&mut response).ok()?;
        }
        stream.get_mut().write_all(&response).ok()?;
        stream.get_mut().shutdown().ok()
    };
    std::thread::spawn(move || listener.incoming().flatten().filter_map(serve).count());
    port
}

#[test]
fn tls_and_each_kind_of_credential_reach_the_registry_and_stay_out_of_the_log() {
    let (registry, certificates) = (Registry::shared(), Certificates::new());
    certificates.issue("server", "ca", "localhost", Some("DNS:localhost"));
    certificates.issue("client", "ca", "relay", None);
    let wanted = Arc::new(Mutex::new("Basic YXBwOmh1bnRlcjI=".to_owned()));
    let port = guard(registry.port, &certificates, wanted.clone());
    let want = |value: &str| *wanted.lock().unwrap() = value.to_owned();
    let mut rig = with_router(rig_for(format!("https://127.0.0.1:{port}{CONFLUENT}"), ""));
    rig.set("registry.certificate_file", certificates.path("client.pem")).cli("check").exits(1).says("is not trusted");
    // The system's authorities do not count beside the file.
    let mut check = rig.set("registry.ca_file", certificates.path("client.pem")).command("check");
    check.env("SSL_CERT_FILE", certificates.path("ca.crt"));
    Rig::finish(check).exits(1).says("is not trusted").never_says("mismatch");
    rig.set("registry.ca_file", certificates.path("ca.crt")).cli("check").exits(1).says("mismatch");
    rig.set(
        "registry.url",
        vec![format!("http://127.0.0.1:{}", free_port()), format!("https://localhost:{port}{CONFLUENT}")],
    );

    let password = rig.file("password", "outdated\n").display().to_string();
    let relay = rig.set("registry.username", "app").set("registry.password_file", password).start();
    emit(&rig, &[r#"{"a": 1}"#]);
    relay.until_unready(seconds(30), "check the credentials");
    rig.file("password", "hunter2\n");
    eventually("it is sent", || rig.records().len() == 1);
    relay.terminate().never_says("hunter2").never_says("outdated");

    let relay = rig.unset("registry.password_file").set("registry.password", "outdated").spawn_on_own_file();
    relay.until("streaming");
    relay.process.signal(Signal::SIGHUP);
    relay.until_logged("the connections stay: the schema registry");
    rig.set("registry.password", "hunter2").rewrite();
    relay.process.signal(Signal::SIGHUP);
    relay.until_logged("reloaded");
    relay.terminate();

    // This provider does not decode the secret.
    let relay = rig
        .set("registry.password", "hunter2+")
        .set("registry.token_url", format!("https://localhost:{port}/token"))
        .start();
    for (count, token) in [(2, "Bearer first"), (3, "Bearer second")] {
        want(token);
        emit(&rig, &[&format!(r#"{{"a{count}": 1}}"#)]);
        eventually("it is sent", || rig.records().len() == count);
    }
    relay.terminate().never_says("registry");
    let mut check = rig.unset("registry.token_url").command("check");
    check.env("OUTBOX_RELAY_REGISTRY__TOKEN", "second");
    Rig::finish(check).exits(0);
}

/// Stands in for Confluent's registry, since Apicurio's has no rules and no rights by subject. Every subject has one schema.
/// Those that do not have `open` in their names get `twist`: an error if it has a code, and otherwise their `ruleSet`.
pub(crate) fn registry_with(twist: Arc<Mutex<Value>>) -> String {
    let listener = TcpListener::bind(("127.0.0.1", free_port())).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let serve = move |stream: TcpStream| {
        let mut stream = BufReader::new(stream);
        let head: Vec<String> =
            stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: "))?;
        stream.read_exact(&mut vec![0; length.parse().ok()?]).ok()?;
        let schema = order(json!([{ "name": "card", "type": "string", "confluent:tags": ["PII"] }])).to_string();
        let twist = if head[0].contains("open") { Value::Null } else { twist.lock().unwrap().clone() };
        let (status, answer) = match twist["error_code"].as_u64() {
            Some(code) => (code / 100, twist),
            None if head[0].starts_with("POST") && head[0].contains("/versions") => (200, json!({ "id": 1 })),
            None => (200, json!({ "id": 1, "schema": schema, "ruleSet": twist })),
        };
        write!(stream.get_mut(), "HTTP/1.0 {status} -\r\n\r\n{answer}").ok()
    };
    std::thread::spawn(move || listener.incoming().flatten().filter_map(serve).count());
    url
}

fn rule(mode: &str, is_disabled: bool) -> Value {
    json!([{ "name": "hide", "type": "ENCRYPT", "mode": mode, "disabled": is_disabled }])
}

#[test]
fn a_topic_whose_schema_has_rules_for_writers_is_held_and_nothing_is_sent_in_clear() {
    let twist = Arc::new(Mutex::new(Value::Null));
    let mut rig = with_router(rig_for(registry_with(twist.clone()), ""));
    for (schema, set) in
        [("register", "domainRules"), ("find", "domainRules"), ("id 1", "encodingRules"), ("latest", "domainRules")]
    {
        *twist.lock().unwrap() = json!({ set: rule("WRITEREAD", false) });
        emit(&rig, &[r#"{"card": "4111"}"#]);
        let run = rig.set("registry.value.schema", schema).cli("run --until-caught-up");
        run.exits(1).says("is held").says("has rules").never_says("4111");
        assert_eq!(values(&rig), [], "{schema}");
    }
    rig.cli(&format!("held redirect {} --to elsewhere", rig.topic)).exits(1).says("has rules");
    rig.cli(&format!("held park {}", rig.topic)).exits(0).says("parked 4 events");
    rig.cli("dead-letters retry --all").exits(1).says("has rules");
    rig.cli("replay --all").exits(1).says("has rules");
    assert_eq!(values(&rig), []);

    *twist.lock().unwrap() =
        json!({ "domainRules": rule("WRITEREAD", true), "migrationRules": rule("UPGRADE", false) });
    rig.cli("dead-letters retry --all").exits(0);
    let (own, stored) = (b"\0\0\0\0\x01\x02\x02\x084111".to_vec(), b"\0\0\0\0\x01\x084111".to_vec());
    assert_eq!(values(&rig), [own.clone(), own, stored.clone(), stored].map(Some));
}

#[test]
fn a_subject_that_the_registry_forbids_holds_only_its_topic() {
    let twist = Arc::new(Mutex::new(json!({ "error_code": 40301, "message": "User is denied operation on Subject" })));
    let mut rig = rig_for(registry_with(twist.clone()), "value_format = 'avro'");
    let (closed, open) = (rig.topic.clone(), format!("{}-open", rig.topic));
    rig.kafka.create_topics(&[&open], 1, &[]);
    emit(&rig, &[r#"{"card": "a"}"#, r#"{"card": 1}"#]);
    rig.cli("check").exits(1).says(&format!("subject {closed}-value"));
    let relay = rig.start();
    rig.topic.clone_from(&open);
    emit(&rig, &[r#"{"card": "x"}"#]);
    rig.topic.clone_from(&closed);
    emit(&rig, &[r#"{"card": "b"}"#]);
    relay.until_unready(seconds(30), &format!("topic {closed} is held: subject {closed}-value"));
    rig.wait_until_confirmed();
    assert_eq!((rig.kafka.read(&open).len(), rig.held()), (1, vec![(closed, 3)]));
    rig.cli("verify --all").exits(0).says("3 held");

    // The events outlive their rows.
    rig.pg.execute("delete from outbox_messages");
    *twist.lock().unwrap() = Value::Null;
    emit(&rig, &[r#"{"card": "c"}"#]);
    eventually("they follow", || values(&rig).len() == 3);
    assert_eq!(values(&rig), [b'a', b'b', b'c'].map(|card| Some(vec![0, 0, 0, 0, 1, 2, card])));
    assert!(rig.letters()[0]["error"].as_str().unwrap().contains("$.card must be a string"));
}
