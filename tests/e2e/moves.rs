//! A database that moves to another server by logical replication, or comes back from a backup.

use std::collections::HashSet;
use std::process::{Command, Stdio};

use crate::blocks::describe;
use crate::exactly_once::exactly_once;
use crate::status_columns::insert_worded;
use crate::support::*;
use crate::tables::write;
use crate::verify::counts;

const PASSWORD: &str = "s3cret-of-green";

fn start(version: &str) -> Postgres {
    // With so little memory, a transaction of a few hundred rows is streamed while it is open.
    let server =
        Postgres::start_version(version, &["fsync=off", "shared_buffers=32MB", "logical_decoding_work_mem=64kB"]);
    server.execute("create role relay login replication; create role guest login replication in role pg_read_all_data");
    server
}

fn dump(from: &Postgres, flags: &[&str], to: &Postgres) {
    let mut dump = Command::new(to.tool("pg_dump")).args(flags).arg(from.url()).stdout(Stdio::piped()).spawn().unwrap();
    let mut restore = Command::new(to.tool("psql"));
    let output =
        restore.args(["-qX", "-vON_ERROR_STOP=1", &to.url()]).stdin(dump.stdout.take().unwrap()).output().unwrap();
    assert!(dump.wait().unwrap().success() && output.status.success(), "{output:?}");
}

/// A server of Postgres 18 with the same schema, which a subscription keeps in step.
fn subscriber(blue: &Postgres, publication: &str) -> Postgres {
    let green = start("18");
    dump(blue, &["--schema-only"], &green);
    blue.execute(&format!("create publication moving {publication}"));
    green.execute(&format!("create subscription moving connection '{}' publication moving", blue.url()));
    green
}

fn until_applied(blue: &Postgres, green: &Postgres, table: &str) {
    let rows = blue.value(&format!("select count(*) from {table}"));
    green.until(&format!("select count(*) >= {rows} from {table}"));
}

/// Makes this the rig's server, and returns the one before.
fn turn_to(rig: &mut Rig, server: Postgres) -> Postgres {
    rig.set("postgres.url", server.url());
    std::mem::replace(&mut rig.pg, server)
}

fn handover_to(green: &Postgres) -> String {
    format!("handover --to {}", green.url().replace('@', &format!(":{PASSWORD}@")))
}

