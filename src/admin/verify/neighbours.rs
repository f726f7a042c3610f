//! The rows of a fleet's other databases, which tell whose a record is.
//!
//! The danger: each database counts its ids from 1, so another's record passes for that of a lost event.
//!
//! The fact: each row of another database accounts for one record with its content.

use super::digest::bucket_by_id;
use super::rows::RowSource;
use super::spill::{BUCKETS, Spill};
use crate::admin::selectors::Selectors;
use crate::config::Settings;
use crate::error::{Result, printable};
use crate::fleet::discovery;

/// The rows that go to those of `own`'s topics in which ids are shared. `since` may leave out the older ones.
pub(super) async fn digest(
    own: &mut RowSource,
    fleet: &Settings,
    settings: &Settings,
    keys: &[String],
    since: Option<String>,
) -> Result<Spill> {
    let mut rows = Spill::new();
    let shared = own.topics.iter().zip(&own.facts).filter(|(_, facts)| facts.has_shared_ids);
    let topics: Vec<String> = shared.map(|(topic, _)| topic.clone()).collect();
    if topics.is_empty() {
        return Ok(rows);
    }
    let selectors = Selectors { since, until: None, topics, keys: keys.to_vec() };
    for database in discovery::connect_and_list(fleet).await? {
        if database.name == settings.rules.database || !database.has_slot {
            continue;
        }
        let other = fleet.specialised(&database.name).without_registering();
        match Box::pin(digest_one(own, &other, &selectors)).await {
            Ok(theirs) => {
                for bucket in 0..BUCKETS {
                    theirs.for_each(bucket, |row| rows.push(bucket_by_id(&row), &row))?;
                }
            }
            Err(error) => tracing::warn!(
                "cannot read the rows of database {}, so a record that it sent may pass for that of a lost event \
                 with the same id and content: {}",
                printable(&database.name),
                error.one_line()
            ),
        }
    }
    Ok(rows)
}

async fn digest_one(own: &mut RowSource, settings: &Settings, selectors: &Selectors) -> Result<Spill> {
    if let Some(schemas) = &settings.rules.schemas {
        schemas.allow_deferral();
    }
    let mut other = RowSource::open(settings, selectors, true, true).await?;
    // Digests can be compared only if they were made alike.
    for topic in &own.topics {
        other.topic_number(topic);
    }
    other.header_names = own.header_names.clone();
    other.parses_json = own.parses_json;
    let rows = other.digest_all(settings, |_, _| {}).await?.rows;
    own.header_names = other.header_names;
    Ok(rows)
}
