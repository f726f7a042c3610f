//! Judges the changes to the tables and the publication that are made while the slot is held.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use pgwire_replication::Lsn;
use tokio::sync::{Mutex, watch};
use tokio_postgres::types::PgLsn;

use super::abort::Abort;
use super::state_connection::StateConnection;
use crate::config::Settings;
use crate::delivery::Restart;
use crate::delivery::audit::Passed;
use crate::delivery::changes::Baseline;
use crate::error::{Result, printable};
use crate::postgres::catalog::of_tables::FEW_TABLES;
use crate::postgres::catalog::publication::{self, Coverage};
use crate::postgres::catalog::{self, Table};
use crate::postgres::changes::{self, Case, Purpose};
use crate::postgres::store::state;
use crate::postgres::{Sql, Survey, gaps};

/// The pause after a write that had to read the WAL is this many times as long.
const PAUSE_PER_READING: u32 = 10;

struct Judged {
    /// Each table's identity and baseline, as they are stored.
    accepted: Vec<(String, Option<Baseline>)>,
    /// The catalog's version when the tables were last judged, and a snapshot from before it was last read.
    catalog: Option<CatalogVersion>,
    /// That judgement left nothing open.
    is_settled: bool,
}

#[derive(Clone)]
struct CatalogVersion {
    version: String,
    snapshot: String,
}

impl CatalogVersion {
    /// The version costs as much as the database has tables, and cannot change unless something commits.
    async fn read(sql: &Sql, earlier: Option<&Self>) -> Result<Self> {
        let snapshot: String = sql.query_one("select pg_current_snapshot()::text", &[]).await?.try_get(0)?;
        match earlier {
            Some(earlier) if earlier.snapshot == snapshot => Ok(earlier.clone()),
            _ => Ok(Self { version: publication::catalog_version(sql).await?, snapshot }),
        }
    }
}

pub(super) struct TableChanges {
    settings: Arc<Settings>,
    epoch: i64,
    judged: Mutex<Judged>,
    /// While each write has to read the WAL, the next may not come before this.
    write_at: watch::Sender<Instant>,
    /// The tables that came by a pattern and have been dropped, each with a position that is past all its rows.
    dropped: watch::Sender<BTreeMap<String, Lsn>>,
    catalog_changes: watch::Sender<()>,
}

impl TableChanges {
    pub(super) fn new(settings: &Arc<Settings>, survey: &Survey, epoch: i64) -> Self {
        let recorded = |table: &Table| {
            let state = survey.state.table(&table.key());
            state.map(|state| (state.identity.clone(), state.baseline.clone())).unwrap_or_default()
        };
        Self {
            settings: settings.clone(),
            epoch,
            judged: Mutex::new(Judged {
                accepted: survey.tables.iter().map(recorded).collect(),
                catalog: None,
                is_settled: false,
            }),
            write_at: watch::Sender::new(Instant::now()),
            dropped: watch::Sender::default(),
            catalog_changes: watch::Sender::default(),
        }
    }

    /// With patterns in `outbox.tables`, it tells of each change that may have brought a new table.
    pub(super) fn catalog_changes(&self) -> watch::Receiver<()> {
        self.catalog_changes.subscribe()
    }

