//! The crate as applications use it: the client, and the relay embedded with a sink of their own.

use std::time::Duration;

use outbox_relay::client::{self, Enqueued, Event, inbox};
use outbox_relay::{ErrorKind, Receipt, Record, Relay, Settings, Sink};
use tokio::runtime::Runtime;
use tokio::sync::mpsc;

use crate::status_columns::{insert_worded, worded_rig};
use crate::support::*;
use crate::tables::{pairs, write};

const BRIEFLY: Duration = Duration::from_millis(300);

async fn connect(url: &str) -> tokio_postgres::Client {
    let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

#[test]
fn events_commit_and_roll_back_with_a_transaction_of_either_driver() {
    let rig = Rig::new();
    let event = |key: &str| Event::new(&rig.topic, &[1, 2]).unwrap().dedup_key(key).partition_key("p").header("h", "v");
    Runtime::new().unwrap().block_on(async {
        let mut postgres = connect(&rig.pg.url()).await;
        assert!(client::enqueue(&postgres.transaction().await.unwrap(), &event("rolled back")).await.unwrap().is_new());
        let transaction = postgres.transaction().await.unwrap();
        let outcomes = client::enqueue_all(&transaction, &[event("a"), event("a"), event("b")]).await.unwrap();
        assert!(matches!(outcomes[..], [Enqueued::New(_), Enqueued::Duplicate, Enqueued::New(_)]));
        transaction.commit().await.unwrap();

        let pool = sqlx::PgPool::connect(&rig.pg.url()).await.unwrap();
        let mut transaction = pool.begin().await.unwrap();
        assert_eq!(client::enqueue(&mut transaction, &event("b")).await.unwrap(), Enqueued::Duplicate);
        let tombstone = Event::tombstone(&rig.topic).dedup_key("c").partition_key("p");
        let Enqueued::New(id) = client::enqueue(&mut transaction, &tombstone).await.unwrap() else { panic!("not new") };
        assert!(matches!(client::wait_for_id(&pool, &id, BRIEFLY).await, Err(client::Error::TimedOut)));
        let (visible, committed) = tokio::join!(client::wait_for_id(&postgres, &id, PATIENCE), transaction.commit());
        assert!(visible.is_ok() && committed.is_ok());

        postgres.batch_execute("alter table outbox_messages alter seq set increment 2 restart 2").await.unwrap();
        let conflict = client::enqueue(&postgres.transaction().await.unwrap(), &event("new")).await;
        assert!(matches!(conflict, Err(client::Error::Database(_))), "a sequence that is behind is no duplicate");
    });
    rig.catch_up();
    assert_eq!(pairs(&rig.records()), ["a=[1, 2]", "b=[1, 2]", "c=-"]);
    assert_eq!((rig.verify(), rig.records()[0].header("h")), (0, Some("v")));
}

#[test]
fn the_inbox_lets_each_effect_happen_once_among_concurrent_consumers() {
    let pg = Postgres::start(&[]);
    let url = pg.url();
    Runtime::new().unwrap().block_on(async {
        let mut postgres = connect(&url).await;
        let too_early = inbox::first_time(&postgres.transaction().await.unwrap(), "billing", "0").await;
        assert!(matches!(too_early, Err(client::Error::NotSetUp(_))));
        postgres.batch_execute(&format!("{0}{0} create table effects (key int)", inbox::MIGRATION)).await.unwrap();

        // The first of them rolls back whatever it wins, and another must then win it.
        let consumers = (0..4).map(|number| {
            let url = url.clone();
            tokio::spawn(async move {
                let mut postgres = connect(&url).await;
                for key in 0..1200 {
                    let transaction = postgres.transaction().await.unwrap();
                    if inbox::first_time(&transaction, "billing", &key.to_string()).await.unwrap() {
                        transaction.execute("insert into effects values ($1)", &[&key]).await.unwrap();
                    }
                    if number == 0 { transaction.rollback().await } else { transaction.commit().await }.unwrap();
                }
            })
        });
        for consumer in consumers.collect::<Vec<_>>() {
            consumer.await.unwrap();
        }
        let transaction = postgres.transaction().await.unwrap();
        assert!(inbox::first_time(&transaction, "shipping", "0").await.unwrap());
        transaction.commit().await.unwrap();
        assert_eq!(inbox::prune(&postgres, "billing", seconds(3600)).await.unwrap(), 0);
        assert_eq!(inbox::prune(&postgres, "billing", Duration::ZERO).await.unwrap(), 1200);
    });
    assert_eq!(pg.value("select count(*), count(distinct key) from effects"), "1200|1200");
    assert_eq!(pg.rows("select consumer from outbox_relay.inbox"), ["shipping"]);
}

#[test]
fn the_lsn_header_tells_when_a_replica_has_the_transaction() {
    let mut rig = Rig::new();
    // The delay holds back commit records alone, so the replica stops just short of this one.
    let replica = rig.pg.standby(&[]);
    replica.reconfigure("recovery_min_apply_delay", "1h");
    rig.insert(1);
    rig.set("outbox.lsn_header", true).catch_up();
    let (records, runtime) = (rig.records(), Runtime::new().unwrap());
    let wait = |pg: &Postgres, limit| {
        runtime.block_on(async {
            client::wait_for_lsn(&connect(&pg.url()).await, records[0].header("lsn").unwrap(), limit).await
        })
    };
    wait(&rig.pg, PATIENCE).unwrap();
    assert!(matches!(wait(&replica, seconds(2)), Err(client::Error::TimedOut)));
    replica.reconfigure("recovery_min_apply_delay", "0");
    wait(&replica, PATIENCE).unwrap();
    assert_eq!(replica.value("select count(*) from outbox_messages"), "1");
}

/// Hands each record to the test, which answers for it.
struct Relayed(mpsc::UnboundedSender<(Record, Receipt)>);

impl Sink for Relayed {
    async fn send(&mut self, record: Record, receipt: Receipt) {
        self.0.send((record, receipt)).unwrap();
    }
}

#[test]
fn a_sink_of_ones_own_gets_retries_marks_and_the_checkpoint() {
    let mut rig = worded_rig();
    let (settings, runtime) =
        (Settings::from_toml(&rig.unset("kafka.brokers").toml()).unwrap(), Runtime::new().unwrap());
    let _inside = runtime.enter();
    let start = || {
        let (sender, records) = mpsc::unbounded_channel();
        (Relay::start_with_sink(settings.clone(), Relayed(sender)).unwrap(), records)
    };
    assert_eq!(runtime.block_on(start().0.ready()).unwrap_err().kind(), ErrorKind::NotInitialized);
    runtime.block_on(outbox_relay::init(&settings, None)).unwrap();
    let (relay, mut records) = start();
    runtime.block_on(relay.ready()).unwrap();
    let mut next = || runtime.block_on(tokio::time::timeout(PATIENCE, records.recv())).unwrap().unwrap().1;
    // The synchronous Postgres client brings a runtime of its own.
    let outside = |check: &(dyn Fn() + Sync)| std::thread::scope(|scope| scope.spawn(check).join().unwrap());
    let row_becomes = |state: &str| {
        outside(&|| eventually(state, || rig.pg.value("select status, attempts, last_error from worded") == state))
    };

    outside(&|| write(&rig, &insert_worded(1, "'1'")));
    drop(next());
    next().postpone("down");
    let receipt = next();
    row_becomes("pending|0|");
    receipt.refuse("no");
    row_becomes("pending|1|no");
    next().acknowledge();
    row_becomes("dispatched|1|no");
    runtime.block_on(relay.shutdown()).unwrap();
    assert!(records.try_recv().is_err(), "it was delivered once");
    assert!(!tracing::dispatcher::has_been_set());
}

#[test]
fn a_sink_that_panics_stops_the_relay_and_loses_nothing() {
    struct Broken;
    impl Sink for Broken {
        async fn send(&mut self, _: Record, _: Receipt) {
            panic!("on purpose");
        }
    }
    let rig = Rig::new();
    rig.insert(3);
    let settings = Settings::from_toml(&rig.toml()).unwrap();
    let failure =
        Runtime::new().unwrap().block_on(async { Relay::start_with_sink(settings, Broken).unwrap().stopped().await });
    let id = rig.pg.value("select id from outbox_messages order by seq limit 1");
    assert!(failure.unwrap_err().to_string().starts_with(&format!("the sink panicked at event {id:?}")));
    rig.catch_up();
    assert_eq!(rig.verify(), 0);
}
