//! Events that are large, or over the limit on a record.

use crate::blocks::described;
use crate::exactly_once::exactly_once;
use crate::support::*;

const LIMIT: &str = "kafka.properties.message.max.bytes";
/// Just over 16 MiB, under which an event is read whole whatever the limit.
const OVERSIZED: usize = 17_000_000;
const PIECES: &str = "select count(*) from outbox_relay.dead_letter_pieces";
/// No piece of it is like the next, and some of its characters lie across a piece's end.
const UNIT: &str = "€€€€€€€€€€€€€€€€€€€€€€€€€€€€€€€€ab\"";

fn with_low_limit(mut rig: Rig) -> Rig {
    rig.use_new_topic(&[("max.message.bytes", "20000000")]).set(LIMIT, 400_000);
    rig.initialized()
}

/// In SQL, a text of about that size.
fn text_sql(bytes: usize) -> String {
    format!("repeat('{UNIT}', {})", bytes / UNIT.len())
}

fn text(bytes: usize) -> String {
    UNIT.repeat(bytes / UNIT.len())
}

fn json(bytes: usize) -> String {
    serde_json::Value::from(text(bytes)).to_string()
}

fn insert(rig: &Rig, key: &str, payload_bytes: usize) -> String {
    let (topic, text) = (&rig.topic, text_sql(payload_bytes));
    format!("insert into outbox_messages (topic, dedup_key, payload) values ('{topic}', '{key}', to_jsonb({text}));")
}

fn keys_of_letters(rig: &Rig) -> Vec<String> {
    rig.letters().iter().map(|letter| letter["key"].as_str().unwrap_or_default().to_owned()).collect()
}

#[track_caller]
fn assert_sent(rig: &Rig, expected: &[(&str, &str)]) {
    let records = rig.records();
    assert_eq!(
        records.iter().map(|record| (record.key_text(), record.value_text().len())).collect::<Vec<_>>(),
        expected.iter().map(|(key, value)| (*key, value.len())).collect::<Vec<_>>()
    );
    assert!(records.iter().zip(expected).all(|(record, (_, value))| record.value_text() == *value));
}

#[test]
fn an_oversized_event_whose_row_is_gone_is_parked_whole_in_little_memory_and_can_be_shown_retried_and_discarded() {
    let mut rig = Rig::bare();
    rig.set("outbox.logical_messages", true);
    let mut rig = with_low_limit(rig);
    rig.pg.execute("alter table outbox_messages add unused text");
    let relay = rig.start();
    rig.pg.execute(&(insert(&rig, "whole", 500_000) + "delete from outbox_messages"));
    rig.wait_until_confirmed();
    assert_eq!(rig.pg.value(PIECES), "0");
    rig.pg.execute("delete from outbox_relay.dead_letters");
    let usual_mib = relay.process.peak_resident_mib().unwrap();

    let topic = rig.topic.clone();
    let wide = format!(
        "insert into outbox_messages (topic, dedup_key, payload, unused) values ('{topic}', 'wide', '1', {});",
        text_sql(OVERSIZED)
    );
    let rows = [insert(&rig, "huge", 2 * OVERSIZED), wide, insert(&rig, "large", OVERSIZED)];
    rig.pg.execute(&(rows.concat() + "delete from outbox_messages"));
    rig.pg.execute(&format!("select outbox_relay.emit('{topic}', to_jsonb({}), 'emitted')", text_sql(OVERSIZED)));
    rig.wait_until_confirmed();
    assert!(relay.process.peak_resident_mib().unwrap() < usual_mib + 16.0);
    relay.terminate().says("too large").never_says("the relay reconnects");
    let ids: Vec<String> = rig.letters().iter().map(|letter| letter["id"].to_string()).collect();
    assert_eq!(keys_of_letters(&rig)[..2], ["huge", "large"]);
    let shown = rig.cli(&format!("dead-letters show {}", ids[1])).exits(0).json();
    assert!(shown["row"]["payload"] == json(OVERSIZED) && shown["row"]["dedup_key"] == "large");

    rig.cli("dead-letters retry --all").exits(1).says("3 of 3").says("too large");
    rig.set(LIMIT, 20_000_000).cli("dead-letters retry --all").exits(1).says("1 of 3");
    assert_sent(&rig, &[("wide", "1"), ("large", &json(OVERSIZED)), ("emitted", &json(OVERSIZED))]);
    assert_eq!(rig.pg.rows("select distinct letter from outbox_relay.dead_letter_pieces"), ids[..1]);

    rig.pg.execute("delete from outbox_relay.dead_letter_pieces where start = (select max(start) from outbox_relay.dead_letter_pieces)");
    rig.set(LIMIT, 40_000_000).cli("dead-letters retry --all").exits(1).says("is missing");
    rig.cli(&format!("dead-letters discard {}", ids[0])).exits(0);
    assert_eq!(rig.pg.value(PIECES), "0");
}

