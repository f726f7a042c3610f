//! What holds the horizon or retention back.

use super::dead_letters::storable;
use crate::config::Settings;
use crate::error::Result;
use crate::postgres::Sql;

/// In words, each with whether it is known to have lasted for some seconds.
pub(crate) async fn present(sql: &Sql, settings: &Settings) -> Result<Vec<(String, bool)>> {
    let rows = sql
        .query_prepared(include_str!("sql/cleanup_blockers.sql"), &[&settings.slot, &settings.retention.is_some()])
        .await?;
    rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
}

/// For `status` and `check`. It includes why retention keeps rows that are due.
#[cfg(feature = "cli")]
pub(crate) async fn lasting(sql: &Sql, settings: &Settings) -> Result<Vec<String>> {
    let present = present(sql, settings).await?;
    let mut all: Vec<String> =
        present.into_iter().filter(|(_, has_lasted)| *has_lasted).map(|(text, _)| text).collect();
    let notes = "select unnest(retention_notes) from outbox_relay.slots where slot = $1";
    for note in sql.query(notes, &[&settings.slot]).await? {
        all.push(note.try_get(0)?);
    }
    Ok(all)
}

pub(crate) async fn store_retention_notes(sql: &Sql, slot: &str, notes: &[String]) -> Result<()> {
    let notes: Vec<String> = notes.iter().map(|note| storable(note, sql.server.is_utf8())).collect();
    sql.execute("update outbox_relay.slots set retention_notes = $2 where slot = $1", &[&slot, &notes]).await.map(drop)
}
