//! Where Kafka's OAUTHBEARER token comes from.
//!
//! The login is described in librdkafka's own properties, as the providers' manuals give them. librdkafka would need
//! libcurl to act on them, and would add extensions to no other token, so the relay does both itself.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::config::{HttpsFiles, Secret, SecretSource, Url};
use crate::error::{Error, Result};

const METHOD: &str = "sasl.oauthbearer.method";
const URL: &str = "sasl.oauthbearer.token.endpoint.url";
const GRANT: &str = "sasl.oauthbearer.grant.type";
const CLIENT_ID: &str = "sasl.oauthbearer.client.id";
const CLIENT_SECRET: &str = "sasl.oauthbearer.client.secret";
const SCOPE: &str = "sasl.oauthbearer.scope";
const EXTENSIONS: &str = "sasl.oauthbearer.extensions";
const AUTHORITY: &str = "https.ca.location";

/// The properties that librdkafka does not get.
pub(in crate::config) const PROPERTIES: [&str; 8] =
    [METHOD, URL, GRANT, CLIENT_ID, CLIENT_SECRET, SCOPE, EXTENSIONS, AUTHORITY];

#[derive(Debug, Clone)]
pub(crate) struct OAuth {
    pub(crate) source: TokenSource,
    /// Names and values in turn.
    pub(crate) extensions: Vec<Secret>,
}

#[derive(Debug, Clone)]
pub(crate) enum TokenSource {
    Ready(SecretSource),
    Login(Box<Login>),
}

#[derive(Debug, Clone)]
pub(crate) struct Login {
    pub(crate) url: Url,
    pub(crate) client_id: Secret,
    pub(crate) client_secret: SecretSource,
    pub(crate) scope: Option<String>,
    pub(crate) files: HttpsFiles,
}

struct Properties<'a>(&'a BTreeMap<String, Secret>);

impl Properties<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(Secret::expose).filter(|value| !value.is_empty())
    }

    fn is(&self, name: &str, words: &[&str]) -> bool {
        self.get(name).is_some_and(|value| words.iter().any(|word| word.eq_ignore_ascii_case(value)))
    }
}

fn wrong(name: &str, problem: &str) -> Error {
    Error::settings(format!("kafka.properties.{name}: {problem}"))
}

impl OAuth {
    /// `None` if the clients need no token from the relay.
    pub(in crate::config) fn read(
        properties: &BTreeMap<String, Secret>,
        token: Option<&SecretSource>,
        password_file: Option<&Path>,
    ) -> Result<Option<Self>> {
        let properties = Properties(properties);
        let is_in_use = properties.is("security.protocol", &["sasl_ssl", "sasl_plaintext"])
            && ["sasl.mechanism", "sasl.mechanisms"].iter().any(|name| properties.is(name, &["oauthbearer"]));
        if !is_in_use {
            let needs = r#"this property needs security.protocol = "SASL_SSL" and sasl.mechanism = "OAUTHBEARER""#;
            let idle = [URL, EXTENSIONS].into_iter().find(|name| properties.get(name).is_some());
            return idle.map_or(Ok(None), |name| Err(wrong(name, needs)));
        }
        for (name, words) in [(METHOD, &["oidc", "default"][..]), (GRANT, &["client_credentials"])] {
            if properties.get(name).is_some() && !properties.is(name, words) {
                let error = wrong(name, &format!("expected {}", words.join(" or ")));
                return Err(error.with_hint("To get a token in any other way, set kafka.oauth_token_command."));
            }
        }
        let source = match (properties.get(URL), token) {
            (Some(_), Some(_)) => {
                return Err(wrong(URL, "set it, kafka.oauth_token_file or kafka.oauth_token_command, but only one"));
            }
            (Some(url), None) => TokenSource::Login(Box::new(Login::read(url, &properties, password_file)?)),
            (None, Some(token)) => TokenSource::Ready(token.clone()),
            (None, None) if properties.is("enable.sasl.oauthbearer.unsecure.jwt", &["true", "t", "1"]) => {
                return Ok(None);
            }
            (None, None) => {
                let hint = format!("Set kafka.properties.{URL}, kafka.oauth_token_file or kafka.oauth_token_command.");
                return Err(wrong("sasl.mechanism", "OAUTHBEARER needs a token").with_hint(hint));
            }
        };
        Ok(Some(Self { source, extensions: extensions(properties.get(EXTENSIONS).unwrap_or_default())? }))
    }
}

