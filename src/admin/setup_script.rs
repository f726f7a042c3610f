//! `init --print`: the set-up as SQL.

use postgres_protocol::escape::escape_literal;

use crate::config::Settings;
use crate::postgres::catalog::{new_table_trigger, publication};
use crate::postgres::do_block::do_block;
use crate::postgres::store::{migrations, signing_key};
#[cfg(feature = "cli")]
use crate::{
    config::{TableName, quote},
    error::{Error, Result},
    mapping::Role,
    postgres::privileges::STATE_TABLES,
};

/// The SQL that `outbox-relay init --print` prints: all of [`init`](crate::init) but the slot, which cannot be made in a
/// transaction that has written. It may run in one transaction, and more than once.
///
/// For a fleet, give it the settings of [one database](Settings::for_database).
pub fn setup_sql(settings: &Settings) -> String {
    let mut parts = vec![
        "-- The set-up for outbox-relay. It may run in one transaction, and more than once.\n\
         -- Afterwards run `outbox-relay init`, which then only creates the replication slot.\n"
            .to_owned(),
    ];
    parts.extend(migrations::script(0));
    if settings.logical_messages {
        parts.push(signing_key::publishing_sql(settings));
    }
    parts.extend(settings.tables.iter().filter(|name| settings.is_default_table(name)).map(migrations::default_table));
    parts.push(do_block(&format!(
        "begin\n    if not exists (select from pg_catalog.pg_publication where pubname = {}) then\n        {}\n    end if;\nend\n",
        escape_literal(&settings.publication),
        publication::create_sql(&settings.publication, settings.tables.iter())
            .replace(";\ncomment", ";\n        comment"),
    )));
    if !settings.table_patterns.is_empty() {
        parts.push(
            "-- This publishes a table that matches a pattern as it is created. It takes a superuser.".to_owned(),
        );
        parts.push(new_table_trigger::create_sql(settings));
    }
    parts.join("\n")
}

/// What brings schema `outbox_relay` from this version to the one that this release needs.
#[cfg(feature = "cli")]
pub(crate) fn upgrade_sql(settings: &Settings, version: usize) -> Result<String> {
    let latest = migrations::MIGRATIONS.len();
    if !(1..=latest).contains(&version) {
        let hint = if version == 0 {
            "For a database that does not have that schema yet, leave out --from-version."
        } else {
            "This gives a database's version: select max(version) from outbox_relay.migrations; If it is higher, a later release has upgraded the schema, and there is nothing to apply."
        };
        let problem = format!("--from-version: expected a version of schema outbox_relay from 1 to {latest}");
        return Err(Error::settings(problem).with_hint(hint));
    }
    // The newest version on record stands for all before it, so one that is left out would never be applied.
    let guard = format!(
        "begin\n    if not exists (select from outbox_relay.migrations where version >= {version}) then\n        \
         raise exception 'schema outbox_relay is older than version {version}, from which this script upgrades';\n    end if;\nend\n"
    );
    let heading = if version == latest {
        format!(
            "-- Version {latest} of schema outbox_relay is the latest, so this only checks that the database has it.\n"
        )
    } else {
        format!(
            "-- Upgrades schema outbox_relay from version {version} to version {latest}. Run it in one transaction.\n\
             -- It may run more than once.\n"
        )
    };
    let mut parts = vec![heading, do_block(&guard)];
    parts.extend(migrations::script(version));
    if settings.logical_messages && version < latest {
        parts.push(signing_key::publishing_sql(settings));
    }
    Ok(parts.join("\n"))
}

/// A role with the least privileges that the relay needs, to follow [`setup_sql`]. Without a name, it is the one that connects.
#[cfg(feature = "cli")]
pub(crate) fn role_sql(settings: &Settings, name: Option<&str>) -> Result<String> {
    let name = name.or_else(|| Some(&settings.target().ok()?.user)).ok_or_else(|| {
        Error::settings("--role: there is no postgres.url to take the role from")
            .with_hint("Name the Postgres role, as in --role relay.")
    })?;
    if !(1..64).contains(&name.len()) || name.contains(char::is_control) || ["public", "none"].contains(&name) {
        return Err(Error::settings("--role: expected the name of a role, of 1 to 63 bytes"));
    }
    let role = quote(name);
    let row = |name: &TableName| {
        let (is_marked, columns) = status_signs(settings, name);
        format!("({}, {is_marked}, array[{}]::text[])", escape_literal(&name.to_sql()), columns.join(", "))
    };
    let rows: Vec<String> = settings.tables.iter().map(row).collect();
    let declarations = format!(
        "declare\n    role_name constant text := {};\n    deletes constant boolean := {};\n    outboxes cursor for select * from (values\n        {}\n    ) as outboxes (name, is_marked, status_columns) where name is not null;\n",
        escape_literal(name),
        settings.retention.is_some(),
        if rows.is_empty() { "(null, false, null::text[])".to_owned() } else { rows.join(",\n        ") },
    );
    let mut script = "-- The relay's role. If the server asks for a password, give it one.\n".to_owned();
    if !settings.table_patterns.is_empty() {
        script += "-- For the tables that match a pattern, `outbox-relay init` prints what is still needed.\n";
    }
    script += &do_block(&(declarations + include_str!("role.sql")));
    for (table, privileges) in STATE_TABLES {
        script += &format!("grant {privileges} on outbox_relay.{table} to {role};\n");
    }
    Ok(script)
}

/// Whether the settings say that a table is marked, and the columns that would say so, as literals. Only the server knows
/// whether the table has one.
#[cfg(feature = "cli")]
fn status_signs(settings: &Settings, name: &TableName) -> (bool, Vec<String>) {
    if !settings.marks_rows {
        return (false, Vec::new());
    }
    let blocks = settings.blocks.iter().filter(|(described, _)| described.name == name.name);
    let mut marks = blocks.flat_map(|(_, block)| [&block.on_sent, &block.on_refused, &block.on_parked]).flatten();
    let columns = |role: Role| match settings.rules.columns.get(&role) {
        Some(named) => vec![escape_literal(named)],
        None => role.recognised().iter().map(|column| escape_literal(column)).collect(),
    };
    (marks.any(|mark| !mark.is_empty()), [Role::Status, Role::DispatchedAt].into_iter().flat_map(columns).collect())
}
