//! The key with which `outbox_relay.emit` signs its messages, and which slots publish them.

use postgres_protocol::escape::escape_literal;

use crate::config::Settings;
use crate::error::Result;
use crate::mapping::messages::signatures::{SigningKey, Upgrade};
use crate::postgres::Sql;

pub(crate) async fn read(sql: &Sql) -> Result<Option<SigningKey>> {
    let query = "select secret, (extract(epoch from upgraded_at) * 1e6)::bigint, upgraded_xid::text::bigint
        from outbox_relay.signing_key";
    let Some(row) = sql.query_opt(query, &[]).await? else { return Ok(None) };
    let upgrade = row.try_get::<_, Option<i64>>(1)?.zip(row.try_get::<_, Option<i64>>(2)?);
    let upgrade = upgrade.map(|(time_us, xid)| Upgrade { time_us, xid: xid as u32 });
    Ok(Some(SigningKey { secret: row.try_get(0)?, upgrade }))
}

/// For the moment after the migration has committed: until then, applications called the `emit` that did not sign.
pub(super) async fn end_upgrade(sql: &Sql) -> Result<()> {
    let statement =
        "update outbox_relay.signing_key set upgraded_at = clock_timestamp(), upgraded_xid = pg_current_xact_id()
        where upgraded_at is not null";
    sql.batch_execute(statement).await
}

/// Tells `emit` whether this slot publishes its messages. One that has been handed over publishes none.
pub(crate) fn publishing_sql(settings: &Settings) -> String {
    format!(
        "update outbox_relay.slots set publishes_messages = {0} where slot = {1} and publishes_messages <> {0} and slot not in (
    select slot from outbox_relay.handovers where stage = 'left' and system_identifier = slots.system_identifier
);\n",
        settings.logical_messages,
        escape_literal(&settings.slot)
    )
}
