//! Whether the schema registry answers, and whether it withholds a subject that the tables' newest rows need.

use std::collections::BTreeSet;
use std::time::Duration;

use super::checklist::Checklist;
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::mapping::schemas::deferral_cause;
use crate::mapping::{Content, Event, Mapped, TableVersion};
use crate::pipeline::{Evaluator, RawRow};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::outbox::cursor;
use crate::registry::Registry;

const ROWS: u32 = 100;

pub(super) async fn check(list: &mut Checklist, settings: &Settings) {
    let Some(mut registry) = Registry::new(settings) else { return };
    let fix = "Check the settings under [registry]. Events that need a schema wait meanwhile.";
    let probe = async { registry.probe().await.map_err(|error| error.with_hint(fix)) };
    if list.attempt("registry", probe).await.is_some()
        && list.attempt("registry", check_subjects(settings)).await.is_some()
    {
        list.ok("registry", "answers");
    }
}

async fn check_subjects(settings: &Settings) -> Result<()> {
    let settings = settings.without_registering();
    if let Some(schemas) = &settings.rules.schemas {
        schemas.allow_deferral();
    }
    // Other checks tell of what is wrong with Postgres and the tables.
    let causes = withheld(&settings).await.unwrap_or_default();
    if causes.is_empty() {
        return Ok(());
    }
    Err(Error::setup(Vec::from_iter(causes).join("; "))
        .with_hint("Fix that in the registry. The topic's events wait until then."))
}

async fn withheld(settings: &Settings) -> Result<BTreeSet<String>> {
    let sql = Sql::connect(settings.target()?).await?.giving_way(Duration::from_secs(2)).await?;
    let mut causes = BTreeSet::new();
    for table in Table::require_all(&sql, settings).await? {
        let source = TableVersion::of(&table, &settings.rules);
        let newest = cursor::newest(&sql, &table, ROWS, false).await?;
        let rows: Vec<_> = newest.into_iter().map(|values| RawRow::sample(&source, values)).collect();
        for mapped in Evaluator::new(&sql.server, settings, false).map_all(&rows).await? {
            if let Mapped::Event(Event { content: Content::Record(record), .. }) = mapped
                && record.is_deferred()
            {
                causes.insert(format!("topic {}: {}", record.topic(), deferral_cause(&record)));
            }
        }
    }
    sql.close().await;
    Ok(causes)
}
