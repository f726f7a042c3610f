//! Tries a mark without making it, so that one that the table cannot take shows before an event is sent.

use crate::config::quote;
use crate::error::{Error, Result};
use crate::mapping::{Fragment, SetList, Status};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;

/// What stands for `$error`.
const ERROR_TEXT: &str = "'kafka refused the record'::text";

/// What a marked row must satisfy.
struct Rule {
    breach: String,
    condition: String,
    columns: Vec<String>,
}

pub(crate) enum Fault {
    /// No row can take the mark.
    Certain(Error),
    /// A row that is pending now cannot.
    Likely(Error),
}

/// What cannot be tried, for want of a privilege or behind a lock, is taken to be sound.
pub(crate) async fn try_mark(sql: &Sql, table: &Table, status: &Status, mark: &SetList) -> Result<Option<Fault>> {
    if mark.is_empty() {
        return Ok(None);
    }
    let name = table.name.to_sql();
    let list = mark.to_sql(&table.columns, ERROR_TEXT);
    let fault = |cause: &str| {
        let (key, shown) = (mark.key, mark.to_sql(&[], "$error"));
        let fix = if mark.is_from_block {
            format!("Correct {key} in its [[table]] block.")
        } else {
            format!("Set the table's own status values under [outbox.status], or set {key} in a [[table]] block.")
        };
        Error::settings(format!("table {}: {key} cannot set {shown}: {cause}", table.name)).with_hint(fix)
    };
    if let Err(error) = attempt(sql, &format!("explain update {name} set {list} where false")).await? {
        #[expect(clippy::disallowed_methods, reason = "the statement was only planned")]
        return Ok(Some(Fault::Certain(fault(error.disclosed().message()))));
    }
    let value_of = |column: &str| mark.values().find(|(own, _)| *own == column).map(|(_, value)| value);
    let is_fixed = |column: &String| {
        value_of(column).is_some_and(|value| table.columns.iter().all(|other| !value.mentions(&other.name)))
    };
    let field = |column: &str| match value_of(column) {
        Some(value) => {
            let value = SetList::value_sql(Some(column), value, &table.columns, ERROR_TEXT);
            format!("({value})::{} as {}", table.declared(column).full_type, quote(column))
        }
        None => quote(column),
    };
    let pending = status.pending.as_ref().map_or("false".to_owned(), Fragment::to_string);
    let alias = table.alias();
    for Rule { breach, condition, columns } in rules(sql, table, status, mark).await? {
        let is_certain = columns.iter().all(is_fixed);
        let row = if is_certain {
            "(select)".to_owned()
        } else {
            format!("(select * from (select * from {name} limit 1000) as {alias} where ({pending}) limit 1)")
        };
        let fields: Vec<String> = columns.iter().map(|column| field(column)).collect();
        let query = format!(
            "select from (select {} from {row} as {alias} offset 0) as {alias} where ({condition}) is false",
            fields.join(", ")
        );
        let cause = match attempt(sql, &query).await? {
            Ok(false) => continue,
            Ok(true) => breach,
            Err(error) => error.message().to_owned(),
        };
        return Ok(Some(if is_certain { Fault::Certain(fault(&cause)) } else { Fault::Likely(fault(&cause)) }));
    }
    Ok(None)
}

/// Those that the mark has a bearing on.
async fn rules(sql: &Sql, table: &Table, status: &Status, mark: &SetList) -> Result<Vec<Rule>> {
    let mut rules = Vec::new();
    let known: Vec<_> = mark.values().filter(|(column, _)| table.declarations.contains_key(*column)).collect();
    for (column, _) in known {
        // Working the value out also applies its domain's constraints.
        let condition = format!("num_nulls({}) = 0 or {}", quote(column), !table.declared(column).is_required);
        rules.push(Rule {
            breach: format!("column {column:?} must not be null"),
            condition,
            columns: vec![column.to_owned()],
        });
    }
    for row in sql.query(include_str!("sql/constraints.sql"), &[&table.oid]).await? {
        let breach =
            format!("constraint {:?} does not allow that: {}", row.try_get::<_, &str>(0)?, row.try_get::<_, &str>(1)?);
        rules.push(Rule { breach, condition: row.try_get(2)?, columns: row.try_get(3)? });
    }
    if let Some(pending) = status.pending.as_ref()
        && mark.key == status.on_sent.key
    {
        let columns =
            table.columns.iter().map(|column| column.name.clone()).filter(|name| pending.mentions(name)).collect();
        rules.push(Rule {
            breach: "the row would still be pending afterwards, and so count as unsent".to_owned(),
            condition: format!("not ({pending})"),
            columns,
        });
    }
    let is_known = |name: &String| table.declarations.get(name).is_some_and(|declared| !declared.is_generated);
    rules.retain(|rule| rule.columns.iter().all(is_known) && rule.columns.iter().any(|column| mark.assigns(column)));
    Ok(rules)
}

/// Whether the statement gives a row. The inner error is the statement's own fault.
async fn attempt(sql: &Sql, statement: &str) -> Result<Result<bool>> {
    let outcome = sql.briefly(async {
        sql.batch_execute("set local transaction_read_only = on; set local search_path to default").await?;
        sql.query(statement, &[]).await
    });
    match outcome.await {
        Ok(rows) => Ok(Ok(!rows.is_empty())),
        Err(error) if error.is_of_class(&["22", "23", "42", "0A"]) && !error.is_of_class(&["42501"]) => Ok(Err(error)),
        Err(error) if sql.is_closed() => Err(error),
        Err(_) => Ok(Ok(false)),
    }
}
