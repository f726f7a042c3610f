//! Reads rows from their table again, by the values that they were written with.

use crate::config::quote;
use crate::error::Result;
use crate::mapping::{Clue, Completion, Role, Values};
use crate::pgoutput::Column;
use crate::postgres::catalog::Table;
use crate::postgres::connect::{Parameter, pins};
use crate::postgres::{Sql, encoding};

/// Rows beyond this are dropped, and asked for again.
const MOST_BYTES: usize = 4 << 20;
/// A larger table is searched only by an index.
const MOST_SCANNED_BYTES: i64 = 128 << 20;

/// Why a row is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The table's columns have changed since.
    Columns,
    /// Its own transaction may have changed it.
    Changes,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Found {
    Row(Values),
    /// With its size in bytes.
    TooLarge(i64),
    /// It is gone, or cannot be told from another.
    Nothing,
}

/// Runs statements that give values in the stream's form, and that give way to a migration.
pub(crate) async fn in_transaction<T>(sql: &Sql, work: impl Future<Output = Result<T>>) -> Result<T> {
    // A type's operators, and so its indexes, are found on the role's own path.
    let own = ["transaction_read_only = on", "enable_seqscan = off", "search_path to default", &sql.short_lock_wait()];
    sql.begin(&[pins::TEXT_FORMS.as_slice(), &own].concat()).await?;
    let outcome = work.await;
    sql.rollback().await?;
    outcome
}

/// The statement that finds the rows of one version of a table.
pub(crate) struct Lookup {
    /// The first so many are compared as their types do, and the others by their text.
    clues: Vec<Clue>,
    keys: usize,
    is_unique: bool,
    statement: String,
}

impl Lookup {
    /// `None` if nothing finds such rows, or only a long search. `name` is the table's, in SQL.
    pub(crate) async fn plan(
        sql: &Sql,
        table: &Table,
        name: &str,
        completion: &Completion,
        unique_keys: &[Vec<String>],
        purpose: Purpose,
        most_bytes: usize,
    ) -> Result<Option<Self>> {
        let clue = |name: &String| completion.clues.iter().find(|clue| clue.name == *name).cloned();
        let with_role = |role| clue(&table.column(role)?.name);
        let (serial, id) = (table.serial().and_then(clue), with_role(Role::Id));
        // These tell a row from a later one that has taken its key.
        let lasting: Vec<Clue> = [serial, id.clone(), with_role(Role::CreatedAt)].into_iter().flatten().collect();
        let unique: Option<Vec<Clue>> = unique_keys.iter().find_map(|key| key.iter().map(clue).collect());
        let is_unique = unique.is_some();
        let is_indexed = |clue: &&Clue| table.declared(&clue.name).leads_index;
        let mut clues = unique.unwrap_or_else(|| lasting.iter().find(is_indexed).into_iter().cloned().collect());
        let keys = clues.len();
        let others = completion.clues.iter().cloned();
        let compared: Vec<Clue> = match purpose {
            _ if is_unique => lasting,
            Purpose::Columns => others.collect(),
            Purpose::Changes if id.is_some() => lasting,
            Purpose::Changes => others.filter(|clue| !completion.feeds_value(&clue.name)).collect(),
        };
        for clue in compared {
            if clues.iter().all(|known| known.name != clue.name) {
                clues.push(clue);
            }
        }
        if clues.is_empty() || keys == 0 && size(sql, table).await? > MOST_SCANNED_BYTES {
            return Ok(None);
        }
        let mut lookup = Self { clues, keys, is_unique, statement: String::new() };
        let encoding = if encoding::may_fail_to_convert(&sql.server) { "SQL_ASCII" } else { "UTF8" };
        lookup.statement = lookup.to_sql(name, &completion.wanted().collect::<Vec<_>>(), purpose, encoding, most_bytes);
        Ok(Some(lookup))
    }

