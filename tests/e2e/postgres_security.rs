//! TLS, credentials and privileges on the Postgres side.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::*;

pub(crate) fn tls_server(certificates: &Certificates, name: &str) -> Postgres {
    certificates.hand_to_postgres(name);
    let file = |setting: &str, file: String| format!("{setting}={}", certificates.path(&file));
    let files = [
        file("ssl_cert_file", format!("{name}.crt")),
        file("ssl_key_file", format!("{name}.key")),
        file("ssl_ca_file", "ca.crt".to_owned()),
    ];
    Postgres::start(&["ssl=on", &files[0], &files[1], &files[2]])
}

#[test]
fn each_sslmode_connects_exactly_when_psql_does() {
    let certificates = Certificates::new();
    let servers = [
        ("good", "ca", "unused", Some("DNS:localhost,IP:127.0.0.1")),
        ("common-name", "ca", "localhost", None),
        ("wrong-name", "ca", "localhost", Some("DNS:db.invalid")),
        ("wrong-ca", "other-ca", "localhost", Some("DNS:localhost")),
    ];
    let mut connected = Vec::new();
    for (name, authority, common_name, alternative_names) in servers {
        certificates.issue(name, authority, common_name, alternative_names);
        let mut rig = Rig::on(tls_server(&certificates, name), Kafka::shared()).initialized();
        rig.pg.execute("create role any_way login superuser; create role tls_only login superuser; create role plain_only login superuser");
        rig.pg.authenticate("hostnossl all tls_only all reject\nhostssl all plain_only all reject");
        for mode in ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"] {
            for (user, host, root) in [
                ("any_way", "localhost", "ca.crt"),
                ("tls_only", "127.0.0.1", "ca.crt"),
                ("tls_only", "localhost", "absent"),
                ("plain_only", "localhost", "ca.crt"),
            ] {
                // Only from version 15 does psql look for an address among a certificate's names.
                if postgres_version() < 15 && (name, mode, host) == ("good", "verify-full", "127.0.0.1") {
                    continue;
                }
                let url = format!(
                    "host={host} hostaddr=127.0.0.1 port={} user={user} dbname=postgres sslmode={mode} sslrootcert={}",
                    rig.pg.port,
                    certificates.path(root)
                );
                let psql = Rig::finish({
                    let mut psql = rig.program(postgres_tool("psql"));
                    psql.args([&url, "--command", "select"]);
                    psql
                });
                // `init` opens both kinds of connection.
                rig.set("postgres.url", url.clone()).cli("init").exits(i32::from(psql.code != Some(0)));
                connected.push(psql.code == Some(0));
            }
        }
    }
    assert!(connected.iter().filter(|did| **did).count() > 30 && connected.iter().filter(|did| !**did).count() > 30);
}

#[test]
fn client_certificates_channel_binding_and_the_systems_authorities_carry_events() {
    let certificates = Certificates::new();
    certificates.issue("server", "ca", "unused", Some("IP:127.0.0.1"));
    certificates.issue("client", "ca", "by_certificate", None);
    let encrypt = [
        "pkey",
        "-aes256",
        "-passout",
        "pass:hunter2",
        "-in",
        &certificates.path("client.key"),
        "-out",
        &certificates.path("locked.key"),
    ];
    assert!(Command::new("openssl").args(encrypt).status().unwrap().success());
    let mut rig = Rig::on(tls_server(&certificates, "server"), Kafka::shared()).initialized();
    rig.pg
        .execute("create role by_certificate login superuser; create role by_scram login superuser password 'hunter2'");
    rig.pg.authenticate("hostssl all by_certificate all cert\nhost all by_scram all scram-sha-256");
    let client = format!(
        "user=by_certificate sslcert={} sslkey={}",
        certificates.path("client.crt"),
        certificates.path("locked.key")
    );
    let cases = [
        (format!("{client} sslpassword=hunter2"), 0),
        (format!("{client} sslmode=require"), 1),
        ("user=by_certificate sslmode=require".to_owned(), 1),
        ("user=by_scram password=hunter2 channel_binding=require sslrootcert=system".to_owned(), 0),
        ("user=by_scram password=hunter2 channel_binding=require sslmode=disable".to_owned(), 1),
        ("user=postgres channel_binding=require".to_owned(), 1),
    ];
    for (parameters, code) in cases {
        rig.pg.execute(&rig.sized_insert_sql(200 * usize::from(code == 0), 5000));
        rig.set("postgres.url", format!("host=127.0.0.1 port={} dbname=postgres {parameters}", rig.pg.port));
        let mut run = rig.command("run --until-caught-up");
        run.env("SSL_CERT_FILE", certificates.path("ca.crt"));
        Rig::finish(run).exits(code).never_says("hunter2");
    }
    assert_eq!(rig.verify(), 0);
}

#[test]
fn a_unix_socket_pg_variables_and_the_password_file_are_enough() {
    let sockets = tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o777)).tempdir().unwrap();
    std::fs::set_permissions(&sockets, PermissionsExt::from_mode(0o777)).unwrap();
    let pg = Postgres::start(&[&format!("unix_socket_directories={}", sockets.path().display())]);
    let mut rig = Rig::on(pg, Kafka::shared()).initialized();
    rig.pg.execute("create role app login superuser password 'a:b'");
    rig.pg.authenticate("local all app scram-sha-256");
    rig.insert(3);
    let folder = sockets.path().to_str().unwrap();
    // A line for `localhost` serves only a socket in the default folder.
    for (host, mode, code) in [(folder, 0o644, 1), ("localhost", 0o600, 1), (folder, 0o600, 0)] {
        let lines = format!("\u{feff}*:*:*:other:x\r\n{host}:*:postgres:app:a\\:b\r\n");
        let passfile = rig.unset("postgres.url").file(".pgpass", lines);
        std::fs::set_permissions(&passfile, PermissionsExt::from_mode(mode)).unwrap();
        let mut run = rig.command("run --until-caught-up");
        run.env("PGHOST", sockets.path())
            .env("PGPORT", rig.pg.port.to_string())
            .env("PGUSER", "app")
            .env("PGDATABASE", "postgres");
        Rig::finish(run).exits(code);
    }
    assert_eq!(rig.verify(), 0);
}

