//! Which rows a command is about.

use super::moment::moment;
use crate::config::Settings;
use crate::error::Result;
use crate::mapping::{Content, Event, Role};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::outbox::dates::Dates;
use crate::postgres::outbox::filter::Filter;
use crate::postgres::outbox::lookup::{Lookup, Matches};

/// With nothing set, every row.
#[derive(Clone)]
pub(crate) struct Selectors {
    /// A time as Postgres reads it, or an age.
    pub(crate) since: Option<String>,
    pub(crate) until: Option<String>,
    pub(crate) topics: Vec<String>,
    pub(crate) keys: Vec<String>,
}

/// The rows that `--since` and `--until` choose.
pub(super) struct InTime {
    pub(super) dated: Filter,
    /// The rows whose date is null, if a time was given.
    pub(super) undated: Option<Filter>,
}

/// An id or a key without what a JSON converter puts around it.
pub(super) fn unwrapped(text: &[u8]) -> &[u8] {
    const MEMBER: &[u8] = br#","payload":"#;
    let has_schema = text.starts_with(br#"{"schema":"#);
    let start = if has_schema { text.windows(MEMBER.len()).position(|window| window == MEMBER) } else { None };
    let text = start.and_then(|start| text[start + MEMBER.len()..].strip_suffix(b"}")).unwrap_or(text);
    text.strip_prefix(b"\"").and_then(|text| text.strip_suffix(b"\"")).unwrap_or(text)
}

/// Whether a record's id or key is the one that a person has asked for.
pub(super) fn is_named(own: Option<&[u8]>, wanted: &str) -> bool {
    own.is_some_and(|own| own == wanted.as_bytes() || unwrapped(own) == wanted.as_bytes())
}

/// Whether that is its key or its partition key.
pub(super) fn has_key(event: &Event, wanted: &str) -> bool {
    is_named(event.key(), wanted)
        || matches!(&event.content, Content::Record(record) if is_named(record.partition_key(), wanted))
}

/// The texts of which a column must have one to give this id or key. A converter may have wrapped it, and escaped it for JSON.
pub(super) fn column_texts(wanted: &str, settings: &Settings) -> Vec<String> {
    let mut texts = vec![wanted.to_owned()];
    if settings.rules.router.is_some() {
        let bare = String::from_utf8_lossy(unwrapped(wanted.as_bytes()));
        texts.extend(serde_json::from_str(&format!("\"{bare}\"")).ok().filter(|text| text != wanted));
    }
    texts
}

impl Selectors {
    pub(super) async fn in_time(&self, sql: &Sql, table: &Table, settings: &Settings) -> Result<InTime> {
        let since = moment(sql, "--since", self.since.as_deref()).await?;
        let until = moment(sql, "--until", self.until.as_deref()).await?;
        if since.is_none() && until.is_none() {
            return Ok(InTime { dated: Filter::all(), undated: None });
        }
        let dates = Dates::read(sql, table, settings.time_zone.as_deref()).await?;
        if dates.is_zone_unknown() {
            tracing::warn!(
                "the zone of the dates in {} is unknown, so rows that fit in any zone are chosen; set outbox.time_zone",
                table.name
            );
        }
        let bounds = [since.map(|time| dates.since(&time)), until.map(|time| dates.until(&time))];
        Ok(InTime {
            dated: bounds.into_iter().flatten().fold(Filter::all(), Filter::and),
            undated: Some(dates.undated()),
        })
    }

    /// The rows that may have one of the keys. [`Self::chooses`] has the last word.
    pub(super) async fn with_keys(&self, sql: &Sql, table: &Table, settings: &Settings) -> Result<Filter> {
        if self.keys.is_empty() {
            return Ok(Filter::all());
        }
        let texts: Vec<String> = self.keys.iter().flat_map(|key| column_texts(key, settings)).collect();
        let lookup = Lookup::new(sql, table, &settings.rules, &[Role::Key, Role::PartitionKey], &texts).await?;
        Ok(match if lookup.misses_none { lookup.rows(sql).await? } else { Matches::Unknown } {
            Matches::None => Filter::none(),
            Matches::Rows(filter) => filter,
            Matches::Unknown => Filter::all(),
        })
    }

    /// Topics and keys are compared after the mapping, so they are the ones that consumers see.
    pub(super) fn chooses(&self, event: &Event) -> bool {
        (self.topics.is_empty() || self.topics.iter().any(|topic| event.topic() == Some(topic)))
            && (self.keys.is_empty() || self.keys.iter().any(|key| has_key(event, key)))
    }
}
