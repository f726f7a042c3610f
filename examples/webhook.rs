//! A sink that posts each event to an HTTP endpoint, with the relay's own retries, parking and checkpoint.
//!
//!     DATABASE_URL=postgres://… cargo run --example webhook -- http://127.0.0.1:8080/events

use std::time::Duration;

use outbox_relay::{Receipt, Record, Relay, Settings, Sink};
use reqwest::StatusCode;

struct Webhook {
    http: reqwest::Client,
    url: String,
}

impl Sink for Webhook {
    async fn send(&mut self, record: Record, receipt: Receipt) {
        let request = self.http.post(format!("{}/{}", self.url, record.topic()));
        // An event may come again, and this is how the receiver can tell.
        let request = request.header("idempotency-key", record.id().unwrap_or_default());
        match request.body(record.value().unwrap_or_default().to_vec()).send().await.map(|response| response.status()) {
            Ok(status) if status.is_success() => receipt.acknowledge(),
            // Only what is wrong with this very event may lead to parking it.
            Ok(
                status @ (StatusCode::BAD_REQUEST | StatusCode::PAYLOAD_TOO_LARGE | StatusCode::UNPROCESSABLE_ENTITY),
            ) => receipt.refuse(status),
            Ok(status) => receipt.postpone(status),
            Err(error) => receipt.postpone(error.without_url()),
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("usage: webhook URL")?;
    let http = reqwest::Client::builder().timeout(Duration::from_secs(10)).build()?;
    let relay = Relay::start_with_sink(Settings::load(None)?, Webhook { http, url })?;
    tokio::select! {
        failure = relay.stopped() => failure?,
        interrupt = tokio::signal::ctrl_c() => interrupt?,
    }
    Ok(relay.shutdown().await?)
}
