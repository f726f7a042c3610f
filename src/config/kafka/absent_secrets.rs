//! Lets the `[kafka]` settings be checked where their secrets are not, as in a repository's CI.

use std::path::Path;

use super::settings::KafkaSettings;
use crate::config::Secret;

/// Each group is of use only as a whole.
const FILES: [&[&str]; 5] = [
    &["ssl.ca.location"],
    &["ssl.crl.location"],
    &["https.ca.location"],
    &["ssl.certificate.location", "ssl.key.location"],
    &["ssl.keystore.location", "ssl.keystore.password"],
];

impl KafkaSettings {
    /// Leaves out the files that do not exist, and makes up a login that is not set. Returns what that was.
    pub(crate) fn do_without_absent_secrets(&mut self) -> Vec<String> {
        let mut absent = Vec::new();
        for group in FILES {
            let is_missing = |name: &&&str| {
                let path = self.properties.get(**name).map(Secret::expose).filter(|path| !["", "probe"].contains(path));
                name.ends_with(".location") && path.is_some_and(|path| !Path::new(path).exists())
            };
            let missing: Vec<&&str> = group.iter().filter(is_missing).collect();
            // Without this property, the files are a fault that must still be found.
            if !missing.is_empty() && self.properties.contains_key("security.protocol") {
                absent.extend(
                    missing
                        .iter()
                        .map(|name| format!("the file of kafka.properties.{name}, which is not on this machine")),
                );
                self.properties.retain(|name, _| !group.contains(&name.as_str()));
            }
        }
        let is = |name: &str, start: &str| {
            self.properties.get(name).is_some_and(|value| value.expose().to_ascii_lowercase().starts_with(start))
        };
        let has_mechanism = |start| is("sasl.mechanism", start) || is("sasl.mechanisms", start);
        let login: &[&str] = if !is("security.protocol", "sasl_") {
            &[]
        } else if has_mechanism("plain") || has_mechanism("scram") {
            &["sasl.password", "sasl.username"]
        } else if self.properties.contains_key("sasl.oauthbearer.token.endpoint.url") {
            &["sasl.oauthbearer.client.secret", "sasl.oauthbearer.client.id"]
        } else {
            &[]
        };
        let has_file = self.password_file.is_some();
        if self.password_file.take_if(|path| !path.exists()).is_some() {
            absent.push("the file of kafka.password_file, which is not on this machine".to_owned());
        }
        for (index, name) in login.iter().enumerate() {
            if !self.properties.contains_key(*name) {
                self.properties.insert((*name).to_owned(), Secret::new("absent"));
                if index > 0 || !has_file {
                    absent.push(format!("kafka.properties.{name}, which is not set"));
                }
            }
        }
        absent
    }
}
