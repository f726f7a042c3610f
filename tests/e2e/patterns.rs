//! Patterns in `outbox.tables`, as with a schema for each tenant.

use crate::audit::behind_proxy;
use crate::blocks::describe;
use crate::support::*;
use crate::tables::{pairs, rig_with, write};

fn tenant(name: &str) -> String {
    format!(
        "create schema tenant_{name}; create table tenant_{name}.outbox (id text primary key, topic text default 'TOPIC', payload text);"
    )
}

fn event(tenant: &str, id: &str) -> String {
    format!("insert into tenant_{tenant}.outbox (id, payload) values ('{id}', '{tenant}');")
}

#[track_caller]
fn until_sent(rig: &Rig, wanted: &[&str]) {
    eventually(&format!("kafka has {wanted:?}"), || rig.records().len() >= wanted.len());
    assert_eq!(pairs(&rig.records()), wanted);
}

#[test]
fn a_new_table_that_matches_is_relayed_from_its_first_row() {
    let mut rig = rig_with("tenant_*.outbox", "create table outbox (id int)");
    rig.cli("init").exits(2).says("no table matches tenant_*.outbox");
    write(&rig, &tenant("a"));
    rig.cli("init").exits(0);
    let relay = rig.start();
    write(&rig, &[event("a", "1"), tenant("b"), event("b", "2")].concat());
    until_sent(&rig, &["1=a", "2=b"]);
    write(&rig, &event("b", "3"));
    until_sent(&rig, &["1=a", "2=b", "3=b"]);
    relay.terminate();

    write(&rig, &[tenant("c"), event("c", "4")].concat());
    rig.cli("check").exits(1).says("tenant_c");
    rig.set("outbox.retention", "0s").catch_up();
    until_sent(&rig, &["1=a", "2=b", "3=b", "4=c"]);

    rig.pg.execute("drop schema tenant_a cascade; alter schema tenant_b rename to tenant_d");
    rig.cli("run")
        .exits(3)
        .says("tenant_a.outbox was dropped;")
        .says("tenant_b.outbox was dropped or renamed")
        .says("outbox-relay init");
    write(&rig, &event("d", "5"));
    rig.cli("init").exits(0).says("is now tenant_d.outbox");
    rig.catch_up();
    until_sent(&rig, &["1=a", "2=b", "3=b", "4=c", "5=d"]);
}

#[test]
fn the_stream_never_passes_a_new_tables_rows_even_if_they_are_deleted() {
    let mut rig = rig_with("", &format!("{} create publication outbox_relay for all tables", tenant("a")));
    rig.unset("outbox.tables");
    describe(&mut rig, &["name = 'tenant_\\w+\\.outbox'\nvalue = 'upper(payload)'\non_sent = 'payload = null'"]);
    rig.cli("init").exits(0);
    let relay = rig.start();
    write(&rig, &[tenant("b"), event("b", "1"), "delete from tenant_b.outbox".to_owned()].concat());
    write(&rig, &event("a", "2"));
    until_sent(&rig, &["1=B", "2=A"]);

    write(&rig, &format!("{} drop schema tenant_b cascade", event("b", "last")));
    relay.until_logged("no longer relayed, with every event delivered: tenant_b.outbox");
    until_sent(&rig, &["1=B", "2=A", "last=B"]);

    write(&rig, &[tenant("c").replace("topic text", "subject text"), event("c", "3")].concat());
    write(&rig, &event("a", "4"));
    relay.until_unready(seconds(30), "all events wait: table tenant_c.outbox matches");
    rig.pg.execute("alter table tenant_c.outbox rename subject to topic");
    eventually("the rest arrives", || {
        ["3=C", "4=A"].iter().all(|pair| pairs(&rig.records()).contains(&pair.to_string()))
    });
}

