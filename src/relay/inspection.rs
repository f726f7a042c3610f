//! The regular check of everything that can go wrong without the stream saying so, and of what operators have asked for.

use std::time::{Duration, Instant};

use super::abort::Abort;
use super::slot_state::SlotState;
use super::upkeep::Checks;
use crate::delivery::bottleneck::Bottleneck;
use crate::delivery::{HeldTopic, Pauses, Skips};
use crate::error::Result;
use crate::postgres::Sql;
use crate::postgres::catalog::slot::Slot;
use crate::postgres::catalog::walsender::{self, Walsender};
use crate::postgres::store::dead_letters::{self, storable};
use crate::postgres::store::pauses::{self, Pause};
use crate::postgres::store::{cleanup_blockers, held, reports, scheduled, skips, state};
use crate::telemetry::metrics;

/// While nothing commits and the relay has nothing new to say, this is how often it does the costly part all the same.
const QUIET_INTERVAL: Duration = Duration::from_secs(60);

/// A topic that is held or waited for.
pub(super) struct TopicTrouble {
    pub(super) topic: String,
    pub(super) cause: String,
    /// Whether all events wait for it.
    pub(super) is_awaited: bool,
}

/// What the relay leaves in Postgres for `status`, `check` and `pause`.
pub(super) struct Report {
    pub(super) troubles: Vec<String>,
    pub(super) topics: Vec<TopicTrouble>,
    pub(super) bottleneck: Option<Bottleneck>,
    pub(super) pauses_in_force: Option<Pauses>,
}

/// What one inspection leaves for the next.
#[derive(Clone, Default)]
pub(super) struct Memory {
    /// When the dead letters and the scheduled events may next be counted.
    count_at: Option<Instant>,
    /// The snapshot under which the publication was last checked, and when.
    checked: Option<(String, Instant)>,
    told: Option<(Vec<String>, Option<Bottleneck>)>,
}

pub(super) struct Inspection {
    pub(super) slot: Slot,
    pub(super) walsender: Walsender,
    pub(super) standby_facts: (bool, u64),
    pub(super) cleanup_blockers: Vec<String>,
    /// The topics that have held events.
    pub(super) held: Vec<HeldTopic>,
    pub(super) pauses: Vec<Pause>,
    pub(super) skips: Skips,
    pub(super) is_handed_over: bool,
    /// It changes with every commit on the server.
    snapshot: String,
    /// In this database, by the server's statistics.
    pub(super) written_rows: i64,
    pub(super) memory: Memory,
}

pub(super) async fn inspect(
    state: &SlotState,
    report: Report,
    memory: Memory,
    checks: Checks,
) -> Result<Inspection, Abort> {
    let (name, sql) = (&state.settings.slot, state.connection.sql().await?);
    // On an idle database this is the relay's only transaction. It writes nothing, so a relay that freezes in it locks no row.
    sql.begin(&["statement_timeout = '10s'", "idle_in_transaction_session_timeout = '20s'"]).await?;
    let outcome = read(state, &sql, memory, checks).await;
    sql.rollback().await?;
    let mut found = outcome?;

    let is_quiet = |(snapshot, at): &(String, Instant)| *snapshot == found.snapshot && at.elapsed() < QUIET_INTERVAL;
    let is_quiet = !checks.are_due || found.memory.checked.as_ref().is_some_and(is_quiet);
    let news = (report.troubles, report.bottleneck);
    // The troubles are not stored if the row is locked just then, so they are told again after each commit.
    if !is_quiet || found.memory.told.as_ref() != Some(&news) {
        reports::tell_troubles(&sql, name, Some(state.epoch), &news.0).await?;
    }
    if found.memory.told.as_ref().is_none_or(|told| told.1 != news.1) {
        reports::tell_bottleneck(&sql, name, state.epoch, news.1).await?;
    }
    found.memory.told = Some(news);
    store_causes(&sql, name, report.topics, &found.held).await?;
    found.held.retain(|topic| topic.events > 0);
    if let Some(in_force) = report.pauses_in_force
        && found.pauses.iter().any(|pause| !pause.is_in_force)
    {
        pauses::note_in_force(&sql, name, &in_force).await?;
    }
    drop(sql);
    if !is_quiet {
        state.check_publication().await?;
        found.memory.checked = Some((found.snapshot.clone(), Instant::now()));
    }
    Ok(found)
}

