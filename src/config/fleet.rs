//! `postgres.databases`: which databases a fleet has, and how their slots are named.

use sha2::{Digest, Sha256};
use wildmatch::WildMatch;

use crate::error::Result;
use crate::mapping::MAX_NAME_BYTES;
use crate::raw_settings::RawSettings;

const PLACEHOLDER: &str = "{database}";
/// An underscore and eight hexadecimal digits.
const HASH_BYTES: usize = 9;

#[derive(Debug, Clone)]
pub(super) struct Fleet {
    patterns: Vec<WildMatch>,
    /// What `run --database` narrows it to.
    pub(super) only: Option<String>,
}

impl Fleet {
    pub(super) fn read(raw: &mut RawSettings) -> Result<Option<Self>> {
        let patterns = raw.list("postgres.databases", |pattern| match pattern {
            "" => Err("expected names of databases, in which * stands for any text and ? for one character".to_owned()),
            _ => Ok(WildMatch::new(pattern)),
        })?;
        Ok(patterns.map(|patterns| Self { patterns, only: None }))
    }

    pub(super) fn covers(&self, database: &str) -> bool {
        self.only.as_ref().is_none_or(|only| only == database)
            && self.patterns.iter().any(|pattern| pattern.matches(database))
    }
}

/// The names of the slot and the publication, in which `{database}` may stand.
pub(super) fn name_templates(raw: &mut RawSettings, is_fleet: bool) -> Result<(String, String)> {
    let slot = raw.parsed("postgres.slot", |text| {
        let name = longest_fixed_form(text);
        if !name.chars().all(suits_slot) || !(1..=MAX_NAME_BYTES).contains(&name.len()) {
            Err("expected 1 to 63 lower-case letters, digits and underscores. The name may have {database} in it \
                 once, which counts as 9 of them".to_owned())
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
            Err("expected a name of 1 to 63 bytes. The name may have {database} in it once, which counts as 9 of them"
                .to_owned())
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

/// Slots outlive releases, so this spelling must never change. `docs/fleets.md` describes it.
pub(super) fn fill(template: &str, database: &str) -> String {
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
}
