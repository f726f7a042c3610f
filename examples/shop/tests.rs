//! These need Postgres, and neither Kafka nor a relay.

use axum::Json;
use axum::extract::State;
use outbox_relay::Settings;
use outbox_relay::client::testing::outbox;

use super::orders::{NewOrder, OrderPlaced, place};
use super::{empty_database_url, schema};

#[tokio::test]
async fn an_order_gives_one_event_however_often_it_is_placed() {
    let pool = sqlx::PgPool::connect(&empty_database_url()).await.unwrap();
    schema::migrate(&pool, &Settings::from_toml("").unwrap()).await.unwrap();
    let request = || place(State(pool.clone()), Json(NewOrder { id: 7, item: "teapot".into() }));

    outbox(&pool).assert_enqueues(request(), &[OrderPlaced { id: 7, item: "teapot".into() }]).await;
    outbox(&pool).assert_enqueues_nothing(request()).await;
}
