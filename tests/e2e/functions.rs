//! `outbox_relay.enqueue` and `outbox_relay.emit`.

use crate::support::*;
use crate::tables::{pairs, write};

/// The message and the hint.
#[track_caller]
fn refusal(pg: &Postgres, statements: &str) -> String {
    let error = pg.client().batch_execute(statements).unwrap_err();
    let error = error.as_db_error().unwrap();
    format!("{} {}", error.message(), error.hint().unwrap_or_default())
}

/// The schema and the default table, without Kafka.
pub(crate) fn set_up() -> Postgres {
    let pg = Postgres::start(&[]);
    pg.execute(&outbox_relay::setup_sql(&outbox_relay::Settings::from_toml("").unwrap()));
    pg
}

#[test]
fn enqueue_needs_only_insert_and_returns_null_for_a_key_that_is_there() {
    let rig = Rig::new();
    rig.pg.execute("create role app; grant insert on outbox_messages to app");
    let enqueue = |arguments: &str| {
        rig.pg.value(&format!("set role app; select outbox_relay.enqueue('{}', {arguments})", rig.topic))
    };
    let id = enqueue(r#"'{"id": 7}', dedup_key => 'it''s \', partition_key => 'order-7', headers => '{"h": "v"}'"#);
    assert_eq!(enqueue(r"'2', dedup_key => 'it''s \'"), "");
    let keyless = enqueue("null");
    rig.catch_up();
    let records = rig.records();
    assert_eq!(pairs(&records), [format!("{keyless}=-"), r#"it's \={"id": 7}"#.to_owned()]);
    assert!(records.iter().any(|record| record.header("id") == Some(&id) && record.header("h") == Some("v")));
    let denied = rig
        .pg
        .client()
        .batch_execute("create role nobody; set role nobody; select outbox_relay.enqueue('t', '1')")
        .unwrap_err();
    assert_eq!(denied.code(), Some(&postgres::error::SqlState::INSUFFICIENT_PRIVILEGE));
}

#[test]
fn enqueue_ignores_no_conflict_but_that_of_its_key() {
    let rig = Rig::new();
    rig.pg.execute("create role app; grant insert on outbox_messages to app");
    write(
        &rig,
        "select outbox_relay.enqueue('TOPIC', '1', 'there');
         insert into outbox_messages (seq, topic, dedup_key) overriding system value select n, 'TOPIC', n from generate_series(10, 99) n",
    );
    let enqueue = |role: &str, key: &str| {
        let mut client = rig.pg.client();
        client.batch_execute(&format!("set role {role}")).unwrap();
        let outcome = client.query_one("select outbox_relay.enqueue('t', '1', $1) is null", &[&key]);
        outcome
            .map(|row| row.get::<_, bool>(0))
            .map_err(|error| error.as_db_error().unwrap().constraint().map(str::to_owned))
    };
    for role in ["postgres", "app"] {
        rig.pg.execute("alter table outbox_messages alter seq restart 2");
        assert_eq!(enqueue(role, "there"), Ok(true), "{role}");
        rig.pg.execute("alter table outbox_messages alter seq restart 10");
        for _ in 0..20 {
            assert_eq!(enqueue(role, "new"), Err(Some("outbox_messages_pkey".to_owned())), "{role}");
        }
    }
    rig.pg.execute(
        "alter table outbox_messages alter seq restart 100, drop constraint outbox_messages_dedup_key_key;
         create unique index on outbox_messages (topic, lower(dedup_key))",
    );
    assert_eq!([enqueue("app", "Key"), enqueue("postgres", "KEY")], [Ok(false), Ok(true)]);
}

#[test]
fn enqueue_fills_each_known_layout_and_refuses_an_argument_that_has_no_column() {
    let rig = Rig::bare();
    rig.pg.execute(include_str!("layouts.sql"));
    rig.pg.execute("create role app; grant insert on all tables in schema public to app; grant usage on all sequences in schema public to app");
    let routed = format!("outbox.event.{}", rig.topic);
    rig.kafka.create_topics(&[&routed], 1, &[]);
    for (table, topic, key) in [
        ("worded", &rig.topic, "'w'"),
        ("stamped", &rig.topic, "null"),
        ("exchanged", &rig.topic, "'r'"),
        ("aggregated", &routed, "'a'"),
    ] {
        rig.pg.execute(&format!("alter table {table} rename to outbox_messages"));
        rig.cli("init").exits(0);
        let id = rig.pg.value(&format!("set role app; set timezone = 'Asia/Tokyo'; select outbox_relay.enqueue('{topic}', '\"{table}\"', {key}, headers => '{{}}')"));
        assert_eq!(rig.pg.value("select id from outbox_messages"), id);
        assert!(table != "stamped" || rig.pg.holds("select abs(extract(epoch from inserted_at - (now() at time zone 'UTC'))) < 600 from outbox_messages"));
        let both_keys = "begin; select outbox_relay.enqueue('t', '1', 'k', 'p'); rollback";
        assert!(table == "aggregated" || refusal(&rig.pg, both_keys).contains("has no column for the"), "{table}");
        rig.catch_up();
        rig.cli("drop --yes").exits(0);
        if table == "aggregated" {
            let is_new = |arguments| rig.pg.holds(&format!("outbox_relay.enqueue('t', {arguments}) is not null"));
            let of_an_entity = ["'1', 'order-7'", "'2', 'order-7'", "'2', 'order-7'"];
            assert_eq!(of_an_entity.map(is_new), [true, true, false], "the key may name the entity");
            assert_eq!(["'1', 'placed', 'order-7'", "'2', 'placed', 'order-7'"].map(is_new), [true, false]);
        }
        rig.pg.execute("drop table outbox_messages");
    }
    assert_eq!(pairs(&rig.records()), [r#"1="stamped""#, r#"r="exchanged""#, r#"w="worded""#]);
    assert_eq!(pairs(&rig.kafka.read(&routed)), [r#"a="aggregated""#]);
}

#[test]
fn a_kept_plan_of_enqueue_follows_the_search_path_the_role_and_changes_to_the_table() {
    let pg = set_up();
    pg.execute(
        "create role app; grant insert on outbox_messages to app; create schema tenant; grant usage on schema tenant to app;
         create table tenant.outbox_messages (id int generated always as identity, exchange varchar(5), message bytea, routing_key text unique);
         grant insert on tenant.outbox_messages to app",
    );
    // Every client of this pooler gets the same session, with its plans.
    let (_pooler, url) = pg.pooler();
    let run = |statements: &str| {
        let mut client = postgres::Client::connect(&url, postgres::NoTls).unwrap();
        client.batch_execute(statements).map_err(|error| error.as_db_error().unwrap().message().to_owned())
    };
    let enqueue = |path: &str, role: &str, arguments: &str| {
        run(&format!("set local search_path = {path}; set local role {role}; select outbox_relay.enqueue({arguments})"))
    };
    for key in ["a", "b", "b"] {
        enqueue("public", "app", &format!("'t', '1', '{key}'")).unwrap();
        enqueue("tenant", "postgres", &format!("'t', '2', '{key}'")).unwrap();
    }
    assert!(enqueue("tenant", "app", "'t', '2', 'c'").unwrap_err().contains("permission denied"));
    pg.execute("grant usage on all sequences in schema tenant to app");
    enqueue("tenant", "app", "'t', '2', 'c'").unwrap();
    assert!(enqueue("tenant", "app", "'too-long', '2'").unwrap_err().contains("too long"));
    assert_eq!(
        pg.rows("select routing_key, message from tenant.outbox_messages order by id"),
        [r"a|\x32", r"b|\x32", r"c|\x32"]
    );

    enqueue("public", "app", "'t', '1', 'c'").unwrap();
    pg.execute(r#"alter table outbox_messages rename payload to message; alter table outbox_messages alter headers set default '{"by": "default"}'"#);
    enqueue("public", "app", "'t', '1', 'd', 'p'").unwrap();
    assert_eq!(
        pg.rows("select dedup_key, headers ->> 'by' from outbox_messages order by seq"),
        ["a|", "b|", "c|", "d|default"]
    );

    // A table that comes to hide the other gets the next event.
    pg.execute("create schema newer; alter table outbox_messages rename message to payload; alter table outbox_messages alter headers drop default");
    enqueue("newer, public", "postgres", "'t', '1', 'e'").unwrap();
    pg.execute("create table newer.outbox_messages (like outbox_messages including all)");
    enqueue("newer, public", "postgres", "'t', '1', 'f'").unwrap();
    assert_eq!(pg.rows("select dedup_key from newer.outbox_messages"), ["f"]);
}

#[test]
fn enqueue_takes_a_time_once_the_owner_has_run_the_statements_in_its_hint() {
    let pg = set_up();
    let later =
        "select outbox_relay.enqueue('t', '1', 'later', not_before => '2999-01-01 00:00+00', event_type => 'Reminder')";
    let hint = refusal(&pg, later);
    assert!(hint.contains("no column for the not_before"), "{hint}");
    pg.execute(&hint[hint.find("alter table").unwrap()..]);
    pg.execute(later);
    // Neither of the two forms is ambiguous, whichever type a driver gives its strings.
    pg.execute("select outbox_relay.enqueue('t'::varchar, '1', 'now'::varchar), outbox_relay.enqueue('t', '1', 'null'::varchar, not_before => null)");
    assert_eq!(
        pg.rows("select dedup_key, not_before at time zone 'UTC', headers from outbox_messages order by seq"),
        [r#"later|2999-01-01 00:00:00|{"type": "Reminder"}"#, "now||", "null||"]
    );
    assert!(pg.holds(
        "exists (select from pg_indexes where tablename = 'outbox_messages' and indexdef like '%(not_before)%')"
    ));
}

#[test]
fn the_upgrade_of_enqueue_keeps_its_callers_and_their_keys() {
    let rig = crate::upgrades::released(7);
    rig.pg.execute(
        "create role app; grant insert on outbox_messages to app; alter default privileges revoke execute on functions from public;
         create function place(key text) returns text return outbox_relay.enqueue('t', '1', key)",
    );
    let mut session = rig.pg.client();
    session.batch_execute("grant execute on function place to app; set role app").unwrap();
    let statement = session.prepare("select place($1) is not null").unwrap();
    let mut is_new = |key: &str| session.query_one(&statement, &[&key]).unwrap().get::<_, bool>(0);
    assert!(is_new("before"));
    rig.pg.execute(&rig.cli("init --print").stdout);
    rig.pg.execute(include_str!("../../migrations/0015_enqueue.sql"));
    assert_eq!([is_new("before"), is_new("after")], [false, true]);

    let migrations =
        [include_str!("../../migrations/0003_inbox.sql"), include_str!("../../migrations/0015_enqueue.sql")].concat();
    for statement in outbox_relay::client::inbox::MIGRATION.split("\n\n").skip(1) {
        assert!(
            migrations.contains(statement),
            "a consumer alone would get other tables than `init` makes: {statement}"
        );
    }
}

#[test]
fn emit_gives_the_same_record_as_a_row_and_in_order_with_rows() {
    let mut rig = Rig::new();
    let arguments = r#"'TOPIC', '{"b":1.50,"a":[null]}', 'key', 'p', '{"h": {"x":1}}'"#;
    let refusal = |rig: &Rig| {
        assert!(refusal(&rig.pg, "select outbox_relay.emit('t', '1')").contains("outbox.logical_messages is off"));
    };
    refusal(&rig);
    rig.set("outbox.logical_messages", true).cli("init").exits(0);
    write(&rig, &format!("select outbox_relay.emit({arguments}); select outbox_relay.enqueue({arguments})"));
    write(
        &rig,
        "select outbox_relay.emit('TOPIC', null, 'tombstone', 'p'); select outbox_relay.emit('TOPIC', 'null', 'null', 'p')",
    );
    // What was accepted is published, even by a relay that no longer wants messages.
    rig.unset("outbox.logical_messages").catch_up();
    refusal(&rig);
    let [message, row, tombstone, null] = &rig.records()[..] else { panic!("{:?}", rig.records()) };
    assert_eq!((&message.key, &message.value, &message.headers[1..]), (&row.key, &row.value, &row.headers[1..]));
    assert_eq!((&tombstone.value, null.value_text()), (&None, "null"));
    assert_eq!(rig.pg.value("select count(*) from outbox_messages"), "1");
}

/// A statement that signs the next message of its transaction, as `emit` does.
pub(crate) const SIGN: &str = "select pg_logical_emit_message(true, 'outbox_relay.signature', sha256(signed || secret) || signed)
    from outbox_relay.signing_key, convert_to(format('1 %s outbox_relay', pg_current_xact_id()::xid), 'UTF8') as signed";

#[test]
fn only_committed_messages_of_a_role_that_was_granted_emit_are_published_and_a_malformed_one_is_parked() {
    let mut rig = Rig::bare();
    rig.pg
        .execute("create role app; create role stranger; alter default privileges grant select on tables to stranger");
    rig.set("outbox.logical_messages", true).cli("init").exits(0);
    let valid = r#"'{"version": 1, "topic": "TOPIC", "dedup_key": "wrong"}'"#;
    for forbidden in ["select outbox_relay.emit('t', '1')", SIGN] {
        let refused = rig.pg.client().batch_execute(&format!("set role stranger; {forbidden}")).unwrap_err();
        assert_eq!(refused.code().unwrap().code(), "42501");
    }
    rig.pg.execute("grant execute on function outbox_relay.emit to app");
    let unsigned = format!("set role stranger; select pg_logical_emit_message(true, 'outbox_relay', {valid})");
    write(&rig, &unsigned);
    write(&rig, &format!("set role app; select outbox_relay.emit('TOPIC', '1', 'after'); {unsigned}"));
    write(&rig, "begin; select outbox_relay.emit('TOPIC', '1', 'rolled back'); rollback");
    write(
        &rig,
        &format!(
            "select pg_logical_emit_message(false, 'outbox_relay', {valid}), pg_logical_emit_message(true, 'theirs', {valid})"
        ),
    );
    for malformed in
        [r"'\xff00'::bytea", "'[]'", r#"'{"version": 2}'"#, r#"'{"version": 1, "topic": 7}'"#, "repeat('[', 100000)"]
    {
        write(&rig, &format!("{SIGN}; select pg_logical_emit_message(true, 'outbox_relay', {malformed})"));
    }
    write(&rig, "select outbox_relay.emit('TOPIC', '1', 'after')");
    rig.catch_up().says("did not sign it");
    assert_eq!(pairs(&rig.records()), ["after=1", "after=1"]);
    assert_eq!(rig.letters().len(), 5);
    assert_eq!(rig.cli("dead-letters show 1").exits(0).json()["row"]["content"]["hex"], "ff00");
}
