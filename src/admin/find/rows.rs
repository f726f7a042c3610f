//! What Postgres knows: the rows with that id or key, and the events that are held, parked or diverted.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use serde_json::{Map, Value};

use super::story::{State, Story};
use super::{Find, Found, MOST_EVENTS};
use crate::admin::selectors::{column_texts, has_key};
use crate::admin::verify::{DeliveryFacts, EXTRAS, Outboxes, RowStatus, SentTo};
use crate::config::Settings;
use crate::error::Result;
use crate::mapping::{Content, Event, Role, Serial, UnsentRow};
use crate::pipeline::{Selection, TableScan};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::outbox::filter::Filter;
use crate::postgres::outbox::lookup::{Lookup, Matches};
use crate::postgres::store::diverted::set_aside::{self, How, SetAside};
use crate::postgres::store::pauses;
use crate::telemetry::Health;

/// Once an index has given an answer, the columns without one get this long to add to it.
const SCAN_TIME: Duration = Duration::from_millis(300);

pub(super) async fn find(sql: &Sql, settings: &Settings, outboxes: &Outboxes, request: &Find) -> Result<Found> {
    let wanted = request.id_or_key.as_str();
    let mut found = Found::default();
    let mut count = 0;
    for (selection, is_filtered) in select(sql, settings, outboxes, request, &mut found.not_searched).await? {
        let table = selection.table.clone();
        let mut newest = VecDeque::new();
        let mut scan = TableScan::start(settings, &Health::quiet(), &sql.server, vec![selection]);
        while let Some(batch) = scan.next().await? {
            let events = batch.events.iter().zip(batch.extras.as_chunks::<EXTRAS>().0);
            let events =
                events.filter(|(event, _)| is_filtered || event.id() == Some(wanted) || has_key(event, wanted));
            let stories =
                events.map(|(event, extras)| of_row(event, &DeliveryFacts::read(extras), &table, outboxes, settings));
            let unsent = batch.unsent.iter().filter(|_| is_filtered).map(|row| of_unsent(row, &table));
            for story in stories.chain(unsent) {
                count += 1;
                // An event with that id is never crowded out by those that have it for a key.
                if story.id.as_deref() == Some(wanted) && found.events.len() < MOST_EVENTS {
                    found.events.push(story);
                } else {
                    newest.push_front(story);
                    newest.truncate(MOST_EVENTS);
                }
            }
        }
        found.events.extend(newest);
    }
    if outboxes.is_set_up {
        add_set_aside(sql, settings, wanted, count > MOST_EVENTS, &mut found.events).await?;
        explain_pending(sql, settings, &mut found.events).await?;
    }
    found.events.sort_by_key(|story| story.rank(wanted));
    if count.max(found.events.len()) > MOST_EVENTS {
        found.events.truncate(MOST_EVENTS);
        found.not_searched.push(format!(
            "All but the newest {MOST_EVENTS} events with that key. `outbox-relay verify --key` checks every row."
        ));
    }
    Ok(found)
}

/// The tables that may have such a row, each with whether Postgres gives only those.
async fn select(
    sql: &Sql,
    settings: &Settings,
    outboxes: &Outboxes,
    request: &Find,
    not_searched: &mut Vec<String>,
) -> Result<Vec<(Selection, bool)>> {
    let texts = column_texts(&request.id_or_key, settings);
    let mut begun = Vec::new();
    for selection in &outboxes.selections {
        let roles = [Role::Id, Role::Key, Role::PartitionKey];
        let [indexed, others] = Lookup::new(sql, &selection.table, &settings.rules, &roles, &texts).await?.split();
        begun.push((selection, indexed.rows(sql).await?, others));
    }
    let is_answered = !request.is_thorough && begun.iter().any(|(_, matches, _)| matches!(matches, Matches::Rows(_)));
    let until = Instant::now() + SCAN_TIME;
    let mut selections = Vec::new();
    for (selection, by_index, others) in begun {
        let by_scan = if is_answered { others.rows_until(sql, until).await? } else { others.rows(sql).await? };
        let (filter, is_filtered) = match (by_index, by_scan) {
            (by_index, Matches::Unknown) if is_answered => {
                let roles: Vec<&str> = others.roles().map(Role::setting).collect();
                not_searched.push(format!(
                    "The {} of {}, because no index finds them. --thorough reads the whole table.",
                    roles.join(" and the "),
                    selection.table.name
                ));
                let Matches::Rows(filter) = by_index else { continue };
                (filter, true)
            }
            (Matches::Unknown, _) | (_, Matches::Unknown) => (Filter::all(), false),
            (Matches::Rows(one), Matches::Rows(other)) => (one.or(other), true),
            (Matches::Rows(filter), Matches::None) | (Matches::None, Matches::Rows(filter)) => (filter, true),
            (Matches::None, Matches::None) => continue,
        };
        selections.push((Selection { filter, ..selection.clone() }, is_filtered));
    }
    Ok(selections)
}

fn serial_column(table: &Table, serial: Serial) -> Map<String, Value> {
    match (table.serial(), serial) {
        (Some(column), Serial::Value(value)) => [(column.clone(), value.into())].into_iter().collect(),
        _ => Map::new(),
    }
}