#[test]
fn a_handover_under_load_loses_and_repeats_nothing_and_brings_what_was_set_aside() {
    let mut rig = Rig::on(start("17"), Kafka::shared()).initialized();
    rig.set("delivery.hold_after", "0s").set("kafka.properties.message.max.bytes", 400_000);
    let (topic, missing) = (rig.topic.clone(), format!("{}-missing", rig.topic));
    let (old_relay, old_standby) = (rig.start(), rig.spawn("run"));
    rig.pg.execute(&rig.insert_sql(20).replace(&topic, &missing));
    rig.pg.execute("insert into outbox_messages (topic, dedup_key, payload) values ('big', 'big', to_jsonb(repeat('x', 17000000)))");
    eventually("they are set aside", || rig.held() == [(missing.clone(), 20)] && rig.letters().len() == 1);
    rig.cli("pause --topic idle").exits(0);
    let pieces =
        "select count(*), md5(string_agg(md5(bytes), '' order by letter, start)) from outbox_relay.dead_letter_pieces";
    let old_pieces = rig.pg.value(pieces);
    let load = rig.load();
    let green = subscriber(&rig.pg, "for all tables");
    let handover = handover_to(&green);

    // The subscription brings the old relay's state too, which must not pass for a gap.
    green.until("select bool_and(srsubstate = 'r') from pg_subscription_rel");
    let blue = turn_to(&mut rig, green);
    rig.cli("check").exits(1).says("subscription moving writes to").says("handover --to");
    rig.cli("recover").exits(1).says("handover --to");
    let new_relay = rig.set("postgres.on_gap", "resend").spawn("run");
    new_relay.until_unready(PATIENCE, "a subscription copies the state");

    let green = turn_to(&mut rig, blue);
    rig.cli(&format!("{handover} --dry-run")).exits(0).says("would create slot").says("1 dead letters, 20 held events");
    assert!(green.holds("not exists (select from pg_replication_slots)"));
    rig.cli(&format!("{handover} --no-wait")).exits(0).says("the new server is ready").never_says(PASSWORD);
    let blue = turn_to(&mut rig, green);
    new_relay.until_unready(PATIENCE, "is being handed over");
    rig.cli("verify --all --repair").exits(1).says("is being handed over");
    let green = turn_to(&mut rig, blue);

    // While it waits, the new slot keeps up with the subscription.
    let waiting = rig.spawn(&handover);
    load.run_for(50);
    let wal_end = green.value("select pg_current_wal_lsn()");
    green.until(&format!("select confirmed_flush_lsn > '{wal_end}' from pg_replication_slots"));

    // The application switches while the old server still owes events, and the last of those are applied after its first.
    old_standby.terminate();
    old_relay.terminate();
    load.run_for(20);
    drop(load);
    let blue = turn_to(&mut rig, green);
    let load = rig.load();
    load.run_for(5);
    blue.execute(&rig.insert_sql(5));
    blue.execute(&rig.sized_insert_sql(400, 500));
    rig.pg.execute(&rig.insert_sql(5).replace(&topic, &missing));
    waiting.until_logged("none is running, so start one");
    assert!(!new_relay.is("streaming"));
    drop(waiting);

    let green = turn_to(&mut rig, blue);
    let old_relay = rig.spawn("run");
    let interrupted = rig.spawn(&handover);
    rig.pg.until("exists (select from outbox_relay.handovers)");
    drop(interrupted);
    old_relay.until_unready(PATIENCE, "has been handed over");
    rig.cli(&handover).exits(0).says("the old server is drained").never_says(PASSWORD);
    assert_eq!((rig.held(), rig.letters().len()), (vec![], 0));

    // A writer that has missed the switch.
    rig.pg.execute(&format!("insert into outbox_messages (topic, dedup_key) values ('{topic}', 'straggler')"));
    rig.cli(&handover).exits(0).says("1 events have been written on the old server");
    drop(old_relay);
    rig.cli("drop --yes").exits(0);

    let _blue = turn_to(&mut rig, green);
    new_relay.until_logged("took slot");
    load.run_for(20);
    drop(load);
    rig.pg.until("exists (select from outbox_messages where dedup_key = 'straggler')");
    eventually("the held events have come along", || rig.held() == [(missing.clone(), 25)]);
    assert_eq!((rig.pg.value(pieces), &rig.letters()[0]["key"]), (old_pieces, &"big".into()));
    assert_eq!(rig.pg.value("select topic from outbox_relay.pauses"), "idle");
    rig.kafka.create_topics(&[&missing], 6, &[]);
    eventually("nothing is pending", || rig.status()["pending"] == 0);
    new_relay.terminate().never_says("left out");
    rig.catch_up().never_says("left out");
    let rows = rig.pg.value("select count(*) - 1 from outbox_messages");
    assert_eq!(counts(&rig, "--all"), format!("{rows} found, 1 parked"));
    rig.cli("check").never_says("subscription");
    assert_eq!(rig.verify(), 0);
    rig.topic = missing;
    assert_eq!(rig.verify(), 0);
}

