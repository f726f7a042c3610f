//! The library's consumer.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use diesel_async::pooled_connection::AsyncDieselConnectionManager;
use diesel_async::{AsyncPgConnection, SimpleAsyncConnection};
use outbox_relay::client::consumer::{Consumer, HandlerError, Received, postpone, refuse, retry_set_aside};
use outbox_relay::client::{Error, inbox};
use rdkafka::consumer::{BaseConsumer, Consumer as _};
use rdkafka::{Offset, TopicPartitionList};
use sea_orm::ConnectionTrait;
use sqlx::{AssertSqlSafe, PgPool, PgTransaction};
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::drivers::deadpool;
use crate::support::*;

const EFFECTS: &str = "create table effects (place bigserial, payload text)";
const SET_ASIDE: &str = "from outbox_relay.inbox_failures where set_aside_at is not null";

fn consumer(brokers: &str, group: &str, topics: &[&str]) -> Consumer {
    Consumer::new(brokers, group, topics.iter().copied())
        .kafka("heartbeat.interval.ms", "200")
        .kafka("fetch.wait.max.ms", "20")
        .kafka("auto.commit.interval.ms", "200")
        .max_attempts(3)
        .back_off(Duration::from_millis(10), Duration::from_millis(100))
}

fn payload(event: &Received) -> &str {
    str::from_utf8(event.value().unwrap()).unwrap()
}

fn effect(event: &Received) -> String {
    format!("insert into effects (payload) values ('{}')", payload(event))
}

async fn execute(transaction: &mut PgTransaction<'static>, statement: &str) -> Result<(), HandlerError> {
    sqlx::query(AssertSqlSafe(statement)).execute(&mut **transaction).await?;
    Ok(())
}

fn effects(pg: &Postgres) -> String {
    pg.value("select string_agg(payload, ' ' order by place) from effects")
}

fn committed_offset(kafka: &Kafka, group: &str, topic: &str) -> Offset {
    let member: BaseConsumer = kafka.config().set("group.id", group).create().unwrap();
    let mut list = TopicPartitionList::new();
    list.add_partition(topic, 0);
    member.committed_offsets(list, PATIENCE).unwrap().elements()[0].offset()
}

