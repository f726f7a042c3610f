//! Deletes a table's rows in batches, so that a row which cannot be deleted keeps no other.
//!
//! A row that a foreign key refers to is left out beforehand, if the role may read the other table. Any other obstacle shows only
//! as a batch that fails. That is split until the rows at fault are known, and those are passed over until their next try.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::filter::Filter;
use super::rows::needs;
use crate::error::{Error, Result};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;

const BATCH_ROWS: usize = 2000;
const PARTS_OF_A_BATCH: usize = 16;
/// Each failure is a line in the server's log, so these bound them.
const MOST_FAILURES_PER_SWEEP: usize = 500;
const MOST_REFUSED: usize = 10_000;
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
const RETRIED_AT_ONCE: usize = 20;

/// The rows at the locations that `$1` and `$2` give. Partitions share `ctid`s, and the first test is the one that finds rows fast.
const AT_LOCATIONS: &str = "ctid = any($2::tid[]) and (tableoid, ctid) in (select * from unnest($1, $2::tid[]))";

/// Where a row is: its table or partition, and its `ctid`. Another row may be there later, so a delete checks its condition again.
type RowLocation = (u32, String);

/// A foreign key that refers to an outbox.
pub(super) struct ForeignKey {
    pub(super) name: String,
    pub(super) referrer: String,
    /// It forbids the delete, as opposed to passing it on to the other table.
    pub(super) forbids: bool,
    /// The outbox refers to itself.
    is_own: bool,
    /// The rows that it refers to. `None` if the role may not read the other table.
    pub(super) referred: Option<Filter>,
}

impl ForeignKey {
    pub(super) async fn all(sql: &Sql, table: &Table) -> Result<Vec<Self>> {
        let read = |row: &tokio_postgres::Row| {
            Ok(Self {
                name: row.try_get("name")?,
                referrer: row.try_get("referrer")?,
                forbids: row.try_get("forbids")?,
                is_own: row.try_get("is_own")?,
                referred: row.try_get::<_, Option<&str>>("condition")?.map(Filter::of_sql),
            })
        };
        sql.query(include_str!("sql/foreign_keys.sql"), &[&table.oid, &table.alias()]).await?.iter().map(read).collect()
    }
}

/// The rows of one table that Postgres has refused to delete, each with why. It lasts from sweep to sweep.
#[derive(Default)]
pub(crate) struct Refused {
    /// In the order of their next try.
    rows: VecDeque<(RowLocation, String)>,
    tried_at: Option<Instant>,
}

/// One pass over one table.
pub(crate) struct Sweep<'a> {
    sql: &'a Sql,
    table: &'a Table,
    refused: &'a mut Refused,
    foreign_keys: Vec<ForeignKey>,
    failures: usize,
    pub(crate) deleted: u64,
}

/// Whether other rows may fare better. These classes tell of the connection, the server, a lock or a definition.
fn may_be_the_rows(error: &Error) -> bool {
    error.is_of_statement() && !error.is_of_class(&["25", "40", "42", "53", "55", "57", "58"])
}

impl<'a> Sweep<'a> {
    pub(crate) async fn begin(sql: &'a Sql, table: &'a Table, refused: &'a mut Refused) -> Result<Self> {
        let mut foreign_keys = ForeignKey::all(sql, table).await?;
        foreign_keys.retain(|key| key.forbids);
        Ok(Self { sql, table, refused, foreign_keys, failures: 0, deleted: 0 })
    }

    /// Deletes one batch, and returns whether there may be another.
    pub(crate) async fn delete_some(&mut self, due: &Filter) -> Result<bool> {
        self.retry_refused(due).await?;
        if self.refused.rows.len() >= MOST_REFUSED {
            return Ok(false);
        }
        let referred = self.foreign_keys.iter().filter_map(|key| key.referred.clone());
        let free = referred.fold(due.clone(), Filter::without);
        let others =
            format!("({free}) and (tableoid, ctid) not in (select * from unnest($1, $2::tid[])) limit {BATCH_ROWS}");
        let passed_over: Vec<RowLocation> = self.refused.rows.iter().map(|(location, _)| location.clone()).collect();
        let batch = self.find(&others, &passed_over).await?;
        let (deleted_before, refused_before) = (self.deleted, self.refused.rows.len());
        if !batch.is_empty() {
            self.delete_what_can_be(&batch, due).await?;
        }
        let has_deleted = self.deleted > deleted_before;
        let has_moved_on = has_deleted || self.refused.rows.len() > refused_before;
        let may_have_freed = has_deleted && self.foreign_keys.iter().any(|key| key.is_own);
        Ok(self.failures < MOST_FAILURES_PER_SWEEP && (batch.len() == BATCH_ROWS && has_moved_on || may_have_freed))
    }