#[test]
fn a_handover_keeps_an_early_slot_and_carries_marks_under_exactly_once() {
    let mut rig = Rig::on(start("17"), Kafka::shared());
    rig.pg.execute(include_str!("layouts.sql"));
    rig.set("outbox.tables", "worded").set("delivery.guarantee", "exactly-once").cli("init").exits(0);
    rig.set("delivery.progress_topic", format!("{}-progress", rig.topic));
    let insert = |rig: &Rig| {
        let topic = rig.topic.clone();
        move |count| insert_worded(count, "'1'").replace("TOPIC", &topic)
    };
    let old_relay = rig.start();
    let load = Load::start(rig.pg.url(), insert(&rig));
    load.run_for(20);
    rig.cli(&handover_to(&rig.pg)).exits(2).says("the same server");
    rig.cli(&format!("handover --to postgres://me:{PASSWORD}@127.0.0.1:port/shop")).exits(2).never_says(PASSWORD);
    // No mark reaches the new server.
    let green = subscriber(&rig.pg, "for table worded with (publish = 'insert')");
    let handover = handover_to(&green);
    until_applied(&rig.pg, &green, "worded");
    green.execute(&insert_worded(2, "'2'"));
    rig.cli(&handover).exits(1).says("has 2 rows in public.worded that the old one lacks");
    green.execute("delete from worded where payload = '2'");

    let blue = turn_to(&mut rig, green);
    load.run_for(20);
    rig.cli("init").exits(1).says("both would send its rows");
    rig.pg.execute("drop publication outbox_relay");
    rig.cli("init").exits(0);
    let green = turn_to(&mut rig, blue);
    rig.cli(&format!("{handover} --no-wait")).exits(0).says("kept slot");
    load.run_for(20);
    drop(load);
    until_applied(&rig.pg, &green, "worded");
    rig.pg.execute("alter database postgres set default_transaction_read_only = on");
    green.execute(
        "alter subscription moving disable; alter subscription moving set (slot_name = none); drop subscription moving",
    );
    rig.cli(&handover).exits(0).says("rows of public.worded as the old server has them").says("is drained");
    assert!(green.holds("select bool_and(status = 'dispatched') from worded"));
    old_relay.terminate();

    let blue = turn_to(&mut rig, green);
    rig.pg.execute(&insert(&rig)(10));
    rig.catch_up().never_says("left out");

    // And back again.
    blue.execute("begin read write; alter database postgres reset all; commit");
    rig.pg.execute("create publication back for table worded");
    blue.execute("truncate worded");
    blue.execute(&format!("create subscription back connection '{}' publication back", rig.pg.url()));
    rig.cli(&format!("{} --no-wait", handover_to(&blue))).exits(0).says("created slot");
    rig.pg.execute(&insert(&rig)(10));
    rig.catch_up();
    rig.cli(&format!("{} --switched", handover_to(&blue))).exits(0).says("is drained");
    let _green = turn_to(&mut rig, blue);
    rig.pg.execute(&insert(&rig)(10));
    rig.catch_up().never_says("left out");
    let mut keys: Vec<String> = rig.records().iter().map(|record| record.key_text().to_owned()).collect();
    keys.sort();
    assert_eq!(keys, rig.pg.rows("select dedup_key from worded order by 1"));
    rig.set("outbox.retention", "0s").catch_up();
    assert_eq!(rig.pg.value("select count(*) from worded"), "0");
}

/// The application notes each event in a ledger. Its `origin` is a tenant, or `message`.
const APPLICATION: &str = "
    grant create on database postgres to relay;
    create table ledger (key text primary key, partition_key text, written timestamptz default clock_timestamp(), due timestamptz);
    create function write_event(origin text, delay interval default null, key text default gen_random_uuid()) returns void
    language plpgsql as $$ begin
        insert into ledger (key, partition_key, due) values (key, case when delay is null then origin else key end, now() + delay);
        if origin = 'message' then
            perform outbox_relay.emit('TOPIC', '1', key, origin);
        else
            execute format('insert into tenant_%s.outbox (dedup_key, partition_key, send_at) select key, partition_key, due from ledger where key = $1', origin) using key;
        end if;
    end $$";

