//! `outbox_relay.diverted_events`: the events that were discarded, redirected or retried.

#[cfg(feature = "cli")]
pub(crate) mod set_aside;

use crate::config::Settings;
use crate::error::Result;
use crate::mapping::Event;
use crate::postgres::Sql;
use crate::postgres::catalog::Table;

const INSERT: &str = "insert into outbox_relay.diverted_events (slot, table_name, event_id, topic, key, sent_to)";

/// What tells which row an event came from.
#[cfg(feature = "cli")]
pub(crate) struct Outline<'a> {
    pub(crate) table: Option<&'a str>,
    pub(crate) id: Option<&'a str>,
    pub(crate) topic: Option<&'a str>,
    pub(crate) key: Option<&'a [u8]>,
}

#[cfg(feature = "cli")]
impl<'a> Outline<'a> {
    /// From a row that starts with these four.
    fn read(row: &'a tokio_postgres::Row) -> Result<Self, tokio_postgres::Error> {
        Ok(Self { table: row.try_get(0)?, id: row.try_get(1)?, topic: row.try_get(2)?, key: row.try_get(3)? })
    }
}

/// For held events that were sent to another topic, in the transaction that removes them.
pub(crate) async fn note_held(sql: &Sql, slot: &str, topic: &str, sent: &[&Event]) -> Result<()> {
    let ids: Vec<Option<i64>> = sent.iter().map(|event| event.origin.held).collect();
    let keys: Vec<Option<&[u8]>> = sent.iter().map(|event| event.key()).collect();
    let topics: Vec<Option<&str>> = sent.iter().map(|event| event.topic()).collect();
    let statement = format!(
        "{INSERT} select slot, table_name, event_id, topic, key, sent_to
        from unnest($3, $4, $5) as sent (id, key, sent_to) join outbox_relay.held_events using (id)
        where slot = $1 and topic = $2 and table_name is not null"
    );
    sql.execute(&statement, &[&slot, &topic, &ids, &keys, &topics]).await.map(drop)
}

/// For dead letters that were delivered, each to one of these topics, in the transaction that removes them.
pub(crate) async fn note_retried(sql: &Sql, letters: &[i64], topics: &[&str]) -> Result<()> {
    let statement = format!(
        "{INSERT} select slot, table_name, event_id, topic, key, sent_to
        from unnest($1, $2) as sent (id, sent_to) join outbox_relay.dead_letters using (id) where table_name is not null"
    );
    sql.execute(&statement, &[&letters, &topics]).await.map(drop)
}

/// The part of a `with` that notes the letters which its part `gone` has deleted.
#[cfg(feature = "cli")]
pub(super) fn noting_discarded() -> String {
    format!(
        "noted as ({INSERT} select slot, table_name, event_id, topic, key, null from gone where table_name is not null)"
    )
}

#[cfg(feature = "cli")]
pub(crate) struct Diversion<'a> {
    pub(crate) outline: Outline<'a>,
    /// `None` if it was discarded.
    pub(crate) sent_to: Option<&'a str>,
    /// `None` if an earlier release noted it.
    pub(crate) at_ms: Option<i64>,
}

#[cfg(feature = "cli")]
pub(crate) async fn for_each(sql: &Sql, slot: &str, mut visit: impl FnMut(Diversion<'_>)) -> Result<()> {
    let query = "select table_name, event_id, topic, key, sent_to, (extract(epoch from diverted_at) * 1000)::bigint
        from outbox_relay.diverted_events where slot = $1";
    let visit_row = |row: tokio_postgres::Row| {
        visit(Diversion { outline: Outline::read(&row)?, sent_to: row.try_get(4)?, at_ms: row.try_get(5)? });
        Ok(())
    };
    sql.for_each(query, &[&slot], visit_row).await.map(drop)
}

/// Removes the entries whose rows are gone, as far as that is quick. Those that are left only take up room.
pub(crate) async fn forget_rowless(sql: &Sql, settings: &Settings) {
    for table in Table::find_all(sql, settings).await.ok().and_then(Result::ok).unwrap_or_default() {
        // An id that is an expression has a text that may depend on the session.
        let has_id_column = table.column(crate::mapping::Role::Id).is_some();
        let own_row = match table.id_sql() {
            Some((id, kind)) if has_id_column => format!(r#"{id} = " diverted".event_id::{kind}"#),
            _ => "true".to_owned(),
        };
        let statement = format!(
            r#"delete from outbox_relay.diverted_events as " diverted"
            where slot = $1 and table_name = $2 and (event_id is not null or not $3) and not exists (select from {} where {own_row})"#,
            table.name.to_sql()
        );
        let work = async {
            sql.begin(&[&sql.short_lock_wait(), "statement_timeout = '2s'"]).await?;
            sql.execute(&statement, &[&settings.slot, &table.key(), &has_id_column]).await?;
            sql.commit().await
        };
        if work.await.is_err() {
            drop(sql.rollback().await);
        }
    }
}
