//! Requests to the registry: its addresses, the credentials, and whose fault a refusal is.

use hyper::Request;
use serde_json::Value;

use crate::config::{Credentials, RegistrySettings, Secret};
use crate::error::Reason;
use crate::http;

/// How many schemas one may refer to, in all.
pub(super) const MOST_REFERENCES: usize = 1000;

pub(super) enum Failure {
    /// It lacks the subject or the schema.
    Missing(Reason),
    /// It will not take the schema.
    Rejected(Reason),
    /// Nothing can be written under this subject, and others may be well. The text quotes nothing.
    Withheld(String),
    /// It is away, or the settings are wrong. No event is at fault.
    Trouble(Reason),
    /// Its answer is not one that a registry gives. No event is at fault.
    Strange,
}

pub(super) type Reply<T> = Result<T, Failure>;

pub(super) struct Connection {
    pub(super) settings: RegistrySettings,
    /// From `token_url`. It is used until it is refused.
    token: Option<Secret>,
}

impl Connection {
    pub(super) fn new(settings: &RegistrySettings) -> Self {
        Self { settings: settings.clone(), token: None }
    }

    pub(super) async fn get_json(&mut self, path: &str) -> Reply<Value> {
        serde_json::from_str(&self.get(path).await?).map_err(|_| Failure::Strange)
    }

    pub(super) async fn get(&mut self, path: &str) -> Reply<String> {
        self.call("GET", path, &[], "").await
    }

    pub(super) async fn post(&mut self, path: &str, headers: &[(&str, &str)], body: &str) -> Reply<Value> {
        serde_json::from_str(&self.call("POST", path, headers, body).await?).map_err(|_| Failure::Strange)
    }

    async fn call(&mut self, method: &str, path: &str, headers: &[(&str, &str)], body: &str) -> Reply<String> {
        let mut reply = Err(Failure::Strange);
        let credentials = self.settings.credentials();
        // A token that has expired costs one more try.
        let mut has_old_token = self.token.is_some();
        let tries = if has_old_token { 2 } else { 1 };
        for url in self.settings.urls.clone().iter().flat_map(|url| std::iter::repeat_n(url, tries)) {
            let mut request =
                Request::builder().method(method).uri(format!("{}{path}", url.path.trim_end_matches('/')));
            let authorization = self.authorization(&credentials).await.map_err(trouble)?;
            let own = credentials.headers.iter().map(|(name, value)| (name.as_str(), value.expose()));
            for (name, value) in own
                .chain(headers.iter().copied())
                .chain(authorization.iter().map(|value| ("authorization", value.expose())))
            {
                request = request.header(name, value);
            }
            let answer = http::send(&credentials.files, http::Trust::OwnFile, url, request, body.to_owned()).await;
            self.token.take_if(|_| matches!(answer, Ok((401 | 403, _))));
            reply = answer.map_err(trouble).and_then(|(status, body)| judge(status, body));
            let may_be_the_token = std::mem::take(&mut has_old_token) && self.token.is_none();
            if !matches!(reply, Err(Failure::Trouble(_) | Failure::Strange)) && !may_be_the_token {
                break;
            }
        }
        reply
    }

    async fn authorization(&mut self, credentials: &Credentials) -> Result<Option<Secret>, String> {
        let bearer = |token: &Secret| Secret::new(format!("Bearer {}", token.expose().trim()));
        if let Some(source) = &credentials.token {
            return Ok(Some(bearer(&source.fetch().await.map_err(|problem| format!("registry.token: {problem}"))?)));
        }
        if self.token.is_none() {
            let (name, password) = (credentials.username.as_ref(), password(credentials).await?);
            let Some(url) = &credentials.token_url else {
                return Ok(password.map(|password| http::basic(name, &password)));
            };
            let password =
                password.ok_or("registry.token_url: this setting needs registry.username and registry.password")?;
            let grant =
                http::log_in(&credentials.files, url, (name, &password), credentials.token_scope.as_deref()).await;
            self.token = Some(grant.map_err(|problem| format!("registry.token_url: {problem}"))?.0);
        }
        Ok(self.token.as_ref().map(bearer))
    }
}

async fn password(credentials: &Credentials) -> Result<Option<Secret>, String> {
    let Some(source) = &credentials.password else { return Ok(None) };
    source.fetch().await.map(Some).map_err(|problem| format!("registry.password: {problem}"))
}

fn trouble(problem: String) -> Failure {
    Failure::Trouble(Reason::plain(problem))
}

/// A refusal parks events, so it must be the registry's own: a wrong path or a proxy gives 404 too.
fn judge(status: u16, body: String) -> Reply<String> {
    if (200..300).contains(&status) {
        return Ok(body);
    }
    let error: Value = serde_json::from_str(&body).unwrap_or_default();
    let message: String = error["message"].as_str().unwrap_or_default().chars().take(500).collect();
    // The message may quote the schema or the subject, whose names can come from the payload.
    let summary = format!("it answers {status}");
    let answer = Reason::quoting(&summary, format!("{summary} {message}").trim_end().to_owned());
    let name = error["name"].as_str().unwrap_or_default();
    let is_missing = ["ArtifactNotFound", "VersionNotFound", "ContentNotFound", "GroupNotFound"]
        .iter()
        .any(|start| name.starts_with(start));
    Err(match (status, error["error_code"].as_u64()) {
        (404, Some(40401..=40403)) => Failure::Missing(answer),
        (404, Some(_)) if is_missing => Failure::Missing(answer),
        (409, Some(_)) | (422, Some(42201 | 42208)) => Failure::Rejected(answer),
        (400, Some(_)) if name.starts_with("Invalid") => Failure::Rejected(answer),
        // Confluent's own codes have five digits, and Apicurio names its exceptions.
        (403 | 404 | 422, Some(code)) if code / 100 == u64::from(status) || status == 403 && !name.is_empty() => {
            Failure::Withheld(format!("{summary} with code {code}{}", meaning(code)))
        }
        (401 | 403, _) => trouble(format!("it answers {status}; check the credentials under [registry]")),
        (404 | 405, _) => Failure::Strange,
        _ => Failure::Trouble(answer),
    })
}

/// In place of the registry's own message, which may quote a row.
fn meaning(code: u64) -> &'static str {
    match code {
        403 | 40301 => ", so the relay's account may not use the subject",
        42205 => ", so the subject's mode allows no new schema",
        42209 => ", so the schema is too large",
        _ => "",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_registrys_own_word_on_a_subject_withholds_it() {
        let is_withheld =
            |(status, body): (u16, &str)| matches!(judge(status, body.to_owned()), Err(Failure::Withheld(_)));
        let own = [
            (403, r#"{"error_code": 40301}"#),
            (403, r#"{"error_code": 403, "name": "ForbiddenException"}"#),
            (404, r#"{"error_code": 40404}"#),
            (422, r#"{"error_code": 42205}"#),
            (422, r#"{"error_code": 42209}"#),
        ];
        let others = [
            (403, "Forbidden"),
            (401, r#"{"error_code": 40101}"#),
            (404, r#"{"error_code": 404}"#),
            (404, r#"{"error_code": 40401}"#),
            (422, r#"{"error_code": 42201}"#),
            (500, r#"{"error_code": 50001}"#),
        ];
        assert_eq!((own.map(is_withheld), others.map(is_withheld)), ([true; 5], [false; 6]));
    }
}
