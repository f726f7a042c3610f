//! The Postgres part of the checklist for a fleet: the server's capacity, and one line for each database.

use super::checklist::{Checklist, Item, Verdict};
use super::{postgres, registry};
use crate::admin::fleet::visit_each;
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::fleet::discovery::{self, Database, VISITS_AT_ONCE};
use crate::postgres::Sql;
use crate::postgres::catalog::slot;

/// The checks whose result is the same in every database, and is given once.
const OF_THE_SERVER: [&str; 4] = ["minor release", "WAL limit", "standbys", "failover"];
/// The relay's and the standby's connections for the list of databases, and one for a command.
const OWN_CONNECTIONS: i64 = 3;

/// One of the server's limits.
struct Limit {
    setting: &'static str,
    most: i64,
    used: i64,
    /// What the fleet needs beyond what it has.
    needed: i64,
}

pub(super) async fn check(list: &mut Checklist, settings: &Settings) {
    let read = async {
        let sql = Sql::connect(settings.target()?).await?;
        slot::check_wal_level(&sql).await?;
        let databases = discovery::list(&sql, settings).await?;
        let limits = read_limits(&sql, &databases).await?;
        sql.close().await;
        Ok((databases, limits))
    };
    let Some((databases, limits)) = list.attempt("postgres", read).await else { return };
    let home = settings.target().map_or("", |target| &target.database);
    if databases.is_empty() {
        list.warn(
            "postgres",
            "no database matches postgres.databases",
            "Check that setting, and the server in postgres.url.",
        );
    } else if settings.covers(home) {
        let detail = format!(
            "postgres.url names {home}, which matches postgres.databases, and that database cannot be dropped \
                 while a relay runs"
        );
        list.warn("postgres", detail, "Name another database there, such as postgres.");
    } else {
        list.ok("postgres", format!("{} databases match", databases.len()));
    }
    for limit in &limits {
        judge(list, limit, databases.len());
    }
    // Each visit tries a replication connection.
    let free_senders = usize::try_from(limits[1].most - limits[1].used).unwrap_or(0);
    let check_one = async |settings: &Settings| {
        let mut own = Checklist::default();
        postgres::check(&mut own, settings).await;
        registry::check(&mut own, settings).await;
        Ok(own.items)
    };
    for (database, found) in visit_each(databases, settings, free_senders.clamp(1, VISITS_AT_ONCE), check_one).await {
        match found {
            Ok(Some(items)) => summarise(list, items),
            Ok(None) => list.warn(
                "database",
                "not set up, and so not relayed",
                format!("Run `outbox-relay init --database {}`.", database.name),
            ),
            Err(error) => list.fail("database", &error),
        }
        if let Some(line) = list.items.last_mut() {
            line.database = Some(database.name);
        }
    }
    list.items.sort_by_key(|item| item.database.is_some());
}

async fn read_limits(sql: &Sql, databases: &[Database]) -> Result<[Limit; 3]> {
    let row = sql.query_one(include_str!("limits.sql"), &[]).await?;
    let without_slot = databases.iter().filter(|database| !database.has_slot).count() as i64;
    let not_relayed = databases.iter().filter(|database| !database.is_held).count() as i64;
    let limit = |setting, used: &str, needed| -> Result<Limit> {
        Ok(Limit { setting, most: row.try_get(setting)?, used: row.try_get(used)?, needed })
    };
    Ok([
        limit("max_replication_slots", "slots", without_slot)?,
        limit("max_wal_senders", "senders", not_relayed)?,
        limit("max_connections", "connections", not_relayed + OWN_CONNECTIONS)?,
    ])
}

fn judge(list: &mut Checklist, Limit { setting, most, used, needed }: &Limit, databases: usize) {
    let detail = format!("{setting} is {most}: {used} are taken, and the {databases} databases need {needed} more");
    let fix = format!("Raise {setting} to at least {}, and restart Postgres.", used + needed + 2);
    match most - used - needed {
        ..0 => list.fail("capacity", &Error::setup(detail).with_hint(fix)),
        0 => list.warn("capacity", format!("{detail}. None is left for a new database, a backup or a command"), fix),
        _ => list.ok("capacity", detail),
    }
}

/// Adds one line, with the worst of a database's results.
fn summarise(list: &mut Checklist, items: Vec<Item>) {
    let (of_server, own): (Vec<Item>, Vec<Item>) =
        items.into_iter().partition(|item| OF_THE_SERVER.contains(&item.name));
    for item in of_server {
        match list.items.iter_mut().find(|earlier| earlier.name == item.name) {
            Some(earlier) if earlier.verdict < item.verdict => *earlier = item,
            Some(_) => {}
            None => list.items.push(item),
        }
    }
    let findings = own.iter().filter(|item| item.verdict != Verdict::Ok).count();
    let worst = own.iter().rev().max_by_key(|item| (item.verdict, item.verdict == Verdict::Ok && item.name == "slot"));
    let Some(worst @ Item { verdict, detail, fix, .. }) = worst else { return list.ok("database", "set up") };
    let more = match findings {
        0 | 1 => String::new(),
        _ => format!(" (`check --database` gives {} more)", findings - 1),
    };
    let detail = format!("{}: {detail}{more}", worst.label());
    list.items.push(Item { name: "database", database: None, verdict: *verdict, detail, fix: fix.clone() });
}
