//! Writing events from Rust: each driver, typed events, batches, tables and errors.

use std::time::{Duration, UNIX_EPOCH};

use diesel_async::{AsyncConnection, AsyncPgConnection};
use futures_util::FutureExt;
use outbox_relay::client::testing::outbox;
use outbox_relay::client::{self, Enqueued, Error, Event, Failure, Payload, Query, ToEvent, Transaction, TypedEvent};
use sea_orm::TransactionTrait;
use tokio::runtime::Runtime;

use crate::functions::set_up;
use crate::support::*;

#[derive(serde::Serialize)]
struct Placed(u32);

impl TypedEvent for Placed {
    const TOPIC: &str = "orders";
    const TYPE: &str = "Placed";

    fn partition_key(&self) -> Option<String> {
        Some(format!("order-{}", self.0))
    }

    fn dedup_key(&self) -> Option<String> {
        self.partition_key()
    }
}

/// It has the topic and the keys of [`Placed`], and is not `Serialize`.
struct Shipped(u32);

impl Payload for Shipped {
    fn for_topic(&self, topic: &str) -> Result<Event, Error> {
        Event::new(topic, "shipped")
    }
}

impl TypedEvent for Shipped {
    const TOPIC: &str = "orders";
    const TYPE: &str = "Shipped";

    fn partition_key(&self) -> Option<String> {
        Some(format!("order-{}", self.0))
    }

    fn dedup_key(&self) -> Option<String> {
        self.partition_key()
    }
}

pub(crate) fn deadpool(url: &str) -> deadpool_postgres::Pool {
    let manager = deadpool_postgres::Manager::new(url.parse().unwrap(), tokio_postgres::NoTls);
    deadpool_postgres::Pool::builder(manager).build().unwrap()
}

/// A driver that the client does not know.
struct Own<'a>(&'a tokio_postgres::Transaction<'a>);

impl Query for Own<'_> {
    async fn query_text(&mut self, statement: &str, parameters: &[Option<&str>]) -> Result<Vec<Option<String>>, Error> {
        let typed: Vec<_> = parameters.iter().map(|text| (text as _, tokio_postgres::types::Type::TEXT)).collect();
        let rows = self.0.query_typed(statement, &typed).await.map_err(|error| {
            let sqlstate = error.code().unwrap().code().to_owned();
            Error::from_driver(Failure::Server { sqlstate, message: String::new(), hint: None }, "its own error")
        })?;
        Ok(rows.iter().map(|row| row.get(0)).collect())
    }
}

impl Transaction for Own<'_> {}

/// Writes one event and then a batch, through the handle that the expression gives.
macro_rules! write_three {
    ($handle:expr, $key:expr) => {{
        let event = |number: u32| Event::new("t", &number).unwrap().dedup_key(format!("{} {number}", $key));
        assert!(client::enqueue($handle, &event(1)).await.unwrap().is_new());
        let outcomes = client::enqueue_all($handle, &[event(1), event(2)]).await.unwrap();
        assert!(matches!(outcomes[..], [Enqueued::Duplicate, Enqueued::New(_)]));
    }};
}

/// Expects an error that says whether a retry can help. `locked` is a table on which any wait times out.
macro_rules! fails {
    ($handle:expr, $table:expr) => {{
        let error = client::enqueue($handle, &Event::tombstone("t").table($table)).await.unwrap_err();
        assert_eq!(error.is_retryable(), $table == "locked", "{error:?}");
        assert_eq!(matches!(error, Error::NotSetUp(_)), $table == "missing", "{error:?}");
    }};
}

