//! What a running relay leaves in `outbox_relay.slots` for `status`, which may run on another machine.
//!
//! Format 1 of the pace is a JSON object with a `version` and the fields of [`Pace`].

use serde::{Deserialize, Serialize};

use super::dead_letters::storable;
use crate::delivery::bottleneck::Bottleneck;
use crate::error::Result;
use crate::postgres::Sql;
use crate::stored_json;

/// How many events were settled in the seconds before a state write.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Pace {
    pub(crate) events: u64,
    pub(crate) seconds: f64,
    /// Rows with a greater transaction id were written since those seconds began.
    pub(crate) since_xid: u64,
}

impl Pace {
    pub(super) fn encode(&self) -> String {
        stored_json::encode(1, self)
    }

    #[cfg(feature = "cli")]
    fn decode(text: &str) -> Option<Self> {
        stored_json::decode(1, text).filter(|pace: &Self| pace.seconds > 0.0)
    }
}

/// The slot's holder gives its epoch, and then writes only a change.
pub(crate) async fn tell_troubles(sql: &Sql, slot: &str, epoch: Option<i64>, troubles: &[String]) -> Result<()> {
    let troubles: Vec<String> = troubles.iter().map(|cause| storable(cause, sql.server.is_utf8())).collect();
    sql.execute(include_str!("sql/tell_troubles.sql"), &[&slot, &epoch, &troubles]).await.map(drop)
}

pub(crate) async fn tell_bottleneck(sql: &Sql, slot: &str, epoch: i64, bottleneck: Option<Bottleneck>) -> Result<()> {
    let statement = "update outbox_relay.slots set bottleneck = $3 where slot = $1 and epoch = $2 and bottleneck is distinct from $3";
    sql.execute(statement, &[&slot, &epoch, &bottleneck.map(Bottleneck::name)]).await.map(drop)
}

#[cfg(feature = "cli")]
pub(crate) struct Report {
    pub(crate) bottleneck: Option<Bottleneck>,
    /// With its age in seconds. `None` if nothing has moved of late.
    pub(crate) pace: Option<(Pace, f64)>,
    pub(crate) troubles: Vec<String>,
}

/// What a relay that is gone has left does not count.
#[cfg(feature = "cli")]
pub(crate) async fn read(sql: &Sql, slot: &str, is_held: bool) -> Result<Report> {
    let query = "select case when $2 and updated_at > now() - interval '5 seconds' then pace end,
            date_part('epoch', now() - updated_at),
            case when coalesce(troubled_at > now() - interval '10 seconds', $2) then troubles end,
            case when $2 then bottleneck end
        from outbox_relay.slots where slot = $1";
    let row = sql.query_one(query, &[&slot, &is_held]).await?;
    let bottleneck: Option<&str> = row.try_get(3)?;
    Ok(Report {
        bottleneck: Bottleneck::ALL.into_iter().find(|known| Some(known.name()) == bottleneck),
        pace: row.try_get::<_, Option<&str>>(0)?.and_then(Pace::decode).zip(Some(row.try_get(1)?)),
        troubles: row.try_get::<_, Option<Vec<String>>>(2)?.unwrap_or_default(),
    })
}
