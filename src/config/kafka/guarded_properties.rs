//! librdkafka's properties that would switch off one of the relay's own guards.

/// Each with the values that change nothing, and what any other would do.
const GUARDED: [(&str, &[&str], &str); 7] = [
    ("test.mock.num.brokers", &["0"], "events would be acknowledged by a mock within the process, and lost"),
    ("topic.blacklist", &[""], "those topics would seem not to exist; set outbox.denied_topics instead"),
    ("api.version.request", &["true"], "the client may use an old protocol, which has no headers and no idempotence"),
    ("log.connection.close", &["true"], "the relay would not notice a broker that hangs up on a record"),
    ("log.queue", &["true"], "the relay would not notice a broker that hangs up, or a rebuilt cluster"),
    ("enabled_events", &[], "the relay would not hear of acknowledgements and errors"),
    (
        "topic.auto.offset.reset",
        &["earliest", "smallest", "beginning"],
        "the relay would skip records that it reads back",
    ),
];

/// `None` for a property that is not guarded. Otherwise it is left out, or refused.
pub(in crate::config) fn judge(name: &str, value: &str) -> Option<Result<(), String>> {
    let (_, harmless, harm) = GUARDED.iter().find(|(guarded, ..)| *guarded == name)?;
    let is_harmless = harmless.contains(&value.to_ascii_lowercase().as_str());
    Some(if is_harmless { Ok(()) } else { Err(format!("remove this property, because with it {harm}")) })
}
