//! The fixes for a role that lacks a privilege.

use super::Sql;
use crate::config::quote;
use crate::error::Error;

pub(crate) const BYPASS_ROW_SECURITY: &str =
    "Give the relay's role bypassrls, or disable row-level security on the table.";

pub(crate) fn grant_state(sql: &Sql) -> String {
    format!(
        "As the schema's owner, run: grant usage on schema outbox_relay to {0}; \
         grant select, insert, update, delete on all tables in schema outbox_relay to {0};",
        sql.role()
    )
}

pub(crate) fn grant_create(sql: &Sql) -> String {
    let database = quote(&sql.server.route.target.database);
    or_print(format!("As an administrator, run: grant create on database {database} to {};", sql.role()))
}

pub(crate) fn or_print(fix: String) -> String {
    format!("{fix} Or have an administrator run the output of `outbox-relay init --print`.")
}

/// Adds the fix to an error if it is a missing privilege.
pub(crate) fn if_denied(error: impl Into<Error>, fix: impl FnOnce() -> String) -> Error {
    let error = error.into();
    if error.message().contains("row-level security") {
        error.with_hint(BYPASS_ROW_SECURITY)
    } else if error.is_denial() {
        error.with_hint(fix())
    } else {
        error
    }
}

pub(crate) fn grant_replication(role: &str) -> String {
    format!("As a superuser, run: alter role {role} replication; On Amazon RDS: grant rds_replication to {role};")
}
