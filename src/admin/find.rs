//! `find`: the story of one event. Postgres tells its row and its state, and so where and when to look in Kafka.

mod copies;
mod rows;
mod set_aside;
mod story;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::story::{State, Story};
use super::moment::moment;
use super::selectors::unwrapped;
use super::verify::{Outboxes, is_of_database};
use crate::config::Settings;
use crate::error::{Error, Result, printable};
use crate::mapping::types;
use crate::postgres::Sql;
use crate::postgres::store::destinations::TopicSource;
use crate::sink::kafka::Cluster;
use crate::telemetry::Health;

/// A key may be that of very many events.
const MOST_EVENTS: usize = 20;
/// For an event that has no row to tell its topic.
const MOST_LIKELY_TOPICS: usize = 5;

#[derive(Clone)]
pub(crate) struct Find {
    pub(crate) id_or_key: String,
    /// Searched as well as those that Postgres leads to.
    pub(crate) topics: Vec<String>,
    /// A time as Postgres reads it, or an age. The search in Kafka starts there too.
    pub(crate) around: Option<String>,
    /// It takes as long as it needs.
    pub(crate) is_thorough: bool,
    /// Other databases may feed the same topics.
    pub(crate) is_in_fleet: bool,
}

impl Find {
    /// In backticks, and fit to be pasted into a shell.
    fn verify_command(&self, settings: &Settings, flag: &str, value: &str) -> String {
        let database = if self.is_in_fleet { shell_flag("database", &settings.rules.database) } else { String::new() };
        format!("`outbox-relay verify{database}{}`", shell_flag(flag, value))
    }

    /// By the event's key if that can be typed, and otherwise by its topic.
    fn verify_command_for(&self, settings: &Settings, story: &Story) -> String {
        let key = story.key.as_deref().map(|key| if settings.rules.router.is_some() { unwrapped(key) } else { key });
        match key.and_then(|key| str::from_utf8(key).ok()).filter(|key| key.len() <= 250 && printable(key) == *key) {
            Some(key) => self.verify_command(settings, "key", key),
            None => self.verify_command(settings, "topic", story.topic.as_deref().unwrap_or_default()),
        }
    }
}

fn shell_flag(flag: &str, value: &str) -> String {
    if value.starts_with(|first: char| first.is_ascii_alphanumeric())
        && value.chars().all(|character| character.is_ascii_alphanumeric() || "-_.:/".contains(character))
    {
        format!(" --{flag} {value}")
    } else {
        format!(" --{flag}='{}'", value.replace('\'', r"'\''"))
    }
}

#[derive(Default)]
pub(crate) struct Found {
    /// The one with that id first, and then the newest.
    pub(crate) events: Vec<Story>,
    /// For each table, a sentence that says by which columns.
    pub(crate) searched: Vec<String>,
    /// In sentences.
    pub(crate) not_searched: Vec<String>,
}

pub(crate) async fn find(settings: &Settings, request: &Find) -> Result<Found> {
    let settings = &settings.without_registering();
    if let Some(schemas) = &settings.rules.schemas {
        schemas.allow_deferral();
    }
    let sql = Sql::connect(settings.target()?).await?.giving_way(Duration::MAX).await?;
    let mut around_ms = None;
    if let Some(time) = moment(&sql, "--around", request.around.as_deref()).await? {
        let query = "select case when isfinite(t) then (extract(epoch from t) * 1000)::bigint end from cast($1 as timestamptz) as t";
        around_ms = sql.query_one(query, &[&time]).await?.try_get(0)?;
    }
    let mut outboxes = Outboxes::open(&sql, settings).await?;
    // What Postgres knows is worth telling while Kafka is down, too.
    let mut cluster = Cluster::new(settings, &Health::quiet()).map(Arc::new);
    if let Ok(known) = &cluster
        && let Err(error) = outboxes.identify(known).await
    {
        cluster = Err(error);
    }
    let mut found = rows::find(&sql, settings, &outboxes, request).await?;
    for story in &mut found.events {
        let names_database = story.topic.as_ref().is_some_and(|topic| is_of_database(topic, &settings.rules));
        story.has_shared_id =
            request.is_in_fleet && !names_database && !story.id.as_deref().is_some_and(types::is_uuid);
    }
    let mut request = request.clone();
    // A row that has it for a primary key does not rule out a deleted one that had it for a key.
    let is_by_primary_key = |story: &Story| story.is_named && story.id.is_none();
    if found.events.iter().all(is_by_primary_key) && request.topics.is_empty() {
        request.topics = likely_topics(&sql, settings, &outboxes).await?;
        let topics = match request.topics.as_slice() {
            [] => "Kafka, since no row tells the topic".to_owned(),
            topics => format!("Topics other than {} (searched because the newest rows use them)", topics.join(", ")),
        };
        if found.events.is_empty() {
            found.not_searched.push(format!("{topics}. If the event's row was deleted, add --topic."));
        }
    }
    sql.close().await;

    match cluster {
        Ok(cluster) => {
            let (request, partitioner) = (request.clone(), settings.kafka.partitioner);
            let search = move || {
                copies::find(&cluster, &request, around_ms, partitioner, &mut found);
                found
            };
            let joined = tokio::task::spawn_blocking(search).await;
            found = joined.map_err(|error| Error::unavailable(format!("reading kafka failed: {error}")))?;
        }
        Err(error) => found.not_searched.push(format!("Kafka: {}", error.message())),
    }
    for story in &mut found.events {
        let command = request.verify_command_for(settings, story);
        story.doubt_copies(&settings.rules.database, &command);
        let lacks_copy = story.copies.is_empty() && matches!(story.state, State::Sent | State::Unknown);
        story.verify_command = lacks_copy.then_some(command);
    }
    found.events.sort_by_key(|story| story.rank(&request.id_or_key));
    Ok(found)
}

async fn likely_topics(sql: &Sql, settings: &Settings, outboxes: &Outboxes) -> Result<Vec<String>> {
    let mut topics = Vec::new();
    for selection in &outboxes.selections {
        let most @ 1.. = MOST_LIKELY_TOPICS - topics.len() else { break };
        let source = TopicSource::of(&selection.table, &settings.rules);
        for topic in source.recent_topics(sql, &selection.table, most).await? {
            if settings.rules.admit_topic(Some(topic.as_bytes())).is_ok() && !topics.contains(&topic) {
                topics.push(topic);
            }
        }
    }
    Ok(topics)
}
