//! Confluent's REST interface, which Redpanda, Karapace and Apicurio's `ccompat` have too.

use serde_json::{Value, json};

use super::connection::{Connection, Failure, MOST_REFERENCES, Reply};
use crate::error::Reason;
use crate::http::escaped;
use crate::mapping::schemas::{Ids, Texts};

fn ids(answer: &Value) -> Reply<Ids> {
    answer["id"].as_u64().map(|id| Ids { global: id, content: id }).ok_or(Failure::Strange)
}

pub(super) async fn by_content(
    connection: &mut Connection,
    subject: &str,
    schema: &str,
    registers: bool,
    normalizes: bool,
) -> Reply<Ids> {
    let path =
        format!("/subjects/{}{}?normalize={normalizes}", escaped(subject), if registers { "/versions" } else { "" });
    let headers = [("content-type", "application/vnd.schemaregistry.v1+json")];
    let mut answer = connection.post(&path, &headers, &json!({ "schema": schema }).to_string()).await?;
    let ids = ids(&answer)?;
    if registers {
        // A new version inherits its subject's rules, and the answer may have nothing but its id.
        answer = connection.get_json(&format!("/schemas/ids/{}?subject={}", ids.global, escaped(subject))).await?;
    }
    refuse_rules(&answer)?;
    Ok(ids)
}

/// Without its rules, a field that is to be encrypted would go out in clear, and an event that breaks a condition would too.
fn refuse_rules(answer: &Value) -> Reply<()> {
    let sets = answer["ruleSet"].as_object().into_iter().flat_map(|sets| sets.values());
    let is_for_readers =
        |rule: &Value| ["READ", "UPGRADE", "DOWNGRADE", "UPDOWN"].iter().any(|mode| rule["mode"] == *mode);
    let mut rules = sets.filter_map(Value::as_array).flatten();
    if rules.all(|rule| rule["disabled"] == true || is_for_readers(rule)) {
        return Ok(());
    }
    let cause = "the schema has rules that a producer must run, such as to encrypt a field, and the relay runs none";
    Err(Failure::Withheld(cause.to_owned()))
}

fn version_path(subject: &str, version: &str) -> String {
    format!("/subjects/{}/versions/{}", escaped(subject), escaped(version))
}

pub(super) async fn by_version(connection: &mut Connection, subject: &str, version: &str) -> Reply<(Ids, Texts)> {
    let answer = connection.get_json(&version_path(subject, version)).await?;
    Ok((ids(&answer)?, texts(connection, answer).await?))
}

pub(super) async fn by_id(connection: &mut Connection, id: u64) -> Reply<(Ids, Texts)> {
    let answer = connection.get_json(&format!("/schemas/ids/{id}")).await?;
    Ok((Ids { global: id, content: id }, texts(connection, answer).await?))
}

async fn texts(connection: &mut Connection, answer: Value) -> Reply<Texts> {
    refuse_rules(&answer)?;
    let schema = |answer: &Value| answer["schema"].as_str().map(str::to_owned).ok_or(Failure::Strange);
    let references = |answer: &Value| answer["references"].as_array().cloned().unwrap_or_default();
    let kind = answer["schemaType"].as_str().unwrap_or("AVRO").to_owned();
    // Of Protobuf, only the file itself is read.
    let mut wanted = if kind != "PROTOBUF" { references(&answer) } else { Vec::new() };
    let mut texts = Texts { kind, root: schema(&answer)?, references: Vec::new() };
    let mut names = Vec::new();
    while let Some(reference) = wanted.pop() {
        if names.len() > MOST_REFERENCES {
            return Err(Failure::Rejected(Reason::plain(format!(
                "the schema refers to over {MOST_REFERENCES} others, which is the relay's limit"
            ))));
        } else if !names.contains(&reference["name"]) {
            names.push(reference["name"].clone());
            let path =
                version_path(reference["subject"].as_str().ok_or(Failure::Strange)?, &reference["version"].to_string());
            let answer = connection.get_json(&path).await?;
            wanted.extend(references(&answer));
            texts.references.push((reference["name"].as_str().unwrap_or_default().to_owned(), schema(&answer)?));
        }
    }
    Ok(texts)
}
