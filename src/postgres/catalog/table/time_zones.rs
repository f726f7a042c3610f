//! Gives a zone to the times that a table keeps without one, where the relay must know the very moment.

use std::sync::Arc;

use postgres_protocol::escape::escape_literal;

use super::Table;
use crate::config::{Settings, quote};
use crate::error::{Error, Result};
use crate::mapping::{Block, Fragment, Role, cloudevents, types};
use crate::pgoutput::Column;
use crate::postgres::Sql;

impl Table {
    fn zoneless(&self, role: Role) -> Option<&Column> {
        self.column(role).filter(|column| column.type_oid != types::TIMESTAMPTZ)
    }

    /// The mapping reads UTC by itself. For any other zone it gets an expression.
    pub(super) async fn add_time_zones(&mut self, sql: &Sql, settings: &Settings) -> Result<()> {
        let has_cloudevents = settings.rules.cloudevents.is_some();
        let mut block = Arc::clone(&self.block);
        if let Some(column) = self.zoneless(Role::NotBefore) {
            let zone = settings.time_zone.as_deref().ok_or_else(|| lacks_zone(column, "when a row is due"));
            add_zoned_time(sql, &mut block, Role::NotBefore, column, zone?).await?;
            self.time_zone.clone_from(&settings.time_zone);
        }
        if let Some(column) = self.zoneless(Role::CreatedAt)
            && has_cloudevents
            && !cloudevents::is_set_by(&block, "time")
        {
            let zone = self.zone_of_date(sql, column, settings).await?;
            add_zoned_time(sql, &mut block, Role::CreatedAt, column, zone).await?;
        }
        let given = block.headers.iter().position(|(name, _)| has_cloudevents && name == cloudevents::TIME_HEADER);
        if let Some(index) = given
            && let Some(column) =
                self.columns.iter().find(|column| Some(&*column.name) == block.headers[index].1.name())
            && matches!(column.type_oid, types::TIMESTAMP | types::DATE)
        {
            Arc::make_mut(&mut block).headers[index].1 =
                zoned_text(column, self.zone_of_date(sql, column, settings).await?)?;
        }
        if !Arc::ptr_eq(&block, &self.block) {
            self.definition.block = block;
            self.layout = settings.rules.layout(&self.columns, &self.definition, &[])?;
        }
        Ok(())
    }

    /// A date is taken to be in UTC where nothing in the database speaks of another zone.
    async fn zone_of_date<'a>(&self, sql: &Sql, column: &Column, settings: &'a Settings) -> Result<&'a str> {
        if let Some(zone) = &settings.time_zone {
            return Ok(zone);
        }
        let default = self.declared(&column.name).default.as_deref().unwrap_or_default().to_lowercase();
        let is_utc = if default.contains("at time zone '") || default.contains("timezone('") {
            default.contains("'utc'")
        } else {
            let unusual: Vec<String> =
                sql.query_one(include_str!("../sql/own_text_forms.sql"), &[]).await?.try_get(0)?;
            !unusual.iter().any(|setting| setting == "TimeZone")
        };
        if is_utc { Ok("UTC") } else { Err(lacks_zone(column, "a CloudEvent's time")) }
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

fn lacks_zone(column: &Column, what: &str) -> Error {
    Error::settings(format!("column {:?} has no time zone, so the relay cannot tell {what}", column.name))
        .with_hint(r#"Set outbox.time_zone to the zone that the application writes in, such as "UTC"."#)
}

async fn add_zoned_time(sql: &Sql, block: &mut Arc<Block>, role: Role, column: &Column, zone: &str) -> Result<()> {
    if zone.eq_ignore_ascii_case("UTC") {
        return Ok(());
    }
    match sql.query("select pg_catalog.now() at time zone $1::text", &[&zone]).await {
        Err(error) if error.is_of_class(&["22"]) => {
            return Err(Error::settings(format!("outbox.time_zone: Postgres knows no zone {zone:?}"))
                .with_hint("Use a name from pg_timezone_names."));
        }
        outcome => outcome?,
    };
    Arc::make_mut(block).zoned_times.insert(role, zoned_text(column, zone)?);
    Ok(())
}

/// In JSON, a time has one form whatever the session's `DateStyle`.
fn zoned_text(column: &Column, zone: &str) -> Result<Fragment> {
    let time = format!("{}::timestamp at time zone {}", quote(&column.name), escape_literal(zone));
    Fragment::parse(&format!("pg_catalog.to_json({time}) #>> '{{}}'")).map_err(Error::settings)
}
