//! `skip`: parks one event. The command itself parks one that is held, and asks the relay to park one that waits.

use std::time::{Duration, Instant};

use crate::admin::held::connect;
use crate::admin::status::{self, Memory};
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::pipeline::release::{self, Held};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::store::dead_letters::storable;
use crate::postgres::store::{held, skips};

const POLL: Duration = Duration::from_millis(200);
/// The relay reads requests every two seconds, and may need as long again to take the event back from Kafka's client.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub(crate) enum Skipped {
    /// With the number of its dead letter.
    Parked(i64),
    /// The request is stored, and the relay will park the event when it comes to it.
    Requested,
}

pub(crate) async fn skip(settings: &Settings, id: &str, topic: Option<&str>, reason: Option<&str>) -> Result<Skipped> {
    let (sql, _) = connect(settings).await?;
    let reason = format!("skipped by an operator{}", reason.map(|reason| format!(": {reason}")).unwrap_or_default());
    let request = Request { sql: &sql, settings, id, topic, reason: &storable(&reason, sql.server.is_utf8()) };
    if let Some(letter) = request.park_if_held().await? {
        return Ok(Skipped::Parked(letter));
    }
    let status = Box::pin(status::read(settings, &mut Memory::default())).await?;
    if status.pending() == Some(0) {
        return Err(Error::setup(format!("no event is waiting, so none with the id {id:?} can be skipped")).with_hint(
            "`outbox-relay find ID` tells what became of the event. To cancel one that is scheduled, delete its row.",
        ));
    }
    skips::add(&sql, &settings.slot, id, topic, request.reason).await?;
    let started = Instant::now();
    while status.slot.as_ref().is_some_and(|slot| slot.active_pid.is_some()) && started.elapsed() < LONGEST_WAIT {
        tokio::time::sleep(POLL).await;
        if let Some(letter) = request.park_if_held().await? {
            return Ok(Skipped::Parked(letter));
        }
    }
    Ok(Skipped::Requested)
}

struct Request<'a> {
    sql: &'a Sql,
    settings: &'a Settings,
    id: &'a str,
    topic: Option<&'a str>,
    reason: &'a str,
}

impl Request<'_> {
    /// Returns the event's dead letter, once it has one.
    async fn park_if_held(&self) -> Result<Option<i64>> {
        let Self { sql, settings, id, topic, reason } = *self;
        let mut found = held::with_id(sql, &settings.slot, id).await?;
        found.retain(|(own, _)| topic.is_none_or(|topic| topic == own));
        if let Some((other, _)) = found.iter().find(|(own, _)| *own != found[0].0) {
            return Err(Error::settings(format!(
                "topics {} and {other} each have a held event with the id {id:?}",
                found[0].0
            ))
            .with_hint("Say which is meant with --topic."));
        }
        if let Some((topic, number)) = found.first() {
            // The event is whole, so it can be parked without its table.
            let tables = Table::find_all(sql, settings).await.ok().and_then(Result::ok).unwrap_or_default();
            let source = Held { server: &sql.server, slot: &settings.slot, tables: &tables, topic };
            release::park_one(&source, *number, reason).await?;
        }
        let query = "select id from outbox_relay.dead_letters
            where slot = $1 and event_id = $2 and ($3 is null or topic = $3) order by id desc limit 1";
        let letter = sql.query_opt(query, &[&settings.slot, &id, &topic]).await?;
        Ok(letter.map(|row| row.try_get(0)).transpose()?)
    }
}
