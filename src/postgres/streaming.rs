//! What the server must be asked, beside a stream that has open transactions.

use pgwire_replication::Lsn;
use tokio_postgres::types::PgLsn;

use super::Sql;
use crate::error::Result;

/// Whether none of these subtransactions of a committed transaction was rolled back. They may still show as in progress.
pub(crate) async fn savepoints_stand(sql: &Sql, subxids: &[u32]) -> Result<bool> {
    // The stream gives the low 32 bits of an id, and the whole one is within 2^31 of the newest.
    let query = "select bool_and(coalesce(pg_xact_status(
            (newest + ((id::bigint - newest + 2147483648) & 4294967295) - 2147483648)::text::xid8
        ) <> 'aborted', false))
        from unnest($1) id, (select pg_snapshot_xmax(pg_current_snapshot())::text::bigint) now (newest)";
    Ok(sql.query_one(query, &[&subxids]).await?.try_get(0)?)
}

/// Whether a new reader of the slot would decode nothing from before this position.
pub(crate) async fn restarts_past(sql: &Sql, slot: &str, position: Lsn) -> Result<bool> {
    let query =
        "select exists (select from pg_replication_slots where slot_name = $1::text::name and restart_lsn >= $2)";
    Ok(sql.query_one(query, &[&slot, &PgLsn::from(position.0)]).await?.try_get(0)?)
}