    /// Why some of the rows that are due have stayed, if any have.
    pub(crate) async fn why_rows_stay(&self, due: &Filter) -> Result<Vec<String>> {
        let mut causes = Vec::new();
        for ForeignKey { name, referrer, referred, .. } in &self.foreign_keys {
            let Some(referred) = referred else { continue };
            if !self.find(&format!("({due}) and {referred} limit 1"), &[]).await?.is_empty() {
                causes.push(format!("foreign key {name:?} of {referrer} refers to them"));
            }
        }
        for (_, cause) in &self.refused.rows {
            if !causes.contains(cause) {
                causes.push(cause.clone());
            }
        }
        // The rows take turns, which must not look like news.
        causes.sort();
        if self.refused.rows.len() >= MOST_REFUSED {
            causes.push(format!("{MOST_REFUSED} rows could not be deleted, so no others are tried"));
        }
        Ok(causes)
    }

    async fn retry_refused(&mut self, due: &Filter) -> Result<()> {
        if self.refused.tried_at.is_some_and(|at| at.elapsed() < RETRY_INTERVAL) {
            return Ok(());
        }
        self.refused.tried_at = Some(Instant::now());
        let count = self.refused.rows.len().min(RETRIED_AT_ONCE);
        for _ in 0..count {
            let Some((location, _)) = self.refused.rows.pop_front() else { break };
            self.delete_what_can_be(&[location], due).await?;
        }
        // If these have all gone, then most likely the obstacle has.
        if count > 0 && self.failures == 0 {
            self.refused.rows.clear();
        }
        Ok(())
    }

    async fn delete_what_can_be(&mut self, batch: &[RowLocation], due: &Filter) -> Result<()> {
        let condition = format!("{AT_LOCATIONS} and ({due})");
        let mut parts = vec![batch];
        while self.failures < MOST_FAILURES_PER_SWEEP
            && let Some(part) = parts.pop()
        {
            match self.delete(&condition, part).await {
                Ok(count) if count == part.len() as u64 => {}
                Ok(_) => {
                    for location in self.find(&condition, part).await? {
                        self.failures += usize::from(part.len() == 1);
                        self.refused.rows.push_back((location, "a trigger or a rule skips their delete".to_owned()));
                    }
                }
                Err(error) if may_be_the_rows(&error) => {
                    // A trigger for each statement fails even without a row.
                    if self.failures == 0 {
                        self.delete(&condition, &[]).await?;
                    }
                    self.failures += 1;
                    match part {
                        [location] => self.refused.rows.push_back((location.clone(), error.message().to_owned())),
                        _ => parts.extend(part.chunks(part.len().div_ceil(PARTS_OF_A_BATCH))),
                    }
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    async fn find(&self, condition: &str, locations: &[RowLocation]) -> Result<Vec<RowLocation>> {
        let query = format!("select tableoid, ctid::text from {} where {condition}", self.table.name.to_sql());
        let (tables, ctids): (Vec<u32>, Vec<String>) = locations.iter().cloned().unzip();
        let rows = self.sql.query(&query, &[&tables, &ctids]).await.map_err(needs(self.sql, self.table, "select"))?;
        rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
    }

    async fn delete(&mut self, condition: &str, locations: &[RowLocation]) -> Result<u64> {
        let statement = format!("delete from {} where {condition}", self.table.name.to_sql());
        let (tables, ctids): (Vec<u32>, Vec<String>) = locations.iter().cloned().unzip();
        let outcome = self.sql.execute(&statement, &[&tables, &ctids]).await;
        let count = outcome.map_err(needs(self.sql, self.table, "select, delete"))?;
        self.deleted += count;
        Ok(count)
    }
}
