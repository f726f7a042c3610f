//! Places an order and enqueues its event in one transaction. Placing the same order again enqueues nothing.
//!
//!     DATABASE_URL=postgres://… cargo run --example producer -- 7 teapot

use outbox_relay::client::{self, Enqueued, Event};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [id, item] = &std::env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("usage: producer ID ITEM".into());
    };
    let (mut postgres, connection) =
        tokio_postgres::connect(&std::env::var("DATABASE_URL")?, tokio_postgres::NoTls).await?;
    tokio::spawn(connection);
    postgres.batch_execute("create table if not exists orders (id text primary key, item text)").await?;

    let transaction = postgres.transaction().await?;
    transaction.execute("insert into orders values ($1, $2) on conflict do nothing", &[id, item]).await?;
    let event = Event::new("orders", &serde_json::json!({ "id": id, "item": item }))?
        .dedup_key(client::dedup_key(["order", id, "placed"]))
        .partition_key(id)
        .header("type", "OrderPlaced");
    let outcome = client::enqueue(&transaction, &event).await?;
    transaction.commit().await?;

    match outcome {
        Enqueued::New(event_id) => println!("enqueued event {event_id}"),
        _ => println!("order {id} was placed before"),
    }
    Ok(())
}
