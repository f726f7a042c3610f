//! The rows of a table with `not_before`, beside their entries in `outbox_relay.scheduled_events`.

use postgres_protocol::escape::escape_literal;

use super::filter::Filter;
use super::finder;
use crate::postgres::catalog::Table;

/// The rows that some slot has put on its schedule, and has not sent yet.
pub(crate) fn is_listed(table: &Table) -> Filter {
    let (Some(_), Some(key)) = (table.quoted(crate::mapping::Role::NotBefore), finder::row_key_sql(table)) else {
        return Filter::none();
    };
    Filter::of_sql(&format!(
        r#"exists (select from outbox_relay.scheduled_events as " entry" where " entry".table_name = {} and " entry".row_key = {key})"#,
        escape_literal(&table.key())
    ))
}

/// The rows whose time has not come, by the database's clock.
pub(crate) fn is_early(table: &Table) -> Filter {
    table
        .quoted(crate::mapping::Role::NotBefore)
        .map_or_else(Filter::none, |time| Filter::surely(&format!("{time} > pg_catalog.now()")))
}
