//! Draining a backlog. Every contender reads a copy of one slot, and so the very same WAL.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Message, Offset, TopicPartitionList};

use crate::chart::Panel;
use crate::contender::Contender::{self, *};
use crate::contender::{POLLED_TABLE, PUBLICATION, drop_slot};
use crate::report::{Report, number};
use crate::stage::{self, cpu_seconds, median};
use crate::support::*;

const USUAL_EVENTS: usize = 300_000;
/// At 100 events a second, the classic poller gets no more than this.
const CLASSIC_POLLER_EVENTS: usize = 400;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
struct Work {
    events: usize,
    rows_per_transaction: usize,
    payload_bytes: usize,
    topics: usize,
}

const ONE_ROW: Work = Work { events: USUAL_EVENTS, rows_per_transaction: 1, payload_bytes: 250, topics: 1 };
const BATCHED: Work = Work { rows_per_transaction: 1000, ..ONE_ROW };

pub(crate) fn headline(kafka: &Arc<Kafka>, report: &mut Report) {
    let contenders =
        [Relay, RelayExactlyOnce, DebeziumTuned, DebeziumDefault, TunedPoller, ClassicPoller, RecvLogical, DecodeOnly];
    for (title, work) in [("one-row transactions", ONE_ROW), ("1,000-row transactions", BATCHED)] {
        let bars = Backlog::write(stage::rig(kafka, 18, &[]), work).compare(title, &contenders, "disable", report);
        report.panels.push(Panel { title: format!("Backlog of {title}: events a second"), bars });
    }
}

pub(crate) fn shapes(kafka: &Arc<Kafka>, report: &mut Report) {
    let shapes = [
        ("4 kB payloads", Work { events: 90_000, rows_per_transaction: 100, payload_bytes: 4000, ..ONE_ROW }),
        ("100 kB payloads", Work { events: 6000, payload_bytes: 100_000, ..ONE_ROW }),
        ("100 topics", Work { topics: 100, ..BATCHED }),
    ];
    for (title, work) in shapes {
        Backlog::write(stage::rig(kafka, 18, &[]), work).compare(title, &[Relay, DebeziumTuned], "disable", report);
    }
}

pub(crate) fn scale(kafka: &Arc<Kafka>, report: &mut Report) {
    let tenfold = Work { events: 10 * USUAL_EVENTS, ..BATCHED };
    Backlog::write(stage::rig(kafka, 18, &[]), tenfold).compare("ten times the size", &[Relay], "disable", report);
    let rig = stage::rig(kafka, 18, &[]);
    rig.pg.execute("alter table outbox_messages add status text default 'pending', add dispatched_at timestamptz; create index on outbox_messages (id)");
    Backlog::write(rig, Work { events: 150_000, ..BATCHED }).compare(
        "a table with status columns",
        &[RelayMarking],
        "disable",
        report,
    );
}

pub(crate) fn tls(kafka: &Arc<Kafka>, report: &mut Report) {
    let certificates = Certificates::new();
    certificates.issue("server", "ca", "localhost", None);
    certificates.hand_to_postgres("server");
    let files = [
        format!("ssl_cert_file={}", certificates.path("server.crt")),
        format!("ssl_key_file={}", certificates.path("server.key")),
    ];
    let backlog = Backlog::write(stage::rig(kafka, 17, &["ssl=on", &files[0], &files[1]]), ONE_ROW);
    backlog.compare(
        "one-row transactions over TLS, Postgres 17",
        &[Relay, DebeziumTuned, RecvLogical],
        "require",
        report,
    );
}

/// `scripts/bench` runs this part with Postgres at the far end of the link.
pub(crate) fn delay(kafka: &Arc<Kafka>, report: &mut Report) {
    let backlog = Backlog::write(stage::rig(kafka, 18, &[]), Work { events: USUAL_EVENTS / 3, ..ONE_ROW });
    backlog.compare(
        "one-row transactions over a link with a 2 ms round trip",
        &[Relay, DebeziumTuned, RecvLogical],
        "disable",
        report,
    );
}

struct Backlog {
    rig: Rig,
    work: Work,
    topics: Vec<String>,
    /// Where the events lie in the WAL.
    wal: (f64, f64),
}

#[derive(Clone, Copy)]
struct Sample {
    at: Instant,
    events: f64,
    own_cpu_s: f64,
    server_cpu_s: f64,
}

#[derive(Clone, Copy)]
struct Run {
    events_per_s: f64,
    own_cpu_us: f64,
    server_cpu_us: f64,
    peak_mib: f64,
    first_record_s: f64,
}

