//! Reads an outbox's rows in insertion order, as text. This serves resends, replays, checks and scheduled events.
//!
//! Sending may take hours, and no snapshot or lock may last that long. So the rows are read a step at a time, by their
//! serials or else from a copy that the server makes at the start.

use std::collections::VecDeque;
use std::pin::Pin;

use futures_util::TryStreamExt;
use tokio_postgres::{SimpleQueryMessage, SimpleQueryRow, SimpleQueryStream};

use super::filter::Filter;
use super::order::Order;
use super::rows::needs;
use crate::config::quote;
use crate::error::{Error, Result};
use crate::mapping::{Role, TableVersion, types};
use crate::pgoutput::Column;
use crate::postgres::catalog::Table;
use crate::postgres::{Sql, encoding};

/// A step of this size fits the sockets' buffers, so the server finishes it even while nothing is read.
const STEP_BYTES: usize = 512 * 1024;
const MOST_BUFFERED_BYTES: usize = 8 * STEP_BYTES;
/// A row with a larger value is no sample.
const MOST_SAMPLE_BYTES: usize = 16 << 20;

pub(crate) struct Cursor<'a> {
    sql: &'a Sql,
    table: &'a Table,
    /// The statement up to its condition.
    select: String,
    way: Way,
    /// Its statement, and its rows.
    step: Option<(String, Pin<Box<SimpleQueryStream>>)>,
    step_rows: usize,
    /// The rows and bytes of this step so far.
    read: (usize, usize),
    buffered: VecDeque<SimpleQueryRow>,
}

/// Chooses a few rows through another table, in an order of its own. They are read in one step.
#[derive(Clone)]
pub(crate) struct Join {
    pub(super) clause: String,
    pub(super) order: String,
    /// The SQL for each row's number in that other table.
    pub(crate) number: String,
}

/// Which way to read the rows.
#[derive(Clone, Copy)]
pub(crate) enum Access<'a> {
    /// In insertion order. With the table's last serial, each step has a snapshot of its own.
    InOrder(Option<i64>),
    Joined(&'a Join),
}

enum Way {
    /// The rows with a serial from the first to the last.
    BySerial(i64, i64),
    FromCopy,
    Finished,
}

fn order(table: &Table) -> String {
    Order::of(table).keys()
}

/// In SQL, the value's bytes if they are over the limit, and otherwise 0.
fn excess(column: &Column, most_bytes: usize) -> String {
    /// No compression comes near this, so a value that is stored small need not be unpacked.
    const MOST_SHRINKAGE: usize = 4096;
    let name = quote(&column.name);
    let bytes =
        format!("pg_catalog.octet_length({name}{})", if column.type_oid == types::BYTEA { "" } else { "::text" });
    let least_stored = most_bytes / MOST_SHRINKAGE;
    format!(
        "(case when pg_catalog.pg_column_size({name}) > {least_stored} and {bytes} > {most_bytes} then {bytes} else 0 end)"
    )
}

/// The text of a few rows, newest first. Where no index tells which those are, any will do unless `may_sort`.
pub(crate) async fn newest(sql: &Sql, table: &Table, count: u32, may_sort: bool) -> Result<Vec<Vec<Option<Vec<u8>>>>> {
    let order = match table.serial() {
        Some(serial) => format!("and {0} is not null order by {0} desc", quote(serial)),
        None if may_sort => {
            let by_date = table.quoted(Role::CreatedAt).map(|date| format!("{date} desc nulls last, "));
            format!("order by {}age(xmin), ctid desc", by_date.unwrap_or_default())
        }
        None => String::new(),
    };
    let columns: Vec<String> = table.columns.iter().map(|column| quote(&column.name)).collect();
    let excess: Vec<String> = table.columns.iter().map(|column| excess(column, MOST_SAMPLE_BYTES)).collect();
    let query = format!(
        "select {} from {} where 0 = all(array[{}]) {order} limit {count}",
        columns.join(", "),
        table.name.to_sql(),
        excess.join(", ")
    );
    let failed = |error| needs(sql, table, "select")(Error::from(error));
    let mut messages = std::pin::pin!(sql.text_rows(&query).await?);
    let mut rows = Vec::new();
    while let Some(message) = messages.try_next().await.map_err(failed)? {
        if let SimpleQueryMessage::Row(row) = message {
            rows.push(values(&row, columns.len())?);
        }
    }
    Ok(rows)
}

