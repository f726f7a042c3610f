//! `{database}` in the settings, which stands for the name of the database that an event comes from.

use sha2::{Digest, Sha256};

pub(crate) const PLACEHOLDER: &str = "{database}";

pub(in crate::mapping) fn is_topic_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '.' | '_' | '-')
}

/// The name itself, if Kafka allows its characters. Otherwise each of the others becomes `_`, and a hash of the name keeps
/// it apart from similar ones. Topics are named by this, so it must never change.
pub(crate) fn in_topic(database: &str) -> String {
    if database.chars().all(is_topic_character) {
        return database.to_owned();
    }
    let legal = database.replace(|character| !is_topic_character(character), "_");
    format!("{legal}-{}", hex::encode(&Sha256::digest(database)[..4]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_that_kafka_forbids_gets_another_spelling() {
        assert_eq!(["Tenant-1.eu", "café 7"].map(in_topic), ["Tenant-1.eu", "caf__7-20f30537"]);
    }
}