impl Backlog {
    fn write(rig: Rig, work: Work) -> Self {
        let Work { events, rows_per_transaction: rows, payload_bytes, topics: count } = work;
        let topics: Vec<String> = (0..count).map(|number| format!("{}.{number}", rig.topic)).collect();
        let partitions = if count == 1 { stage::PARTITIONS } else { 1 };
        rig.kafka.create_topics(&topics.iter().map(String::as_str).collect::<Vec<_>>(), partitions, &[]);
        rig.pg.execute("delete from outbox_relay.slots");
        let position = || rig.pg.value("select pg_current_wal_insert_lsn() - '0/0'").parse().unwrap();
        let (start, mut client) = (position(), rig.pg.client());
        client.batch_execute("set synchronous_commit = off").unwrap();
        let insert = format!(
            "insert into outbox_messages (topic, dedup_key, payload)
             select '{}.' || n % {count}, 'order-' || n, {} from generate_series(head, head + {rows} - 1) n",
            rig.topic,
            stage::payload_sql(payload_bytes)
        );
        client
            .batch_execute(&format!(
                "do $$ begin for head in 1..{events} by {rows} loop {insert}; commit; end loop; end $$"
            ))
            .unwrap();
        let wal = (start, position());
        rig.pg.execute("checkpoint");
        Self { rig, work, topics, wal }
    }

    /// Runs the contenders in turn, round after round, and returns the median rate of each.
    fn compare(
        mut self,
        title: &str,
        contenders: &[Contender],
        sslmode: &str,
        report: &mut Report,
    ) -> Vec<(&'static str, f64)> {
        let contenders = Contender::chosen(contenders);
        let mut runs = vec![Vec::new(); contenders.len()];
        for round in 0..stage::rounds() {
            for (place, &contender) in contenders.iter().enumerate().filter(|(_, contender)| contender.runs_in(round)) {
                let run = self.drain(contender, &format!("run_{round}_{place}"), sslmode);
                eprintln!(
                    "{title}, round {}: {}: {} events a second",
                    round + 1,
                    contender.name(),
                    number(run.events_per_s)
                );
                runs[place].push(run);
            }
        }
        let rate = |runs: &[Run]| median(runs.iter().map(|run| run.events_per_s));
        let row = |(contender, own): (&Contender, &Vec<Run>)| {
            let figures: [fn(&Run) -> f64; 4] =
                [|run| run.own_cpu_us, |run| run.server_cpu_us, |run| run.peak_mib, |run| run.first_record_s];
            let rates = [number(rate(own)), format!("{}×", number(rate(&runs[0]) / rate(own)))];
            [contender.name().to_owned()]
                .into_iter()
                .chain(rates)
                .chain(figures.map(|figure| number(median(own.iter().map(figure)))))
                .collect()
        };
        let header =
            ["", "Events/s", "Relay's lead", "CPU, µs/event", "Postgres CPU, µs/event", "Peak MiB", "First record, s"];
        report.table(&format!("Backlog: {title}"), &header, &contenders.iter().zip(&runs).map(row).collect::<Vec<_>>());
        self.rig.kafka.delete_topics(&self.topics.iter().map(String::as_str).collect::<Vec<_>>());
        contenders.iter().zip(&runs).map(|(contender, runs)| (contender.name(), rate(runs))).collect()
    }

