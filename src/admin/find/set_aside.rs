//! Adds to the rows' stories what the relay has stored of their events: that they are held, parked or diverted.

use serde_json::Value;

use super::MOST_EVENTS;
use super::story::{State, Story};
use crate::admin::selectors::is_named;
use crate::admin::verify::Identity;
use crate::config::Settings;
use crate::error::Result;
use crate::mapping::Record;
use crate::postgres::Sql;
use crate::postgres::store::diverted::Outline;
use crate::postgres::store::diverted::set_aside::{self, How, SetAside, Sought};

const GUESS: &str = "That was stored without an id, so it may be about another event with the same topic and key.";

/// With `has_other_rows`, an event that fits none of the stories may still have a row.
pub(super) async fn add_set_aside(
    sql: &Sql,
    settings: &Settings,
    wanted: &str,
    has_other_rows: bool,
    stories: &mut Vec<Story>,
) -> Result<()> {
    let events =
        set_aside::find(sql, &settings.slot, &sought(settings, wanted, stories), 10 * MOST_EVENTS as i64).await?;
    let row_count = stories.len();
    let mut is_certain = vec![false; row_count];
    for event in events {
        let SetAside { table, id, topic, key, .. } = &event;
        let outline =
            Outline { table: table.as_deref(), id: id.as_deref(), topic: topic.as_deref(), key: key.as_deref() };
        let identity = Identity::new(&outline, event.row_key.as_ref());
        let fitting = |fits: &dyn Fn(&Story, Identity) -> bool| -> Vec<usize> {
            (0..stories.len())
                .filter(|&index| stories[index].identity.is_some_and(|own| fits(&stories[index], own)))
                .collect()
        };
        let has_value = |story: &Story| {
            event.value.is_some() && story.record.as_ref().and_then(Record::value) == event.value.as_deref()
        };
        let mut owners = fitting(&|story, own| own.is_same(identity) || own.may_be_same(identity) && has_value(story));
        let mut candidates = fitting(&|_, own| own.may_be_same(identity));
        candidates.retain(|&index| index < row_count && owners.is_empty());
        let is_wanted = id.as_deref() == Some(wanted)
            || is_named(key.as_deref(), wanted)
            || is_named(event.partition_key.as_deref(), wanted)
            || key.as_deref() == Some(Value::from(wanted).to_string().as_bytes());
        if owners.is_empty() && candidates.is_empty() && is_wanted && !has_other_rows {
            owners.push(stories.len());
            is_certain.push(true);
            let (table, id, topic, key) = (table.clone(), id.clone(), topic.clone(), key.clone());
            stories.push(Story { table, id, topic, key, identity: Some(identity), ..Story::default() });
        }
        for index in owners {
            is_certain[index] = true;
            apply(&event, &mut stories[index]);
        }
        for index in candidates.into_iter().filter(|&index| !is_certain[index]) {
            apply_as_guess(&event, &mut stories[index]);
        }
    }
    Ok(())
}

fn sought(settings: &Settings, wanted: &str, stories: &[Story]) -> Sought {
    let mut sought = Sought { ids: vec![wanted.to_owned()], keys: vec![wanted.into()], ..Sought::default() };
    if settings.rules.router.is_some() {
        sought.keys.push(Value::from(wanted).to_string().into());
    }
    for story in stories {
        sought.ids.extend(story.id.clone());
        sought.row_keys.extend(story.row_key.clone());
        match &story.key {
            Some(key) => sought.keys_without_id.push(key.clone()),
            None => sought.topics_without_id.extend(story.topic.clone().filter(|topic| !topic.contains('\0'))),
        }
    }
    sought
}

fn apply(event: &SetAside, story: &mut Story) {
    story.written_ms = story.written_ms.or(event.written_ms);
    story.times_ms.extend(event.written_ms.into_iter().chain(event.at_ms));
    story.is_settled_by_content = false;
    story.is_guessed = false;
    match &event.how {
        How::Parked { letter, .. } => story.dead_letter = Some(*letter),
        How::Sent(to) => drop(story.topics.insert(to.clone())),
        How::Discarded | How::Held { .. } => {}
    }
    (story.state, story.reason) = state_and_reason(&event.how, story);
}

/// For an event that may be another row's. It is no proof that this row was sent, and this row no longer counts as sent
/// unless Kafka has a copy.
fn apply_as_guess(event: &SetAside, story: &mut Story) {
    story.times_ms.extend(event.at_ms);
    if let How::Sent(to) = &event.how {
        story.topics.insert(to.clone());
        if story.state == State::Sent && story.reason.is_none() {
            story.reason = state_and_reason(&event.how, story).1.map(|reason| format!("{reason} {GUESS}"));
        }
    } else if story.is_guessed
        || matches!(story.state, State::Sent | State::Unknown)
        || story.state == State::Parked && matches!(event.how, How::Discarded)
    {
        let (state, reason) = state_and_reason(&event.how, story);
        story.is_settled_by_content |= story.state == State::Sent;
        story.state = state;
        story.reason = Some(
            reason.map_or_else(|| GUESS.to_owned(), |reason| format!("{}. {GUESS}", reason.trim_end_matches('.'))),
        );
        story.is_guessed = true;
    }
}

fn state_and_reason(how: &How, story: &Story) -> (State, Option<String>) {
    match how {
        How::Discarded => (State::Discarded, Some("Its dead letter was discarded.".to_owned())),
        How::Held { cause } => (State::Held, cause.clone()),
        How::Parked { error, .. } => (State::Parked, Some(error.clone())),
        How::Sent(to) if story.topic.as_ref() != Some(to) && !to.is_empty() => {
            (State::Sent, Some(format!("It was redirected to topic {to}.")))
        }
        How::Sent(_) => (State::Sent, Some("It was parked, and then retried.".to_owned())),
    }
}