#[test]
fn a_consumer_sets_aside_what_its_handler_cannot_take_and_waits_out_what_is_not_the_events_fault() {
    let (mut pg, kafka, runtime) = (Postgres::start(&[]), Kafka::shared(), Runtime::new().unwrap());
    let topics = ["consumed-first", "consumed-second"];
    kafka.create_topics(&topics, 1, &[]);
    let pool = runtime.block_on(PgPool::connect(&pg.url())).unwrap();
    let (calls, is_mended) = (Arc::new(Mutex::new(HashMap::<String, u32>::new())), CancellationToken::new());
    let start = |stop: CancellationToken| {
        let (calls, is_mended) = (calls.clone(), is_mended.clone());
        let consumer =
            consumer(&kafka.brokers, "poisoned", &topics).handler_timeout(seconds(2)).keep_inbox(seconds(3600));
        runtime.spawn(consumer.run(pool.clone(), stop.cancelled_owned(), async move |event, transaction| {
            let call =
                *calls.lock().unwrap().entry(payload(event).to_owned()).and_modify(|count| *count += 1).or_insert(1);
            execute(transaction, &effect(event)).await?;
            match payload(event) {
                "flaky" if call < 3 => Err("not yet".into()),
                "cut" if call < 6 => execute(transaction, "select pg_terminate_backend(pg_backend_pid())").await,
                "hangs" if call == 1 => std::future::pending().await,
                "fails" if is_mended.is_cancelled() => {
                    assert_eq!(
                        (event.key(), event.id(), event.headers().count()),
                        (Some(&b"order-7"[..]), Some("1"), 2)
                    );
                    Ok(())
                }
                "fails" | "hangs" => Err("no \0 good".into()),
                "panics" => panic!("on purpose"),
                "swallows" => execute(transaction, "select 1 / 0").await.or(Ok(())),
                "deferred" => execute(transaction, "insert into deferred values (1), (1)").await,
                "b" => execute(transaction, "select 1 / (current_setting('statement_timeout') = '2s')::int").await,
                "refused" => Err(refuse("never")),
                "postponed" if !is_mended.is_cancelled() => Err(postpone("later")),
                _ => Ok(()),
            }
        }))
    };
    assert!(matches!(runtime.block_on(start(CancellationToken::new())).unwrap(), Err(Error::NotSetUp(_))));
    pg.execute(&format!(
        "{} {EFFECTS}; create table deferred (id int unique deferrable initially deferred);
         insert into outbox_relay.inbox select 'poisoned', n, now() - interval '2h' from generate_series(1, 1500) n",
        inbox::MIGRATION
    ));

    // One key and one id, as from many tables whose ids are integers. The third is a duplicate.
    let payloads = "a flaky a fails cut panics swallows hangs deferred refused fails b postponed c";
    kafka.produce(topics[0], &payloads.split(' ').map(|payload| ("order-7", payload, Some("1"))).collect::<Vec<_>>());
    let stop = CancellationToken::new();
    let running = start(stop.clone());
    let calls_of = |payload: &str| calls.lock().unwrap().get(payload).copied().unwrap_or(0);
    eventually("postponing counts no attempt", || calls_of("postponed") > 5);
    assert_eq!(effects(&pg), "a flaky cut b");
    assert_eq!(
        pg.rows(&format!(
            "select convert_from(record_value, 'UTF8'), attempts, left(error, 20) {SET_ASIDE} order by kafka_offset"
        )),
        [
            r"fails|3|no \u{0} good",
            "panics|3|the handler panicked",
            "swallows|3|the handler returned",
            r"hangs|3|no \u{0} good",
            "deferred|3|the statement failed",
            "refused|1|never"
        ]
    );
    assert_eq!(["a", "fails", "refused"].map(calls_of), [1, 3, 1]);
    eventually("the offset stays before the event that waits", || {
        committed_offset(&kafka, "poisoned", topics[0]) == Offset::Offset(12)
    });

    // The other partition goes on, through a crash of Postgres too. Records without an id are all different.
    pg.crash();
    kafka.produce(topics[1], &[("order-7", "other", None); 2]);
    pg.start_again();
    eventually("the other partition goes on", || effects(&pg) == "a flaky cut b other other");
    is_mended.cancel();
    eventually("the partition goes on in order", || effects(&pg).ends_with("other postponed c"));

    assert_eq!(runtime.block_on(retry_set_aside(&pool, "poisoned", Some("none such"))).unwrap(), 0);
    assert_eq!(runtime.block_on(retry_set_aside(&pool, "poisoned", None)).unwrap(), 6);
    eventually("the retries are made", || calls_of("refused") == 2);
    pg.until("not exists (select from outbox_relay.inbox where handled_at < now() - interval '1h')");
    stop.cancel();
    runtime.block_on(running).unwrap().unwrap();
    assert_eq!(effects(&pg), "a flaky cut b other other postponed c fails");
    assert_eq!(
        pg.value("select count(*), count(set_aside_at), bool_or(retry) from outbox_relay.inbox_failures"),
        "5|5|f"
    );
    assert_eq!(pg.value("select count(*) from outbox_relay.inbox"), "9");
    assert_eq!(committed_offset(&kafka, "poisoned", topics[0]), Offset::Offset(14));
}

#[test]
fn a_consumer_takes_its_transactions_from_each_kind_of_pool() {
    let (pg, kafka, runtime) = (Postgres::start(&[]), Kafka::shared(), Runtime::new().unwrap());
    let (url, topic) = (pg.url(), "consumed-by-each");
    kafka.create_topics(&[topic], 1, &[]);
    kafka.produce(
        topic,
        &[("k", "a", Some("1")), ("k", "a", Some("1")), ("k", "fails", Some("2")), ("k", "b", Some("3"))],
    );
    pg.execute(&format!("{} {EFFECTS}", inbox::MIGRATION));
    macro_rules! consume {
        ($group:literal, $pool:expr, |$transaction:ident, $statement:ident| $execute:expr) => {
            let (stop, pool) = (CancellationToken::new(), runtime.block_on(async { $pool }));
            let running = consumer(&kafka.brokers, $group, &[topic]).run(
                pool,
                stop.clone().cancelled_owned(),
                async |event, $transaction| {
                    let $statement = effect(event);
                    $execute.await?;
                    if payload(event) == "fails" { Err("on purpose".into()) } else { Ok(()) }
                },
            );
            let running = runtime.spawn(running);
            eventually($group, || effects(&pg).ends_with('b'));
            stop.cancel();
            runtime.block_on(running).unwrap().unwrap();
            assert_eq!(effects(&pg), "a b");
            assert_eq!(pg.value(&format!("select attempts {SET_ASIDE} and consumer = '{}'", $group)), "3");
            pg.execute("truncate effects");
        };
    }
    consume!("sqlx-08", sqlx_08::PgPool::connect(&url).await.unwrap(), |transaction, statement| sqlx_08::query(
        &statement
    )
    .execute(&mut **transaction));
    consume!("sea-orm", sea_orm::Database::connect(&url).await.unwrap(), |transaction, statement| transaction
        .execute_unprepared(&statement));
    consume!("deadpool", deadpool(&url), |transaction, statement| transaction.batch_execute(&statement));
    let manager = AsyncDieselConnectionManager::<AsyncPgConnection>::new(&url);
    let pool = diesel_async::pooled_connection::deadpool::Pool::builder(manager);
    consume!("diesel", pool.build().unwrap(), |transaction, statement| transaction.batch_execute(&statement));
}

