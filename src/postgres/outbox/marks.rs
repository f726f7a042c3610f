//! Keeping status columns true.

use super::filter::Filter;
use super::finder::{RowName, Search};
use crate::error::Result;
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::connect::Parameter;
use crate::postgres::connect::grants::if_denied;

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Mark {
    Sent,
    SentIfPending,
    Attempt(String),
    Failed(String),
}

impl Mark {
    /// The order in which the marks of one batch are written.
    pub(in crate::postgres) fn rank(&self) -> u8 {
        match self {
            Self::Attempt(_) => 0,
            Self::Failed(_) => 1,
            Self::Sent => 2,
            Self::SentIfPending => 3,
        }
    }

    /// Does nothing to a table whose status this relay does not keep.
    pub(crate) async fn write<'a>(
        &self,
        sql: &Sql,
        table: &Table,
        rows: impl Iterator<Item = &'a RowName>,
    ) -> Result<()> {
        let Some(status) = &table.status else { return Ok(()) };
        let (list, error) = match self {
            Self::Sent | Self::SentIfPending => (&status.on_sent, ""),
            Self::Attempt(error) => (&status.on_refused, error.as_str()),
            Self::Failed(error) => (&status.on_parked, error.as_str()),
        };
        if list.is_empty() {
            return Ok(());
        }
        let filter = match self {
            // The progress record passes a held event as it passes one that was sent.
            Self::SentIfPending => Filter::undelivered(table, None).without(Filter::held(table)),
            _ => Filter::all(),
        };
        for search in Search::all(table, rows) {
            let bounds = if table.is_partitioned { search.bounds() } else { "true".to_owned() };
            let statement = format!(
                "update {} set {} where {} and {bounds} and ({filter})",
                table.name.to_sql(),
                list.to_sql(&table.columns, "$1::text"),
                search.condition(|index| format!("${}", index + 2))
            );
            let values = search.values.iter().map(|values| values as &dyn Parameter);
            let parameters: Vec<&dyn Parameter> = [&error as &dyn Parameter].into_iter().chain(values).collect();
            let fix =
                || format!("As the table's owner, run: grant select, update on {} to {};", table.name, sql.role());
            let updated = sql.query(&statement, &parameters).await;
            updated.map_err(|error| if_denied(error, fix).during(format!("cannot mark rows of {}", table.name)))?;
        }
        Ok(())
    }
}
