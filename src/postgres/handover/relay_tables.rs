//! What a slot has in schema `outbox_relay` beside its position, and how that gets to another server.

use std::pin::pin;

use futures_util::TryStreamExt;
use postgres_protocol::escape::escape_literal;
use tokio_postgres::SimpleQueryMessage;

use crate::config::quote;
use crate::error::{Error, Result};
use crate::postgres::Sql;
use crate::postgres::connect::grants::if_denied;

const BATCH_BYTES: usize = 1 << 20;

/// A table whose rows come along. Its identity column is moved above the numbers that the new server has, which keeps their order.
struct Carried {
    name: &'static str,
    /// What its rows are called, if operators know of them.
    noun: Option<&'static str>,
    /// Set if it has no column `slot`, but this one refers to a dead letter.
    letter_column: Option<&'static str>,
    /// The columns that speak of the old server, each with its value on the new one.
    replaced: &'static [(&'static str, &'static str)],
}

const fn carried(name: &'static str, noun: Option<&'static str>) -> Carried {
    Carried { name, noun, letter_column: None, replaced: &[] }
}

const LETTERS: &str = "dead_letters";
const CARRIED: [Carried; 9] = [
    Carried { replaced: &[("written_by", "null")], ..carried(LETTERS, Some("dead letters")) },
    Carried { letter_column: Some("letter"), ..carried("dead_letter_pieces", None) },
    carried("held_events", Some("held events")),
    carried("held_topics", None),
    Carried {
        replaced: &[("lsn", "'0/0'"), ("table_oid", "coalesce(to_regclass(table_name)::oid, 0)")],
        ..carried("scheduled_events", Some("scheduled events"))
    },
    Carried { replaced: &[("is_in_force", "false")], ..carried("pauses", Some("pauses")) },
    Carried { replaced: &[("listed_by", "pg_current_xact_id()")], ..carried("unsent_rows", Some("unsent rows")) },
    carried("diverted_events", None),
    carried("destinations", None),
];
/// These speak of one server's WAL and transactions, or hold its key.
const OF_ONE_SERVER: [&str; 6] =
    ["slots", "tables", "handovers", "skips", "transactions_without_events", "signing_key"];

impl Carried {
    fn rows_of(&self, slot: &str) -> String {
        let own = format!("slot = {}", escape_literal(slot));
        let condition = match self.letter_column {
            Some(column) => format!("{column} in (select id from outbox_relay.{LETTERS} where {own})"),
            None => own,
        };
        format!("outbox_relay.{} where {condition}", self.name)
    }

    /// Returns how far it has moved the identity column.
    async fn copy(&self, old: &Sql, new: &Sql, slot: &str, letter_offset: i64) -> Result<i64> {
        let table = format!("outbox_relay.{}", self.name);
        let query = "select attname::text, attidentity <> '' from pg_attribute
            where attrelid = $1::regclass and attnum > 0 and not attisdropped order by attnum";
        let (mut columns, mut values, mut identity, mut offset) = (Vec::new(), Vec::new(), None, 0);
        for row in new.query(query, &[&table]).await? {
            let name: String = row.try_get(0)?;
            let column = quote(&name);
            values.push(if let Some((_, value)) = self.replaced.iter().find(|(replaced, _)| *replaced == name) {
                (*value).to_owned()
            } else if self.letter_column == Some(name.as_str()) {
                format!("{column} + {letter_offset}")
            } else if row.try_get(1)? {
                let highest = format!("select coalesce(max({column}), 0) from {table}");
                offset = new.query_one(&highest, &[]).await?.try_get(0)?;
                identity = Some(name);
                format!("{column} + {offset}")
            } else {
                column.clone()
            });
            columns.push(column);
        }
        let (columns, values) = (columns.join(", "), values.join(", "));
        let insert = format!(
            "insert into {table} ({columns}) overriding system value select {values} from unnest($1::{table}[]) on conflict do nothing"
        );
        let mut rows = pin!(old.text_rows(&format!("select row({columns})::text from {}", self.rows_of(slot))).await?);
        let (mut batch, mut batch_bytes) = (Vec::new(), 0);
        while let Some(message) = rows.try_next().await? {
            let SimpleQueryMessage::Row(row) = message else { continue };
            let text = row.try_get(0)?.unwrap_or_default();
            batch_bytes += text.len();
            batch.push(text.to_owned());
            if batch_bytes >= BATCH_BYTES {
                new.execute(&insert, &[&std::mem::take(&mut batch)]).await?;
                batch_bytes = 0;
            }
        }
        new.execute(&insert, &[&batch]).await?;
        if let Some(name) = identity {
            let raise = format!(
                "select setval(sequence, highest) from pg_get_serial_sequence($1, $2) as sequence, (select max({}) from {table}) as rows (highest)
                where highest > coalesce(pg_sequence_last_value(sequence::regclass), 0)",
                quote(&name)
            );
            new.execute(&raise, &[&table, &name]).await?;
        }
        Ok(offset)
    }
}