#[test]
fn an_oversized_row_of_a_streamed_transaction_is_parked_unless_it_was_rolled_back_and_its_expressions_run_at_the_retry()
{
    let mut rig = Rig::on(Postgres::start(&["logical_decoding_work_mem=64kB"]), Kafka::shared());
    rig.pg.execute("create table films (id serial primary key, topic text, title text, reel text)");
    crate::blocks::describe(&mut rig, &["name = 'films'\nkey = 'title'\nvalue = 'reel || id'"]);
    let mut rig = with_low_limit(rig);
    let relay = rig.start();
    let row = |title: &str, bytes| {
        format!("insert into films values (default, '{}', '{title}', {});", rig.topic, text_sql(bytes))
    };
    let mut writer = rig.pg.client();
    writer
        .batch_execute(&format!("begin; {} savepoint s; {}", row("first", 0), row("undone", OVERSIZED + 999)))
        .unwrap();
    rig.wait_until_confirmed();
    let rest = row("kept", OVERSIZED) + &row("last", 0);
    writer.batch_execute(&format!("rollback to s; {rest} delete from films; commit")).unwrap();
    rig.wait_until_confirmed();
    relay.terminate().never_says("without streaming");
    rig.pg.until("select stream_txns > 0 from pg_stat_replication_slots");
    assert_eq!(keys_of_letters(&rig), ["kept"]);
    rig.set(LIMIT, 20_000_000).cli("dead-letters retry --all").exits(0);
    assert_sent(&rig, &[("first", "1"), ("last", "4"), ("kept", &(text(OVERSIZED) + "3"))]);
}

#[test]
fn an_oversized_row_that_a_resend_reads_is_parked_whole_and_a_letter_of_format_1_is_retried_from_its_row() {
    let rig = described(
        "create table films (id serial primary key, topic text, title text, reel bytea)",
        "name = 'films'\nkey = 'title'\nvalue = 'reel'",
    );
    let mut rig = with_low_limit(rig);
    let row = |title: &str, bytes| {
        format!(
            "insert into films values (default, '{}', '{title}', convert_to({}, 'UTF8'));",
            rig.topic,
            text_sql(bytes)
        )
    };
    rig.pg.execute(&[row("old", OVERSIZED), row("new", OVERSIZED + 999), row("small", 100)].concat());
    rig.pg.execute("select pg_drop_replication_slot('outbox_relay')");
    let folder = rig.file("here", "").with_file_name("later");
    let mut command = rig.set("postgres.on_gap", "resend").command("run");
    command.env("TMPDIR", &folder);
    let relay = rig.spawn_command(command);
    relay.until_unready(PATIENCE, "Make room for it in TMPDIR");
    let usual_mib = relay.process.peak_resident_mib().unwrap();
    std::fs::create_dir(folder).unwrap();
    relay.until_logged("sent 3 rows from the table");
    assert!(relay.process.peak_resident_mib().unwrap() < usual_mib + 16.0);
    relay.terminate();

    // This is how the last release stored it.
    rig.pg.execute(
        r#"delete from outbox_relay.dead_letter_pieces using outbox_relay.dead_letters where letter = id and key = 'old';
        update outbox_relay.dead_letters set column_names = '{""}', column_types = '{25}', column_modifiers = '{-1}',
            column_values = '{null}' where key = 'old';
        delete from films where title = 'new'"#,
    );
    assert_eq!(rig.cli("dead-letters show 1").exits(0).json()["key"], "old");
    rig.set(LIMIT, 20_000_000).cli("dead-letters retry --all").exits(0);
    assert_sent(&rig, &[("small", &text(100)), ("old", &text(OVERSIZED)), ("new", &text(OVERSIZED + 999))]);
    assert_eq!(rig.pg.value(PIECES), "0");
}

