use super::*;
use crate::config::Settings;
use crate::raw_settings::FILL_IN;

const BASE: &str = "connector.class=io.debezium.connector.postgresql.PostgresConnector
plugin.name=pgoutput
database.hostname=db
database.port=5432
table.include.list=public.outbox
transforms=o
transforms.o.type=io.debezium.transforms.outbox.EventRouter
transforms.o.table.expand.json.payload=true
";

fn imported(connector: &str, worker: Option<&str>) -> Result<String, String> {
    let worker = worker.map(|text| resources::parse(text, "KafkaConnect")).transpose()?;
    import(resources::parse(connector, "KafkaConnector")?, worker)
        .map(|imported| imported.toml)
        .map_err(|error| error.to_string())
}

#[test]
fn every_form_of_a_connector_gives_the_same_settings() {
    let options = r#""plugin.name": "pgoutput", "database.hostname": "db", "database.port": 5432, "table.include.list": "public\\.outbox",
        "transforms": "o", "transforms.o.type": "io.debezium.transforms.outbox.EventRouter", "transforms.o.table.expand.json.payload": true"#;
    let class = "io.debezium.connector.postgresql.PostgresConnector";
    let bare = format!(r#"{{"connector.class": "{class}", {options}}}"#);
    let strimzi =
        format!("kind: Secret\n---\nkind: KafkaConnector\nspec:\n  class: {class}\n  config: {{{options}}}\n");
    for form in [format!(r#"{{"name": "n", "config": {bare}}}"#), bare, strimzi] {
        assert_eq!(imported(&form, None).unwrap(), imported(BASE, None).unwrap());
    }
    for line in [r#"slot = "debezium""#, r#"publication = "dbz_publication""#, "schema = true", "expand_json = true"] {
        assert!(imported(BASE, None).unwrap().lines().any(|found| found == line), "{line}");
    }
}

#[test]
fn secrets_and_provider_references_become_pointers_to_the_environment() {
    let connector =
        format!("{BASE}database.password=hunter2\ndatabase.user=${{file:/hunter2:user}}\nslot.name=${{env:hunter2}}");
    let worker = "bootstrap.servers=a:1\nproducer.ssl.key.password=hunter2\nproducer.ssl.keystore.password=hunter2\n\
        producer.sasl.mechanism=PLAIN\nproducer.sasl.jaas.config=x.PlainLoginModule required username=\"app\" password=\"hunter2\";";
    let toml = imported(&connector, Some(worker)).unwrap();
    assert!(!toml.contains("hunter2"), "{toml}");
    for pointer in [
        "PGPASSWORD",
        "PGUSER",
        "OUTBOX_RELAY_POSTGRES__SLOT",
        "OUTBOX_RELAY_KAFKA__PROPERTIES__SASL_PASSWORD",
        r#"sasl.username = "app""#,
    ] {
        assert!(toml.contains(pointer), "{pointer} is not in {toml}");
    }
}

#[test]
fn the_connector_overrides_the_worker() {
    let worker = "bootstrap.servers=a:1\nproducer.linger.ms=1\nproducer.acks=1\nkey.converter=org.apache.kafka.connect.storage.StringConverter\n\
        value.converter=org.apache.kafka.connect.json.JsonConverter\nvalue.converter.schemas.enable=false";
    let connector =
        format!("{BASE}producer.override.linger.ms=2\nvalue.converter=JsonConverter\nheartbeat.interval.ms=1");
    let toml = imported(&connector, Some(worker)).unwrap();
    let expected = [
        "brokers = \"a:1\"",
        "linger.ms = 2",
        "# acks is left out",
        "[router.key]\nencoding = \"string\"",
        "schema = true",
        "#   heartbeat.interval.ms",
    ];
    for text in &expected {
        assert!(toml.contains(text), "{text} is not in {toml}");
    }
}

#[test]
fn each_option_that_would_change_the_records_is_named() {
    let lacking = [
        ("transforms=o,m\ntransforms.m.type=org.apache.kafka.connect.transforms.MaskField", "MaskField"),
        ("value.converter=io.confluent.connect.protobuf.ProtobufConverter", "ProtobufConverter"),
        ("column.mask.with.3.chars=public.outbox.payload", "column.mask.with.3.chars"),
        ("value.converter=io.confluent.connect.avro.AvroConverter", "schema.registry.url"),
        ("time.precision.mode=isostring", "time.precision.mode"),
        ("transforms.o.route.topic.regex=(?!x).*", "route.topic.regex"),
        ("producer.override.partitioner.class=my.Own", "partitioner.class"),
        ("skipped.operations=u,c", "skipped.operations"),
        ("transforms=", "EventRouter"),
    ];
    for (lines, named) in lacking {
        assert!(imported(&format!("{BASE}{lines}"), None).unwrap_err().contains(named), "{lines}");
    }
}

#[test]
fn text_from_the_connector_cannot_add_a_setting() {
    let toml =
        imported(&format!("{BASE}transforms.o.table.field.event.key=a\"\\n[http]\\nlisten = \"x"), None).unwrap();
    let table: toml::Table = toml.parse().unwrap();
    assert!(!table.contains_key("http"));
    assert_eq!(table["outbox"]["columns"]["key"].as_str(), Some("a\"\n[http]\nlisten = \"x"));
}

#[test]
fn yaml_that_would_fill_the_memory_or_the_stack_is_refused() {
    let aliases = format!("kind: KafkaConnector\na: &a [1]\nb: [{}]", "*a,".repeat(100));
    for yaml in [aliases, format!("kind: KafkaConnector\na:\n{}1", "- ".repeat(100_000))] {
        assert!(imported(&yaml, None).unwrap_err().contains("limits"));
    }
}

#[track_caller]
fn assert_imports(lines: &str, wanted: &[&str]) -> String {
    let toml = imported(&format!("{BASE}{lines}"), None).unwrap();
    for text in wanted {
        assert!(toml.contains(text), "{text} is not in {toml}");
    }
    toml
}

#[test]
fn a_table_that_never_reaches_the_router_is_left_out_unless_debezium_sends_its_changes() {
    let two = "topic.prefix=${P}\ntable.include.list=public.(outbox|beat)\npredicates=p\npredicates.p.type=org.apache.kafka.connect.transforms.predicates.TopicNameMatches\npredicates.p.pattern=${P}.public.beat\n";
    let kept_out = "transforms.o.predicate=p\ntransforms.o.negate=true\n";
    let filter = |options: &str| format!("transforms=f,o\ntransforms.f.{}", options.replace(' ', "\ntransforms.f."));
    for lines in [
        format!("{kept_out}heartbeat.action.query=update beat set at = now()"),
        filter("type=org.apache.kafka.connect.transforms.Filter predicate=p"),
        filter(
            "type=io.debezium.transforms.Filter language=jsr223.groovy condition=value.op=='c'&&value.source.table=='outbox'",
        ),
        filter(
            "type=io.confluent.connect.transforms.Filter$Value filter.type=exclude filter.condition=$[?(@.source.table=='beat')]",
        ),
    ] {
        let wanted = [r#"tables = ["public.outbox"]"#, "public.beat is left out"];
        let toml = assert_imports(&format!("{two}{lines}"), &wanted);
        assert!(!toml.contains("WARNING") && !toml.contains(FILL_IN), "{toml}");
        assert_eq!(toml.contains("if_table"), lines.starts_with("transforms=f"), "a filter stays: {toml}");
    }
    assert!(
        imported(&format!("{BASE}{two}{kept_out}"), None)
            .unwrap_err()
            .contains("keeps public.beat from the outbox router")
    );
    assert_imports(r"table.include.list=t_\\d{1,3}\\.outbox,a.b", &[r#"["a.b", '^t_\d{1,3}\.outbox']"#]);
}

#[test]
fn a_heartbeat_query_that_does_real_work_is_a_warning_with_what_replaces_it() {
    for (query, fix) in [
        ("DELETE FROM public.outbox WHERE at < now() - INTERVAL '5 days'", r#"outbox.retention = "5days""#),
        ("select 1; update outbox set done = true", "on_sent"),
    ] {
        assert_imports(&format!("heartbeat.action.query={query}"), &["will stop", fix]);
    }
    for query in ["SELECT pg_logical_emit_message(false, 'a', 'b');", "insert into dbz_heartbeat values (1)"] {
        assert!(!assert_imports(&format!("heartbeat.action.query={query}"), &[]).contains("WARNING"));
    }
}

#[test]
fn placeholders_of_shells_and_templates_are_references_and_a_patterns_groups_are_not() {
    for placeholder in ["${LOGIN}", "$LOGIN", "${login:-x}", "{{ .Values.login }}", "$(LOGIN)", "<login>"] {
        assert_imports(&format!("database.user={placeholder}"), &["PGUSER", "postgres://db:5432/"]);
    }
    let replacement =
        |text: &str, wanted| assert_imports(&format!("transforms.o.route.topic.replacement={text}"), &[wanted]);
    replacement("a.$${routedByValue}", r#""a.${routedByValue}""#);
    replacement("${STAGE}.${routedByValue}", "OUTBOX_RELAY_ROUTER__TOPIC_REPLACEMENT");
    let template = r#"{"connector.class": "PostgresConnector", "database.port": ${PORT}, "transforms": "o", "transforms.o.type": "ROUTER"}"#;
    assert!(imported(&template.replace("ROUTER", chain::ROUTER_CLASS), None).unwrap().contains("PGPORT"));
}

fn for_server() -> String {
    let line = |line: &str| format!("debezium.{}{line}\n", if line.starts_with("transforms") { "" } else { "source." });
    BASE.lines().map(line).collect()
}

#[test]
fn other_products_are_imported_with_their_own_defaults() {
    let server = for_server()
        + "debezium.format.key=simplestring\ndebezium.sink.kafka.producer.bootstrap.servers=a:1\ndebezium.sink.type=";
    let toml = imported(&format!("{server}kafka"), None).unwrap();
    for text in [
        "brokers = \"a:1\"",
        "key]\nencoding = \"string\"",
        "header]\nencoding = \"json\"\nschema = true",
        "expand_json",
    ] {
        assert!(toml.contains(text), "{text} is not in {toml}");
    }
    assert!(imported(&format!("{server}pubsub"), None).unwrap_err().contains("the sink is pubsub"));
    let hosted =
        "connector.class=PostgresCdcSourceV2\nplugin.name=pgoutput\noutput.data.format=AVRO\nkafka.api.secret=hunter2";
    let wanted = ["key]\nencoding = \"json\"\nschema = false", "OUTBOX_RELAY_REGISTRY__URL", "SASL_SSL"];
    let toml = assert_imports(hosted, &wanted);
    assert!(!toml.contains("hunter2") && !toml.contains("unknown"), "{toml}");
}

#[test]
fn an_avro_converters_options_become_the_registrys_and_its_secrets_stay_behind() {
    let options = "=io.confluent.connect.avro.AvroConverter .schema.registry.url=https://me:hunter2@r:8081,https://s .auto.register.schemas=false \
        .use.latest.version=true .value.subject.name.strategy=io.confluent.kafka.serializers.subject.TopicRecordNameStrategy \
        .basic.auth.user.info=me:hunter2 .schema.registry.ssl.truststore.location=/a;b.jks .schema.registry.ssl.truststore.password=hunter2";
    let lines: String = options.split_whitespace().map(|option| format!("value.converter{option}\n")).collect();
    let wanted = [
        "https://r:8081,https://s",
        "schema = \"latest\"",
        "{topic}-{record}",
        "REGISTRY__PASSWORD",
        "-keystore '/a;b.jks' > ca.pem",
    ];
    let toml = assert_imports(&lines, &wanted);
    assert!(!toml.contains("hunter2") && !toml.contains("unknown"), "{toml}");
}

#[test]
fn a_login_module_that_the_relay_lacks_gets_its_setting_and_an_unknown_option_is_called_so() {
    let login = "producer.override.sasl.mechanism=AWS_MSK_IAM\nproducer.override.sasl.jaas.config=software.amazon.msk.auth.iam.IAMLoginModule required;";
    assert_imports(login, &["kafka.oauth_token_command", "sasl.mechanism = \"OAUTHBEARER\""]);
    for option in ["snapshot.mod", "heartbeat.intervall.ms", "slot.nam"] {
        assert_refuses(
            &format!("{option}=1"),
            "",
            &format!("{option}: the relay has nothing like this option, or the option is unknown"),
        );
    }
    assert_imports("transforms.o.table.field.key=1", &["WARNING: option transforms.o.table.field.key is unknown"]);
}

#[test]
fn a_chain_without_a_router_is_refused_with_the_nearest_block() {
    let steps = [
        "ExtractNewRecordState",
        "ExtractTopic$Value field=To",
        "ValueToKey fields=who",
        "ExtractField$Key field=who",
        "ReplaceField$Value exclude=To",
    ];
    let step = |(n, step): (usize, &&str)| {
        format!("transforms.{n}.type={}\n", step.replace(' ', &format!("\ntransforms.{n}.")))
    };
    let lines: String = steps.iter().enumerate().map(step).collect();
    let refusal = imported(&format!("{BASE}transforms=0,1,2,3,4\n{lines}"), None).unwrap_err();
    let block =
        "[[table]]\nname = \"public.outbox\"\ntopic = '\"To\"'\nkey = \"who\"\nvalue = \"to_jsonb(outbox) - 'To'\"";
    assert!(refusal.ends_with(block), "{refusal}");
}

/// In `lines`, a semicolon between spaces parts two properties.
#[track_caller]
fn assert_refuses(lines: &str, worker: &str, wanted: &str) {
    let refusal = imported(&format!("{BASE}{}", lines.replace(" ; ", "\n")), Some(worker)).expect_err(lines);
    assert!(refusal.contains(wanted) && !refusal.contains("hunter2"), "{lines}: {refusal}");
}

#[test]
fn what_chooses_records_or_protects_them_is_refused_unless_it_is_translated() {
    for line in [
        "producer.override.value.serializer=com.acme.Encrypting",
        "producer.override.ssl.cipher.suites=TLS_AES_256_GCM_SHA384",
        "producer.override.ssl.enabled.protocols=TLSv1.3",
        "producer.override.ssl.truststore.type=PKCS11",
        "producer.override.partitioner.ignore.keys=${X}",
        "snapshot.select.statement.overrides=public.outbox",
        "snapshot.include.collection.list=public.other",
        "snapshot.mode=initial_only",
        "message.prefix.include.list=orders",
        "message.prefix.exclude.list=audit",
        "slot.stream.params=origin=none",
        "slot.drop.on.stop=true",
        "skipped.operations=${X}",
        "exactly.once.support=${X}",
        "database.sslmode=${X}",
        "database.sslmode=",
        "database.ssl=${X}",
        "database.sslkey=/client.p12",
        "database.sslfactory=org.postgresql.ssl.DefaultJavaSSLFactory",
        "database.gssEncMode=require",
        "database.requireAuth=scram-sha-256",
        "database.initial.statements=set role hunter2",
        "database.dbname=shop?ssl=true&password=hunter2",
        "heartbeat.action.query=select prune('hunter2')",
        "heartbeat.action.query=insert into outbox (payload) values ('tick')",
        "table.exclude.list=public.secret",
        "table.include.list=public.out.*+x",
        "schema.exclude.list=${X}",
        "transforms.o.table.field.event.payload.id=who",
        "connector.class=com.acme.PostgresConnector",
        "value.converter.rule.executors=encrypt",
    ] {
        assert_refuses(line, "", line.split('=').next().unwrap());
    }
    let step = |options: &str| format!("transforms=o,s ; transforms.s.{}", options.replace(' ', " ; transforms.s."));
    let sasl = "producer.override.security.protocol=SASL_SSL";
    let avro =
        "value.converter=io.confluent.connect.avro.AvroConverter ; value.converter.schema.registry.url=https://r";
    for (lines, wanted) in [
        (step("type=DropHeaders headers=${X}"), "placeholder"),
        (step("type=Filter negate=${X}"), "placeholder"),
        (step("type=HeaderFrom$Value fields=a headers=a operation=${X}"), "placeholder"),
        (step("type=HeaderToValue fields=a headers=__debezium.context.runId"), "own headers"),
        (step("type=io.debezium.transforms.Filter condition=false topic.regex=a"), "keeps tombstones"),
        ("topic.prefix=p ; schema.blacklist=public".to_owned(), "schema.blacklist"),
        ("column.mask.hash.SHA-256.with.salt.hunter2=public.outbox.payload".to_owned(), "column.mask.hash"),
        ("database.password=a ; hunter2".to_owned(), "line 10 is not a property"),
        (sasl.to_owned(), "Kerberos"),
        (format!("{avro} ; value.converter.schema.registry.ssl.cipher.suites=a"), "ssl.cipher.suites"),
        (format!("{avro} ; {} ; key.converter.basic.auth.user.info=hunter2", avro.replace("value.", "key.")), "one kind of login"),
        (
            "transforms=r,o ; transforms.r.type=io.debezium.transforms.ByLogicalTableRouter ; transforms.r.topic.regex=.* ; \
             transforms.r.topic.replacement=a ; transforms.o.table.fields.additional.placement=type:envelope"
                .to_owned(),
            "schema of the value's envelope",
        ),
    ] {
        assert_refuses(&lines, "", wanted);
    }
    for line in
        ["producer.interceptor.classes=a.B", "security.protocol=SSL", "security.providers=a.B", "future.option=hunter2"]
    {
        assert_refuses("", line, line.split('=').next().unwrap());
    }
}

#[test]
fn the_drivers_tls_options_mean_what_they_mean_to_it() {
    for (lines, query) in [
        ("database.ssl=true", "?sslmode=verify-full\""),
        ("driver.ssl=", "?sslmode=verify-full\""),
        ("database.ssl=false", "5432/\""),
        ("database.ssl=true\ndriver.sslmode=REQUIRE", "?sslmode=require\""),
        ("database.sslmode=verify-ca\ndriver.sslmode=disable", "?sslmode=verify-ca\""),
        ("database.channelBinding=require", "?channel_binding=require\""),
        ("database.hostname=one:1,two", "postgres://one:1,two:5432/"),
    ] {
        assert_imports(lines, &[query]);
    }
}

#[test]
fn settings_do_not_load_until_their_placeholders_are_filled_in() {
    for (line, variable, value) in [
        ("producer.override.security.protocol=${P}", "OUTBOX_RELAY_KAFKA__PROPERTIES__SECURITY_PROTOCOL", "SSL"),
        (
            "producer.override.security.protocol=SSL\nproducer.override.ssl.truststore.location=/a.jks",
            "OUTBOX_RELAY_KAFKA__PROPERTIES__SSL_CA_LOCATION",
            "/ca.pem",
        ),
        ("table.include.list=${T}", "OUTBOX_RELAY_OUTBOX__TABLES", "a.b"),
        ("transforms.o.route.topic.replacement=${STAGE}.x", "OUTBOX_RELAY_ROUTER__TOPIC_REPLACEMENT", "a.x"),
    ] {
        let toml = assert_imports(line, &[variable]);
        let refusal = Settings::check_toml(&toml, &Default::default()).unwrap_err().one_line();
        assert!(refusal.contains("to be filled in"), "{refusal}");
        Settings::check_toml(&toml, &[(variable.to_owned(), value.to_owned())].into()).unwrap();
    }
}

#[test]
fn no_form_of_a_jaas_line_or_a_url_gives_its_password_away() {
    let login = "producer.override.security.protocol=SASL_SSL\nproducer.override.sasl.mechanism=PLAIN\n\
        producer.override.sasl.jaas.config=x.PlainLoginModule required ";
    for (options, is_named) in [
        (r"username=app\tpassword=hunter2;", true),
        (r"username=app\npassword=hunter2;", true),
        (r#"password="a username=hunter2" username = 'app';"#, true),
        (r#"password="\\" username=\\"hunter2" username=app"#, true),
        ("username=app,password=hunter2;", false),
        ("username=app/*hunter2*/ password=a;", false),
        ("username= password=hunter2;", false),
        (r#"username="app password=hunter2;"#, false),
    ] {
        let toml = assert_imports(&format!("{login}{options}"), &["SASL_PASSWORD"]);
        assert!(!toml.contains("hunter2"), "{toml}");
        assert_eq!(toml.contains(r#"sasl.username = "app""#), is_named, "{options}");
    }
    for url in ["https://me:1,hunter2@r", "https://me:a/hunter2@r", "https://me:a@hunter2@r", "https://r/?key=hunter2"]
    {
        let lines = format!(
            "value.converter=io.confluent.connect.avro.AvroConverter\nvalue.converter.schema.registry.url={url}"
        );
        assert!(!assert_imports(&lines, &[]).contains("hunter2"), "{url}");
    }
    let oauth = login.replace("PLAIN", "OAUTHBEARER").replace("Plain", "OAuthBearer")
        + "clientId=app clientSecret=hunter2;\nproducer.override.sasl.oauthbearer.token.endpoint.url=https://idp/token";
    assert!(!assert_imports(&oauth, &["client.id = \"app\"", "https://idp/token"]).contains("hunter2"));
}

#[test]
fn a_strimzi_worker_brings_its_tls_and_its_login() {
    let worker = |spec: &str| {
        imported(BASE, Some(&format!("kind: KafkaConnect\nspec: {{bootstrapServers: 'a:1', replicas: 3, {spec}}}")))
    };
    let trusted = "tls: {trustedCertificates: [{secretName: ca, certificate: ca.crt}]}";
    let authority = format!("ssl.ca.location = \"{FILL_IN}\"");
    for (spec, wanted) in [
        ("tls: {}".to_owned(), vec!["protocol = \"SSL\""]),
        ("authentication: {type: plain, username: app}".to_owned(), vec!["\"SASL_PLAINTEXT\"", "\"PLAIN\""]),
        (
            format!(
                "{trusted}, authentication: {{type: scram-sha-512, username: app}}, config: {{producer.security.protocol: PLAINTEXT}}"
            ),
            vec!["\"SASL_SSL\"", "\"SCRAM-SHA-512\"", "sasl.username = \"app\"", "SASL_PASSWORD", &authority],
        ),
        (format!("{trusted}, authentication: {{type: tls}}"), vec!["\"SSL\"", "SSL_KEY_LOCATION", &authority]),
        (
            "tls: {}, authentication: {type: custom, sasl: true, config: {sasl.mechanism: AWS_MSK_IAM}}".to_owned(),
            vec!["\"SASL_SSL\"", "kafka.oauth_token_command"],
        ),
    ] {
        let toml = worker(&spec).unwrap();
        assert!(wanted.iter().all(|text| toml.contains(text)), "{wanted:?} is not in {toml}");
    }
    for (spec, wanted) in [
        ("tracing: {type: opentelemetry}", "spec.tracing"),
        ("authentication: {type: future}", "spec.authentication.type"),
        ("jvmOptions: {javaSystemProperties: [{name: javax.net.ssl.trustStore}]}", "javaSystemProperties"),
    ] {
        assert!(worker(spec).unwrap_err().contains(wanted), "{spec}");
    }

    let config = format!("{{transforms: o, transforms.o.type: {}}}", chain::ROUTER_CLASS);
    let both = format!(
        "kind: KafkaConnect\nspec: {{tls: {{}}}}\n---\nkind: KafkaConnector\nspec: {{class: PostgresConnector, config: {config}}}"
    );
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, both).unwrap();
    assert!(import_files(file.path(), None).unwrap().toml.contains("protocol = \"SSL\""));
}

#[test]
fn only_what_debezium_server_reads_counts_in_its_file() {
    let server = |lines: &str| imported(&format!("{}debezium.sink.type=kafka\n{lines}", for_server()), None);
    let profiles = "%prod.debezium.source.table.include.list=a.b\n%dev.debezium.source.table.include.list=c.d\nquarkus.log.level=INFO";
    assert!(server(profiles).unwrap().contains(r#"tables = ["a.b"]"#));
    for line in [
        "quarkus.profile=staging",
        "%staging.debezium.sink.kafka.producer.security.protocol=SSL",
        "quarkus.config.locations=/more.properties",
        "quarkus.debezium.table.include.list=a.b",
        "schema.include.list=a",
        "debezium.source.producer.override.security.protocol=PLAINTEXT",
    ] {
        assert!(server(line).unwrap_err().contains(line.split('=').next().unwrap()), "{line}");
    }
    assert!(
        server("debezium.sink.kafka.producer.value.serializer=a.Encrypting").unwrap_err().contains("value.serializer")
    );
}

#[test]
fn a_table_that_reaches_the_router_is_left_out_only_if_the_query_shows_it_to_be_the_heartbeats() {
    for (table, query, is_kept) in [
        (
            "heartbeat",
            "insert into heartbeat (id, at) values (1, now()) on conflict (id) do update set at = now()",
            false,
        ),
        ("heartbeat", "update public.heartbeat set at = now()", false),
        ("heartbeat_events", "", true),
        ("heartbeat_events", "update heartbeat_events set done = true", true),
        ("device_heartbeat_outbox", "update device_heartbeat_outbox set at = now()", true),
    ] {
        let lines = format!("table.include.list=public.outbox,public.{table}\nheartbeat.action.query={query}");
        assert_eq!(assert_imports(&lines, &[]).contains(&format!("\"public.{table}\"]")), is_kept, "{query}");
    }
}
