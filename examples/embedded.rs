//! Runs the relay inside an application's own runtime, until Ctrl-C.
//!
//!     DATABASE_URL=postgres://… KAFKA_BROKERS=… cargo run --example embedded

use outbox_relay::{Relay, Settings};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let settings = Settings::load(None)?;
    outbox_relay::init(&settings, None).await?;
    let relay = Relay::start(settings)?;
    relay.ready().await?;
    println!("the relay is ready");

    // The application's own work would go here.
    tokio::select! {
        failure = relay.stopped() => failure?,
        interrupt = tokio::signal::ctrl_c() => interrupt?,
    }
    Ok(relay.shutdown().await?)
}