#[test]
fn exactly_once_waits_for_room_for_an_oversized_event_and_a_kill_while_it_is_parked_leaves_nothing_half_done() {
    let mut rig = with_low_limit(exactly_once(Rig::bare()));
    // The writer stops at the third piece, first for want of room and then for a lock.
    rig.pg.execute(
        "create table room (is_left bool); insert into room values (false);
        create function hinder() returns trigger language plpgsql as $$ begin
            if not (select is_left from public.room) then raise disk_full; end if;
            perform pg_advisory_xact_lock(7);
            return new;
        end $$;
        create trigger hinder before insert on outbox_relay.dead_letter_pieces
            for each row when (new.start > 2000000) execute function hinder()",
    );
    let rows = [insert(&rig, "before", 0), insert(&rig, "large", OVERSIZED), insert(&rig, "after", 0)];
    rig.pg.execute(&(rows.concat() + "delete from outbox_messages"));
    let is_kept = format!(
        "select confirmed_flush_lsn < '{}' from pg_replication_slots",
        rig.pg.value("select pg_current_wal_lsn()")
    );
    let folder = rig.file("here", "").with_file_name("later");
    let mut command = rig.command("run");
    command.env("TMPDIR", &folder);
    let relay = rig.spawn_command(command);
    relay.until_unready(PATIENCE, "Make room for it in TMPDIR");
    std::fs::create_dir(folder).unwrap();
    relay.until_unready(PATIENCE, "cannot park an oversized event");

    let mut holder = rig.pg.client();
    holder.batch_execute("select pg_advisory_lock(7); update room set is_left = true").unwrap();
    rig.pg.until("exists (select from pg_locks where locktype = 'advisory' and not granted)");
    drop((relay, holder));
    rig.pg.until("not exists (select from pg_locks where relation = 'outbox_relay.dead_letter_pieces'::regclass)");
    assert!(rig.pg.holds(&is_kept) && rig.letters().is_empty() && rig.pg.value(PIECES) == "0");

    rig.catch_up();
    assert_eq!(keys_of_letters(&rig), ["large"]);
    rig.set(LIMIT, 20_000_000).cli("dead-letters retry --all").exits(0);
    assert_sent(&rig, &[("before", "\"\""), ("after", "\"\""), ("large", &json(OVERSIZED))]);
}

#[test]
fn an_expression_gives_or_refuses_a_large_event_with_three_copies_of_it_at_most() {
    let block = "name = 'films'\nvalue = 'reel || 1 / (id - 1)'";
    let mut rig = described("create table films (id serial primary key, topic text, reel text)", block).initialized();
    let relay = rig.use_new_topic(&[("max.message.bytes", "50000000")]).start();
    let usual_mib = relay.process.peak_resident_mib().unwrap();
    rig.pg.execute(&format!(
        "insert into films values (2, '{0}', 'small'), (3, '{0}', repeat('x', 40 << 20)), (4, '{0}', 'small')",
        rig.topic
    ));
    rig.wait_until_confirmed();
    assert!(relay.process.peak_resident_mib().unwrap() < usual_mib + 3.5 * 40.0);
    let mut sizes: Vec<_> = rig.records().iter().map(|record| record.value_text().len()).collect();
    sizes.sort_unstable();
    assert_eq!(sizes, [6, 6, (40 << 20) + 1]);

    rig.pg.execute(&format!("insert into films values (1, '{}', repeat('x', 20 << 20))", rig.topic));
    rig.wait_until_confirmed();
    assert!(rig.letters()[0]["error"].as_str().unwrap().contains("division by zero"));
    relay.terminate();
    assert!(!rig.pg.process.log().contains("unexpected EOF"));
}
