//! `status`: how far the relay has come, from Postgres alone.

use std::time::{Duration, SystemTime};

use pgwire_replication::Lsn;

use super::held::{self, Listed};
use crate::config::Settings;
use crate::delivery::bottleneck::Bottleneck;
use crate::error::Result;
use crate::postgres::catalog::slot::Slot;
use crate::postgres::connect::blockers::{self, naming_blockers};
use crate::postgres::outbox::owed_wal::OwedWal;
use crate::postgres::outbox::{pending, schedule};
use crate::postgres::store::pauses::{self, Pause};
use crate::postgres::store::reports::{self, Pace, Report};
use crate::postgres::store::{cleanup_blockers, dead_letters};
use crate::postgres::{Sql, Survey};

/// A relay at work is never further behind than this for long.
const USUAL_LAG_BYTES: i64 = 1 << 20;

pub(crate) struct Status {
    pub(crate) database: String,
    pub(crate) state: &'static str,
    pub(crate) explanation: String,
    pub(crate) slot: Option<Slot>,
    pub(crate) tables: Vec<TableStatus>,
    /// The logical messages that are owed. `None` if that is not known.
    pub(crate) messages: Option<i64>,
    pub(crate) dead_letters: i64,
    pub(crate) held: Vec<Listed>,
    /// What holds the horizon or retention back.
    pub(crate) cleanup_blockers: Vec<String>,
    /// The causes that the running relay's `/readyz` gives.
    pub(crate) troubles: Vec<String>,
    pub(crate) rates: Rates,
    /// What limits the running relay, if it is behind.
    pub(crate) bottleneck: Option<Bottleneck>,
    pub(crate) pauses: Vec<Pause>,
    /// The events whose time has not come, and the first such time. They are not pending.
    pub(crate) scheduled: (i64, Option<SystemTime>),
}

pub(crate) struct TableStatus {
    pub(crate) name: String,
    /// `None` if events may be owed whose rows are gone.
    pub(crate) pending: Option<i64>,
    pub(crate) is_resend_owed: bool,
}

/// In events a second, over the last few seconds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Rates {
    pub(crate) settled: f64,
    pub(crate) written: f64,
}

impl Status {
    pub(crate) fn pending(&self) -> Option<i64> {
        self.tables.iter().map(|table| table.pending).chain([self.messages]).sum()
    }

    /// `None` if, at these rates, it never does, if held events wait for their topic, or if what is pending is not known.
    pub(crate) fn catch_up_s(&self) -> Option<u64> {
        let pending = self.pending()?;
        if pending == 0 {
            return Some(0);
        }
        if self.held.iter().any(|topic| topic.held.events > 0) {
            return None;
        }
        let gain = self.rates.settled - self.rates.written;
        (gain > 0.0).then(|| (pending as f64 / gain).ceil() as u64)
    }
}

/// What a watch keeps between two readings, so that it does not decode the same WAL again.
#[derive(Default)]
pub(crate) struct Memory(Option<(WalSpan, OwedWal)>);

/// The slot's position, the relay's, and the bytes from the first to the end.
type WalSpan = (Option<Lsn>, Option<Lsn>, Option<i64>);

impl Memory {
    async fn owed_wal(&mut self, sql: &Sql, settings: &Settings, survey: &Survey) -> Result<Option<OwedWal>> {
        let Some(slot) = &survey.slot else { return Ok(None) };
        let span = (slot.confirmed, survey.state.position, slot.lag_bytes);
        if self.0.as_ref().is_none_or(|(known, _)| *known != span) {
            self.0 = OwedWal::read(sql, settings, slot, survey.state.position).await?.map(|wal| (span, wal));
        }
        Ok(self.0.as_ref().map(|(_, wal)| wal.clone()))
    }
}

struct Counter<'a> {
    sql: &'a Sql,
    settings: &'a Settings,
    survey: &'a Survey,
    has_held: bool,
    since_xid: Option<u64>,
    /// Without the WAL, the rows are taken for all that is owed.
    trusts_rows: bool,
}

