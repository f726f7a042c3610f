//! Opening a connection to a broker, and keeping its login fresh.

use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

use super::connection::{Connection, Fault, Stream, within};
use super::sasl::Login;
use super::tls::Tls;
use crate::config::{BuiltInOptions, Secret};
use crate::sink::kafka::client::tokens::Tokens;

/// For a connection with its handshakes, and for a login, which may have to fetch a token.
pub(super) const OPENING_TIME: Duration = Duration::from_secs(30);
/// For each address of a host.
const CONNECT_TIME: Duration = Duration::from_secs(5);
const SHORTEST_SESSION: Duration = Duration::from_millis(200);
const LONGEST_SESSION: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Dialler {
    client_id: String,
    tls: Option<Tls>,
    login: Option<Login>,
}

impl Dialler {
    pub(super) fn new(options: &BuiltInOptions, password: Option<Secret>, tokens: Arc<Tokens>) -> Result<Self, String> {
        let text = |name| options.property(name).unwrap_or_default();
        let login = options.mechanism.map(|mechanism| Login {
            mechanism,
            user: text("sasl.username").to_owned(),
            password: password.unwrap_or_else(|| Secret::new(text("sasl.password"))),
            tokens,
        });
        let client_id = options.property("client.id").unwrap_or("outbox-relay").to_owned();
        Ok(Self { client_id, tls: options.uses_tls.then(|| Tls::new(options)).transpose()?, login })
    }

    /// Connects and logs in. Also returns when to log in again.
    pub(super) async fn open(&self, address: &str) -> Result<(Connection, Option<Instant>), Fault> {
        let mut connection = within(OPENING_TIME, self.connect(address)).await?;
        let log_in_at = within(OPENING_TIME, self.log_in(&mut connection)).await?;
        Ok((connection, log_in_at))
    }

    async fn connect(&self, address: &str) -> Result<Connection, Fault> {
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
        let stream = open_socket(address).await.map_err(|error| Fault::Other(format!("cannot connect: {error}")))?;
        let stream: Box<dyn Stream> = match &self.tls {
            Some(tls) => Box::new(tls.handshake(stream, host).await.map_err(Fault::Other)?),
            None => Box::new(stream),
        };
        Connection::greet(stream, &self.client_id).await.map_err(|fault| match fault {
            Fault::HungUp(_) => Fault::Other(format!("{fault}; check security.protocol, and any client certificate")),
            other => other,
        })
    }

    /// Returns when to do so again.
    pub(super) async fn log_in(&self, connection: &mut Connection) -> Result<Option<Instant>, Fault> {
        let Some(login) = &self.login else { return Ok(None) };
        let started = Instant::now();
        let session = login.log_in(connection).await?;
        // A token is replaced after four fifths of its life, so the next login has a new one.
        Ok(session.map(|session| started + session.clamp(SHORTEST_SESSION, LONGEST_SESSION).mul_f64(0.85)))
    }
}

async fn open_socket(address: &str) -> std::io::Result<TcpStream> {
    let mut outcome = Err(std::io::Error::other("the name has no address"));
    for address in tokio::net::lookup_host(address).await? {
        let attempt = tokio::time::timeout(CONNECT_TIME, TcpStream::connect(address)).await;
        outcome = attempt.unwrap_or_else(|elapsed| Err(elapsed.into()));
        if outcome.is_ok() {
            break;
        }
    }
    let stream = outcome?;
    stream.set_nodelay(true)?;
    let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(5));
    SockRef::from(&stream).set_tcp_keepalive(&keepalive.with_retries(3))?;
    Ok(stream)
}