#[test]
fn a_new_table_whose_commit_is_not_visible_yet_is_not_taken_for_a_dropped_one() {
    let rig = rig_with("tenant_*.outbox", &format!("{} create publication outbox_relay for all tables", tenant("a")))
        .initialized();
    let relay = rig.start();
    let wait_for_standby = |name: &str| {
        rig.pg.execute(&format!("alter system set synchronous_standby_names = '{name}'"));
        rig.pg.execute("select pg_reload_conf(), pg_sleep(0.5)");
    };
    wait_for_standby("absent");
    let mut client = rig.pg.client();
    let statements =
        [tenant("b"), event("b", "1"), "delete from tenant_b.outbox".to_owned()].concat().replace("TOPIC", &rig.topic);
    let writer = std::thread::spawn(move || client.batch_execute(&statements).unwrap());
    relay.until_logged("a new table matches outbox.tables");
    assert!(!writer.is_finished());
    wait_for_standby("");
    writer.join().unwrap();
    until_sent(&rig, &["1=b"]);
}

fn fleeting_event(tenant: &str, id: &str) -> String {
    format!("{} delete from tenant_{tenant}.outbox;", event(tenant, id))
}

#[test]
fn a_table_is_published_from_its_creation_and_its_events_outlive_it() {
    let mut rig = rig_with(
        "",
        &format!("{} {} create role app; grant create on database postgres to app", tenant("a"), tenant("z")),
    );
    rig.unset("outbox.tables");
    describe(&mut rig, &["name = 'tenant_*.outbox'\nvalue = 'upper(payload)'"]);
    rig.cli("init").exits(0).says("created event trigger");
    let relay = rig.start();
    write(&rig, &["set role app;".to_owned(), tenant("b"), fleeting_event("b", "1")].concat());
    until_sent(&rig, &["1=B"]);
    relay.terminate();

    // One is made under another name, one never meets the relay, and one is the relay's already.
    write(
        &rig,
        &[tenant("c").replace("tenant_c", "draft"), "alter schema draft rename to tenant_c;".to_owned()].concat(),
    );
    write(&rig, &[fleeting_event("c", "2"), tenant("d"), event("d", "3"), event("a", "4")].concat());
    rig.pg.execute("drop schema tenant_a, tenant_d cascade");
    rig.cli("init").exits(0);
    rig.catch_up();
    until_sent(&rig, &["1=B", "2=C", "3=D", "4=A"]);

    write(
        &rig,
        &[event("b", "5"), event("z", "6"), "drop schema tenant_b, tenant_c, tenant_z cascade".to_owned()].concat(),
    );
    rig.cli("init").exits(0);
    let _relay = rig.start();
    write(&rig, &[tenant("e"), fleeting_event("e", "7")].concat());
    until_sent(&rig, &["1=B", "2=C", "3=D", "4=A", "5=B", "6=Z", "7=E"]);
    assert!(rig.letters().is_empty());
}

#[test]
fn where_init_may_not_make_the_trigger_it_prints_the_sql_and_nothing_runs_without_it() {
    let run_the_hint = |rig: &Rig, refusal: Finished| {
        rig.pg.execute(&refusal.stderr[refusal.stderr.find("\ndo $").unwrap()..]);
        rig.cli("init").exits(0);
    };
    let theirs = "create publication theirs for table tenant_a.outbox";
    let owner = "create role relay login replication; grant create on database postgres to relay; set role relay;";
    let mut rig = rig_with("tenant_*.outbox", &format!("{owner} {} {theirs}", tenant("a")));
    rig.set("postgres.url", rig.pg.url().replace("postgres@", "relay@"));
    run_the_hint(&rig, rig.cli("init").exits(1).says("would be lost"));
    write(&rig, &["set role relay;".to_owned(), tenant("b"), fleeting_event("b", "1")].concat());
    rig.catch_up();
    until_sent(&rig, &["1=b"]);

    let relay = rig.start();
    rig.pg.execute("alter event trigger publish_for_outbox_relay disable");
    relay.until_unready(seconds(30), "would be lost");
    relay.terminate();
    rig.cli("run").exits(2).says("would be lost");
    rig.cli("check").exits(1).says("would be lost");

    rig.set("postgres.url", rig.pg.url()).cli("drop --yes").exits(0).says("dropped event trigger");
    rig.pg.execute("alter publication theirs add table tenant_b.outbox");
    rig.set("postgres.publication", "theirs");
    run_the_hint(&rig, rig.cli("init").exits(2).says("did not make"));
}

