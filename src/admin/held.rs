//! `held`: listing held events, and taking them elsewhere.

use tokio_util::sync::CancellationToken;

use crate::config::Settings;
use crate::delivery::HeldTopic;
use crate::error::{Error, ErrorKind, Result};
use crate::pipeline::Context;
use crate::pipeline::release::{self, Held};
use crate::postgres::catalog::Table;
use crate::postgres::store::{diverted, held, known_slots, migrations, pauses};
use crate::postgres::{Server, Sql};

pub(crate) struct Listed {
    pub(crate) held: HeldTopic,
    /// Of its oldest event. `None` for a topic that is only waited for.
    pub(crate) age_s: Option<i64>,
}

/// Every topic that is held or waited for.
pub(super) async fn read(sql: &Sql, slot: &str) -> Result<Vec<Listed>> {
    let mut topics = Vec::new();
    for held in held::topics(sql, slot).await? {
        topics.push(Listed { age_s: held::age_s(sql, slot, &held.topic).await?, held });
    }
    Ok(topics)
}

pub(super) async fn connect(settings: &Settings) -> Result<(Sql, Vec<Listed>)> {
    let sql = Sql::connect(settings.target()?).await?;
    migrations::require(&sql).await?;
    known_slots::require(&sql, &settings.slot).await?;
    let mut topics = read(&sql, &settings.slot).await?;
    topics.retain(|topic| topic.held.events > 0);
    Ok((sql, topics))
}

pub(crate) async fn list(settings: &Settings) -> Result<Vec<Listed>> {
    let (sql, topics) = connect(settings).await?;
    sql.close().await;
    Ok(topics)
}

/// Returns the topic's cause too.
async fn prepare(settings: &Settings, topic: &str) -> Result<(Server, Vec<Table>, String)> {
    let (sql, topics) = connect(settings).await?;
    let Some(listed) = topics.into_iter().find(|listed| listed.held.topic == topic) else {
        return Err(
            Error::setup(format!("no event of topic {topic:?} is held")).with_hint("See `outbox-relay held list`.")
        );
    };
    // The events are whole, so they can go on without their tables.
    let tables = Table::find_all(&sql, settings).await.ok().and_then(Result::ok).unwrap_or_default();
    diverted::forget_rowless(&sql, settings).await;
    let server = sql.server.clone();
    sql.close().await;
    Ok((server, tables, listed.held.cause))
}

pub(crate) async fn redirect(settings: &Settings, topic: &str, to: &str) -> Result<u64> {
    settings.rules.admit_topic(Some(to.as_bytes())).map_err(|problem| Error::settings(problem).during("--to"))?;
    let (sql, _) = connect(settings).await?;
    pauses::refuse(&pauses::read(&sql, &settings.slot).await?, to)?;
    sql.close().await;
    let (context, _) = Context::for_kafka(settings)?;
    let (server, tables, _) = prepare(settings, topic).await?;
    let held = Held { server: &server, slot: &settings.slot, tables: &tables, topic };
    release::send(&held, &context, Some(to), &CancellationToken::new(), async { Ok(()) }).await.map_err(|error| {
        let error = if error.kind() == ErrorKind::BadRecord { Error::setup(error.message()) } else { error };
        error.during("the events that were not sent are still held")
    })
}

pub(crate) async fn park(settings: &Settings, topic: &str) -> Result<u64> {
    let (server, tables, cause) = prepare(settings, topic).await?;
    release::park(&Held { server: &server, slot: &settings.slot, tables: &tables, topic }, &cause).await
}
