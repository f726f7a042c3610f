//! The programs in `examples/`, which `cargo test` builds beside the binary.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use tokio::runtime::Runtime;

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
    // Three events of one entity, which is their key.
    let ids = ["1", "2", "3"].map(|last| format!("00000000-0000-4000-8000-00000000000{last}"));
    rig.kafka.produce("orders", &ids.each_ref().map(|id| ("order-8", "{}", Some(id.as_str()))));
    let consumer = rig.spawn_command(example(&rig, "consumer", &[]));
    rig.pg.until(&format!("exists (select from outbox_relay.inbox where key = '{}')", ids[2]));
    consumer.process.signal(Signal::SIGINT);
    consumer.ends_within(PATIENCE).exits(0);
    assert_eq!(rig.pg.value("table totals"), "4");
}

#[test]
fn the_shop_takes_an_order_twice_and_writes_one_invoice() {
    let rig = Rig::bare();
    rig.kafka.create_topics(&["shop.orders"], 1, &[]);
    let port = free_port();
    let shop = rig.spawn_command(example(&rig, "shop", &[&format!("127.0.0.1:{port}")]));
    let (http, runtime) = (reqwest::Client::builder().no_proxy().build().unwrap(), Runtime::new().unwrap());
    let status = |request: reqwest::RequestBuilder| {
        runtime.block_on(async { request.send().await }).map_or(0, |response| response.status().as_u16())
    };
    eventually("the shop is ready", || status(http.get(format!("http://127.0.0.1:{port}/ready"))) == 200);
    let place = |id: u32| {
        let request = http.post(format!("http://127.0.0.1:{port}/orders")).header("content-type", "application/json");
        status(request.body(format!(r#"{{"id": {id}, "item": "teapot"}}"#)))
    };
    assert_eq!([place(7), place(7), place(8)], [201, 200, 201]);
    rig.pg.until("exists (select from invoices where order_id = 8)");
    assert_eq!(rig.pg.rows("select order_id from invoices order by number"), ["7", "8"]);
    shop.process.signal(Signal::SIGINT);
    shop.ends_within(PATIENCE).exits(0);
}

/// The shop's own tests, on a server of their own.
#[path = "../../examples/shop"]
mod shop {
    mod orders;
    mod schema;
    mod tests;

    use std::cell::OnceCell;

    use crate::support::Postgres;

    fn empty_database_url() -> String {
        thread_local!(static SERVER: OnceCell<Postgres> = const { OnceCell::new() });
        // The synchronous Postgres client brings a runtime of its own.
        let start = || std::thread::spawn(|| Postgres::start(&[])).join().unwrap();
        SERVER.with(|server| server.get_or_init(start).url())
    }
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