impl Counter<'_> {
    /// Also gives how many of the pending rows are new.
    async fn count(&self, wal: Option<&OwedWal>) -> Result<(Vec<TableStatus>, i64)> {
        let Self { sql, settings, survey, .. } = *self;
        let mut tables = Vec::new();
        let mut new_rows = 0;
        for table in &survey.tables {
            let state = survey.state.table(&table.key());
            let own_state = state.filter(|state| state.is_of(table));
            let pending = pending::count(sql, table, own_state, self.has_held, self.since_xid).await?;
            new_rows += pending.new_rows;
            let is_whole = match wal {
                Some(wal) => {
                    pending::accounts_for(
                        sql,
                        table,
                        own_state,
                        wal.inserts_into(table.oid),
                        pending.rows + pending.early_rows,
                    )
                    .await?
                }
                None if self.trusts_rows => true,
                None => {
                    pending.rows + pending.early_rows > 0
                        && (settings.retention.is_some() || !pending::has_deletions(sql, table).await?)
                }
            };
            let is_resend_owed = state.is_some_and(|state| state.resend_after.is_some());
            tables.push(TableStatus {
                name: table.key(),
                pending: (is_whole && !survey.awaits_handover()).then_some(pending.rows),
                is_resend_owed,
            });
        }
        Ok((tables, new_rows))
    }
}

pub(crate) async fn read(settings: &Settings, memory: &mut Memory) -> Result<Status> {
    let sql = Sql::connect(settings.target()?).await?.with_settings(["lock_timeout = '10s'"]).await?;
    let survey = naming_blockers(&sql, blockers::warn, Survey::take(&sql, settings)).await?;
    let sql = sql.giving_way(Duration::from_secs(10)).await?;
    let gap = survey.gap(settings);
    if gap.is_none() {
        survey.check_tables(settings)?;
    }
    let holder = survey.slot.as_ref().and_then(|slot| slot.active_pid);
    let Report { pace, troubles, bottleneck } = reports::read(&sql, &settings.slot, holder.is_some()).await?;
    let held = held::read(&sql, &settings.slot).await?;
    let has_held = held.iter().any(|topic| topic.held.events > 0);
    let lag_bytes = survey.slot.as_ref().and_then(|slot| slot.lag_bytes);
    let keeps_up = holder.is_some() && troubles.is_empty() && lag_bytes.is_some_and(|lag| lag <= USUAL_LAG_BYTES);
    let counter = Counter {
        sql: &sql,
        settings,
        survey: &survey,
        has_held,
        since_xid: pace.map(|(pace, _)| pace.since_xid),
        // After a gap, the rows are all that can still be sent.
        trusts_rows: keeps_up || gap.is_some(),
    };
    // The WAL comes first, so that the tables have whatever rows are left of its inserts. It costs the server some work, so
    // behind a relay that keeps up it is read only before saying that nothing is owed.
    let mut wal = if keeps_up { None } else { memory.owed_wal(&sql, settings, &survey).await? };
    let (mut tables, mut new_rows) = counter.count(wal.as_ref()).await?;
    if keeps_up && tables.iter().all(|table| table.pending == Some(0)) {
        wal = memory.owed_wal(&sql, settings, &survey).await?;
        if wal.as_ref().is_some_and(|wal| !wal.is_empty()) {
            (tables, new_rows) = counter.count(wal.as_ref()).await?;
        }
    }
    let messages = wal.map(|wal| wal.messages()).or((keeps_up || !settings.logical_messages).then_some(0));
    let dead_letters = dead_letters::count(&sql, &settings.slot).await?;
    let cleanup_blockers = cleanup_blockers::lasting(&sql, settings).await?;
    let pauses = pauses::read(&sql, &settings.slot).await?;
    let mut scheduled = (0, None);
    for table in &survey.tables {
        let (events, first) = schedule::waiting(&sql, table).await?;
        scheduled = (scheduled.0 + events, first.into_iter().chain(scheduled.1).min());
    }
    let database = sql.server.route.target.database.clone();
    sql.close().await;

    let owes_resend = tables.iter().any(|table| table.is_resend_owed);
    let (state, explanation) = match (gap, holder) {
        _ if let Some(wait) = survey.handover_wait() => ("handover", wait.one_line()),
        (Some(gap), _) => ("gap", gap.one_line()),
        (None, Some(pid)) if owes_resend => ("resending", format!("postgres process {pid} holds the slot")),
        (None, Some(pid)) => ("streaming", format!("postgres process {pid} holds the slot")),
        (None, None) if owes_resend => {
            ("stopped", "no relay holds the slot; the next run starts with a resend".to_owned())
        }
        (None, None) => ("stopped", "no relay holds the slot".to_owned()),
    };
    let rates = |(Pace { events, seconds, .. }, age_s): (Pace, f64)| Rates {
        settled: events as f64 / seconds,
        written: new_rows as f64 / (seconds + age_s.max(0.0)),
    };
    let rates = pace.map(rates).unwrap_or_default();
    Ok(Status {
        database,
        bottleneck,
        pauses,
        scheduled,
        state,
        explanation,
        slot: survey.slot,
        tables,
        messages,
        dead_letters,
        held,
        cleanup_blockers,
        troubles,
        rates,
    })
}
