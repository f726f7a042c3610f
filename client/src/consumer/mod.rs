//! A Kafka consumer that has the effect of each event once, and in order within a partition.
//!
//! ```no_run
//! use outbox_relay_client::consumer::Consumer;
//!
//! # #[cfg(feature = "sqlx")]
//! # async fn example(pool: sqlx::PgPool) -> Result<(), outbox_relay_client::Error> {
//! # let stop = async {};
//! let consumer = Consumer::new("kafka:9092", "billing", ["orders"]);
//! consumer.run(pool, stop, async |event, transaction| {
//!     let order: serde_json::Value = event.json()?;
//!     sqlx::query("insert into invoices values ($1)").bind(order["id"].as_i64()).execute(&mut **transaction).await?;
//!     Ok(())
//! }).await
//! # }
//! ```
//!
//! The handler's transaction also notes the event in the [inbox](crate::inbox), and an offset is stored only after that
//! has committed. So a crash or a rebalance can bring an event again, but not its effect. While two members both think
//! that they have a partition, the inbox's row makes one wait for the other, and neither gets past an event before it
//! is handled or set aside.
//!
//! | The handler | The event |
//! |---|---|
//! | Returns `Ok` | Is handled |
//! | Returns an error, panics, times out or ends the process | Is tried again after a pause, while its partition waits. After the last attempt it is set aside, whole, in `outbox_relay.inbox_failures`. |
//! | Returns [`postpone`] or loses its connection | Is tried again, for as long as it takes |
//! | Returns [`refuse`] | Is set aside at once |

mod attempt;
mod builder;
mod failures;
mod group;
mod handler;
mod options;
mod received;
mod worker;

pub use builder::Consumer;
pub use failures::retry_set_aside;
pub use handler::{Handler, HandlerError, postpone, refuse};
pub use received::Received;

pub use crate::drivers::Database;
