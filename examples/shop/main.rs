//! A service of axum and sqlx that takes orders, relays their events, and consumes them to write invoices.
//!
//!     export DATABASE_URL=postgres://… KAFKA_BROKERS=…    # Kafka needs the topic shop.orders
//!     cargo run --example shop -- 127.0.0.1:3000
//!     curl 127.0.0.1:3000/orders --json '{"id": 7, "item": "teapot"}'
//!
//!     DATABASE_URL=postgres://…/an_empty_database cargo test --example shop

mod orders;
mod schema;
#[cfg(test)]
mod tests;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};
use outbox_relay::client::TypedEvent;
use outbox_relay::client::consumer::{Consumer, HandlerError, Received, refuse};
use outbox_relay::{Relay, Settings};
use sqlx::{PgPool, PgTransaction};
use tokio::net::TcpListener;

use self::orders::OrderPlaced;

#[tokio::main]
async fn main() -> Result<(), HandlerError> {
    tracing_subscriber::fmt().init();
    let address = std::env::args().nth(1).ok_or("usage: shop ADDRESS:PORT")?;
    let settings = Settings::load(None)?;
    let pool = PgPool::connect(&std::env::var("DATABASE_URL")?).await?;
    schema::migrate(&pool, &settings).await?;
    // What is left for it is the replication slot.
    outbox_relay::init(&settings, None).await?;
    let relay = Relay::start(settings)?;

    let routes = Router::new()
        .route("/orders", post(orders::place).with_state(pool.clone()))
        .route("/ready", get(ready).with_state(relay.clone()));
    let server = axum::serve(TcpListener::bind(address).await?, routes).with_graceful_shutdown(interrupted());
    let consumer = Consumer::new(&std::env::var("KAFKA_BROKERS")?, "shop.billing", [OrderPlaced::TOPIC]);
    let service = async {
        tokio::try_join!(async { Ok(server.await?) }, async {
            Ok::<_, HandlerError>(consumer.run(pool, interrupted(), write_invoice).await?)
        })
    };
    tokio::select! {
        failure = relay.stopped() => failure?,
        outcome = service => drop(outcome?),
    }
    Ok(relay.shutdown().await?)
}

/// Nothing here guards against duplicates: the consumer does.
async fn write_invoice(event: &Received, transaction: &mut PgTransaction<'static>) -> Result<(), HandlerError> {
    if event.is::<OrderPlaced>() {
        let order: OrderPlaced = event.json().map_err(refuse)?;
        sqlx::query("insert into invoices (order_id) values ($1)").bind(order.id).execute(&mut **transaction).await?;
    }
    Ok(())
}

async fn ready(State(relay): State<Relay>) -> (StatusCode, String) {
    let readiness = relay.readiness();
    (if readiness.is_ready() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, readiness.to_string())
}

async fn interrupted() {
    tokio::signal::ctrl_c().await.expect("signals can be received");
}

#[cfg(test)]
fn empty_database_url() -> String {
    std::env::var("DATABASE_URL").expect("DATABASE_URL names an empty database")
}
