//! The times that commands take.

use crate::error::{Error, Result};
use crate::postgres::Sql;

/// The time that a flag's value stands for, as Postgres writes it.
pub(in crate::admin) async fn moment(sql: &Sql, flag: &str, time: Option<&str>) -> Result<Option<String>> {
    let Some(time) = time else { return Ok(None) };
    let age_s = humantime::parse_duration(time).ok().map(|age| age.as_secs_f64());
    let query =
        "select coalesce(now() - make_interval(secs => $1), (case when $1 is null then $2 end)::timestamptz)::text";
    let row = sql.query_one(query, &[&age_s, &time]).await.map_err(|error| {
        #[expect(clippy::disallowed_methods, reason = "it can quote only the flag")]
        Error::settings(error.disclosed().message())
            .during(flag)
            .with_hint("Write a time as in '2026-03-01 10:00+02', or an age as in 2h.")
    })?;
    Ok(Some(row.try_get(0)?))
}
