//! When a table's rows were written.
//!
//! The danger: a `timestamp` or a `date` has no zone. Read as UTC, a row from Los Angeles seems eight hours older than it is.
//!
//! The facts: a default of `now()` takes the zone of the writer's session, which a driver may set to anything. But no row
//! is from the future, and zones differ by a quarter of an hour or more.
//!
//! The conclusion: the zone is known if it is set, if the default names it, or if the newest row was written just now in
//! it. Otherwise retention goes by the latest moment that a date can stand for.

use std::time::Duration;

use postgres_protocol::escape::escape_literal;
use regex_lite::Regex;

use super::filter::Filter;
use super::rows::needs;
use crate::config::quote;
use crate::error::{Error, Result};
use crate::mapping::{Role, types};
use crate::pgoutput::Column;
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::store::state::ResendSince;

/// POSIX counts westward, so these are UTC-12:00 and UTC+14:00.
const WESTERNMOST: &str = "UTC+12";
#[cfg(feature = "cli")]
const EASTERNMOST: &str = "UTC-14";
/// How far a writer's clock may be ahead of the server's.
const CLOCK_SLACK_S: f64 = 60.0;
/// Less than the least difference between two zones, and more than the pause between two sweeps of retention.
const JUST_NOW_S: f64 = 14.0 * 60.0;

#[derive(Debug, Clone)]
enum Zone {
    /// Each value has its own.
    InValue,
    Known(String),
    /// That of the database, which the default takes unless the writer chose another. If that lies further west, it is
    /// by no more than the age of the newest row.
    Likely {
        name: String,
        newest_age_s: f64,
    },
    Unknown,
}

#[derive(Debug, Clone)]
pub(crate) struct Dates {
    column: Column,
    zone: Zone,
}

/// The column that dates the table's rows.
fn column(table: &Table) -> Result<&Column> {
    let sent_at = || {
        let mut stamped = table.status.as_ref()?.on_sent.values().filter(|(_, value)| value.is_now());
        stamped.find_map(|(name, _)| {
            table.columns.iter().find(|column| column.name == name && types::is_time(column.type_oid))
        })
    };
    table.column(Role::CreatedAt).or_else(|| table.column(Role::DispatchedAt)).or_else(sent_at).ok_or_else(|| {
        Error::settings(format!("table {} has no column that dates its rows", table.name)).with_hint(
            r#"Name the column that has each row's time as created_at in the table's [[table]] block, or as outbox.columns.created_at. Without one, outbox.retention can be "0s" or "forever"."#,
        )
    })
}

/// Fails if retention needs the age of the table's rows, and the table cannot tell it.
pub(crate) fn check_for_retention(table: &Table, age: Option<Duration>) -> Result<()> {
    if age.is_some_and(|age| !age.is_zero()) {
        column(table)?;
    }
    Ok(())
}

/// The time that a flag's value stands for, as Postgres writes it.
pub(crate) async fn moment(sql: &Sql, flag: &str, time: &str) -> Result<String> {
    let age_s = humantime::parse_duration(time).ok().map(|age| age.as_secs_f64());
    let query =
        "select coalesce(now() - make_interval(secs => $1), (case when $1 is null then $2 end)::timestamptz)::text";
    let row = sql.query_one(query, &[&age_s, &time]).await.map_err(|error| {
        #[expect(clippy::disallowed_methods, reason = "it can quote only the flag")]
        Error::settings(error.disclosed().message())
            .during(flag)
            .with_hint("Write a time as in '2026-03-01 10:00+02', or an age as in 2h.")
    })?;
    Ok(row.try_get(0)?)
}

/// What a default says: `Some(None)` for the time in the session's zone, and a name for the time in that zone.
fn zone_of_default(default: &str) -> Option<Option<String>> {
    let now = r"\(*(?:now\(\)|\w+_timestamp\(\)|(?:CURRENT_TIMESTAMP|LOCALTIMESTAMP|CURRENT_DATE)(?:\(\d\))?)\)*";
    let zone = r"'([\w/+-]+)'::text";
    let forms = format!(r"^\(*(?:{now}|timezone\({zone}, {now}\)|{now} AT TIME ZONE {zone})\)*(?:::[\w ()]+)?$");
    let found = Regex::new(&forms).ok()?.captures(default)?;
    Some(found.get(1).or(found.get(2)).map(|name| name.as_str().to_owned()))
}

