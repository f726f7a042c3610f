//! Settings that are kept in a repository, and migrations that are kept in the application's own tool.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

/// With these settings and nothing else: no server, no URL and no secret.
fn cli(settings: &str, arguments: &str) -> Finished {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("outbox-relay.toml"), settings).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_outbox-relay"));
    command.args(arguments.split(' ')).current_dir(folder.path()).env_clear();
    command.output().unwrap().into()
}

const SOUND: &str = r#"
    postgres = { password_file = "/absent/postgres", databases = ["tenant_*"], streaming = false }
    delivery.max_attempts = 7
    [kafka]
    brokers = ["a:9092"]
    password_file = "/absent/kafka"
    topic_group = [{ include = ["a.*"], partitions = 3, config = { retention.ms = 5 } }]
    [kafka.properties]
    security.protocol = "SASL_SSL"
    sasl.mechanism = "SCRAM-SHA-256"
    ssl.ca.location = "/absent/ca.pem"
    [[table]]
    name = "orders"
    header.version = 2
"#;

#[test]
fn the_schema_takes_what_the_parser_takes_and_the_chart_has_it() {
    let schema = cli("not even TOML", "settings-schema").exits(0).json();
    let (mut schemas, mut compiler) = (boon::Schemas::new(), boon::Compiler::new());
    compiler.add_resource("urn:settings", schema.clone()).unwrap();
    let index = compiler.compile("urn:settings", &mut schemas).unwrap();
    let transform = "[[router.transform]]\ntype = 'rename'\npattern = 'a'\nreplacement = 'b'";
    for (more, is_valid) in [
        ("", true),
        (transform, true),
        ("[log]\nlevel = 'loud'", false),
        ("[log]\nlevl = 'info'", false),
        ("[outbox]\nlsn_header = 3", false),
        ("[[table]]\nname = 'b'\ntopik = 'c'", false),
        ("[router]\nexpand = true", false),
        ("[[table]]\ntopic = 'c'", false),
        ("[registry]\nurl = 'http://r'\n[[table]]\nname = 'b'\nvalue_format = 'avro'", true),
        ("[registry]\nurl = 'http://r'\n[[table]]\nname = 'b'\nvalue_format = 'avr'", false),
        ("[[router.transform]]\ntype = 'shuffle'", false),
        ("[[router.transform]]\nnegate = true", false),
    ] {
        let text = format!("{SOUND}\n{more}");
        let document = json!(text.parse::<toml::Table>().unwrap());
        assert_eq!(schemas.validate(&document, index).is_ok(), is_valid, "{more}");
        cli(&text, "check --offline").exits(if is_valid { 0 } else { 2 });
    }
    assert!(
        schema["properties"]["postgres"]["properties"]["on_gap"]["description"]
            .as_str()
            .unwrap()
            .contains("from a gap")
    );
    let shipped: Value =
        serde_json::from_str(include_str!("../../deploy/helm/outbox-relay/settings.schema.json")).unwrap();
    assert!(shipped == schema, "run: cargo run -- settings-schema > deploy/helm/outbox-relay/settings.schema.json");
}

#[test]
fn an_offline_check_needs_no_secret_and_gives_every_fault_as_json() {
    cli(SOUND, "check --offline").exits(0).says("DATABASE_URL").says("kafka.password_file").says("ssl.ca.location");
    cli("[outbox]", "check --offline").exits(0).says("KAFKA_BROKERS, which is not set");
    let faulty = r#"
        postgres = { on_gap = "skip", slott = "a", password_file = "a", password_command = "b" }
        delivery.max_attempts = 0
        kafka = { brokers = "a:1", properties = { compresion.type = "lz4", linger.ms = "soon" } }
        lgo.level = "info"
        table = [{ name = "a", topik = "b", value_format = "avro" }, { name = "c", read_back = 3 }, { key = "(" }, { name = "a" }, { name = 5 }]
        router.transform = [{ type = "rename" }, { type = "shuffle" }]
    "#;
    let report = cli(faulty, "check --offline --json").exits(2).json();
    let checks = report["checks"].as_array().unwrap().iter().filter(|check| check["status"] == "fail");
    let faults: Vec<&str> = checks.map(|check| check["detail"].as_str().unwrap()).collect();
    let expected = [
        "postgres.on_gap",
        "postgres.slott",
        "not both",
        "max_attempts",
        "compresion.type",
        "linger.ms",
        "lgo.level",
        "number 1: unknown setting topik",
        "number 2: read_back",
        "number 3: name is not set",
        "number 3: key",
        "table a has two",
        "registry.url is not set",
        "number 5: name",
        "number 1: pattern is not set",
        "number 2: type",
    ];
    assert!(expected.iter().all(|words| faults.iter().any(|fault| fault.contains(words))), "{faults:#?}");
    assert_eq!(faults.len(), expected.len(), "{faults:#?}");
    for (settings, arguments) in [("[", "check --offline --json"), (faulty, "check --json"), ("", "check --json")] {
        assert_eq!(cli(settings, arguments).exits(2).json()["ok"], false);
    }
}

