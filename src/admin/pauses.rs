//! `pause` and `resume`. Both only store the request, which the relay reads.

pub(crate) mod skip;

use std::time::{Duration, Instant};

use super::held::connect;
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::mapping::is_legal_topic;
use crate::postgres::catalog::slot::Slot;
use crate::postgres::store::dead_letters::storable;
use crate::postgres::store::pauses::{self, Pause};

const MOST_PAUSES: usize = 1000;
const POLL: Duration = Duration::from_millis(100);
/// A release of the topic may have to give up on a broker first.
const LONGEST_WAIT: Duration = Duration::from_secs(40);

fn check_topic(topic: Option<&str>) -> Result<()> {
    match topic {
        Some(topic) if !is_legal_topic(topic) => {
            Err(Error::settings(format!("--topic: {topic:?} is not a legal Kafka topic name"))
                .with_hint("Give one topic by its full name. Patterns are not taken."))
        }
        _ => Ok(()),
    }
}

/// Returns once nothing more of the topic will be sent, and says whether a relay is running.
pub(crate) async fn pause(settings: &Settings, topic: Option<&str>, reason: Option<&str>) -> Result<bool> {
    check_topic(topic)?;
    let (slot, (sql, _)) = (&settings.slot, connect(settings).await?);
    if topic.is_some() && pauses::read(&sql, slot).await?.len() >= MOST_PAUSES {
        return Err(Error::setup(format!("{MOST_PAUSES} topics are paused already, which is the limit"))
            .with_hint("Pause everything instead, with `outbox-relay pause`."));
    }
    let reason = reason.map(|reason| storable(reason, sql.server.is_utf8()));
    pauses::add(&sql, slot, topic, reason.as_deref()).await?;
    let started = Instant::now();
    // A relay reads the pauses after it has taken the slot, so one that starts from now on knows of this one.
    while Slot::read(&sql, slot).await?.is_some_and(|slot| slot.active_pid.is_some()) {
        match pauses::read(&sql, slot).await?.iter().find(|pause| pause.topic.as_deref() == topic) {
            None => return Err(Error::setup("somebody ran `outbox-relay resume` before the pause was in force")),
            Some(pause) if pause.is_in_force => {
                sql.close().await;
                return Ok(true);
            }
            Some(_) if started.elapsed() > LONGEST_WAIT => {
                return Err(Error::unavailable("the pause is stored, but the running relay has not confirmed it, and may still be sending")
                    .with_hint("A relay of an earlier release knows no pauses: upgrade it. `outbox-relay status` shows when the pause is in force."));
            }
            Some(_) => tokio::time::sleep(POLL).await,
        }
    }
    sql.close().await;
    Ok(false)
}

/// Ends the one pause that the same arguments to `pause` began. Returns whether there was one, and the pauses that remain.
pub(crate) async fn resume(settings: &Settings, topic: Option<&str>) -> Result<(bool, Vec<Pause>)> {
    check_topic(topic)?;
    let (sql, _) = connect(settings).await?;
    let was_paused = pauses::remove(&sql, &settings.slot, topic).await?;
    let remaining = pauses::read(&sql, &settings.slot).await?;
    sql.close().await;
    Ok((was_paused, remaining))
}