impl Login {
    fn read(url: &str, properties: &Properties<'_>, password_file: Option<&Path>) -> Result<Self> {
        let client_id =
            properties.get(CLIENT_ID).ok_or_else(|| wrong(URL, &format!("this property needs {CLIENT_ID}")))?;
        let given = properties.get(CLIENT_SECRET).map(|secret| SecretSource::Given(Secret::new(secret)));
        let client_secret = password_file.map(|path| SecretSource::File(path.to_owned())).or(given);
        Ok(Self {
            url: Url::parse(url).map_err(|problem| wrong(URL, &problem))?,
            client_id: Secret::new(client_id),
            client_secret: client_secret
                .ok_or_else(|| wrong(URL, &format!("this property needs {CLIENT_SECRET}, or kafka.password_file")))?,
            scope: properties.get(SCOPE).map(str::to_owned),
            files: HttpsFiles {
                authority_setting: "kafka.properties.https.ca.location",
                authority: properties.get(AUTHORITY).filter(|path| *path != "probe").map(PathBuf::from),
                certificate: None,
                key: None,
            },
        })
    }
}

/// RFC 7628 has the rules.
fn extensions(list: &str) -> Result<Vec<Secret>> {
    let is_legal = |(name, value): &(&str, &str)| {
        !["", "auth"].contains(name)
            && name.bytes().all(|byte| byte.is_ascii_alphabetic())
            && value.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ')
    };
    let expected = "expected name=value pairs with commas, in ASCII; a name has only letters, and is not \"auth\"";
    let mut words = Vec::new();
    for pair in list.split(',').filter(|pair| !pair.trim().is_empty()) {
        let pair = pair.split_once('=').map(|(name, value)| (name.trim(), value.trim()));
        let (name, value) = pair.filter(is_legal).ok_or_else(|| wrong(EXTENSIONS, expected))?;
        words.extend([name, value].map(Secret::new));
    }
    Ok(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    const IN_USE: [(&str, &str); 2] = [("security.protocol", "SASL_SSL"), ("sasl.mechanisms", "OAUTHBEARER")];
    const LOGIN: [(&str, &str); 3] = [(URL, "https://idp/token/"), (CLIENT_ID, "relay"), (CLIENT_SECRET, "hunter2")];

    fn read(groups: &[&[(&str, &str)]]) -> Result<Option<OAuth>> {
        let pairs = groups.concat().into_iter().map(|(name, value)| (name.to_owned(), Secret::new(value)));
        OAuth::read(&pairs.collect(), None, None)
    }

    #[test]
    fn a_login_keeps_its_whole_path_and_its_extensions_and_hides_its_secret() {
        let oauth = read(&[&IN_USE, &LOGIN, &[(EXTENSIONS, "logicalCluster=lkc-1, pool = a=b,")]]).unwrap().unwrap();
        assert_eq!(oauth.extensions, ["logicalCluster", "lkc-1", "pool", "a=b"].map(Secret::new));
        assert!(matches!(&oauth.source, TokenSource::Login(login) if login.url.path == "/token/"));
        assert!(!format!("{oauth:?}").contains("hunter2"));
    }

    #[test]
    fn a_login_that_cannot_work_is_refused_by_the_name_of_its_property() {
        let changes = [
            (("security.protocol", "SSL"), "this property needs security.protocol"),
            ((URL, ""), "needs a token"),
            ((URL, "https://relay:hunter2@idp/"), "expected an http"),
            ((CLIENT_ID, ""), CLIENT_ID),
            ((CLIENT_SECRET, ""), CLIENT_SECRET),
            ((METHOD, "saml"), METHOD),
            ((GRANT, "password"), GRANT),
            ((EXTENSIONS, "hunter2"), EXTENSIONS),
            ((EXTENSIONS, "auth=hunter2"), EXTENSIONS),
            ((EXTENSIONS, "pool_id=hunter2"), EXTENSIONS),
            ((EXTENSIONS, "a=hunter2\u{1}b=c"), EXTENSIONS),
        ];
        for (change, expected) in changes {
            let message = read(&[&IN_USE, &LOGIN, &[change]]).unwrap_err().one_line();
            assert!(message.contains(expected) && !message.contains("hunter2"), "{change:?}: {message}");
        }
    }
}
