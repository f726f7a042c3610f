use super::environment::Env;
use super::postgres::conninfo;
use super::*;
use crate::error::Error;
use crate::raw_settings::RawSettings;

fn load(toml: &str, env: &[(&str, &str)]) -> Result<Settings, Error> {
    let env: Env = env.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    let mut raw = RawSettings::from_toml(toml)?;
    raw.overlay(&env);
    Settings::from_raw(raw, &env).map(|(settings, _)| settings)
}

fn complaint(toml: &str) -> String {
    load(toml, &[]).unwrap_err().to_string()
}

fn target(text: &str, env: &[(&str, &str)]) -> Result<Target, String> {
    Target::resolve(text, &env.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect())
}

#[test]
fn the_prefixed_variable_beats_the_short_one_which_beats_the_file() {
    let brokers = |env| load("kafka.brokers = ['a:1', 'b:2']", env).unwrap().kafka.brokers.unwrap();
    assert_eq!(brokers(&[]), "a:1,b:2");
    assert_eq!(brokers(&[("KAFKA_BROKERS", "c:3, d:4")]), "c:3,d:4");
    assert_eq!(brokers(&[("KAFKA_BROKERS", "c:3"), ("OUTBOX_RELAY_KAFKA__BROKERS", "e:5")]), "e:5");
}

