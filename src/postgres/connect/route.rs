//! The way to a server, shared by the SQL and replication connections so that both follow the same rules.

use std::fmt;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use super::errors::io_error;
use super::socket::{Link, Socket};
use super::tcp::{self, Window};
use super::tls;
use crate::config::postgres::conninfo;
use crate::config::{Host, Secret, SslMode, Target, text};
use crate::error::{Error, ErrorKind, Result};

/// One exact way to reach one server. Further connections reuse it, so that they all reach the same server.
#[derive(Debug, Clone)]
pub(crate) struct Route {
    pub(crate) target: Arc<Target>,
    host: Host,
    /// `None` is a Unix socket.
    address: Option<SocketAddr>,
    asks_for_tls: bool,
}

impl Route {
    /// For each address of the host, the ways to try in turn. The name is looked up anew.
    pub(in crate::postgres) async fn all_to(target: &Arc<Target>, host: &Host) -> Result<Vec<Vec<Self>>> {
        let route = |address, asks_for_tls| Self { target: target.clone(), host: host.clone(), address, asks_for_tls };
        let addresses: Vec<SocketAddr> = match host.address {
            Some(address) => vec![(address, host.port).into()],
            None if host.name.starts_with('/') => return Ok(vec![vec![route(None, false)]]),
            None => tokio::net::lookup_host((host.name.as_str(), host.port)).await.map_err(io_error)?.collect(),
        };
        let ways: &[bool] = match target.tls.mode {
            SslMode::Disable => &[false],
            SslMode::Allow => &[false, true],
            // A fault in our own files is no reason to talk in clear to a server that offers TLS.
            SslMode::Prefer if !tls::has_usable_files(&target.tls) => &[true],
            SslMode::Prefer => &[true, false],
            SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull => &[true],
        };
        Ok(addresses.into_iter().map(|address| ways.iter().map(|&tls| route(Some(address), tls)).collect()).collect())
    }

    pub(in crate::postgres) async fn open(&self, window: Window) -> Result<Socket> {
        let Some(address) = self.address else {
            let stream = UnixStream::connect(format!("{}/.s.PGSQL.{}", self.host.name, self.host.port)).await;
            return Ok(Socket { stream: Box::new(stream.map_err(io_error)?), link: Link::default(), end_point: None });
        };
        let (mut stream, is_near) = tcp::connect(address, window).await.map_err(io_error)?;
        let options = &self.target.tls;
        if self.asks_for_tls && (options.is_direct || offers_tls(&mut stream).await?) {
            let (stream, end_point) = tls::handshake(stream, &self.host.name, options).await?;
            return Ok(Socket { stream: Box::new(stream), link: Link { is_encrypted: true, is_near }, end_point });
        }
        if options.mode >= SslMode::Require {
            return Err(Error::new(ErrorKind::Credentials, "the server does not offer TLS, and sslmode requires it"));
        }
        Ok(Socket { stream: Box::new(stream), link: Link { is_encrypted: false, is_near }, end_point: None })
    }

    /// Fetched for each connection, because files are rotated and tokens expire.
    pub(in crate::postgres) async fn password(&self) -> Result<Option<Secret>> {
        let target = &self.target;
        if let Some(source) = &target.password_source {
            let failed = |problem| Error::new(ErrorKind::Credentials, format!("cannot get the password: {problem}"));
            return source.fetch().await.map(Some).map_err(failed);
        }
        Ok(target.password.clone().or_else(|| self.password_from_passfile()))
    }

    fn password_from_passfile(&self) -> Option<Secret> {
        let target = &self.target;
        let metadata = std::fs::metadata(&target.passfile).ok().filter(std::fs::Metadata::is_file)?;
        if metadata.permissions().mode() & 0o077 != 0 {
            tracing::warn!("{} is ignored because others can read it; chmod it to 0600", target.passfile.display());
            return None;
        }
        let file = text::read_file(&target.passfile).ok()?;
        let port = self.host.port.to_string();
        let mut names =
            [self.host.name.as_str()].into_iter().chain(self.host.is_default_socket().then_some("localhost"));
        names
            .find_map(|name| conninfo::password_from_file(&file, [name, &port, &target.database, &target.user]))
            .map(Secret::new)
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host.name, self.host.port)
    }
}

async fn offers_tls(stream: &mut TcpStream) -> Result<bool> {
    let mut request = bytes::BytesMut::new();
    postgres_protocol::message::frontend::ssl_request(&mut request);
    stream.write_all(&request).await.map_err(io_error)?;
    // Exactly one byte: anything read ahead of the handshake could have been put there by an attacker.
    match stream.read_u8().await.map_err(io_error)? {
        b'S' => Ok(true),
        b'N' => Ok(false),
        _ => Err(Error::unavailable("the server at this address did not answer as a working Postgres server does")),
    }
}
