//! What a million scheduled rows cost ordinary events, and how fast a crowd goes out that falls due at once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::TopicPartitionList;
use rdkafka::consumer::{BaseConsumer, Consumer};

use crate::drain::ends;
use crate::number::number;
use crate::report::Report;
use crate::stage::{self, median, quantile};
use crate::support::*;

const SCHEDULED_ROWS: usize = 1_000_000;
const BACKLOG_EVENTS: usize = 400_000;
const CROWD_EVENTS: usize = 100_000;
const LATENCY_EVENTS: usize = 2500;
const LATENCY_INTERVAL: Duration = Duration::from_millis(2);

pub(crate) fn run(kafka: &Arc<Kafka>, report: &mut Report) {
    let mut rig = stage::rig(kafka);
    rig.topic += ".scheduled";
    kafka.create_topics(&[&rig.topic], stage::PARTITIONS, &[]);
    rig.pg.execute(
        "alter table outbox_messages add not_before timestamptz;
        create index on outbox_messages (not_before) where not_before is not null",
    );
    let without = measure_ordinary(&rig);
    write(&rig, SCHEDULED_ROWS, "now() + interval '1 day'");
    rig.catch_up();
    let with = measure_ordinary(&rig);
    let crowds: Vec<[f64; 3]> = (0..stage::rounds()).map(|_| measure_crowd(&rig)).collect();
    let crowd: [f64; 3] = std::array::from_fn(|index| median(crowds.iter().map(|figures| figures[index])));
    let row = |name: &str, [rate, mib, p50, p99]: [f64; 4]| {
        vec![
            name.to_owned(),
            number(rate),
            format!("{:.0}%", 100.0 * rate / without[0]),
            number(mib),
            number(p50),
            number(p99),
        ]
    };
    let rows = [
        row("Nothing scheduled", without),
        row("A million rows scheduled", with),
        row("100,000 more fall due at once", [crowd[0], crowd[1], f64::NAN, f64::NAN]),
    ];
    let title = format!("Scheduled events; the first of the crowd arrived {} ms after its time", number(crowd[2]));
    report.table(&title, &["", "Events/s", "Of the first", "Peak MiB", "500/s p50, ms", "p99"], &rows);
    kafka.delete_topics(&[&rig.topic]);
}

/// In transactions of 1,000 rows. `time` is SQL.
fn write(rig: &Rig, rows: usize, time: &str) {
    let insert = format!(
        "insert into outbox_messages (topic, dedup_key, payload, not_before)
        select '{}', pg_current_xact_id() || '-' || n, {}, {time} from generate_series(head, head + 999) n",
        rig.topic,
        stage::payload_sql(250)
    );
    let mut client = rig.pg.client();
    client.batch_execute("set synchronous_commit = off").unwrap();
    client
        .batch_execute(&format!("do $$ begin for head in 1..{rows} by 1000 loop {insert}; commit; end loop; end $$"))
        .unwrap();
    client.batch_execute("checkpoint").unwrap();
}

/// Waits for so many more records. Gives when the first were seen, and the rate from then on.
fn watch(rig: &Rig, events: usize, start: impl FnOnce()) -> (Instant, f64) {
    let consumer = rig.kafka.consumer();
    let mut partitions = TopicPartitionList::new();
    partitions.add_partition_range(&rig.topic, 0, stage::PARTITIONS - 1);
    let total =
        || ends(&consumer, &partitions).elements().iter().map(|end| end.offset().to_raw().unwrap()).sum::<i64>();
    let (before, started) = (total(), Instant::now());
    start();
    let mut first = None;
    loop {
        assert!(started.elapsed() < PATIENCE, "the events did not arrive");
        std::thread::sleep(Duration::from_millis(20));
        let arrived = (total() - before) as usize;
        if arrived > 0 {
            let (first_at, first_arrived) = *first.get_or_insert((Instant::now(), arrived));
            if arrived >= events {
                return (first_at, (arrived - first_arrived) as f64 / first_at.elapsed().as_secs_f64());
            }
        }
    }
}

