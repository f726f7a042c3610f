//! `check`: a checklist of the set-up. It changes nothing, and every step has a deadline.

mod checklist;
mod fleet;
mod kafka;
mod offline;
mod postgres;
mod registry;

pub(crate) use checklist::{Item, Verdict};
pub(crate) use offline::review;

use std::sync::Arc;

use self::checklist::Checklist;
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::sink::kafka::Cluster;
use crate::telemetry::Health;

/// Fails only if the settings are wrong.
pub(crate) async fn run(settings: &Settings) -> Result<Vec<Item>> {
    settings.target()?;
    let cluster = Arc::new(Cluster::new(settings, &Health::quiet())?);
    let mut list = Checklist::default();
    list.ok("settings", format!("valid; {}", settings.kafka.producer()?));
    list.record_traces();
    let mut kafka_list = Checklist::default();
    let check_postgres = async {
        if settings.is_fleet() {
            Box::pin(fleet::check(&mut list, settings)).await
        } else {
            postgres::check(&mut list, settings).await
        }
    };
    tokio::join!(Box::pin(check_postgres), kafka::check(&mut kafka_list, &cluster, settings));
    list.items.append(&mut kafka_list.items);
    if !settings.is_fleet() {
        registry::check(&mut list, settings).await;
    }
    Ok(list.items)
}

/// The checklist of a `check` that could not begin.
pub(crate) fn refused(error: &Error) -> Vec<Item> {
    let mut list = Checklist::default();
    list.fail("settings", error);
    list.items
}
