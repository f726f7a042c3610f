//! What tracing costs. Every event has a `traceparent`, and one in a hundred is sampled.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use rdkafka::TopicPartitionList;

use crate::contender::{PUBLICATION, drop_slot};
use crate::drain::ends;
use crate::number::number;
use crate::report::Report;
use crate::run::{Run, Sample};
use crate::stage::{self, median};
use crate::support::*;

const EVENTS: usize = 1_000_000;
const SAMPLED_EVENTS: usize = EVENTS / 100;
/// Each with `traces.parent`, if it has a collector.
const VARIANTS: [(&str, Option<&str>); 3] =
    [("Tracing off", None), ("1% sampled", Some("application")), ("1% sampled, the relay as parent", Some("relay"))];

static SPANS: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn run(kafka: &Arc<Kafka>, report: &mut Report) {
    let mut rig = stage::rig(kafka);
    rig.topic += ".traced";
    kafka.create_topics(&[&rig.topic], stage::PARTITIONS, &[]);
    write_backlog(&rig);
    let endpoint = start_collector();
    let mut runs = VARIANTS.map(|_| Vec::new());
    for round in 0..stage::rounds() {
        for (index, (_, parent)) in VARIANTS.into_iter().enumerate() {
            rig.set("traces.parent", parent.unwrap_or("application"));
            runs[index].push(drain(&mut rig, &format!("traces_{round}_{index}"), parent.map(|_| endpoint.as_str())));
        }
    }
    let rate = |runs: &[Run]| median(runs.iter().map(|run| run.events_per_s));
    let row = |((name, _), own): ((&str, _), &Vec<Run>)| {
        let share = format!("{:.1}%", 100.0 * rate(own) / rate(&runs[0]));
        let (cpu_us, peak_mib) =
            (median(own.iter().map(|run| run.own_cpu_us)), median(own.iter().map(|run| run.peak_mib)));
        vec![name.to_owned(), number(rate(own)), share, number(cpu_us), number(peak_mib)]
    };
    let rows: Vec<_> = VARIANTS.into_iter().zip(&runs).map(row).collect();
    report.table("Traces, 1,000-row transactions", &["", "Events/s", "Of the first", "CPU, µs", "Peak MiB"], &rows);
    kafka.delete_topics(&[&rig.topic]);
}

fn write_backlog(rig: &Rig) {
    let mut client = rig.pg.client();
    client.batch_execute("delete from outbox_relay.slots; set synchronous_commit = off").unwrap();
    let flags = "case when n % 100 = 0 then '-01' else '-00' end";
    let insert = format!(
        "insert into outbox_messages (topic, dedup_key, payload, headers)
        select '{}', 'order-' || n, {}, jsonb_build_object('traceparent', '00-' || md5(n::text) || '-00f067aa0ba902b7' || {flags})
        from generate_series(head, head + 999) n",
        rig.topic,
        stage::payload_sql(250)
    );
    client
        .batch_execute(&format!("do $$ begin for head in 1..{EVENTS} by 1000 loop {insert}; commit; end loop; end $$"))
        .unwrap();
}

fn drain(rig: &mut Rig, slot: &str, endpoint: Option<&str>) -> Run {
    rig.pg.execute(&format!("select pg_copy_logical_replication_slot('outbox_relay', '{slot}'); checkpoint"));
    rig.set("postgres.slot", slot).set("postgres.publication", PUBLICATION).cli("init").exits(0);
    let consumer = rig.kafka.consumer();
    let mut partitions = TopicPartitionList::new();
    partitions.add_partition_range(&rig.topic, 0, stage::PARTITIONS - 1);
    let total =
        || ends(&consumer, &partitions).elements().iter().map(|end| end.offset().to_raw().unwrap()).sum::<i64>();
    let before = total();
    SPANS.store(0, Ordering::Relaxed);
    let mut command = rig.command("run");
    command.envs(endpoint.map(|endpoint| ("OTEL_EXPORTER_OTLP_ENDPOINT", endpoint)));
    let started = Instant::now();
    let mut relay = rig.spawn_command(command).process;
    let mut samples = Vec::<Sample>::new();
    while samples.last().is_none_or(|sample| sample.events < EVENTS as f64) {
        assert!(relay.is_running() && started.elapsed() < PATIENCE, "{}", relay.log());
        std::thread::sleep(Duration::from_millis(50));
        if let arrived @ 1.. = total() - before {
            samples.push(Sample::take(arrived as f64, relay.id(), rig.pg.process.id()));
        }
    }
    let run = Run::of(&samples, started, relay.peak_resident_mib().unwrap(), false);
    if endpoint.is_some() {
        eventually("each sampled event has its span", || SPANS.load(Ordering::Relaxed) >= SAMPLED_EVENTS);
    }
    drop(relay);
    drop_slot(rig, slot);
    run
}

/// It only counts the spans, since a real one would be on another machine.
fn start_collector() -> String {
    let listener = TcpListener::bind(("127.0.0.1", free_port())).unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let mut stream = BufReader::new(stream);
            while answer(&mut stream).is_some() {}
        }
    });
    endpoint
}

fn answer(stream: &mut BufReader<TcpStream>) -> Option<()> {
    const ONCE_A_SPAN: &str = "messaging.system";
    let head: Vec<String> = stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let mut body = vec![0; head.iter().find_map(|line| line.strip_prefix("content-length: "))?.parse().ok()?];
    stream.read_exact(&mut body).ok()?;
    SPANS.fetch_add(String::from_utf8_lossy(&body).matches(ONCE_A_SPAN).count(), Ordering::Relaxed);
    stream.get_mut().write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").ok()
}
