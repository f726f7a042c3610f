//! A Postgres server of one's own.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use postgres::{Client, NoTls, SimpleQueryMessage};
use tempfile::TempDir;

use super::{Process, Signal, eventually, free_port, server_script};

/// The version that `scripts/test` chose, such as `18` or `16.8`.
fn chosen_version() -> String {
    std::env::var("TEST_POSTGRES").unwrap_or_else(|_| "18".to_owned())
}

pub(crate) fn postgres_version() -> u32 {
    chosen_version().split('.').next().unwrap().parse().unwrap()
}

/// Another loopback address only for the benchmark's link with delay.
pub(crate) fn postgres_host() -> String {
    std::env::var("TEST_POSTGRES_HOST").unwrap_or_else(|_| "127.0.0.1".to_owned())
}

/// A client program of the chosen version.
pub(crate) fn postgres_tool(name: &str) -> PathBuf {
    tool_of(&chosen_version(), name)
}

fn tool_of(version: &str, name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!(".cache/postgres/{version}/bin/{name}"))
}

pub(crate) struct Postgres {
    pub(crate) process: Process,
    pub(crate) port: u16,
    version: String,
    settings: Vec<String>,
    folder: TempDir,
}

fn folder() -> TempDir {
    // Under root, the server runs as another user.
    tempfile::Builder::new().prefix("pg").permissions(PermissionsExt::from_mode(0o755)).tempdir().unwrap()
}

impl Postgres {
    /// The tests kill processes, never the machine, so nothing needs to reach the disk.
    pub(crate) fn start(settings: &[&str]) -> Self {
        Self::start_durable(&[&["fsync=off", "shared_buffers=32MB"], settings].concat())
    }

    pub(crate) fn start_durable(settings: &[&str]) -> Self {
        Self::start_version(&chosen_version(), settings)
    }

    /// A test that calls this must be listed in `versions.txt`.
    pub(crate) fn start_at_least(major: u32) -> Self {
        let version = if postgres_version() >= major { chosen_version() } else { major.to_string() };
        Self::start_version(&version, &["fsync=off"])
    }

    pub(crate) fn start_version(version: &str, settings: &[&str]) -> Self {
        Self::launch(version, folder(), settings.iter().map(ToString::to_string).collect())
    }

    fn launch(version: &str, folder: TempDir, settings: Vec<String>) -> Self {
        let port = free_port();
        Self {
            process: spawn(version, folder.path(), port, &settings),
            port,
            version: version.to_owned(),
            settings,
            folder,
        }
    }

    /// A streaming standby, with a physical slot and an application name of `standby`.
    pub(crate) fn standby(&self, settings: &[&str]) -> Self {
        let (folder, source) = (folder(), format!("{}?application_name=standby", self.url()));
        let mut backup = Command::new(tool_of(&self.version, "pg_basebackup"));
        backup.args([
            "--write-recovery-conf",
            "--checkpoint=fast",
            "--no-sync",
            "--create-slot",
            "--slot=standby",
            "--dbname",
            &source,
        ]);
        let output = backup.arg("--pgdata").arg(folder.path().join("data")).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        // Syncing slots needs the database's name, which pg_basebackup leaves out.
        let own = settings.iter().map(ToString::to_string).chain([format!("primary_conninfo={source}")]);
        let standby = Self::launch(&self.version, folder, self.settings.iter().cloned().chain(own).collect());
        self.until(
            "exists (select from pg_stat_replication where application_name = 'standby' and state = 'streaming')",
        );
        standby
    }

    /// A client program of this server's version.
    pub(crate) fn tool(&self, name: &str) -> PathBuf {
        tool_of(&self.version, name)
    }

