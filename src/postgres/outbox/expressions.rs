//! Has Postgres evaluate a table's expressions, on values that the relay hands it as parameters. It reads no outbox row, so one
//! that has been deleted or changed since its insert still gives its event.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_postgres::Row;
use tokio_postgres::types::Type;

use crate::config::quote;
use crate::error::{Error, Result};
use crate::mapping::{Declared, Fragment, Rules, TableVersion, cloudevents, types};
use crate::pgoutput::Column;
use crate::postgres::catalog::{Table, definition};
use crate::postgres::connect::{Parameter, pins};
use crate::postgres::{Sql, visibility};

/// Results beyond this are dropped, and asked for again.
const MOST_BYTES: usize = 4 << 20;
const VISIBILITY_TIME: Duration = Duration::from_secs(2);

/// A row's values as text, in the order of its version's columns.
pub(crate) type Texts = [Option<Vec<u8>>];

pub(crate) async fn read_only(sql: Sql) -> Result<Sql> {
    // The last is for a pooler, behind which each transaction is begun for writing.
    let settings = ["statement_timeout = '5s'", "default_transaction_read_only = on", "transaction_read_only = on"];
    sql.with_settings(settings).await?.giving_way(Duration::from_secs(2)).await
}

/// Makes a session give what any other of this role would. The router needs the stream's forms to read a result by its type.
pub(crate) async fn with_own_settings(sql: Sql, rules: &Rules) -> Result<Sql> {
    let forms: &[&str] = if rules.router.is_some() { &[] } else { &pins::OWN_FORMS };
    sql.with_settings([&[pins::OWN_ZONE], forms].concat()).await
}

/// In SQL, the text of a `timestamptz` as the stream gives it, whatever the session's time zone.
fn utc_text(value: &str) -> String {
    format!(r"pg_catalog.regexp_replace(({value} at time zone 'UTC')::text, '(\d)( BC)?$', '\1+00\2')")
}

/// The statement for one version of a table.
pub(crate) struct Expressions {
    /// With the types of its expressions.
    pub(crate) version: TableVersion,
    pub(crate) types: Vec<u32>,
    /// The indexes of the values that it is given.
    inputs: Vec<usize>,
    statement: String,
}

/// The results for the first few of some rows, and the error that ended them if one did.
#[derive(Default)]
pub(crate) struct Results {
    /// `None` for a row that is no event.
    pub(crate) rows: Vec<Option<Evaluated>>,
    pub(crate) bytes: usize,
    pub(crate) failure: Option<Error>,
}

/// One row's results, where the connection left them.
pub(crate) struct Evaluated(Row);

impl Evaluated {
    pub(crate) fn texts(&self) -> Result<Vec<Option<&str>>> {
        (2..self.0.len()).map(|index| Ok(self.0.try_get(index)?)).collect()
    }
}

