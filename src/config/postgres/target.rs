//! Where and how to connect to Postgres: a connection string, completed as libpq completes it.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use openssl::ssl::SslVersion;
use tokio_postgres::config::ChannelBinding;

use super::conninfo;
use super::libpq_parameters::Completed;
use crate::config::environment::Env;
use crate::config::{Secret, SecretSource};

/// Distributions build libpq with the first or the second, and the Postgres project with the last.
const DEFAULT_SOCKET_FOLDERS: [&str; 3] = ["/var/run/postgresql", "/run/postgresql", "/tmp"];

#[derive(Debug, Clone)]
pub(crate) struct Target {
    pub(crate) hosts: Vec<Host>,
    pub(crate) user: String,
    pub(crate) database: String,
    pub(crate) password: Option<Secret>,
    pub(crate) password_source: Option<SecretSource>,
    pub(crate) passfile: PathBuf,
    pub(crate) options: Option<String>,
    pub(crate) application_name: String,
    pub(crate) connect_timeout: Duration,
    pub(crate) channel_binding: ChannelBinding,
    /// A primary whose transactions are read-only by default will not do.
    pub(crate) needs_read_write: bool,
    pub(crate) tls: TlsOptions,
    /// SQL from the settings may name the application's own tables and functions.
    pub(crate) keeps_search_path: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Host {
    /// A host name, an address, or the folder of a Unix socket.
    pub(crate) name: String,
    pub(crate) address: Option<IpAddr>,
    pub(crate) port: u16,
}

impl Host {
    /// The password file knows such a socket as `localhost`.
    pub(crate) fn is_default_socket(&self) -> bool {
        DEFAULT_SOCKET_FOLDERS.contains(&self.name.as_str())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Debug, Clone)]
pub(crate) struct TlsOptions {
    pub(crate) mode: SslMode,
    /// `None` trusts the system's authorities.
    pub(crate) root_certificate: Option<PathBuf>,
    pub(crate) revocation_list: Option<PathBuf>,
    /// It holds revocation lists under the names that `openssl rehash` gives them.
    pub(crate) revocation_folder: Option<String>,
    /// `None` sends none, even if there is one.
    pub(crate) certificate: Option<PathBuf>,
    pub(crate) key: PathBuf,
    pub(crate) key_password: Option<Secret>,
    pub(crate) sends_name: bool,
    pub(crate) is_direct: bool,
    pub(crate) min_version: SslVersion,
    pub(crate) max_version: Option<SslVersion>,
}

impl Target {
    pub(crate) fn resolve(text: &str, env: &Env) -> Result<Self, String> {
        let all = Completed::new(conninfo::parse(text)?, env)?;
        let user = all.get("user").map(str::to_owned).or_else(|| whoami::username().ok()).ok_or(
            "the connection string names no user, and the system has no name for this process's user; add one, or \
             set PGUSER",
        )?;
        let timeout_s = all.get("connect_timeout").and_then(|text| text.trim_ascii().parse::<u32>().ok());
        let bindings = [
            ("disable", ChannelBinding::Disable),
            ("prefer", ChannelBinding::Prefer),
            ("require", ChannelBinding::Require),
        ];
        let tls = tls(&all)?;
        Ok(Self {
            hosts: hosts(&all, tls.mode)?,
            database: all.get("dbname").unwrap_or(&user).to_owned(),
            user,
            password: all.get("password").map(Secret::new),
            password_source: None,
            passfile: all.path("passfile", ".pgpass"),
            options: all.get("options").map(str::to_owned),
            application_name: all.get("application_name").unwrap_or("outbox-relay").to_owned(),
            connect_timeout: Duration::from_secs(timeout_s.filter(|&seconds| seconds > 0).unwrap_or(10).into()),
            channel_binding: all.choice("channel_binding", &bindings)?.unwrap_or(ChannelBinding::Prefer),
            needs_read_write: all.get("target_session_attrs") == Some("read-write"),
            tls,
            keeps_search_path: false,
        })
    }
}

fn hosts(all: &Completed, mode: SslMode) -> Result<Vec<Host>, String> {
    let list = |name| all.get(name).map_or_else(Vec::new, |items| items.split(',').map(str::trim).collect());
    let names = list("host");
    let addresses = list("hostaddr");
    let ports = list("port");
    let count = names.len().max(addresses.len()).max(1);
    if ![0, count].contains(&names.len())
        || ![0, count].contains(&addresses.len())
        || ![0, 1, count].contains(&ports.len())
    {
        return Err("host, hostaddr and port list different numbers of servers".to_owned());
    }
    let host = |index: usize| {
        let item =
            |list: &[&str], index: usize| list.get(index).filter(|item| !item.is_empty()).map(|item| item.to_string());
        let port = item(&ports, index.min(ports.len().saturating_sub(1))).map_or(Ok(5432), |port| port.parse());
        let name = item(&names, index);
        let address = item(&addresses, index);
        if mode == SslMode::VerifyFull && name.is_none() && address.is_some() {
            return Err("sslmode=verify-full needs host beside hostaddr, to check the certificate against".to_owned());
        }
        Ok(Host {
            name: name.or(address.clone()).unwrap_or_else(default_socket_folder),
            address: address.map(|text| text.parse()).transpose().map_err(|_| "hostaddr is not an IP address")?,
            port: port.map_err(|_| "the port is not a number from 1 to 65535")?,
        })
    };
    (0..count).map(host).collect()
}

fn tls(all: &Completed) -> Result<TlsOptions, String> {
    use SslMode::*;
    let modes = [
        ("disable", Disable),
        ("allow", Allow),
        ("prefer", Prefer),
        ("require", Require),
        ("verify-ca", VerifyCa),
        ("verify-full", VerifyFull),
    ];
    let trusts_system = all.get("sslrootcert") == Some("system");
    let mode = all.choice("sslmode", &modes)?.unwrap_or(if trusts_system { VerifyFull } else { Prefer });
    if trusts_system && mode != VerifyFull {
        return Err("sslrootcert=system needs sslmode=verify-full".to_owned());
    }
    let is_direct = all.choice("sslnegotiation", &[("postgres", false), ("direct", true)])?.unwrap_or(false);
    if is_direct && mode < Require {
        return Err("sslnegotiation=direct needs sslmode=require or stronger".to_owned());
    }
    let (min_version, max_version) = tls_versions(all)?;
    let revocation_folder = all.get("sslcrldir").map(str::to_owned);
    let has_list = all.get("sslcrl").is_some() || revocation_folder.is_none();
    let sends_certificate = all.get("sslcertmode") != Some("disable");
    Ok(TlsOptions {
        mode,
        root_certificate: (!trusts_system).then(|| all.path("sslrootcert", ".postgresql/root.crt")),
        revocation_list: has_list.then(|| all.path("sslcrl", ".postgresql/root.crl")),
        revocation_folder,
        certificate: sends_certificate.then(|| all.path("sslcert", ".postgresql/postgresql.crt")),
        key: all.path("sslkey", ".postgresql/postgresql.key"),
        key_password: all.get("sslpassword").map(Secret::new),
        sends_name: !all.has("sslsni") || all.get("sslsni").is_some_and(|value| value.starts_with('1')),
        is_direct,
        min_version,
        max_version,
    })
}

fn tls_versions(all: &Completed) -> Result<(SslVersion, Option<SslVersion>), String> {
    const VERSIONS: [SslVersion; 4] = [SslVersion::TLS1, SslVersion::TLS1_1, SslVersion::TLS1_2, SslVersion::TLS1_3];
    let minors = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
    let min = all.choice("ssl_min_protocol_version", &minors)?.unwrap_or(2);
    let max = all.choice("ssl_max_protocol_version", &minors)?;
    if max.is_some_and(|max| max < min) {
        let max = all.describe("ssl_max_protocol_version");
        return Err(format!("{max} is below ssl_min_protocol_version, which is TLSv1.2 unless set"));
    }
    Ok((VERSIONS[min], max.map(|max| VERSIONS[max])))
}

fn default_socket_folder() -> String {
    DEFAULT_SOCKET_FOLDERS.into_iter().find(|folder| Path::new(folder).is_dir()).unwrap_or("/tmp").to_owned()
}
