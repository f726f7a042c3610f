//! Refuses a `pending` or an `only` that can change its answer while the row stays as it is.
//!
//! A poller asks again and again, so its query may wait for a time. The relay asks once, when a row commits.

use std::collections::HashSet;

use regex_lite::Regex;

use crate::config::TableName;
use crate::error::{Error, Result};
use crate::mapping::{Block, Fragment};
use crate::postgres::Sql;

/// Postgres calls these stable, since they stand still within a statement.
const CLOCKS: &str = r"\b(?:current_(?:date|time|timestamp)|localtime(?:stamp)?)\b|\b(?:now|(?:transaction|statement)_timestamp)\s*\(\s*\)|\bage\s*\((?:[^(),]|\([^()]*\))*\)";
const RELATIVE_TIMES: &str = r"(?i)'\s*(?:now|today|tomorrow|yesterday)\b[^']*'";
const STRINGS_AND_COMMENTS: &str = r"'[^']*'|--[^\n]*";
/// A schema, a name, and the bracket that makes it a function's. Or a name after `from` or `join`.
const USES: &str = r#"(\b(?:from|join)\s+)?(?:"?([\w$]+)"?\s*\.\s*)?"?([\w$]+)"?\s*(\()?"#;

pub(super) async fn check(sql: &Sql, table: &TableName, block: &Block) -> Result<()> {
    for (key, condition) in [("pending", &block.pending), ("only", &block.only)] {
        let Some(condition) = condition else { continue };
        if let Some(culprit) = unsteady_part(sql, table, condition).await? {
            return Err(Error::settings(format!("table {table}: {key}: it uses {culprit}, and the relay judges a row only once"))
                .with_hint(
                    "To send a row at a later time, name the column that has that time in the table's [[table]] block, as in \
                     not_before = \"send_at\", and take that part out of the condition. \
                     A function of your own that depends only on its arguments can be declared immutable.",
                ));
        }
    }
    Ok(())
}

fn regex(pattern: &str) -> Result<Regex> {
    Regex::new(pattern).map_err(|error| Error::setup(error.to_string()))
}

/// It looks through the application's functions and views too.
async fn unsteady_part(sql: &Sql, table: &TableName, condition: &Fragment) -> Result<Option<String>> {
    let text = condition.to_string();
    // Only Postgres knows whether it takes such a string for a time. If so, it takes no other word in its place.
    for word in regex(RELATIVE_TIMES)?.find_iter(&text) {
        let changed = format!("{}'no time'{}", &text[..word.start()], &text[word.end()..]);
        let trial = sql.query(&format!("select from {} where ({changed}) limit 0", table.to_sql()), &[]).await;
        if trial.is_err_and(|error| error.is_of_class(&["22007"])) {
            return Ok(Some(format!("the clock, by {}", word.as_str())));
        }
    }
    let (blanks, clocks, uses) = (regex(STRINGS_AND_COMMENTS)?, regex(CLOCKS)?, regex(USES)?);
    let mut seen = HashSet::new();
    let mut texts = vec![(text, String::new())];
    while let Some((text, whereabouts)) = texts.pop() {
        let text = blanks.replace_all(&text, " ").to_lowercase();
        if let Some(clock) = clocks.find(&text) {
            return Ok(Some(format!("the clock, by {}{whereabouts}", clock.as_str())));
        }
        for used in uses.captures_iter(&text) {
            let (schema, name) = (used.get(2).map(|schema| schema.as_str().to_owned()), used[3].to_owned());
            let is_function = used.get(4).is_some();
            if !is_function && used.get(1).is_none() || !seen.insert((schema.clone(), name.clone(), is_function)) {
                continue;
            }
            let schemas =
                schema.map_or_else(|| [&["pg_catalog".to_owned()], &sql.server.schemas[..]].concat(), |own| vec![own]);
            for row in sql.query(include_str!("sql/bodies.sql"), &[&name, &schemas, &is_function]).await? {
                if row.try_get(0)? {
                    return Ok(Some(format!("the volatile function {name}{whereabouts}")));
                }
                texts.extend(row.try_get::<_, Option<String>>(1)?.map(|body| (body, format!(" in {name}"))));
            }
        }
    }
    Ok(None)
}
