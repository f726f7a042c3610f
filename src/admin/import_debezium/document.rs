//! The TOML that is printed, and the reasons why it cannot be.

use super::input::options::choice;
use super::input::references::{UNFILLED, is_reference};
use crate::config::Settings;
use crate::error::{Error, Result, is_unprintable, printable};
use crate::raw_settings::FILL_IN;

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
        self.warnings.push(printable(text));
    }

    pub(super) fn comment(&mut self, text: &str) {
        self.text += &format!("# {}\n", printable(text));
    }

    pub(super) fn blank_line(&mut self) {
        self.text.push('\n');
    }

    /// A value that is a reference is left to be filled in.
    pub(super) fn set(&mut self, key: &str, value: impl Into<toml::Value>) {
        let value = value.into();
        let items = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
        if items.iter().filter_map(toml::Value::as_str).any(is_reference) {
            self.leave_to_fill_in(key)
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

    /// One that may hold a password or a token is left to be filled in.
    pub(super) fn set_url(&mut self, key: &str, url: &str) {
        if url.contains(['@', '?', '#', ';']) { self.leave_to_fill_in(key) } else { self.set(key, url) }
    }

    /// The relay does not start until it is set, since its default may be wrong or unsafe.
    pub(super) fn leave_to_fill_in(&mut self, key: &str) {
        self.point_to_environment(key);
        self.set_as_it_is(key, FILL_IN);
    }

    /// For a secret, which has other sources too, and without which the relay is not let in.
    pub(super) fn point_to_environment(&mut self, key: &str) {
        if self.section.is_empty() {
            return self.refuse(key, UNFILLED);
        }
        // Only the names of Kafka's own properties keep their dots, as single underscores.
        let name = match key.split_once(".\"") {
            Some((section, property)) => format!("{section}__{}", property.trim_end_matches('"').replace('.', "_")),
            None => key.replace('.', if self.section == "kafka.properties" { "_" } else { "__" }),
        };
        let variable = format!("OUTBOX_RELAY_{}__{name}", self.section.replace('.', "__")).to_uppercase();
        self.comment(&format!("{key}: set {variable} in the environment"));
    }

    pub(super) fn refuse(&mut self, option: &str, why: impl AsRef<str>) {
        self.refusals.push(printable(&format!("{option}: {}", why.as_ref())));
    }

    /// The setting for one of Debezium's words, or `None` for its default or after a refusal.
    pub(super) fn choose<T: Copy>(&mut self, option: &str, word: Option<String>, choices: &[(&str, T)]) -> Option<T> {
        choice(&word?, choices).inspect_err(|problem| self.refuse(option, problem)).ok()
    }

    pub(super) fn has_same_text(&self, other: &Self) -> bool {
        self.text == other.text
    }

    pub(super) fn finish(self) -> Result<Imported> {
        if !self.refusals.is_empty() {
            let problem = format!(
                "no settings were written, because with these options the relay would not do as the connector \
                 does:\n  {}",
                self.refusals.join("\n  ")
            );
            let hint = "If you can do without these options, remove them from a copy of the file and import that.";
            return Err(Error::settings(problem).with_hint(hint));
        }
        // The rest must load once the user has filled in what is left.
        let unfilled = format!(" = \"{FILL_IN}\"");
        let text = self.text.replace(&format!("\nurl{unfilled}"), "\nurl = \"http://registry\"");
        let lines: Vec<&str> = text.lines().filter(|line| !line.ends_with(&unfilled)).collect();
        Settings::check_toml(&lines.join("\n"), &Default::default()).map_err(|error| {
            error.during("the connector cannot be imported, because the relay would refuse the settings that it gives")
        })?;
        Ok(Imported { toml: self.text, warnings: self.warnings })
    }
}