fn new_tenant(rig: &Rig, name: &str, more_columns: &str) -> String {
    format!(
        "create schema tenant_{name} authorization relay create table outbox (id bigserial primary key, topic text default '{}',
            dedup_key text, partition_key text, payload text default 'x', is_event bool default true, send_at timestamptz{more_columns})",
        rig.topic
    )
}

fn as_role(role: &str, server: &Postgres) -> String {
    server.url().replace("postgres@", &format!("{role}@"))
}

/// Some of its events fall due at each moment of the next seconds.
fn tenants_load(server: &Postgres) -> Load {
    Load::start(server.url(), |seconds| {
        format!(
            "select write_event('a'), write_event('b'), write_event('message'), write_event('a', random() * interval '{seconds} s'),
                write_event('b', random() * interval '{seconds} s'), pg_sleep(0.05)"
        )
    })
}

#[test]
fn a_plain_role_hands_over_schedules_pauses_unsent_rows_messages_and_patterns_exactly_once() {
    let mut rig = exactly_once(Rig::on(start("17"), Kafka::shared()));
    let (topic, paused) = (rig.topic.clone(), format!("{}-paused", rig.topic));
    rig.kafka.create_topics(&[&paused], 1, &[]);
    write(&rig, APPLICATION);
    rig.pg.execute(&[new_tenant(&rig, "a", ""), new_tenant(&rig, "b", ", dispatched_at timestamptz")].join(";"));
    let block = |name: &str| format!("name = '{name}'\nnot_before = 'send_at'\nonly = 'is_event'");
    let blue_url = as_role("relay", &rig.pg);
    describe(rig.set("postgres.url", &*blue_url).set("outbox.logical_messages", true), &[&block("tenant_a.outbox")]);
    rig.cli("init").exits(0);
    // Only a superuser can make the event trigger for a pattern.
    let superuser_url = rig.pg.url();
    describe(rig.set("postgres.url", superuser_url), &[&block("tenant_*.outbox")]);
    rig.cli("init").exits(0);
    let old_relay = rig.set("postgres.url", blue_url).start();
    rig.cli(&format!("pause --topic {paused} --reason incident")).exits(0);
    rig.pg.execute(&format!(
        "select write_event(tenant, '1 day', moment || tenant) from unnest('{{a,b}}'::text[]) tenant, unnest('{{during,after}}'::text[]) moment;
        insert into tenant_a.outbox (dedup_key, is_event) values ('draft', false);
        insert into tenant_b.outbox (topic, dedup_key) values ('{paused}', 'first')"
    ));
    let make_due = |server: &Postgres, moment: &str| {
        server.execute(&format!(
            "update tenant_a.outbox set send_at = now() where dedup_key = '{moment}a';
            update tenant_b.outbox set send_at = now() where dedup_key = '{moment}b';
            update ledger set due = now() where key like '{moment}_'"
        ));
    };
    let load = tenants_load(&rig.pg);
    let green = subscriber(&rig.pg, "for all tables");
    green.until("select bool_and(srsubstate = 'r') from pg_subscription_rel");
    let handover = format!("handover --to {}", as_role("relay", &green));
    rig.cli(&format!("handover --to {} --dry-run", as_role("guest", &green))).exits(1).says("owns schema outbox_relay");
    rig.cli(&format!("{handover} --no-wait")).exits(0).says("the new server is ready");

    // A tenant comes while the new server waits.
    for server in [&rig.pg, &green] {
        server.execute(&new_tenant(&rig, "c", ""));
    }
    rig.pg.execute("select write_event('c'), write_event('c', '2 s')");
    green.execute("alter subscription moving refresh publication");
    until_applied(&rig.pg, &green, "tenant_c.outbox");
    let taken_on = "select from outbox_relay.tables where table_name = 'tenant_c.outbox' and resend_after is null";
    rig.pg.until(&format!("exists ({taken_on})"));
    let wal_end = rig.pg.value("select pg_current_wal_lsn()");
    rig.pg.until(&format!("select position > '{wal_end}' from outbox_relay.slots"));

    // At the switch, the old relay is paused, and a transaction that has only a message is open.
    rig.cli("pause").exits(0);
    load.run_for(5);
    drop(load);
    let mut slow_writer = rig.pg.client();
    slow_writer.batch_execute("begin; select write_event('message')").unwrap();
    until_applied(&rig.pg, &green, "ledger");
    let load = tenants_load(&green);
    green.execute(&format!("insert into tenant_b.outbox (topic, dedup_key) values ('{paused}', 'second')"));
    let new_relay = rig.set("postgres.url", as_role("relay", &green)).spawn("run");
    let blue_url = as_role("relay", &rig.pg);
    let handing_over = rig.set("postgres.url", blue_url).spawn(&format!("{handover} --switched"));
    handing_over.until_logged("an open transaction");
    slow_writer.batch_execute("commit").unwrap();
    handing_over.until_logged("`outbox-relay resume`");
    assert!(rig.pg.client().batch_execute("select write_event('message')").is_err());
    drop(old_relay);
    handing_over.until_logged("no held or scheduled event is sent twice");
    let old_relay = rig.spawn("run");
    rig.cli("resume").exits(0);
    rig.pg.until("exists (select from outbox_relay.handovers)");
    make_due(&rig.pg, "during");
    handing_over.ends_within(PATIENCE).exits(0).says("1 held events").says("1 pauses, 1 unsent rows");
    old_relay.terminate();

    let green_url = as_role("relay", &green);
    let _blue = turn_to(&mut rig, green);
    rig.set("postgres.url", green_url);
    new_relay.until("streaming");
    load.run_for(5);
    drop(load);
    rig.pg.execute(&[new_tenant(&rig, "d", ""), "select write_event('c'), write_event('d')".to_owned()].join(";"));
    rig.pg.until("select count(*) = 2 from outbox_relay.scheduled_events");
    assert!(rig.records().iter().all(|record| !["aftera", "afterb", "draft"].contains(&record.key_text())));
    assert_eq!((rig.held(), rig.kafka.read(&paused).len()), (vec![(paused.clone(), 2)], 0));
    rig.cli("status").exits(0).says("incident");

    make_due(&rig.pg, "after");
    rig.pg.execute(
        "update tenant_a.outbox set is_event = true where not is_event; insert into ledger values ('draft', 'draft')",
    );
    rig.cli(&format!("resume --topic {paused}")).exits(0);
    rig.pg.until(
        "not exists (select from outbox_relay.scheduled_events) and not exists (select from outbox_relay.unsent_rows)",
    );
    let ledger = rig
        .pg
        .client()
        .query(
            "select key, partition_key, floor(extract(epoch from due) * 1000)::bigint from ledger order by written",
            &[],
        )
        .unwrap();
    let expected: Vec<Expected> =
        ledger.iter().map(|row| Expected { key: row.get(0), partition_key: row.get(1) }).collect();
    eventually("all is sent", || rig.kafka.read(&topic).len() >= expected.len() && rig.kafka.read(&paused).len() >= 2);
    new_relay.terminate();
    rig.catch_up().never_says("left out");
    let records = rig.records();
    let mut keys = HashSet::new();
    let repeated: Vec<&str> = records.iter().map(Consumed::key_text).filter(|key| !keys.insert(*key)).collect();
    assert_eq!(verify(&expected, &records), Ok(0), "{repeated:?}");
    for row in &ledger {
        let record = records.iter().find(|record| record.key_text() == row.get::<_, &str>(0));
        assert!(record.map(|record| record.timestamp_ms) >= row.get(2), "{record:?} came before its time");
    }
    assert_eq!(rig.kafka.read(&paused).iter().map(Consumed::key_text).collect::<Vec<_>>(), ["first", "second"]);
    let rows = rig.pg.value("select count(*) + 2 from ledger where partition_key <> 'message'");
    assert_eq!(counts(&rig, "--all"), format!("{rows} found"));
}