async fn read(state: &SlotState, sql: &Sql, mut memory: Memory, checks: Checks) -> Result<Inspection> {
    let name = &state.settings.slot;
    let slot = state.connection.slot(sql).await?;
    let (held, pauses) = update_gauges(sql, name, &slot, &mut memory).await?;
    let cleanup_blockers = cleanup_blockers::present(sql, &state.settings).await?;
    let activity = sql.query_one(include_str!("activity.sql"), &[&checks.follow_written_rows]).await?;
    Ok(Inspection {
        slot,
        walsender: Walsender::read(sql, state.connection.walsender_pid).await?,
        standby_facts: walsender::standby_facts(sql).await?,
        cleanup_blockers: cleanup_blockers.into_iter().map(|(text, _)| text).collect(),
        held,
        pauses,
        skips: skips::read(sql, name).await?,
        is_handed_over: state::handover::has_left(sql, name).await?,
        snapshot: activity.try_get("snapshot")?,
        written_rows: activity.try_get("written_rows")?,
        memory,
    })
}

/// Writes only if something has changed.
async fn store_causes(sql: &Sql, slot: &str, troubles: Vec<TopicTrouble>, held: &[HeldTopic]) -> Result<()> {
    // A stored topic without events means that the relay waits for it. So a topic that was just released is left out.
    let has_events = |topic: &str| held.iter().any(|held| held.topic == topic && held.events > 0);
    let told = troubles.into_iter().filter(|trouble| trouble.is_awaited || has_events(&trouble.topic));
    let causes: Vec<(String, String)> = told.map(|trouble| (trouble.topic, trouble.cause)).collect();
    let is_noted = |(topic, cause): &(String, String)| {
        held.iter().any(|held| held.topic == *topic && held.cause == storable(cause, sql.server.is_utf8()))
    };
    let is_stale = |held: &HeldTopic| held.events == 0 && causes.iter().all(|(topic, _)| *topic != held.topic);
    if !causes.iter().all(is_noted) || held.iter().any(is_stale) {
        held::note_causes(sql, slot, &causes).await?;
    }
    Ok(())
}

/// A standby keeps these up to date too. Returns the topics that are held or waited for, and the pauses.
pub(super) async fn update_gauges(
    sql: &Sql,
    name: &str,
    slot: &Slot,
    memory: &mut Memory,
) -> Result<(Vec<HeldTopic>, Vec<Pause>)> {
    /// With very many dead letters or scheduled events, counting them is real work. The pause is this many times as long.
    const PAUSE_PER_COUNT: u32 = 100;
    let started = Instant::now();
    if memory.count_at.is_none_or(|at| started >= at) {
        metrics::set_parked(dead_letters::count(sql, name).await?);
        metrics::set_scheduled(scheduled::count(sql, name).await?);
        memory.count_at = Some(started + (started.elapsed() * PAUSE_PER_COUNT).min(Duration::from_secs(30)));
    }
    metrics::set_slot(slot.lag_bytes, slot.retained_bytes, slot.headroom_bytes);
    let (held, pauses) = (held::topics(sql, name).await?, pauses::read(sql, name).await?);
    metrics::set_paused(pauses.len(), pauses.first().map_or(Duration::ZERO, |oldest| oldest.age));
    // The alert on held events is for sick topics. A pause has its own.
    let sick = || held.iter().filter(|held| pauses.iter().all(|pause| pause.topic.as_ref() != Some(&held.topic)));
    metrics::set_held(sick().map(|topic| topic.events).sum(), sick().map(|topic| topic.bytes).sum());
    Ok((held, pauses))
}
