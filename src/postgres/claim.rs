//! Keeps standbys off the slot while its holder changes from one walsender to the next.
//!
//! Nothing depends on it for safety: a standby that wins the slot has simply taken over.

use super::{Server, Sql};
use crate::error::Result;

const KEY: &str = "hashtext('outbox_relay.claim'), hashtext($1)";

/// An advisory lock, on a connection of its own. Behind a pooler there is none.
#[derive(Default)]
pub(crate) struct Claim(Option<Sql>);

impl Claim {
    pub(crate) async fn make(server: &Server, slot: &str) -> Result<Self> {
        if server.is_pooled {
            return Ok(Self::default());
        }
        // A frozen relay must not keep the slot from a standby for longer than it would with a stream.
        let sql = Sql::reconnect(server).await?.with_settings(["idle_session_timeout = '20s'"]).await?;
        sql.execute(&format!("select pg_try_advisory_lock({KEY})"), &[&slot]).await?;
        Ok(Self(Some(sql)))
    }

    pub(crate) async fn exists(sql: &Sql, slot: &str) -> Result<bool> {
        let query = format!(
            "select exists (select from pg_locks where locktype = 'advisory' and (classid::int, objid::int, objsubid) = ({KEY}, 2))"
        );
        Ok(sql.query_one(&query, &[&slot]).await?.try_get(0)?)
    }

    pub(crate) async fn give_up(self) {
        if let Some(sql) = self.0 {
            sql.close().await;
        }
    }
}
