//! `init` and `drop`.

use crate::support::*;

const SLOTS: &str = "select count(*) from pg_replication_slots";

#[test]
fn two_variables_are_enough_and_init_is_safe_to_repeat() {
    let rig = Rig::bare();
    let cli = |arguments| {
        let mut command = rig.command(arguments);
        command
            .env_remove("OUTBOX_RELAY_CONFIG")
            .env("DATABASE_URL", rig.pg.url())
            .env("KAFKA_BROKERS", &rig.kafka.brokers);
        Rig::finish(command)
    };
    cli("run").exits(2).says("outbox-relay init");
    assert_eq!(rig.pg.value(SLOTS), "0");
    cli("init").exits(0).says("created slot outbox_relay");
    rig.insert(3);
    cli("init").exits(0).says("already set up");
    cli("run --until-caught-up").exits(0);
    assert_eq!(rig.verify(), 0);
    let publication = "select pubinsert, pubupdate or pubdelete or pubtruncate, tablename from pg_publication join pg_publication_tables using (pubname)";
    assert_eq!(rig.pg.rows(publication), ["t|f|outbox_messages"]);
}

#[test]
fn a_block_leaves_the_default_table_to_init_and_status_knows_of_its_deleted_events() {
    let mut rig = Rig::bare();
    crate::blocks::describe(&mut rig, &["name = 'outbox_messages'\nvalue = 'body'"]);
    rig.cli("init").exits(2).says("does not exist");
    crate::blocks::describe(&mut rig, &["name = 'outbox_messages'\nheader.source = \"'shop'\""]);
    rig.cli("init").exits(0).says("created table");

    // Nothing is left of these events but the WAL.
    rig.pg.execute(&format!("begin; {}; delete from outbox_messages; commit", rig.insert_sql(50)));
    for _ in 0..2 {
        let status = rig.status();
        assert!(status["pending"].is_null() && status["catch_up_seconds"].is_null(), "{status}");
        rig.cli("status").exits(0).says("of WAL is not confirmed yet").never_says("caught up");
        rig.insert(1);
    }
    rig.catch_up();
    rig.pg.churn(1);
    assert_eq!((&rig.status()["pending"], rig.records()[0].header("source")), (&0.into(), Some("shop")));
    assert_eq!(rig.pg.value(SLOTS), "1");

    rig.set("outbox.logical_messages", true).cli("init").exits(0);
    rig.pg.execute(&format!("select outbox_relay.emit('{}', '1'); {}", rig.topic, rig.insert_sql(2)));
    assert_eq!(rig.status()["pending"], 3);
}

#[test]
fn a_table_without_a_primary_key_can_still_be_updated() {
    let rig = Rig::bare();
    rig.pg.execute("create table plain (n int); insert into plain values (1), (2)");
    let rig = rig.initialized();
    rig.pg.execute("update plain set n = 3 where n = 1; delete from plain where n = 2");
    assert_eq!(rig.pg.rows("table plain"), ["3"]);
}

