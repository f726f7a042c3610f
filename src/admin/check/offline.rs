//! `check --offline`: every fault of the settings, on a machine that may have neither the servers' addresses nor the secrets.

use std::path::Path;

use super::checklist::{Checklist, Item};
use crate::config::Settings;
use crate::error::Result;
use crate::sink::kafka::Cluster;
use crate::telemetry::Health;

pub(crate) fn review(file: Option<&Path>) -> Vec<Item> {
    let mut list = Checklist::default();
    let (settings, mut faults) = Settings::load_with_faults(file);
    if let Some(mut settings) = settings {
        faults.extend(Cluster::property_faults(&settings.kafka));
        let mut absent = settings.kafka.do_without_absent_secrets();
        if settings.kafka.brokers.is_none() {
            settings.kafka.brokers = Some(String::new());
            absent.insert(0, "kafka.brokers or KAFKA_BROKERS, which is not set".to_owned());
        }
        if settings.target().is_err() {
            absent.insert(0, "postgres.url or DATABASE_URL, which is not set".to_owned());
        }
        // How the properties fit together can be judged only once each of them is right.
        if faults.is_empty() {
            list.record("settings", verdict(&settings));
        }
        for what in absent {
            list.warn("not checked", what, "Provide it where the relay runs, and run `outbox-relay check` there.");
        }
    }
    for fault in &faults {
        list.fail("settings", fault);
    }
    list.record_traces();
    list.items
}

fn verdict(settings: &Settings) -> Result<String> {
    Cluster::new(settings, &Health::quiet())?;
    Ok(format!("valid; {}", settings.kafka.producer()?))
}
