//! Which databases a fleet has, from the catalogs that the whole server shares.

use std::collections::HashMap;
use std::time::Duration;

use super::orders::Order;
use crate::clock::{time_limit, within};
use crate::config::Settings;
use crate::error::{Error, Result, printable};
use crate::postgres::Sql;

/// Each has a thread and a few sockets in the relay, and a walsender on the server.
pub(crate) const MAX_DATABASES: usize = 1000;
/// How many databases are connected to at once, where nothing needs them all. The application needs its connections.
pub(crate) const VISITS_AT_ONCE: usize = 4;

/// A database that matches `postgres.databases`.
#[derive(Debug, Clone)]
pub(crate) struct Database {
    pub(crate) name: String,
    pub(crate) slot: String,
    pub(crate) has_slot: bool,
    /// Some process reads its slot.
    pub(crate) is_held: bool,
    pub(super) order: Option<Order>,
    /// Why it can be neither set up nor relayed.
    pub(crate) refusal: Option<Error>,
}

/// In the order of their names.
pub(crate) async fn list(sql: &Sql, settings: &Settings) -> Result<Vec<Database>> {
    let rows = within(time_limit::STATE, "postgres", sql.query(include_str!("sql/databases.sql"), &[])).await?;
    let mut databases = Vec::new();
    for row in rows {
        let name: String = row.try_get("name")?;
        if !settings.covers(&name) {
            continue;
        }
        let slot = settings.slot_of(&name);
        let keys: Vec<i32> = row.try_get("orders")?;
        databases.push(Database {
            has_slot: row.try_get::<_, Vec<String>>("slots")?.contains(&slot),
            is_held: row.try_get::<_, Vec<String>>("held_slots")?.contains(&slot),
            order: Order::ALL.into_iter().filter(|order| keys.contains(&order.lock_key(&slot))).max(),
            refusal: None,
            name,
            slot,
        });
    }
    refuse_collisions(&mut databases);
    refuse_surplus(&mut databases);
    Ok(databases)
}

/// The same, on a connection of its own.
pub(crate) async fn connect_and_list(settings: &Settings) -> Result<Vec<Database>> {
    let sql = Sql::connect(settings.target()?).await?;
    let databases = list(&sql, settings).await;
    sql.close().await;
    databases
}

/// Fails if the fleet would not relay this database.
#[cfg(feature = "cli")]
pub(crate) async fn admit(settings: &Settings, name: &str) -> Result<()> {
    let database = connect_and_list(settings).await?.into_iter().find(|database| database.name == name);
    let missing = || {
        Error::settings(format!("database {} does not exist, takes no connections, or is a template", printable(name)))
            .with_hint("Check its spelling. `outbox-relay status` lists the databases that match.")
    };
    database.ok_or_else(missing)?.refusal.map_or(Ok(()), Err)
}

/// A database that has the slot already keeps it, so that a new database cannot stop an old one.
fn refuse_collisions(databases: &mut [Database]) {
    let mut by_slot: HashMap<String, Vec<String>> = HashMap::new();
    for database in databases.iter() {
        by_slot.entry(database.slot.clone()).or_default().push(printable(&database.name));
    }
    for database in databases.iter_mut().filter(|database| !database.has_slot) {
        if let Some(names @ [_, _, ..]) = by_slot.get(&database.slot).map(Vec::as_slice) {
            let problem = format!("databases {} would both use slot {}", names.join(" and "), database.slot);
            database.refusal = Some(Error::settings(problem).with_hint("Rename the one that has not been set up."));
        }
    }
}

fn refuse_surplus(databases: &mut [Database]) {
    let count = databases.len();
    let mut ranked: Vec<&mut Database> = databases.iter_mut().collect();
    ranked.sort_by_key(|database| !database.has_slot);
    for database in ranked.into_iter().skip(MAX_DATABASES) {
        let problem = format!("{count} databases match, and this one is beyond the limit of {MAX_DATABASES}");
        database.refusal = Some(
            Error::settings(problem).with_hint("Split postgres.databases between several deployments of the relay."),
        );
    }
}

/// Whether `init` has finished in this database. It may have lost its slot since.
pub(crate) async fn is_set_up(settings: &Settings) -> Result<bool> {
    const LIMIT: Duration = Duration::from_secs(5);
    let ask = async {
        let sql = Sql::connect(settings.target()?).await?.with_settings(["lock_timeout = '1s'"]).await?;
        let has_schema = "select from pg_tables where schemaname = 'outbox_relay' and tablename = 'slots'";
        let has_state = "select from outbox_relay.slots where slot = $1 and origin <> 'making'";
        let is_set_up = sql.query_opt(has_schema, &[]).await?.is_some()
            && sql.query_opt(has_state, &[&settings.slot]).await?.is_some();
        sql.close().await;
        Ok(is_set_up)
    };
    within(LIMIT, "postgres", Box::pin(ask)).await
}

/// One error for the databases that failed, of the kind of the first. Succeeds if none did.
pub(crate) fn all_or_first_failure(failures: Vec<(String, Error)>) -> Result<()> {
    const MOST_NAMED: usize = 10;
    let mut failures = failures.into_iter();
    let Some((first, error)) = failures.next() else { return Ok(()) };
    let count = failures.len();
    let names: Vec<String> = failures.take(MOST_NAMED).map(|(name, _)| printable(&name)).collect();
    let more = if count > MOST_NAMED { ", …" } else { "" };
    let others = if count == 0 { String::new() } else { format!(" ({count} more failed: {}{more})", names.join(", ")) };
    Err(error.during(format!("database {}{others}", printable(&first))))
}
