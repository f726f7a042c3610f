//! Merges the file and the environment into one flat set of keys, and hands their values out by type.
//!
//! Messages name the key and never quote the value, which may be a secret in the wrong place.

mod variables;

use std::collections::BTreeMap;

use toml::Value;

use crate::error::{Error, Result, printable};

pub(crate) use variables::PROPERTIES;

/// What an import writes for a value that only the user can give.
pub(crate) const FILL_IN: &str = "<fill in>";

struct Entry {
    value: Value,
    /// The environment variable that it came from.
    variable: Option<String>,
}

#[derive(Default)]
pub(crate) struct RawSettings {
    entries: BTreeMap<String, Entry>,
    /// Every key that was asked for, which is every key that exists.
    known: Vec<String>,
    /// The names of the environment variables that set nothing.
    unused_variables: Vec<String>,
}

impl RawSettings {
    pub(crate) fn from_toml(text: &str) -> Result<Self> {
        let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
            let line = line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
            Error::settings(format!("line {line} is not valid TOML: {}", printable(error.message().trim())))
        })?;
        let mut raw = Self::default();
        raw.flatten("", table)?;
        Ok(raw)
    }

    fn flatten(&mut self, prefix: &str, table: toml::Table) -> Result<()> {
        for (key, value) in table {
            let key = format!("{prefix}{key}");
            match value {
                Value::Table(inner) if !inner.is_empty() => self.flatten(&format!("{key}."), inner)?,
                _ if self.entries.contains_key(&key) => return Err(Error::settings(format!("{key:?} is set twice"))),
                value => drop(self.entries.insert(key, Entry { value, variable: None })),
            }
        }
        Ok(())
    }

    pub(crate) fn overlay(&mut self, env: &BTreeMap<String, String>) {
        let mut set = |key: String, variable: &String, text: &String| {
            self.entries.insert(key, Entry { value: Value::String(text.clone()), variable: Some(variable.clone()) });
        };
        for (key, variable) in [("postgres.url", "DATABASE_URL"), ("kafka.brokers", "KAFKA_BROKERS")] {
            if let Some((variable, text)) = env.get_key_value(variable).filter(|(_, text)| !text.is_empty()) {
                set(key.to_owned(), variable, text);
            }
        }
        for (variable, text) in env {
            if variables::is_from_kubernetes(variable, text) {
                continue;
            }
            let Some(path) = variable.strip_prefix(variables::PREFIX).filter(|path| path.contains("__")) else {
                self.unused_variables.push(variable.clone());
                continue;
            };
            let key = path.to_ascii_lowercase().replace("__", ".");
            match key.strip_prefix(PROPERTIES) {
                Some(property) => set(format!("{PROPERTIES}{}", property.replace('_', ".")), variable, text),
                None => set(key, variable, text),
            }
        }
    }

    /// Takes a key's value. `convert` fails with what it expected instead.
    pub(crate) fn take<T>(&mut self, key: &str, convert: impl FnOnce(Value) -> Result<T, String>) -> Result<Option<T>> {
        self.known.push(key.to_owned());
        let Some(Entry { value, variable }) = self.entries.remove(key) else { return Ok(None) };
        let key = describe(key, variable.as_deref());
        if value.as_str() == Some(FILL_IN) {
            let hint = "Put its value in the settings file, or set the variable that its comment names, if any.";
            return Err(Error::settings(format!("{key} is still to be filled in")).with_hint(hint));
        }
        convert(value).map(Some).map_err(|problem| Error::settings(format!("{key}: {problem}")))
    }

    pub(crate) fn parsed<T>(&mut self, key: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<Option<T>> {
        self.take(key, |value| parse(value.as_str().ok_or("expected a string, in quotes")?))
    }

    pub(crate) fn string(&mut self, key: &str) -> Result<Option<String>> {
        self.parsed(key, |text| {
            if text.contains('\0') { Err("expected text without a zero byte".to_owned()) } else { Ok(text.to_owned()) }
        })
    }

    pub(crate) fn flag(&mut self, key: &str, default: bool) -> Result<bool> {
        let flag = self.take(key, |value| match scalar(value)?.to_ascii_lowercase().as_str() {
            "true" => Ok(true),
            "false" => Ok(false),
            _ => Err("expected true or false".to_owned()),
        });
        Ok(flag?.unwrap_or(default))
    }

    pub(crate) fn number(&mut self, key: &str, most: u32) -> Result<Option<u32>> {
        self.take(key, |value| {
            let number = scalar(value)?.parse().ok().filter(|number| (1..=most).contains(number));
            number.ok_or_else(|| format!("expected a whole number from 1 to {most}"))
        })
    }

    /// One of a few words. The first is the default.
    pub(crate) fn choice<T: Copy>(&mut self, key: &str, choices: &[(&str, T)]) -> Result<T> {
        let chosen = self.parsed(key, |text| {
            let words: Vec<String> = choices.iter().map(|(word, _)| format!("{word:?}")).collect();
            let found = choices.iter().find(|(word, _)| *word == text);
            found.map(|(_, choice)| *choice).ok_or_else(|| format!("expected {}", words.join(" or ")))
        });
        Ok(chosen?.unwrap_or(choices[0].1))
    }

    /// An array, or a string with commas between the items.
    pub(crate) fn list<T>(&mut self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<Vec<T>>> {
        self.take(key, |value| {
            // In a variable, an array can only be written inside the string.
            let array = value.as_str().and_then(|text| text.parse::<Value>().ok()).filter(Value::is_array);
            let items = match array.unwrap_or(value) {
                Value::Array(items) => items.iter().map(|item| item.as_str().map(str::to_owned)).collect(),
                Value::String(text) => Some(split_outside_quotes(&text)),
                _ => None,
            };
            let items = items.filter(|items| !items.is_empty()).ok_or("expected a list of one or more strings")?;
            items.iter().map(|item| parse(item.trim())).collect()
        })
    }

    /// As [`Self::list`], and it may be empty.
    pub(crate) fn list_or_none<T>(&mut self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Vec<T>> {
        let is_empty =
            |value: &Value| value.as_array().is_some_and(Vec::is_empty) || matches!(value.as_str(), Some("" | "[]"));
        if self.entries.get(key).is_some_and(|entry| is_empty(&entry.value)) {
            self.entries.remove(key);
        }
        Ok(self.list(key, parse)?.unwrap_or_default())
    }

    /// The blocks that are written as `[[key]]`.
    pub(crate) fn blocks(&mut self, key: &str) -> Result<Vec<Self>> {
        let expected = format!("expected blocks in the settings file that each start with [[{key}]]");
        if !self.keys_under(&format!("{key}.")).is_empty() {
            return Err(Error::settings(format!("{key}: {expected}")));
        }
        let tables = self.take(key, |value| value.try_into::<Vec<toml::Table>>().map_err(|_| expected))?;
        let read = |table| {
            let mut block = Self::default();
            block.flatten("", table).map(|()| block)
        };
        tables.unwrap_or_default().into_iter().map(read).collect()
    }

    pub(crate) fn keys_under(&self, prefix: &str) -> Vec<String> {
        self.entries.keys().filter(|key| key.starts_with(prefix)).cloned().collect()
    }

    pub(crate) fn differing_keys(&self, other: &Self) -> Vec<String> {
        let keys: std::collections::BTreeSet<&String> = self.entries.keys().chain(other.entries.keys()).collect();
        // A table that is left here is an empty section.
        let value = |raw: &Self, key: &str| {
            raw.entries.get(key).map(|entry| entry.value.clone()).filter(|value| !value.is_table())
        };
        keys.into_iter().filter(|key| value(self, key) != value(other, key)).cloned().collect()
    }

    /// Fails on the variables that set nothing and are nearly one of the keys asked for so far.
    fn refuse_near_misses(&self) -> Result<()> {
        let mut names = Vec::new();
        let mut fixes = Vec::new();
        for name in &self.unused_variables {
            let fix = match variables::meant(name, &self.known) {
                Some(right) => format!("Rename {name} to {right}, or unset it."),
                None if variables::names_a_section(name, &self.known) => {
                    format!("Unset {name}, or find the setting in docs/settings.md.")
                }
                None => continue,
            };
            names.push(printable(name));
            fixes.push(printable(&fix));
        }
        if names.is_empty() {
            return Ok(());
        }
        Err(Error::settings(format!("unknown setting in the environment: {}", names.join(", ")))
            .with_hint(fixes.join("\n")))
    }

    /// Fails on a key that nothing asked for, and on a variable that is nearly a key. Returns the keys that exist.
    pub(crate) fn finish(self) -> Result<Vec<String>> {
        self.refuse_near_misses()?;
        let is_section = |key: &str| {
            let prefix = format!("{key}.");
            prefix == PROPERTIES || self.known.iter().any(|known| known.starts_with(&prefix))
        };
        let mut unknown = self.entries.iter().filter(|(key, entry)| !(entry.value.is_table() && is_section(key)));
        let Some((key, entry)) = unknown.next() else { return Ok(self.known) };
        let name = describe(key, entry.variable.as_deref());
        if is_section(key) {
            return Err(Error::settings(format!("{name} is a section")).with_hint(format!("Write it as [{key}].")));
        }
        let last = |key: &str| key.rsplit('.').next().unwrap_or_default().to_owned();
        let distance = |known: &String| strsim::damerau_levenshtein(known, &key.chars().take(100).collect::<String>());
        let misspelt = self.known.iter().filter(|known| distance(known) <= 3).min_by_key(|known| distance(known));
        let misplaced = self.known.iter().find(|known| last(known) == last(key));
        let variable = entry.variable.as_ref().and_then(|name| variables::meant(name, &self.known));
        let hint = match (misspelt.or(misplaced), variable) {
            (Some(known), Some(variable)) if variable == variables::of_key(known) => {
                format!("Did you mean {known}, which is {variable}?")
            }
            (_, Some(variable)) => format!("Did you mean {}?", printable(&variable)),
            (Some(known), None) => format!("Did you mean {known}?"),
            (None, None) => "docs/settings.md lists every setting.".to_owned(),
        };
        Err(Error::settings(format!("unknown setting {name}")).with_hint(hint))
    }
}

fn describe(key: &str, variable: Option<&str>) -> String {
    printable(&variable.map_or_else(|| key.to_owned(), |variable| format!("{key} (from {variable})")))
}

pub(crate) fn scalar(value: Value) -> Result<String, String> {
    match value {
        Value::String(text) => Ok(text),
        Value::Integer(number) => Ok(number.to_string()),
        // Helm writes every number as a float, and this prints 5.0 as 5.
        Value::Float(number) => Ok(number.to_string()),
        Value::Boolean(flag) => Ok(flag.to_string()),
        _ => Err("expected a string, a number or a boolean".to_owned()),
    }
}

fn split_outside_quotes(text: &str) -> Vec<String> {
    let mut is_quoted = false;
    let items = text.split(|character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    });
    items.filter(|item| !item.trim().is_empty()).map(str::to_owned).collect()
}

pub(crate) fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}
