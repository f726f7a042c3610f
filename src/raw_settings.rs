//! Merges the file and the environment into one flat set of keys, and hands their values out by type.
//!
//! Messages name the key and never quote the value, which may be a secret in the wrong place.

mod journal;
mod pasted;
#[cfg(feature = "cli")]
mod schema;
mod unknown_keys;
mod variables;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::json;
use toml::Value;

use self::journal::Journal;
use crate::error::{Error, Result, printable};

pub(crate) use pasted::{bad_line, pasting_fault};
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
    journal: Rc<RefCell<Journal>>,
    /// For a block, its key and its number.
    block: Option<(String, usize)>,
}

impl RawSettings {
    pub(crate) fn from_toml(text: &str) -> Result<Self> {
        let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
            let line = line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
            Error::settings(bad_line(text, line, "valid TOML", &printable(error.message().trim())))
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

    /// From now on a fault is noted, and the reading goes on without that value. The function gives the faults so far.
    #[cfg(feature = "cli")]
    pub(crate) fn collect_faults(&self) -> impl FnOnce() -> Vec<Error> + use<> {
        self.journal.borrow_mut().faults = Some(Vec::new());
        let journal = self.journal.clone();
        move || journal.borrow_mut().faults.take().unwrap_or_default()
    }

    /// Fails, unless faults are being collected.
    pub(crate) fn fault(&self, error: Error) -> Result<()> {
        let Some(faults) = &mut self.journal.borrow_mut().faults else { return Err(error) };
        faults.push(match &self.block {
            Some((key, number)) => error.during(format!("[[{key}]] number {number}")),
            None => error,
        });
        Ok(())
    }

    /// As [`Self::fault`], for the failure of several keys together. One that only follows from the last fault is dropped.
    pub(crate) fn go_past(&self, error: Error) -> Result<()> {
        if self.journal.borrow().has_just_failed { Ok(()) } else { self.fault(error) }
    }

    pub(crate) fn has_fault_in(&self, key: &str) -> bool {
        self.journal.borrow().faults.iter().flatten().any(|fault| fault.message().starts_with(key))
    }

    /// Reads keys that may contradict each other. While faults are collected, it then reads on with the keys that are left.
    pub(crate) fn section<T>(&mut self, read: impl Fn(&mut Self) -> Result<T>) -> Result<T> {
        loop {
            let entries = self.entries.len();
            match read(self) {
                Err(error) if self.entries.len() < entries => self.go_past(error)?,
                outcome => return outcome,
            }
        }
    }

    /// Records a key's JSON Schema, in place of any earlier one.
    fn shape(&self, key: &str, shape: serde_json::Value) {
        let block = self.block.as_ref().map(|(block, _)| block.clone()).unwrap_or_default();
        self.journal.borrow_mut().shapes.insert((block, key.to_owned()), shape);
    }

    /// Takes a key's value. `convert` fails with what it expected instead.
    pub(crate) fn take<T>(&mut self, key: &str, convert: impl FnOnce(Value) -> Result<T, String>) -> Result<Option<T>> {
        self.known.push(key.to_owned());
        self.shape(key, json!({ "type": ["string", "number", "boolean", "array"] }));
        self.journal.borrow_mut().has_just_failed = false;
        let Some(Entry { value, variable }) = self.entries.remove(key) else { return Ok(None) };
        let key = describe(key, variable.as_deref());
        let error = if value.as_str() == Some(FILL_IN) {
            let hint = "Put its value in the settings file, or set the variable that its comment names, if any.";
            Error::settings(format!("{key} is still to be filled in")).with_hint(hint)
        } else {
            match convert(value) {
                Ok(value) => return Ok(Some(value)),
                Err(problem) => Error::settings(format!("{key}: {problem}")),
            }
        };
        self.fault(error)?;
        self.journal.borrow_mut().has_just_failed = true;
        Ok(None)
    }

    pub(crate) fn parsed<T>(&mut self, key: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<Option<T>> {
        let parsed = self.take(key, |value| parse(value.as_str().ok_or("expected a string, in quotes")?));
        self.shape(key, json!({ "type": "string" }));
        parsed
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
        self.shape(key, json!({ "enum": [true, false, "true", "false"], "default": default }));
        Ok(flag?.unwrap_or(default))
    }

    pub(crate) fn number(&mut self, key: &str, most: u32) -> Result<Option<u32>> {
        let number = self.take(key, |value| {
            let number = scalar(value)?.parse().ok().filter(|number| (1..=most).contains(number));
            number.ok_or_else(|| format!("expected a whole number from 1 to {most}"))
        });
        self.shape(key, json!({ "type": ["integer", "string"], "minimum": 1, "maximum": most, "pattern": "^[0-9]+$" }));
        number
    }

    /// One of a few words.
    pub(crate) fn one_of<T: Clone>(&mut self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let chosen = self.parsed(key, |text| {
            let words: Vec<String> = choices.iter().map(|(word, _)| format!("{word:?}")).collect();
            let found = choices.iter().find(|(word, _)| *word == text);
            found.map(|(_, choice)| choice.clone()).ok_or_else(|| format!("expected {}", words.join(" or ")))
        });
        self.shape(key, json!({ "enum": words(choices) }));
        chosen
    }

    /// As [`Self::one_of`], and the first is the default.
    pub(crate) fn choice<T: Copy>(&mut self, key: &str, choices: &[(&str, T)]) -> Result<T> {
        let chosen = self.one_of(key, choices);
        self.shape(key, json!({ "enum": words(choices), "default": choices[0].0 }));
        Ok(chosen?.unwrap_or(choices[0].1))
    }

    /// A key that every block of this kind must have. `None` means that its fault has been collected.
    pub(crate) fn required<T>(
        &mut self,
        key: &str,
        read: impl FnOnce(&mut Self, &str) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        if let Some((block, _)) = &self.block {
            self.journal.borrow_mut().required.insert((block.clone(), key.to_owned()));
        }
        if !self.entries.contains_key(key) {
            self.fault(Error::settings(format!("{key} is not set, and each such section needs it")))?;
        }
        read(self, key)
    }

    /// An array, or a string with commas between the items.
    pub(crate) fn list<T>(&mut self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<Vec<T>>> {
        let list = self.take(key, |value| {
            // In a variable, an array can only be written inside the string.
            let array = value.as_str().and_then(|text| text.parse::<Value>().ok()).filter(Value::is_array);
            let items = match array.unwrap_or(value) {
                Value::Array(items) => items.iter().map(|item| item.as_str().map(str::to_owned)).collect(),
                Value::String(text) => Some(split_outside_quotes(&text)),
                _ => None,
            };
            let items = items.filter(|items| !items.is_empty()).ok_or("expected a list of one or more strings")?;
            items.iter().map(|item| parse(item.trim())).collect()
        });
        self.shape(key, json!({ "type": ["array", "string"], "items": { "type": "string" } }));
        list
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
        let (prefix, entries) = (format!("{key}."), self.entries.len());
        self.entries.retain(|other, _| !other.starts_with(&prefix));
        if self.entries.len() < entries {
            self.fault(Error::settings(format!("{key}: {expected}")))?;
        }
        let tables = self.take(key, |value| value.try_into::<Vec<toml::Table>>().map_err(|_| expected))?;
        self.shape(key, json!({ "type": "array" }));
        let read = |(number, table)| {
            let mut block =
                Self { journal: self.journal.clone(), block: Some((key.to_owned(), number)), ..Self::default() };
            block.flatten("", table).map(|()| block)
        };
        (1..).zip(tables.unwrap_or_default()).map(read).collect()
    }

    pub(crate) fn keys_under(&self, prefix: &str) -> Vec<String> {
        self.shape(prefix, serde_json::Value::Null);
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
}

fn words<'a, T>(choices: &[(&'a str, T)]) -> Vec<&'a str> {
    choices.iter().map(|(word, _)| *word).collect()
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
