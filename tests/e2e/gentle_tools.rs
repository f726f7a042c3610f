//! Replays, repairs and retries keep to a rate, to pauses and to schedules.

use std::sync::mpsc;

use outbox_relay::{Receipt, Record, Retried, Retry, Settings, Sink};
use tokio::runtime::Runtime;

use crate::blocks::described;
use crate::find::state;
use crate::status_columns::{insert_worded, worded_rig};
use crate::support::*;
use crate::tables::{pairs, write};
use crate::verify::counts;

/// From the first to the last record, on a topic that stamps records as they arrive.
fn span_ms(records: &[Consumed]) -> i64 {
    records[records.len() - 1].timestamp_ms - records[0].timestamp_ms
}

const STAMPED_ON_ARRIVAL: [(&str, &str); 1] = [("message.timestamp.type", "LogAppendTime")];

#[test]
fn each_tool_keeps_to_its_rate_and_leaves_a_paused_topic_alone() {
    let mut rig = Rig::new();
    rig.insert(1);
    let other = rig.topic.clone();
    rig.insert(30);
    rig.use_new_topic(&STAMPED_ON_ARRIVAL).set("outbox.denied_topics", vec!["denied"]);
    rig.pg.execute(&rig.insert_sql(30).replace(&rig.topic, "denied"));
    rig.catch_up();
    write(&rig, "update outbox_messages set topic = 'TOPIC' where seq between 2 and 31");
    rig.catch_up();
    let topic = rig.topic.clone();
    let commands = [
        format!("verify --topic {topic} --repair"),
        format!("replay --topic {topic} --topic {other} --header why=a=b"),
        format!("dead-letters retry --all --to-topic {topic}"),
    ];
    for (paused, cause) in [("", "the relay is paused"), (topic.as_str(), topic.as_str())] {
        rig.pg.execute(&format!(
            "insert into outbox_relay.pauses (slot, topic) select slot, '{paused}' from outbox_relay.slots"
        ));
        for command in &commands {
            rig.cli(command).exits(1).says("paused").says(cause);
        }
        rig.pg.execute("delete from outbox_relay.pauses");
    }
    assert_eq!((rig.records().len(), rig.kafka.read(&other).len()), (0, 32), "only the other topic was replayed");
    assert_eq!(rig.pg.value("select count(*), max(attempts) = min(attempts) from outbox_relay.dead_letters"), "30|t");

    for command in &commands {
        let started = std::time::Instant::now();
        rig.cli(&format!("{command} --rate 15")).exits(0);
        assert!(started.elapsed().as_millis() >= 1900, "{command}");
    }
    let records = rig.records();
    assert_eq!(records.len(), 90);
    // The first few may wait together for the connection.
    assert!(records.chunks(30).all(|records| span_ms(records) > 500), "they were spread over that time");
    assert!(records[30..60].iter().all(|record| record.header("why") == Some("a=b")));

    // Only the replayed copies are left, and the rows of another topic have a header of that name.
    rig.kafka.delete_records(&topic, 30);
    rig.pg.execute(r#"update outbox_messages set headers = '{"why": 1}' where seq = 32"#);
    rig.unset("outbox.denied_topics");
    assert_eq!(counts(&rig, "--all"), "1 duplicated, 30 found, 30 redirected");
    for wrong in ["--header id=1", "--header bare", "--rate 0"] {
        rig.cli(&format!("replay --all {wrong}")).exits(2);
    }
}

#[test]
fn a_retry_from_the_row_sends_what_was_corrected_and_nothing_before_its_time() {
    let mut rig = described(
        "create table jobs (id bigserial primary key, created_at timestamptz default now(), topic text, payload text, send_at timestamptz)",
        "name = 'jobs'\nnot_before = 'send_at'",
    );
    rig.kafka.configure_topic(&rig.topic, "max.message.bytes", "1000");
    rig.set("delivery.max_attempts", 1).cli("init").exits(0);
    write(
        &rig,
        "insert into jobs (topic, payload) values ('TOPIC', repeat('x', 5000)), ('not legal', 'b'), ('not legal', 'c'), ('not legal', 'd')",
    );
    rig.catch_up();
    write(
        &rig,
        "update jobs set topic = 'TOPIC', payload = left(payload, 1) where id < 5;
         update jobs set send_at = now() + interval '1 day' where id = 3; delete from jobs where id = 4;
         insert into jobs (topic, payload, send_at) values ('TOPIC', 'later', now() + interval '1 day')",
    );
    rig.cli("dead-letters retry --all --from-row").exits(1).says("2 of 4").says("scheduled").says("its row is gone");
    assert_eq!((pairs(&rig.records()), rig.letters().len()), (vec!["1=x".to_owned(), "2=b".to_owned()], 2));

    assert_eq!(counts(&rig, "--all --repair"), "2 found, 1 parked, 1 scheduled");
    assert_eq!(state(&rig, "5"), "scheduled 0");
    rig.cli("replay --all").exits(0).says("replayed 2 rows").says("left out 2 rows that are scheduled");
    assert_eq!(rig.records().len(), 4);
}

#[test]
fn an_event_that_waited_for_its_time_expires_by_that_time() {
    let mut rig = described(
        "create table jobs (id bigserial primary key, created_at timestamptz, topic text, payload text, send_at timestamptz)",
        "name = 'jobs'\nnot_before = 'send_at'",
    )
    .initialized();
    write(
        &rig,
        "insert into jobs (created_at, topic, payload, send_at)
         values (now() - interval '30 days', 'TOPIC', 'a', null), (now() - interval '30 days', 'TOPIC', 'b', now() + interval '1 day')",
    );
    let relay = rig.start();
    rig.wait_until_confirmed();
    assert_eq!((counts(&rig, "--all").as_str(), state(&rig, "2").as_str()), ("1 found, 1 scheduled", "scheduled 0"));
    rig.cli("replay --key 2").exits(0).says("replayed 0 rows");
    rig.pg.execute("update jobs set send_at = now() where id = 2");
    eventually("it is sent", || state(&rig, "2") == "sent 1");
    rig.pg.until("not exists (select from outbox_relay.scheduled_events)");
    relay.terminate();
    rig.cli("replay --key 2").exits(0).says("replayed 1 rows");
    assert_eq!(pairs(&rig.records()), ["1=a", "2=b", "2=b"]);
    write(rig.use_new_topic(&[]), "update jobs set topic = 'TOPIC'");
    rig.catch_up();
    assert_eq!(counts(&rig, "--all"), "1 expired, 1 missing");
}

/// Refuses the payload `2`, and takes any other.
struct Choosy(mpsc::Sender<Record>);

impl Sink for Choosy {
    async fn send(&mut self, record: Record, receipt: Receipt) {
        if record.value() == Some(b"2") {
            receipt.refuse("still no");
        } else {
            self.0.send(record).unwrap();
            receipt.acknowledge();
        }
    }
}

#[test]
fn dead_letters_can_be_retried_through_a_sink_of_ones_own() {
    let mut rig = worded_rig().initialized();
    write(&rig, &[insert_worded(1, "'1'"), insert_worded(1, "'2'")].join(";"));
    let topic = rig.topic.clone();
    rig.set("outbox.denied_topics", vec![topic]).catch_up();
    let settings = Settings::from_toml(&rig.unset("outbox.denied_topics").unset("kafka.brokers").toml()).unwrap();
    let (sender, delivered) = mpsc::channel();
    let runtime = Runtime::new().unwrap();
    let retry = |request: Retry| {
        let (settings, sink) = (settings.clone(), Choosy(sender.clone()));
        runtime.block_on(runtime.spawn(async move { request.through(&settings, sink).await })).unwrap()
    };
    assert_eq!(retry(Retry::letters([])).unwrap(), []);
    assert!(retry(Retry::letters([1, 9])).unwrap_err().to_string().contains("no dead letter 9"));
    assert_eq!(retry(Retry::all()).unwrap(), [(1, Retried::Delivered), (2, Retried::Kept("still no".to_owned()))]);
    assert_eq!(delivered.try_iter().map(|record| record.value().unwrap().to_vec()).collect::<Vec<_>>(), [b"1"]);
    assert_eq!(rig.pg.rows("select status from worded order by payload"), ["dispatched", "failed"]);
    assert_eq!(rig.pg.rows("select id, error from outbox_relay.dead_letters"), ["2|still no"]);
}
