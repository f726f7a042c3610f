//! How long it takes to find one event among ten million records.

use std::sync::Arc;
use std::time::Instant;

use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseRecord, DefaultProducerContext, Producer, ThreadedProducer};

use crate::number::number;
use crate::report::Report;
use crate::stage::{self, median, rounds};
use crate::support::{Kafka, PATIENCE, Rig};

const RECORDS: usize = 10_000_000;
const ROWS: usize = 400_000;

/// Small records of events whose rows are gone.
fn fill(rig: &Rig, numbers: std::ops::Range<usize>) {
    let mut config = rig.kafka.config();
    config.set("compression.type", "lz4").set("linger.ms", "20").set("acks", "1");
    let producer: ThreadedProducer<DefaultProducerContext> = config.create().unwrap();
    for number in numbers {
        let name = format!("gone-{number}");
        let headers = OwnedHeaders::new_with_capacity(1).insert(Header { key: "id", value: Some(&name) });
        let mut record = BaseRecord::to(&rig.topic).key(&name).payload("{}").headers(headers);
        while let Err((_, unsent)) = producer.send(record) {
            record = unsent;
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }
    producer.flush(PATIENCE).unwrap();
}

pub(crate) fn run(kafka: &Arc<Kafka>, report: &mut Report) {
    let rig = stage::rig(kafka);
    let half = (RECORDS - ROWS) / 2;
    fill(&rig, 0..half);
    for first in (0..ROWS).step_by(1000) {
        rig.pg.execute(&format!(
            "insert into outbox_messages (topic, dedup_key, payload) select '{}', 'order-' || n, to_jsonb(n) from generate_series({first}, {first} + 999) n",
            rig.topic
        ));
    }
    rig.pg.execute("analyze outbox_messages");
    rig.catch_up();
    fill(&rig, half..2 * half);

    let key = format!("order-{}", ROWS / 2);
    let id = rig.pg.value(&format!("select id from outbox_messages where dedup_key = '{key}'"));
    let seconds = |command: String, answer: &str, rounds: usize| {
        median((0..rounds).map(|_| {
            let started = Instant::now();
            rig.cli(&command).exits(0).says(answer);
            started.elapsed().as_secs_f64()
        }))
    };
    let copy = ", partition ";
    let whole = seconds(format!("find {key} --thorough"), copy, 1);
    let rows = [
        ("`find KEY`", seconds(format!("find {key}"), copy, 3 * rounds())),
        ("`find ID`, which has no index", seconds(format!("find {id}"), copy, 3 * rounds())),
        (
            "`replay --key KEY --dry-run`",
            seconds(format!("replay --key {key} --dry-run"), "replay 1 rows", 3 * rounds()),
        ),
        ("`find KEY --thorough`, which reads the whole topic", whole),
    ];
    let row =
        |(command, seconds): (&str, f64)| vec![command.to_owned(), number(seconds), number(whole / seconds) + "×"];
    let title = "Finding one event, among 400,000 rows and ten million records";
    report.table(title, &["Command", "Seconds", "Faster than reading all"], &rows.map(row));
    kafka.delete_topics(&[&rig.topic]);
}
