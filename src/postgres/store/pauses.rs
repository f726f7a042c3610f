//! The pauses that operators have asked for: `outbox_relay.pauses`.

use std::time::{Duration, SystemTime};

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
