//! Refuses the keys and variables that set nothing, and guesses which was meant.

use super::{Entry, PROPERTIES, RawSettings, describe, variables};
use crate::error::{Error, Result, printable};

impl RawSettings {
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
        self.fault(
            Error::settings(format!("unknown setting in the environment: {}", names.join(", ")))
                .with_hint(fixes.join("\n")),
        )
    }

    /// Fails on a key that nothing asked for, and on a variable that is nearly a key. Returns the keys that exist.
    pub(crate) fn finish(&self) -> Result<Vec<String>> {
        self.refuse_near_misses()?;
        for (key, entry) in self.entries.iter().filter(|(key, entry)| !(entry.value.is_table() && self.is_section(key)))
        {
            self.fault(self.unknown(key, entry))?;
        }
        Ok(self.known.clone())
    }

    fn is_section(&self, key: &str) -> bool {
        let prefix = format!("{key}.");
        prefix == PROPERTIES || self.known.iter().any(|known| known.starts_with(&prefix))
    }

    fn unknown(&self, key: &str, entry: &Entry) -> Error {
        let name = describe(key, entry.variable.as_deref());
        if self.is_section(key) {
            return Error::settings(format!("{name} is a section")).with_hint(format!("Write it as [{key}]."));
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
        Error::settings(format!("unknown setting {name}")).with_hint(hint)
    }
}