/// The test runs itself again as each member, with this variable set.
const MEMBER: &str = "TEST_CONSUMER_MEMBER";

fn be_a_member(arguments: &str) {
    let [url, brokers, topic, instance] = arguments.split(' ').collect::<Vec<_>>()[..] else { panic!("{arguments}") };
    Runtime::new().unwrap().block_on(async {
        let mut terminated = signal(SignalKind::terminate()).unwrap();
        let mut consumer = consumer(brokers, topic, &[topic]).max_attempts(5).kafka("session.timeout.ms", "6000");
        // Such a member gets its partitions back at once after a kill.
        if !instance.is_empty() {
            consumer = consumer.kafka("group.instance.id", instance);
        }
        let stop = async { terminated.recv().await.unwrap() };
        let running = consumer.run(PgPool::connect(url).await.unwrap(), stop, async |event, transaction| {
            execute(transaction, &effect(event)).await?;
            if payload(event) == "-1" {
                nix::sys::signal::raise(Signal::SIGKILL)?;
            }
            println!("handling");
            execute(transaction, "select pg_sleep(seconds) from pace").await
        });
        running.await.unwrap();
    });
}

#[test]
fn each_effect_happens_once_and_in_order_through_kills_rebalances_and_an_event_that_kills() {
    if let Ok(arguments) = std::env::var(MEMBER) {
        return be_a_member(&arguments);
    }
    let rig = Rig::new();
    rig.pg.execute(&format!("{EFFECTS}; create table pace as select 0.05 as seconds"));
    let write = |numbers: &str| {
        rig.pg.execute(&format!(
            "select outbox_relay.enqueue('{}', to_jsonb(n), partition_key => (n % 12)::text) from {numbers} n",
            rig.topic
        ));
        rig.catch_up();
    };
    write("generate_series(1, 1500)");
    rig.cli("replay --all").exits(0);
    let name = std::thread::current().name().unwrap().to_owned();
    let spawn = |instance: &str| {
        let mut command = rig.program(std::env::current_exe().unwrap());
        command.args(["--exact", "--nocapture", &name]);
        command.env(MEMBER, format!("{} {} {} {instance}", rig.pg.url(), rig.kafka.brokers, rig.topic));
        rig.spawn_command(command)
    };
    let working = |instance: &str| {
        let member = spawn(instance);
        member.until_logged("handling");
        member
    };

    drop(working("steady"));
    let steady = working("steady");
    working("").terminate();
    // A member that freezes in the middle of an event loses its partitions, and then wakes up and goes on.
    let frozen = working("");
    frozen.process.signal(Signal::SIGSTOP);
    let state_and_members = || {
        let groups = rig.kafka.consumer().fetch_group_list(Some(&rig.topic), PATIENCE).unwrap();
        (groups.groups()[0].state().to_owned(), groups.groups()[0].members().len())
    };
    eventually("the frozen member is dropped", || state_and_members() == ("Stable".to_owned(), 1));
    frozen.process.signal(Signal::SIGCONT);
    eventually("it joins again", || state_and_members() == ("Stable".to_owned(), 2));
    drop(steady);
    let steady = working("steady");
    assert!(rig.pg.holds("select count(*) < 1500 from effects"), "all of that happened in the middle of the work");
    rig.pg.execute("update pace set seconds = 0");
    rig.pg.until("select count(*) >= 1500 from effects");
    frozen.terminate();
    drop(steady);

    write("unnest(array[1501, -1, 1502])");
    let (mut member, mut deaths) = (spawn("steady"), 0);
    eventually("the event that kills is set aside", || {
        if !member.process.is_running() {
            deaths += 1;
            member = spawn("steady");
        }
        rig.pg.holds(&format!("exists (select {SET_ASIDE}) and (select count(*) >= 1502 from effects)"))
    });
    member.terminate();
    assert!((5..=6).contains(&deaths), "{deaths}");
    assert_eq!(
        rig.pg.rows("select convert_from(record_value, 'UTF8'), attempts from outbox_relay.inbox_failures"),
        ["-1|5"]
    );
    assert_eq!(rig.pg.value("select count(*), count(distinct payload) from effects"), "1502|1502");
    let overtaken = "select payload from (
        select payload::int, lag(payload::int) over (partition by payload::int % 12 order by place) as before from effects
    ) as pairs where before > payload";
    assert_eq!(rig.pg.rows(overtaken), [""; 0]);
}
