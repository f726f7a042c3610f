//! The servers and the events that every contender gets.

use std::sync::{Arc, LazyLock};

use rdkafka::producer::{BaseRecord, DefaultProducerContext, Producer, ThreadedProducer};

use crate::support::*;

pub(crate) const PARTITIONS: i32 = 6;

/// What both servers take TLS with.
pub(crate) struct Tls {
    certificates: Certificates,
    kafka_port: u16,
}

pub(crate) static TLS: LazyLock<Tls> = LazyLock::new(|| {
    let certificates = Certificates::new();
    certificates.issue("server", "ca", "localhost", Some("IP:127.0.0.1"));
    certificates.hand_to_postgres("server");
    Tls { certificates, kafka_port: free_port() }
});

impl Tls {
    pub(crate) fn brokers(&self) -> String {
        format!("127.0.0.1:{}", self.kafka_port)
    }

    pub(crate) fn authority(&self) -> String {
        self.certificates.path("ca.crt")
    }
}

/// `BENCH_ROUNDS` is how many times each figure is measured.
pub(crate) fn rounds() -> usize {
    std::env::var("BENCH_ROUNDS").map_or(3, |text| text.parse().unwrap())
}

/// The broker's compiler competes for a core until it has seen a few million records.
pub(crate) fn warm_broker() -> Arc<Kafka> {
    let listeners = format!("listeners={{listeners}},SSL://{}", TLS.brokers());
    let key = format!("ssl.keystore.location={}", TLS.certificates.path("server.pem"));
    let kafka = Kafka::start(
        1,
        &[
            &listeners,
            "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SSL:SSL",
            "ssl.keystore.type=PEM",
            &key,
        ],
    );
    kafka.create_topics(&["warm-up"], PARTITIONS, &[]);
    for (compression, linger_ms, is_encrypted) in [("lz4", "5", true), ("none", "0", false)] {
        let mut config = kafka.config();
        if is_encrypted {
            config
                .set("bootstrap.servers", TLS.brokers())
                .set("security.protocol", "ssl")
                .set("ssl.ca.location", TLS.authority());
        }
        config.set("enable.idempotence", "true").set("compression.type", compression).set("linger.ms", linger_ms);
        let producer: ThreadedProducer<DefaultProducerContext> =
            config.set("batch.num.messages", "50").create().unwrap();
        for number in 0..1_000_000u32 {
            while producer.send(BaseRecord::to("warm-up").key(&number.to_be_bytes()).payload(&[b'x'; 250])).is_err() {
                producer.flush(PATIENCE).unwrap();
            }
        }
        producer.flush(PATIENCE).unwrap();
    }
    kafka.delete_topics(&["warm-up"]);
    kafka
}

/// Postgres with its default durability. Only checkpoints and vacuum are put off, so that they fall in nobody's run.
pub(crate) fn rig(kafka: &Arc<Kafka>) -> Rig {
    let quiet = ["max_wal_size=20GB", "checkpoint_timeout=1h", "autovacuum=off", "shared_buffers=1GB"];
    let certificate = format!("ssl_cert_file={}", TLS.certificates.path("server.crt"));
    let key = format!("ssl_key_file={}", TLS.certificates.path("server.key"));
    let pg = Postgres::start_durable(&[&quiet[..], &["ssl=on", &certificate, &key]].concat());
    Rig::on(pg, kafka.clone()).initialized()
}

/// A jsonb of exactly this many bytes as text, in SQL over a row number `n`. It is hex, so it compresses to about half.
pub(crate) fn payload_sql(bytes: usize) -> String {
    let filler = bytes - r#"{"d": ""}"#.len();
    let hex = format!(
        "(select string_agg(encode(sha512(int8send(n::bigint * 1000 + i)), 'hex'), '') from generate_series(0, {}) i)",
        filler / 128
    );
    format!("jsonb_build_object('d', left({hex}, {filler}))")
}

/// The time that a process and its threads have spent on a core.
pub(crate) fn cpu_seconds(pid: u32) -> f64 {
    let tasks = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let nanoseconds = tasks.filter_map(|task| std::fs::read_to_string(task.path().join("schedstat")).ok());
    nanoseconds.map(|text| text.split(' ').next().unwrap().parse::<f64>().unwrap()).sum::<f64>() / 1e9
}

/// The same for a process with its children, both those that live and those that have ended.
pub(crate) fn family_cpu_seconds(pid: u32) -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    let read = |path: String| std::fs::read_to_string(path).unwrap_or_default();
    let ticks = |pid: &str| -> f64 {
        let stat = read(format!("/proc/{pid}/stat"));
        let fields = stat.rsplit(')').next().unwrap().split_whitespace();
        fields.skip(11).take(4).map(|text| text.parse::<f64>().unwrap()).sum()
    };
    let children = read(format!("/proc/{pid}/task/{pid}/children"));
    children.split_whitespace().chain([pid.to_string().as_str()]).map(ticks).sum::<f64>() / TICKS_PER_SECOND
}

/// The whole machine's CPU time. A virtual machine's host can take some of it, which spoils a run.
pub(crate) struct Ticks {
    all: f64,
    stolen: f64,
}

impl Ticks {
    pub(crate) fn now() -> Self {
        let stat = std::fs::read_to_string("/proc/stat").unwrap();
        let ticks: Vec<f64> = stat.split_whitespace().skip(1).take(8).map(|text| text.parse().unwrap()).collect();
        Self { all: ticks.iter().sum(), stolen: ticks[7] }
    }

    pub(crate) fn share_stolen_since(&self) -> f64 {
        let now = Self::now();
        (now.stolen - self.stolen) / (now.all - self.all).max(1.0)
    }
}

pub(crate) fn resident_mib(pid: u32) -> f64 {
    process::status_mib(pid, "VmRSS:").unwrap()
}

pub(crate) fn quantile(values: impl IntoIterator<Item = f64>, fraction: f64) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * fraction).round() as usize]
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values, 0.5)
}
