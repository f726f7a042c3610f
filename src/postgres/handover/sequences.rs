//! Keeps an outbox's sequences on the new server ahead of the old one's. Logical replication does not carry them, and a serial that
//! comes twice blinds the audit, puts a resend out of order, or fails the application's insert.

use crate::config::quote;
use crate::error::{Error, Result};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::connect::grants::if_denied;

/// The old server goes on drawing values until the switch, so the new one starts this far ahead, or a hundredth of what is left.
const MOST_LEAD: i64 = 1_000_000_000;

/// A sequence that is not far enough ahead.
pub(crate) struct Raise {
    /// In SQL.
    pub(crate) sequence: String,
    pub(crate) to: i64,
}

/// `table` is the new server's, and the old one has a table of the same name.
pub(crate) async fn needed(old: &Sql, new: &Sql, table: &Table) -> Result<Vec<Raise>> {
    let mut raises = Vec::new();
    for row in new.query(include_str!("sql/sequences.sql"), &[&table.oid]).await? {
        let (sequence, column, most): (String, &str, i64) = (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
        let drawn = last_value(old, table, &sequence, column).await?;
        let lead = (most.saturating_sub(drawn) / 100).clamp(0, MOST_LEAD);
        if last_value(new, table, &sequence, column).await? < drawn + lead / 2 {
            raises.push(Raise { sequence, to: drawn + lead });
        }
    }
    Ok(raises)
}

/// A role that may not read the sequence goes by the rows.
async fn last_value(sql: &Sql, table: &Table, sequence: &str, column: &str) -> Result<i64> {
    let query = format!(
        "select coalesce(case when has_sequence_privilege(to_regclass($1), 'select, usage')
            then coalesce(pg_sequence_last_value(to_regclass($1)), 0) else (select max({}) from {}) end, 0)::bigint",
        quote(column),
        table.name.to_sql()
    );
    Ok(sql.query_one(&query, &[&sequence]).await?.try_get(0)?)
}

impl Raise {
    /// It never sets a sequence back.
    pub(crate) async fn carry_out(&self, new: &Sql) -> Result<()> {
        let statement =
            "select setval($1::regclass, $2) where coalesce(pg_sequence_last_value($1::regclass) < $2, true)";
        let fix =
            || format!("On the new server, run: grant select, update on sequence {} to {};", self.sequence, new.role());
        let explain = |error: Error| if_denied(error, fix).during(format!("cannot set sequence {}", self.sequence));
        new.execute(statement, &[&self.sequence, &self.to]).await.map(drop).map_err(explain)
    }
}