async fn find_zone(sql: &Sql, table: &Table, column: &Column) -> Result<Zone> {
    let default = table.declared(&column.name).default.as_deref().and_then(zone_of_default);
    let named = default.clone().flatten();
    let query = format!(include_str!("sql/zones.sql"), column = quote(&column.name), table = table.name.to_sql());
    let mut of_sessions = Vec::new();
    let mut current = None;
    for row in sql.query(&query, &[&named]).await.map_err(needs(sql, table, "select"))? {
        let name: String = row.try_get(0)?;
        let newest_age_s: Option<f64> = row.try_get(2)?;
        let is_possible = newest_age_s.is_none_or(|age_s| age_s > -CLOCK_SLACK_S);
        if is_possible && named.as_ref() == Some(&name) {
            return Ok(Zone::Known(name));
        }
        let is_of_sessions: bool = row.try_get(1)?;
        // In winter London's time is UTC too, and the database's own zone is then the better guide to summer's rows.
        if is_possible && newest_age_s.is_some_and(|age_s| age_s < JUST_NOW_S) && (is_of_sessions || current.is_none())
        {
            current = Some(name.clone());
        }
        if is_of_sessions {
            // Rows may come to an empty table before its zone is looked at again.
            let newest_age_s = newest_age_s.unwrap_or(86_400.0);
            of_sessions.push(if is_possible { Zone::Likely { name, newest_age_s } } else { Zone::Unknown });
        }
    }
    Ok(match (current, of_sessions.as_slice()) {
        (Some(name), _) => Zone::Known(name),
        (None, [zone]) if default == Some(None) => zone.clone(),
        (None, _) => Zone::Unknown,
    })
}

impl Dates {
    /// `setting` is `outbox.time_zone`.
    pub(crate) async fn read(sql: &Sql, table: &Table, setting: Option<&str>) -> Result<Self> {
        let column = column(table)?;
        let zone = match setting {
            _ if !matches!(column.type_oid, types::TIMESTAMP | types::DATE) => Zone::InValue,
            Some(name) => Zone::Known(name.to_owned()),
            None => find_zone(sql, table, column).await?,
        };
        Ok(Self { column: column.clone(), zone })
    }

    /// A quiet table does not show its zone, so one that it showed earlier stands.
    pub(crate) fn or_earlier(self, earlier: Option<Self>) -> Self {
        match earlier {
            Some(earlier @ Self { zone: Zone::Known(_), .. })
                if earlier.column.name == self.column.name
                    && matches!(self.zone, Zone::Likely { .. } | Zone::Unknown) =>
            {
                earlier
            }
            _ => self,
        }
    }

    /// In SQL, the moment that a row's date stands for in this zone. Postgres reads an hour that comes twice as the later.
    #[cfg(feature = "cli")]
    fn start_in(&self, zone: &str) -> String {
        format!("({}::timestamp at time zone {})", quote(&self.column.name), escape_literal(zone))
    }

    /// Likewise, and for a `date` the end of that day.
    fn end_in(&self, zone: &str) -> String {
        let span = if self.column.type_oid == types::DATE { " + interval '1 day'" } else { "" };
        format!("(({}::timestamp{span}) at time zone {})", quote(&self.column.name), escape_literal(zone))
    }

