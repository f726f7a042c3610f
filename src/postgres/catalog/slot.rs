//! The replication slot.

use std::time::Duration;

use pgwire_replication::Lsn;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::PgLsn;

use crate::error::{Error, Result};
use crate::postgres::Sql;
use crate::postgres::connect::blockers::{self, naming_blockers};
use crate::postgres::connect::grants::{grant_replication, if_denied};

#[derive(Debug, Clone)]
pub(crate) struct Slot {
    /// The process that holds it.
    pub(crate) active_pid: Option<i32>,
    /// `None` while the slot is being made.
    pub(crate) confirmed: Option<Lsn>,
    pub(crate) lag_bytes: Option<i64>,
    pub(crate) retained_bytes: Option<i64>,
    /// How much more WAL may be written before Postgres gives the slot up. `None` is no limit.
    pub(crate) headroom_bytes: Option<i64>,
    pub(crate) invalidation: Option<String>,
    #[cfg(feature = "cli")]
    pub(crate) is_failover: bool,
    /// It may have come to this server from a primary that failed, and has not moved since.
    pub(crate) is_inherited: bool,
    misfit: Option<String>,
}

impl Slot {
    pub(crate) async fn read(sql: &Sql, name: &str) -> Result<Option<Self>> {
        let Some(row) = sql.query_prepared(include_str!("sql/slot.sql"), &[&name]).await?.pop() else {
            return Ok(None);
        };
        Ok(Some(Self {
            active_pid: row.try_get("active_pid")?,
            confirmed: row.try_get::<_, Option<PgLsn>>("confirmed_flush_lsn")?.map(|lsn| Lsn(lsn.into())),
            lag_bytes: row.try_get("lag_bytes")?,
            retained_bytes: row.try_get("retained_bytes")?,
            headroom_bytes: row.try_get("headroom_bytes")?,
            invalidation: row.try_get("invalidation")?,
            #[cfg(feature = "cli")]
            is_failover: row.try_get("is_failover")?,
            is_inherited: row.try_get("is_inherited")?,
            misfit: row.try_get("misfit")?,
        }))
    }

    /// Refuses a slot of this name that the relay must neither use nor drop.
    pub(crate) fn check_fit(&self, name: &str) -> Result<()> {
        self.misfit.as_ref().map_or(Ok(()), |misfit| {
            Err(Error::setup(format!("slot {name} {misfit}")).with_hint("Set postgres.slot to another name."))
        })
    }

    /// How much WAL a new reader decodes before it comes to the slot's position.
    pub(crate) fn reread_bytes(&self) -> u64 {
        self.retained_bytes.zip(self.lag_bytes).map_or(0, |(retained, lag)| (retained - lag).max(0).cast_unsigned())
    }

    /// Whether more than half of the WAL that the slot may keep is used.
    pub(crate) fn is_at_risk(&self) -> bool {
        self.headroom_bytes.zip(self.retained_bytes).is_some_and(|(headroom, retained)| headroom < retained)
    }
}

pub(crate) async fn check_wal_level(sql: &Sql) -> Result<()> {
    let level: String = sql.query_one("show wal_level", &[]).await?.try_get(0)?;
    match level.as_str() {
        "logical" => Ok(()),
        _ => Err(Error::setup(format!("wal_level is {level}, and the relay needs logical")).with_hint(
            "As a superuser, run: alter system set wal_level = logical; Then restart Postgres. \
             On a managed server, turn on logical replication in its parameters.",
        )),
    }
}

pub(crate) async fn wal_end(sql: &Sql) -> Result<Lsn> {
    let flushed: PgLsn = sql.query_one("select pg_current_wal_flush_lsn()", &[]).await?.try_get(0)?;
    Ok(Lsn(flushed.into()))
}

pub(crate) const RAISE_SLOTS: &str =
    "Drop a slot that nothing uses, or raise max_replication_slots and restart Postgres.";

/// Makes the slot, which waits for every write transaction that is open. If the caller gives up or is killed, the
/// server notices the closed socket and leaves no slot behind.
pub(crate) async fn create(sql: &Sql, name: &str) -> Result<Lsn> {
    let statement = match sql.server.major_version {
        ..=16 => "select lsn from pg_create_logical_replication_slot($1::text::name, 'pgoutput')",
        _ => "select lsn from pg_create_logical_replication_slot($1::text::name, 'pgoutput', failover => true)",
    };
    let created = naming_blockers(sql, blockers::warn, sql.query_one(statement, &[&name])).await;
    let row = created.map_err(|error| {
        if error.has_sqlstate(&SqlState::CONFIGURATION_LIMIT_EXCEEDED) {
            error.with_hint(RAISE_SLOTS)
        } else {
            if_denied(error, || grant_replication(&sql.role()))
        }
    });
    Ok(Lsn(row.map_err(|error| error.during("cannot create the slot"))?.try_get::<_, PgLsn>(0)?.into()))
}

pub(crate) async fn remove(sql: &Sql, name: &str) -> Result<()> {
    let dropped = sql.execute("select pg_drop_replication_slot($1::text::name)", &[&name]).await;
    dropped.map(drop).map_err(|error| error.during("cannot drop the slot"))
}

/// Waits for the slot to be released, and returns it as it is then. Its holder is never terminated.
pub(crate) async fn wait_until_free(sql: &Sql, name: &str, patience: Duration) -> Result<Option<Slot>> {
    let deadline = tokio::time::Instant::now() + patience;
    loop {
        match Slot::read(sql, name).await? {
            Some(Slot { active_pid: Some(pid), .. }) if tokio::time::Instant::now() > deadline => {
                return Err(Error::setup(format!("slot {name} is active: process {pid} holds it"))
                    .with_hint("Stop the relays that use this slot, including those on standby, and try again."));
            }
            Some(Slot { active_pid: Some(_), .. }) => tokio::time::sleep(Duration::from_millis(100)).await,
            slot => return Ok(slot),
        }
    }
}

/// Moves a slot that nobody holds.
pub(crate) async fn advance(sql: &Sql, name: &str, position: Lsn) -> Result<()> {
    sql.execute("select pg_replication_slot_advance($1::name, $2)", &[&name, &PgLsn::from(position.0)]).await.map(drop)
}