/// The medians of a backlog's rate, the peak memory, and the p50 and p99 of a steady stream.
fn measure_ordinary(rig: &Rig) -> [f64; 4] {
    let round = |_| {
        write(rig, BACKLOG_EVENTS, "null");
        let mut relay = None;
        let (_, rate) = watch(rig, BACKLOG_EVENTS, || relay = Some(rig.spawn("run")));
        let relay = relay.unwrap();
        rig.wait_until_confirmed();
        let latencies = steady_latencies(rig);
        let figures =
            [rate, relay.process.peak_resident_mib().unwrap(), median(latencies.clone()), quantile(latencies, 0.99)];
        relay.terminate();
        figures
    };
    let rounds: Vec<[f64; 4]> = (0..stage::rounds()).map(round).collect();
    std::array::from_fn(|index| median(rounds.iter().map(|figures| figures[index])))
}

/// From before each INSERT to the consumer, in milliseconds. The first fifth is left out.
fn steady_latencies(rig: &Rig) -> Vec<f64> {
    let consumer: BaseConsumer =
        rig.kafka.config().set("group.id", "unused").set("fetch.wait.max.ms", "100").create().unwrap();
    let (_, end) = consumer.fetch_watermarks(&rig.topic, 0, PATIENCE).unwrap();
    let mut partition = TopicPartitionList::new();
    partition.add_partition_offset(&rig.topic, 0, rdkafka::Offset::Offset(end)).unwrap();
    consumer.assign(&partition).unwrap();
    let mut client = rig.pg.client();
    let insert = format!(
        "insert into outbox_messages (topic, dedup_key, partition_key, payload) select '{}', gen_random_uuid(), $1, {} from (select 1) as one (n)",
        rig.topic,
        stage::payload_sql(250)
    );
    let insert = client.prepare(&insert).unwrap();
    // One partition keeps the order, so the records need no numbers. The first key that leads to it serves.
    let leads_there = |key: &String| {
        client.execute(&insert, &[key]).unwrap();
        next_arrival(&consumer, Duration::from_millis(700)).is_some()
    };
    let key = (0..).map(|number: u32| number.to_string()).find(leads_there).unwrap();
    std::thread::scope(|scope| {
        let arrivals =
            scope.spawn(|| (0..LATENCY_EVENTS).map(|_| next_arrival(&consumer, PATIENCE).unwrap()).collect::<Vec<_>>());
        let started = Instant::now();
        let write = |number: u32| {
            std::thread::sleep((started + LATENCY_INTERVAL * number).saturating_duration_since(Instant::now()));
            let written_at = Instant::now();
            client.execute(&insert, &[&key]).unwrap();
            written_at
        };
        let written: Vec<Instant> = (0..LATENCY_EVENTS as u32).map(write).collect();
        let pairs = written.into_iter().zip(arrivals.join().unwrap()).skip(LATENCY_EVENTS / 5);
        pairs.map(|(written_at, arrived_at)| (arrived_at - written_at).as_secs_f64() * 1000.0).collect()
    })
}

/// A poll can return early, without a record.
fn next_arrival(consumer: &BaseConsumer, limit: Duration) -> Option<Instant> {
    let started = Instant::now();
    while started.elapsed() < limit {
        if let Some(Ok(_)) = consumer.poll(Duration::from_millis(100)) {
            return Some(Instant::now());
        }
    }
    None
}

/// The rate, the peak memory, and how many milliseconds after their time the first events arrived.
fn measure_crowd(rig: &Rig) -> [f64; 3] {
    const LEAD_TIME: Duration = Duration::from_secs(15);
    let relay = rig.start();
    let time = rig.pg.value(&format!("select now() + interval '{} seconds'", LEAD_TIME.as_secs()));
    let due_at = Instant::now() + LEAD_TIME;
    write(rig, CROWD_EVENTS, &format!("'{time}'"));
    rig.wait_until_confirmed();
    assert!(Instant::now() < due_at, "the crowd was due before it was all on the schedule");
    let (first_at, rate) = watch(rig, CROWD_EVENTS, || {});
    let figures = [rate, relay.process.peak_resident_mib().unwrap(), (first_at - due_at).as_secs_f64() * 1000.0];
    relay.terminate();
    figures
}