    /// What a resend is to leave out: the rows that are surely from before this time, and were written before this transaction id.
    pub(crate) async fn resend_since(&self, sql: &Sql, time: &str, xid: i64) -> Result<ResendSince> {
        let zone = match &self.zone {
            Zone::InValue => None,
            Zone::Known(name) => Some(name.as_str()),
            Zone::Likely { .. } | Zone::Unknown => Some(WESTERNMOST),
        };
        // If the clocks go back soon after that time, later rows have earlier dates.
        let query = "select coalesce(least(
            $1::timestamptz at time zone $2, ($1::timestamptz + interval '2 hours') at time zone $2 - interval '2 hours'
        )::text, $1)";
        let from = sql.query_one(query, &[&time, &zone]).await?.try_get(0)?;
        Ok(ResendSince { column: self.column.name.clone(), from, xid })
    }

    /// The rows that are surely older.
    pub(crate) fn older_than(&self, age: Duration) -> Filter {
        let column = quote(&self.column.name);
        let cutoff = format!("(now() - interval '{} seconds')", age.as_secs_f64());
        let (zone, latest) = match &self.zone {
            Zone::InValue => return Filter::of_sql(&format!("{column} < {cutoff}")),
            Zone::Known(name) => (name.as_str(), self.end_in(name)),
            Zone::Likely { name, newest_age_s } => {
                let by_newest =
                    format!("{} + interval '{} seconds'", self.end_in(name), newest_age_s.min(86_400.0).ceil());
                (name.as_str(), format!("least({by_newest}, {})", self.end_in(WESTERNMOST)))
            }
            Zone::Unknown => (WESTERNMOST, self.end_in(WESTERNMOST)),
        };
        // An index can serve the first part.
        Filter::of_sql(&format!("{column} < ({cutoff} at time zone {}) and {latest} < {cutoff}", escape_literal(zone)))
    }
}

/// For commands that choose rows by their date. They delete nothing, so they go by a likely zone too.
#[cfg(feature = "cli")]
impl Dates {
    pub(crate) fn is_zone_unknown(&self) -> bool {
        matches!(self.zone, Zone::Unknown)
    }

    /// In SQL, the earliest and the latest moment that a row's date may stand for.
    fn bounds(&self) -> (String, String) {
        match &self.zone {
            Zone::InValue => (quote(&self.column.name), quote(&self.column.name)),
            Zone::Known(name) | Zone::Likely { name, .. } => (self.start_in(name), self.end_in(name)),
            Zone::Unknown => (self.start_in(EASTERNMOST), self.end_in(WESTERNMOST)),
        }
    }

    /// The rows that may be from this time on. It is in any form that Postgres reads, and without a zone is UTC.
    pub(crate) fn since(&self, time: &str) -> Filter {
        let (column, time) = (quote(&self.column.name), format!("{}::timestamptz", escape_literal(time)));
        // An index can serve the first part.
        Filter::of_sql(&format!("{column} >= {time} - interval '2 days' and {} >= {time}", self.bounds().1))
    }

    /// The rows that may be from before this time.
    pub(crate) fn until(&self, time: &str) -> Filter {
        let (column, time) = (quote(&self.column.name), format!("{}::timestamptz", escape_literal(time)));
        Filter::of_sql(&format!("{column} < {time} + interval '1 day' and {} < {time}", self.bounds().0))
    }

    /// The rows whose date is null, as that of an unsent row is if it is dated by its mark.
    pub(crate) fn undated(&self) -> Filter {
        Filter::of_sql(&format!("{} is null", quote(&self.column.name)))
    }

    /// In SQL, the latest that a row can be from, in milliseconds since 1970, or null.
    pub(crate) fn latest_ms(&self) -> String {
        format!("case when isfinite({0}) then (date_part('epoch', {0}) * 1000)::bigint end", self.bounds().1)
    }

    /// In SQL, the earliest that a row can be from, in microseconds since 1970, or null. A likely zone proves nothing.
    pub(crate) fn earliest_us(&self) -> String {
        let earliest =
            if matches!(self.zone, Zone::Likely { .. }) { self.start_in(EASTERNMOST) } else { self.bounds().0 };
        format!("case when isfinite({earliest}) then (extract(epoch from {earliest}) * 1000000)::bigint end")
    }

    /// The earliest that one of these rows can be from, to the second.
    pub(crate) async fn oldest(&self, sql: &Sql, table: &Table, rows: &Filter) -> Result<Option<String>> {
        let query = format!(
            "select date_trunc('second', min({}))::text from {} where {rows}",
            self.bounds().0,
            table.name.to_sql()
        );
        Ok(sql.query_one(&query, &[]).await.map_err(needs(sql, table, "select"))?.try_get(0)?)
    }

    /// As [`Self::read`], and `None` for a table that has no date.
    pub(crate) async fn read_if_any(sql: &Sql, table: &Table, setting: Option<&str>) -> Result<Option<Self>> {
        if column(table).is_ok() { Self::read(sql, table, setting).await.map(Some) } else { Ok(None) }
    }
}
