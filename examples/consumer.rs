//! Counts each event of the topic `orders` once, however often it arrives, until Ctrl-C.
//!
//!     DATABASE_URL=postgres://… KAFKA_BROKERS=… cargo run --example consumer

use deadpool_postgres::{Manager, Pool};
use outbox_relay::client::consumer::Consumer;
use outbox_relay::client::inbox;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let pool = Pool::builder(Manager::new(std::env::var("DATABASE_URL")?.parse()?, tokio_postgres::NoTls)).build()?;
    pool.get().await?.batch_execute(inbox::MIGRATION).await?;
    pool.get().await?.batch_execute("create table if not exists totals as select 0 as orders").await?;

    let stop = async { tokio::signal::ctrl_c().await.expect("signals can be received") };
    let consumer = Consumer::new(&std::env::var("KAFKA_BROKERS")?, "billing", ["orders"]);
    let counting = consumer.run(pool, stop, async |_event, transaction| {
        transaction.execute("update totals set orders = orders + 1", &[]).await?;
        Ok(())
    });
    Ok(counting.await?)
}
