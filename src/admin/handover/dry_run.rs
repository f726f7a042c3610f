//! Lists the steps that a handover has yet to take, and changes nothing.

use super::prepare;
use super::round::Request;
use super::servers::Servers;
use crate::config::Settings;
use crate::error::Result;
use crate::postgres::catalog::{new_table_trigger, publication};
use crate::postgres::handover::relay_tables;
use crate::postgres::store::state::handover::Stage;

pub(crate) async fn plan(settings: &Settings, request: &Request, notes: &mut Vec<String>) -> Result<()> {
    let servers = Servers::connect(settings, &request.to).await?;
    let (name, address) = (&settings.slot, &servers.new.server.route);
    let stage = servers.stage_of_new().await?;
    if matches!(stage, Some(Stage::Arrived(_))) {
        notes.push(format!("slot {name} has been handed over to {address} already"));
        return Ok(());
    }
    if stage.is_none() {
        plan_preparation(&servers, request, notes).await?;
    }
    for raise in servers.sequences_to_raise().await? {
        notes.push(format!("would set sequence {} to {}, ahead of the old server's", raise.sequence, raise.to));
    }
    if !servers.has_left() {
        if !request.has_switched {
            notes.push("would wait for the application to switch".to_owned());
        }
        notes.push(
            "would wait for the old server's relay to deliver what is left, and then have it release its slot"
                .to_owned(),
        );
    }
    if servers.new_tables.iter().any(|table| table.is_marked()) {
        notes.push("would update the status columns that the subscription has not brought up to date".to_owned());
    }
    notes.push(format!("would move {}", relay_tables::summary(&servers.old, name).await?));
    notes.push(format!("would let the relay on {address} send"));
    servers.close().await;
    Ok(())
}

async fn plan_preparation(servers: &Servers<'_>, request: &Request, notes: &mut Vec<String>) -> Result<()> {
    let Servers { new, settings, .. } = servers;
    prepare::check(servers).await?;
    let is_kept = prepare::sound_state(servers, request.skips_unmatched_rows).await?.is_some();
    for subscription in servers.subscriptions.iter().filter(|subscription| subscription.is_copying) {
        notes.push(format!("would wait for subscription {} to finish its initial copy", subscription.name));
    }
    if !servers.new_has_schema().await? {
        notes.push("would bring schema outbox_relay up to date on the new server".to_owned());
    }
    if let count @ 1.. = relay_tables::subscribed(new).await?.len() {
        notes.push(format!("would make {count} tables of schema outbox_relay ignore the subscription"));
    }
    if new_table_trigger::is_missing(new, settings).await? {
        notes.push("would create the event trigger that publishes new tables".to_owned());
    }
    let coverage = publication::coverage(new, &settings.publication, &servers.new_tables).await?;
    if coverage.iter().any(|coverage| coverage.publication_oid.is_none()) {
        notes.push(format!("would create publication {}", settings.publication));
    }
    let verb = if is_kept { "keep" } else { "create" };
    notes.push(format!("would {verb} slot {} on the new server, and have its relay wait", settings.slot));
    Ok(())
}