#[test]
fn variables_give_numbers_flags_lists_and_nested_keys() {
    let env = [
        ("OUTBOX_RELAY_DELIVERY__MAX_ATTEMPTS", "7"),
        ("OUTBOX_RELAY_OUTBOX__LSN_HEADER", "true"),
        ("OUTBOX_RELAY_OUTBOX__TABLES", r#"a, "x,y".b"#),
        ("OUTBOX_RELAY_OUTBOX__ALLOWED_TOPICS", r#"["a.*", "b"]"#),
        ("OUTBOX_RELAY_KAFKA__PROPERTIES__SASL_PASSWORD", "007"),
        ("OUTBOX_RELAY_POSTGRES__SLOT", "123"),
        ("OUTBOX_RELAY_SERVICE_HOST", "set by Kubernetes"),
    ];
    let settings = load("", &env).unwrap();
    assert_eq!((settings.limits.max_attempts, settings.rules.lsn_header), (7, true));
    assert_eq!(settings.tables.iter().map(ToString::to_string).collect::<Vec<_>>(), ["a", r#""x,y".b"#]);
    assert_eq!(settings.rules.allowed_topics.len(), 2);
    assert_eq!(settings.kafka.properties["sasl.password"].expose(), "007");
    assert_eq!(settings.publication, "123");
}

#[test]
fn a_mistake_names_its_key_or_its_line() {
    assert!(complaint("[delivery]\nmax_atempts = 1").contains("Did you mean delivery.max_attempts?"));
    assert!(complaint("[postgres]\nbrokers = 'a'").contains("Did you mean kafka.brokers?"));
    assert!(complaint("[postgress]").contains("unknown setting postgress"));
    assert!(complaint("[delivery]\nmax_attempts = 0").starts_with("delivery.max_attempts: expected"));
    assert!(complaint("[postgres]\non_gap = 'skip'").contains(r#"expected "stop" or "resend""#));
    assert!(complaint("\n\n[outbox\n").starts_with("line 3"));
    let from_variable = load("", &[("OUTBOX_RELAY_HTTP__LISTN", "")]).unwrap_err().to_string();
    assert!(from_variable.contains("OUTBOX_RELAY_HTTP__LISTN") && from_variable.contains("http.listen"));
    assert!(load("[outbox.columns]\n[kafka.properties]\n[http]", &[]).is_ok());
}

#[test]
fn a_variable_that_is_nearly_a_setting_is_refused_with_its_spelling() {
    let complaint = |name: &str| load("", &[(name, "hunter2")]).expect_err(name).to_string();
    for name in [
        "OUTBOX_RELAY_KAFKA_PROPERTIES_SECURITY_PROTOCOL",
        "OUTBOX_RELAY_KAFKA_PROPERTIES__SECURITY_PROTOCOL",
        "OUTBOX_RELAY_KAFKA__PROPERTIES_SECURITY_PROTOCOL",
        "OUTBOX_RELAY_KAFKA_PROPERTY_SECURITY_PROTOCOL",
        "OUTBOX_RELAY_KAKFA_PROPERTEIS_SECURITY_PROTOCOL",
        "OUTBOX_RELAY_KAFKA_SECURITY_PROTOCOL",
        "OUTBOX_RELAY_PROPERTIES_SECURITY_PROTOCOL",
        "OUTBOX_RELAY_SECURITY_PROTOCOL",
        "outbox_relay_kafka__properties__security_protocol",
        "outbox-relay.kafka.properties.security.protocol",
        "OUTBOXRELAY_KAFKA__PROPERTIES__SECURITY_PROTOCOL",
        "OUTBOX__RELAY__KAFKA__PROPERTIES__SECURITY_PROTOCOL",
        "OUTBX_RELY_KAFKA__PROPERTIES__SECURITY_PROTOCOL",
        "OUTBOX_KAFKA__PROPERTIES__SECURITY_PROTOCOL",
        "RELAY_KAFKA__PROPERTIES__SECURITY_PROTOCOL",
    ] {
        let said = complaint(name);
        assert!(said.contains(name) && said.contains("OUTBOX_RELAY_KAFKA__PROPERTIES__SECURITY_PROTOCOL"), "{said}");
        assert!(!said.contains("hunter2"));
    }
    for name in ["OUTBOX_RELAY_POSTGRES_SSLMODE", "OUTBOX_RELAY_KAFKA_TLS", "OUTBOX_RELAY_TABLE_ONLY"] {
        assert!(complaint(name).contains(name));
    }
    let (_, keys) = Settings::from_raw(RawSettings::default(), &Env::new()).unwrap();
    for key in keys.iter().filter(|key| key.contains('.')) {
        let right = format!("OUTBOX_RELAY_{}", key.replace('.', "__").to_uppercase());
        for name in [right.replace("__", "_"), right.to_lowercase(), right.replacen("RELAY_", "RELAY", 1)] {
            assert!(complaint(&name).contains(&right), "{name}");
        }
    }
}

#[test]
fn the_variables_of_kubernetes_and_of_other_programs_stop_nothing() {
    let mut env =
        ["OUTBOX_RELAY_VERSION", "OUTBOX_RELAY_IMAGE", "OUTBOX_REPLAY_KAFKA_TOPIC", "KAFKA_SECURITY_PROTOCOL"]
            .map(|name| (name.to_owned(), "1"))
            .to_vec();
    for service in ["", "_KAFKA", "_POSTGRES", "_KAFKA_SSL", "_HTTP", "_REGISTRY", "_A__B"] {
        for (ending, value) in [
            ("SERVICE_HOST", "10.0.0.1"),
            ("SERVICE_PORT", "9090"),
            ("SERVICE_PORT_METRICS", "9090"),
            ("PORT", "tcp://10.0.0.1:9090"),
            ("PORT_9090_TCP", "tcp://10.0.0.1:9090"),
            ("PORT_9090_TCP_PROTO", "tcp"),
            ("PORT_9090_TCP_PORT", "9090"),
            ("PORT_9090_TCP_ADDR", "10.0.0.1"),
        ] {
            env.push((format!("OUTBOX_RELAY{service}_{ending}"), value));
        }
    }
    load("", &env.iter().map(|(name, value)| (name.as_str(), *value)).collect::<Vec<_>>()).unwrap();
}

#[test]
fn a_block_names_its_table_and_a_mistake_in_one_names_both() {
    let tables = |toml| load(toml, &[]).unwrap().tables.iter().map(ToString::to_string).collect::<Vec<_>>();
    assert_eq!(tables("[[table]]\nname = 'a.b'"), ["a.b"]);
    assert_eq!(tables("outbox.tables = 'c, d'\n[[table]]\nname = 'e'\n[[table]]\nname = 'c'"), ["c", "d", "e"]);
    assert!(complaint("[table]\nname = 'a'").contains("[[table]]"));
    assert!(complaint("[[table]]\ntopic = 'a'").contains("number 1: name is not set"));
    assert!(complaint("[[table]]\nname = 'a'\n[[table]]\nname = 'a'").contains("two [[table]] blocks"));
    assert!(complaint("[[table]]\nname = 'a'\nkey = ''").starts_with("table a: key: expected"));
}

#[test]
fn properties_that_weaken_the_promise_are_refused_under_every_name() {
    let weakening = [
        "acks = 1",
        "request.required.acks = 0",
        "'topic.acks' = 1",
        "topic.request.required.acks = 1",
        "enable.idempotence = false",
        "message.timeout.ms = 5000",
        "delivery.timeout.ms = 5000",
        "retries = 0",
        "transactional.id = 'x'",
        "test.mock.num.brokers = 1",
        "topic.blacklist = 'a.*'",
        "api.version.request = false",
        "log.connection.close = false",
        "log.queue = false",
        "enabled_events = 0",
        "topic.auto.offset.reset = 'latest'",
    ];
    for line in weakening {
        let name = line.split(' ').next().unwrap().trim_matches('\'');
        assert!(complaint(&format!("[kafka.properties]\n{line}")).starts_with(&format!("kafka.properties.{name}:")));
    }
    let harmless =
        load("[kafka.properties]\nacks = 'all'\nqueue.buffering.max.ms = 0.5", &[]).unwrap().kafka.properties;
    assert_eq!(
        harmless.iter().map(|(name, value)| (name.as_str(), value.expose())).collect::<Vec<_>>(),
        [("linger.ms", "0.5")]
    );
}

#[test]
fn no_secret_shows_in_an_error_or_in_debug_text() {
    let files = [
        "postgres.url = 'postgres://u:hunter2@h/d'\nkafka.properties.sasl.password = 'hunter2'",
        "postgres.url = 'host=h password=hunter2 sslpassword=hunter2'\npostgres.password_command = 'echo hunter2'",
        "postgres.url = 'postgres://u:hunter2/x@h/d'",
        "postgres.url = 'postgres://u:12/hunter2@h/d'",
        "postgres.url = 'postgres://u:x@hunter2@h/d'",
        "postgres.url = 'postgres://u:hunter2@h:port/d'",
        "postgres.url = 'password=a hunter2=b'",
        "postgres.url = 'mysql://u:hunter2@h/d'",
        "postgres.url = \"postgres://u:hunter2@h/d",
        "kafka.properties.sasl.password = hunter2",
        "kafka.brokers = 'u:hunter2@h:9092'",
    ];
    for file in files {
        assert!(!format!("{:?}", load(file, &[])).contains("hunter2"), "{file}");
    }
}

#[test]
fn urls_and_keyword_strings_say_the_same() {
    let url = target("postgresql://a%40b:p%2Fq'@one:1,[::1]:2,three/my%20db?sslmode=require&application_name=x", &[])
        .unwrap();
    let keywords = target(
        r"host=one,::1,three port = 1,2, user=a@b password='p/q\'' dbname=my\ db sslmode=require application_name=x",
        &[],
    );
    assert_eq!(format!("{url:?}"), format!("{:?}", keywords.as_ref().unwrap()));
    assert_eq!(url.password, keywords.unwrap().password);
    assert_eq!(
        url.hosts.iter().map(|host| (host.name.as_str(), host.port)).collect::<Vec<_>>(),
        [("one", 1), ("::1", 2), ("three", 5432)]
    );
    assert_eq!((url.user.as_str(), url.database.as_str(), url.password.unwrap().expose()), ("a@b", "my db", "p/q'"));
}

#[test]
fn pg_variables_fill_in_what_the_string_leaves_out() {
    let env = [("PGHOST", "/run/pg"), ("PGPORT", "6"), ("PGUSER", "env"), ("PGSSLROOTCERT", "system")];
    let found = target("postgres://given@/", &env).unwrap();
    assert_eq!((found.hosts[0].name.as_str(), found.hosts[0].port), ("/run/pg", 6));
    assert_eq!((found.user.as_str(), found.database.as_str(), found.tls.mode), ("given", "given", SslMode::VerifyFull));
    assert!(target("sslmode=require", &env).unwrap_err().contains("verify-full"));
    assert!(target("sslmod=require", &[]).unwrap_err().contains("did you mean sslmode"));
}

#[test]
fn the_password_file_takes_the_first_line_that_matches() {
    let file = "# h:1:d:u:comment\nh:2:*:u:other-port\nh:*:d\\:b:u:a\\:b\\\\\n*:*:*:*:fallback";
    assert_eq!(conninfo::password_from_file(file, ["h", "1", "d:b", "u"]).unwrap(), r"a:b\");
    assert_eq!(conninfo::password_from_file(file, ["h", "1", "d", "u"]).unwrap(), "fallback");
}

#[test]
fn any_connection_string_gives_a_target_or_an_error() {
    crate::seeded::check(r"(postgres://)?([a-c@:/?&=,%\[\]' \\é0-9]|host|port|%ff){0,20}", |text| {
        assert!(target(&text, &[]).map_or_else(|problem| !problem.is_empty(), |target| !target.hosts.is_empty()));
    });
}

#[test]
fn the_reference_lists_every_setting_with_its_true_default() {
    let (defaults, mut keys) = Settings::from_raw(RawSettings::default(), &Env::new()).unwrap();
    let rows =
        include_str!("../../docs/settings.md").lines().filter_map(|line| line.strip_prefix("| `")?.split_once("` | "));
    let mut documented = Vec::new();
    for (key, rest) in rows.filter(|(key, _)| key.contains('.')) {
        documented.push(key.to_owned());
        if let Some((default, _)) = rest.strip_prefix('`').and_then(|rest| rest.split_once("` |")) {
            assert_eq!(
                format!("{:?}", load(&format!("{key} = {default}"), &[]).unwrap()),
                format!("{defaults:?}"),
                "{key}"
            );
        }
    }
    keys.retain(|key| key != "table" && !key.starts_with("registry.key."));
    keys.sort();
    documented.sort();
    assert_eq!(documented, keys);
}
