//! The rows of letters, as they are now.

use std::collections::{BTreeMap, HashMap};

use crate::config::Settings;
use crate::error::Result;
use crate::mapping::{Event, RowKey};
use crate::pipeline::{Selection, TableScan};
use crate::postgres::Server;
use crate::postgres::catalog::Table;
use crate::postgres::outbox::filter::Filter;
use crate::postgres::outbox::finder::RowName;
use crate::postgres::outbox::schedule;
use crate::postgres::store::parked_events::Letter;
use crate::telemetry::Health;

pub(super) struct Row {
    pub(super) event: Event,
    /// Its `not_before` time has not come, or the relay is about to send it for that time.
    pub(super) is_scheduled: bool,
}

/// What a letter and its row have in common.
#[derive(PartialEq, Eq, Hash)]
enum Name {
    Key(Vec<String>),
    Id(String),
}

fn key_name(table: &Table, key: Option<&RowKey>) -> Option<Name> {
    key?.values(&table.row_key).map(Name::Key)
}

/// By the letters' ids. A letter has none if its row is gone or is no event, or if several rows fit it.
pub(super) async fn read(
    settings: &Settings,
    server: &Server,
    table: &Table,
    letters: &[&Letter],
) -> Result<BTreeMap<i64, Row>> {
    let (by_key, by_id): (Vec<&Letter>, Vec<&Letter>) =
        letters.iter().partition(|letter| key_name(table, letter.row_key.as_ref()).is_some());
    let named =
        |letters: &[&Letter]| Filter::named(table, &letters.iter().map(|letter| row_name(letter)).collect::<Vec<_>>());
    let extras = vec![format!("({})::int", schedule::is_early(table).or(schedule::is_listed(table)))];
    let selection = Selection { extras, ..Selection::new(0, table, named(&by_key).or(named(&by_id))) };
    let mut scan = TableScan::start(settings, &Health::quiet(), server, vec![selection]);
    let mut found = HashMap::<Name, Vec<(Event, bool)>>::new();
    while let Some(batch) = scan.next().await? {
        for (event, is_scheduled) in batch.events.into_iter().zip(batch.extras) {
            let names = [key_name(table, event.row_key.as_ref()), event.id().map(str::to_owned).map(Name::Id)];
            for name in names.into_iter().flatten() {
                found.entry(name).or_default().push((event.clone(), is_scheduled == Some(1)));
            }
        }
    }
    let row = |letter: &&Letter| {
        let name =
            key_name(table, letter.row_key.as_ref()).or_else(|| letter.summary.event_id.clone().map(Name::Id))?;
        let [(event, is_scheduled)] = found.get(&name)?.as_slice() else { return None };
        Some((letter.summary.id, Row { event: event.clone(), is_scheduled: *is_scheduled }))
    };
    Ok(letters.iter().filter_map(row).collect())
}

pub(super) fn row_name(letter: &Letter) -> RowName {
    RowName { key: letter.row_key.clone(), id: letter.summary.event_id.clone() }
}
