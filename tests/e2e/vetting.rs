//! What `preview`, `init` and `check` say of a table before anything is sent.

use crate::blocks::{describe, described};
use crate::support::*;
use crate::tables::{pairs, rig_with, write};

#[test]
fn a_refused_table_gets_a_proposal_that_works_when_it_is_pasted() {
    let mut rig = rig_with(
        r#""Outgoing""#,
        r#"create table "Outgoing" ("Id" bigserial primary key, "Destination" text, "AggregateId" text, "Content" jsonb,
               "State" text not null default 'NEW' check ("State" in ('NEW', 'DONE')), "ProcessedOn" timestamptz);
           insert into "Outgoing" ("Destination", "AggregateId", "Content") values ('TOPIC', 'a-1', '7')"#,
    );
    let (_pooler, pooled_url) = rig.pg.pooler();
    let mut alone = rig.command(r#"preview "Outgoing" --json"#);
    alone.env("DATABASE_URL", pooled_url).env("KAFKA_BROKERS", format!("127.0.0.1:{}", free_port()));
    let preview = Rig::finish(alone).exits(0).json()[0].clone();
    assert_eq!((&preview["rows"][0]["key"], &preview["rows"][0]["value"]), (&"a-1".into(), &"7".into()));
    assert!(rig.pg.holds("not exists (select from pg_namespace where nspname = 'outbox_relay')"));
    rig.cli("preview").exits(0).says("cannot use this table with the present settings").never_says("warning");

    let proposal = preview["proposal"].as_str().unwrap();
    rig.cli("init").exits(2).says(proposal.lines().last().unwrap());
    describe(&mut rig, &[proposal.trim_start_matches("[[table]]")]);
    rig.cli("preview")
        .exits(0)
        .says("a-1")
        .says(r#"set "State" = 'DONE', "ProcessedOn" = now()"#)
        .never_says("proposed");
    rig.cli("init").exits(0);
    rig.catch_up();
    assert_eq!(pairs(&rig.records()), ["a-1=7"]);
    assert_eq!(rig.pg.rows(r#"select "State", "ProcessedOn" is not null from "Outgoing""#), ["DONE|t"]);
}

#[test]
fn a_numeric_status_is_guessed_from_the_rows_or_left_to_fill_in() {
    let mut rig = rig_with(
        "box",
        "create table box (id serial primary key, destination text default 'TOPIC', payload text default 'p', status int);
        insert into box (status) values (2), (2), (2), (1), (1)",
    );
    let propose = |rig: &Rig| rig.cli("preview box --json").exits(0).json()[0]["proposal"].as_str().unwrap().to_owned();
    let guessed = propose(&rig);
    assert!(
        guessed.contains(r#"pending = "status = 1"  # a guess: the column is 2 in 3 rows, 1 in 2 rows"#),
        "{guessed}"
    );
    rig.pg.execute("insert into box (status) values (7)");
    let open = propose(&rig);
    describe(&mut rig, &[open.trim_start_matches("[[table]]")]);
    rig.cli("init").exits(2).says("pending is still to be filled in");

    // A word that only looks like a time is no clock.
    describe(&mut rig, &[&format!("{}\nonly = \"payload <> 'today'\"", guessed.trim_start_matches("[[table]]"))]);
    rig.cli("init").exits(2).says(r#"1 where status is "7""#).says("--existing send");
    rig.cli("init --existing send").exits(0);
    rig.catch_up();
    assert_eq!(rig.records().len(), 2);
}

#[test]
fn rows_that_a_poller_has_claimed_are_sent_or_stop_init() {
    let mut rig = rig_with(
        "wms.queue",
        "create schema wms;
        create table wms.queue (event_no bigserial primary key, event_uuid uuid default gen_random_uuid(),
            stream text default 'TOPIC', entity_id text, doc jsonb default '1', state text default 'NEW', tries int default 0,
            locked_by text, entered timestamptz default now(), published_on timestamptz);
        insert into wms.queue (entity_id, state, published_on, locked_by, tries) values ('sent', 'SENT', now(), null, 0),
            ('claimed', 'SENDING', null, 'poller-1', 0), ('new', 'NEW', null, null, 5), ('failed', 'ERROR', null, null, 0),
            ('cancelled', 'CANCELLED', null, null, 0);
        create role reader login; grant select on wms.queue to reader",
    );
    let proposal = rig.cli("preview --json").exits(0).json()[0]["proposal"].as_str().unwrap().to_owned();
    assert!(proposal.contains(r#"id = "event_uuid""#) && proposal.contains(r#"created_at = "entered""#), "{proposal}");

    let start = "name = 'wms.queue'\ntopic = \"'a.' || stream\"\nkey = 'entity_id'\nvalue = 'doc'";
    for (pending, on_sent, rows) in [
        ("state = 'NEW'", "state = 'SENT'", r#"1 where state is "SENDING""#),
        ("state = 'NEW'", "", r#"1 where state is "SENDING""#),
        ("published_on is null and locked_by is null", "published_on = now()", "1 where locked_by is set"),
    ] {
        describe(&mut rig, &[&format!("{start}\npending = \"{pending}\"\non_sent = \"{on_sent}\"")]);
        rig.cli("preview").exits(0).says(rows).says("no `id` header").never_says("poller-1");
        for command in ["init", "init --existing send"] {
            rig.cli(command).exits(2).says(rows).says("claimed by a poller");
        }
        rig.cli("check").says(rows).says("topic from 'a.' || stream");
    }
    describe(
        &mut rig,
        &[&format!("{start}\npending = 'published_on is null and tries < 5'\non_sent = 'published_on = now()'")],
    );
    rig.cli("preview").exits(0).says("seem to be finished");
    let mut unprivileged = rig.command("preview");
    unprivileged.env("DATABASE_URL", rig.pg.url().replace("postgres@", "reader@"));
    Rig::finish(unprivileged).says("grant usage on schema");

    describe(&mut rig, &[proposal.trim_start_matches("[[table]]")]);
    rig.cli("init").exits(0).says(r#"1 where state is "CANCELLED""#).never_says("ERROR").never_says("no `id` header");
    rig.catch_up();
    assert_eq!(pairs(&rig.records()), ["claimed=1", "new=1"]);
    assert!(rig.pg.holds("select count(*) = 3 from wms.queue where state = 'SENT'"));
}

#[test]
fn a_mistake_in_a_block_names_the_table_the_key_and_the_fix() {
    let mut rig = described(
        r#"create table box (id int primary key, topic text, payload text, "Ref" text, sent bool not null default false,
               stage int check (stage < 3), at date);
           create function is_due(date) returns bool stable language sql as 'select $1 <= current_date'"#,
        "name = 'box'",
    );
    for (lines, key, fix) in [
        ("topic = 'orders'", "topic", r#"topic = "'orders'""#),
        ("topic = 'shop.orders'", "topic", "needs quotes"),
        (r#"topic = "'two words'""#, "topic", "not a legal Kafka name"),
        ("key = 'Ref'", "key", r#"double quotes: "Ref""#),
        ("header.a = 'lenght(payload)'", "header.a", "lenght"),
        ("value = 'unnest(array[1, 2])'", "value", "set-returning"),
        ("value = '1); delete from box; --'", "value", "bracket"),
        ("only = 'id'", "only", "boolean"),
        ("pending = 'not snet'", "pending", "sent"),
        ("pending = 'not sent'\non_sent = 'sent = false'", "on_sent", "still be pending"),
        ("on_sent = 'stage = 3'", "on_sent", "box_stage_check"),
        ("on_sent = 'sent'", "on_sent", "SET"),
        ("on_parked = 'sent = null'", "on_parked", "must not be null"),
        ("on_sent = 'payload = $error'", "on_sent", "only on_refused and on_parked"),
        ("pending = 'not sent and at <= now()'", "pending", "the clock, by now()"),
        ("only = \"at < 'tomorrow'\"", "only", "the clock"),
        ("only = 'is_due(at)'", "only", "current_date in is_due"),
        ("only = 'random() < 0.5'", "only", "volatile function random"),
        ("valeu = 'payload'", "valeu", "Did you mean value?"),
    ] {
        describe(&mut rig, &[&format!("name = 'box'\n{lines}")]);
        rig.cli("init").exits(2).says("box").says(key).says(fix);
        let check = rig.cli("check").says(key).says(fix);
        assert_ne!(check.code, Some(0));
    }
    assert!(rig.pg.holds("not exists (select from pg_replication_slots)"));
}

#[test]
fn what_may_be_wrong_is_named_and_still_works() {
    let mut rig = Rig::bare();
    for (number, (column, words)) in [
        ("partition_key text not null default ''", ["default ''", "nullif(partition_key, '')"]),
        (
            "dispatched_at timestamptz, status text check (status in ('pending', 'dispatched', 'failed', 'paused'))",
            [r#""paused""#, "outbox.status"],
        ),
    ]
    .into_iter()
    .enumerate()
    {
        rig.pg.execute(&format!("create table t{number} (id serial primary key, topic text, payload json, {column})"));
        rig.set("outbox.tables", format!("t{number}")).set("postgres.slot", format!("s{number}"));
        for command in ["init", "check"] {
            rig.cli(command).exits(0).says(words[0]).says(words[1]);
        }
    }
    rig.unset("outbox.tables").unset("postgres.slot").cli("init").exits(0).never_says("WARN");
}

#[test]
fn what_is_certainly_wrong_is_refused_before_anything_is_sent() {
    let mut rig = Rig::bare();
    rig.pg.execute("create type state as enum ('pending', 'sent')");
    let marked = "payload text, dispatched_at timestamptz, status";
    for (number, (columns, words)) in [
        ("payload oid".to_owned(), ["large object", "lo_get(payload)"]),
        (format!("{marked} state default 'pending'"), ["dispatched", "outbox.status"]),
        (
            format!("{marked} text default 'pending' check (status in ('pending', 'sent'))"),
            ["dispatched", "outbox.status"],
        ),
        (format!("{marked} varchar(7) default 'pending'"), ["too long", "outbox.status"]),
        (format!("{marked} text default 'PENDING'"), [r#"outbox.status.pending = "PENDING""#, "--existing skip"]),
    ]
    .into_iter()
    .enumerate()
    {
        write(
            &rig,
            &format!(
                "create table t{number} (id serial primary key, topic text default 'TOPIC', {columns}); insert into t{number} default values"
            ),
        );
        rig.set("outbox.tables", format!("t{number}"));
        rig.cli("init --existing send").exits(2).says(words[0]).says(words[1]);
    }
    assert!(rig.pg.holds("not exists (select from pg_replication_slots)"));
    rig.set("outbox.status.pending", "PENDING").set("outbox.status.dispatched", "SENT").cli("init").exits(0);
    rig.catch_up();
    assert_eq!((rig.records().len(), rig.pg.value("select status from t4").as_str()), (1, "SENT"));
}

#[test]
fn a_column_that_may_belong_in_the_record_is_refused_until_one_of_the_printed_lines_is_pasted() {
    let mut rig = rig_with(
        "box",
        "create table box (id serial primary key, topic text default 'TOPIC', payload text default 'p', aggregate_id text,
            message_key text default null, kafka_headers jsonb, available_at timestamptz)",
    );
    let refusal = rig.cli("init").exits(2).says(r#"not_before = "available_at""#).stderr;
    rig.cli("check").exits(1).says("left out of its records");
    let line = |start: &str| refusal.lines().find(|line| line.starts_with(start)).unwrap();
    assert_eq!(line("ignore"), r#"ignore = ["message_key", "aggregate_id", "kafka_headers", "available_at"]"#);
    assert!(rig.pg.holds("not exists (select from pg_replication_slots)"));

    let mapped = [line("name"), line("key"), line("headers")].join("\n");
    describe(&mut rig, &[&mapped]);
    rig.cli("init").exits(2).says(r#"ignore = ["available_at"]"#);
    describe(&mut rig, &[&[line("name"), line("ignore")].join("\n")]);
    rig.cli("init").exits(0).never_says("WARN");
    describe(&mut rig, &[&format!("{mapped}\nignore = ['available_at']")]);
    write(&rig, r#"insert into box (message_key, kafka_headers) values ('k', '{"h": "v"}')"#);
    rig.catch_up();
    assert_eq!((pairs(&rig.records()), rig.records()[0].header("h")), (vec!["k=p".to_owned()], Some("v")));

    rig.unset("table")
        .set("router.value.encoding", "json")
        .set("postgres.slot", "routed")
        .cli("init --existing skip")
        .exits(0);
}

#[test]
fn a_new_column_never_takes_the_key_from_another_unasked() {
    let mut rig = rig_with(
        "box",
        "create table box (id serial primary key, topic text default 'TOPIC', routing_key text, payload text)",
    )
    .initialized();
    let relay = rig.start();
    write(
        &rig,
        "alter table box add dedup_key text; insert into box (routing_key, dedup_key, payload) values ('r', 'd', 'p')",
    );
    relay.until_logged(r#""dedup_key" would take the place of "routing_key""#);
    relay.terminate();
    rig.cli("run").exits(2).says("outbox.columns.key");
    rig.set("outbox.columns.key", "routing_key").cli("dead-letters retry --all").exits(0);
    assert_eq!(pairs(&rig.records()), ["r=p"]);
}

#[test]
fn a_proposal_takes_a_destination_and_a_time_to_send_and_init_refuses_a_time_that_it_cannot_keep() {
    let mut rig = rig_with(
        "box",
        "create table box (id int, type text default 'Paid', destination text, payload text default 'p', send_at timestamp);
        insert into box (id, destination) values (1, 'TOPIC'), (2, 'no topic')",
    );
    let propose = |rig: &Rig| rig.cli("preview box --json").exits(0).json()[0]["proposal"].as_str().unwrap().to_owned();
    let proposal = propose(&rig);
    assert!(
        proposal.contains("topic = \"destination\"\n") && proposal.contains("not_before = \"send_at\""),
        "{proposal}"
    );
    rig.cli("preview box").exits(0).says("has no time zone").never_says("topic column");
    rig.pg.execute("create table queued (event_type text, destination_queue text, payload json)");
    rig.cli("preview queued").exits(0).says("topic = \"destination_queue\"");
    describe(&mut rig, &[proposal.trim_start_matches("[[table]]")]);
    rig.cli("init").exits(2).says("outbox.time_zone");
    rig.set("outbox.time_zone", "Europe/Nowhere").cli("init").exits(2).says("knows no zone");
    rig.set("outbox.time_zone", "Europe/Paris").cli("init").exits(2).says("no primary key");
    rig.pg.execute("alter table box add primary key (id); update box set destination = 'queue://shop/orders'");
    rig.unset("table").cli("preview box").exits(0).says("topic          orders");

    rig.pg.execute(r#"create database "o'; \ k""#);
    let block = r#"name = "outbox_messages"
        topic = "'{database}.' || topic"
        header.tenant = "{database}""#;
    describe(rig.unset("outbox.tables"), &[block]);
    let url = format!("postgres://postgres@127.0.0.1:{}/o%27%3B%20%5C%20k", rig.pg.port);
    rig.set("postgres.url", url.as_str()).cli("init").exits(0);
    let mut client = postgres::Client::connect(&url, postgres::NoTls).unwrap();
    client.batch_execute("insert into outbox_messages (topic, dedup_key) values ('orders', 'k')").unwrap();
    let record = &rig.cli("preview --json").exits(0).json()[0]["rows"][0];
    assert_eq!([&record["topic"], &record["headers"][1][1]], ["o_____k-63603d2c.orders", r"o'; \ k"]);
}
