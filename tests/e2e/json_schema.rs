//! `value_format = "json-schema"` with a real registry, read back by Confluent's own deserializer.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::cloudevents::read_by_sdk;
use crate::registry::{emit, python, registry_with, rig_for, values};
use crate::support::registry::{APICURIO, CONFLUENT};
use crate::support::*;
use crate::verify::counts;

/// It fetches each record's schema by its id, and validates the payload again.
fn decoded(registry: &Registry, values: Vec<Option<Vec<u8>>>) -> Value {
    const PROGRAM: &str = "import json, sys
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.json_schema import JSONDeserializer
from confluent_kafka.serialization import SerializationContext
read = JSONDeserializer(None, schema_registry_client=SchemaRegistryClient({'url': sys.argv[1]}))
print(json.dumps([read(bytes.fromhex(text), SerializationContext('any', 'value')) for text in sys.argv[2:]]))";
    let mut python = python();
    python.args(["-c", PROGRAM, &registry.url(CONFLUENT)]).args(values.into_iter().flatten().map(hex::encode));
    Rig::finish(python).exits(0).json()
}

#[test]
fn a_payload_that_fits_is_framed_and_one_that_does_not_is_parked_with_its_path() {
    let registry = Registry::shared();
    let mut rig = rig_for(registry.url(CONFLUENT), "value_format = 'json-schema'");
    let (subject, lines) = (format!("{}-value", rig.topic), format!("{}.lines", rig.topic));
    let line = json!({ "type": "object", "properties": { "size": { "enum": ["S"] } }, "required": ["size"] });
    registry.register(&lines, json!({ "schemaType": "JSON", "schema": line.to_string() }));
    let register = |required: &[&str]| {
        let order = json!({
            "title": rig.topic, "type": "object", "required": required,
            "properties": { "lines": { "type": "array", "items": { "$ref": "line.json" } } },
        });
        let references = json!([{ "name": "line.json", "subject": lines, "version": 1 }]);
        registry
            .register(&subject, json!({ "schemaType": "JSON", "schema": order.to_string(), "references": references }))
    };
    let id = register(&["lines"]);
    emit(&rig, &[r#"{"lines": [{"size": "S"}]}"#, r#"{"lines": [{"size": "S"}, {"size": 4111}]}"#, r#"{"note": "é"}"#]);
    rig.pg.execute(&format!("insert into outbox_messages (topic, dedup_key) values ('{}', 'gone')", rig.topic));
    rig.cli("preview").exits(0).says("$.lines[1].size");
    rig.catch_up();
    let framed = [&[0][..], &id.to_be_bytes(), br#"{"lines": [{"size": "S"}]}"#].concat();
    assert_eq!(values(&rig), [Some(framed), None]);
    let errors: Vec<String> = rig.letters().iter().map(|letter| letter["error"].to_string()).collect();
    let causes = ["$.lines[1].size: value must be 'S'", "$: missing properties 'lines'"];
    assert!(errors.len() == 2 && errors.iter().zip(causes).all(|(error, cause)| error.contains(cause)), "{errors:#?}");

    register(&[]);
    rig.cli("dead-letters retry 2").exits(0);
    assert_eq!(decoded(&registry, values(&rig)), json!([{ "lines": [{ "size": "S" }] }, { "note": "é" }]));
    assert_eq!(counts(&rig, "--all"), "3 found, 1 parked");

    // Apicurio's own interface, and a CloudEvent around it.
    rig.set("registry.api", "apicurio")
        .set("registry.url", registry.url(APICURIO))
        .set("registry.value.content_id", true);
    emit(&rig, &[r#"{"lines": [{}]}"#, r#"{"lines": []}"#]);
    rig.set("cloudevents.source", "/shop").catch_up();
    let records = rig.records();
    assert_eq!(decoded(&registry, vec![records[3].value.clone()]), json!([{ "lines": [] }]));
    assert_eq!((records.len(), &read_by_sdk(&records[3..])[0]["source"]), (4, &json!("/shop")));
}

#[test]
fn an_event_that_waits_for_its_subject_is_still_checked_as_json() {
    let twist = Arc::new(Mutex::new(json!({ "error_code": 40301, "message": "denied" })));
    let rig = rig_for(registry_with(twist.clone()), "value_format = 'json-schema'");
    emit(&rig, &[r#"{"card": "4111"}"#]);
    rig.cli("run --until-caught-up").exits(1).says("is held");
    rig.cli(&format!("held park {}", rig.topic)).exits(0);
    *twist.lock().unwrap() = Value::Null;
    rig.cli("dead-letters retry --all").exits(1).says("the registry's schema is of type AVRO");
    assert_eq!(values(&rig), []);
}
