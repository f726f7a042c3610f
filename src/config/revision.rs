//! What a running relay takes from settings that have changed: the topic lists and the credentials.

use super::{Secret, Settings, text};
use crate::error::{Error, Result};
use crate::raw_settings::RawSettings;

/// How the keys begin that [`Settings::revised`] takes.
const LIVE_KEYS: [&str; 15] = [
    "outbox.allowed_topics",
    "outbox.denied_topics",
    "postgres.password_",
    "kafka.password_file",
    "kafka.oauth_token_",
    "kafka.properties.sasl.",
    "kafka.properties.ssl.",
    "kafka.properties.https.",
    "registry.username",
    "registry.password",
    "registry.token",
    "registry.headers.",
    "registry.ca_file",
    "registry.certificate_file",
    "registry.key_file",
];

impl Settings {
    /// The settings' file as it is now, if that is not as it was.
    pub(crate) fn changed_text(&self) -> Option<Secret> {
        let (path, known) = self.file.as_ref().filter(|(path, _)| path.is_file())?;
        text::read_file(path).ok().map(Secret::new).filter(|text| text != known)
    }

    /// Even unchanged settings may give new credentials, through libpq's service file.
    pub(crate) fn read_again(&self) -> Result<Self> {
        self.revised(&match &self.file {
            // A pipe can be read only once.
            Some((path, known)) if path.exists() && !path.is_file() => known.clone(),
            Some((path, _)) => Secret::new(text::read_file(path).map_err(Error::settings)?),
            None => Secret::new(""),
        })
    }

    /// The keys of the file that have changed since the start, and that apply only after a restart.
    pub(crate) fn keys_awaiting_restart(&self) -> Vec<String> {
        let Some((_, text)) = &self.file else { return Vec::new() };
        let [Ok(old), Ok(new)] = [&self.first_text, text].map(|text| RawSettings::from_toml(text.expose())) else {
            return Vec::new();
        };
        let mut keys = old.differing_keys(&new);
        keys.retain(|key| !LIVE_KEYS.iter().any(|start| key.starts_with(start)));
        let place = |text: &Secret| {
            let target = Self::from_toml(text.expose()).ok()?.target?;
            Some((target.hosts, target.database, target.options, target.application_name, target.connect_timeout))
        };
        keys.retain(|key| key != "postgres.url" || place(text).is_none_or(|new| Some(new) != place(&self.first_text)));
        keys
    }

    pub(crate) fn revised(&self, text: &Secret) -> Result<Self> {
        let new = Self::from_text_and_env(text.expose(), self.file.as_ref().map(|(path, _)| path.as_path()))?;
        let mut revised = Self { file: new.file, ..self.clone() };
        revised.rules.allowed_topics = new.rules.allowed_topics;
        revised.rules.denied_topics = new.rules.denied_topics;
        revised.kafka.take_credentials(new.kafka);
        if let Some((registry, new)) = revised.registry.as_ref().zip(new.registry) {
            registry.take_credentials(&new);
        }
        if let Some((target, new)) = revised.target.as_mut().zip(new.target) {
            target.user = new.user;
            target.password = new.password;
            target.password_source = new.password_source;
            target.passfile = new.passfile;
            target.channel_binding = new.channel_binding;
            target.tls = new.tls;
        }
        Ok(revised)
    }
}
