//! What a database knows of its slot's move to or from another server: `outbox_relay.handovers`.

use pgwire_replication::Lsn;
use tokio_postgres::Row;
use tokio_postgres::types::PgLsn;

use crate::config::quote;
use crate::error::{Error, Result};
use crate::postgres::Sql;
use crate::postgres::catalog::{Table, publication};
use crate::postgres::connect::grants::{grant_state, if_denied};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    /// On the new server, while the old one's relay still delivers.
    Awaited,
    /// On the new server, with the position in the old one's WAL up to which its relay has delivered.
    Arrived(Lsn),
    /// On the old server.
    Left,
}

#[derive(Debug, Clone)]
pub(crate) struct Handover {
    pub(crate) slot: String,
    pub(crate) stage: Stage,
    pub(crate) other_address: String,
    #[cfg(feature = "cli")]
    pub(crate) other_identifier: i64,
    /// Those of the new server's subscriptions to the old one.
    pub(crate) origins: Vec<String>,
}

impl Handover {
    pub(crate) async fn read_all(sql: &Sql) -> Result<Vec<Self>> {
        let query = "select * from outbox_relay.handovers where system_identifier = $1";
        let rows = sql.query(query, &[&sql.server.system_identifier]).await;
        rows.map_err(|error| if_denied(error, || grant_state(sql)))?.iter().map(Self::from_row).collect()
    }

    pub(crate) async fn read(sql: &Sql, slot: &str) -> Result<Option<Self>> {
        Ok(Self::read_all(sql).await?.into_iter().find(|handover| handover.slot == slot))
    }

    fn from_row(row: &Row) -> Result<Self> {
        let stage = match (row.try_get("stage")?, row.try_get::<_, Option<PgLsn>>("delivered_to")?) {
            ("left", _) => Stage::Left,
            ("arrived", Some(position)) => Stage::Arrived(Lsn(position.into())),
            _ => Stage::Awaited,
        };
        Ok(Self {
            slot: row.try_get("slot")?,
            stage,
            other_address: row.try_get("other_address")?,
            #[cfg(feature = "cli")]
            other_identifier: row.try_get("other_identifier")?,
            origins: row.try_get("origins")?,
        })
    }

    #[cfg(feature = "cli")]
    pub(crate) async fn save(&self, sql: &Sql) -> Result<()> {
        let upsert = "insert into outbox_relay.handovers
                (slot, system_identifier, stage, other_address, other_identifier, origins, delivered_to)
            values ($1, $2, $3, $4, $5, $6, $7)
            on conflict (slot) do update set system_identifier = $2, stage = $3, other_address = $4, other_identifier = $5,
                origins = $6, delivered_to = $7";
        let (stage, delivered_to) = match self.stage {
            Stage::Awaited => ("awaited", None),
            Stage::Arrived(position) => ("arrived", Some(PgLsn::from(position.0))),
            Stage::Left => ("left", None),
        };
        let Self { slot, other_address, other_identifier, origins, .. } = self;
        let own = sql.server.system_identifier;
        let saved =
            sql.execute(upsert, &[slot, &own, &stage, other_address, other_identifier, origins, &delivered_to]).await;
        saved.map(drop).map_err(|error| if_denied(error, || grant_state(sql)))
    }

    #[cfg(feature = "cli")]
    pub(crate) async fn remove(&self, sql: &Sql) -> Result<()> {
        sql.execute("delete from outbox_relay.handovers where slot = $1", &[&self.slot]).await.map(drop)
    }

    /// Why no relay may send from this server. It is a trouble that passes, so a relay keeps trying: on the new server until the
    /// handover ends, and on the old one until its address leads to the new.
    pub(crate) fn wait(&self) -> Option<Error> {
        let Self { slot, other_address, .. } = self;
        match self.stage {
            Stage::Arrived(_) => None,
            Stage::Awaited => Some(
                Error::unavailable(format!(
                    "slot {slot} is being handed over from {other_address}, so events wait here until that server is drained"
                ))
                .with_hint("Run `outbox-relay handover` with the old server's settings, until it says so."),
            ),
            Stage::Left => Some(
                Error::unavailable(format!(
                    "slot {slot} has been handed over to {other_address}, and nothing more is sent from this server"
                ))
                .with_hint("Point postgres.url at the new server. If `outbox-relay handover` was interrupted, run it again."),
            ),
        }
    }
}

/// Whether the relay that holds this slot is to let go of it.
pub(crate) async fn has_left(sql: &Sql, slot: &str) -> Result<bool> {
    Ok(Handover::read(sql, slot).await?.is_some_and(|handover| handover.stage == Stage::Left))
}

/// Fails while this server waits for the old one. Until then, only that knows which rows have been delivered.
pub(crate) async fn refuse_if_awaited(sql: &Sql, slot: &str) -> Result<()> {
    let awaited = Handover::read(sql, slot).await?.filter(|handover| handover.stage == Stage::Awaited);
    awaited.and_then(|handover| handover.wait()).map_or(Ok(()), Err)
}

/// Whether a running subscription writes the relay's state, as one to a publication `for all tables` does.
pub(crate) async fn is_state_subscribed(sql: &Sql) -> Result<bool> {
    let query = "select from pg_subscription_rel join pg_subscription s on s.oid = srsubid
        where srrelid = 'outbox_relay.slots'::regclass and subenabled limit 1";
    Ok(sql.query_opt(query, &[]).await?.is_some())
}

/// Fails if the table's rows come from a database that has a relay of its own, by the looks of its schema.
pub(crate) async fn refuse_second_relay(sql: &Sql, table: &Table) -> Result<()> {
    let query = include_str!("../sql/dumped_publication.sql");
    let Some(row) = sql.query_opt(query, &[&table.oid, &publication::OWN_COMMENT]).await? else { return Ok(()) };
    let (subscription, publication): (&str, &str) = (row.try_get(0)?, row.try_get(1)?);
    Err(Error::setup(format!(
        "subscription {subscription} writes to {}, and the schema came from a database that has a relay, so both would send its rows",
        table.name
    ))
    .with_hint(format!(
        "To move that relay here, run `outbox-relay handover --to URL` with its settings. If a relay here is meant to send those \
         rows, first run: drop publication {};",
        quote(publication)
    )))
}
