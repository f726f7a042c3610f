//! The producer's SASL login, from its JAAS line.

use regex_lite::Regex;

use crate::admin::import_debezium::document::Document;
use crate::admin::import_debezium::input::options::Options;
use crate::admin::import_debezium::input::references::is_reference;

/// The module's simple name and its options. The line holds a password, so nothing is taken from one that is not
/// plainly of this form.
fn parse(jaas: &str) -> Option<(String, Options)> {
    let option = r#"([\w.-]+)\s*=\s*("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|\$\{[^}]*\}|[\w.$-]+)"#;
    let line = Regex::new(&format!(r"^(?:[\w$]+\.)*(\w+LoginModule)\s+\w+((?:\s+{option})*)\s*;?$")).ok()?;
    let parts = line.captures(jaas)?;
    let mut options = Options::default();
    for found in Regex::new(option).ok()?.captures_iter(&parts[2]) {
        let value = &found[2];
        let bare = if value.starts_with(['"', '\'']) { &value[1..value.len() - 1] } else { value };
        // Java's escapes are not undone here, so such a value is left for the user to give.
        options.set(&found[1], if bare.contains('\\') { "${ESCAPED}" } else { bare });
    }
    Some((parts[1].to_owned(), options))
}

/// Writes into `[kafka.properties]`. `producer` loses the options that are dealt with.
pub(in crate::admin::import_debezium) fn import(producer: &mut Options, uses_sasl: bool, document: &mut Document) {
    let mechanism = producer.take("sasl.mechanism");
    let jaas = producer.take("sasl.jaas.config");
    if !uses_sasl && mechanism.is_none() && jaas.is_none() {
        return;
    }
    let (module, mut options) = jaas.as_deref().and_then(parse).unwrap_or_default();
    let mechanism = match (mechanism.as_deref(), module.as_str()) {
        (Some("AWS_MSK_IAM"), _) => "OAUTHBEARER",
        (Some(known @ ("PLAIN" | "SCRAM-SHA-256" | "SCRAM-SHA-512" | "OAUTHBEARER")), _) => known,
        (Some(other), _) if is_reference(other) => other,
        // Kerberos is Java's default.
        _ if uses_sasl => {
            let why = "the relay has no Kerberos (Krb5LoginModule); it has PLAIN, SCRAM-SHA-256, SCRAM-SHA-512, OAUTHBEARER and client certificates";
            return document.refuse("the producer's sasl.mechanism", why);
        }
        _ => return,
    };
    document.set("sasl.mechanism", mechanism);
    match module.as_str() {
        "IAMLoginModule" => warn_of_token(&module, "a token from AWS's MSK IAM signer", document),
        "OAuthBearerLoginModule" => import_oauth(producer, options, document),
        "" if mechanism == "OAUTHBEARER" => import_oauth(producer, options, document),
        "" | "PlainLoginModule" | "ScramLoginModule" => {
            match options.take("username") {
                Some(user) => document.set("sasl.username", user),
                None => document.point_to_environment("sasl.username"),
            }
            options.take("password");
            document.point_to_environment("sasl.password");
            if options.into_pairs().any(|(name, _)| name != "serviceName") {
                document.refuse("the producer's sasl.jaas.config", "the relay takes only the username and password from it, and it has other options");
            }
        }
        _ => document.refuse(
            "the producer's sasl.jaas.config",
            format!("the relay has no {module}; it logs in by sasl.username and sasl.password, or by kafka.oauth_token_command"),
        ),
    }
}

/// The relay does not start until it has a source for the token.
fn warn_of_token(module: &str, token: &str, document: &mut Document) {
    document.warn(&format!(
        "the relay has no {module}. Set kafka.oauth_token_command to a command that prints {token}, or kafka.oauth_token_file."
    ));
}

/// Kafka's own login by client credentials is translated. Any other is left to a command.
fn import_oauth(producer: &mut Options, mut jaas: Options, document: &mut Document) {
    let mut oauth = producer.take_under("sasl.oauthbearer.");
    let extensions: Vec<_> = jaas.take_under("extension_").into_pairs().collect();
    let client = [oauth.take("client.credentials.client.id"), jaas.take("clientId")].into_iter().flatten().next();
    let scope = [oauth.take("scope"), jaas.take("scope")].into_iter().flatten().next();
    oauth.take("client.credentials.client.secret");
    jaas.take("clientSecret");
    let url = oauth.take("token.endpoint.url");
    let is_plain = oauth.into_pairs().chain(jaas.into_pairs()).next().is_none();
    match url.zip(client) {
        Some((url, client)) if is_plain => {
            document.set_url("sasl.oauthbearer.token.endpoint.url", &url);
            document.set("sasl.oauthbearer.client.id", client);
            document.point_to_environment("sasl.oauthbearer.client.secret");
            document.set_some("sasl.oauthbearer.scope", scope);
        }
        _ => warn_of_token("OAuthBearerLoginModule", "the token", document),
    }
    if !extensions.is_empty() {
        let names: Vec<_> = extensions.into_iter().map(|(name, _)| name).collect();
        document.comment(&format!("The values of these extensions may be secrets: {}", names.join(", ")));
        document.leave_to_fill_in("sasl.oauthbearer.extensions");
    }
}
