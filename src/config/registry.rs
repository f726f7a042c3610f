//! `[registry]`: how to reach the schema registry. What is asked of it is in `mapping/schemas/`.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use super::secret::secret_source;
use super::{HttpsFiles, Secret, SecretSource, Url};
use crate::error::{Error, Result};
use crate::raw_settings::{self, RawSettings};

const HEADERS: &str = "registry.headers.";

#[derive(Debug, Clone)]
pub(crate) struct RegistrySettings {
    /// They are tried in this order.
    pub(crate) urls: Vec<Url>,
    /// Shared with every copy, so that clients at work get revised ones.
    pub(super) credentials: Arc<Mutex<Credentials>>,
    /// Off for the commands that change nothing.
    pub(crate) may_register: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Credentials {
    pub(crate) username: Option<Secret>,
    pub(crate) password: Option<SecretSource>,
    pub(crate) token: Option<SecretSource>,
    /// Where the name and the password are exchanged for a token.
    pub(crate) token_url: Option<Url>,
    pub(crate) token_scope: Option<String>,
    pub(crate) headers: Vec<(String, Secret)>,
    pub(crate) files: HttpsFiles,
}

impl RegistrySettings {
    /// `None` without `registry.url`.
    pub(super) fn read(raw: &mut RawSettings) -> Result<Option<Self>> {
        let mut headers = Vec::new();
        for key in raw.keys_under(HEADERS) {
            let value = raw.take(&key, raw_settings::scalar)?;
            headers.extend(value.map(|value| (key[HEADERS.len()..].to_owned(), Secret::new(value))));
        }
        let urls = raw.list("registry.url", Url::parse)?.unwrap_or_default();
        let credentials = Credentials {
            username: raw.string("registry.username")?.map(Secret::new),
            password: secret(raw, "registry.password")?,
            token: secret(raw, "registry.token")?,
            token_url: raw.parsed("registry.token_url", Url::parse)?,
            token_scope: raw.string("registry.token_scope")?,
            headers,
            files: HttpsFiles {
                authority_setting: "registry.ca_file",
                authority: raw.string("registry.ca_file")?.map(PathBuf::from),
                certificate: raw.string("registry.certificate_file")?.map(PathBuf::from),
                key: raw.string("registry.key_file")?.map(PathBuf::from),
            },
        };
        let settings = Self { urls, credentials: Arc::new(Mutex::new(credentials)), may_register: true };
        if !settings.urls.is_empty() && !cfg!(feature = "avro") {
            return Err(Error::settings("registry.url: this build lacks the Cargo feature `avro`"));
        }
        Ok(Some(settings).filter(|settings| !settings.urls.is_empty()))
    }

    pub(crate) fn credentials(&self) -> Credentials {
        self.credentials.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn take_credentials(&self, new: &Self) {
        let new = new.credentials();
        *self.credentials.lock().unwrap_or_else(PoisonError::into_inner) = new;
    }
}

fn secret(raw: &mut RawSettings, key: &str) -> Result<Option<SecretSource>> {
    match (raw.string(key)?, secret_source(raw, key)?) {
        (Some(_), Some(_)) => Err(Error::settings(format!("set only one of {key}, {key}_file and {key}_command"))),
        (given, source) => Ok(source.or(given.map(|text| SecretSource::Given(Secret::new(text))))),
    }
}
