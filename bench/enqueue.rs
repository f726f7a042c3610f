//! What `enqueue` costs the application, as a ratio to the plain INSERT of the same rows.

use std::sync::Arc;
use std::time::{Duration, Instant};

use outbox_relay::client::{self, Event};
use serde_json::{Value, json};
use tokio::runtime::Builder;
use tokio::sync::Mutex;

use crate::number::number;
use crate::report::Report;
use crate::stage::{median, rounds};
use crate::support::{Kafka, Postgres};

const BATCH: usize = 1000;
/// The two take turns this many times in a round, so that a slow moment of the machine falls on both.
const TURNS: usize = 10;
const TURN: Duration = Duration::from_millis(150);

const COLUMNS: &str = "insert into outbox_messages (topic, dedup_key, partition_key, payload)";
const BUSINESS_ROW: &str = "insert into orders (item) values ($1)";

fn key() -> String {
    format!("order-{:016x}-placed", fastrand::u64(..))
}

/// 250 bytes as Postgres writes it.
fn payload() -> Value {
    json!({ "d": "x".repeat(241) })
}

fn event() -> Event {
    Event::new("orders", &payload()).unwrap().dedup_key(key()).partition_key("order-7")
}

async fn microseconds_each(work: &mut impl AsyncFnMut()) -> f64 {
    let (started, mut count) = (Instant::now(), 0);
    while started.elapsed() < TURN {
        work().await;
        count += 1;
    }
    started.elapsed().as_secs_f64() * 1e6 / f64::from(count)
}

async fn compare(
    pool: &sqlx::PgPool,
    name: &str,
    mut plain: impl AsyncFnMut(),
    mut ours: impl AsyncFnMut(),
) -> Vec<String> {
    sqlx::raw_sql("truncate outbox_messages, chosen, orders").execute(pool).await.unwrap();
    let mut times = Vec::new();
    for _ in 0..=rounds() * TURNS {
        times.push((microseconds_each(&mut plain).await, microseconds_each(&mut ours).await));
    }
    // The first turn makes the plans.
    let of = |figure: fn(&(f64, f64)) -> f64| number(median(times[1..].iter().map(figure)));
    vec![name.to_owned(), of(|time| time.0), of(|time| time.1), of(|time| time.1 / time.0) + "×"]
}

async fn in_sql(pool: &sqlx::PgPool, client: &tokio_postgres::Client) -> Vec<Vec<String>> {
    let values = format!("$1 || n, 'order-7', '{}'", payload());
    let arguments = format!("'orders', '{}', $1 || n, 'order-7'", payload());
    let chosen = format!("{arguments}, outbox => 'chosen'");
    let mut rows = Vec::new();
    for (name, count, arguments) in [
        ("SQL, one event", 1, &arguments),
        ("SQL, 1,000 calls in one statement", BATCH, &arguments),
        ("SQL, one event, to a chosen table", 1, &chosen),
        ("SQL, 1,000 calls in one statement, to a chosen table", BATCH, &chosen),
    ] {
        let from = if count == 1 {
            "from (select 1 as n) as one".to_owned()
        } else {
            format!("from generate_series(1, {count}) n")
        };
        let plain = client.prepare(&format!("{COLUMNS} select 'orders', {values} {from}")).await.unwrap();
        let ours = client.prepare(&format!("select outbox_relay.enqueue({arguments}) {from}")).await.unwrap();
        let run = async |statement| assert_eq!(client.execute(statement, &[&key()]).await.unwrap(), count as u64);
        rows.push(compare(pool, name, async || run(&plain).await, async || run(&ours).await).await);
    }
    rows
}