fn of_row(event: &Event, delivery: &DeliveryFacts, table: &Table, outboxes: &Outboxes, settings: &Settings) -> Story {
    let mut row: Map<String, Value> =
        event.row_key.as_ref().and_then(|key| serde_json::from_str(key.json()).ok()).unwrap_or_default();
    row.extend(serial_column(table, event.origin.serial));
    if let Some((column, id)) = table.column(Role::Id).zip(event.id()).filter(|_| row.is_empty()) {
        row.insert(column.name.clone(), id.into());
    }
    let record = match &event.content {
        Content::Record(record) if !record.is_deferred() => Some(record.clone()),
        _ => None,
    };
    let own_time_ms = record.as_ref().filter(|_| settings.rules.has_own_times()).map(|record| record.timestamp_ms());
    let created_ms = delivery.time_ms.filter(|_| delivery.written_us.is_some());
    let sent_ms = delivery.written_us.map(|written| written / 1000).or(delivery.time_ms).max(delivery.due_ms());
    let mut story = Story {
        state: match delivery.status {
            RowStatus::Pending => State::Pending,
            RowStatus::Scheduled => State::Scheduled,
            RowStatus::Parked => State::Parked,
            RowStatus::NoEvent => State::NoEvent,
            _ if outboxes.has_relay || table.status.is_some() => State::Sent,
            _ => State::Unknown,
        },
        id: event.id().map(str::to_owned),
        key: event.key().map(<[u8]>::to_vec),
        topic: event.topic().map(str::to_owned),
        table: Some(table.key()),
        row: Some(row),
        written_ms: created_ms,
        not_before_ms: delivery.due_ms(),
        // A date whose zone is not proven gives two different times.
        times_ms: [own_time_ms, created_ms.max(delivery.due_ms()), sent_ms].into_iter().flatten().collect(),
        record,
        ..Story::default()
    };
    if let Content::Unmappable(bad) = &event.content {
        story.reason = Some(format!("Its row gives no record today: {}", bad.reason.summary()));
    }
    if let Some(topic) = event.topic() {
        let periods = &outboxes.periods[usize::from(event.origin.table.unwrap_or_default())];
        let span = periods.not_before(delivery.span, delivery.due_ms());
        story.topics = periods.names(span, topic).into_iter().chain([topic]).map(str::to_owned).collect();
        let whereabouts = match periods.sent_to(span, topic) {
            SentTo::Here => None,
            SentTo::OtherCluster => Some("It went to another cluster, which was not searched."),
            SentTo::OtherTopic => Some("It went to its topic under an earlier name."),
            SentTo::Unsure => Some("It may have gone to another cluster or topic."),
        };
        if let Some(whereabouts) = whereabouts.filter(|_| story.state == State::Sent) {
            story.reason = Some(format!("{whereabouts} {}", periods.changes().join(" ")));
        }
    }
    story
}

fn of_unsent(row: &UnsentRow, table: &Table) -> Story {
    let mut columns = serial_column(table, row.origin.serial);
    if columns.is_empty() && !row.tag.naming.is_digest {
        columns.extend(
            row.tag.naming.columns.iter().cloned().zip(row.tag.values.iter().map(|value| value.as_str().into())),
        );
    }
    Story {
        state: State::NoEvent,
        reason: Some("The table's `only`, or one of the router's transforms, leaves this row out.".to_owned()),
        table: Some(table.key()),
        row: Some(columns),
        ..Story::default()
    }
}

/// With `has_other_rows`, an event that fits none of the stories may still have a row.
async fn add_set_aside(
    sql: &Sql,
    settings: &Settings,
    wanted: &str,
    has_other_rows: bool,
    stories: &mut Vec<Story>,
) -> Result<()> {
    let ids: Vec<String> = stories.iter().filter_map(|story| story.id.clone()).chain([wanted.to_owned()]).collect();
    let mut keys: Vec<Vec<u8>> =
        stories.iter().filter(|story| story.id.is_none()).filter_map(|story| story.key.clone()).collect();
    keys.push(wanted.into());
    if settings.rules.router.is_some() {
        keys.push(Value::from(wanted).to_string().into());
    }
    for event in set_aside::find(sql, &settings.slot, &ids, &keys, 10 * MOST_EVENTS as i64).await? {
        let SetAside { how, table, id, topic, key, written_ms, at_ms } = event;
        let is_own = |story: &Story| {
            story.table == table && story.id == id && (id.is_some() || (&story.topic, &story.key) == (&topic, &key))
        };
        let index = match stories.iter().position(is_own) {
            Some(index) => index,
            None if has_other_rows => continue,
            None => {
                stories.push(Story { table, id, topic, key, ..Story::default() });
                stories.len() - 1
            }
        };
        let story = &mut stories[index];
        story.written_ms = story.written_ms.or(written_ms);
        story.times_ms.extend(written_ms.into_iter().chain(at_ms));
        (story.state, story.reason) = match how {
            How::Discarded => (State::Discarded, Some("Its dead letter was discarded.".to_owned())),
            How::Held { cause } => (State::Held, cause),
            How::Parked { letter, error } => {
                story.dead_letter = Some(letter);
                (State::Parked, Some(error))
            }
            How::Sent(to) => {
                let is_redirected = story.topic.as_ref() != Some(&to) && !to.is_empty();
                let reason = if is_redirected {
                    format!("It was redirected to topic {to}.")
                } else {
                    "It was parked, and then retried.".to_owned()
                };
                story.topics.insert(to);
                (State::Sent, Some(reason))
            }
        };
    }
    Ok(())
}

async fn explain_pending(sql: &Sql, settings: &Settings, stories: &mut [Story]) -> Result<()> {
    let pauses = pauses::read(sql, &settings.slot).await?;
    for story in stories.iter_mut().filter(|story| story.state == State::Pending) {
        if let Some(pause) = pauses.iter().find(|pause| pause.topic.is_none() || pause.topic == story.topic) {
            let what = if pause.topic.is_none() { "The relay" } else { "Its topic" };
            story.reason = Some(format!("{what} is paused. `outbox-relay status` says why."));
        }
    }
    Ok(())
}
