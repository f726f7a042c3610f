//! The programs in `examples/`, which `cargo test` builds beside the binary.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use crate::support::*;

fn example(rig: &Rig, name: &str, arguments: &[&str]) -> Command {
    let mut command = rig.program(Path::new(env!("CARGO_BIN_EXE_outbox-relay")).with_file_name("examples").join(name));
    command.args(arguments).env("DATABASE_URL", rig.pg.url()).env("KAFKA_BROKERS", &rig.kafka.brokers);
    command
}

#[test]
fn an_order_goes_from_the_producer_through_an_embedded_relay_and_is_counted_once() {
    let rig = Rig::bare();
    rig.kafka.create_topics(&["orders"], 1, &[]);
    let relay = rig.spawn_command(example(&rig, "embedded", &[]));
    relay.until_logged("the relay is ready");
    Rig::finish(example(&rig, "producer", &["7", "teapot"])).exits(0).says("enqueued");
    Rig::finish(example(&rig, "producer", &["7", "teapot"])).exits(0).says("placed before");
    relay.process.signal(Signal::SIGINT);
    relay.ends_within(PATIENCE).exits(0);
    rig.cli("replay --all").exits(0);
    rig.spawn_command(example(&rig, "consumer", &[])).until_logged("skipped");
    assert_eq!(rig.pg.value("table totals"), "1");
}

#[test]
fn the_webhook_keeps_the_order_through_an_outage_and_parks_what_is_refused() {
    let mut rig = Rig::new();
    rig.pg.execute("select outbox_relay.enqueue('t', to_jsonb(n)) from generate_series(1, 3) n");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let endpoint = std::thread::spawn(move || {
        [503, 200, 422, 422, 200].map(|status| {
            let (mut request, mut body) = (BufReader::new(listener.accept().unwrap().0), [0]);
            request.by_ref().lines().map(Result::unwrap).find(String::is_empty);
            request.read_exact(&mut body).unwrap();
            write!(request.get_mut(), "HTTP/1.1 {status} -\r\nconnection: close\r\ncontent-length: 0\r\n\r\n").unwrap();
            body[0]
        })
    });
    rig.set("delivery.max_attempts", 2);
    let _relay = rig.spawn_command(example(&rig, "webhook", &[&url]));
    rig.wait_until_confirmed();
    assert_eq!(&endpoint.join().unwrap(), b"11223");
    assert!(rig.letters()[0]["error"].as_str().unwrap().starts_with("422"));
}