/// In words, how many of each kind the slot has.
pub(crate) async fn summary(sql: &Sql, slot: &str) -> Result<String> {
    let mut parts = Vec::new();
    for table in &CARRIED {
        let Some(noun) = table.noun else { continue };
        let count: i64 =
            sql.query_one(&format!("select count(*) from {}", table.rows_of(slot)), &[]).await?.try_get(0)?;
        parts.push(format!("{count} {noun}"));
    }
    Ok(parts.join(", "))
}

/// Whether the slot has events that a relay may have sent, and died before it could take them off their list.
pub(crate) async fn has_held_or_due(sql: &Sql, slot: &str) -> Result<bool> {
    let query = "select exists (select from outbox_relay.held_events where slot = $1)
        or exists (select from outbox_relay.scheduled_events where slot = $1 and due_at <= now())";
    Ok(sql.query_one(query, &[&slot]).await?.try_get(0)?)
}

/// Fails unless the role could [`copy`] to this server. Without the schema it can, since it will make that.
pub(crate) async fn require_owner(sql: &Sql) -> Result<()> {
    let names: Vec<&str> = CARRIED.iter().map(|table| table.name).collect();
    let query = "select relowner::regrole::text from pg_class
        where relnamespace = to_regnamespace('outbox_relay') and relname = any($1::name[]) and not pg_has_role(relowner, 'usage') limit 1";
    let Some(row) = sql.query_opt(query, &[&names]).await? else { return Ok(()) };
    let owner: &str = row.try_get(0)?;
    let problem = format!("role {} cannot take over the relay's tables, which belong to role {owner}", sql.role());
    Err(Error::setup(problem).with_hint(as_owner()))
}

/// Within the caller's transaction on `new`.
pub(crate) async fn copy(old: &Sql, new: &Sql, slot: &str) -> Result<()> {
    let copied = async {
        // The relay of another slot must draw no number meanwhile.
        let names: Vec<String> = CARRIED.iter().map(|table| format!("outbox_relay.{}", table.name)).collect();
        new.batch_execute(&format!("lock table {} in exclusive mode", names.join(", "))).await?;
        let mut letter_offset = 0;
        for table in &CARRIED {
            let offset = table.copy(old, new, slot, letter_offset).await?;
            if table.name == LETTERS {
                letter_offset = offset;
            }
        }
        // A relay that ran here too early may have held events of its own.
        let sums = "update outbox_relay.held_topics t set (events, bytes) = (
                select count(*), coalesce(sum(octet_length(record)), 0) from outbox_relay.held_events e
                where (e.slot, e.topic) = (t.slot, t.topic)
            ) where slot = $1";
        new.execute(sums, &[&slot]).await.map(drop)
    };
    copied.await.map_err(|error| if_denied(error, as_owner))
}

pub(crate) async fn clear(sql: &Sql, slot: &str) -> Result<()> {
    // Pieces go with their letters.
    let tables = CARRIED.iter().filter(|table| table.letter_column.is_none());
    let statements: String = tables.map(|table| format!("delete from {};", table.rows_of(slot))).collect();
    let skips = format!("delete from outbox_relay.skips where slot = {}", escape_literal(slot));
    sql.batch_execute(&(statements + &skips)).await
}

/// The relay's tables that a subscription still writes. The inbox is the application's, and stays in step.
pub(crate) async fn subscribed(sql: &Sql) -> Result<Vec<String>> {
    let names: Vec<&str> = CARRIED.iter().map(|table| table.name).chain(OF_ONE_SERVER).chain(["migrations"]).collect();
    let query = "select distinct relname::text from pg_subscription_rel join pg_class c on c.oid = srrelid
        where relnamespace = to_regnamespace('outbox_relay') and relname = any($1::name[])
            and not exists (select from pg_trigger where tgrelid = c.oid and tgname = 'ignore_subscription' and tgenabled = 'R')";
    sql.query(query, &[&names]).await?.iter().map(|row| Ok(row.try_get(0)?)).collect()
}

/// Has these tables drop what a subscription brings. A publication `for all tables` cannot leave them out.
pub(crate) async fn ignore_subscription(sql: &Sql, tables: &[String]) -> Result<()> {
    // One at a time, so that it holds no lock that the subscription waits for while it waits for one itself.
    for name in tables {
        let table = format!("outbox_relay.{}", quote(name));
        let statements = format!(
            "create or replace trigger ignore_subscription before insert or update or delete on {table}
                for each row execute function outbox_relay.ignore_subscription();
            alter table {table} enable replica trigger ignore_subscription"
        );
        sql.batch_execute(&statements).await.map_err(|error| if_denied(error, as_owner))?;
    }
    Ok(())
}

fn as_owner() -> String {
    "Give `--to` the role that owns schema outbox_relay on the new server.".to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::postgres::store::migrations::MIGRATIONS;

    #[test]
    fn each_table_of_the_schema_comes_along_or_is_known_to_stay() {
        let script = MIGRATIONS.concat();
        let created = script.split("create table if not exists outbox_relay.").skip(1);
        for name in created.filter_map(|rest| rest.split_whitespace().next()) {
            let is_known = CARRIED.iter().any(|table| table.name == name) || OF_ONE_SERVER.contains(&name);
            assert!(is_known || ["migrations", "inbox", "inbox_failures"].contains(&name), "{name}");
        }
    }
}