async fn with_sqlx(pool: &sqlx::PgPool) -> Vec<Vec<String>> {
    let insert_one = format!("{COLUMNS} values ($1, $2, $3, $4::text::jsonb)");
    let insert_all = format!(
        "{COLUMNS} select topic, key, entity, payload::jsonb from unnest($1::text[], $2::text[], $3::text[], $4::text[]) as event (topic, key, entity, payload)"
    );
    // A pool would add a round trip to both.
    let connection = Mutex::new(pool.acquire().await.unwrap());
    let transact = async |count: usize, is_plain: bool| {
        let mut connection = connection.lock().await;
        let mut transaction = sqlx::Connection::begin(&mut **connection).await.unwrap();
        sqlx::query(BUSINESS_ROW).bind("teapot").execute(&mut *transaction).await.unwrap();
        if !is_plain {
            let events: Vec<Event> = (0..count).map(|_| event()).collect();
            assert!(
                client::enqueue_all(&mut transaction, &events).await.unwrap().iter().all(|outcome| outcome.is_new())
            );
        } else if count == 1 {
            let insert = sqlx::query(sqlx::AssertSqlSafe(&*insert_one)).bind("orders").bind(key()).bind("order-7");
            insert.bind(payload().to_string()).execute(&mut *transaction).await.unwrap();
        } else {
            let column = |value: fn() -> String| (0..count).map(|_| value()).collect::<Vec<_>>();
            let insert = sqlx::query(sqlx::AssertSqlSafe(&*insert_all)).bind(vec!["orders"; count]).bind(column(key));
            let insert =
                insert.bind(vec!["order-7"; count]).bind(column(|| serde_json::to_string(&payload()).unwrap()));
            insert.execute(&mut *transaction).await.unwrap();
        }
        transaction.commit().await.unwrap();
    };
    let mut rows = Vec::new();
    for (name, count) in [("sqlx, a business row and one event", 1), ("sqlx, `enqueue_all` of 1,000", BATCH)] {
        rows.push(
            compare(pool, name, async || transact(count, true).await, async || transact(count, false).await).await,
        );
    }
    rows
}

/// The plain INSERT is prepared once, and the client's statement never is.
async fn with_tokio_postgres(pool: &sqlx::PgPool, client: &mut tokio_postgres::Client) -> Vec<String> {
    let business_row = client.prepare(BUSINESS_ROW).await.unwrap();
    let insert = client.prepare(&format!("{COLUMNS} values ($1, $2, $3, $4::text::jsonb)")).await.unwrap();
    let client = Mutex::new(client);
    let transact = async |is_plain: bool| {
        let mut client = client.lock().await;
        let transaction = client.transaction().await.unwrap();
        transaction.execute(&business_row, &[&"teapot"]).await.unwrap();
        if is_plain {
            transaction.execute(&insert, &[&"orders", &key(), &"order-7", &payload().to_string()]).await.unwrap();
        } else {
            assert!(client::enqueue(&transaction, &event()).await.unwrap().is_new());
        }
        transaction.commit().await.unwrap();
    };
    let name = "tokio-postgres, a business row and one event";
    compare(pool, name, async || transact(true).await, async || transact(false).await).await
}

pub(crate) fn run(_: &Arc<Kafka>, report: &mut Report) {
    // A wait for the disk at each commit would hide the difference.
    let pg = Postgres::start(&["max_wal_size=20GB", "checkpoint_timeout=1h", "autovacuum=off", "shared_buffers=1GB"]);
    pg.execute(&outbox_relay::setup_sql(&outbox_relay::Settings::from_toml("").unwrap()));
    pg.execute("create table orders (id bigserial primary key, item text); create table chosen (like outbox_messages including all)");
    let rows = Builder::new_current_thread().enable_all().build().unwrap().block_on(Box::pin(async {
        let pool = sqlx::PgPool::connect(&pg.url()).await.unwrap();
        let (mut client, connection) = tokio_postgres::connect(&pg.url(), tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        let mut rows = in_sql(&pool, &client).await;
        rows.extend(with_sqlx(&pool).await);
        rows.push(with_tokio_postgres(&pool, &mut client).await);
        rows
    }));
    report.table("The cost of `enqueue`, without fsync", &["", "Plain INSERT, µs", "`enqueue`, µs", "Ratio"], &rows);
}
