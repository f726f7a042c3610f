//! Has Postgres find the rows that have an id or a key, by an index where there is one.

use std::time::Instant;

use postgres_protocol::escape::escape_literal;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use super::filter::Filter;
use super::rows::needs;
use crate::config::quote;
use crate::error::Result;
use crate::mapping::{Fragment, Role, Rules, types};
use crate::pgoutput::Column;
use crate::postgres::Sql;
use crate::postgres::catalog::Table;

/// Up to this many rows are named by their serials, so that the table is searched only once.
const MOST_SERIALS: usize = 10_000;

pub(crate) struct Lookup<'a> {
    table: &'a Table,
    conditions: Vec<Condition>,
    /// False if the router writes a value in another way than Postgres does, so that a record's key may be no row's text.
    pub(crate) misses_none: bool,
}

pub(crate) enum Matches {
    None,
    Rows(Filter),
    /// Postgres cannot tell them, as when an expression fails on some row.
    Unknown,
}

impl Matches {
    pub(crate) fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Unknown, _) | (_, Self::Unknown) => Self::Unknown,
            (Self::Rows(one), Self::Rows(other)) => Self::Rows(one.or(other)),
            (matches, Self::None) | (Self::None, matches) => matches,
        }
    }
}

struct Condition {
    /// What it searches, in a word or two.
    name: &'static str,
    sql: String,
    is_indexed: bool,
}

impl<'a> Lookup<'a> {
    /// For the rows in which a column or an expression with one of these roles has one of the texts.
    pub(crate) async fn new(
        sql: &Sql,
        table: &'a Table,
        rules: &Rules,
        roles: &[Role],
        texts: &[String],
    ) -> Result<Self> {
        let mut lookup = Self { table, conditions: Vec::new(), misses_none: true };
        for &role in roles {
            // A table without a key has its id for one.
            let is_id = table.layout.slot(role).is_some() && table.layout.slot(role) == table.layout.slot(Role::Id);
            let expression = table.block.roles.get(if is_id { &Role::Id } else { &role });
            let is_encoded = role == Role::Key && rules.router.is_some();
            if let Some(column) = table.column(role) {
                let declared = table.declared(&column.name);
                // The router gives a null its column's default.
                let is_plain = is_written_plainly(column) && (declared.is_required || declared.default.is_none());
                lookup.misses_none &= is_plain || !is_encoded;
                let condition = column_condition(column, texts);
                let is_indexed =
                    declared.leads_index && (is_written_plainly(column) || column.type_oid == types::BYTEA);
                lookup.conditions.extend(condition.map(|sql| Condition { name: role.setting(), sql, is_indexed }));
            } else if let Some(expression) = expression.filter(|sql| !sql.is_null()) {
                let sql = expression_condition(sql, rules, expression, texts).await?;
                lookup.conditions.push(Condition { name: role.setting(), sql, is_indexed: false });
            }
        }
        Ok(lookup)
    }

    /// For the row that has one of the texts in this column, which is its primary key.
    pub(crate) fn by_primary_key(table: &'a Table, column: &Column, texts: &[String]) -> Self {
        let condition =
            column_condition(column, texts).map(|sql| Condition { name: "primary key", sql, is_indexed: true });
        Self { table, conditions: condition.into_iter().collect(), misses_none: true }
    }

    /// The part that an index serves, and the rest.
    pub(crate) fn split(self) -> [Self; 2] {
        let (indexed, others) = self.conditions.into_iter().partition(|condition| condition.is_indexed);
        [indexed, others].map(|conditions| Self { conditions, table: self.table, misses_none: self.misses_none })
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &'static str> {
        self.conditions.iter().map(|condition| condition.name)
    }

