//! Which letters a command is about.

use crate::admin::moment::moment;
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::postgres::Sql;
use crate::postgres::store::parked_events::{Letters, Wanted};
use crate::postgres::store::{known_slots, migrations};

/// A letter must meet all that is set.
#[derive(Debug, Clone, Default)]
pub(crate) struct Choice {
    pub(crate) ids: Vec<i64>,
    pub(crate) topics: Vec<String>,
    /// A time as Postgres reads it, or an age.
    pub(crate) since: Option<String>,
    pub(crate) until: Option<String>,
    /// A part of the error, in any case.
    pub(crate) error: Option<String>,
}

pub(super) async fn connect(settings: &Settings) -> Result<Sql> {
    let sql = Sql::connect(settings.target()?).await?;
    migrations::require(&sql).await?;
    known_slots::require(&sql, &settings.slot).await?;
    Ok(sql)
}

pub(super) fn unknown(id: i64) -> Error {
    Error::setup(format!("there is no dead letter {id}")).with_hint("`outbox-relay dead-letters list` shows them.")
}

impl Choice {
    /// A mistyped id stops the command before it has done anything.
    pub(super) async fn find(self, sql: &Sql, slot: &str) -> Result<Letters> {
        let since = moment(sql, "--since", self.since.as_deref()).await?;
        let until = moment(sql, "--until", self.until.as_deref()).await?;
        let Self { ids, topics, error, .. } = self;
        let letters = Letters::find(sql, Wanted { slot: slot.to_owned(), ids, topics, since, until, error }).await?;
        letters.missing_id(sql).await?.map_or(Ok(letters), |id| Err(unknown(id)))
    }
}
