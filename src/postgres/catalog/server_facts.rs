//! The server's settings, for `check`.

use crate::error::Result;
use crate::postgres::Sql;

pub(crate) struct ServerFacts {
    pub(crate) version: String,
    pub(crate) free_slots: i64,
    pub(crate) free_senders: i64,
    /// `max_slot_wal_keep_size`, unless it is unlimited.
    pub(crate) wal_limit: Option<String>,
    pub(crate) synchronous_standby_names: String,
    pub(crate) synchronized_standby_slots: String,
    /// Those of `synchronized_standby_slots` that nothing is reading.
    pub(crate) stopped_standby_slots: Vec<String>,
    pub(crate) has_standbys: bool,
}

impl ServerFacts {
    pub(crate) async fn read(sql: &Sql) -> Result<Self> {
        let row = sql.query_one(include_str!("sql/server_facts.sql"), &[]).await?;
        Ok(Self {
            version: row.try_get("version")?,
            free_slots: row.try_get("free_slots")?,
            free_senders: row.try_get("free_senders")?,
            wal_limit: row.try_get("wal_limit")?,
            synchronous_standby_names: row.try_get("synchronous_standby_names")?,
            synchronized_standby_slots: row.try_get("synchronized_standby_slots")?,
            stopped_standby_slots: row.try_get("stopped_standby_slots")?,
            has_standbys: row.try_get("has_standbys")?,
        })
    }
}