    pub(crate) fn data_folder(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub(crate) fn url(&self) -> String {
        format!("postgres://postgres@{}:{}/postgres", postgres_host(), self.port)
    }

    pub(crate) fn client(&self) -> Client {
        Client::connect(&self.url(), NoTls).unwrap()
    }

    #[track_caller]
    pub(crate) fn execute(&self, statements: &str) {
        self.client().batch_execute(statements).unwrap();
    }

    /// Each row as text, with `|` between its values.
    #[track_caller]
    pub(crate) fn rows(&self, query: &str) -> Vec<String> {
        let row = |message| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|index| row.get(index).unwrap_or("")).collect::<Vec<_>>().join("|"))
            }
            _ => None,
        };
        self.client().simple_query(query).unwrap().into_iter().filter_map(row).collect()
    }

    #[track_caller]
    pub(crate) fn value(&self, query: &str) -> String {
        self.rows(query).pop().unwrap_or_default()
    }

    #[track_caller]
    pub(crate) fn holds(&self, condition: &str) -> bool {
        self.value(&format!("select ({condition})")) == "t"
    }

    #[track_caller]
    pub(crate) fn until(&self, condition: &str) {
        eventually(condition, || self.holds(condition));
    }

    /// Changes a setting that needs no restart.
    pub(crate) fn reconfigure(&self, name: &str, value: &str) {
        self.execute(&format!("alter system set {name} = '{value}'"));
        self.execute("select pg_reload_conf()");
        self.until(&format!("current_setting('{name}') = '{value}'"));
    }

    /// Puts these lines ahead of the ones that trust everybody.
    pub(crate) fn authenticate(&self, lines: &str) {
        let (path, loaded_at) = (self.data_folder().join("pg_hba.conf"), self.value("select pg_conf_load_time()"));
        std::fs::write(&path, format!("{lines}\n{}", std::fs::read_to_string(&path).unwrap())).unwrap();
        self.execute("select pg_reload_conf()");
        self.until(&format!("pg_conf_load_time() > '{loaded_at}'"));
    }

    /// Writes WAL that has nothing to do with the outbox.
    pub(crate) fn churn(&self, megabytes: u32) {
        self.execute(&format!(
            "create table if not exists churn (filler text); insert into churn select repeat('x', 1000) from generate_series(1, {megabytes}000)"
        ));
    }

    #[track_caller]
    pub(crate) fn shut_down_fast(&mut self, limit: Duration) {
        self.process.signal(Signal::SIGINT);
        assert!(self.process.wait(limit).success());
    }

    /// An immediate shutdown, which skips the checkpoint.
    pub(crate) fn crash(&mut self) {
        self.process.stop();
    }

    pub(crate) fn start_again(&mut self) {
        self.process = spawn(&self.version, self.folder.path(), self.port, &self.settings);
    }

    /// Restarts a frozen Postgres with this as its next transaction id.
    pub(crate) fn skip_to_transaction_id(&mut self, xid: u32) {
        self.execute(&format!("update pg_database set datfrozenxid = '{xid}'; select pg_catalog.pg_switch_wal()"));
        self.execute("vacuum freeze pg_database");
        self.shut_down_fast(super::PATIENCE);
        // Each file of the commit log covers 2^20 transactions.
        std::fs::write(self.data_folder().join(format!("pg_xact/{:04X}", xid >> 20)), vec![0; 256 * 1024]).unwrap();
        let mut reset = server_script();
        reset.args(["tool", &self.version]).arg(self.data_folder()).args([
            "pg_resetwal",
            "-x",
            &xid.to_string(),
            "-u",
            &xid.to_string(),
            ".",
        ]);
        let output = reset.output().unwrap();
        assert!(output.status.success(), "{output:?}");
        self.start_again();
    }

    /// Stops this server, and brings it to another major version with the real `pg_upgrade`.
    pub(crate) fn upgrade_to(&mut self, version: &str) {
        self.shut_down_fast(super::PATIENCE);
        let new = folder();
        let bin = |version: &str| tool_of(version, "").canonicalize().unwrap();
        let run = |program: &str, arguments: &[&std::ffi::OsStr]| {
            let mut tool = server_script();
            let output = tool
                .args(["tool", version])
                .arg(new.path().join("work"))
                .arg(program)
                .args(arguments)
                .output()
                .unwrap();
            assert!(
                output.status.success(),
                "{}{}",
                String::from_utf8_lossy(&output.stdout),
                String::from_utf8_lossy(&output.stderr)
            );
        };
        let words = |text: &'static str| text.split(' ').map(std::ffi::OsStr::new).collect::<Vec<_>>();
        run(
            "initdb",
            &words(
                "--pgdata=data --username=postgres --auth=trust --encoding=UTF8 --locale=C --no-sync --no-data-checksums",
            ),
        );
        let (old_bin, old_data, ports) =
            (bin(&self.version), self.data_folder(), [free_port(), free_port()].map(|port| port.to_string()));
        let mut arguments =
            words("--username=postgres --no-sync --new-datadir=data -o --wal_level=logical -O --wal_level=logical");
        arguments.extend(["-b".as_ref(), old_bin.as_os_str(), "-d".as_ref(), old_data.as_os_str()]);
        arguments.extend(["-p", &ports[0], "-P", &ports[1]].map(std::ffi::OsStr::new));
        run("pg_upgrade", &arguments);
        std::fs::rename(new.path().join("work/data"), new.path().join("data")).unwrap();
        self.folder = new;
        self.version = version.to_owned();
        self.start_again();
    }

    /// A real PgBouncer in transaction mode, whose clients share one connection. Returns it and its URL.
    pub(crate) fn pooler(&self) -> (Process, String) {
        let (port, folder) = (free_port(), self.folder.path().join("pgbouncer"));
        let mut command = server_script();
        command.arg("pgbouncer").arg(&folder).args([port.to_string(), self.port.to_string()]);
        let process = Process::spawn(command, &folder.with_extension("log"), Signal::SIGKILL);
        let url = format!("postgres://postgres@127.0.0.1:{port}/postgres");
        eventually("pgbouncer starts", || Client::connect(&url, NoTls).is_ok());
        (process, url)
    }

    pub(crate) fn promote(&self) {
        assert!(self.holds("pg_promote()"));
    }
}

fn spawn(version: &str, folder: &Path, port: u16, settings: &[String]) -> Process {
    let mut command = server_script();
    command.args(["postgres", version]).arg(folder.join("data")).arg(port.to_string()).args(settings);
    let mut process = Process::spawn(command, &folder.join("postgres.log"), Signal::SIGQUIT);
    eventually("postgres starts", || {
        assert!(process.is_running(), "postgres did not start; run the tests through scripts/test");
        Client::connect(&format!("host={} port={port} user=postgres", postgres_host()), NoTls).is_ok()
    });
    process
}
