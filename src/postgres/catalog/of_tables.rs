//! Runs a statement about a publication and a list of tables, which for a few tables happens before each write of the state.

use tokio_postgres::Row;

use crate::error::Result;
use crate::postgres::Sql;

/// With more, it pays to ask first whether anything in the catalog has changed.
pub(crate) const FEW_TABLES: usize = 8;

/// The statement takes the publication as `$1`, and the tables' names in SQL as `$2::text[]`.
pub(super) async fn query(sql: &Sql, statement: &str, publication: &str, names: &[String]) -> Result<Vec<Row>> {
    if !(1..=FEW_TABLES).contains(&names.len()) {
        return sql.query(statement, &[&publication, &names]).await;
    }
    // Postgres plans anew at each call unless the statement itself shows how long the list is.
    let elements: Vec<String> = (1..=names.len()).map(|index| format!("$2[{index}]")).collect();
    let statement = statement.replace("$2::text[]", &format!("array[{}]", elements.join(", ")));
    sql.query_prepared(&statement, &[&publication, &names]).await
}
