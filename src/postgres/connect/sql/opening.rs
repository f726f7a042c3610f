//! Finding the primary, and learning what it is.

use std::sync::Arc;

use tokio::io::AsyncReadExt;
use tokio_postgres::config::{SslMode, SslNegotiation};
use tokio_postgres::{Client, Config};
use tokio_util::task::AbortOnDropHandle;

use super::Sql;
use crate::clock::within;
use crate::config::{Host, Secret, Target};
use crate::error::{Error, ErrorKind, Result};
use crate::postgres::connect::pins::pins;
use crate::postgres::connect::route::Route;
use crate::postgres::connect::server::Server;
use crate::postgres::connect::socket::{AlreadyNegotiated, Link, Socket};
use crate::postgres::connect::tcp::Window;

const OLDEST_VERSION: i32 = 14;

impl Sql {
    /// Tries each host in turn, and settles on the first that is a primary. One that is read-only is the last resort.
    pub(crate) async fn connect(target: &Target) -> Result<Self> {
        let target = Arc::new(target.clone());
        let mut failures = Vec::new();
        let mut read_only = None;
        for host in &target.hosts {
            let index = format!("postgres at {}:{}", host.name, host.port);
            match Self::connect_to_host(&target, host).await {
                Ok((sql, false)) => return Ok(sql),
                Ok((_, true)) if target.needs_read_write => {
                    failures.push(format!("{index}: the server is read-only, and target_session_attrs is read-write"));
                }
                Ok((sql, true)) => drop(read_only.get_or_insert(sql)),
                Err(error) if error.kind() == ErrorKind::Unavailable => failures.push(error.during(index).one_line()),
                Err(error) => return Err(error.during(index)),
            }
        }
        read_only.ok_or_else(|| Error::unavailable(failures.join("; ")))
    }

    async fn connect_to_host(target: &Arc<Target>, host: &Host) -> Result<(Self, bool)> {
        let mut failure = Error::unavailable("the host name resolves to no address");
        for ways in within(target.connect_timeout, "the name server", Route::all_to(target, host)).await? {
            let mut refusal = None;
            // A command that fails or hangs would do so for each way.
            let Some(first) = ways.first() else { continue };
            let password = first.password().await?;
            for route in ways {
                match Self::open(&route, password.as_ref()).await {
                    Ok(opened) => return Ok(opened),
                    // With or without TLS the server may answer otherwise. The first refusal says the most.
                    Err(error) if error.kind() == ErrorKind::Credentials => drop(refusal.get_or_insert(error)),
                    Err(error) => {
                        failure = error;
                        refusal = None;
                        break;
                    }
                }
            }
            if let Some(refusal) = refusal {
                return Err(refusal);
            }
        }
        Err(failure)
    }

    /// Opens another connection to a server that was reached before.
    pub(crate) async fn reconnect(server: &Server) -> Result<Self> {
        let open = async { Self::open(&server.route, server.route.password().await?.as_ref()).await };
        let (sql, _) = open.await.map_err(|error| error.during(format!("postgres at {}", server.route)))?;
        if sql.server.system_identifier == server.system_identifier {
            Ok(sql)
        } else {
            Err(Error::unavailable(format!(
                "another postgres server now answers at {}: its system identifier differs from that of the server \
                 that the relay first reached",
                server.route
            )))
        }
    }

    /// Also returns whether the server's default is read-only.
    async fn open(route: &Route, password: Option<&Secret>) -> Result<(Self, bool)> {
        let target = &route.target;
        let mut config = Config::new();
        config.user(&target.user).dbname(&target.database).application_name(&target.application_name);
        config
            .channel_binding(target.channel_binding)
            .ssl_mode(SslMode::Require)
            .ssl_negotiation(SslNegotiation::Direct);
        if let Some(options) = &target.options {
            config.options(options);
        }
        if let Some(password) = password {
            config.password(password.expose());
        }
        within(target.connect_timeout, "the server", async {
            let socket = route.open(Window::Growing).await?;
            let link = socket.link;
            let (client, mut connection) = config.connect_raw(socket, AlreadyNegotiated).await?;
            // Its error reaches the caller as a closed client. If it were awaited, it would hand a trigger's warnings, which
            // may quote a row, to the logger of an application that embeds the relay.
            let connection = AbortOnDropHandle::new(tokio::spawn(async move {
                while let Some(Ok(_notice)) = std::future::poll_fn(|cx| connection.poll_message(cx)).await {}
            }));
            Self::introduce(client, connection, route.clone(), link).await
        })
        .await
    }

    async fn introduce(
        client: Client,
        connection: AbortOnDropHandle<()>,
        route: Route,
        link: Link,
    ) -> Result<(Self, bool)> {
        let facts = client.query_typed_one(include_str!("facts.sql"), &[]).await?;
        let version: i32 = facts.try_get::<_, &str>("version")?.parse().unwrap_or(0);
        let major_version = version / 10_000;
        if major_version < OLDEST_VERSION {
            return Err(Error::setup(format!(
                "the server is version {major_version}; the relay needs {OLDEST_VERSION} or later"
            )));
        }
        if facts.try_get("is_standby")? {
            return Err(Error::unavailable("the server is a standby, not the primary"));
        }
        // A role named like our schema has it on its path through "$user", but no outbox belongs there.
        let mut schemas: Vec<String> = facts.try_get("schemas")?;
        schemas.retain(|schema| schema != "outbox_relay");
        schemas.push("public".to_owned());
        let backend_pid = facts.try_get("pid")?;
        let server = Server {
            route,
            major_version,
            minor_version: version % 10_000,
            system_identifier: facts.try_get("system_identifier")?,
            started_at: facts.try_get("started_at")?,
            encoding: facts.try_get("encoding")?,
            // A pooler cannot know at login which backend will serve, so it makes an id up.
            is_pooled: announced_pid(&client).await != Some(backend_pid),
            link,
            deadlock_timeout_ms: (facts.try_get::<_, f64>("deadlock_timeout_s")? * 1000.0) as u64,
            schemas,
        };
        let own_path = server.route.target.keeps_search_path.then_some("search_path to default");
        let sql = Self {
            client,
            server,
            backend_pid,
            local_settings: String::new(),
            patience: None,
            is_in_transaction: false.into(),
            is_running: false.into(),
            prepared: Default::default(),
            connection: Some(connection),
        };
        let sql = sql.with_settings(pins(major_version).chain(own_path).collect::<Vec<_>>()).await?;
        if !sql.server.is_pooled {
            // It ends the statements of a relay that was killed. Not every operating system has it.
            drop(sql.batch_execute("set client_connection_check_interval = '200ms'").await);
        }
        Ok((sql, facts.try_get::<_, &str>("read_only")? == "on"))
    }
}

/// The process id that the other end gave at login. The crate tells it only by writing a request to cancel.
async fn announced_pid(client: &Client) -> Option<i32> {
    let (ours, mut theirs) = tokio::io::duplex(1024);
    let socket = Socket { stream: Box::new(ours), link: Link::default(), end_point: None };
    client.cancel_token().cancel_query_raw(socket, AlreadyNegotiated).await.ok()?;
    let _length_and_code = theirs.read_u64().await.ok()?;
    theirs.read_i32().await.ok()
}
