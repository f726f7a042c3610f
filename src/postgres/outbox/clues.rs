//! Reads what a table's defaults, constraints and rows give away about its columns.

use super::filter::Filter;
use super::rows;
use crate::config::quote;
use crate::error::Result;
use crate::mapping::advice::stray_rows::{StrayGroup, StrayRows};
use crate::mapping::{Clues, Fragment, types};
use crate::pgoutput::Column;
use crate::postgres::Sql;
use crate::postgres::catalog::{Definition, Table};

const MOST_WORDS: usize = 40;
const LONGEST_WORD_BYTES: usize = 30;
/// Of a larger table, only about this many pages are read.
const SAMPLE_PAGES: u32 = 5000;

/// One for each column. `status` names a column whose words are wanted, whatever it is called. Rows that the role may not read,
/// or not soon, are done without.
pub(crate) async fn read(sql: &Sql, table: &Definition, status: Option<&str>) -> Result<Vec<Clues>> {
    let name = table.name.to_sql();
    let texts = async |query: String| {
        let rows = sql.briefly(sql.query(&query, &[])).await.unwrap_or_default();
        rows.iter().filter_map(|row| row.try_get::<_, Vec<Option<String>>>(0).ok()).collect::<Vec<_>>()
    };
    let starts: Vec<String> =
        table.columns.iter().map(|column| format!("left({}::text, 250)", quote(&column.name))).collect();
    let samples = texts(format!("select array[{}] from {name} limit 5", starts.join(", "))).await;
    let mut all = Vec::new();
    for (index, column) in table.columns.iter().enumerate() {
        let declared = table.declarations[&column.name].clone();
        let mut clues = Clues {
            column: column.clone(),
            default: declared.default.as_deref().and_then(constant),
            samples: samples.iter().filter_map(|row| row.get(index)?.clone()).collect(),
            words: Vec::new(),
            counts: Vec::new(),
            ends: None,
            declared,
        };
        if clues.may_be_status() || status == Some(&column.name) {
            let (checks, labels, percent) = declared_words(sql, table.oid, &column.name).await?;
            let checks: Vec<Fragment> = checks.iter().flat_map(|check| Fragment::parse(check)).collect();
            let own = quote(&column.name);
            let counting = format!(
                "select array[{own}::text, count(*)::text] from {name} tablesample system ({percent})
                group by {own} order by count(*) desc, {own} limit {MOST_WORDS}"
            );
            let count =
                |pair: Vec<Option<String>>| Some((pair.first()?.clone()?, pair.get(1)?.as_ref()?.parse().ok()?));
            clues.counts =
                texts(counting).await.into_iter().filter_map(count).filter(|(text, _)| is_word(text)).collect();
            if let Some(order) = age_column(table) {
                let end = |way| {
                    format!("(select {own}::text from {name} where {order} is not null order by {order} {way} limit 1)")
                };
                let ends = texts(format!("select array[{}, {}]", end("asc"), end("desc"))).await.pop();
                clues.ends = ends.and_then(|ends| ends.first()?.clone().zip(ends.get(1)?.clone()));
            }
            let contents: Vec<String> = clues.counts.iter().map(|(text, _)| text.clone()).collect();
            let allowed = checks.iter().flat_map(Fragment::strings).filter(|word| !word.is_empty()).map(str::to_owned);
            for word in clues.default.clone().into_iter().chain(allowed).chain(labels).chain(contents) {
                if !clues.words.contains(&word) && clues.words.len() < MOST_WORDS {
                    clues.words.push(word);
                }
            }
        }
        all.push(clues);
    }
    Ok(all)
}

/// A column's checks and its enum's labels, and the percentage of the table that makes a sample.
async fn declared_words(sql: &Sql, table: u32, column: &str) -> Result<(Vec<String>, Vec<String>, f64)> {
    let row = sql.query_one(include_str!("sql/words.sql"), &[&table, &column]).await?;
    let pages: f64 = row.try_get(2)?;
    Ok((row.try_get(0)?, row.try_get(1)?, (100.0 * f64::from(SAMPLE_PAGES) / pages.max(1.0)).min(100.0)))
}

/// The stray rows of the whole table, however long that takes.
pub(crate) async fn stray_groups(sql: &Sql, table: &Table, strays: &StrayRows<'_>) -> Result<Vec<StrayGroup>> {
    let rows = sql.query(&stray_query(table, strays, 100.0), &[]).await;
    rows.map_err(rows::needs(sql, table, "select"))?.iter().map(stray_group).collect()
}

/// Those of a sample, as far as the role may read them soon.
pub(crate) async fn sampled_stray_groups(sql: &Sql, table: &Table, strays: &StrayRows<'_>) -> Result<Vec<StrayGroup>> {
    let Some((first, _)) = strays.columns.first() else { return Ok(Vec::new()) };
    let (.., percent) = declared_words(sql, table.oid, &first.column.name).await?;
    let query = stray_query(table, strays, percent);
    sql.briefly(sql.query(&query, &[])).await.unwrap_or_default().iter().map(stray_group).collect()
}

fn stray_query(table: &Table, strays: &StrayRows<'_>, percent: f64) -> String {
    let value = |(clues, is_status): &(&Clues, bool)| match quote(&clues.column.name) {
        // Texts that are no words fall into one group, so that they cannot crowd the words out.
        name if *is_status || clues.is_flag() => format!(
            "case when {name}::text ~ '^[[:alnum:]_ -]{{1,{LONGEST_WORD_BYTES}}}$' then {name}::text when {name} is not null then '' end"
        ),
        name => format!("case when {name} is not null then '' end"),
    };
    let values: Vec<String> = strays.columns.iter().map(value).collect();
    format!(
        "select array[{}]::text[], count(*) from {} tablesample system ({percent}) where {} group by 1 order by 2 desc, 1 limit {MOST_WORDS}",
        values.join(", "),
        table.name.to_sql(),
        Filter::stray(table)
    )
}

fn stray_group(row: &tokio_postgres::Row) -> Result<StrayGroup> {
    Ok(StrayGroup { values: row.try_get(0)?, rows: row.try_get(1)? })
}

/// In SQL, a column by which newer rows come later: an integer in the primary key, or else a time that every row has.
fn age_column(table: &Definition) -> Option<String> {
    let declared = |column: &Column| &table.declarations[&column.name];
    let counts_up = |column: &&Column| declared(column).is_in_primary_key && types::is_integer(column.type_oid);
    let is_date = |column: &&Column| declared(column).is_required && types::is_time(column.type_oid);
    table
        .columns
        .iter()
        .find(counts_up)
        .or_else(|| table.columns.iter().find(is_date))
        .map(|column| quote(&column.name))
}

/// A status's words are named in the log. Some pollers put an error's text in that column, which must stay out.
fn is_word(text: &str) -> bool {
    text.len() <= LONGEST_WORD_BYTES
        && text.chars().all(|character| character.is_alphanumeric() || "_- ".contains(character))
}

/// Postgres writes a constant as itself, or as a string with a cast.
fn constant(default: &str) -> Option<String> {
    let before_cast = default.rsplit_once("::").map_or(default, |(value, _)| value);
    Fragment::parse(before_cast).ok()?.constant().map(str::to_owned)
}
