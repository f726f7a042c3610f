//! The relay's own record of each slot: `outbox_relay.slots` and `outbox_relay.tables`.

pub(crate) mod handover;
mod resend_since;

use pgwire_replication::Lsn;
use postgres_protocol::escape::escape_literal;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::PgLsn;

pub(crate) use self::resend_since::ResendSince;
use super::reports::Pace;
use crate::config::Settings;
use crate::delivery::audit::Passed;
use crate::delivery::changes::Baseline;
use crate::delivery::tally::Tallied;
use crate::delivery::{Sample, StateWrite};
use crate::error::{Error, Result};
use crate::mapping::ColumnNames;
use crate::mapping::table::continuity;
use crate::postgres::catalog::publication::Coverage;
use crate::postgres::catalog::{Table, publication, slot};
use crate::postgres::connect::Parameter;
use crate::postgres::connect::grants::{grant_state, if_denied};
use crate::postgres::{Replication, Sql};

/// With more, a write of the state leaves the rows of quiet tables alone.
const MOST_TABLES_WRITTEN_WHOLE: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SlotOrigin {
    /// `init` set out to make the slot and has not finished.
    Making,
    Own,
    /// Another program made it, so its publication may be younger than it is.
    Adopted,
}

impl SlotOrigin {
    fn word(self) -> &'static str {
        match self {
            Self::Making => "making",
            Self::Own => "own",
            Self::Adopted => "adopted",
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct State {
    pub(crate) origin: SlotOrigin,
    pub(crate) publication: String,
    pub(crate) publication_oid: Option<u32>,
    pub(crate) system_identifier: i64,
    pub(crate) position: Option<Lsn>,
    pub(crate) gap: Option<String>,
    pub(crate) tables: Vec<TableState>,
}

#[derive(Debug, Clone)]
pub(crate) struct TableState {
    pub(crate) slot: String,
    pub(crate) name: String,
    pub(crate) identity: String,
    /// `None` if an earlier release stored the state.
    pub(crate) baseline: Option<Baseline>,
    pub(crate) marks: bool,
    /// `None` also if it is void.
    pub(crate) horizon: Option<i64>,
    pub(crate) resend_after: Option<i64>,
    /// Only while a resend is owed.
    pub(crate) resend_since: Option<ResendSince>,
    /// Empty if they are not known.
    pub(crate) roles: ColumnNames,
    /// `None` also if a relay has run since that did not audit.
    pub(crate) passed: Option<Passed>,
    /// The resend's bookmark, as it is stored. Only a state write stores it and the
    /// tally, so any other change to the table's state voids both.
    pub(crate) bookmark: Option<String>,
    pub(crate) tally: Tallied,
}

impl State {
    /// The state of a slot that has no tables and no position yet.
    pub(crate) fn new(sql: &Sql, settings: &Settings, origin: SlotOrigin) -> Self {
        Self {
            origin,
            publication: settings.publication.clone(),
            publication_oid: None,
            system_identifier: sql.server.system_identifier,
            position: None,
            gap: None,
            tables: Vec::new(),
        }
    }

    pub(crate) async fn read(sql: &Sql, slot: &str) -> Result<Option<Self>> {
        let row = sql.query_opt("select * from outbox_relay.slots where slot = $1", &[&slot]).await;
        let Some(row) = row.map_err(|error| if_denied(error, || grant_state(sql)))? else { return Ok(None) };
        let word: &str = row.try_get("origin")?;
        let origin = [SlotOrigin::Making, SlotOrigin::Adopted].into_iter().find(|origin| origin.word() == word);
        Ok(Some(Self {
            origin: origin.unwrap_or(SlotOrigin::Own),
            publication: row.try_get("publication")?,
            publication_oid: row.try_get("publication_oid")?,
            system_identifier: row.try_get("system_identifier")?,
            position: row.try_get::<_, Option<PgLsn>>("position")?.map(|lsn| Lsn(lsn.into())),
            gap: row.try_get("gap")?,
            tables: all_tables(sql).await?.into_iter().filter(|table| table.slot == slot).collect(),
        }))
    }

    pub(crate) fn table(&self, key: &str) -> Option<&TableState> {
        self.tables.iter().find(|table| table.name == key)
    }

    /// Stores all of it, and raises the epoch so that a relay working from the old state starts over.
    pub(crate) async fn save(&self, sql: &Sql, slot: &str) -> Result<()> {
        sql.begin(&[]).await?;
        self.replace(sql, slot).await?;
        sql.commit().await
    }

    /// The same, within the caller's transaction.
    pub(crate) async fn replace(&self, sql: &Sql, slot: &str) -> Result<()> {
        let grant = grant_state(sql);
        let saved = async {
            let upsert = "insert into outbox_relay.slots as old (slot, origin, publication, publication_oid, system_identifier, position, gap)
                values ($1, $2, $3, $4, $5, $6, $7)
                on conflict (slot) do update set origin = $2, publication = $3, publication_oid = $4, system_identifier = $5,
                    position = $6, gap = $7, shared_position = null, shared_horizon = null, epoch = old.epoch + 1, updated_at = now()";
            let origin = self.origin.word();
            let position = self.position.map(|lsn| PgLsn::from(lsn.0));
            sql.execute(
                upsert,
                &[
                    &slot,
                    &origin,
                    &self.publication,
                    &self.publication_oid,
                    &self.system_identifier,
                    &position,
                    &self.gap,
                ],
            )
            .await?;
            sql.execute("delete from outbox_relay.tables where slot = $1", &[&slot]).await?;
            for table in &self.tables {
                table.insert(sql).await?;
            }
            Ok(())
        };
        saved.await.map_err(|error| explain_write(error, grant))
    }
}

impl TableState {
    /// Whether this is the state of that very table, and not of another that had its name.
    pub(crate) fn is_of(&self, table: &Table) -> bool {
        publication::table_oid(&self.identity) == Some(table.oid)
    }

    async fn insert(&self, sql: &Sql) -> Result<()> {
        let insert = "insert into outbox_relay.tables
                (slot, table_name, identity, marks, horizon, resend_after, roles, audit, audit_position, standing, resend_since)
            select slot, $2, $3, $4, $5::bigint::text::xid8, $6::bigint::text::xid8, $7, $8, position, $9, $10
            from outbox_relay.slots where slot = $1";
        let Self { slot, name, identity, marks, horizon, resend_after, .. } = self;
        let roles = continuity::encode(&self.roles);
        let audit = self.passed.as_ref().map(Passed::encode);
        let baseline = self.baseline.as_ref().map(Baseline::encode);
        let since = self.resend_since.as_ref().map(ResendSince::encode);
        sql.execute(insert, &[slot, name, identity, marks, horizon, resend_after, &roles, &audit, &baseline, &since])
            .await
            .map(drop)
    }
}

/// Carries a table's state, dead letters and held events over to its new name.
pub(crate) async fn rename_table(sql: &Sql, slot: &str, old: &str, new: &str) -> Result<()> {
    let statement =
        "with letters as (update outbox_relay.dead_letters set table_name = $3 where slot = $1 and table_name = $2),
            held as (update outbox_relay.held_events set table_name = $3 where slot = $1 and table_name = $2),
            diverted as (update outbox_relay.diverted_events set table_name = $3 where slot = $1 and table_name = $2),
            unsent as (update outbox_relay.unsent_rows set table_name = $3 where slot = $1 and table_name = $2)
        update outbox_relay.tables set table_name = $3 where slot = $1 and table_name = $2";
    sql.execute(statement, &[&slot, &old, &new]).await.map(drop).map_err(|error| explain_write(error, grant_state(sql)))
}

/// Takes the changes to a table and its publication for granted from now on, if the epoch is still the current one.
pub(crate) async fn record_baseline(
    sql: &Sql,
    slot: &str,
    epoch: i64,
    table: &str,
    now: &Coverage,
    baseline: &Baseline,
) -> Result<()> {
    let statement =
        "with fenced as (update outbox_relay.slots set publication_oid = $4 where slot = $1 and epoch = $2 returning slot)
        update outbox_relay.tables t set identity = $5, standing = $6 from fenced where t.slot = fenced.slot and table_name = $3";
    sql.execute(statement, &[&slot, &epoch, &table, &now.publication_oid, &now.identity, &baseline.encode()])
        .await
        .map(drop)
}

/// Changes nothing, but its commit flushes all earlier WAL.
pub(crate) async fn flush_wal(sql: &Sql, slot: &str) -> Result<()> {
    sql.execute("update outbox_relay.slots set epoch = epoch where slot = $1", &[&slot]).await.map(drop)
}

pub(crate) async fn record_roles(sql: &Sql, slot: &str, table: &str, roles: &ColumnNames) -> Result<()> {
    let statement = "update outbox_relay.tables set roles = $3 where slot = $1 and table_name = $2";
    sql.execute(statement, &[&slot, &table, &continuity::encode(roles)]).await?;
    Ok(())
}

/// Changes which tables a slot has, and leaves its position to the relay that may be running.
pub(crate) async fn replace_tables(sql: &Sql, slot: &str, gone: &[String], new: &[TableState]) -> Result<()> {
    let grant = grant_state(sql);
    let replaced = async {
        sql.begin(&[]).await?;
        let forget = "with unsent as (delete from outbox_relay.unsent_rows where slot = $1 and table_name = any($2))
            delete from outbox_relay.tables where slot = $1 and table_name = any($2)";
        sql.execute(forget, &[&slot, &gone]).await?;
        for table in new {
            table.insert(sql).await?;
        }
        sql.commit().await
    };
    replaced.await.map_err(|error| explain_write(error, grant))
}

fn explain_write(error: Error, grant: String) -> Error {
    if error.has_sqlstate(&SqlState::UNIQUE_VIOLATION) {
        already_marked("the table", "another slot")
    } else {
        if_denied(error, || grant)
    }
}

pub(crate) fn already_marked(table: &str, slot: &str) -> Error {
    Error::settings(format!("{slot} already marks the status columns of {table}, and only one relay may update them"))
        .with_hint("Set outbox.status.mark = false for this relay.")
}

pub(crate) async fn all_tables(sql: &Sql) -> Result<Vec<TableState>> {
    tables_on_cluster(sql, sql.server.system_identifier).await
}

/// With the horizons that were taken on this cluster.
pub(crate) async fn tables_on_cluster(sql: &Sql, system_identifier: i64) -> Result<Vec<TableState>> {
    let rows = sql.query(include_str!("sql/read_tables.sql"), &[&system_identifier]).await?;
    let read = |row: &tokio_postgres::Row| {
        let horizon: Option<i64> = row.try_get("horizon")?;
        let tally = row.try_get::<_, Option<&str>>("tally")?.unwrap_or_default();
        Ok(TableState {
            slot: row.try_get("slot")?,
            name: row.try_get("table_name")?,
            identity: row.try_get("identity")?,
            baseline: row.try_get::<_, Option<&str>>("standing")?.and_then(Baseline::decode),
            marks: row.try_get("marks")?,
            horizon,
            resend_after: row.try_get("resend_after")?,
            resend_since: row.try_get::<_, Option<&str>>("resend_since")?.and_then(ResendSince::decode),
            roles: row.try_get::<_, Option<&str>>("roles")?.map(continuity::decode).unwrap_or_default(),
            passed: row.try_get::<_, Option<&str>>("audit")?.and_then(Passed::decode),
            bookmark: row.try_get("bookmark")?,
            tally: Tallied::decode(tally, horizon.map(i64::cast_unsigned)),
        })
    };
    rows.iter().map(read).collect()
}

/// Keeps two commands from changing one slot's set-up at once. The lock goes with the connection. A pooled one cannot
/// have it, so then it goes with the replication connection that is returned.
pub(crate) async fn lock(sql: &Sql, slot: &str) -> Result<Option<Replication>> {
    let statement = format!("select pg_advisory_lock(hashtext('outbox_relay'), hashtext({}))", escape_literal(slot));
    if sql.server.is_pooled {
        let mut connection = Replication::connect(&sql.server).await?;
        connection.execute(&statement).await?;
        Ok(Some(connection))
    } else {
        sql.batch_execute(&statement).await.map(|()| None)
    }
}

/// The ids that bound what is running now: every one below the first has ended, and none has yet reached the second.
pub(crate) async fn transaction_ids(sql: &Sql) -> Result<(i64, i64)> {
    let query = "select pg_snapshot_xmin(pg_current_snapshot())::text::bigint, pg_current_xact_id()::text::bigint";
    let row = sql.query_one(query, &[]).await?;
    Ok((row.try_get(0)?, row.try_get(1)?))
}

/// Raises the epoch, which fences every earlier holder of the slot, and returns the new one.
pub(crate) async fn take_epoch(sql: &Sql, slot: &str) -> Result<i64> {
    let statement =
        "update outbox_relay.slots set epoch = epoch + 1, retention_notes = null where slot = $1 returning epoch";
    let row = sql.query_one(statement, &[&slot]).await;
    Ok(row.map_err(|error| if_denied(error, || grant_state(sql)))?.try_get(0)?)
}

/// Records which tables this slot marks, since status columns can come and go.
pub(crate) async fn claim_marks(sql: &Sql, slot: &str, marked: &[String]) -> Result<()> {
    let statement =
        "update outbox_relay.tables set marks = not marks where slot = $1 and marks <> (table_name = any($2))";
    sql.execute(statement, &[&slot, &marked]).await.map(drop).map_err(|error| explain_write(error, grant_state(sql)))
}

/// Who writes the state, and for which tables.
pub(crate) struct Writer<'a> {
    pub(crate) slot: &'a str,
    pub(crate) epoch: i64,
    pub(crate) tables: &'a [String],
    pub(crate) resent: &'a [String],
    /// For each of `tables`.
    pub(crate) passed: &'a [Option<Passed>],
    /// For each of `tables`, or empty. Where there is none, the stored one stays.
    pub(crate) bookmarks: &'a [Option<String>],
    /// For each of `tables`. If it is empty, the stored ones stay.
    pub(crate) tallies: &'a [Tallied],
    pub(crate) pace: Option<Pace>,
}

pub(crate) async fn write(sql: &Sql, writer: &Writer<'_>, write: StateWrite) -> Result<Sample> {
    let position = PgLsn::from(write.position.0);
    let horizon = write.horizon.map(u64::cast_signed);
    let passed: Vec<Option<String>> = writer.passed.iter().map(|passed| passed.as_ref().map(Passed::encode)).collect();
    let tallies: Vec<Option<String>> = writer.tallies.iter().map(Tallied::encode).collect();
    let pace = writer.pace.as_ref().map(Pace::encode);
    let Writer { slot, epoch, tables, resent, bookmarks, .. } = writer;
    let has_many = tables.len() > MOST_TABLES_WRITTEN_WHOLE;
    let parameters: [&dyn Parameter; _] =
        [slot, epoch, &position, &horizon, tables, resent, &passed, bookmarks, &tallies, &pace, &has_many];
    let rows = sql.query(include_str!("sql/write_state.sql"), &parameters).await?;
    let row = rows
        .first()
        .ok_or_else(|| Error::unavailable("another process has taken the slot, and sends the events from now on"))?;
    let xid = |index| row.try_get::<_, i64>(index).map(i64::cast_unsigned);
    Ok(Sample { xmin: xid(0)?, own_xid: xid(1)?, flushed: slot::wal_end(sql).await? })
}

/// Returns false if `epoch` is given and has passed.
pub(crate) async fn record_gap(sql: &Sql, slot: &str, epoch: Option<i64>, gap: &str) -> Result<bool> {
    let update = "update outbox_relay.slots set gap = $3 where slot = $1 and epoch = coalesce($2, epoch)";
    Ok(sql.execute(update, &[&slot, &epoch, &gap]).await? > 0)
}

#[cfg(feature = "cli")]
pub(crate) async fn remove(sql: &Sql, slot: &str) -> Result<()> {
    let statement = "with unsent as (delete from outbox_relay.unsent_rows where slot = $1)
        delete from outbox_relay.slots where slot = $1";
    sql.execute(statement, &[&slot]).await.map(drop)
}

pub(crate) async fn others_use_publication(sql: &Sql, slot: &str, publication: &str) -> Result<bool> {
    let query = "select from outbox_relay.slots where slot <> $1 and publication = $2 limit 1";
    Ok(sql.query_opt(query, &[&slot, &publication]).await?.is_some())
}
