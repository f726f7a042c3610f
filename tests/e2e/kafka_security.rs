//! TLS, SASL, ACLs and compression, against real listeners.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use crate::support::*;

struct Secured {
    rig: Rig,
    certificates: Certificates,
    tls_port: u16,
    sasl_port: u16,
    /// OAUTHBEARER without TLS.
    clear_port: u16,
}

/// The plain listener, which the test itself uses, is a superuser's.
fn secured(further: &[&str]) -> Secured {
    let (certificates, tls_port, sasl_port, clear_port) = (Certificates::new(), free_port(), free_port(), free_port());
    certificates.issue("broker", "ca", "broker", Some("IP:127.0.0.1"));
    certificates.issue("client", "ca", "relay", None);
    let login = |mechanism: &str, module: &str, options: &str| {
        format!(
            "listener.name.sasl_ssl.{mechanism}.sasl.jaas.config=org.apache.kafka.common.security.{module}LoginModule required {options};"
        )
    };
    let oauth = login("oauthbearer", "oauthbearer.OAuthBearer", r#"unsecuredLoginStringClaim_sub="broker""#);
    let properties = [
        format!("listeners={{listeners}},SSL://127.0.0.1:{tls_port},SASL_SSL://127.0.0.1:{sasl_port},SASL_PLAINTEXT://127.0.0.1:{clear_port}"),
        "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL,SASL_PLAINTEXT:SASL_PLAINTEXT".to_owned(),
        format!("ssl.keystore.type=PEM\nssl.keystore.location={}", certificates.path("broker.pem")),
        format!(
            "ssl.truststore.type=PEM\nssl.truststore.location={}\nssl.client.auth=required",
            certificates.path("ca.crt")
        ),
        "sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER".to_owned(),
        login("plain", "plain.Plain", r#"user_relay="hunter2""#),
        login("scram-sha-256", "scram.Scram", ""),
        login("scram-sha-512", "scram.Scram", ""),
        oauth.replace("sasl_ssl", "sasl_plaintext"),
        oauth,
        "listener.name.sasl_plaintext.sasl.enabled.mechanisms=OAUTHBEARER".to_owned(),
    ];
    let properties: Vec<&str> = properties.iter().map(String::as_str).chain(further.iter().copied()).collect();
    let mut rig = Rig::on(Postgres::start(&[]), Kafka::start(1, &properties)).initialized();
    rig.set("kafka.properties.ssl.ca.location", certificates.path("ca.crt"));
    Secured { rig, certificates, tls_port, sasl_port, clear_port }
}

fn use_sasl(rig: &mut Rig, port: u16, mechanism: &str) {
    rig.set("kafka.brokers", format!("127.0.0.1:{port}")).set("kafka.properties.security.protocol", "SASL_SSL");
    rig.set("kafka.properties.sasl.mechanism", mechanism).set("kafka.properties.sasl.username", "relay");
    rig.set("kafka.properties.sasl.password", "hunter2");
}

fn administer(rig: &Rig, class: &str, arguments: &str) {
    let mut tool = rig.kafka.tool(class);
    tool.args(arguments.split(' '));
    Rig::finish(tool).exits(0);
}

#[test]
fn client_certificates_plain_and_scram_carry_events_and_wrong_credentials_are_named() {
    let Secured { mut rig, certificates, tls_port, sasl_port, .. } = secured(&[]);
    rig.set("kafka.brokers", format!("127.0.0.1:{tls_port}")).set("kafka.properties.security.protocol", "SSL");
    rig.cli("check").exits(1).says("kafka is unreachable");
    rig.set("kafka.properties.ssl.certificate.location", certificates.path("client.crt"));
    rig.set("kafka.properties.ssl.key.location", certificates.path("client.key")).insert(3);
    rig.catch_up();
    // The broker's certificate names only its address.
    let relay = rig.set("kafka.brokers", format!("localhost:{tls_port}")).spawn("run");
    relay.until_unready(seconds(30), "hostname mismatch");
    drop(relay);
    rig.set("kafka.properties.ssl.endpoint.identification.algorithm", "none");
    for (name, file) in [("ca", "ca.crt"), ("certificate", "client.crt"), ("key", "client.key")] {
        rig.unset(&format!("kafka.properties.ssl.{name}.location"));
        rig.set(&format!("kafka.properties.ssl.{name}.pem"), std::fs::read_to_string(certificates.path(file)).unwrap());
    }
    rig.insert(3);
    rig.catch_up().says("producing with the built-in client");
    for mechanism in ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] {
        if mechanism != "PLAIN" {
            administer(
                &rig,
                "org.apache.kafka.tools.ConfigCommand",
                &format!("--alter --user relay --add-config {mechanism}=[password=hunter2]"),
            );
        }
        use_sasl(&mut rig, sasl_port, mechanism);
        rig.insert(3);
        rig.catch_up();
    }
    assert_eq!(rig.verify(), 0);

    let idle = rig.set("kafka.properties.sasl.password", "hunter2-wrong").set("log.level", "debug").spawn("run");
    idle.until_unready(seconds(30), "kafka authentication failed");
    idle.terminate().never_says("hunter2");
    rig.cli("check").exits(1).says("authentication failed").never_says("hunter2");
}

#[test]
pub(crate) fn a_missing_acl_is_waited_for_and_write_on_the_topic_is_all_that_is_needed() {
    let acls =
        ["authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer", "super.users=User:ANONYMOUS"];
    let Secured { mut rig, sasl_port, certificates: _kept, .. } = secured(&acls);
    use_sasl(&mut rig, sasl_port, "PLAIN");
    let relay = rig.set("delivery.max_attempts", 1).spawn("run");
    rig.insert(50);
    relay.until_unready(seconds(30), "not authorized");
    rig.spawn("run").until_unready(seconds(30), "this standby could not deliver: kafka does not let the relay produce");
    for operation in ["Describe", "Write"] {
        relay.until_unready(seconds(30), "not authorized");
        let grant = format!("--add --allow-principal User:relay --operation {operation} --topic {}", rig.topic);
        administer(&rig, "org.apache.kafka.tools.AclCommand", &grant);
        throughout(seconds(3), "nothing is parked", || relay.metric("dead_letters_total") == 0.0);
    }
    rig.wait_until_confirmed();
    relay.until("streaming");
    assert_eq!(rig.verify(), 0);

    // A repair must know whether the topic is compacted.
    relay.terminate();
    let grant = format!("--add --allow-principal User:relay --operation Read --topic {}", rig.topic);
    administer(&rig, "org.apache.kafka.tools.AclCommand", &grant);
    rig.pg.execute("update outbox_messages set id = gen_random_uuid(), dedup_key = 'never sent' where seq = 1");
    rig.catch_up();
    rig.cli("verify --all --repair").exits(1).says("Allow DescribeConfigs").says("Nothing was sent");
    assert_eq!(rig.records().len(), 50);
}

/// An unsigned token, which the broker's test validator takes.
fn token(life_s: u64) -> String {
    let now_s = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let encode = |json: String| {
        openssl::base64::encode_block(json.as_bytes()).replace('+', "-").replace('/', "_").replace('=', "")
    };
    format!(
        "{}.{}.",
        encode(r#"{"alg":"none"}"#.to_owned()),
        encode(format!(r#"{{"sub":"relay","iat":{},"exp":{}}}"#, now_s - 5, now_s + life_s))
    )
}

/// Stands in for an identity provider, which knows the client `relay` by the secret `hunter2+`, form-encoded.
fn token_endpoint(certificates: &Certificates) -> String {
    let (acceptor, port) = (certificates.acceptor("broker").build(), free_port());
    let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
    let serve = move |stream: TcpStream| {
        let mut stream = BufReader::new(acceptor.accept(stream).ok()?);
        let head: Vec<String> =
            stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let mut form = vec![0; head.iter().find_map(|line| line.strip_prefix("content-length: "))?.parse().ok()?];
        stream.read_exact(&mut form).ok()?;
        let is_known = head[0].starts_with("POST /token/ ")
            && head.iter().any(|line| line == "authorization: Basic cmVsYXk6aHVudGVyMiUyQg==")
            && form == b"grant_type=client_credentials&scope=kafka%20write";
        let (status, answer) = if is_known {
            (200, serde_json::json!({ "access_token": token(3600) }))
        } else {
            (401, serde_json::json!({ "error": "invalid_client" }))
        };
        write!(stream.get_mut(), "HTTP/1.0 {status} -\r\n\r\n{answer}").ok()?;
        stream.get_mut().shutdown().ok()
    };
    std::thread::spawn(move || listener.incoming().flatten().filter_map(serve).count());
    format!("https://127.0.0.1:{port}/token/")
}

/// A port that leads to the broker, and what clients have said through it.
fn tap(broker_port: u16) -> (u16, Arc<Mutex<Vec<u8>>>) {
    let (port, heard) = (free_port(), Arc::<Mutex<Vec<u8>>>::default());
    let (listener, record) = (TcpListener::bind(("127.0.0.1", port)).unwrap(), heard.clone());
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let (mut broker, record) = (TcpStream::connect(("127.0.0.1", broker_port)).unwrap(), record.clone());
            let (mut answers, mut asker) = (broker.try_clone().unwrap(), client.try_clone().unwrap());
            std::thread::spawn(move || std::io::copy(&mut answers, &mut asker));
            std::thread::spawn(move || {
                let mut buffer = [0; 4096];
                while let Ok(length @ 1..) = client.read(&mut buffer) {
                    record.lock().unwrap().extend(&buffer[..length]);
                    broker.write_all(&buffer[..length])?;
                }
                broker.shutdown(Shutdown::Both)
            });
        }
    });
    (port, heard)
}

/// Every kind of client needs its token: the producer, the one that creates topics, and the one that reads them.
fn logs_in_with_extensions_and_creates_topics(rig: &mut Rig, certificates: &Certificates, broker_port: u16) {
    let (port, heard) = tap(broker_port);
    rig.set("kafka.brokers", format!("127.0.0.1:{port}")).set("kafka.properties.security.protocol", "SASL_PLAINTEXT");
    let (url, secret) = (token_endpoint(certificates), rig.file("secret", "outdated").display().to_string());
    for (name, value) in [
        ("method", "oidc"),
        ("token.endpoint.url", &url),
        ("client.id", "relay"),
        ("scope", "kafka write"),
        ("extensions", "logicalCluster=lkc-1,identityPoolId=pool-2"),
    ] {
        rig.set(&format!("kafka.properties.sasl.oauthbearer.{name}"), value);
    }
    rig.set("kafka.properties.https.ca.location", certificates.path("ca.crt")).set("kafka.password_file", secret);
    rig.set("delivery.guarantee", "exactly-once").set("log.level", "debug").topic = "made-after-a-login".to_owned();
    let relay = rig.spawn("run");
    relay.until_unready(seconds(30), "it answers 401 (invalid_client)");
    rig.file("secret", "hunter2+");
    rig.insert(3);
    rig.wait_until_confirmed();
    let log = relay.terminate().says("created kafka topic made-after-a-login").says("created kafka topic outbox-relay");
    log.never_says("hunter2").never_says("outdated").never_says(&token(30)[..30]);
    rig.cli("verify --all").exits(0);
    let heard = String::from_utf8_lossy(&heard.lock().unwrap()).into_owned();
    let logins = heard.matches("auth=Bearer ").count();
    assert!(logins >= 3);
    assert_eq!(heard.matches("\u{1}logicalCluster=lkc-1\u{1}identityPoolId=pool-2\u{1}").count(), logins);
}

#[test]
fn an_oauth_token_from_a_file_a_command_or_a_login_serves_every_client_and_is_refreshed_while_idle() {
    let Secured { mut rig, sasl_port, clear_port, certificates, .. } =
        secured(&["connections.max.reauth.ms=3600000", "auto.create.topics.enable=false"]);
    rig.set("kafka.create_topics", true).topic = "made-with-a-token".to_owned();
    use_sasl(&mut rig, sasl_port, "OAUTHBEARER");
    let (path, fetches) = (rig.file("token", token(30)), rig.file("fetches", ""));
    rig.set("kafka.oauth_token_file", path.display().to_string()).insert(3);
    rig.catch_up().says("created kafka topic made-with-a-token");

    let command = format!("echo >>{}; cat {}", fetches.display(), path.display());
    let relay =
        rig.unset("kafka.oauth_token_file").set("kafka.oauth_token_command", command).set("log.level", "debug").start();
    throughout(seconds(40), "the relay stays ready", || {
        std::fs::rename(rig.file("token.new", token(30)), &path).unwrap();
        relay.is("streaming")
    });
    assert!(std::fs::read(fetches).unwrap().len() >= 2);
    rig.insert(3);
    rig.wait_until_confirmed();
    // The broker closes a connection that has not logged in again by the end of its session.
    relay
        .terminate()
        .never_says("closed the connection")
        .never_says("authentication failed")
        .never_says(&token(30)[..30]);
    assert_eq!(rig.verify(), 0);

    logs_in_with_extensions_and_creates_topics(rig.unset("kafka.oauth_token_command"), &certificates, clear_port);
}

#[test]
fn every_codec_compresses() {
    let mut rig = Rig::new();
    // Only a record that was really compressed fits.
    rig.kafka.configure_topic(&rig.topic, "max.message.bytes", "20000");
    for codec in ["gzip", "snappy", "lz4", "zstd"] {
        rig.pg.execute(&rig.sized_insert_sql(2, 100_000));
        rig.set("kafka.properties.compression.type", codec).catch_up();
    }
    assert_eq!(rig.verify(), 0);
}

#[test]
fn a_topic_without_its_write_acl_is_held_while_another_flows() {
    let acls =
        ["authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer", "super.users=User:ANONYMOUS"];
    let Secured { mut rig, sasl_port, certificates: _kept, .. } = secured(&acls);
    use_sasl(&mut rig, sasl_port, "PLAIN");
    let (open, closed) =
        (rig.topic.clone(), rig.use_new_topic(&[("message.timestamp.before.max.ms", "4000")]).topic.clone());
    let grant = |operation: &str, topic: &str| {
        let grant = format!("--add --allow-principal User:relay --operation {operation} --topic {topic}");
        administer(&rig, "org.apache.kafka.tools.AclCommand", &grant);
    };
    grant("Write", &open);
    grant("Describe", &closed);
    let relay = rig.start();
    rig.insert(20);
    rig.pg.execute(&rig.insert_sql(20).replace(&closed, &open));
    relay.until_unready(seconds(30), &format!("topic {closed} is held"));
    rig.wait_until_confirmed();
    assert_eq!((rig.kafka.read(&open).len(), rig.held()), (20, vec![(closed.clone(), 20)]));
    rig.cli("held list").exits(0).says("Topic authorization failed");
    // The relay may not read the limit on timestamps either, and finds it out.
    grant("Write", &closed);
    relay.until("streaming");
    assert_eq!((rig.verify(), rig.letters().len()), (0, 0));
    relay.terminate().says(r#"set kafka.timestamp = "send""#).says("refused a timestamp");
}

#[test]
fn renewed_certificates_and_passwords_need_no_restart() {
    let Secured { mut rig, certificates, tls_port, sasl_port, .. } = secured(&[]);
    rig.set("kafka.brokers", format!("127.0.0.1:{tls_port}")).set("kafka.properties.security.protocol", "SSL");
    rig.set("kafka.properties.ssl.certificate.location", certificates.path("client.crt"));
    rig.set("kafka.properties.ssl.key.location", certificates.path("client.key"));
    let authority = std::fs::read(certificates.path("ca.crt")).unwrap();
    let trusted = rig.file("trusted.crt", std::fs::read(certificates.path("other-ca.crt")).unwrap());
    certificates.issue("client", "other-ca", "relay", None);
    // The broker refuses this certificate as it would one that has expired, and the relay refuses the broker's.
    let relay = rig.set("kafka.properties.ssl.ca.location", trusted.display().to_string()).spawn("run");
    relay.until_unready(seconds(30), "kafka is unreachable");
    std::fs::write(&trusted, authority).unwrap();
    certificates.issue("client", "ca", "relay", None);
    within(seconds(45), "an idle relay is ready again", || relay.is("streaming"));
    relay.terminate().says("so it is replaced");

    use_sasl(&mut rig, sasl_port, "PLAIN");
    let relay = rig.set("kafka.properties.sasl.password", "outdated").spawn_on_own_file();
    rig.insert(3);
    relay.until_unready(seconds(30), "authentication failed");
    rig.set("kafka.properties.sasl.password", "hunter2").rewrite();
    rig.wait_until_confirmed();
    relay.terminate().never_says("hunter2");

    let password = rig.file("password", "outdated\n");
    let relay = rig.set("kafka.password_file", password.display().to_string()).spawn("run");
    rig.insert(3);
    relay.until_unready(seconds(30), "authentication failed");
    std::fs::write(&password, "hunter2\r\n").unwrap();
    rig.wait_until_confirmed();

    // SIGHUP reads the password of a relay that is well, and a wrong one does not cost it its connections.
    for (text, outcome) in [("mistyped", "the connections stay: kafka authentication failed"), ("hunter2", "reloaded")]
    {
        std::fs::write(&password, text).unwrap();
        relay.process.signal(Signal::SIGHUP);
        relay.until_logged(outcome);
        rig.insert(3);
        rig.wait_until_confirmed();
    }
    assert_eq!(rig.verify(), 0);
}

#[test]
fn exactly_once_works_with_the_documented_acls() {
    let acls =
        ["authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer", "super.users=User:ANONYMOUS"];
    let Secured { mut rig, sasl_port, certificates: _kept, .. } = secured(&acls);
    use_sasl(&mut rig, sasl_port, "PLAIN");
    let relay = rig.set("delivery.guarantee", "exactly-once").spawn("run");
    rig.insert(10);
    let grant = |what: &str| {
        administer(&rig, "org.apache.kafka.tools.AclCommand", &format!("--add --allow-principal User:relay {what}"))
    };
    relay.until_unready(seconds(60), "transactional id");
    grant("--operation Write --transactional-id outbox-relay. --resource-pattern-type prefixed");
    grant("--operation Write --operation Read --topic outbox-relay.progress");
    grant(&format!("--operation Write --topic {}", rig.topic));
    relay.until_unready(seconds(60), "kafka-topics.sh --create");
    rig.kafka.create_topics(&["outbox-relay.progress"], 1, &[("cleanup.policy", "compact")]);
    rig.wait_until_confirmed();
    relay.terminate();
    rig.insert(10);
    rig.catch_up();
    eventually("the events are visible", || verify(&rig.expected("true"), &rig.records()) == Ok(0));
}
