//! What had been delivered when a period ended.

use serde::{Deserialize, Serialize};

use crate::delivery::audit::Passed;
use crate::error::Result;
use crate::postgres::Sql;
use crate::postgres::store::state::TableState;
use crate::stored_json;

/// Format 1 is a JSON object with these members and a `version`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Ending {
    /// Of the server whose transaction ids these are.
    pub(crate) system_identifier: i64,
    /// The period's last write of the state. What committed later was not confirmed, and so is sent in the next period.
    pub(crate) last_write_xid: i64,
    pub(crate) last_write_ms: i64,
    pub(crate) horizon: Option<i64>,
    /// What the audit had passed, in its own format.
    pub(crate) passed: Option<String>,
    /// Their held events count as delivered above, and yet are sent in a later period.
    pub(crate) held_topics: Vec<String>,
    /// If the way to a row's topic changed: each pair of an old and a new topic that a row had. The two may be the same.
    pub(crate) topics: Vec<(String, String)>,
}

impl Ending {
    pub(super) async fn read(sql: &Sql, slot: &str, state: Option<&TableState>) -> Result<Self> {
        let row = sql.query_one(include_str!("ending.sql"), &[&slot]).await?;
        // A resend that is owed sends rows that the audit has passed.
        let passed = state.filter(|state| state.resend_after.is_none()).and_then(|state| state.passed.as_ref());
        Ok(Self {
            system_identifier: sql.server.system_identifier,
            last_write_xid: row.try_get(0)?,
            last_write_ms: row.try_get(1)?,
            horizon: state.and_then(|state| state.horizon),
            passed: passed.map(Passed::encode),
            held_topics: row.try_get(2)?,
            topics: Vec::new(),
        })
    }

    pub(super) fn encode(&self) -> String {
        stored_json::encode(1, self)
    }

    #[cfg(feature = "cli")]
    pub(super) fn decode(text: &str) -> Option<Self> {
        stored_json::decode(1, text)
    }
}
