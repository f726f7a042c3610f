//! Version 2 of Apicurio's REST interface, which its release 3 serves too.

use serde_json::{Value, json};

use super::connection::{Connection, Failure, MOST_REFERENCES, Reply};
use crate::error::Reason;
use crate::http::escaped;
use crate::mapping::schemas::{Derived, Ids, Part, Subject, Texts};

fn ids(answer: &Value) -> Reply<Ids> {
    let global = answer["globalId"].as_u64().ok_or(Failure::Strange)?;
    Ok(Ids { global, content: answer["contentId"].as_u64().unwrap_or(global) })
}

fn artifact_path(group: &str, name: &str) -> String {
    format!("/groups/{}/artifacts/{}", escaped(group), escaped(name))
}

/// A version that is stored may be spelt in any of three ways: whole, split with references, or split without them.
pub(super) async fn by_content(connection: &mut Connection, schema: &Derived, registers: bool) -> Reply<Ids> {
    let split = &schema.split;
    if registers || split.references.is_empty() {
        return ids(&with_references(connection, split, registers).await?);
    }
    // This is what the converter asks. The text only names its nested records, so their own are compared here.
    if let Some(answer) = unless_missing(submit(connection, &split.subject, &split.text, Vec::new(), false).await)? {
        let found = ids(&answer)?;
        let stored = unless_missing(references(connection, &format!("globalIds/{}", found.global)).await)?;
        if stored
            .unwrap_or_default()
            .iter()
            .all(|(_, text)| has_part(split, &serde_json::from_str(text).unwrap_or_default()))
        {
            return Ok(found);
        }
    }
    match unless_missing(with_references(connection, split, false).await)? {
        Some(answer) => ids(&answer),
        None => ids(&submit(connection, &split.subject, &schema.whole, Vec::new(), false).await?),
    }
}

fn unless_missing<T>(reply: Reply<T>) -> Reply<Option<T>> {
    match reply {
        Err(Failure::Missing(_) | Failure::Rejected(_)) => Ok(None),
        reply => reply.map(Some),
    }
}

fn has_part(part: &Part, schema: &Value) -> bool {
    serde_json::from_str::<Value>(&part.text).is_ok_and(|own| own == *schema)
        || part.references.iter().any(|part| has_part(part, schema))
}

async fn with_references(connection: &mut Connection, part: &Part, registers: bool) -> Reply<Value> {
    let mut references = Vec::new();
    for reference in &part.references {
        let answer = Box::pin(with_references(connection, reference, registers)).await?;
        let name = &reference.subject.name;
        references.push(
            json!({ "groupId": answer["groupId"], "artifactId": name, "version": answer["version"], "name": name }),
        );
    }
    submit(connection, &part.subject, &part.text, references, registers).await
}

async fn submit(
    connection: &mut Connection,
    subject: &Subject,
    text: &str,
    references: Vec<Value>,
    registers: bool,
) -> Reply<Value> {
    let extended = if registers { "application/create.extended+json" } else { "application/get.extended+json" };
    let (kind, body) = match references.as_slice() {
        [] => ("application/json", text.to_owned()),
        _ => (extended, json!({ "content": text, "references": references }).to_string()),
    };
    if !registers {
        let path = artifact_path(&subject.group, &subject.name) + "/meta?canonical=true";
        return connection.post(&path, &[("content-type", kind)], &body).await;
    }
    if !subject.name.is_ascii() {
        return Err(Failure::Rejected("the name of an artifact must be ASCII".into()));
    }
    let path = format!("/groups/{}/artifacts?ifExists=RETURN_OR_UPDATE&canonical=false", escaped(&subject.group));
    let headers =
        [("content-type", kind), ("x-registry-artifactid", &subject.name), ("x-registry-artifacttype", "AVRO")];
    connection.post(&path, &headers, &body).await
}

fn version_path(group: &str, name: &str, version: &str) -> String {
    match artifact_path(group, name) {
        path if version == "latest" => path + "/meta",
        path => format!("{path}/versions/{}/meta", escaped(version)),
    }
}

pub(super) async fn by_version(connection: &mut Connection, subject: &Subject, version: &str) -> Reply<(Ids, Texts)> {
    let answer = connection.get_json(&version_path(&subject.group, &subject.name, version)).await?;
    let ids = ids(&answer)?;
    Ok((ids, texts(connection, &format!("globalIds/{}", ids.global), answer["type"].as_str().unwrap_or("AVRO")).await?))
}

pub(super) async fn by_id(connection: &mut Connection, id: u64, is_content_id: bool) -> Reply<(Ids, Texts)> {
    let id_path = format!("{}/{id}", if is_content_id { "contentIds" } else { "globalIds" });
    let mut texts = texts(connection, &id_path, "AVRO").await?;
    // Nothing that is reached by an id tells the type.
    match serde_json::from_str::<Value>(&texts.root) {
        Err(_) => texts.kind = "PROTOBUF".to_owned(),
        Ok(schema) if is_json_schema(&schema) => texts.kind = "JSON".to_owned(),
        Ok(_) => {}
    }
    Ok((Ids { global: id, content: id }, texts))
}

/// An object is an Avro schema only if it has a `type`, and Avro has no type `object`.
fn is_json_schema(schema: &Value) -> bool {
    schema.is_object() && (schema["type"].is_null() || schema["type"] == "object" || !schema["$schema"].is_null())
}

async fn texts(connection: &mut Connection, id_path: &str, kind: &str) -> Reply<Texts> {
    let root = connection.get(&format!("/ids/{id_path}")).await?;
    let references = if kind != "PROTOBUF" { references(connection, id_path).await? } else { Vec::new() };
    Ok(Texts { kind: kind.to_owned(), root, references })
}

/// All that a schema refers to, however deep.
async fn references(connection: &mut Connection, id_path: &str) -> Reply<Vec<(String, String)>> {
    let mut id_paths = vec![id_path.to_owned()];
    let mut names = Vec::new();
    let mut texts = Vec::new();
    while let Some(id_path) = id_paths.pop() {
        let list = match connection.get_json(&format!("/ids/{id_path}/references")).await {
            // Releases before 2.2 have no references, and so no such path.
            Err(Failure::Strange) => Value::Null,
            list => list?,
        };
        for reference in list.as_array().into_iter().flatten() {
            if names.len() > MOST_REFERENCES {
                return Err(Failure::Rejected(Reason::plain(format!(
                    "the schema refers to over {MOST_REFERENCES} others, which is the relay's limit"
                ))));
            } else if !names.contains(&reference["name"]) {
                names.push(reference["name"].clone());
                let member = |name: &str, default| reference[name].as_str().unwrap_or(default);
                let path =
                    version_path(member("groupId", "default"), member("artifactId", ""), member("version", "latest"));
                let id_path = format!("globalIds/{}", ids(&connection.get_json(&path).await?)?.global);
                texts.push((member("name", "").to_owned(), connection.get(&format!("/ids/{id_path}")).await?));
                id_paths.push(id_path);
            }
        }
    }
    Ok(texts)
}
