//! Doing a command's work for each database of a fleet.

use futures_util::{StreamExt, stream};
use tracing::Instrument;

use super::status::{self, Memory, Status};
use crate::clock::within;
use crate::config::Settings;
use crate::error::Result;
use crate::fleet::discovery::{self, Database, VISITS_AT_ONCE};
use crate::telemetry::database_span;

/// A lock in one database must not keep the others' lines from being printed.
const STATUS_TIME: std::time::Duration = std::time::Duration::from_secs(15);

/// What became of the work for one database. `None` if the database has not been set up.
pub(crate) type Visit<T> = (Database, Result<Option<T>>);

/// In the order of their names.
pub(super) async fn visit_each<T>(
    databases: Vec<Database>,
    settings: &Settings,
    at_once: usize,
    work: impl AsyncFn(&Settings) -> Result<T>,
) -> Vec<Visit<T>> {
    let visit = async |database: Database| {
        let settings = settings.specialised(&database.name);
        let outcome = async {
            database.refusal.clone().map_or(Ok(()), Err)?;
            match discovery::is_set_up(&settings).await {
                Ok(false) => Ok(None),
                // The work itself gives the cause with its fix.
                _ => Box::pin(work(&settings)).await.map(Some),
            }
        };
        let outcome = Box::pin(outcome).instrument(database_span(&database.name)).await;
        (database, outcome)
    };
    let mut visits: Vec<Visit<T>> = stream::iter(databases).map(&visit).buffer_unordered(at_once).collect().await;
    visits.sort_by(|(one, _), (other, _)| one.name.cmp(&other.name));
    visits
}

pub(crate) async fn statuses(settings: &Settings) -> Result<Vec<Visit<Status>>> {
    let read = async |settings: &Settings| {
        within(STATUS_TIME, "postgres", Box::pin(status::read(settings, &mut Memory::default()))).await
    };
    Ok(visit_each(discovery::connect_and_list(settings).await?, settings, VISITS_AT_ONCE, read).await)
}
