//! Refuses Kafka's security settings where they would have no effect.

use super::settings::KafkaSettings;
use crate::error::{Error, Result, printable};

/// librdkafka talks in clear unless `security.protocol` says otherwise, whatever certificates and logins it is given.
pub(crate) fn check(settings: &KafkaSettings) -> Result<()> {
    if settings.properties.get("security.protocol").is_some_and(|protocol| !protocol.expose().is_empty()) {
        return Ok(());
    }
    let asks_for_it =
        |name: &&String| ["ssl.", "sasl.mechanism", "sasl.username"].iter().any(|start| name.starts_with(start));
    let Some(name) = settings.properties.keys().find(asks_for_it) else { return Ok(()) };
    Err(Error::settings(format!(
        "kafka.properties.{} has no effect without security.protocol, and events would go out unencrypted",
        printable(name)
    ))
    .with_hint(r#"Set kafka.properties.security.protocol to "SSL" or "SASL_SSL", or to "PLAINTEXT" if that is meant."#))
}
