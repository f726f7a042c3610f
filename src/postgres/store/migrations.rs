//! The `outbox_relay` schema, and the default table. A released migration is never edited.

use tokio_postgres::error::SqlState;

use crate::config::TableName;
use crate::error::{Error, ErrorKind, Result};
use crate::postgres::Sql;
use crate::postgres::connect::grants::{grant_create, grant_state, if_denied};

/// In order, from version 1.
pub(crate) const MIGRATIONS: [&str; 7] = [
    include_str!("../../../migrations/0001_state.sql"),
    include_str!("../../../migrations/0002_functions.sql"),
    include_str!("../../../migrations/0003_inbox.sql"),
    include_str!("../../../migrations/0004_audit.sql"),
    include_str!("../../../migrations/0005_held.sql"),
    include_str!("../../../migrations/0006_row_keys.sql"),
    include_str!("../../../migrations/0007_progress.sql"),
];

/// The relay runs on any schema from this version on, and does without what later ones add.
const OLDEST_USABLE: usize = 3;
/// From this version on, roles and the audit's state are stored.
pub(crate) const WITH_AUDIT: usize = 4;
pub(crate) const WITH_HELD: usize = 5;
/// From this version on, a dead letter has the primary key of its row.
pub(crate) const WITH_ROW_KEYS: usize = 6;
/// From this version on, bookmarks, tallies and the reports for `status` are stored.
pub(crate) const WITH_PROGRESS: usize = 7;

/// The migrations after the first `applied`, each followed by the record of its version.
pub(crate) fn script(applied: usize) -> Vec<String> {
    let record =
        |version| format!("insert into outbox_relay.migrations (version) values ({version}) on conflict do nothing;");
    (1..)
        .zip(MIGRATIONS)
        .skip(applied)
        .map(|(version, migration)| format!("{migration}\n{}\n", record(version)))
        .collect()
}

pub(crate) fn default_table(name: &TableName) -> String {
    include_str!("sql/default_table.sql").replace("{table}", &name.to_sql())
}

/// How many migrations have been applied.
pub(crate) async fn applied(sql: &Sql) -> Result<usize> {
    let exists = "select from pg_tables where schemaname = 'outbox_relay' and tablename = 'migrations'";
    if sql.query_opt(exists, &[]).await?.is_none() {
        return Ok(0);
    }
    let version = sql.query_one("select coalesce(max(version), 0) from outbox_relay.migrations", &[]).await;
    let version: i32 = version.map_err(|error| if_denied(error, || grant_state(sql)))?.try_get(0)?;
    Ok(version.unsigned_abs() as usize)
}

/// Returns the version. One from a later release passes: migrations only add, so that relays can be upgraded one at a time.
pub(crate) async fn require(sql: &Sql) -> Result<usize> {
    match applied(sql).await? {
        0 => Err(not_initialized("this database has not been set up for the relay")),
        1..OLDEST_USABLE => Err(not_initialized("the outbox_relay schema is incomplete")),
        version => Ok(version),
    }
}

/// What an older schema lacks, in words.
pub(crate) fn shortfall(version: usize) -> Option<Error> {
    let lacks = match version {
        WITH_PROGRESS.. => return None,
        WITH_ROW_KEYS => "an interrupted resend starts again, and `status` shows neither progress nor troubles",
        WITH_HELD => "a retried dead letter finds its row only by its id",
        WITH_AUDIT => "one sick topic holds up all others",
        _ => {
            "one sick topic holds up all others, the audit starts afresh with each run, and `enqueue` ignores every conflict"
        }
    };
    Some(Error::setup(format!("schema outbox_relay is from an earlier release, so {lacks}")).with_hint(
        "Run `outbox-relay init` as the schema's owner, or have the owner run the output of `outbox-relay init --print`.",
    ))
}

pub(crate) fn not_initialized(problem: impl Into<String>) -> Error {
    Error::new(ErrorKind::NotInitialized, problem).with_hint("Run `outbox-relay init`.")
}

pub(crate) async fn apply(sql: &Sql, notes: &mut Vec<String>) -> Result<()> {
    let version = applied(sql).await?;
    let pending = script(version);
    if pending.is_empty() {
        return Ok(());
    }
    // One string is one transaction. The lock keeps the `init`s of two slots from racing.
    // Behind a table lock that it waits for, the writers of that table would wait too.
    let start = "select pg_advisory_xact_lock(hashtext('outbox_relay'), 0); set local lock_timeout = '2s';";
    let script = format!("{start}\n{}", pending.concat());
    match sql.batch_execute(&script).await {
        Ok(()) => notes.push(format!("brought schema outbox_relay to version {}", MIGRATIONS.len())),
        // A role that may only run the relay calls `init` at every start, and that must go on working.
        Err(error) if version >= OLDEST_USABLE && error.has_sqlstate(&SqlState::INSUFFICIENT_PRIVILEGE) => {
            notes.extend(shortfall(version).as_ref().map(Error::one_line));
        }
        Err(error) => return Err(if_denied(error, || grant_create(sql)).during("cannot apply the migrations")),
    }
    Ok(())
}
