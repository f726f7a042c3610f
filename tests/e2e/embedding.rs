//! The handle of a relay that runs inside an application.

use std::sync::mpsc;

use outbox_relay::{ErrorKind, Receipt, Record, Relay, Settings, Sink, State};
use tokio::runtime::Runtime;

use crate::fleet::{fleet_rig, write};
use crate::support::*;

/// Hands each receipt to the test, under a name.
struct Named(String, mpsc::Sender<(String, Receipt)>);

impl Sink for Named {
    async fn send(&mut self, record: Record, receipt: Receipt) {
        let key = String::from_utf8_lossy(record.key().unwrap());
        self.1.send((format!("{} {key}", self.0), receipt)).unwrap();
    }
}

#[test]
fn a_clone_gives_the_causes_and_a_stop_says_what_is_unacknowledged() {
    let (rig, runtime) = (Rig::new(), Runtime::new().unwrap());
    let (sender, receipts) = mpsc::channel();
    let settings = Settings::from_toml(&rig.toml()).unwrap();
    let relay = runtime.block_on(async { Relay::start_with_sink(settings, Named(String::new(), sender)) }).unwrap();
    let route = relay.clone();
    drop(relay.clone());
    runtime.block_on(relay.ready()).unwrap();
    assert_eq!((route.readiness().state(), route.readiness().to_string()), (State::Streaming, "streaming".to_owned()));

    rig.insert(1);
    let _unanswered = receipts.recv_timeout(PATIENCE).unwrap();
    eventually("the stall shows", || {
        route.readiness().causes().iter().any(|cause| cause.contains("has not acknowledged"))
    });
    assert!(route.is_alive() && !route.readiness().is_ready());
    assert_eq!(runtime.block_on(relay.shutdown()).unwrap_err().kind(), ErrorKind::Unacknowledged);
    assert_eq!(route.readiness().state(), State::Stopped);
    rig.catch_up();
    assert_eq!(rig.verify(), 0);
}

#[test]
fn an_embedded_fleet_gives_each_database_a_sink_of_its_own() {
    let (rig, runtime) = (fleet_rig(Kafka::shared(), &["tenant_a", "tenant_b"]), Runtime::new().unwrap());
    let settings = Settings::from_toml(&rig.toml()).unwrap();
    let (sender, receipts) = mpsc::channel();
    let start = async move {
        outbox_relay::init(&settings, None).await?;
        let relay = Relay::start_with_sinks(settings, move |database| Named(database.to_owned(), sender.clone()))?;
        relay.ready().await.map(|()| relay)
    };
    // A service may well set up in a task of its own, which needs futures that are `Send`.
    let relay = runtime.block_on(runtime.spawn(start)).unwrap().unwrap();
    let mut written = Vec::new();
    write(&rig, "tenant_a", 1, &mut written);
    let (name, stalled) = receipts.recv_timeout(PATIENCE).unwrap();
    assert_eq!(name, "tenant_a 0");
    write(&rig, "tenant_b", 1, &mut written);
    let (name, receipt) = receipts.recv_timeout(PATIENCE).unwrap();
    assert_eq!(name, "tenant_b 1");
    receipt.acknowledge();
    stalled.acknowledge();
    runtime.block_on(relay.shutdown()).unwrap();
}
