//! Where an interrupted resend goes on.
//!
//! The danger: a row can turn up behind the position that a resend has reached. It commits late, is updated, or comes with a
//! partition; or the settings or the table change, and the position means something else.
//!
//! The fact: a resend is owed only for rows from before its `resend_after`, and it starts when their writers have ended.
//! Each of those *old* rows was therefore there for the resend to read. Any later write gives a row a newer `xmin`, and any
//! other change alters the *basis*: what the resend selects, the column that orders it, and the files that hold the rows.
//!
//! The conclusion: while the basis is the same, an old row before the position has been sent. Every other row is read again.
//!
//! Format 1 is a JSON object with a `version` and the fields of [`Bookmark`]. The sort key's member is named "place".

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::filter::Filter;
use super::order::{Order, SortKey};
use crate::error::Result;
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::stored_json;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Bookmark {
    resend_after: i64,
    /// Older transactions that were still open. They had not written to the table, but might.
    open_xids: Vec<i64>,
    basis: String,
    /// Of the first row that may be unsent. `None` after the last, which is why a missing member must not be read as `None`.
    #[serde(rename = "place", deserialize_with = "Option::deserialize")]
    sort_key: Option<SortKey>,
}

async fn basis(sql: &Sql, table: &Table, owed: &Filter) -> Result<String> {
    let order = Order::of(table);
    let storage = sql.query_one(include_str!("sql/storage.sql"), &[&table.oid, &order.column]).await?;
    let storage: &str = storage.try_get(0)?;
    let basis = format!("{storage}\0{}\0{}", order.keys(), owed.clone().of_events(table));
    Ok(hex::encode(&Sha256::digest(basis)[..16]))
}

impl Bookmark {
    /// For a resend of the `owed` rows whose writers have ended, before it reads any. Returns the bookmark to move along, and
    /// the rows that are left after the `stored` one.
    pub(crate) async fn open(
        sql: &Sql,
        table: &Table,
        owed: &Filter,
        resend_after: i64,
        stored: Option<&Self>,
    ) -> Result<(Self, Filter)> {
        if let Some(stored) = stored.filter(|stored| stored.resend_after == resend_after) {
            if let Some(sent) = stored.sent(sql, table, owed).await? {
                tracing::info!(table = %table.name, "the resend of {} goes on from where it was", table.name);
                return Ok((stored.clone(), owed.clone().without(sent)));
            }
            tracing::warn!(table = %table.name, "table {} or its settings have changed, so its resend starts again", table.name);
        }
        let query = "select array(select xid::text::bigint from pg_snapshot_xip(pg_current_snapshot()) as xid
            where xid::text::bigint < $1)";
        let open_xids = sql.query_one(query, &[&resend_after]).await?.try_get(0)?;
        let basis = basis(sql, table, owed).await?;
        Ok((Self { resend_after, open_xids, basis, sort_key: Some(Vec::new()) }, owed.clone()))
    }

    pub(crate) fn at(&self, sort_key: Option<SortKey>) -> Self {
        Self { sort_key, ..self.clone() }
    }

    /// The rows that have been sent, unless the bookmark is void.
    pub(crate) async fn sent(&self, sql: &Sql, table: &Table, owed: &Filter) -> Result<Option<Filter>> {
        if self.basis != basis(sql, table, owed).await? {
            return Ok(None);
        }
        let before =
            self.sort_key.as_ref().map_or(Some("true".to_owned()), |sort_key| Order::of(table).before(sort_key));
        Ok(before.map(|before| self.old_rows().and(Filter::surely(&before))))
    }

    fn old_rows(&self) -> Filter {
        let open: Vec<String> = self.open_xids.iter().map(|xid| (*xid as u32).to_string()).collect();
        Filter::written_before(&(self.resend_after as u32).to_string())
            .and(Filter::surely(&format!("xmin <> all('{{{}}}'::xid[])", open.join(","))))
    }

    /// Once the resend has ended: its rows, unless the horizon has passed them all.
    #[cfg(feature = "cli")]
    pub(crate) fn resent_beyond(&self, horizon: Option<i64>) -> Option<Filter> {
        (self.sort_key.is_none() && horizon < Some(self.resend_after)).then(|| self.old_rows())
    }

    pub(crate) fn encode(&self) -> String {
        stored_json::encode(1, self)
    }

    /// `None` for any other format. The resend then starts again.
    pub(crate) fn decode(text: &str) -> Option<Self> {
        stored_json::decode(1, text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_reads_as_it_was_first_written_and_nothing_else_does() {
        let stored = r#"{"basis":"ab","open_xids":[5],"place":["9",null],"resend_after":7,"version":1}"#;
        assert_eq!(Bookmark::decode(stored).unwrap().encode(), stored);
        assert_eq!(Bookmark::decode(&stored.replace(":1}", ":2}")), None);
        assert_eq!(Bookmark::decode(&stored.replace("place", "other")), None, "no place is not the end");
    }
}
