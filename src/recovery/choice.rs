//! Which of the rows that may have been missed a recovery sends.

use crate::config::Settings;
use crate::error::{Error, Result};
use crate::postgres::catalog::Table;
use crate::postgres::outbox::dates::{self, Dates};
use crate::postgres::outbox::filter::Filter;
use crate::postgres::outbox::rows;
use crate::postgres::setup::Existing;
use crate::postgres::store::state::ResendSince;
use crate::postgres::{Sql, Survey};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Choice {
    All,
    /// A time as Postgres reads it, or an age.
    #[cfg_attr(not(feature = "cli"), allow(dead_code, reason = "only the command has the flag"))]
    Since(String),
    Nothing,
}

impl From<Existing> for Choice {
    fn from(existing: Existing) -> Self {
        match existing {
            Existing::Send => Self::All,
            Existing::Skip => Self::Nothing,
        }
    }
}

/// Of one table's rows.
#[derive(Clone, Copy)]
pub(super) struct Counts {
    undelivered: i64,
    /// Those of them that no time leaves out.
    pub(super) chosen: i64,
}

impl Choice {
    /// Turns an age into a time. Fails if the choice cannot be carried out for one of these tables.
    pub(super) async fn checked(self, sql: &Sql, settings: &Settings, tables: &[Table]) -> Result<Self> {
        let Self::Since(time) = &self else { return Ok(self) };
        let time = dates::moment(sql, "--since", time).await?;
        if sql.query_one("select $1::timestamptz > now()", &[&time]).await?.try_get(0)? {
            return Err(Error::settings(format!("--since: {time} is in the future, so nothing would be sent"))
                .with_hint("Check its zone, which is UTC unless given. To send nothing, use `--existing skip`."));
        }
        for table in tables {
            Dates::read(sql, table, settings.time_zone.as_deref()).await.map_err(|error| error.during("--since"))?;
        }
        Ok(Self::Since(time))
    }

    /// `xid` is above that of every row so far.
    pub(super) async fn resend_since(
        &self,
        sql: &Sql,
        settings: &Settings,
        survey: &Survey,
        table: &Table,
        xid: i64,
    ) -> Result<Option<ResendSince>> {
        match self {
            Self::Since(time) => {
                let dates = Dates::read(sql, table, settings.time_zone.as_deref()).await?;
                dates.resend_since(sql, time, xid).await.map(Some)
            }
            // A second gap before the resend has ended does not bring back the rows that were given up.
            Self::All => {
                let recorded = survey.state.table(&table.key()).filter(|recorded| recorded.is_of(table));
                Ok(recorded.and_then(|recorded| recorded.resend_since.clone()))
            }
            Self::Nothing => Ok(None),
        }
    }

    pub(super) fn describe(&self, table: &Table, counts: Counts, [sends, skips]: [&str; 2]) -> String {
        let missed = |rows| format!("{rows} rows of {} that may have been missed", table.name);
        match self {
            Self::All => format!("{sends} {}", missed(counts.chosen)),
            Self::Since(time) => {
                let older = counts.undelivered - counts.chosen;
                format!("{sends} {}, but not {older} from before {time}", missed(counts.chosen))
            }
            Self::Nothing => format!("{skips} {}", missed(counts.undelivered)),
        }
    }
}

pub(super) async fn count(sql: &Sql, survey: &Survey, table: &Table, since: Option<&ResendSince>) -> Result<Counts> {
    let filter = Filter::undelivered(table, survey.horizon(sql, table).await?).of_events(table);
    let undelivered = rows::count(sql, table, &filter).await?;
    let chosen = match since {
        Some(since) => rows::count(sql, table, &filter.without(Filter::given_up(table, since))).await?,
        None => undelivered,
    };
    Ok(Counts { undelivered, chosen })
}