#[test]
fn an_upgrade_script_has_only_the_later_migrations_and_refuses_an_older_schema() {
    let rig = Rig::bare();
    let whole = rig.cli("init --print").exits(0).stdout;
    let (earlier, _) = whole
        .split_once("do $migration$ begin if not exists (select from outbox_relay.migrations where version = 15)")
        .unwrap();
    rig.pg.execute(earlier);
    rig.cli("status").exits(2).says("at version 14");
    let too_late = rig.cli("init --print --from-version 15").exits(0).stdout;
    let refusal = rig.pg.client().batch_execute(&too_late).unwrap_err();
    assert!(refusal.as_db_error().unwrap().message().contains("older than version 15"));
    let upgrade =
        rig.cli("init --print --from-version 14").exits(0).never_says("values (14)").never_says("create publication");
    for _ in 0..2 {
        rig.pg.execute(&upgrade.stdout);
    }
    rig.cli("init").exits(0).never_says("brought schema");
    rig.cli("init --print --from-version 999").exits(2).says("select max(version)");
    rig.cli("init --print --from-version 0").exits(2).says("leave out --from-version");
    let latest = rig.pg.rows("select max(version) from outbox_relay.migrations").remove(0);
    rig.pg.execute(&rig.cli(&format!("init --print --from-version {latest}")).exits(0).says("only checks").stdout);
}

#[test]
fn what_pasting_leaves_in_a_file_is_named() {
    for (text, cause) in [
        ("postgres.slot = \u{201c}shop\u{201d}", "curly quote"),
        ("postgres.slot\u{a0}= 'shop'", "no-break space"),
        ("```toml\npostgres.slot = 'shop'\n```", "code fence"),
        ("[[table]]\nname = 'a'\ntopic = \"\u{2018}orders\u{2019}\"", "topic: the SQL has a curly quote"),
    ] {
        cli(text, "check --offline").exits(2).says(cause).never_says("shop");
    }
    cli("[[table]]\nname = 'a'\nkey = \"'it\u{2019}s'\"", "check --offline").exits(0);
    for (text, cause) in [
        (
            "{\n\"database.password\": \u{201c}hunter2\u{201d}}",
            "line 2 is not valid JSON: expected value. The line has a curly",
        ),
        ("{\"database.password\": \"hunter2\",}", "trailing comma"),
        ("```json\n{}\n```", "code fence"),
        ("// The shop\n{}", "nothing before its first {"),
        ("connector.class=\"io.debezium.connector.postgresql.PostgresConnector\"", "has quotes in it"),
        ("\n", "the file is empty"),
    ] {
        cli(text, "import-debezium outbox-relay.toml").exits(2).says(cause).never_says("hunter2");
    }
}

/// Runs the unit's own commands, with its paths moved. Nothing here is systemd itself.
#[test]
fn the_units_reload_takes_an_edit_names_what_needs_a_restart_and_refuses_a_mistake() {
    let mut rig = Rig::new();
    let source = rig.rewrite();
    let folder = source.parent().unwrap().to_str().unwrap().to_owned();
    let unit = include_str!("../../deploy/systemd/outbox-relay.service")
        .replace("/etc/outbox-relay/outbox-relay.toml", source.to_str().unwrap())
        .replace("/run/outbox-relay", &folder)
        .replace("/usr/local/bin/outbox-relay", env!("CARGO_BIN_EXE_outbox-relay"));
    let commands = |rig: &Rig, key: &str, start: &str| {
        let lines = unit.lines().filter_map(|line| line.strip_prefix(key)).map(|line| line.trim_start_matches('+'));
        let mut shell = rig.program("sh");
        shell.args(["-c", &format!("{start} {}", lines.collect::<Vec<_>>().join(" && "))]);
        shell
    };
    Rig::finish(commands(&rig, "ExecStartPre=", "")).exits(0);
    let relay = rig.spawn_command(commands(&rig, "ExecStart=", "exec"));
    relay.until("streaming");
    let reload = |rig: &Rig| {
        rig.rewrite();
        Rig::finish(commands(rig, "ExecReload=", &format!("MAINPID={};", relay.process.id())))
    };
    reload(rig.set("outbox.denied_topic", "a")).exits(2).says("Did you mean outbox.denied_topics?");

    let topic = rig.topic.clone();
    reload(rig.unset("outbox.denied_topic").set("outbox.denied_topics", topic).set("delivery.max_attempts", 9))
        .exits(0);
    relay.until_logged("until then their old values apply: delivery.max_attempts\n");
    eventually("the new list applies", || {
        rig.insert(1);
        !rig.letters().is_empty()
    });
    relay.terminate().never_says("starts over").never_says("is back").never_says("interruption");
}
