//! Gives a zone to the times that a table keeps without one, where the relay must know the very moment.

use std::sync::Arc;

use postgres_protocol::escape::escape_literal;

use super::Table;
use crate::config::{Settings, quote};
use crate::error::{Error, Result};
use crate::mapping::{Fragment, Role, types};
use crate::pgoutput::Column;
use crate::postgres::Sql;

impl Table {
    fn zoneless(&self, role: Role) -> Option<&Column> {
        self.column(role).filter(|column| column.type_oid != types::TIMESTAMPTZ)
    }

    /// The mapping reads UTC by itself. For any other zone it gets an expression.
    pub(super) async fn add_time_zones(&mut self, sql: &Sql, settings: &Settings) -> Result<()> {
        let Some(column) = self.zoneless(Role::NotBefore).cloned() else { return Ok(()) };
        let zone = settings.time_zone.as_deref().ok_or_else(|| {
            Error::settings(format!(
                "not_before: column {:?} has no time zone, so the relay cannot tell when a row is due",
                column.name
            ))
            .with_hint(r#"Set outbox.time_zone to the zone that the application writes in, such as "UTC"."#)
        })?;
        self.time_zone = Some(zone.to_owned());
        if zone.eq_ignore_ascii_case("UTC") {
            return Ok(());
        }
        check_name(sql, zone).await?;
        let time = zoned_text(&quote(&column.name), zone)?;
        Arc::make_mut(&mut self.facts.block).zoned_times.insert(Role::NotBefore, time);
        self.layout = settings.rules.layout(&self.columns, &self.facts, &[])?;
        Ok(())
    }

    /// In SQL, the `timestamptz` before which a row is not sent.
    pub(crate) fn not_before_sql(&self) -> Option<String> {
        let column = format!("{}.{}", self.alias(), self.quoted(Role::NotBefore)?);
        Some(match self.zoneless(Role::NotBefore).and(self.time_zone.as_deref()) {
            Some(zone) => format!("({column} at time zone {})", escape_literal(zone)),
            None => column,
        })
    }
}

async fn check_name(sql: &Sql, zone: &str) -> Result<()> {
    match sql.query("select pg_catalog.now() at time zone $1::text", &[&zone]).await {
        Err(error) if error.is_of_class(&["22"]) => {
            Err(Error::settings(format!("outbox.time_zone: Postgres knows no zone {zone:?}"))
                .with_hint("Use a name from pg_timezone_names."))
        }
        outcome => outcome.map(drop),
    }
}

/// In JSON, a time has one form whatever the session's `DateStyle`.
fn zoned_text(column: &str, zone: &str) -> Result<Fragment> {
    let time = format!("{column}::timestamp at time zone {}", escape_literal(zone));
    Fragment::parse(&format!("pg_catalog.to_json({time}) #>> '{{}}'")).map_err(Error::settings)
}
