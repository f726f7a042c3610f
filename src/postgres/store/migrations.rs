//! The `outbox_relay` schema, and the default table. A released migration is never edited.

use super::signing_key;
use crate::config::{Settings, TableName};
use crate::error::{Error, ErrorKind, Result};
use crate::postgres::Sql;
use crate::postgres::connect::grants::{grant_create, grant_state, if_denied};

/// In order, from version 1.
pub(crate) const MIGRATIONS: &[&str] = &[
    include_str!("../../../migrations/0001_state.sql"),
    include_str!("../../../migrations/0002_functions.sql"),
    include_str!("../../../migrations/0003_inbox.sql"),
    include_str!("../../../migrations/0004_audit.sql"),
    include_str!("../../../migrations/0005_held.sql"),
    include_str!("../../../migrations/0006_row_keys.sql"),
    include_str!("../../../migrations/0007_progress.sql"),
    include_str!("../../../migrations/0008_grants.sql"),
    include_str!("../../../migrations/0009_standing.sql"),
    include_str!("../../../migrations/0010_signed_messages.sql"),
    include_str!("../../../migrations/0011_pieces.sql"),
    include_str!("../../../migrations/0012_unsent_rows.sql"),
    include_str!("../../../migrations/0013_no_events.sql"),
    include_str!("../../../migrations/0014_diverted_events.sql"),
    include_str!("../../../migrations/0015_enqueue.sql"),
    include_str!("../../../migrations/0016_scheduled_events.sql"),
    include_str!("../../../migrations/0017_destinations.sql"),
    include_str!("../../../migrations/0018_handover.sql"),
];

/// The version from which `emit` signs its messages.
const SIGNED_MESSAGES: usize = 10;
const UPGRADE: &str =
    "Run `outbox-relay init` as the schema's owner, or have the owner run the output of `outbox-relay init --print`.";

/// The migrations after the first `applied`, each followed by the record of its version.
///
/// One that is on record is skipped, because it would otherwise bring back a function that a later one has replaced.
pub(crate) fn script(applied: usize) -> Vec<String> {
    let step = |(version, migration): (usize, &&str)| {
        let record = format!("insert into outbox_relay.migrations (version) values ({version})");
        // The first makes the record itself.
        if version == 1 {
            return format!("{migration}\n{record} on conflict do nothing;\n");
        }
        format!(
            "do $migration$ begin if not exists (select from outbox_relay.migrations where version = {version}) then\n\n\
             {migration}\n{record};\nend if; end $migration$;\n"
        )
    };
    (1..).zip(MIGRATIONS).skip(applied).map(step).collect()
}

pub(crate) fn default_table(name: &TableName) -> String {
    include_str!("sql/default_table.sql").replace("{table}", &name.to_sql())
}

/// How many migrations have been applied.
async fn applied(sql: &Sql) -> Result<usize> {
    let exists = "select from pg_tables where schemaname = 'outbox_relay' and tablename = 'migrations'";
    if sql.query_opt(exists, &[]).await?.is_none() {
        return Ok(0);
    }
    let version = sql.query_one("select coalesce(max(version), 0) from outbox_relay.migrations", &[]).await;
    let version: i32 = version.map_err(|error| if_denied(error, || grant_state(sql)))?.try_get(0)?;
    Ok(version.unsigned_abs() as usize)
}

/// Whether the database has the schema. Fails if an earlier release made it. One from a later release passes: migrations
/// only add, so that relays can be upgraded one at a time.
pub(crate) async fn is_present(sql: &Sql) -> Result<bool> {
    match applied(sql).await? {
        0 => Ok(false),
        version if version < MIGRATIONS.len() => Err(outdated(version)),
        _ => Ok(true),
    }
}

pub(crate) async fn require(sql: &Sql) -> Result<()> {
    if is_present(sql).await? {
        Ok(())
    } else {
        Err(not_initialized("this database has not been set up for the relay"))
    }
}

fn outdated(version: usize) -> Error {
    let needed = MIGRATIONS.len();
    not_initialized(format!("schema outbox_relay is at version {version}, and this release needs version {needed}"))
        .with_hint(UPGRADE)
}

pub(crate) fn not_initialized(problem: impl Into<String>) -> Error {
    Error::new(ErrorKind::NotInitialized, problem).with_hint("Run `outbox-relay init`.")
}

pub(crate) async fn apply(sql: &Sql, settings: &Settings, notes: &mut Vec<String>) -> Result<()> {
    let version = applied(sql).await?;
    let pending = script(version);
    if pending.is_empty() {
        return Ok(());
    }
    // One string is one transaction. The lock keeps the `init`s of two slots from racing.
    // Behind a table lock that it waits for, the writers of that table would wait too.
    let start = "select pg_advisory_xact_lock(hashtext('outbox_relay'), 0); set local lock_timeout = '2s';";
    let script = format!("{start}\n{}{}", pending.concat(), signing_key::publishing_sql(settings));
    match sql.batch_execute(&script).await {
        Ok(()) => notes.push(format!("brought schema outbox_relay to version {}", MIGRATIONS.len())),
        Err(error) if version > 0 && error.is_denial() => return Err(outdated(version)),
        Err(error) => return Err(if_denied(error, || grant_create(sql)).during("cannot apply the migrations")),
    }
    if version < SIGNED_MESSAGES {
        signing_key::end_upgrade(sql).await?;
    }
    Ok(())
}
