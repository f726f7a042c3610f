//! Logging in: by a name and a password, and by the token that OAuth gives for them.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::Request;
use serde_json::Value;

use super::connection::Trust;
use super::request::{escaped, send};
use crate::config::{HttpsFiles, Secret, Url};

/// The value of an `authorization` header. Without a name, the password is taken to be `name:password`.
pub(crate) fn basic(name: Option<&Secret>, password: &Secret) -> Secret {
    let parts: Vec<&str> = name.into_iter().chain([password]).map(Secret::expose).collect();
    Secret::new(format!("Basic {}", BASE64_STANDARD.encode(parts.join(":"))))
}

/// OAuth's grant of client credentials. Returns the token, and its life if the server tells it.
///
/// RFC 6749 has the id and the secret form-encoded. Some servers do not decode them, so after a refusal they go as they are.
pub(crate) async fn log_in(
    files: &HttpsFiles,
    url: &Url,
    (id, secret): (Option<&Secret>, &Secret),
    scope: Option<&str>,
) -> Result<(Secret, Option<Duration>), String> {
    let verbatim = basic(id, secret);
    let parts = id.map(|id| (id.expose(), secret.expose())).or_else(|| secret.expose().split_once(':'));
    let encode = |text| Secret::new(escaped(text).to_string());
    let encoded = parts.map_or_else(|| verbatim.clone(), |(id, secret)| basic(Some(&encode(id)), &encode(secret)));
    let mut answer = ask_for_token(files, url, &encoded, scope).await?;
    if matches!(answer.0, 400 | 401 | 403) && encoded != verbatim {
        answer = ask_for_token(files, url, &verbatim, scope).await?;
    }
    read_token(answer)
}

async fn ask_for_token(
    files: &HttpsFiles,
    url: &Url,
    basic: &Secret,
    scope: Option<&str>,
) -> Result<(u16, String), String> {
    let request = Request::post(&url.path)
        .header("authorization", basic.expose())
        .header("accept", "application/json")
        .header("content-type", "application/x-www-form-urlencoded");
    let scope = scope.map(|scope| format!("&scope={}", escaped(scope))).unwrap_or_default();
    send(files, Trust::SystemToo, url, request, format!("grant_type=client_credentials{scope}")).await
}

fn read_token((status, body): (u16, String)) -> Result<(Secret, Option<Duration>), String> {
    let answer: Value = serde_json::from_str(&body).unwrap_or_default();
    let Some(token) = answer["access_token"].as_str() else {
        // Only a code such as `invalid_client` is shown: free text might repeat the secret.
        let is_code = |text: &&str| text.len() < 40 && text.bytes().all(|c| c.is_ascii_lowercase() || c == b'_');
        let code = answer["error"].as_str().filter(is_code).map(|code| format!(" ({code})")).unwrap_or_default();
        return Err(format!("it answers {status}{code}, and gives no token"));
    };
    // Some servers put the number in quotes.
    let life_s = answer["expires_in"].as_u64().or_else(|| answer["expires_in"].as_str()?.parse().ok());
    Ok((Secret::new(token), life_s.map(Duration::from_secs)))
}
