//! The times that commands take.

use crate::error::Result;
use crate::postgres::Sql;
use crate::postgres::outbox::dates;

/// The time that a flag's value stands for, as Postgres writes it, if the flag is given.
pub(in crate::admin) async fn moment(sql: &Sql, flag: &str, time: Option<&str>) -> Result<Option<String>> {
    let Some(time) = time else { return Ok(None) };
    dates::moment(sql, flag, time).await.map(Some)
}
