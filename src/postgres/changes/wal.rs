//! Reads the slot's WAL apart from the publication, to find the inserts that the stream leaves out.

use pgwire_replication::Lsn;
use serde_json::{Value, json};
use tokio_postgres::Row;
use tokio_postgres::types::PgLsn;

use crate::config::{Settings, quote};
use crate::delivery::changes::{Hidden, Inquiry};
use crate::error::Result;
use crate::postgres::Sql;
use crate::postgres::catalog::slot::{self, Slot};

/// The server keeps what it decodes in temporary files.
const MOST_LAG_BYTES: i64 = 256 << 20;
/// It decodes from the slot's restart point, and spills a large transaction that it meets there.
const MOST_RETAINED_BYTES: i64 = 1 << 30;
/// The stream must not wait for longer than `wal_sender_timeout`.
const TIME_LIMIT: &str = "statement_timeout = '10s'";

/// One table to look for.
pub(super) struct Search<'a> {
    pub(super) oid: u32,
    pub(super) names: Vec<Name>,
    pub(super) judged_to: Lsn,
    /// The stream gives its rows as the table's own, and not as those of its partitions.
    pub(super) is_via_root: bool,
    pub(super) serial: Option<&'a str>,
    /// A row that the stream gives with fewer columns counts as hidden.
    pub(super) least_columns: usize,
    /// Set if it may have had other names. These columns tell its rows then.
    pub(super) telltales: Option<Vec<&'a String>>,
    pub(super) older_xids: Vec<u32>,
}

/// The name of the table or of a partition, with the transactions that attached and detached it.
#[derive(Default)]
pub(super) struct Name {
    pub(super) name: String,
    pub(super) is_member: bool,
    pub(super) joined_by: Option<String>,
    pub(super) left_by: Option<String>,
}

/// What was hidden of each table. The inner error says why the WAL cannot be read.
pub(super) async fn hidden_rows(
    sql: &Sql,
    settings: &Settings,
    searches: &[&Search<'_>],
) -> Result<Result<Vec<Hidden>, String>> {
    let is_short =
        |slot: &Slot| slot.lag_bytes <= Some(MOST_LAG_BYTES) && slot.retained_bytes <= Some(MOST_RETAINED_BYTES);
    match Slot::read(sql, &settings.slot).await?.filter(|slot| slot.invalidation.is_none()) {
        None => return Ok(Err("the slot is lost (dropped or invalidated)".to_owned())),
        Some(slot) if !is_short(&slot) => {
            return Ok(Err("the slot holds too much WAL for the relay to read it a second time".to_owned()));
        }
        Some(_) => {}
    }
    if searches.iter().flat_map(|search| &search.names).any(|name| name.name.contains(": ")) {
        return Ok(Err(
            "a table's name contains a colon and a space, which makes the output of test_decoding ambiguous".to_owned(),
        ));
    }
    let read_to = slot::wal_end(sql).await?;
    sql.begin(&[TIME_LIMIT, "client_min_messages = error", "enable_nestloop = off"]).await?;
    let rows = compare(sql, settings, searches, read_to).await;
    // Postgres drops a temporary slot at an error.
    sql.rollback().await?;
    match rows {
        Ok(rows) => rows.iter().map(|row| hidden(row, read_to)).collect::<Result<_>>().map(Ok),
        Err(error) => Ok(Err(error.one_line())),
    }
}

async fn compare(sql: &Sql, settings: &Settings, searches: &[&Search<'_>], read_to: Lsn) -> Result<Vec<Row>> {
    let mut tables = Vec::new();
    let mut names = Vec::new();
    for (index, search) in searches.iter().enumerate() {
        tables.push(json!({
            "place": index,
            "oid": search.oid,
            "judged_to": search.judged_to.to_string(),
            "is_via_root": search.is_via_root,
            "serial": search.serial,
            "least_columns": search.least_columns,
            "telltales": search.telltales,
            "older_xids": search.older_xids,
        }));
        for Name { name, is_member, joined_by, left_by } in &search.names {
            names.push(
                json!({ "place": index, "name": name, "is_member": is_member, "joined_by": joined_by, "left_by": left_by }),
            );
        }
    }
    let [tables, names] = [tables, names].map(|list| Value::from(list).to_string());
    let publication = quote(&settings.publication);
    let most_rows = Inquiry::MOST_ROWS as i64 + 1;
    let statement = include_str!("sql/hidden_rows.sql");
    let rows = sql
        .query(statement, &[&settings.slot, &publication, &PgLsn::from(read_to.0), &tables, &names, &most_rows])
        .await?;
    sql.execute("select pg_drop_replication_slot(('outbox_relay_check_' || pg_backend_pid())::name)", &[]).await?;
    Ok(rows)
}

fn hidden(row: &Row, read_to: Lsn) -> Result<Hidden> {
    let shown_xids: Vec<i64> = row.try_get("shown_xids")?;
    Ok(Hidden {
        serials: row.try_get("serials")?,
        first_in: row.try_get("first_in")?,
        has_left: row.try_get("has_left")?,
        has_deletes: row.try_get("has_deletes")?,
        shown_xids: shown_xids.into_iter().map(|xid| xid as u32).collect(),
        read_to,
    })
}
