//! The writes that events wait for: marks in status columns, and dead letters.

use std::time::Duration;

use postgres_protocol::escape::escape_literal;
use tokio_postgres::Transaction;
use tokio_postgres::types::Type;

use super::catalog::Table;
use super::migrations::if_denied;
use super::rows::Filter;
use super::{Sql, dead_letters};
use crate::delivery::Chore;
use crate::error::Result;
use crate::mapping::{Event, Role};

/// Does the chores in one transaction, so that after a failure all can be done again. Returns the ids of the letters.
pub(crate) async fn perform(sql: &mut Sql, slot: &str, tables: &[Table], chores: &[Chore]) -> Result<Vec<i64>> {
    wait_until_visible(sql, chores).await?;
    let (is_utf8, role) = (sql.server.is_utf8, sql.role());
    let transaction = sql.transaction().await?;
    // For each table, the ids for `Sent` and those for `SentIfPending`.
    let mut sent = vec![[Vec::new(), Vec::new()]; tables.len()];
    let mut letters = Vec::new();
    for chore in chores {
        let event = chore.event();
        let place = event.origin.table.map(usize::from);
        let table = place.and_then(|place| tables.get(place));
        let mark = match chore {
            Chore::MarkSent(_) | Chore::MarkSentIfPending(_) => {
                let list = usize::from(matches!(chore, Chore::MarkSentIfPending(_)));
                place.and_then(|place| sent.get_mut(place)).into_iter().for_each(|ids| ids[list].extend(event.id()));
                continue;
            }
            Chore::CountAttempt { error, .. } => Mark::Attempt(dead_letters::storable(error, is_utf8)),
            Chore::Park { error, attempts, .. } => {
                let letter = dead_letters::Parking { slot, table, event, error, attempts: *attempts, is_utf8 };
                letters.push(letter.store(&transaction).await?);
                Mark::Failed
            }
        };
        if let Some((table, id)) = table.zip(event.id()) {
            mark.write(&transaction, table, &[id], &role).await?;
        }
    }
    for (table, lists) in tables.iter().zip(sent) {
        for (mark, ids) in [Mark::Sent, Mark::SentIfPending].into_iter().zip(lists) {
            mark.write(&transaction, table, &ids, &role).await?;
        }
    }
    transaction.commit().await?;
    Ok(letters)
}

/// A transaction is in the stream as soon as its commit is flushed, but others see its rows only once a synchronous
/// standby has answered. An update made before then would miss the row. After that, a missing row was deleted.
async fn wait_until_visible(sql: &Sql, chores: &[Chore]) -> Result<()> {
    let with_status = chores.iter().map(Chore::event).filter(|event| event.origin.has_status);
    let mut xids: Vec<u32> = with_status.filter_map(|event: &Event| event.origin.xid).collect();
    let mut pause = Duration::from_millis(1);
    while !xids.is_empty() {
        let query = "select pg_snapshot_xmax(s)::text::bigint, array(select pg_snapshot_xip(s)::text::bigint)
            from pg_current_snapshot() s";
        let row = sql.query_typed_one(query, &[]).await?;
        let (xmax, running): (i64, Vec<i64>) = (row.try_get(0)?, row.try_get(1)?);
        // The stream gives the low 32 bits of an id.
        xids.retain(|&xid| {
            xid.wrapping_sub(xmax as u32).cast_signed() >= 0 || running.iter().any(|&id| id as u32 == xid)
        });
        if !xids.is_empty() {
            tokio::time::sleep(pause).await;
            pause = Duration::from_millis(200).min(pause * 2);
        }
    }
    Ok(())
}

pub(crate) enum Mark {
    Sent,
    SentIfPending,
    Attempt(String),
    Failed,
}

impl Mark {
    /// Does nothing to a table whose status columns this relay does not keep.
    pub(crate) async fn write(
        &self,
        transaction: &Transaction<'_>,
        table: &Table,
        ids: &[&str],
        role: &str,
    ) -> Result<()> {
        let (Some(id), Some(id_type)) = (table.quoted(Role::Id), table.type_name(Role::Id)) else { return Ok(()) };
        let assignments = self.assignments(table);
        if ids.is_empty() || assignments.is_empty() {
            return Ok(());
        }
        let rows = if matches!(self, Self::SentIfPending) { Filter::undelivered(table, None) } else { Filter::all() };
        let name = table.name.to_sql();
        let statement =
            format!("update {name} set {} where {id} = any($1::{id_type}[]) and {rows}", assignments.join(", "));
        let updated = transaction.query_typed(&statement, &[(&ids, Type::TEXT_ARRAY)]).await;
        let fix = || format!("As the table's owner, run: grant select, update on {} to {role};", table.name);
        updated.map(drop).map_err(|error| if_denied(error, fix).during(format!("cannot mark rows of {}", table.name)))
    }

    fn assignments(&self, table: &Table) -> Vec<String> {
        let Some(words) = &table.status else { return Vec::new() };
        let now = || "pg_catalog.now()".to_owned();
        let values = match self {
            Self::Sent | Self::SentIfPending => vec![
                (Role::Status, escape_literal(&words.dispatched)),
                (Role::DispatchedAt, now()),
                (Role::FailedAt, "null".to_owned()),
            ],
            Self::Failed => vec![(Role::Status, escape_literal(&words.failed)), (Role::FailedAt, now())],
            Self::Attempt(error) => {
                // The modifier of varchar(n) is n + 4.
                let width =
                    table.column(Role::LastError).and_then(|column| usize::try_from(column.type_modifier - 4).ok());
                let error: String = error.chars().take(width.unwrap_or(usize::MAX)).collect();
                let attempts = table.quoted(Role::Attempts).unwrap_or_default();
                vec![
                    (Role::Attempts, format!("coalesce({attempts}, 0) + 1")),
                    (Role::LastError, escape_literal(&error)),
                ]
            }
        };
        values.into_iter().filter_map(|(role, value)| Some(format!("{} = {value}", table.quoted(role)?))).collect()
    }
}
