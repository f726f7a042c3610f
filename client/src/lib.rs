//! What applications link: writing events to the outbox, handling each once, and waiting for a replica.
//!
//! Everything that writes takes a [`Transaction`]. So the event commits together with the data that it tells of, or not
//! at all.
//!
//! ```no_run
//! use outbox_relay_client::{Enqueued, TypedEvent, enqueue};
//!
//! #[derive(serde::Serialize)]
//! struct OrderPlaced {
//!     id: i64,
//! }
//!
//! impl TypedEvent for OrderPlaced {
//!     const TOPIC: &str = "orders";
//!     const TYPE: &str = "OrderPlaced";
//!
//!     fn partition_key(&self) -> Option<String> {
//!         Some(self.id.to_string())
//!     }
//! }
//!
//! # #[cfg(feature = "sqlx")]
//! # async fn example(pool: sqlx::PgPool) -> Result<(), Box<dyn std::error::Error>> {
//! let mut transaction = pool.begin().await?;
//! sqlx::query("insert into orders (id) values (7)").execute(&mut *transaction).await?;
//! let _: Enqueued = enqueue(&mut transaction, &OrderPlaced { id: 7 }).await?;
//! transaction.commit().await?;
//! # Ok(())
//! # }
//! ```
//!
//! | Feature | Gives |
//! |---|---|
//! | `sqlx`, `sqlx-08` | [`Transaction`] and [`Connection`] for sqlx 0.9 and 0.8 |
//! | `sea-orm`, `diesel-async`, `tokio-postgres`, `deadpool-postgres` | The same for that driver. For any other, implement [`Query`]. |
//! | `consumer` | The module `consumer`. It builds librdkafka. |
//!
//! A write to a pool or a client, outside a transaction, does not compile:
//!
//! ```compile_fail,E0277
//! # async fn example(pool: &sqlx::PgPool, event: &outbox_relay_client::Event) {
//! outbox_relay_client::enqueue(pool, event).await;
//! # }
//! ```

#[cfg(feature = "consumer")]
pub mod consumer;
mod drivers;
mod enqueue;
mod error;
mod event;
pub mod inbox;
pub mod testing;
mod text_forms;
mod typed;
mod wait;

pub use drivers::{Connection, Query, Transaction};
pub use enqueue::{Enqueued, enqueue, enqueue_all};
pub use error::{Error, Failure};
pub use event::{Event, dedup_key};
pub use typed::{Payload, ToEvent, TypedEvent};
pub use wait::{wait_for_id, wait_for_lsn};