impl Expressions {
    /// Fails, with the key at fault, if Postgres cannot evaluate them for any row.
    pub(crate) async fn prepare(sql: &Sql, version: &TableVersion, rules: &Rules) -> Result<Self> {
        let table = &version.table;
        let all: Vec<&Fragment> = version.expressions().iter().chain(&version.conditions).map(|(_, sql)| sql).collect();
        let (inputs, from) = source(sql, table, &version.columns, &all).await?;
        let no_values = vec![Vec::<String>::new(); inputs.len()];
        let parameters = parameters(&0, &no_values);
        let type_of = async |expression: String| {
            // Postgres refuses a function that gives many rows, or none, within `case`. With its `else`, a domain gives its base type.
            let query = format!(
                r#"select pg_typeof(result)::oid from (select) as one left join (
                    select " row", case when " row" > 0 then {expression} else null end as result from {from}) as results on false"#
            );
            sql.query_one(&query, &parameters).await?.try_get::<_, u32>(0).map_err(Error::from)
        };
        let mut types = Vec::new();
        for (key, expression) in version.expressions() {
            types.push(type_of(format!("({expression})")).await.map_err(|error| error.during(key))?);
        }
        for (key, condition) in &version.conditions {
            type_of(format!("({condition}) is true")).await.map_err(|error| error.during(key))?;
        }
        let conditions = version.conditions.iter().map(|(_, sql)| format!("({sql}) is true"));
        let is_event = conditions.reduce(|all, next| format!("{all} and {next}")).unwrap_or_else(|| "true".to_owned());
        let is_cloudevents_time =
            |key: &str| rules.cloudevents.is_some() && key.strip_prefix("header.") == Some(cloudevents::TIME_HEADER);
        let text = |((key, sql), type_oid): (&(String, Fragment), &u32)| match *type_oid {
            // In JSON, a time has one form whatever the session's `DateStyle`.
            _ if types::is_time(*type_oid) && is_cloudevents_time(key) => {
                format!("pg_catalog.to_json(({sql})::timestamptz) #>> '{{}}'")
            }
            types::BYTEA => format!(r"'\x' || pg_catalog.encode(({sql}), 'hex')"),
            types::TIMESTAMPTZ if rules.router.is_some() => utc_text(&format!("({sql})")),
            _ => format!("({sql})::text"),
        };
        let texts = version.expressions().iter().zip(&types).map(text);
        let results: String = texts.map(|text| format!(r#", case when " is event" then {text} end"#)).collect();
        let statement = format!(
            r#"select " row", " is event"{results} from {from}, lateral (select {is_event} offset 0) as " judged" (" is event")"#
        );
        // The router knows fewer types than there are, and all come as text.
        let is_known = |oid| Type::from_oid(oid).is_some() && oid != types::BOOL;
        let known_types: Vec<u32> = types.iter().map(|&oid| if is_known(oid) { oid } else { types::TEXT }).collect();
        Ok(Self { version: version.typed(&known_types, rules), types, inputs, statement })
    }

    /// Waits for `xids` first, since an expression may read what they wrote. A connection that nobody else holds is closed.
    pub(crate) async fn evaluate(&self, sql: Arc<Sql>, rows: &[&Texts], xids: Vec<u32>) -> Results {
        let is_text = |row: &&&Texts| {
            self.inputs
                .iter()
                .all(|&position| row[position].as_deref().is_none_or(|bytes| str::from_utf8(bytes).is_ok()))
        };
        let count = rows.iter().take_while(is_text).count();
        if count == 0 {
            let failure = Error::unavailable("a value is not UTF-8").with_sqlstate("22021");
            return Results { failure: Some(failure), ..Results::default() };
        }
        let column = |&position: &usize| {
            rows[..count].iter().map(|row| str::from_utf8(row[position].as_deref()?).ok()).collect()
        };
        let values: Vec<Vec<Option<&str>>> = self.inputs.iter().map(column).collect();
        let count = count as i32;
        let parameters = parameters(&count, &values);
        let mut results = Results::default();
        let mut is_in_order = true;
        let visit = |row: Row| {
            if results.bytes < MOST_BYTES {
                is_in_order &= usize::try_from(row.try_get::<_, i32>(0)?) == Ok(results.rows.len() + 1);
                results.bytes += row.raw_size_bytes();
                results.rows.push(row.try_get::<_, bool>(1)?.then_some(Evaluated(row)));
            }
            Ok(())
        };
        let outcome = async {
            until_visible(&sql, xids).await?;
            match Arc::try_unwrap(sql) {
                Ok(own) => own.for_each_and_close(&self.statement, &parameters, visit).await,
                Err(shared) => shared.for_each(&self.statement, &parameters, visit).await,
            }
        };
        let failure = outcome.await.err();
        if is_in_order {
            return Results { failure, ..results };
        }
        Results { failure: Some(Error::unavailable("postgres gave its results out of order")), ..Results::default() }
    }
}

/// This takes a statement of its own, because one that was planned before the commit keeps the functions of that time,
/// whatever its snapshot sees.
pub(crate) async fn until_visible(sql: &Sql, mut xids: Vec<u32>) -> Result<()> {
    let started = Instant::now();
    loop {
        visibility::keep_unseen(sql, &mut xids).await?;
        if xids.is_empty() {
            return Ok(());
        }
        let waited = started.elapsed();
        if waited > VISIBILITY_TIME {
            return Err(Error::unavailable("the rows' commit still waits for a synchronous standby"));
        }
        // A timer takes a millisecond at least, which is far more than such a commit mostly needs.
        if waited > Duration::from_millis(2) {
            tokio::time::sleep(waited / 4).await;
        }
    }
}

fn parameters<'a, T: Parameter>(count: &'a i32, values: &'a [T]) -> Vec<&'a dyn Parameter> {
    std::iter::once(count as &dyn Parameter).chain(values.iter().map(|values| values as &dyn Parameter)).collect()
}

/// What follows `from`: `$1` numbered rows under the table's name, made of the arrays from `$2` on. Also gives the index in
/// `row` that each array is to be taken from.
///
/// Each value gets the type and the collation that its column has now. The row must have been completed.
async fn source(sql: &Sql, table: &Table, row: &[Column], expressions: &[&Fragment]) -> Result<(Vec<usize>, String)> {
    let (mut columns, mut declarations) = definition::columns(sql, table.oid).await?;
    if columns.is_empty() {
        columns = table.columns.to_vec();
        declarations.clone_from(&table.declarations);
    }
    let is_column = |name: &str| declarations.contains_key(name) || row.iter().any(|column| column.name == name);
    let wants_whole_row = expressions.iter().any(|sql| sql.takes_whole_row(&table.name.name, is_column));
    let is_named = |column: &&Column| expressions.iter().any(|sql| sql.mentions(&column.name));
    let dropped = row.iter().filter(is_named).filter(|column| !declarations.contains_key(&column.name));
    let mut inputs = Vec::new();
    let mut given = Vec::new();
    let mut fields = Vec::new();
    for Column { name, type_oid, .. } in
        columns.iter().filter(|column| wants_whole_row || is_named(column)).chain(dropped)
    {
        let declared = declarations.get(name);
        if let Some(position) = row.iter().position(|column| column.name == *name) {
            inputs.push(position);
            let built_in = || Type::from_oid(*type_oid).map_or("text".to_owned(), |known| quote(known.name()));
            let cast = declared.map_or_else(built_in, |declared| declared.cast.clone());
            given.push(format!(r#"" {}"::{cast} as {}"#, inputs.len(), quote(name)));
            fields.push(quote(name));
        } else if let Some(Declared { is_generated: true, default: Some(expression), full_type, cast, .. }) = declared {
            // Postgres allows only an immutable expression here.
            fields.push(format!("({expression})::{full_type}::{cast} as {}", quote(name)));
        }
    }
    let arrays: String = (0..inputs.len()).map(|index| format!(", pg_catalog.unnest(${})", index + 2)).collect();
    let names: String = (1..=inputs.len()).map(|number| format!(r#", " {number}""#)).collect();
    // `offset 0` has each value parsed once, however often it is used.
    let mut parsed = format!("(select {} offset 0) as {}", given.join(", "), table.alias());
    if fields.len() > given.len() {
        parsed = format!("(select {} from {parsed} offset 0) as {}", fields.join(", "), table.alias());
    }
    let from = format!(
        r#"rows from (pg_catalog.generate_series(1, $1){arrays}) as " given" (" row"{names}), lateral {parsed}"#
    );
    Ok((inputs, from))
}

/// Fails if Postgres does not take this as a condition on the table. It reads no row.
pub(crate) async fn try_condition(sql: &Sql, table: &Table, condition: &Fragment) -> Result<()> {
    sql.query(&format!("select from {} where ({condition}) limit 0", table.name.to_sql()), &[]).await.map(drop)
}
