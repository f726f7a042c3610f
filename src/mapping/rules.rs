//! What the mapping goes by, apart from the row itself.

use std::sync::Arc;

use wildmatch::WildMatch;

use super::cloudevents::CloudEvents;
use super::database_name::{self, PLACEHOLDER};
use super::debezium::{self, Router, Routing};
use super::schemas::Schemas;
use super::{ColumnNames, Definition, Layout, Role};
use crate::error::{Error, Result};
use crate::pgoutput::Column;
use crate::raw_settings::RawSettings;

/// The settings that shape records.
#[derive(Debug, Clone)]
pub(crate) struct Rules {
    /// What `{database}` stands for.
    pub(crate) database: String,
    pub(crate) columns: ColumnNames,
    pub(crate) allowed_topics: Vec<WildMatch>,
    pub(crate) denied_topics: Vec<WildMatch>,
    /// No event may use it, whatever the guarantee: another relay may keep its progress there.
    pub(crate) progress_topic: String,
    pub(crate) lsn_header: bool,
    pub(crate) router: Option<Arc<Router>>,
    pub(crate) cloudevents: Option<CloudEvents>,
    /// Whether the relay's span takes the place of the application's in a record's `traceparent`.
    #[cfg_attr(not(any(feature = "cli", feature = "traces")), expect(dead_code, reason = "there are no spans"))]
    pub(crate) is_trace_parent: bool,
    /// Set if there is a registry.
    pub(crate) schemas: Option<Arc<Schemas>>,
}

impl Rules {
    pub(crate) fn read(raw: &mut RawSettings, has_registry: bool) -> Result<Self> {
        let mut columns = ColumnNames::new();
        for role in Role::all() {
            columns.extend(raw.string(&format!("outbox.columns.{}", role.setting()))?.map(|name| (role, name)));
        }
        let pattern = |pattern: &str| {
            if pattern
                .replace(PLACEHOLDER, "")
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"._-*?".contains(&byte))
            {
                Ok(WildMatch::new(pattern))
            } else {
                Err("expected topic names, in which * stands for any text and ? for one character".to_owned())
            }
        };
        let allowed_topics = raw.list("outbox.allowed_topics", pattern)?;
        let denied_topics = raw.list_or_none("outbox.denied_topics", pattern)?;
        let progress_topic = raw.parsed("delivery.progress_topic", |name| {
            is_legal_topic(name).then(|| name.to_owned()).ok_or_else(|| "expected a legal Kafka topic name".to_owned())
        })?;
        Ok(Self {
            database: String::new(),
            columns,
            progress_topic: progress_topic.unwrap_or_else(|| "outbox-relay.progress".to_owned()),
            allowed_topics: allowed_topics.unwrap_or_else(|| vec![WildMatch::new("*")]),
            denied_topics,
            lsn_header: raw.flag("outbox.lsn_header", false)?,
            router: debezium::read_settings(raw)?,
            cloudevents: CloudEvents::read(raw)?,
            is_trace_parent: raw.choice("traces.parent", &[("application", false), ("relay", true)])?,
            schemas: has_registry.then_some(Arc::new(Schemas::read(raw)?)),
        })
    }

    pub(crate) fn layout(&self, columns: &[Column], table: &Definition, expression_types: &[u32]) -> Result<Layout> {
        let mut layout =
            Layout::resolve(columns, &self.columns, &table.block, expression_types, self.router.is_some())?;
        let routing =
            self.router.as_ref().map(|router| Routing::new(router, table, &layout.columns, |role| layout.slot(role)));
        layout.routing = routing.transpose().map_err(Error::settings)?.map(Arc::new);
        if let Some(cloudevents) = &self.cloudevents {
            layout.date = layout.time_slot(Role::CreatedAt);
            layout.table = Some(table.name.plain());
            let is_avro = self.router.as_ref().is_some_and(|router| router.value.format == debezium::Format::Avro);
            let has_id = layout.slot(Role::Id).is_some();
            cloudevents.check_table(&table.block, has_id, is_avro || layout.value_format.is_some())?;
        }
        Ok(layout)
    }

    /// Whether a column gives the records' timestamps.
    pub(crate) fn has_own_times(&self) -> bool {
        self.router.as_ref().is_some_and(|router| router.timestamp_column.is_some())
    }

    fn is_listed(&self, patterns: &[WildMatch], topic: &str) -> bool {
        patterns.iter().any(|pattern| {
            if !pattern.pattern_chars().contains(&'{') {
                return pattern.matches(topic);
            }
            WildMatch::new(&pattern.pattern().replace(PLACEHOLDER, &database_name::in_topic(&self.database)))
                .matches(topic)
        })
    }

    /// Checks a topic against Kafka's rules for names, and against the two lists.
    pub(crate) fn admit_topic<'a>(&self, topic: Option<&'a [u8]>) -> Result<&'a str, String> {
        let topic = topic.ok_or("the topic is null")?;
        let topic = str::from_utf8(topic).ok().filter(|topic| is_legal_topic(topic)).ok_or(
            "the topic is not a legal Kafka name: 1 to 249 of the letters a-z and A-Z, digits, '.', '_' and '-'",
        )?;
        match self.is_listed(&self.allowed_topics, topic) {
            _ if topic == self.progress_topic => Err(format!("topic {topic} is reserved for progress records")),
            _ if self.is_listed(&self.denied_topics, topic) => Err(format!("topic {topic} is in outbox.denied_topics")),
            true => Ok(topic),
            false => Err(format!("topic {topic} is not in outbox.allowed_topics")),
        }
    }
}

pub(crate) fn is_legal_topic(topic: &str) -> bool {
    (1..=249).contains(&topic.len())
        && !matches!(topic, "." | "..")
        && topic.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'_' | b'-'))
}
