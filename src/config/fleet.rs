//! `postgres.databases`: which databases a fleet has, and the settings of each.

use sha2::{Digest, Sha256};
use wildmatch::WildMatch;

use super::Settings;
use super::table_name::MAX_NAME_BYTES;
use crate::error::{Error, Result, printable};
use crate::raw_settings::RawSettings;

const PLACEHOLDER: &str = "{database}";
/// An underscore and eight hexadecimal digits.
const HASH_BYTES: usize = 9;

#[derive(Debug, Clone)]
pub(super) struct Fleet {
    patterns: Vec<WildMatch>,
    /// What `run --database` narrows it to.
    only: Option<String>,
}

impl Fleet {
    pub(super) fn read(raw: &mut RawSettings) -> Result<Option<Self>> {
        let patterns = raw.list("postgres.databases", |pattern| match pattern {
            "" => Err("expected names of databases, in which * stands for any text and ? for one character".to_owned()),
            _ => Ok(WildMatch::new(pattern)),
        })?;
        Ok(patterns.map(|patterns| Self { patterns, only: None }))
    }
}

/// The names of the slot and the publication, in which `{database}` may stand.
pub(super) fn name_templates(raw: &mut RawSettings, is_fleet: bool) -> Result<(String, String)> {
    let slot = raw.parsed("postgres.slot", |text| {
        let name = longest_fixed_form(text);
        if !name.chars().all(suits_slot) || !(1..=MAX_NAME_BYTES).contains(&name.len()) {
            Err("expected 1 to 63 lower-case letters, digits and underscores. One {database} may stand for 9 of them".to_owned())
        } else if is_fleet && !text.contains(PLACEHOLDER) {
            Err(r#"each of postgres.databases needs a slot of its own; put {database} in it, as in "outbox_{database}""#.to_owned())
        } else {
            Ok(text.to_owned())
        }
    })?;
    let slot = slot.unwrap_or_else(|| if is_fleet { "outbox_relay_{database}" } else { "outbox_relay" }.to_owned());
    let publication = raw.parsed("postgres.publication", |text| {
        if (1..=MAX_NAME_BYTES).contains(&longest_fixed_form(text).len()) && !text.contains(char::is_control) {
            Ok(text.to_owned())
        } else {
            Err("expected a name of 1 to 63 bytes. One {database} may stand for 9 of them".to_owned())
        }
    })?;
    Ok((slot.clone(), publication.unwrap_or(slot)))
}

fn longest_fixed_form(template: &str) -> String {
    template.replacen(PLACEHOLDER, &"_".repeat(HASH_BYTES), 1)
}

fn suits_slot(character: char) -> bool {
    character.is_ascii_lowercase() || character.is_ascii_digit() || character == '_'
}

/// Slots outlive releases, so this spelling must never change. `docs/guides/fleet.md` describes it.
fn fill(template: &str, database: &str) -> String {
    let Some((before, after)) = template.split_once(PLACEHOLDER) else { return template.to_owned() };
    let room = MAX_NAME_BYTES.saturating_sub(before.len() + after.len());
    if database.len() <= room && database.chars().all(suits_slot) {
        return format!("{before}{database}{after}");
    }
    let legal = database
        .chars()
        .map(|letter| letter.to_ascii_lowercase())
        .map(|letter| if suits_slot(letter) { letter } else { '_' });
    let start: String = legal.take(room.saturating_sub(HASH_BYTES)).collect();
    format!("{before}{start}_{}{after}", hex::encode(&Sha256::digest(database)[..4]))
}

impl Settings {
    /// The settings of one database of a fleet, as if they had been written for it alone. It fails if the name does not
    /// match `postgres.databases`, or without that setting, if it is not the one in `postgres.url`.
    pub fn for_database(&self, database: &str) -> Result<Self> {
        let name = printable(database);
        match &self.fleet {
            Some(_) if self.covers(database) => Ok(self.specialised(database)),
            Some(_) => Err(Error::settings(format!("database {name} does not match postgres.databases"))
                .with_hint("Check its spelling, or add it to that setting.")),
            None if self.target()?.database == database => Ok(self.clone()),
            None => Err(Error::settings(format!(
                "these settings are for database {}, and not for {name}",
                printable(&self.target()?.database)
            ))
            .with_hint("To relay several databases of one server, set postgres.databases.")),
        }
    }

    pub(crate) fn is_fleet(&self) -> bool {
        self.fleet.is_some()
    }

    /// Whether the fleet has a database of this name.
    pub(crate) fn covers(&self, database: &str) -> bool {
        self.fleet.as_ref().is_some_and(|fleet| {
            fleet.only.as_ref().is_none_or(|only| only == database)
                && fleet.patterns.iter().any(|pattern| pattern.matches(database))
        })
    }

    /// A fleet of this database alone.
    #[cfg(feature = "cli")]
    pub(crate) fn narrowed_to(&self, database: &str) -> Result<Self> {
        self.for_database(database)?;
        let fleet = self.fleet.clone().map(|fleet| Fleet { only: Some(database.to_owned()), ..fleet });
        Ok(Self { fleet, ..self.clone() })
    }

    pub(crate) fn slot_of(&self, database: &str) -> String {
        fill(&self.slot, database)
    }

    pub(crate) fn specialised(&self, database: &str) -> Self {
        let mut own = Self {
            fleet: None,
            slot: self.slot_of(database),
            publication: fill(&self.publication, database),
            ..self.clone()
        };
        database.clone_into(&mut own.rules.database);
        if let Some(target) = &mut own.target {
            database.clone_into(&mut target.database);
        }
        own
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_does_not_suit_a_slot_has_a_fixed_spelling() {
        let slot = |database: &str| fill("outbox_{database}", database);
        assert_eq!(slot("tenant_7"), "outbox_tenant_7");
        assert_eq!(slot("Tenant-Ä"), "outbox_tenant___9564d70a");
        assert_eq!(slot(&"a".repeat(56)), format!("outbox_{}", "a".repeat(56)));
        assert_eq!(slot(&"a".repeat(57)), format!("outbox_{}_f13b2d72", "a".repeat(47)));
    }

    #[test]
    fn each_database_gets_its_own_slot_and_publication() {
        let load = |more: &str| {
            Settings::from_toml(&format!("[postgres]\nurl = 'postgres://u@h'\ndatabases = ['t_*']\n{more}"))
        };
        let fleet = load("").unwrap();
        assert_eq!(fleet.target().unwrap().database, "postgres");
        let one = fleet.for_database("t_1").unwrap();
        assert_eq!(
            [&one.slot, &one.publication, &one.target().unwrap().database],
            ["outbox_relay_t_1", "outbox_relay_t_1", "t_1"]
        );
        assert!(fleet.for_database("other").is_err() && one.for_database("t_2").is_err());
        assert!(load("slot = 'outbox'").unwrap_err().to_string().contains("a slot of its own"));
        assert!(load("slot = '{database}_{database}'").is_err());
    }
}