#[test]
fn each_driver_commits_and_rolls_back_events_and_says_whether_a_retry_can_help() {
    let pg = set_up();
    pg.execute("create table locked (like outbox_messages); alter database postgres set lock_timeout = '50ms'");
    let mut blocker = pg.client();
    blocker.batch_execute("begin; lock locked").unwrap();
    let (url, (_pooler, pooler_url)) = (pg.url(), pg.pooler());
    let work = async move {
        let sqlx = sqlx::PgPool::connect(&url).await.unwrap();
        let sqlx_08 = sqlx_08::PgPool::connect(&url).await.unwrap();
        let sea_orm = sea_orm::Database::connect(&url).await.unwrap();
        let mut diesel = AsyncPgConnection::establish(&url).await.unwrap();
        let mut pooled = deadpool(&pooler_url).get().await.unwrap();

        for table in ["locked", "missing"] {
            fails!(&mut sqlx.begin().await.unwrap(), table);
            fails!(&mut sqlx_08.begin().await.unwrap(), table);
            fails!(&sea_orm.begin().await.unwrap(), table);
            fails!(&pooled.transaction().await.unwrap(), table);
            fails!(Own(&pooled.transaction().await.unwrap()), table);
            let rolled_back = diesel.transaction::<(), _, _>(async |connection| {
                write_three!(&mut *connection, "rolled back");
                fails!(connection, table);
                Err(diesel::result::Error::RollbackTransaction)
            });
            assert!(rolled_back.await.is_err());
        }
        let event = Event::tombstone("t");
        let outside = [
            client::enqueue(&mut *sqlx.acquire().await.unwrap(), &event).await,
            client::enqueue(&mut *sqlx_08.acquire().await.unwrap(), &event).await,
            client::enqueue(&mut diesel, &event).await,
        ];
        assert!(outside.iter().all(|outcome| matches!(outcome, Err(Error::NoTransaction))), "{outside:?}");

        for key in ["rolled back", "kept"] {
            macro_rules! transact {
                ($name:literal, $begin:expr, |$transaction:ident| $handle:expr) => {
                    #[allow(unused_mut)]
                    let mut $transaction = $begin.await.unwrap();
                    write_three!($handle, format!("{key} {}", $name));
                    if key == "kept" { $transaction.commit().await } else { $transaction.rollback().await }.unwrap();
                };
            }
            transact!("sqlx", sqlx.begin(), |transaction| &mut transaction);
            transact!("sqlx connection", sqlx.begin(), |transaction| &mut *transaction);
            transact!("sqlx 0.8", sqlx_08.begin(), |transaction| &mut transaction);
            transact!("sqlx 0.8 connection", sqlx_08.begin(), |transaction| &mut *transaction);
            transact!("sea-orm", sea_orm.begin(), |transaction| &transaction);
            transact!("deadpool", pooled.transaction(), |transaction| &transaction);
            transact!("tokio-postgres", pooled.transaction(), |transaction| &*transaction);
            transact!("own", pooled.transaction(), |transaction| Own(&transaction));
        }
        let committed = diesel.transaction::<_, diesel::result::Error, _>(async |connection| {
            write_three!(&mut *connection, "kept diesel");
            Ok(())
        });
        committed.await.unwrap();
    };
    // Spawned, since a handler's future must be `Send`.
    let runtime = Runtime::new().unwrap();
    runtime.block_on(runtime.spawn(Box::pin(work))).unwrap();
    assert_eq!(
        pg.value("select count(*), count(*) filter (where dedup_key like 'kept %') from outbox_messages"),
        "18|18"
    );
}

