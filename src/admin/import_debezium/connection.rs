//! `[postgres]`: the server, the slot and the publication.

use std::net::Ipv6Addr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::document::Document;
use super::input::options::{FLAG, Options};
use super::input::references::{filled, is_reference};
use crate::config::kafka::java_stores::{keystore_command, looks_like_pkcs12};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

fn escape(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}

pub(super) fn import(connector: &mut Options, document: &mut Document) {
    document.section("postgres");
    // The JDBC driver gets both, and `database.` wins.
    let mut driver = connector.take_under("driver.");
    driver.overlay(connector.take_under("database."));
    let url = url(&mut driver, document);
    document.set("url", url);
    connector.restore_under("database.", driver);

    if !connector.take_word("plugin.name").is_some_and(|name| name == "pgoutput" || is_reference(&name)) {
        document.comment(
            "The connector does not use pgoutput, so the relay cannot take over its slot. Give slot a new name here.",
        );
    }
    if document.choose("slot.drop.on.stop", connector.take_word("slot.drop.on.stop"), &FLAG) == Some(true) {
        document.refuse(
            "slot.drop.on.stop",
            "stopping Debezium would drop the slot, and with it the events that are not sent yet; turn this \
                 option off in the connector first",
        );
    }
    document.set("slot", connector.take("slot.name").unwrap_or_else(|| "debezium".to_owned()));
    document.set("publication", connector.take("publication.name").unwrap_or_else(|| "dbz_publication".to_owned()));
}

/// What is left out of the URL, libpq's variables fill in.
fn take_part(driver: &mut Options, option: &str, variable: &str, document: &mut Document) -> Option<String> {
    let value = driver.take(option)?;
    if is_reference(&value) || option == "password" {
        document.comment(&format!("database.{option}: set {variable} in the environment"));
        return None;
    }
    Some(value)
}

fn url(driver: &mut Options, document: &mut Document) -> String {
    // Debezium pastes these into the driver's URL as they are, so they can bring parameters, a password among them.
    let pasted = [("hostname", "PGHOST"), ("port", "PGPORT"), ("dbname", "PGDATABASE")];
    let [host, port, database] = pasted.map(|(option, variable)| {
        if driver.get(option).is_some_and(|value| filled(value, 'x').contains(['?', '&', '=', '/', '@', '%', '+'])) {
            let why = "the value has further parts of a JDBC URL in it; give each parameter an option of its own";
            document.refuse(&format!("database.{option}"), why);
        }
        take_part(driver, option, variable, document).unwrap_or_default()
    });
    let host = match host.parse::<Ipv6Addr>() {
        Ok(address) => format!("[{address}]"),
        Err(_) => host,
    };
    let port = if port.is_empty() { port } else { format!(":{}", escape(&port)) };
    let user = take_part(driver, "user", "PGUSER", document).map_or_else(String::new, |user| escape(&user) + "@");
    take_part(driver, "password", "PGPASSWORD", document);
    let query = protection(driver, document).join("&");
    format!("postgres://{user}{host}{port}/{}{}{query}", escape(&database), if query.is_empty() { "" } else { "?" })
}

/// The parameters of the URL. One that only a variable would set would be weaker without it, so a placeholder is refused.
fn protection(driver: &mut Options, document: &mut Document) -> Vec<String> {
    // To the driver, an empty `ssl` is true.
    let ssl = [("true", true), ("", true), ("false", false)];
    if document.choose("database.ssl", driver.take_even_empty("ssl").map(|word| word.to_lowercase()), &ssl)
        == Some(true)
    {
        driver.set_default("sslmode", "verify-full");
    }
    let choices: [(_, _, &[&str]); 3] = [
        ("sslmode", "sslmode", &["disable", "allow", "prefer", "require", "verify-ca", "verify-full"]),
        ("channelBinding", "channel_binding", &["disable", "prefer", "require"]),
        ("sslNegotiation", "sslnegotiation", &["postgres", "direct"]),
    ];
    let mut parameters = Vec::new();
    for (option, parameter, words) in choices {
        let words: Vec<_> = words.iter().map(|word| (*word, *word)).collect();
        let given =
            driver.take_even_empty(option).map(|word| if is_reference(&word) { word } else { word.to_lowercase() });
        let word = document.choose(&format!("database.{option}"), given, &words);
        parameters.extend(word.map(|word| format!("{parameter}={word}")));
    }
    if let Some(path) = driver.get("sslkey").filter(|path| looks_like_pkcs12(path) && !is_reference(path)) {
        let command = keystore_command(path, true);
        document.refuse(
            "database.sslkey",
            format!(
                "the relay reads only PEM keys; set this option and database.sslcert to the file that this command \
                 writes: {command}"
            ),
        );
    }
    for name in ["sslrootcert", "sslcert", "sslkey"] {
        let path = take_part(driver, name, &format!("PG{}", name.to_uppercase()), document);
        parameters.extend(path.map(|path| format!("{name}={}", escape(&path).replace("%2F", "/"))));
    }
    if driver.take("sslpassword").is_some() {
        document
            .comment("database.sslpassword: set DATABASE_URL in the environment, to this URL with sslpassword added");
    }
    parameters
}