    /// Fails with a gap if a table or the publication has changed in a way that may cost an event.
    pub(super) async fn judge(
        &self,
        sql: &Sql,
        survey: &Survey,
        passed: &[Option<Passed>],
        purpose: Purpose,
    ) -> Result<(), Abort> {
        let (settings, tables) = (&self.settings, &survey.tables);
        let Judged { accepted, catalog, is_settled } = &mut *self.judged.lock().await;
        if tables.len() > FEW_TABLES || !settings.table_patterns.is_empty() {
            let now = CatalogVersion::read(sql, catalog.as_ref()).await?;
            let is_same = catalog.as_ref().is_some_and(|earlier| earlier.version == now.version);
            *catalog = Some(now);
            if !is_same {
                self.catalog_changes.send_replace(());
            } else if *is_settled {
                return Ok(());
            }
        }
        *is_settled = false;
        let coverage = publication::coverage(sql, &settings.publication, tables).await?;
        let first: Vec<Baseline> = coverage.iter().map(Coverage::first_baseline).collect();
        let mut cases = Vec::new();
        for (index, (table, now)) in tables.iter().zip(&coverage).enumerate() {
            now.check_children(table)?;
            let (identity, baseline) = &accepted[index];
            let baseline = baseline.as_ref().unwrap_or(&first[index]);
            cases.push(Case { table, identity, baseline, passed: passed[index].as_ref(), now });
        }
        let started = Instant::now();
        let verdicts = changes::judge(sql, settings, &cases, purpose).await?;
        if purpose == Purpose::Write && cases.iter().any(Case::is_watched) {
            self.write_at.send_replace(started + started.elapsed() * PAUSE_PER_READING);
        }
        for (index, verdict) in verdicts.into_iter().enumerate() {
            let (table, now) = (&tables[index], &coverage[index]);
            let baseline = match verdict {
                Ok(baseline) => baseline,
                Err(_) if self.may_go(sql, table).await? => continue,
                Err(cause) => {
                    // A table that is gone, or has another name, is better told of as that.
                    if catalog::name_of(sql, table.oid).await?.as_ref() != Some(&table.name)
                        && let Ok(survey) = Survey::take(sql, settings).await
                    {
                        survey.check_presence()?;
                    }
                    return Err(gaps::gap(cause).into());
                }
            };
            if table.is_partitioned && now.is_via_root != survey.coverage[index].is_via_root {
                return Err(Abort::Restart(Restart::NewPartitionRoot));
            }
            let (identity, earlier) = &accepted[index];
            if *identity != now.identity || earlier.as_ref() != Some(&baseline) {
                if baseline.owed.len() > earlier.as_ref().map_or(0, |earlier| earlier.owed.len()) {
                    tracing::warn!(table = %table.name, "a change has hidden rows of {} from the stream; the audit sends them", table.name);
                }
                state::record_baseline(sql, &settings.slot, self.epoch, &table.key(), now, &baseline).await?;
                accepted[index] = (now.identity.clone(), Some(baseline));
            }
        }
        let is_open = |baseline: &Baseline| baseline.writers_before.is_some() || !baseline.owed.is_empty();
        let is_detaching = coverage.iter().flat_map(|now| &now.members).any(|member| member.is_detaching);
        *is_settled = !is_detaching && !accepted.iter().flat_map(|(_, baseline)| baseline).any(is_open);
        Ok(())
    }

    /// Whether a write that can wait may start.
    pub(super) fn may_write(&self, now: Instant) -> bool {
        now >= *self.write_at.borrow()
    }

    /// Whether the WAL from the stored position on can have no hidden row.
    pub(super) async fn is_unchanged(&self, sql: &Sql, survey: &Survey) -> Result<bool> {
        let coverage = publication::coverage(sql, &self.settings.publication, &survey.tables).await?;
        let is_same = |(now, (identity, baseline)): (&Coverage, &(String, Option<Baseline>))| {
            let is_as_now = |old: &Baseline| old.members == now.baseline().members && old.writers_before.is_none();
            let is_detaching = now.members.iter().any(|member| member.is_detaching);
            now.identity == *identity && baseline.as_ref().is_some_and(is_as_now) && !is_detaching
        };
        Ok(coverage.iter().zip(&self.judged.lock().await.accepted).all(is_same))
    }

    /// Whether this table came by a pattern and has been dropped, as a tenant's may be. Its events are still read and sent.
    async fn may_go(&self, sql: &Sql, table: &Table) -> Result<bool> {
        if self.dropped.borrow().contains_key(&table.key()) {
            return Ok(true);
        }
        if !catalog::patterns::is_only_matched(&self.settings, &table.name)
            || catalog::name_of(sql, table.oid).await?.is_some()
        {
            return Ok(false);
        }
        let end: PgLsn = sql.query_one("select pg_current_wal_insert_lsn()", &[]).await?.try_get(0)?;
        self.dropped.send_modify(|dropped| dropped.extend([(table.key(), Lsn(end.into()))]));
        Ok(true)
    }

    /// The dropped tables, if this position is past the rows of all.
    pub(super) fn dropped_before(&self, position: Lsn) -> Vec<String> {
        let dropped = self.dropped.borrow();
        let is_past = dropped.values().all(|end| *end <= position);
        if is_past { dropped.keys().cloned().collect() } else { Vec::new() }
    }

    /// Once this position is stored.
    pub(super) async fn forget_dropped(&self, connection: &StateConnection, position: Lsn) -> Result<()> {
        let gone = self.dropped_before(position);
        if !gone.is_empty() {
            state::replace_tables(&*connection.sql().await?, &self.settings.slot, &gone, &[]).await?;
            tracing::info!("no longer relayed, with every event delivered: {}", printable(&gone.join(", ")));
        }
        Ok(())
    }
}