#[test]
fn without_a_handover_a_relay_on_a_subscriber_sends_the_applied_rows() {
    let mut rig = Rig::on(start("17"), Kafka::shared()).initialized();
    rig.insert(5);
    let green = start("18");
    dump(&rig.pg, &["--schema-only"], &green);
    rig.cli(&handover_to(&green)).exits(1).says("has no subscription");
    rig.pg.execute("create publication moving for table outbox_messages");
    let publisher = turn_to(&mut rig, green);
    rig.cli("init").exits(0);
    rig.pg.execute(&format!("create subscription moving connection '{}' publication moving", publisher.url()));
    until_applied(&publisher, &rig.pg, "outbox_messages");
    publisher.execute(&rig.insert_sql(5));
    until_applied(&publisher, &rig.pg, "outbox_messages");
    rig.cli("check").exits(0).says("a relay here sends those rows");
    rig.catch_up();
    assert_eq!(rig.verify(), 0);
}

fn rows_from(rig: &Rig, time: &str) -> String {
    rig.pg.value(&format!("select count(*) from outbox_messages where created_at >= '{time}'"))
}

#[test]
fn after_a_restore_from_a_dump_only_the_rows_since_the_chosen_time_are_sent() {
    let mut rig = Rig::new();
    rig.insert(30);
    rig.pg.execute("update outbox_messages set created_at = now() - interval '3 days'");
    rig.catch_up();
    let load = rig.load();
    load.run_for(20);
    let restored = Postgres::start(&[]);
    dump(&rig.pg, &[], &restored);
    drop(load);
    let _lost = turn_to(&mut rig, restored);
    let oldest = rig.pg.value(
        "set timezone = 'UTC'; select date_trunc('second', min(created_at)) from outbox_messages where seq > 30",
    );
    let owed: usize = rows_from(&rig, &oldest).parse().unwrap();

    rig.cli("run").exits(3);
    rig.cli("recover --since tomorrow").exits(2).says("in the future");
    rig.cli("recover --since soon").exits(2).says("Write a time");
    rig.cli("recover --dry-run --since 4d")
        .exits(0)
        .says(&format!("--existing send would send {} rows", owed + 30))
        .says(&format!("--since '{oldest}' would send {owed} rows"))
        .says("--existing skip would send 0 rows");
    let load = rig.load();
    load.run_for(10);
    rig.cli("recover --since 1d").exits(0).says("but not 30 from before");
    load.run_for(10);
    // Another gap before the resend does not bring the others back.
    rig.pg.execute("select pg_drop_replication_slot('outbox_relay')");
    rig.cli("recover").exits(0);
    load.run_for(10);
    drop(load);
    assert_eq!(rig.status()["pending"].to_string(), rows_from(&rig, &oldest));
    rig.catch_up().never_says("left out");
    assert_eq!((rig.verify(), &rig.status()["pending"]), (0, &0.into()));
}

#[test]
fn after_a_restore_to_a_point_in_time_the_rows_before_the_chosen_time_stay_unsent() {
    let mut rig = Rig::new();
    rig.insert(10);
    rig.catch_up();
    let standby = rig.pg.standby(&[]);
    rig.insert(20);
    until_applied(&rig.pg, &standby, "outbox_messages");
    // The backup ends here, so it does not know that those were sent.
    standby.promote();
    rig.catch_up();
    let time = rig.pg.value("select to_json(clock_timestamp()) #>> '{}'");

    let _lost = turn_to(&mut rig, standby);
    let load = rig.load();
    load.run_for(10);
    rig.cli(&format!("recover --since {time}")).exits(0).says("from before");
    load.run_for(10);
    drop(load);
    rig.catch_up().never_says("left out");
    assert_eq!(rig.verify(), 0);
}
