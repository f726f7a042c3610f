//! A sink of the user's own that postpones one topic, or panics.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use outbox_relay::{Receipt, Record, Relay, Settings, Sink};
use tokio::runtime::Runtime;

use crate::support::*;

/// It postpones topic `sick` until it is told that the topic is well, and panics at the key `poison`.
#[derive(Clone, Default)]
struct Picky {
    is_well: Arc<AtomicBool>,
    keys: Arc<Mutex<Vec<String>>>,
}

impl Sink for Picky {
    async fn send(&mut self, record: Record, receipt: Receipt) {
        let key = String::from_utf8(record.key().unwrap().to_vec()).unwrap();
        assert_ne!(key, "poison");
        if record.topic() == "sick" && !self.is_well.load(Ordering::Relaxed) {
            return receipt.postpone("its queue is full");
        }
        self.keys.lock().unwrap().push(key);
        receipt.acknowledge();
    }
}

#[test]
fn a_postponed_topic_is_held_and_a_panic_names_its_event() {
    let (mut rig, sink, runtime) = (Rig::new(), Picky::default(), Runtime::new().unwrap());
    let settings = Settings::from_toml(&rig.set("delivery.hold_after", "1s").toml()).unwrap();
    let start = || runtime.block_on(async { Relay::start_with_sink(settings.clone(), sink.clone()).unwrap() });
    let write = |rows: &str| rig.pg.execute(&format!("insert into outbox_messages (topic, dedup_key) values {rows}"));
    let keys = || sink.keys.lock().unwrap().join(" ");
    let relay = start();
    write("('sick', 's1'), ('well', 'w1'), ('sick', 's2'), ('well', 'w2')");
    eventually("the other topic flows", || keys() == "w1 w2" && rig.held() == [("sick".to_owned(), 2)]);
    rig.cli("held list").exits(0).says("its queue is full");
    sink.is_well.store(true, Ordering::Relaxed);
    write("('sick', 's3')");
    eventually("the held events follow", || keys() == "w1 w2 s1 s2 s3" && rig.held().is_empty());
    rig.wait_until_confirmed();

    write("('well', 'poison'), ('well', 'w3')");
    let id = rig.pg.value("select id from outbox_messages where dedup_key = 'poison'");
    let error = runtime.block_on(relay.stopped()).unwrap_err().to_string();
    assert!(error.contains(&format!(r#"the sink panicked at event "{id}" for topic "well""#)), "{error}");
    rig.pg.until("select not active from pg_replication_slots");
    rig.cli(&format!("skip {id}")).exits(0);
    let relay = start();
    eventually("it goes on", || keys().ends_with("s3 w3"));
    runtime.block_on(relay.shutdown()).unwrap();
    assert_eq!(rig.letters()[0]["event_id"], id);
}
