//! The partitions of the outbox tables, as the catalog has them now.

use crate::delivery::changes::{Member, Present};
use crate::error::Result;
use crate::postgres::Sql;

/// For each of the tables, itself and its partitions. `names` are in SQL.
pub(super) async fn read(sql: &Sql, publication: &str, names: &[String]) -> Result<Vec<Vec<Present>>> {
    let mut tables = vec![Vec::new(); names.len()];
    for row in super::of_tables::query(sql, include_str!("sql/members.sql"), publication, names).await? {
        let index: i64 = row.try_get("place")?;
        tables[index as usize - 1].push(Present {
            member: Member {
                oid: row.try_get("oid")?,
                name: row.try_get("name")?,
                version: row.try_get("version")?,
                storage: row.try_get("storage")?,
            },
            is_partition: row.try_get("is_partition")?,
            was_attached: row.try_get("was_attached")?,
            is_detaching: row.try_get("is_detaching")?,
            is_listed: row.try_get("is_listed")?,
            was_rewritten: row.try_get("was_rewritten")?,
            has_new_column: row.try_get("has_new_column")?,
        });
    }
    Ok(tables)
}