    /// Its parameters are the writers' ids and then each clue's values, all as arrays.
    fn to_sql(&self, table: &str, wanted: &[&Column], purpose: Purpose, encoding: &str, most_bytes: usize) -> String {
        let text = |name: &str| format!("pg_catalog.format('%s', {})", quote(name));
        let mut conditions = Vec::new();
        for (index, Clue { name, type_name, .. }) in self.clues.iter().enumerate() {
            conditions.push(if index < self.keys {
                format!(r#"{} = " {index}"::{type_name}"#, quote(name))
            } else if self.is_unique {
                format!(r#"(" {index}" is null or {} collate "C" = " {index}" or xmin::text = " writer")"#, text(name))
            } else {
                format!(r#"{} collate "C" = coalesce(" {index}", '')"#, text(name))
            });
        }
        if purpose == Purpose::Changes && !self.is_unique {
            conditions.push(r#"xmin::text = " writer""#.to_owned());
        }
        let mut values = Vec::new();
        let mut bytes = "0::bigint".to_owned();
        let mut fitting = String::new();
        for (index, Column { name, .. }) in wanted.iter().enumerate() {
            let value = format!("pg_catalog.convert_to({}, '{encoding}')", text(name));
            values.push(format!("case when pg_catalog.num_nulls({}) = 0 then {value} end as v{index}", quote(name)));
            bytes += &format!(" + coalesce(pg_catalog.octet_length(v{index}), 0)");
            fitting += &format!(", case when bytes <= {most_bytes} then v{index} end");
        }
        let arrays: String =
            (0..self.clues.len()).map(|index| format!(", pg_catalog.unnest(${})", index + 2)).collect();
        let names: String = (0..self.clues.len()).map(|index| format!(r#", " {index}""#)).collect();
        // The offset makes it a search of the index for each row. Without an index, one scan serves them all.
        let offset = if self.keys > 0 { "offset 0" } else { "" };
        format!(
            r#"select " row", case when bytes > {most_bytes} then bytes else 0 end{fitting}
            from rows from (pg_catalog.unnest($1){arrays}) with ordinality as " given" (" writer"{names}, " row"),
            lateral (select {} from {table} where {} {offset}) as " found",
            lateral (select {bytes}) as " sized" (bytes)"#,
            values.join(", "),
            conditions.join(" and ")
        )
    }

    /// What two rows of the table cannot share.
    pub(crate) fn unique_key<'a>(&self, row: &'a Values) -> Option<Vec<&'a Option<Vec<u8>>>> {
        self.is_unique.then(|| self.clues[..self.keys].iter().map(|clue| &row[clue.index]).collect())
    }

    /// `rows` are as they were written, each with its transaction. There is an answer for the first at least.
    pub(crate) async fn read(&self, sql: &Sql, rows: &[(&Values, Option<u32>)]) -> Result<Vec<Option<Found>>> {
        let text = |clue: &Clue, row: &Values| String::from_utf8(row[clue.index].clone()?).ok();
        let writers = rows.iter().map(|(_, xid)| xid.map(|xid| xid.to_string())).collect();
        let mut arrays: Vec<Vec<Option<String>>> = vec![writers];
        for (index, clue) in self.clues.iter().enumerate() {
            let is_usable = |xid| index >= self.keys || clue.holds_for(xid);
            arrays.push(rows.iter().map(|&(row, xid)| if is_usable(xid) { text(clue, row) } else { None }).collect());
        }
        let parameters: Vec<&dyn Parameter> = arrays.iter().map(|array| array as &dyn Parameter).collect();
        let mut found: Vec<Option<Found>> = vec![None; rows.len()];
        let mut is_dropped = vec![false; rows.len()];
        let mut bytes = 0;
        let visit = |row: tokio_postgres::Row| {
            let position = row.try_get::<_, i64>(0)? as usize - 1;
            let Some(known) = found.get_mut(position) else { return Ok(()) };
            if known.is_none() && position > 0 && bytes > MOST_BYTES {
                is_dropped[position] = true;
                return Ok(());
            }
            bytes += row.raw_size_bytes();
            let this = match row.try_get(1)? {
                0 => Found::Row((2..row.len()).map(|index| row.try_get(index)).collect::<Result<_, _>>()?),
                bytes => Found::TooLarge(bytes),
            };
            *known = Some(if known.as_ref().is_none_or(|known| *known == this) { this } else { Found::Nothing });
            Ok(())
        };
        in_transaction(sql, sql.for_each(&self.statement, &parameters, visit)).await?;
        for (found, is_dropped) in found.iter_mut().zip(is_dropped) {
            match found {
                None if !is_dropped => *found = Some(Found::Nothing),
                Some(Found::Row(values)) if encoding::may_fail_to_convert(&sql.server) => {
                    encoding::convert(sql, values).await?;
                }
                _ => {}
            }
        }
        Ok(found)
    }
}

/// By the statistics, since asking the files would take a lock.
async fn size(sql: &Sql, table: &Table) -> Result<i64> {
    let query = "with recursive tree (member) as (
            select $1 union all select inhrelid from tree join pg_inherits on inhparent = member
        ) select coalesce(sum(relpages), 0) * current_setting('block_size')::bigint from tree join pg_class on oid = member";
    Ok(sql.query_one(query, &[&table.oid]).await?.try_get(0)?)
}
