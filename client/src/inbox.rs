//! Makes an effect happen once, although its event may arrive more than once.
//!
//! Tell events apart by their `id` header, and not by the record's key, which the events of one entity may share. The
//! `consumer` feature does all of this, and the offsets and retries too.
//!
//! ```no_run
//! use outbox_relay_client::inbox;
//!
//! # #[cfg(feature = "tokio-postgres")]
//! # async fn example(postgres: &mut tokio_postgres::Client, id: &str) -> Result<(), Box<dyn std::error::Error>> {
//! let transaction = postgres.transaction().await?;
//! if inbox::first_time(&transaction, "billing", id).await? {
//!     transaction.execute("update totals set orders = orders + 1", &[]).await?;
//! }
//! transaction.commit().await?;
//! # Ok(())
//! # }
//! ```

use std::time::Duration;

use crate::drivers::require_open;
use crate::{Connection, Error, Transaction};

/// The SQL that creates the inbox. It may be run again. `outbox-relay init` runs it too.
pub const MIGRATION: &str = include_str!("../sql/inbox.sql");

pub(crate) const PRUNE_BATCH_ROWS: usize = 1000;
/// Takes the consumer, the age in seconds and the most rows to delete. Gives a row for each.
pub(crate) const PRUNE: &str = "delete from outbox_relay.inbox where ctid = any(array(
        select ctid from outbox_relay.inbox where consumer = $1 and handled_at < now() - make_interval(secs => $2::float8)
        limit $3::int
    )) returning ''";

/// Notes that `consumer` is handling `key`, and returns whether this is the first time.
///
/// If another transaction is handling the same key, this waits for it: after its commit the answer is no, and after
/// its rollback yes. Above `read committed`, Postgres reports that commit as a serialization failure instead.
pub async fn first_time(mut transaction: impl Transaction, consumer: &str, key: &str) -> Result<bool, Error> {
    let insert = "insert into outbox_relay.inbox (consumer, key) values ($1, $2) on conflict do nothing returning ''";
    require_open(&mut transaction)?;
    Ok(!transaction.query_text(insert, &[Some(consumer), Some(key)]).await?.is_empty())
}

/// Forgets the keys that `consumer` handled longer ago than `age`, in small batches, and returns how many there were.
///
/// An event that arrives again after that has its effect again, so choose an age beyond the topic's retention.
pub async fn prune(mut connection: impl Connection, consumer: &str, age: Duration) -> Result<u64, Error> {
    let age_s = age.as_secs_f64().to_string();
    let batch_rows = PRUNE_BATCH_ROWS.to_string();
    let mut total = 0;
    loop {
        let deleted = connection.query_text(PRUNE, &[Some(consumer), Some(&age_s), Some(&batch_rows)]).await?.len();
        total += deleted as u64;
        if deleted < PRUNE_BATCH_ROWS {
            return Ok(total);
        }
    }
}
