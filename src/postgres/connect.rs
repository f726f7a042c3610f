//! Sockets to Postgres, shared by the SQL and replication connections so that both follow the same rules.

use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use std::{fmt, io};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};

use super::errors::io_error;
use super::tls;
use crate::config::{Host, Secret, SslMode, Target, conninfo, text};
use crate::error::{Error, ErrorKind, Result};

const NEAR_ROUND_TRIP: Duration = Duration::from_millis(3);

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
    pub(super) async fn all_to(target: &Arc<Target>, host: &Host) -> Result<Vec<Vec<Self>>> {
        let route = |address, asks_for_tls| Self { target: target.clone(), host: host.clone(), address, asks_for_tls };
        let addresses: Vec<SocketAddr> = match host.address {
            Some(address) => vec![(address, host.port).into()],
            None if host.name.starts_with('/') => return Ok(vec![vec![route(None, false)]]),
            None => tokio::net::lookup_host((host.name.as_str(), host.port)).await.map_err(io_error)?.collect(),
        };
        let ways: &[bool] = match target.tls.mode {
            SslMode::Disable => &[false],
            SslMode::Allow => &[false, true],
            SslMode::Prefer => &[true, false],
            SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull => &[true],
        };
        Ok(addresses.into_iter().map(|address| ways.iter().map(|&tls| route(Some(address), tls)).collect()).collect())
    }

    pub(crate) fn is_tcp(&self) -> bool {
        self.address.is_some()
    }

    /// `window_bytes` fixes the receive buffer, if the server is so near that a small one costs no throughput.
    pub(super) async fn open(&self, window_bytes: Option<usize>) -> Result<Socket> {
        let Some(address) = self.address else {
            let stream = UnixStream::connect(format!("{}/.s.PGSQL.{}", self.host.name, self.host.port)).await;
            return Ok(Socket::plain(stream.map_err(io_error)?));
        };
        let mut stream = connect_tcp(address, window_bytes).await.map_err(io_error)?;
        let options = &self.target.tls;
        if self.asks_for_tls && (options.is_direct || offers_tls(&mut stream).await?) {
            let (stream, end_point) = tls::handshake(stream, &self.host.name, options).await?;
            return Ok(Socket { stream: Box::new(stream), is_encrypted: true, end_point });
        }
        if options.mode >= SslMode::Require {
            return Err(Error::new(ErrorKind::Credentials, "the server does not offer TLS, and sslmode requires it"));
        }
        Ok(Socket::plain(stream))
    }

    /// Fetched for each connection, because files are rotated and tokens expire.
    pub(super) async fn password(&self) -> Result<Option<Secret>> {
        let target = &self.target;
        if let Some(source) = &target.password_source {
            let failed = |problem| Error::new(ErrorKind::Credentials, format!("cannot get the password: {problem}"));
            return source.fetch().await.map(Some).map_err(failed);
        }
        Ok(target.password.clone().or_else(|| self.password_from_passfile()))
    }

    fn password_from_passfile(&self) -> Option<Secret> {
        let target = &self.target;
        if std::fs::metadata(&target.passfile).ok()?.permissions().mode() & 0o077 != 0 {
            tracing::warn!("{} is ignored because others can read it; chmod it to 0600", target.passfile.display());
            return None;
        }
        let (file, port) = (text::read_file(&target.passfile).ok()?, self.host.port.to_string());
        let mut names = [self.host.name.as_str()].into_iter().chain((!self.is_tcp()).then_some("localhost"));
        names
            .find_map(|name| conninfo::password_from_file(&file, [name, &port, &target.database, &target.user]))
            .map(Secret::new)
    }

    /// Runs the whole of a connection's start under `connect_timeout`.
    pub(super) async fn in_time<T>(&self, start: impl Future<Output = Result<T>>) -> Result<T> {
        let limit = self.target.connect_timeout;
        let outcome = tokio::time::timeout(limit, start).await;
        outcome.unwrap_or_else(|_| Err(Error::unavailable(format!("no answer within {limit:?}"))))
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host.name, self.host.port)
    }
}

async fn connect_tcp(address: SocketAddr, window_bytes: Option<usize>) -> io::Result<TcpStream> {
    let started = Instant::now();
    let stream = TcpStream::connect(address).await?;
    if let Some(bytes) = window_bytes.filter(|_| {
        stream.local_addr().is_ok_and(|local| local.ip() == address.ip()) || started.elapsed() < NEAR_ROUND_TRIP
    }) {
        socket2::SockRef::from(&stream).set_recv_buffer_size(bytes)?;
    }
    stream.set_nodelay(true)?;
    let keepalive =
        socket2::TcpKeepalive::new().with_time(Duration::from_secs(15)).with_interval(Duration::from_secs(5));
    socket2::SockRef::from(&stream).set_tcp_keepalive(&keepalive.with_retries(3))?;
    Ok(stream)
}

async fn offers_tls(stream: &mut TcpStream) -> Result<bool> {
    let mut request = bytes::BytesMut::new();
    postgres_protocol::message::frontend::ssl_request(&mut request);
    stream.write_all(&request).await.map_err(io_error)?;
    // Exactly one byte: anything read ahead of the handshake could have been put there by an attacker.
    match stream.read_u8().await.map_err(io_error)? {
        b'S' => Ok(true),
        b'N' => Ok(false),
        _ => Err(Error::unavailable("the answer is not that of a working Postgres server")),
    }
}

trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

pub(super) struct Socket {
    stream: Box<dyn Stream>,
    pub(super) is_encrypted: bool,
    pub(super) end_point: Option<Vec<u8>>,
}

impl Socket {
    fn plain(stream: impl Stream + 'static) -> Self {
        Self { stream: Box::new(stream), is_encrypted: false, end_point: None }
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl TlsStream for Socket {
    fn channel_binding(&self) -> ChannelBinding {
        self.end_point.clone().map_or_else(ChannelBinding::none, ChannelBinding::tls_server_end_point)
    }
}

/// Stands in for `tokio-postgres`'s TLS step, which [`Route::open`] has already done.
pub(super) struct AlreadyNegotiated;

impl TlsConnect<Socket> for AlreadyNegotiated {
    type Stream = Socket;
    type Error = std::convert::Infallible;
    type Future = std::future::Ready<Result<Socket, Self::Error>>;

    fn connect(self, socket: Socket) -> Self::Future {
        std::future::ready(Ok(socket))
    }
}