    pub(crate) async fn rows(&self, sql: &Sql) -> Result<Matches> {
        let table = self.table;
        let conditions = self.conditions.iter().map(|condition| Filter::of_sql(&condition.sql));
        let Some(filter) = conditions.reduce(Filter::or) else { return Ok(Matches::None) };
        let serial = table.serial().map(String::as_str).map_or_else(|| "null".to_owned(), quote);
        let query = format!(
            "select count(*), (array_agg({serial}::bigint))[:{MOST_SERIALS}] from {} where {filter}",
            table.name.to_sql()
        );
        let row = match sql.query_one(&query, &[]).await {
            Ok(row) => row,
            // These are bad data, and errors that a function raises.
            Err(error) if error.is_of_class(&["21", "22", "23", "2F", "38", "39", "P0"]) => {
                return Ok(Matches::Unknown);
            }
            Err(error) => return Err(needs(sql, table, "select")(error)),
        };
        let count: i64 = row.try_get(0)?;
        let serials: Option<Vec<Option<i64>>> = row.try_get(1)?;
        Ok(match serials.unwrap_or_default().into_iter().collect::<Option<Vec<i64>>>() {
            _ if count == 0 => Matches::None,
            // Another row may have one of those serials too.
            Some(serials) if serials.len() as i64 == count => {
                Matches::Rows(Filter::with_serials(table, &serials).and(Filter::surely(&filter.to_string())))
            }
            _ => Matches::Rows(filter),
        })
    }

    /// As [`Self::rows`], and unknown too if that takes longer.
    pub(crate) async fn rows_until(&self, sql: &Sql, until: Instant) -> Result<Matches> {
        let time_left = until.saturating_duration_since(Instant::now()).as_millis().max(20);
        sql.begin(&[&format!("statement_timeout = {time_left}")]).await?;
        let outcome = self.rows(sql).await;
        sql.rollback().await?;
        let is_late = |code| outcome.as_ref().is_err_and(|error| error.has_sqlstate(code));
        if is_late(&SqlState::QUERY_CANCELED) || is_late(&SqlState::LOCK_NOT_AVAILABLE) {
            Ok(Matches::Unknown)
        } else {
            outcome
        }
    }
}

fn is_written_plainly(column: &Column) -> bool {
    types::is_integer(column.type_oid) || [types::TEXT, types::VARCHAR, Type::UUID.oid()].contains(&column.type_oid)
}

/// A `bytea` is known by its bytes as a key, and by its text as an id.
fn bytea_texts(text: &str) -> impl Iterator<Item = String> {
    let is_hex = text.strip_prefix("\\x").is_some_and(|digits| hex::decode(digits).is_ok());
    [format!("\\x{}", hex::encode(text))].into_iter().chain(is_hex.then(|| text.to_owned()))
}

fn list(values: impl Iterator<Item = String>) -> Option<String> {
    values.map(|value| escape_literal(&value)).reduce(|list, value| format!("{list}, {value}"))
}

/// `None` if no value of its type has such a text.
fn column_condition(column: &Column, texts: &[String]) -> Option<String> {
    let name = quote(&column.name);
    let texts = texts.iter().cloned();
    Some(match column.type_oid {
        types::TEXT | types::VARCHAR => format!("{name} in ({})", list(texts)?),
        types::BYTEA => format!("{name} in ({})", list(texts.flat_map(|text| bytea_texts(&text).collect::<Vec<_>>()))?),
        oid if types::is_integer(oid) => {
            let numbers = texts.filter_map(|text| Some(text.parse::<i64>().ok()?.to_string()));
            format!("{name} = any(array[{}]::bigint[])", list(numbers)?)
        }
        oid if oid == Type::UUID.oid() => format!("{name} in ({})", list(texts.filter(|text| types::is_uuid(text)))?),
        _ => format!("pg_catalog.format('%s', {name}) in ({})", list(texts)?),
    })
}

async fn expression_condition(sql: &Sql, rules: &Rules, expression: &Fragment, texts: &[String]) -> Result<String> {
    let mut text = format!("({expression})::text");
    // The relay evaluates it under the database's own settings, where those differ from this session's.
    let mut own: Vec<String> =
        sql.query_one(include_str!("../catalog/sql/own_text_forms.sql"), &[]).await?.try_get(0)?;
    own.retain(|name| name == "TimeZone" || rules.router.is_none() && name != "bytea_output");
    if !own.is_empty() {
        text = expression.written_as(text).under_defaults(&own, &[]);
    }
    let values = texts.iter().flat_map(|text| bytea_texts(text).chain([text.clone()]));
    Ok(format!("{text} in ({})", list(values).unwrap_or_else(|| "null".to_owned())))
}
