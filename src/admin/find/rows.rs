//! What Postgres knows: the rows with that id or key, and the state of each.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::set_aside::add_set_aside;
use super::story::{State, Story};
use super::{Find, Found, MOST_EVENTS};
use crate::admin::selectors::{column_texts, has_key};
use crate::admin::verify::{DeliveryFacts, EXTRAS, Identity, Outboxes, RowStatus, SentTo, row_columns, serial_column};
use crate::config::Settings;
use crate::error::Result;
use crate::mapping::{Content, Event, Role, UnsentRow};
use crate::pgoutput::Column;
use crate::pipeline::{Selection, TableScan};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::outbox::filter::Filter;
use crate::postgres::outbox::lookup::{Lookup, Matches};
use crate::postgres::store::pauses;
use crate::telemetry::Health;

const SEARCHED_ROLES: [Role; 3] = [Role::Id, Role::Key, Role::PartitionKey];
const UNMARKED: &str = "Its row is not marked as sent, yet no relay is known to have it waiting.";
/// Once an index has given an answer, the columns without one get this long to add to it.
const SCAN_TIME: Duration = Duration::from_millis(300);

pub(super) async fn find(sql: &Sql, settings: &Settings, outboxes: &Outboxes, request: &Find) -> Result<Found> {
    let wanted = request.id_or_key.as_str();
    let searched = outboxes.selections.iter().map(|selection| describe_search(&selection.table)).collect();
    let mut found = Found { searched, ..Found::default() };
    let mut count = 0;
    for (selection, is_filtered) in select(sql, settings, outboxes, request, &mut found.not_searched).await? {
        let table = selection.table.clone();
        let mut newest = VecDeque::new();
        let mut scan = TableScan::start(settings, &Health::quiet(), &sql.server, vec![selection]);
        while let Some(batch) = scan.next().await? {
            let events = batch.events.iter().zip(batch.extras.as_chunks::<EXTRAS>().0);
            let events =
                events.filter(|(event, _)| is_filtered || is_named(event, &table, wanted) || has_key(event, wanted));
            let stories = events.map(|(event, extras)| Story {
                is_named: is_named(event, &table, wanted),
                ..of_row(event, &DeliveryFacts::read(extras), &table, outboxes, settings)
            });
            let unsent = batch.unsent.iter().filter(|_| is_filtered).map(|row| of_unsent(row, &table));
            for story in stories.chain(unsent) {
                count += 1;
                // An event with that id is never crowded out by those that have it for a key.
                if story.is_named && found.events.len() < MOST_EVENTS {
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
            "All but the newest {MOST_EVENTS} events with that key. {} checks every row.",
            request.verify_command(settings, "key", wanted)
        ));
    }
    Ok(found)
}

/// In a table without an id, a primary key of one column serves as one.
fn key_in_place_of_id(table: &Table) -> Option<&Column> {
    let [name] = table.row_key.as_slice() else { return None };
    table.columns.iter().find(|column| column.name == *name && table.id_sql().is_none())
}

/// Whether that is its id, or the primary key that serves as one.
fn is_named(event: &Event, table: &Table, wanted: &str) -> bool {
    let row_key = key_in_place_of_id(table).and_then(|_| event.row_key.as_ref()?.values(&table.row_key));
    event.id() == Some(wanted) || row_key.is_some_and(|values| values[0].eq_ignore_ascii_case(wanted))
}

fn describe_search(table: &Table) -> String {
    let by_role = SEARCHED_ROLES.into_iter().filter_map(|role| {
        let expression = || table.block.roles.get(&role).filter(|sql| !sql.is_null()).map(ToString::to_string);
        let source = table.column(role).map(|column| column.name.clone()).or_else(expression)?;
        Some(format!("{} ({source})", role.setting()))
    });
    let by_primary_key = key_in_place_of_id(table).map(|column| format!("primary key ({})", column.name));
    let parts: Vec<String> = by_primary_key.into_iter().chain(by_role).collect();
    if parts.is_empty() {
        format!("Table {} has no id or key to search by.", table.name)
    } else {
        format!("Table {} was searched by its {}.", table.name, parts.join(", "))
    }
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
        let [indexed, others] =
            Lookup::new(sql, &selection.table, &settings.rules, &SEARCHED_ROLES, &texts).await?.split();
        begun.push((selection, indexed.rows(sql).await?, others));
    }
    let is_answered = !request.is_thorough && begun.iter().any(|(_, matches, _)| matches!(matches, Matches::Rows(_)));
    let until = Instant::now() + SCAN_TIME;
    let mut selections = Vec::new();
    for (selection, by_index, others) in begun {
        let by_scan = if is_answered { others.rows_until(sql, until).await? } else { others.rows(sql).await? };
        // A number may be one row's primary key and other rows' key, so such a row does not cut the scan short.
        let by_index = match key_in_place_of_id(&selection.table) {
            Some(column) => by_index.or(Lookup::by_primary_key(&selection.table, column, &texts).rows(sql).await?),
            None => by_index,
        };
        let (filter, is_filtered) = match (by_index, by_scan) {
            (by_index, Matches::Unknown) if is_answered => {
                let names: Vec<&str> = others.names().collect();
                not_searched.push(format!(
                    "The {} of {}, because no index finds them. --thorough reads the whole table.",
                    names.join(" and the "),
                    selection.table.name
                ));
                let Matches::Rows(filter) = by_index else { continue };
                (filter, true)
            }
            (by_index, by_scan) => match by_index.or(by_scan) {
                Matches::Unknown => (Filter::all(), false),
                Matches::Rows(filter) => (filter, true),
                Matches::None => continue,
            },
        };
        selections.push((Selection { filter, ..selection.clone() }, is_filtered));
    }
    Ok(selections)
}

fn of_row(event: &Event, delivery: &DeliveryFacts, table: &Table, outboxes: &Outboxes, settings: &Settings) -> Story {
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
            _ if delivery.is_unmarked => State::Unknown,
            _ if outboxes.has_relay || table.status.is_some() => State::Sent,
            _ => State::Unknown,
        },
        id: event.id().map(str::to_owned),
        key: event.key().map(<[u8]>::to_vec),
        topic: event.topic().map(str::to_owned),
        table: Some(table.key()),
        row: Some(row_columns(event, table)),
        row_key: table.key_to_store(event.row_key.as_ref(), event.id()),
        identity: Some(Identity::of_row(event, table)),
        written_ms: created_ms,
        not_before_ms: delivery.due_ms(),
        // A date whose zone is not proven gives two different times.
        times_ms: [own_time_ms, created_ms.max(delivery.due_ms()), sent_ms].into_iter().flatten().collect(),
        record,
        ..Story::default()
    };
    if story.state == State::Unknown {
        story.is_settled_by_content = !delivery.is_unmarked;
        story.reason = delivery.is_unmarked.then(|| UNMARKED.to_owned());
    }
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