    fn drain(&mut self, contender: Contender, slot: &str, sslmode: &str) -> Run {
        let events = if contender == ClassicPoller { CLASSIC_POLLER_EVENTS } else { self.work.events };
        if contender == DecodeOnly {
            return self.decode_only();
        }
        if contender.is_poller() {
            self.rig.pg.execute(&format!(
                "drop table if exists {POLLED_TABLE}; create table {POLLED_TABLE} as table outbox_messages order by seq limit {events};
                 alter table {POLLED_TABLE} add primary key (seq), add unique (dedup_key)"
            ));
        }
        self.rig.pg.execute(&format!("select pg_copy_logical_replication_slot('outbox_relay', '{slot}'); checkpoint"));
        let (consumer, mut observer, wal) = (self.rig.kafka.consumer(), self.rig.pg.client(), self.wal);
        let before = self.all_ends(&consumer);
        let mut arrived = progress(&consumer, &before);
        let start = contender.prepare(&mut self.rig, slot, sslmode);
        let (started, mut process, mut samples) = (Instant::now(), start(), Vec::<Sample>::new());
        let mut server_pid = None;
        while samples.last().is_none_or(|sample| sample.events < events as f64) {
            assert!(process.is_running() && started.elapsed() < 5 * PATIENCE, "{} did not finish", contender.name());
            std::thread::sleep(SAMPLE_INTERVAL);
            let done = match contender {
                RecvLogical => {
                    let sent = observer
                        .query_opt(
                            "select (sent_lsn - '0/0')::float8 from pg_stat_replication where sent_lsn is not null",
                            &[],
                        )
                        .unwrap();
                    events as f64
                        * sent.map_or(0.0, |row| ((row.get::<_, f64>(0) - wal.0) / (wal.1 - wal.0)).clamp(0.0, 1.0))
                }
                _ => arrived(),
            };
            if done > 0.0 {
                let backend = "select coalesce(max(active_pid), (select max(pid) from pg_stat_activity where backend_type = 'client backend')) from pg_replication_slots";
                let pid = *server_pid
                    .get_or_insert_with(|| observer.query_one(backend, &[]).unwrap().get::<_, i32>(0).cast_unsigned());
                samples.push(Sample {
                    at: Instant::now(),
                    events: done,
                    own_cpu_s: cpu_seconds(process.id()),
                    server_cpu_s: cpu_seconds(pid),
                });
            }
        }
        let peak_mib = process.peak_resident_mib();
        if contender != RecvLogical {
            assert_all_arrived(&consumer, &before, events, contender);
        }
        drop(process);
        drop_slot(&self.rig, slot);
        // The first third is warm-up, for all alike.
        let (first, last) =
            (samples.iter().find(|sample| sample.events >= events as f64 / 3.0).unwrap(), samples.last().unwrap());
        let counted = last.events - first.events;
        Run {
            events_per_s: counted / (last.at - first.at).as_secs_f64(),
            own_cpu_us: (last.own_cpu_s - first.own_cpu_s) * 1e6 / counted,
            server_cpu_us: (last.server_cpu_s - first.server_cpu_s) * 1e6 / counted,
            peak_mib,
            first_record_s: (samples[0].at - started).as_secs_f64(),
        }
    }

    fn decode_only(&self) -> Run {
        let (mut client, started) = (self.rig.pg.client(), Instant::now());
        let peek = format!(
            "set work_mem = '2GB'; select count(*) from pg_logical_slot_peek_binary_changes('outbox_relay', '0/0'::pg_lsn + {}, null,
             'proto_version', '1', 'publication_names', '{PUBLICATION}')",
            self.wal.1
        );
        client.batch_execute(&peek).unwrap();
        let events_per_s = self.work.events as f64 / started.elapsed().as_secs_f64();
        Run {
            events_per_s,
            own_cpu_us: f64::NAN,
            server_cpu_us: 1e6 / events_per_s,
            peak_mib: f64::NAN,
            first_record_s: f64::NAN,
        }
    }

    fn all_ends(&self, consumer: &BaseConsumer) -> TopicPartitionList {
        let (mut list, partitions) =
            (TopicPartitionList::new(), if self.topics.len() == 1 { stage::PARTITIONS } else { 1 });
        self.topics.iter().for_each(|topic| list.add_partition_range(topic, 0, partitions - 1));
        ends(consumer, &list)
    }
}

/// One request for all partitions, so that watching costs little.
fn ends(consumer: &BaseConsumer, partitions: &TopicPartitionList) -> TopicPartitionList {
    let mut list = partitions.clone();
    list.set_all_offsets(Offset::End).unwrap();
    consumer.offsets_for_times(list, PATIENCE).unwrap()
}

fn progress<'a>(consumer: &'a BaseConsumer, before: &'a TopicPartitionList) -> impl FnMut() -> f64 + 'a {
    let total = |list: &TopicPartitionList| {
        list.elements().iter().map(|element| element.offset().to_raw().unwrap()).sum::<i64>()
    };
    move || (total(&ends(consumer, before)) - total(before)) as f64
}

fn assert_all_arrived(consumer: &BaseConsumer, from: &TopicPartitionList, events: usize, contender: Contender) {
    consumer.assign(from).unwrap();
    let (mut keys, mut last_news) = (HashSet::<u32>::with_capacity(events), Instant::now());
    while keys.len() < events {
        assert!(last_news.elapsed() < seconds(20), "{} delivered {} of {events} events", contender.name(), keys.len());
        if let Some(Ok(message)) = consumer.poll(SAMPLE_INTERVAL) {
            keys.insert(message.key_view::<str>().unwrap().unwrap().trim_start_matches("order-").parse().unwrap());
            last_news = Instant::now();
        }
    }
}
