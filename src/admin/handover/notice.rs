//! What `check` says of subscriptions and handovers.

use crate::config::Settings;
use crate::error::{Error, Result};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::handover::subscriptions;
use crate::postgres::store::migrations;
use crate::postgres::store::state::handover::{Handover, Stage};

/// Each is a warning with its hint.
pub(crate) async fn warnings(sql: &Sql, settings: &Settings, tables: &[Table]) -> Result<Vec<Error>> {
    let mut handover = None;
    if migrations::is_present(sql).await.unwrap_or(false) {
        // Other checks tell of missing privileges.
        handover = Handover::read(sql, &settings.slot).await.unwrap_or_default();
    }
    if let Some(wait) = handover.as_ref().and_then(Handover::wait) {
        return Ok(vec![wait]);
    }
    let arrived = handover.filter(|handover| matches!(handover.stage, Stage::Arrived(_)));
    let oids: Vec<u32> = tables.iter().map(|table| table.oid).collect();
    let mut warnings = Vec::new();
    for subscription in subscriptions::read(sql, &oids).await? {
        let Some(table) = tables.iter().find(|table| subscription.tables.contains(&table.oid)) else { continue };
        if arrived.as_ref().is_none_or(|handover| !handover.origins.contains(&subscription.origin)) {
            let finding = format!(
                "subscription {} writes to {}, and a relay here sends those rows as events",
                subscription.name, table.name
            );
            warnings.push(Error::setup(finding).with_hint(
                "That is right if no relay on the publisher sends them. To move the publisher's relay here, run \
                 `outbox-relay handover --to URL` with its settings, in place of `init` or `recover`.",
            ));
        }
    }
    Ok(warnings)
}