#[test]
fn a_password_from_a_file_or_a_command_is_fetched_anew_for_each_connection() {
    let mut rig = Rig::new();
    rig.pg.execute("create role app login superuser");
    rig.pg.authenticate("host all app all scram-sha-256");
    rig.set("postgres.url", rig.pg.url().replace("postgres@", "app@"));
    let path = rig.file("password", "").display().to_string();
    for (setting, value) in
        [("postgres.password_file", path.clone()), ("postgres.password_command", format!("cat {path}"))]
    {
        rig.pg.execute("alter role app password 'hunter2-old'");
        rig.file("password", "hunter2-old\n");
        let relay = rig.set(setting, value).set("log.level", "debug").start();
        rig.pg.execute("alter role app password 'hunter2-new'");
        rig.pg.execute("select pg_terminate_backend(pid) from pg_stat_activity where usename = 'app'");
        relay.until_unready(seconds(30), "password authentication failed");
        rig.file("password", "hunter2-new\r\n");
        rig.insert(3);
        rig.wait_until_confirmed();
        relay.terminate().never_says("hunter2");
        rig.unset(setting);
    }
    rig.verify();
    rig.set("postgres.password_command", "echo hunter2 >&2; exit 7")
        .cli("run")
        .exits(1)
        .says("exit status: 7")
        .never_says("hunter2");
}

#[test]
fn the_documented_privileges_are_enough_and_each_is_needed() {
    let mut rig = Rig::bare();
    let docs = include_str!("../../docs/connecting.md");
    let grants = docs
        .split("```sql\n")
        .find(|block| block.starts_with("create role relay"))
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    rig.pg.execute(&rig.cli("init --print").stdout);
    rig.pg.execute("revoke all on schema public from public; alter table outbox_messages add status text default 'pending', add dispatched_at timestamptz");
    rig.pg.execute(grants);
    rig.set("postgres.url", rig.pg.url().replace("postgres@", "relay@")).set("outbox.retention", "1h");
    rig.cli("init").exits(0);
    rig.cli("check").exits(0);
    rig.pg.execute(&format!(
        "{}; select outbox_relay.enqueue('not legal', '1'); update outbox_messages set created_at = '2001-01-01'",
        rig.insert_sql(5)
    ));
    let expected = rig.expected("true");
    rig.pg.execute("select pg_drop_replication_slot('outbox_relay')");
    rig.cli("recover").exits(0);
    rig.catch_up();
    assert_eq!(
        (rig.verify_against(&expected), rig.pg.rows("select status from outbox_messages")),
        (0, vec!["failed".to_owned()])
    );
    rig.cli("dead-letters discard 1").exits(0);
    rig.pg.execute("revoke select, update, delete on outbox_messages from relay");
    rig.cli("check")
        .exits(1)
        .says(r#"grant select on "public"."outbox_messages" to "relay"; grant update"#)
        .says("grant delete");
}

#[test]
fn sighup_takes_a_new_certificate_and_a_new_role_into_use_under_load_and_repeats_nothing() {
    let certificates = Certificates::new();
    certificates.issue("server", "ca", "unused", Some("IP:127.0.0.1"));
    certificates.issue("client", "ca", "first", None);
    let mut rig = Rig::on(tls_server(&certificates, "server"), Kafka::shared()).initialized();
    rig.pg.execute("create role first login superuser; create role second login superuser");
    rig.pg.authenticate("hostssl all first,second all cert");
    let (port, client) = (rig.pg.port, certificates.path("client.pem"));
    let url = |user| format!("host=127.0.0.1 port={port} dbname=postgres user={user} sslcert={client} sslkey={client}");
    let relay = rig.set("postgres.url", url("first")).spawn_on_own_file();
    relay.until("streaming");
    let load = rig.load();
    let readers = "select usename || ' ' || client_serial from pg_stat_replication join pg_stat_ssl using (pid)";
    let original = rig.pg.rows(readers);

    certificates.issue("client", "other-ca", "first", None);
    relay.process.signal(Signal::SIGHUP);
    relay.until_logged("the reload failed");
    assert!(relay.is("streaming") && rig.pg.rows(readers) == original);

    for user in ["first", "second"] {
        let earlier = rig.pg.rows(readers);
        certificates.issue("client", "ca", user, None);
        rig.set("postgres.url", url(user)).rewrite();
        relay.process.signal(Signal::SIGHUP);
        eventually(
            "the stream has the new certificate",
            || matches!(&rig.pg.rows(readers)[..], [reader] if reader.starts_with(user) && *reader != earlier[0]),
        );
        relay.until("streaming");
        load.run_for(20);
    }
    drop(load);
    rig.wait_until_confirmed();
    assert_eq!(relay.metric("reconnections_total"), 0.0);
    relay.terminate().says("SIGHUP");
    assert_eq!(rig.verify(), 0);
}
