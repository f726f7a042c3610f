//! What applications link: writing events, handling each once, and waiting for a replica.
//!
//! Everything that writes takes a *transaction*, of tokio-postgres or, with the `sqlx` feature, of sqlx. So the event
//! commits together with the data that it tells of, or not at all.
//!
//! ```no_run
//! use outbox_relay::client::{self, Event};
//!
//! # async fn example(postgres: &mut tokio_postgres::Client) -> Result<(), Box<dyn std::error::Error>> {
//! let transaction = postgres.transaction().await?;
//! transaction.execute("insert into orders (id) values (7)", &[]).await?;
//! let event = Event::new("orders", &serde_json::json!({ "id": 7 }))?.dedup_key("order-7-placed").partition_key("order-7");
//! client::enqueue(&transaction, &event).await?;
//! transaction.commit().await?;
//! # Ok(())
//! # }
//! ```
//!
//! A write outside a transaction does not compile:
//!
//! ```compile_fail,E0277
//! # async fn example(postgres: &tokio_postgres::Client, event: &outbox_relay::client::Event) {
//! outbox_relay::client::enqueue(postgres, event).await;
//! # }
//! ```

mod drivers;
mod enqueue;
mod error;
pub mod inbox;
mod wait;

pub use drivers::{Connection, Transaction};
pub use enqueue::{Enqueued, Event, dedup_key, enqueue, enqueue_all};
pub use error::Error;
pub use wait::{wait_for_id, wait_for_lsn};
