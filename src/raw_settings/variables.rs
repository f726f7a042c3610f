//! The names of environment variables: which are not meant for us, and which setting a misspelt one stands for.

pub(super) const PREFIX: &str = "OUTBOX_RELAY_";
const CONFIG: &str = "OUTBOX_RELAY_CONFIG";
/// Names that are no settings' keys, as they might follow the prefix, and the variable for each.
const ALIASES: [(&str, &str); 5] = [
    ("CONFIG", CONFIG),
    ("CONFIGFILE", CONFIG),
    ("CONFIGPATH", CONFIG),
    ("DATABASEURL", "DATABASE_URL"),
    ("DBURL", "DATABASE_URL"),
];

/// Kubernetes adds these for each service, so one named `outbox-relay-postgres` gives `OUTBOX_RELAY_POSTGRES_PORT`.
pub(super) fn is_from_kubernetes(name: &str, value: &str) -> bool {
    let words: Vec<&str> = name.split('_').collect();
    let is_port =
        |words: &[&str]| matches!(words, ["PORT", number, "TCP" | "UDP" | "SCTP"] if number.parse::<u16>().is_ok());
    let is_link = ["tcp://", "udp://", "sctp://"].iter().any(|scheme| value.starts_with(scheme));
    matches!(words[..], [.., "SERVICE", "HOST" | "PORT"])
        || name.ends_with("_PORT") && is_link
        || name.contains("_SERVICE_PORT_")
        || words.windows(3).any(is_port)
}

/// Without case and separators.
fn letters(text: &str) -> String {
    text.chars().filter(char::is_ascii_alphanumeric).map(|letter| letter.to_ascii_uppercase()).take(200).collect()
}

pub(super) fn of_key(key: &str) -> String {
    format!("{PREFIX}{}", key.replace('.', "__").to_ascii_uppercase())
}

/// How far apart two names are, if that is no more than a slip of the fingers.
fn slip(name: &str, right: &str) -> Option<usize> {
    Some(strsim::damerau_levenshtein(name, right)).filter(|distance| *distance <= (right.len() / 6).min(3))
}

/// The right spelling of a variable that is nearly one of the `keys`, or nearly a key under the prefix `open_section`.
pub(super) fn meant(name: &str, keys: &[String], open_section: &str) -> Option<String> {
    let all = letters(name);
    let own = letters(PREFIX);
    let ends = (own.len() - 1..=own.len() + 1).filter_map(|end| Some((slip(all.get(..end)?, &own)?, end)));
    let Some((_, end)) = ends.min() else {
        // With half the prefix it may be another program's, unless it has the very form of a setting.
        let rest = ["OUTBOX", "RELAY"].into_iter().find_map(|half| all.strip_prefix(half))?;
        let is_it = |key: &&String| [rest, &all].contains(&letters(key).as_str());
        return keys.iter().find(is_it).filter(|_| name.contains("__")).map(|key| of_key(key));
    };
    let rest = &all[end..];
    let section = letters(open_section);
    if rest.len() > section.len() && rest.starts_with(&section) {
        let start = name.char_indices().filter(|(_, letter)| letter.is_ascii_alphanumeric()).nth(end + section.len());
        let property = name[start?.0..].to_ascii_uppercase().replace(['.', '-'], "_");
        return Some(of_key(open_section) + &property);
    }
    let keys = || keys.iter().filter(|key| key.contains('.'));
    let whole = keys().map(|key| (letters(key), of_key(key)));
    let aliases = ALIASES.into_iter().map(|(alias, right)| (alias.to_owned(), right.to_owned()));
    let without_section = keys().filter_map(|key| Some((letters(key.split_once('.')?.1), of_key(key))));
    let candidates = whole.chain(aliases).chain(without_section);
    let near = candidates.filter_map(|(letters, right)| Some((slip(rest, &letters)?, right)));
    near.min_by_key(|(distance, _)| *distance).map(|(_, right)| right).filter(|right| right != name)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spelling(name: &str) -> Option<String> {
        let keys = ["delivery.guarantee", "postgres.slot", "outbox.columns.key", "outbox.tables"].map(str::to_owned);
        meant(name, &keys, "kafka.properties.").filter(|_| !is_from_kubernetes(name, "tcp://10.0.0.1:80"))
    }

    #[test]
    fn a_variable_that_is_nearly_a_setting_gets_its_spelling() {
        for name in [
            "OUTBOX_RELAY_DELIVERY_GUARANTEE",
            "OUTBOX_RELAY_DELIVERY_GAURANTE",
            "OUTBOX_RELAY_GUARANTEE",
            "OUTBOX_RELAY__DELIVERY__GUARANTEE",
            "outbox_relay_delivery__guarantee",
            "OUTBOX-RELAY_delivery.guarantee",
            "OUTBOX_RELY_DELIVERY__GUARANTEE",
            "OUTBOX_DELIVERY__GUARANTEE",
        ] {
            assert_eq!(spelling(name).as_deref(), Some("OUTBOX_RELAY_DELIVERY__GUARANTEE"), "{name}");
        }
        for (name, right) in [
            ("OUTBOX_RELAY_OUTBOX_COLUMNS_KEY", "OUTBOX_RELAY_OUTBOX__COLUMNS__KEY"),
            ("OUTBOX_RELAY_KAFKA_PROPERTIES_SASL_PASSWORD", "OUTBOX_RELAY_KAFKA__PROPERTIES__SASL_PASSWORD"),
            ("OUTBOX_RELAY_CONFIG_FILE", "OUTBOX_RELAY_CONFIG"),
        ] {
            assert_eq!(spelling(name).as_deref(), Some(right));
        }
    }

    #[test]
    fn other_programs_variables_are_left_alone() {
        assert!(!is_from_kubernetes("OUTBOX_RELAY_HTTP__PORT", "9464"), "a person wrote that");
        for name in [
            "OUTBOX_RELAY_POSTGRES_PORT",
            "OUTBOX_RELAY_PORT_9464_TCP_ADDR",
            "OUTBOX_RELAY_KAFKA_PROPERTIES_SERVICE_HOST",
            "OUTBOX_RELAY_SERVICE_PORT_HTTP",
            "OUTBOX_RELAY_CONFIG",
            "OUTBOX_RELAY_VERSION",
            "OUTBOX_TABLES",
            "é",
        ] {
            assert_eq!(spelling(name), None, "{name}");
        }
    }
}
