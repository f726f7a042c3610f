//! What an operator sees: `check`, `status`, the probes, the metrics and the logs.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use crate::support::*;

/// The names of the checks with this status.
fn checks(rig: &Rig, status: &str) -> Vec<String> {
    let finished = rig.cli("check --json");
    let report = finished.json();
    finished.exits(i32::from(report["ok"] == false));
    let items = report["checks"].as_array().unwrap().iter().filter(|item| item["status"] == status);
    items
        .inspect(|item| assert!(status == "ok" || item["fix"].is_string(), "{item}"))
        .map(|item| item["name"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn check_gives_a_fix_for_each_failure_and_changes_nothing() {
    let rig = Rig::bare();
    let next_xid = rig.pg.value("select pg_snapshot_xmax(pg_current_snapshot())");
    assert_eq!(checks(&rig, "fail"), ["table", "slot"]);
    assert_eq!(rig.pg.value("select pg_snapshot_xmax(pg_current_snapshot())"), next_xid);
    let rig = rig.initialized();
    assert_eq!((checks(&rig, "fail").len(), checks(&rig, "warn")), (0, vec!["WAL limit".to_owned()]));
    let _standby = rig.pg.standby(&[]);
    assert_eq!(checks(&rig, "warn"), ["WAL limit", "failover"]);
    rig.pg.execute("alter publication outbox_relay drop table outbox_messages");
    assert_eq!(checks(&rig, "fail"), ["publication", "slot"]);

    let cramped = Rig::on(Postgres::start(&["wal_level=replica", "max_replication_slots=0"]), Kafka::shared());
    assert_eq!(checks(&cramped, "fail")[..2], ["wal_level", "capacity"]);
}

#[test]
fn check_does_not_hang_on_servers_that_never_answer_and_offline_contacts_nothing() {
    let (mut rig, mute) = (Rig::bare(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = mute.local_addr().unwrap();
    rig.set("postgres.url", format!("postgres://u:hunter2@{address}/db")).set("kafka.brokers", address.to_string());
    rig.cli("check --offline").exits(0);
    mute.set_nonblocking(true).unwrap();
    assert!(mute.accept().is_err());
    assert_eq!(checks(&rig, "fail"), ["postgres", "kafka"]);
    for (property, value) in
        [("compresion.type", "lz4"), ("compression.type", "zip"), ("max.in.flight", "9"), ("acks", "1")]
    {
        let key = format!("kafka.properties.{property}");
        rig.set(&key, value).cli("check --offline").exits(2).says(property);
        rig.unset(&key);
    }
    rig.unset("kafka.brokers").cli("check").exits(2).says("KAFKA_BROKERS");
}

#[test]
fn probes_metrics_and_status_tell_the_truth_while_kafka_is_frozen() {
    let rig = Rig::with_own_kafka();
    let relay = rig.start();
    rig.insert(5);
    eventually("nothing is pending", || rig.status()["pending"] == 0);
    assert_eq!(relay.metric(&format!(r#"events_published_total{{topic="{}"}}"#, rig.topic)), 5.0);
    assert!(relay.metric("commit_to_ack_seconds_count") > 0.0 && relay.metric(r#"state{state="streaming"}"#) == 1.0);

    rig.kafka.freeze();
    rig.insert(42);
    rig.pg.churn(2);
    relay.until_unready(seconds(30), "kafka");
    assert_eq!(relay.get("/livez").0, 200);
    let status = rig.status();
    assert_eq!(
        (&status["pending"], &status["state"], &status["dead_letters"]),
        (&42.into(), &"streaming".into(), &0.into())
    );
    eventually("status gives the same causes", || {
        let troubles: Vec<String> = serde_json::from_value(rig.status()["troubles"].clone()).unwrap();
        troubles.join("\n") == relay.get("/readyz").1
    });
    rig.cli("status").says("streaming, and not ready").says("0 events a second; not catching up");
    assert!(
        status["lag_bytes"].as_i64() > Some(2_000_000)
            && status["retained_bytes"].as_i64() >= status["lag_bytes"].as_i64()
    );
    assert!(
        relay.metric("oldest_unacked_age_seconds") > 5.0
            && relay.metric("slot_lag_bytes") > 2e6
            && relay.metric("ready") == 0.0
    );

    rig.kafka.thaw();
    relay.until("streaming");
    eventually("the gauges fall", || {
        relay.metric("oldest_unacked_age_seconds") == 0.0 && relay.metric("in_flight_bytes") == 0.0
    });
    eventually("status has no trouble", || rig.status()["troubles"] == serde_json::json!([]));
    relay.terminate();
    rig.cli("status").exits(0).says("stopped").says("0 in public.outbox_messages");
}

#[test]
fn idle_and_rude_http_clients_disturb_neither_delivery_nor_probes() {
    let rig = Rig::new();
    let relay = rig.start();
    let connect = |bytes: &[u8]| {
        let mut stream = TcpStream::connect(("127.0.0.1", relay.http_port)).unwrap();
        drop(stream.write_all(bytes));
        stream
    };
    let _clients: Vec<TcpStream> = (0..300)
        .map(|number| connect([&b""[..], b"GET /metr", b"\xff\0\r\n\r\n", &[b'a'; 50_000]][number % 4]))
        .collect();
    rig.insert(3);
    rig.wait_until_confirmed();
    assert!(relay.is("streaming") && relay.get("/other").0 == 404);
    assert_eq!(rig.verify(), 0);
    let mut second = rig.command("run");
    second.env("OUTBOX_RELAY_HTTP__LISTEN", format!("127.0.0.1:{}", relay.http_port));
    Rig::finish(second).exits(1).says("http.listen");
}

#[test]
fn logs_are_json_on_request_and_have_no_colour_off_a_terminal() {
    let mut rig = Rig::new();
    rig.pg.execute(r"select outbox_relay.enqueue(E'a\nb\x1b[31m', '1')");
    rig.catch_up().says("parked").never_says("\x1b");
    rig.pg.execute("select pg_drop_replication_slot('outbox_relay')");
    let log = rig.set("log.format", "json").spawn("run").ends_within(PATIENCE).exits(3).stderr;
    let lines: Vec<serde_json::Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        lines.last().unwrap()["level"] == "ERROR"
            && lines.last().unwrap()["hint"].as_str().unwrap().contains("recover")
    );
}

#[test]
fn no_output_can_steer_a_terminal() {
    const STEERING: [char; 4] = ['\u{202e}', '\u{2028}', '\u{9b}', '\u{2066}'];
    let mut rig = Rig::bare();
    let text = String::from_iter(STEERING);
    // A control character is refused in this name.
    rig.set("postgres.publication", text.replace('\u{9b}', ""));
    let mut said = vec![rig.cli("init").exits(0), rig.cli("check"), rig.cli("check --json")];
    rig.pg.execute(&format!("select outbox_relay.enqueue('{text}', '\"{text}\"', '{text}')"));
    said.push(rig.catch_up());
    for command in ["dead-letters list", "dead-letters show 1", "preview", "preview --json", "verify --all --json"] {
        said.push(rig.cli(command));
    }
    assert_eq!(rig.letters()[0]["key"], text, "JSON keeps its meaning");
    rig.pg.execute(&format!("alter table outbox_messages rename to \"{text}\""));
    said.extend(["text", "json"].map(|format| rig.set("log.format", format).cli("run").exits(3).says("202e")));
    for finished in said {
        assert!(!finished.stdout.contains(STEERING) && !finished.stderr.contains(STEERING), "{finished:?}");
    }
}

#[test]
fn a_protection_that_would_be_dropped_stops_the_relay() {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;

    let rig = Rig::new();
    rig.insert(1);
    let run = |name: &str, value: &[u8]| {
        let mut command = rig.command("run --until-caught-up");
        command.env(name, OsStr::from_bytes(value));
        Rig::finish(command).never_says("hunter2")
    };
    run("OUTBOX_RELAY_KAFKA_PROPERTIES_SECURITY_PROTOCOL", b"hunter2")
        .exits(2)
        .says("OUTBOX_RELAY_KAFKA__PROPERTIES__SECURITY_PROTOCOL");
    run("PGSSLMODE", b"require\xa0").exits(2).says("PGSSLMODE");
    run("OUTBOX_RELAY_KAFKA__PROPERTIES__SASL_USERNAME", b"hunter2").exits(2).says("unencrypted");
    run("OUTBOX_RELAY_KAFKA__PROPERTIES__SSL_CA_LOCATION", b"probe").exits(2).says("unencrypted");
    assert!(rig.records().is_empty());
    // Kubernetes adds this for a service named outbox-relay-kafka.
    run("OUTBOX_RELAY_KAFKA_PORT", b"tcp://127.0.0.1:1").exits(0).never_says("_PORT");
    assert_eq!(rig.verify(), 0);
}

#[test]
fn a_watch_shows_why_a_running_relay_does_not_have_the_slot() {
    let rig = Rig::on(Postgres::start(&["max_wal_senders=1"]), Kafka::shared()).initialized();
    let mut other = rig.command("run");
    rig.pg.until("not exists (select from pg_stat_replication)");
    other.env("OUTBOX_RELAY_POSTGRES__SLOT", "other");
    let mut init = rig.command("init");
    init.env("OUTBOX_RELAY_POSTGRES__SLOT", "other");
    Rig::finish(init).exits(0);
    let other = rig.spawn_command(other);
    other.until("streaming");
    let (_relay, watch) = (rig.spawn("run"), rig.spawn("status --watch"));
    watch.until_logged("stopped, and not ready");
    watch.until_logged("max_wal_senders");
    other.terminate();
    watch.until_logged("streaming: ");
    watch.terminate();
}

#[test]
fn help_and_completions_need_no_settings() {
    let mut rig = Rig::bare();
    rig.set("no.such", "setting");
    rig.cli("--help").exits(0).says("Examples:").says("Exit codes");
    rig.cli("completions bash").exits(0).says("dead-letters");
    rig.cli("frobnicate").exits(2);
    rig.cli("--config absent.toml status").exits(2).says("absent.toml");
}

#[test]
fn the_rules_the_dashboard_and_the_docs_name_only_metrics_that_exist_and_each_alert_has_a_runbook_entry() {
    let rig = Rig::new();
    let relay = rig.start();
    rig.insert(1);
    rig.wait_until_confirmed();
    let exported = relay.get("/metrics").1;
    let names = |text: &str| -> Vec<String> {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        words.filter(|word| word.len() > 13 && word.starts_with("outbox_relay_")).map(str::to_owned).collect()
    };
    let (rules, docs) = (include_str!("../../deploy/prometheus/alerts.yml"), include_str!("../../docs/operations.md"));
    for text in [rules, docs, include_str!("../../deploy/grafana/dashboard.json")] {
        assert!(names(text).len() > 5);
        names(text).iter().for_each(|name| assert!(names(&exported).contains(name), "{name} is not exported"));
    }
    for name in exported.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(docs.contains(name), "{name} is not documented");
    }
    for alert in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(docs.contains(&format!("### {alert}\n")), "{alert} has no runbook entry");
    }
}