#[test]
fn a_partition_stands_for_its_table_and_is_no_new_one() {
    let partition = |number: u32| format!("create table box_{number} partition of box for values in ({number});");
    let definition = "create table box (id int, topic text default 'TOPIC', payload text) partition by list (id);";
    let rig = rig_with(r"^public\.box_\d+", &format!("{definition} {}", partition(1))).initialized();
    write(&rig, &format!("{} insert into box (id, payload) values (1, 'a'), (2, 'b')", partition(2)));
    rig.catch_up().never_says("new table");
    until_sent(&rig, &["1=a", "2=b"]);
}

fn with_tenants(count: usize, pg: Postgres, further_columns: &str) -> Rig {
    let mut rig = Rig::on(pg, Kafka::shared());
    let tenants: String = (0..count).map(|number| tenant(&number.to_string())).collect();
    write(&rig, &tenants.replace("payload text", &format!("payload text{further_columns}")));
    rig.set("outbox.tables", "tenant_*.outbox");
    rig
}

#[test]
fn with_many_tables_the_horizon_moves_for_those_whose_state_is_not_written() {
    let mut rig = with_tenants(12, Postgres::start(&[]), "").initialized();
    write(&rig, &event("3", "1"));
    rig.catch_up();
    // The next run still clears the count of that event.
    rig.catch_up();
    let own_horizon = "select horizon from outbox_relay.tables where table_name = 'tenant_3.outbox'";
    let before = rig.pg.value(own_horizon);
    // That is no event, and only the horizon can tell so.
    write(&rig, &format!("update tenant_3.outbox set payload = 'changed'; {}", event("4", "2")));
    rig.catch_up();
    assert_eq!(rig.pg.value(own_horizon), before);

    write(&rig, &event("5", "3"));
    rig.pg.execute("select pg_drop_replication_slot('outbox_relay')");
    rig.cli("recover").exits(0);
    rig.set("outbox.retention", "0s").catch_up();
    until_sent(&rig, &["1=3", "2=4", "3=5"]);
    assert!(rig.pg.holds("not exists (table tenant_3.outbox)"));
}

#[test]
#[ignore = "slow"]
fn with_a_thousand_tables_the_audit_asks_few_and_still_finds_a_row_that_was_left_out() {
    let pg = Postgres::start(&["shared_preload_libraries=pg_stat_statements", "max_locks_per_transaction=256"]);
    let rig = behind_proxy(with_tenants(1000, pg, ", seq bigserial unique")).initialized();
    rig.pg.execute("create extension pg_stat_statements");
    let relay = rig.start();
    let sum_of = |column: &str, query: &str| -> u64 {
        rig.pg
            .value(&format!("select coalesce(sum({column}), 0) from pg_stat_statements where query like '{query}'"))
            .parse()
            .unwrap()
    };
    let audit_queries = || sum_of("calls", "select (select max(%");
    // Each round begins by reading the tables' counts of writes.
    let rounds = || sum_of("calls", "%sum(pg_stat_get_tuples_inserted(oid)%");
    let topic = rig.topic.clone();
    let _load = Load::start(rig.pg.url(), move |_| {
        format!("insert into tenant_7.outbox (id, topic) values (gen_random_uuid(), '{topic}')")
    });
    // A session's first round must ask every table, since any may have lost a row while no relay ran. A table that had no
    // starting point yet is asked in the second too.
    within(seconds(120), "two rounds have ended", || rounds() > 2);
    rig.pg.execute("select pg_stat_statements_reset()");

    write(&rig, &event("900", "UNSEEN"));
    within(seconds(30), "the row is found", || relay.metric("events_missed_total") == 1.0);
    // A round asks the two tables that were written to, and eight others in turn. One may have begun before the reset.
    let (queries, rounds) = (audit_queries(), rounds());
    assert!(queries <= 10 * (rounds + 1) && queries < 300, "{queries} queries in {rounds} rounds");
    assert!(sum_of("wal_bytes", "with fenced%") < 100_000);
}
