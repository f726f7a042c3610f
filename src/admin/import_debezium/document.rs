//! The TOML that is printed, and the reasons why it cannot be.

use super::references::is_reference;
use crate::config::Settings;
use crate::error::{Error, Result, is_unprintable, printable};

#[derive(Debug)]
pub(crate) struct Imported {
    pub(crate) toml: String,
    pub(crate) warnings: Vec<String>,
}

#[derive(Default)]
pub(super) struct Document {
    text: String,
    section: String,
    refusals: Vec<String>,
    warnings: Vec<String>,
    /// Those that it points to.
    variables: Vec<String>,
}

/// With an escape for each character that could steer a terminal. TOML's own writer leaves most of them.
fn to_toml(value: &toml::Value) -> String {
    let escape = |character: char| match character {
        '"' | '\\' => format!("\\{character}"),
        _ if is_unprintable(character) => format!("\\u{:04x}", u32::from(character)),
        _ => character.to_string(),
    };
    match value {
        toml::Value::String(text) if text.contains(is_unprintable) => {
            format!("\"{}\"", text.chars().map(escape).collect::<String>())
        }
        toml::Value::Array(items) => format!("[{}]", items.iter().map(to_toml).collect::<Vec<_>>().join(", ")),
        _ => value.to_string(),
    }
}

impl Document {
    pub(super) fn section(&mut self, name: &str) {
        self.text += &format!("\n[{name}]\n");
        self.section = name.to_owned();
    }

    pub(super) fn block(&mut self, name: &str) {
        self.text += &format!("\n[[{name}]]\n");
        self.section.clear();
    }

    /// For what the user must act on. It is also printed apart from the settings.
    pub(super) fn warn(&mut self, text: &str) {
        self.comment(&format!("WARNING: {text}"));
        self.tell(text);
    }

    /// A warning that the settings have in another form.
    pub(super) fn tell(&mut self, text: &str) {
        self.warnings.push(printable(text));
    }

    pub(super) fn comment(&mut self, text: &str) {
        self.text += &format!("# {}\n", printable(text));
    }

    pub(super) fn blank_line(&mut self) {
        self.text.push('\n');
    }

    /// A value that is a reference becomes a pointer to the environment.
    pub(super) fn set(&mut self, key: &str, value: impl Into<toml::Value>) {
        let value = value.into();
        let items = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
        if items.iter().filter_map(toml::Value::as_str).any(is_reference) {
            self.point_to_environment(key)
        } else {
            self.set_as_it_is(key, value)
        }
    }

    pub(super) fn set_as_it_is(&mut self, key: &str, value: impl Into<toml::Value>) {
        self.text += &format!("{key} = {}\n", to_toml(&value.into()));
    }

    pub(super) fn set_some(&mut self, key: &str, value: Option<impl Into<toml::Value>>) {
        if let Some(value) = value {
            self.set(key, value);
        }
    }

    pub(super) fn point_to_environment(&mut self, key: &str) {
        if self.section.is_empty() {
            return self.refuse(key, "it has a placeholder; fill that in, in a copy of the file");
        }
        // Only the names of Kafka's own properties keep their dots, as single underscores.
        let name = match key.split_once(".\"") {
            Some((section, property)) => format!("{section}__{}", property.trim_end_matches('"').replace('.', "_")),
            None => key.replace('.', if self.section == "kafka.properties" { "_" } else { "__" }),
        };
        let variable = format!("OUTBOX_RELAY_{}__{name}", self.section.replace('.', "__")).to_uppercase();
        self.comment(&format!("{key}: set {variable} in the environment"));
        self.variables.push(variable);
    }

    pub(super) fn refuse(&mut self, option: &str, why: impl AsRef<str>) {
        self.refusals.push(printable(&format!("{option}: {}", why.as_ref())));
    }

    /// The setting for one of Debezium's words, or `None` for its default or after a refusal.
    pub(super) fn choose<T: Copy>(&mut self, option: &str, word: Option<String>, choices: &[(&str, T)]) -> Option<T> {
        let word = word?;
        let choice = choices.iter().find(|(known, _)| *known == word).map(|(_, choice)| *choice);
        if choice.is_none() {
            self.refuse(
                option,
                format!(
                    "only {} can be imported",
                    choices.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", ")
                ),
            );
        }
        choice
    }

    pub(super) fn finish(self) -> Result<Imported> {
        if self.refusals.is_empty() {
            let registry = self.variables.into_iter().filter(|name| name == "OUTBOX_RELAY_REGISTRY__URL");
            let stand_ins = registry.map(|name| (name, "http://registry".to_owned())).collect();
            Settings::check_toml(&self.text, &stand_ins)
                .map_err(|error| error.during("the connector has no equivalent"))?;
            Ok(Imported { toml: self.text, warnings: self.warnings })
        } else {
            Err(Error::settings(format!(
                "the relay would not send the same records:\n  {}",
                self.refusals.join("\n  ")
            ))
            .with_hint(
                "If your consumers can do without these options, remove them from a copy of the file and import that.",
            ))
        }
    }
}
