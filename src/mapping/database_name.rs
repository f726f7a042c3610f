//! `{database}` in the settings, which stands for the name of the database that an event comes from.

use crate::error::{Error, Result};

pub(in crate::mapping) const PLACEHOLDER: &str = "{database}";

pub(in crate::mapping) fn is_topic_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '.' | '_' | '-')
}

/// Fails if no topic can have this name in it, so that each of the database's events would be parked.
pub(in crate::mapping) fn check_for_topic(database: &str) -> Result<()> {
    if database.chars().all(is_topic_character) {
        return Ok(());
    }
    Err(Error::settings(format!("it uses {PLACEHOLDER}, and no Kafka topic can have {database:?} in its name")).with_hint(
        r#"Rename the database, or replace those characters in a [[table]] block, as in: topic = "regexp_replace('{database}', '[^a-zA-Z0-9._-]', '_', 'g') || '.' || topic""#,
    ))
}