#[test]
fn a_batch_gives_what_its_events_give_one_by_one_in_each_layout_with_only_insert() {
    let pg = set_up();
    pg.execute(include_str!("layouts.sql"));
    pg.execute(
        r#"create table "it's\odd" (like outbox_messages including all, not_before timestamptz);
           create role app login; grant insert on all tables in schema public to app; grant usage on all sequences in schema public to app"#,
    );
    let (url, text) = (pg.url(), "\"q\" \\ \\u0000 {é},null");
    Runtime::new().unwrap().block_on(async {
        let reader = sqlx::PgPool::connect(&url).await.unwrap();
        let writer = sqlx::PgPool::connect(&url.replace("postgres@", "app@")).await.unwrap();
        for table in ["outbox_messages", "worded", "stamped", "exchanged", "aggregated", r#""it's\odd""#] {
            let event = |number: u32| {
                let event = Event::new("t", &(number, text)).unwrap();
                match table {
                    "outbox_messages" => event.dedup_key(format!("{text}{number}")).partition_key("null").header(text, text).event_type("T"),
                    "worded" => event.dedup_key(number.to_string()).table(table),
                    "stamped" => event.event_type("T").table(table),
                    "exchanged" => event.partition_key("").table(table),
                    "aggregated" => event.dedup_key(number.to_string()).partition_key("p").event_type("T").table(table),
                    _ => event.dedup_key(number.to_string()).not_before(UNIX_EPOCH + Duration::new(4_102_448_461, 1)).table(table),
                }
            };
            let write = async |numbers: Vec<u32>| {
                let mut transaction = writer.begin().await.unwrap();
                let outcomes = client::enqueue_all(&mut transaction, &numbers.into_iter().map(event).collect::<Vec<_>>()).await.unwrap();
                transaction.commit().await.unwrap();
                outcomes
            };
            let expected: Vec<Event> = (0..30).map(event).collect();
            let mut outcomes = outbox(&reader).assert_enqueues(write((0..20).collect()), &expected[..20]).await;
            if !["stamped", "exchanged"].contains(&table) {
                let repeats = outbox(&reader).assert_enqueues(write((18..30).chain([29]).collect()), &expected[20..]).await;
                let duplicates: Vec<usize> = (0..repeats.len()).filter(|place| !repeats[*place].is_new()).collect();
                assert_eq!(duplicates, [0, 1, 12], "{table}");
                outcomes.extend(repeats.into_iter().filter(Enqueued::is_new));
            }
            let ids = format!("select id::text from {table} as outbox order by (coalesce(to_jsonb(outbox) -> 'payload', to_jsonb(outbox) -> 'message') ->> 0)::int");
            let ids: Vec<String> = sqlx::query_scalar(sqlx::AssertSqlSafe(ids)).fetch_all(&reader).await.unwrap();
            assert_eq!(outcomes, ids.into_iter().map(Enqueued::New).collect::<Vec<_>>(), "{table}");
        }
    });
    assert_eq!(
        pg.value("select dedup_key, partition_key, payload ->> 1, headers ->> (payload ->> 1), headers ->> 'type' from outbox_messages order by seq limit 1"),
        format!("{text}0|null|{text}|{text}|T")
    );
    assert_eq!(
        pg.rows(r#"select distinct not_before at time zone 'UTC' from "it's\odd""#),
        ["2100-01-01 01:01:01.000001"]
    );
}

#[test]
fn typed_events_keep_apart_bytes_stay_bytes_and_a_bad_event_runs_no_statement() {
    let mut rig = Rig::new();
    rig.pg.execute(&include_str!("layouts.sql").replace("aggregated", "outboxevent"));
    let (url, runtime) = (rig.pg.url(), Runtime::new().unwrap());
    let pool = runtime.block_on(sqlx::PgPool::connect(&url)).unwrap();
    let enqueue = |event: &Event| {
        runtime.block_on(async {
            let mut transaction = pool.begin().await.unwrap();
            let outcome = client::enqueue(&mut transaction, event).await;
            transaction.commit().await.unwrap();
            outcome
        })
    };
    let bytes = Event::bytes(&rig.topic, [8, 150, 1, 0]);
    let refusal = enqueue(&bytes).unwrap_err().to_string();
    rig.pg.execute(&refusal[refusal.find("create table").unwrap()..]);
    rig.set("outbox.tables", vec!["outbox_bytes"]).cli("init").exits(0);
    assert!(enqueue(&bytes.table("outbox_bytes")).unwrap().is_new());
    rig.catch_up();
    assert_eq!(rig.records()[0].value, Some(vec![8, 150, 1, 0]));

    for table in ["outbox_messages", "outboxevent"] {
        let (placed, shipped) =
            (Placed(7).to_event().unwrap().into_owned(), Shipped(7).to_event().unwrap().into_owned());
        let are_new = [&placed, &shipped, &placed].map(|event| enqueue(&event.clone().table(table)).unwrap().is_new());
        assert_eq!(are_new, [true, true, false], "{table}");
    }
    assert_eq!(
        rig.pg.rows("select dedup_key, partition_key, headers ->> 'type' from outbox_messages order by seq"),
        ["orders:Placed:order-7|order-7|Placed", "orders:Shipped:order-7|order-7|Shipped"]
    );
    assert_eq!(
        rig.pg.rows("select aggregatetype, aggregateid, type from outboxevent order by type"),
        ["orders|order-7|Placed", "orders|order-7|Shipped"]
    );

    runtime.block_on(async {
        let mut transaction = pool.begin().await.unwrap();
        let good = || Event::new("t", r"\u0000").unwrap();
        for (bad, cause) in [
            (Event::tombstone("not legal"), "not a legal Kafka topic"),
            (good().header("id", "7"), "header `id`"),
            (Event::new("t", "\\\0").unwrap(), "NUL character in the event's payload"),
            (good().header("h", "\0"), "NUL character in the event's headers"),
            (good().dedup_key("\0"), "NUL character in the event's dedup key"),
        ] {
            let error = client::enqueue_all(&mut transaction, &[good(), bad]).await.unwrap_err();
            assert!(error.to_string().contains(cause) && !error.is_retryable(), "{error}");
        }
        assert!(client::enqueue(&mut transaction, &good()).await.unwrap().is_new());
        let (placed, shipped) =
            (Placed(7).to_event().unwrap().into_owned(), Shipped(7).to_event().unwrap().into_owned());
        outbox(&mut *transaction).assert_holds(&[&placed, &shipped, &good()]).await;

        let other_payload = Event::new("t", &1).unwrap();
        let wrong: [&[&Event]; 4] = [
            &[&placed, &shipped],
            &[&shipped, &placed, &good()],
            &[&placed, &shipped, &other_payload],
            &[&placed, &shipped, &good().partition_key("p")],
        ];
        for expected in wrong {
            let assertion = std::panic::AssertUnwindSafe(outbox(&mut *transaction).assert_holds(expected));
            assert!(assertion.catch_unwind().await.unwrap_err().downcast_ref::<String>().unwrap().contains("found 3"));
        }
        transaction.rollback().await.unwrap();
    });
}
