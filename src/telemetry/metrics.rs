//! Every metric, by name. They go to whichever recorder the process has installed.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use metrics::{Counter, Label, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};

use super::{Phase, Scope};

/// Topics come from the application's rows. Past this many, the rest share one label, which no topic can have.
const MAX_TOPIC_LABELS: usize = 500;
/// The same, for the pairs of a database and a topic in a whole fleet.
const MAX_FLEET_TOPIC_LABELS: usize = 10_000;
const OTHER_TOPICS: &str = "(other)";

const PUBLISHED: &str = "outbox_relay_events_published_total";
const COMMIT_TO_ACK: &str = "outbox_relay_commit_to_ack_seconds";
const DEAD_LETTERS: &str = "outbox_relay_dead_letters_total";
const MISSED: &str = "outbox_relay_events_missed_total";
const IGNORED: &str = "outbox_relay_messages_ignored_total";
const RECONNECTIONS: &str = "outbox_relay_reconnections_total";
const DELETED: &str = "outbox_relay_rows_deleted_total";
const STATE: &str = "outbox_relay_state";
const READY: &str = "outbox_relay_ready";
const OLDEST_AGE: &str = "outbox_relay_oldest_unacked_age_seconds";
const IN_FLIGHT: &str = "outbox_relay_in_flight_bytes";
const PARKED: &str = "outbox_relay_parked_events";
const HELD: &str = "outbox_relay_held_events";
const HELD_BYTES: &str = "outbox_relay_held_bytes";
const LAG: &str = "outbox_relay_slot_lag_bytes";
const RETAINED: &str = "outbox_relay_slot_retained_bytes";
const HEADROOM: &str = "outbox_relay_slot_headroom_bytes";
const SCHEDULED: &str = "outbox_relay_scheduled_events";
const PAUSES: &str = "outbox_relay_pauses";
const PAUSE_AGE: &str = "outbox_relay_oldest_pause_age_seconds";
const BOTTLENECK: &str = "outbox_relay_bottleneck";
const DATABASES: &str = "outbox_relay_databases";

const BOTTLENECKS: [&str; 7] = ["postgres", "expressions", "marks", "registry", "kafka", "quota", "relay"];

/// In a fleet, the database. It comes first, where [`super::Roster`] looks for it.
fn labels() -> Vec<Label> {
    Scope::current().map(|scope| Label::new("database", scope.label)).into_iter().collect()
}

fn labels_with(name: &'static str, value: impl Into<metrics::SharedString>) -> Vec<Label> {
    let mut labels = labels();
    labels.push(Label::new(name, value));
    labels
}

/// Describes the metrics, and makes those that alerts compare against exist from the start.
pub(crate) fn register() {
    describe_counter!(PUBLISHED, "Records that the sink acknowledged.");
    describe_histogram!(
        COMMIT_TO_ACK,
        "From commit to acknowledgement, for the oldest event of each batch of reports."
    );
    describe_counter!(DEAD_LETTERS, "Events that this process parked.");
    describe_counter!(MISSED, "Rows that the stream left out and the audit found.");
    describe_counter!(IGNORED, "Logical messages that were ignored because outbox_relay.emit did not sign them.");
    describe_counter!(RECONNECTIONS, "Connections to Postgres that failed or were lost.");
    describe_counter!(DELETED, "Delivered rows that retention deleted.");
    describe_gauge!(STATE, "1 for what the relay is doing now.");
    describe_gauge!(READY, "1 if /readyz answers 200.");
    describe_gauge!(OLDEST_AGE, "Time since the commit of the oldest event that was read and is not yet settled.");
    describe_gauge!(IN_FLIGHT, "How much of delivery.buffer is in use.");
    describe_gauge!(PARKED, "Dead letters that wait for an operator.");
    describe_gauge!(HELD, "Events that wait in Postgres for a topic that cannot be written.");
    describe_gauge!(HELD_BYTES, "How much of delivery.hold_limit is in use.");
    describe_gauge!(LAG, "WAL written beyond the slot's confirmed position.");
    describe_gauge!(RETAINED, "WAL that the slot keeps on disk.");
    describe_gauge!(HEADROOM, "WAL that may still be written before Postgres gives the slot up. +Inf without a limit.");
    describe_gauge!(SCHEDULED, "Events that wait for their time.");
    describe_gauge!(PAUSES, "Pauses in force.");
    describe_gauge!(PAUSE_AGE, "Time since the oldest pause that is in force began.");
    describe_gauge!(BOTTLENECK, "1 for what limits the relay while it is behind.");
    for name in [DEAD_LETTERS, MISSED, IGNORED, RECONNECTIONS, DELETED] {
        counter!(name, labels()).increment(0);
    }
    drop(histogram!(COMMIT_TO_ACK, labels()));
    set_in_flight(0, Duration::ZERO);
    set_scheduled(0);
    set_paused(0, Duration::ZERO);
    set_bottleneck(None);
}

