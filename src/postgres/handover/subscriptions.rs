//! The subscriptions that keep a database in step with another.

use pgwire_replication::Lsn;
use tokio_postgres::types::PgLsn;

use crate::error::Result;
use crate::postgres::Sql;

pub(crate) struct Subscription {
    pub(crate) name: String,
    /// The replication origin of the transactions that it applies.
    pub(crate) origin: String,
    pub(crate) is_enabled: bool,
    /// Its slot on the publisher.
    slot: Option<String>,
    /// The oids of the outboxes that it applies.
    pub(crate) tables: Vec<u32>,
    /// The initial copy of an outbox, or of one of the relay's tables, has not ended.
    pub(crate) is_copying: bool,
}

pub(crate) async fn read(sql: &Sql, outboxes: &[u32]) -> Result<Vec<Subscription>> {
    let read = |row: &tokio_postgres::Row| {
        Ok(Subscription {
            name: row.try_get("name")?,
            origin: row.try_get("origin")?,
            is_enabled: row.try_get("is_enabled")?,
            slot: row.try_get("slot")?,
            tables: row.try_get("tables")?,
            is_copying: row.try_get("is_copying")?,
        })
    };
    sql.query(include_str!("sql/subscriptions.sql"), &[&outboxes]).await?.iter().map(read).collect()
}

/// Those of `new` whose publisher is `old`.
pub(crate) async fn between(old: &Sql, new: &Sql, outboxes: &[u32]) -> Result<Vec<Subscription>> {
    let mut found = Vec::new();
    for subscription in read(new, outboxes).await? {
        if subscription.position(old).await?.is_some() {
            found.push(subscription);
        }
    }
    Ok(found)
}

/// Unlike the flushed position, this is past asynchronous commits too.
pub(crate) async fn wal_end(publisher: &Sql) -> Result<Lsn> {
    let end: PgLsn = publisher.query_one("select pg_current_wal_insert_lsn()", &[]).await?.try_get(0)?;
    Ok(Lsn(end.into()))
}

/// The first that is running and has not applied the publisher's WAL up to this position.
pub(crate) async fn behind<'a>(old: &Sql, all: &'a [Subscription], position: Lsn) -> Result<Option<&'a Subscription>> {
    for subscription in all.iter().filter(|subscription| subscription.is_enabled) {
        if subscription.position(old).await?.is_some_and(|applied| applied < position) {
            return Ok(Some(subscription));
        }
    }
    Ok(None)
}

impl Subscription {
    /// How far it has applied that server's WAL. `None` if it does not read from there.
    async fn position(&self, publisher: &Sql) -> Result<Option<Lsn>> {
        let query = "select coalesce(confirmed_flush_lsn, '0/0') from pg_replication_slots
            where slot_name = $1::name and database = current_database()";
        let row = publisher.query_opt(query, &[&self.slot]).await?;
        Ok(row.map(|row| row.try_get::<_, PgLsn>(0)).transpose()?.map(|position| Lsn(position.into())))
    }
}