pub(crate) fn values(row: &SimpleQueryRow, columns: usize) -> Result<Vec<Option<Vec<u8>>>> {
    (0..columns).map(|index| Ok(row.try_get(index)?.map(|text| text.as_bytes().to_vec()))).collect()
}

/// The table's greatest serial, if its rows can be read by their serials.
pub(crate) async fn last_serial(sql: &Sql, table: &Table) -> Result<Option<i64>> {
    let is_required = |name: &&String| table.declarations.get(*name).is_some_and(|column| column.is_required);
    let Some(serial) = table.serial().filter(is_required).map(|name| quote(name)).filter(|name| *name == order(table))
    else {
        return Ok(None);
    };
    let query = format!("select coalesce(max({serial})::bigint, 0) from {}", table.name.to_sql());
    Ok(sql.query_one(&query, &[]).await.map_err(needs(sql, table, "select"))?.try_get(0)?)
}

impl<'a> Cursor<'a> {
    /// In each row, after the table's columns, come a WAL position that is past its snapshot, the bytes of its event that
    /// were left out for being over `most_bytes`, and then `extras`.
    pub(crate) async fn open(
        sql: &'a Sql,
        table: &'a Table,
        version: &TableVersion,
        filter: &Filter,
        extras: &[String],
        access: Access<'_>,
        most_bytes: usize,
    ) -> Result<Self> {
        let is_raw = encoding::may_fail_to_convert(&sql.server);
        let column = |name: &str| match quote(name) {
            name if is_raw => {
                format!("case when num_nulls({name}) = 0 then convert_to(format('%s', {name}), 'SQL_ASCII') end")
            }
            name => name,
        };
        let columns = table
            .columns
            .iter()
            .map(|own| format!("case when {} = 0 then {} end", excess(own, most_bytes), column(&own.name)));
        let used = table.columns.iter().enumerate().filter(|(index, _)| version.may_use(*index));
        let left_out = used.map(|(_, own)| excess(own, most_bytes));
        let left_out = left_out.fold("0::bigint".to_owned(), |sum, excess| format!("{sum} + {excess}"));
        let (last_serial, join) = match access {
            Access::InOrder(last_serial) => (last_serial, None),
            Access::Joined(join) => (None, Some(join)),
        };
        let serial = last_serial.map(|_| order(table));
        let values = columns
            .chain(["(select pg_current_wal_insert_lsn())".to_owned(), left_out])
            .chain(extras.iter().cloned())
            .chain(serial);
        // Named so, none can be taken for the column that gives the order.
        let values: Vec<String> = values.map(|value| format!(r#"({value}) as " ""#)).collect();
        let joined = join.map_or("", |join| &join.clause);
        let rows = format!("{} from {} {joined} where ({filter})", values.join(", "), table.name.to_sql());
        let mut cursor = Self {
            sql,
            table,
            select: format!("select {rows}"),
            way: Way::Finished,
            step: None,
            step_rows: 8,
            read: (0, 0),
            buffered: VecDeque::new(),
        };
        let whole = Order::of(table).query(&rows, values.len());
        if let Some(join) = join {
            cursor.send(format!("select {rows} order by {}", join.order)).await?;
            return Ok(cursor);
        } else if let Some(last) = last_serial {
            cursor.way = Way::BySerial(i64::MIN, last);
        } else if sql.server.is_pooled {
            // A copy would stay on the pooler's session.
            cursor.send(whole).await?;
            return Ok(cursor);
        } else {
            let declared =
                sql.batch_execute(&format!("close all; declare rows no scroll cursor with hold for {whole}")).await;
            declared.map_err(needs(sql, table, "select"))?;
            cursor.way = Way::FromCopy;
        }
        cursor.start_step().await?;
        Ok(cursor)
    }

    async fn start_step(&mut self) -> Result<()> {
        let rows = self.step_rows;
        let statement = match self.way {
            Way::BySerial(first, last) => {
                let serial = order(self.table);
                let range = format!("{serial} between '{first}'::bigint and '{last}'::bigint");
                // Without statistics, Postgres would read and sort all the remaining rows for each step.
                format!(
                    "set local enable_sort = off; {} and {range} order by {serial} fetch first {rows} rows with ties",
                    self.select
                )
            }
            Way::FromCopy => format!("fetch {rows} from rows"),
            Way::Finished => return Ok(()),
        };
        self.send(statement).await
    }

    async fn send(&mut self, statement: String) -> Result<()> {
        let messages = Box::pin(self.sql.text_rows(&statement).await?);
        self.step = Some((statement, messages));
        Ok(())
    }

    pub(crate) async fn next(&mut self) -> Result<Option<SimpleQueryRow>> {
        while self.buffered.is_empty() && self.step.is_some() {
            self.fill().await?;
        }
        Ok(self.buffered.pop_front())
    }

    /// Reads to the end of the step, and starts the next so that the server works meanwhile.
    async fn fill(&mut self) -> Result<()> {
        let Some((statement, step)) = &mut self.step else { return Ok(()) };
        let most_bytes = self.read.1 + MOST_BUFFERED_BYTES;
        let tries = self.sql.tries();
        loop {
            let row = match step.try_next().await.map_err(Error::from) {
                Ok(Some(SimpleQueryMessage::Row(row))) => row,
                Ok(Some(_)) => continue,
                Ok(None) => break,
                Err(error) if self.read.0 == 0 && tries.again(&error).await => {
                    *step = Box::pin(self.sql.text_rows_again(statement).await?);
                    continue;
                }
                Err(error) => return Err(needs(self.sql, self.table, "select")(error)),
            };
            let bytes: usize =
                (0..row.len()).map(|index| row.try_get(index).ok().flatten().map_or(0, str::len) + 16).sum();
            self.read = (self.read.0 + 1, self.read.1 + bytes);
            if let Way::BySerial(first, _) = &mut self.way {
                *first = row.try_get(row.len() - 1)?.and_then(|text| text.parse().ok()).unwrap_or(*first);
            }
            self.buffered.push_back(row);
            if self.read.1 > most_bytes {
                return Ok(());
            }
        }
        let (rows, bytes) = std::mem::take(&mut self.read);
        self.step = None;
        self.way = match self.way {
            _ if rows < self.step_rows => Way::Finished,
            Way::BySerial(read_to, last) if read_to < last => Way::BySerial(read_to + 1, last),
            Way::FromCopy => Way::FromCopy,
            Way::BySerial(..) | Way::Finished => Way::Finished,
        };
        self.step_rows = (STEP_BYTES * rows / bytes.max(1)).clamp(1, 4 * self.step_rows);
        self.start_step().await
    }
}

/// The values of a row's columns in UTF-8 where they have such a form, for a database whose text was read as bytes.
pub(crate) async fn converted(sql: &Sql, row: &SimpleQueryRow, columns: usize) -> Result<Vec<Option<Vec<u8>>>> {
    let mut values = Vec::new();
    for index in 0..columns {
        values.push(row.try_get(index)?.map(|text| hex::decode(text.trim_start_matches("\\x")).unwrap_or_default()));
    }
    encoding::convert(sql, &mut values).await?;
    Ok(values)
}