#[test]
fn printed_sql_needs_no_server_and_leaves_only_the_slot_to_init() {
    let mut rig = Rig::bare();
    rig.set("postgres.publication", r#"it's "odd" :a ${b} \:c $setup$ \"#).unset("postgres.url");
    crate::blocks::describe(&mut rig, &["name = 'outbox_messages'\nheader.source = \"'shop'\""]);
    let script = rig.cli("init --print").exits(0).stdout;
    assert!(rig.pg.holds("to_regclass('outbox_messages') is null"));
    // These are what SQLAlchemy and Flyway would replace.
    let placeholder = regex_lite::Regex::new(r"[^:\w]:\w|\\:|\$\{").unwrap().find(&script);
    assert_eq!(placeholder.map(|found| found.as_str()), None);
    rig.pg.execute(&format!("begin; {script} commit; {script}"));
    rig.set("postgres.url", rig.pg.url());
    assert_eq!(rig.cli("init").exits(0).stdout, "created slot outbox_relay\n");
    rig.insert(3);
    rig.catch_up();
    assert_eq!(rig.verify(), 0);
}

#[test]
fn a_wrong_wal_level_gets_its_fix() {
    let rig = Rig::on(Postgres::start(&["wal_level=replica"]), Kafka::shared());
    rig.cli("init").exits(1).says("alter system set wal_level = logical");
    assert!(rig.pg.holds("to_regnamespace('outbox_relay') is null"));
}

/// Runs the SQL that the first failure of `init` prints, and expects that to be enough.
#[track_caller]
fn follow_the_first_hint(rig: &Rig) {
    rig.cli("check").exits(1).never_says("has all");
    let failure = rig.cli("init").exits(1).stderr;
    rig.pg.execute(failure.split_once("in database \"postgres\":\n").expect(&failure).1);
    rig.cli("init").exits(0).never_says("lacks");
    rig.cli("check").exits(0).says("the role has all");
}

#[test]
fn the_first_failure_prints_all_the_sql_that_an_administrator_must_run() {
    let mut rig = Rig::bare();
    rig.pg.execute("revoke all on schema public from public");
    rig.set("postgres.url", rig.pg.url().replace("postgres@", "app@"));
    for role in ["", "create role app login"] {
        rig.pg.execute(role);
        follow_the_first_hint(&rig);
        rig.insert(3);
        rig.catch_up();
        rig.cli("drop --yes").exits(0);
        rig.pg.execute("drop owned by app cascade; drop role app");
    }
    assert_eq!(rig.records().len(), 6);

    // Another role's table, with status columns and retention, beside a default table that is yet to be made.
    rig.pg.execute(
        r#"create role app login; create schema "Shop";
        create table "Shop".jobs (id serial primary key, topic text, payload text, relayed_at timestamptz);
        alter table "Shop".jobs enable row level security; grant update (payload) on "Shop".jobs to app"#,
    );
    rig.set("outbox.tables", r#""Shop".jobs, outbox_messages"#).set("outbox.retention", "0s");
    follow_the_first_hint(&rig);
    rig.pg.execute(&format!(r#"insert into "Shop".jobs (topic) values ('{}'); {}"#, rig.topic, rig.insert_sql(1)));
    rig.catch_up();
    assert_eq!((rig.records().len(), rig.pg.value(r#"select count(*) from "Shop".jobs"#).as_str()), (8, "0"));

    // A second relay, on a schema that the first one's role owns.
    rig.pg.execute("create role other login");
    rig.set("postgres.url", rig.pg.url().replace("postgres@", "other@")).set("postgres.slot", "other");
    follow_the_first_hint(rig.set("outbox.status.mark", false));
    rig.pg.execute("revoke all on outbox_relay.slots, outbox_messages from other");
    rig.cli("run").exits(2).says("on outbox_relay.slots to").says("grant delete on");
}

#[test]
fn printed_sql_can_include_a_role_with_the_least_privileges() {
    let mut rig = Rig::bare();
    rig.pg.execute("revoke all on schema public from public; revoke all on database postgres from public");
    rig.pg.execute("create table jobs (id serial primary key, topic text, payload text, relayed_at timestamptz)");
    rig.set("outbox.tables", "jobs, outbox_messages");
    rig.set("postgres.url", rig.pg.url().replace("postgres@", "it's%22$setup$@"));
    let script = rig.cli("init --print --role").exits(0).stdout;
    rig.pg.execute(&format!("begin; {script} commit; {script}"));
    assert_eq!(rig.cli("init").exits(0).stdout, "created slot outbox_relay\n");
    rig.cli("check").exits(0).says("the role has all");
    let updatable = "select table_name from information_schema.table_privileges
        where table_schema = 'public' and grantee like 'it%' and privilege_type <> 'SELECT'";
    assert_eq!(rig.pg.rows(updatable), ["jobs"]);
    rig.pg.execute("revoke all on outbox_relay.held_topics from \"it's\"\"$setup$\"");
    rig.cli("check").exits(1).says("on outbox_relay.held_topics to").never_says("has all");
}

#[test]
fn scram_md5_and_plain_passwords_work_and_a_wrong_one_exits_1() {
    let mut rig = Rig::new();
    for (role, method, encryption) in
        [("a", "scram-sha-256", "scram-sha-256"), ("b", "md5", "md5"), ("c", "password", "md5")]
    {
        rig.pg.execute(&format!(
            "set password_encryption = '{encryption}'; create role {role} login superuser password 'sé@cret'"
        ));
        rig.pg.authenticate(&format!("host all {role} 127.0.0.1/32 {method}"));
        rig.set("postgres.url", rig.pg.url().replace("postgres@", &format!("{role}:hunter2@")));
        rig.cli("run").exits(1).says("password authentication failed").never_says("hunter2");
        rig.set("postgres.url", rig.pg.url().replace("postgres@", &format!("{role}@")));
        rig.cli("run").exits(1).says("password");
        rig.set("postgres.url", rig.pg.url().replace("postgres@", &format!("{role}:s%C3%A9%40cret@")));
        rig.insert(1);
        rig.catch_up();
    }
    assert_eq!(rig.verify(), 0);
}

#[test]
fn init_names_an_open_transaction_and_leaves_no_slot_when_interrupted() {
    let rig = Rig::bare();
    rig.pg.execute(&rig.cli("init --print").stdout);
    let mut blocker = rig.pg.client();
    blocker.batch_execute(&format!("begin; {}", rig.insert_sql(1))).unwrap();
    let pid: i32 = blocker.query_one("select pg_backend_pid()", &[]).unwrap().get(0);
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let init = rig.spawn("init");
        init.until_logged(&format!("process {pid}"));
        init.process.signal(signal);
        assert_ne!(init.ends_within(PATIENCE).code, Some(0));
        rig.pg.until(&format!("({SLOTS}) = 0"));
    }
    let init = rig.spawn("init");
    init.until_logged("waiting for");
    blocker.batch_execute("commit").unwrap();
    init.ends_within(PATIENCE).exits(0);
    rig.catch_up();
    assert_eq!(
        rig.verify(),
        0,
        "a row that commits while the slot is made is not in the slot, and is sent from the table"
    );
}

#[test]
fn whatever_would_skip_rows_is_refused_by_name() {
    let mut rig = Rig::bare();
    rig.pg.execute(&rig.cli("init --print").stdout);
    let mut publications = vec![
        ("for table outbox_messages with (publish = 'update')", "does not publish inserts"),
        ("", "does not include table"),
    ];
    if postgres_version() >= 15 {
        publications.push(("for table outbox_messages where (seq > 5)", "row filter"));
        publications.push((
            "for table outbox_messages (seq, id, topic, payload, dedup_key, headers)",
            r#"leaves out "partition_key""#,
        ));
    }
    for (definition, complaint) in publications {
        rig.pg.execute(&format!("drop publication outbox_relay; create publication outbox_relay {definition}"));
        rig.cli("init").exits(1).says(complaint);
    }
    rig.pg.execute("drop publication outbox_relay; alter table outbox_messages set unlogged");
    rig.cli("init").exits(1).says("unlogged").says("set logged");
    rig.pg.execute("alter table outbox_messages set logged; select");
    rig.pg.execute("select pg_create_logical_replication_slot('outbox_relay', 'pgoutput', false, true)");
    rig.cli("init").exits(1).says("two_phase");
    rig.pg.execute("select pg_drop_replication_slot('outbox_relay')");
    rig.pg.execute("alter table outbox_messages enable row level security; create role app login replication in role pg_read_all_data");
    rig.set("postgres.url", rig.pg.url().replace("postgres@", "app@"));
    rig.cli("init").exits(1).says("row-level security");
    assert_eq!(rig.pg.value(SLOTS), "0");
}

#[test]
fn another_programs_slot_is_adopted_unchanged_and_its_other_tables_are_ignored() {
    let mut rig = Rig::new();
    rig.cli("drop --yes").exits(0);
    rig.insert(5);
    rig.pg.execute(
        "create table other (id int primary key, topic text, payload text); create publication theirs for all tables",
    );
    rig.pg.execute("select pg_create_logical_replication_slot('theirs', 'pgoutput')");
    rig.set("postgres.slot", "theirs");
    rig.insert(3);
    let publication = rig.pg.value("select xmin, * from pg_publication");
    rig.cli("init").exits(0).says("adopted");
    rig.pg.execute(&format!(
        "insert into other values (1, '{}', 'x'); update other set id = 2; truncate other",
        rig.topic
    ));
    rig.pg.execute("update outbox_messages set headers = '{}'");
    rig.catch_up();
    assert_eq!(rig.verify_against(&rig.expected("seq > 5")), 0);
    rig.cli("drop --yes").exits(0);
    assert_eq!(rig.pg.value("select xmin, * from pg_publication"), publication);
}

#[test]
fn drop_retires_one_relay_and_leaves_the_outbox_and_other_relays() {
    let mut rig = Rig::new();
    rig.set("postgres.slot", "second").cli("init").exits(0);
    rig.insert(3);
    rig.cli("drop").exits(2).says("--yes");
    let relay = rig.start();
    rig.cli("drop --yes").exits(1).says("is active");
    relay.terminate();
    rig.cli("drop --yes").exits(0).says("dropped publication second");
    let left = "select slot_name::text from pg_replication_slots union all select pubname from pg_publication union all select slot from outbox_relay.slots";
    assert_eq!(rig.pg.rows(left), ["outbox_relay"; 3]);
    assert_eq!(rig.verify(), 0);
    rig.cli("run").exits(2);
}
