//! The table `outbox_relay.inbox_failures`: the attempts at an event so far, and the events that were set aside.

use super::received::Received;
use crate::{Connection, Error, text_forms};

/// Longer errors are cut.
const ERROR_CHARS: usize = 2000;

/// Asks the running consumers of `group` to try events that were set aside once more: the one with this `key` in
/// `outbox_relay.inbox_failures`, or all. Returns how many there are. They are taken up within seconds, oldest first,
/// and one that fails again stays set aside.
pub async fn retry_set_aside(mut connection: impl Connection, group: &str, key: Option<&str>) -> Result<usize, Error> {
    let update = "update outbox_relay.inbox_failures set retry = true
        where consumer = $1 and key = coalesce($2, key) and set_aside_at is not null returning ''";
    Ok(connection.query_text(update, &[Some(group), key]).await?.len())
}

/// Takes the group and the key. Gives no row if the event is done with, and else its attempts and last error as JSON.
pub(super) const LOOK_UP: &str = "
    select json_build_array(coalesce(attempts, 0), coalesce(error, ''))::text
    from (select) as one left join outbox_relay.inbox_failures on consumer = $1 and key = $2
    where set_aside_at is null and not exists (select from outbox_relay.inbox where consumer = $1 and key = $2)";

/// Takes the group, the key and [`note_parameters`]. What is set aside stays so, whatever a slower member notes later.
pub(super) const NOTE: &str = "
    insert into outbox_relay.inbox_failures as failure (consumer, key, attempts, error, topic, partition, kafka_offset,
        set_aside_at, timestamp_ms, record_key, record_value, header_names, header_values)
    select $1, $2, $3::int, $4, $5, $6::int, $7::bigint,
        case when $11 is not null then now() end, $8::bigint, $9::bytea, $10::bytea, $11::bytea[], $12::bytea[]
    where not exists (select from outbox_relay.inbox where consumer = $1 and key = $2)
    on conflict (consumer, key) do update set attempts = excluded.attempts, error = excluded.error,
        set_aside_at = excluded.set_aside_at, timestamp_ms = excluded.timestamp_ms, record_key = excluded.record_key,
        record_value = excluded.record_value, header_names = excluded.header_names, header_values = excluded.header_values
    where failure.set_aside_at is null
    returning ''";

pub(super) fn note_parameters(event: &Received, attempts: u32, error: &str, sets_aside: bool) -> [Option<String>; 10] {
    let whole = sets_aside.then_some(event);
    [
        Some(attempts.to_string()),
        Some(storable(error)),
        Some(event.topic.clone()),
        Some(event.partition.to_string()),
        Some(event.offset.to_string()),
        whole.and_then(Received::timestamp_ms).map(|time| time.to_string()),
        whole.and_then(Received::key).map(text_forms::bytea),
        whole.and_then(Received::value).map(text_forms::bytea),
        whole.map(|event| text_forms::array(event.headers().map(|(name, _)| Some(text_forms::bytea(name.as_bytes()))))),
        whole.map(|event| text_forms::array(event.headers().map(|(_, value)| value.map(text_forms::bytea)))),
    ]
}

/// Takes the group, the key and the error of a retry.
pub(super) const NOTE_RETRY: &str =
    "update outbox_relay.inbox_failures set error = $3 where consumer = $1 and key = $2 returning ''";

/// Text that a database of any encoding takes, since an error that cannot be stored would stop the consumer.
pub(super) fn storable(error: &str) -> String {
    let mut text = String::new();
    for character in error.chars().take(ERROR_CHARS) {
        match character {
            ' '..='~' | '\n' => text.push(character),
            _ => text.extend(character.escape_unicode()),
        }
    }
    text
}

/// Takes the group. Withdraws one request for a retry, so that a retry that ends the process is not repeated, and
/// gives what [`requested`] reads.
pub(super) const TAKE_REQUEST: &str = "
    update outbox_relay.inbox_failures set retry = false, attempts = attempts + 1
    where consumer = $1 and key = (
        select key from outbox_relay.inbox_failures where consumer = $1 and retry and set_aside_at is not null
        order by set_aside_at limit 1 for update skip locked
    )
    returning json_build_array(key, topic, partition, kafka_offset, timestamp_ms, encode(record_key, 'hex'), encode(record_value, 'hex'),
        array(select json_build_array(encode(name, 'hex'), encode(value, 'hex')) from unnest(header_names, header_values) as header (name, value))
    )::text";

/// The inbox key and the event.
pub(super) fn requested(row: &str) -> Option<(String, Received)> {
    type Hex = Option<String>;
    type Stored = (String, String, i32, i64, Option<i64>, Hex, Hex, Vec<(Hex, Hex)>);
    let (inbox_key, topic, partition, offset, timestamp_ms, key, value, headers): Stored =
        serde_json::from_str(row).ok()?;
    let bytes = |text: Hex| hex::decode(text?).ok();
    let header = |(name, value)| (String::from_utf8_lossy(&bytes(name).unwrap_or_default()).into_owned(), bytes(value));
    let headers = headers.into_iter().map(header).collect();
    Some((
        inbox_key,
        Received { topic, partition, offset, timestamp_ms, key: bytes(key), value: bytes(value), headers },
    ))
}