pub(super) fn set_state(phase: Phase, is_ready: bool) {
    for other in Phase::ALL {
        gauge!(STATE, labels_with("state", other.word())).set(u8::from(other == phase));
    }
    set_ready(is_ready);
}

pub(super) fn set_ready(is_ready: bool) {
    gauge!(READY, labels()).set(u8::from(is_ready));
}

/// How many of the databases that match are relayed or stood by for, have stopped, and have not been set up.
pub(crate) fn set_databases(relayed: usize, stopped: usize, not_set_up: usize) {
    describe_gauge!(DATABASES, "Databases that match postgres.databases.");
    for (state, count) in [("relayed", relayed), ("stopped", stopped), ("not_set_up", not_set_up)] {
        gauge!(DATABASES, "state" => state).set(count as f64);
    }
}

/// Zeroes what only the process that holds the slot keeps up to date, so that no alert goes by an old value.
pub(crate) fn forget_slot() {
    set_in_flight(0, Duration::ZERO);
    set_slot(None, None, None);
    set_parked(0);
    set_held(0, 0);
    set_scheduled(0);
    set_paused(0, Duration::ZERO);
    set_bottleneck(None);
}

pub(crate) fn set_scheduled(events: i64) {
    gauge!(SCHEDULED, labels()).set(events as f64);
}

pub(crate) fn set_paused(pauses: usize, oldest: Duration) {
    gauge!(PAUSES, labels()).set(pauses as f64);
    gauge!(PAUSE_AGE, labels()).set(oldest);
}

pub(crate) fn set_bottleneck(cause: Option<&'static str>) {
    for other in BOTTLENECKS {
        gauge!(BOTTLENECK, labels_with("cause", other)).set(u8::from(cause == Some(other)));
    }
}

pub(crate) fn set_in_flight(bytes: usize, oldest_age: Duration) {
    gauge!(IN_FLIGHT, labels()).set(bytes as f64);
    gauge!(OLDEST_AGE, labels()).set(oldest_age);
}

/// The slot's figures, in bytes. No headroom is no limit.
pub(crate) fn set_slot(lag: Option<i64>, retained: Option<i64>, headroom: Option<i64>) {
    gauge!(LAG, labels()).set(lag.unwrap_or(0) as f64);
    gauge!(RETAINED, labels()).set(retained.unwrap_or(0) as f64);
    gauge!(HEADROOM, labels()).set(headroom.map_or(f64::INFINITY, |bytes| bytes as f64));
}

pub(crate) fn set_parked(events: i64) {
    gauge!(PARKED, labels()).set(events as f64);
}

pub(crate) fn set_held(events: i64, bytes: i64) {
    gauge!(HELD, labels()).set(events as f64);
    gauge!(HELD_BYTES, labels()).set(bytes as f64);
}

pub(crate) fn count_dead_letters(events: u64) {
    counter!(DEAD_LETTERS, labels()).increment(events);
}

pub(crate) fn count_missed(rows: u64) {
    counter!(MISSED, labels()).increment(rows);
}

pub(crate) fn count_ignored_message() {
    counter!(IGNORED, labels()).increment(1);
}

pub(crate) fn count_reconnection() {
    counter!(RECONNECTIONS, labels()).increment(1);
}

pub(crate) fn count_deleted(rows: u64) {
    counter!(DELETED, labels()).increment(rows);
}

pub(crate) fn observe_commit_to_ack(time: Duration) {
    histogram!(COMMIT_TO_ACK, labels()).record(time);
}

/// The counter of each topic, for the life of a relay.
#[derive(Default)]
pub(crate) struct Published {
    by_topic: HashMap<String, Counter>,
}

impl Published {
    pub(crate) fn count(&mut self, topic: &str, records: u64) {
        if let Some(counter) = self.by_topic.get(topic) {
            return counter.increment(records);
        }
        let label =
            if self.by_topic.len() < MAX_TOPIC_LABELS && fleet_has_room_for(topic) { topic } else { OTHER_TOPICS };
        let register = || counter!(PUBLISHED, labels_with("topic", label.to_owned()));
        self.by_topic.entry(label.to_owned()).or_insert_with(register).increment(records);
    }
}

fn fleet_has_room_for(topic: &str) -> bool {
    static PAIRS: Mutex<BTreeSet<(Arc<str>, String)>> = Mutex::new(BTreeSet::new());
    let Some(scope) = Scope::current() else { return true };
    let mut pairs = PAIRS.lock().unwrap_or_else(PoisonError::into_inner);
    let pair = (scope.label, topic.to_owned());
    pairs.contains(&pair) || pairs.len() < MAX_FLEET_TOPIC_LABELS && pairs.insert(pair)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_topic_label_is_bounded() {
        let mut published = Published::default();
        (0..2 * MAX_TOPIC_LABELS).for_each(|number| published.count(&number.to_string(), 1));
        assert_eq!(published.by_topic.len(), MAX_TOPIC_LABELS + 1);
        assert!(published.by_topic.contains_key(OTHER_TOPICS));
    }
}
