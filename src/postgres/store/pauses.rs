//! The pauses that operators have asked for: `outbox_relay.pauses`.

use std::time::{Duration, SystemTime};

use crate::delivery::Pauses;
use crate::error::{Error, Result};
use crate::postgres::Sql;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Pause {
    /// `None` pauses every topic.
    pub(crate) topic: Option<String>,
    pub(crate) reason: Option<String>,
    pub(crate) since: SystemTime,
    /// By the database's clock.
    pub(crate) age: Duration,
    /// A relay has stopped sending for it.
    pub(crate) is_in_force: bool,
}

/// Oldest first.
pub(crate) async fn read(sql: &Sql, slot: &str) -> Result<Vec<Pause>> {
    let query = "select nullif(topic, ''), reason, paused_at, date_part('epoch', now() - paused_at), is_in_force
        from outbox_relay.pauses where slot = $1 order by paused_at, topic";
    let read = |row: &tokio_postgres::Row| {
        Ok(Pause {
            topic: row.try_get(0)?,
            reason: row.try_get(1)?,
            since: row.try_get(2)?,
            age: Duration::try_from_secs_f64(row.try_get(3)?).unwrap_or_default(),
            is_in_force: row.try_get(4)?,
        })
    };
    sql.query(query, &[&slot]).await?.iter().map(read).collect()
}

pub(crate) fn in_terms_of_delivery(pauses: &[Pause]) -> Pauses {
    Pauses {
        everything: pauses.iter().any(|pause| pause.topic.is_none()),
        topics: pauses.iter().filter_map(|pause| pause.topic.clone()).collect(),
    }
}

/// Tells `pause` that it may return.
pub(crate) async fn note_in_force(sql: &Sql, slot: &str, pauses: &Pauses) -> Result<()> {
    let topics: Vec<&str> = pauses.topics.iter().map(String::as_str).chain(pauses.everything.then_some("")).collect();
    let statement =
        "update outbox_relay.pauses set is_in_force = true where slot = $1 and topic = any($2) and not is_in_force";
    sql.execute(statement, &[&slot, &topics]).await.map(drop)
}

/// A pause that is there already keeps its time, and its reason unless there is a new one.
#[cfg(feature = "cli")]
pub(crate) async fn add(sql: &Sql, slot: &str, topic: Option<&str>, reason: Option<&str>) -> Result<()> {
    let statement = "insert into outbox_relay.pauses as old (slot, topic, reason) values ($1, coalesce($2, ''), $3)
        on conflict (slot, topic) do update set reason = coalesce(excluded.reason, old.reason)";
    sql.execute(statement, &[&slot, &topic, &reason]).await.map(drop)
}

/// Returns whether there was such a pause.
#[cfg(feature = "cli")]
pub(crate) async fn remove(sql: &Sql, slot: &str, topic: Option<&str>) -> Result<bool> {
    let statement = "delete from outbox_relay.pauses where slot = $1 and topic = coalesce($2, '')";
    Ok(sql.execute(statement, &[&slot, &topic]).await? > 0)
}

/// Fails if one of these pauses covers the topic. For the commands that send events themselves.
pub(crate) fn refuse(pauses: &[Pause], topic: &str) -> Result<()> {
    match pauses.iter().find(|pause| pause.topic.as_ref().is_none_or(|paused| paused == topic)) {
        None => Ok(()),
        Some(Pause { topic: None, .. }) => {
            Err(Error::setup("all topics are paused").with_hint("Run `outbox-relay resume` first."))
        }
        Some(_) => Err(Error::setup(format!("topic {topic} is paused"))
            .with_hint(format!("Run `outbox-relay resume --topic {topic}` first."))),
    }
}
