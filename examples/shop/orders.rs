//! Placing an order, and the event that tells of it.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use outbox_relay::client::{self, TypedEvent};
use serde::{Deserialize, Serialize};
use sqlx::PgPool;

#[derive(Deserialize)]
pub(crate) struct NewOrder {
    pub(crate) id: i64,
    pub(crate) item: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct OrderPlaced {
    pub(crate) id: i64,
    pub(crate) item: String,
}

impl TypedEvent for OrderPlaced {
    const TOPIC: &str = "shop.orders";
    const TYPE: &str = "OrderPlaced";

    fn partition_key(&self) -> Option<String> {
        Some(self.id.to_string())
    }

    /// An order is placed once, however often its request is sent.
    fn dedup_key(&self) -> Option<String> {
        Some(self.id.to_string())
    }
}

pub(crate) async fn place(State(pool): State<PgPool>, Json(order): Json<NewOrder>) -> StatusCode {
    match store(&pool, order).await {
        Ok(true) => StatusCode::CREATED,
        Ok(false) => StatusCode::OK,
        Err(error) => {
            eprintln!("cannot place an order: {error}");
            StatusCode::INTERNAL_SERVER_ERROR
        }
    }
}

/// Returns whether the order is new.
async fn store(pool: &PgPool, NewOrder { id, item }: NewOrder) -> Result<bool, Box<dyn std::error::Error>> {
    let mut transaction = pool.begin().await?;
    let insert = sqlx::query("insert into orders values ($1, $2) on conflict do nothing").bind(id).bind(&item);
    insert.execute(&mut *transaction).await?;
    let outcome = client::enqueue(&mut transaction, &OrderPlaced { id, item }).await?;
    transaction.commit().await?;
    Ok(outcome.is_new())
}
