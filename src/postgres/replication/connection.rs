//! The replication connection: starting the stream, its frames, status updates, and a clean end.

use std::time::Duration;

use pgwire_replication::Lsn;
use pgwire_replication::protocol::replication as protocol;
use postgres_protocol::escape::escape_literal;
use postgres_protocol::message::frontend;
use tokio_postgres::error::SqlState;

use super::auth;
use super::inbox::{Frame, protocol_error};
use super::wire::Wire;
use crate::clock::{time_limit, unix_time_us, within};
use crate::config::{Settings, quote};
use crate::error::{Error, Result};
use crate::pgoutput::Trimmer;
use crate::postgres::Server;
use crate::postgres::connect::grants::grant_replication;
use crate::postgres::connect::pins::{self, pins};
use crate::postgres::connect::tcp::Window;

/// Text comes as the database holds it. Otherwise the server fails for ever at a byte that it cannot give as UTF-8.
const RAW_TEXT: &str = "client_encoding = 'SQL_ASCII'";
const FAST_FORWARD_TIME: Duration = Duration::from_secs(20);

pub(crate) struct Replication {
    pub(super) wire: Wire,
    pub(crate) walsender_pid: i32,
    /// Our microseconds since 1970, less the server's since 2000, as a message arrives.
    pub(crate) clock_offset_us: i64,
    pub(crate) timeline: u32,
    /// Set before the start, to have large transactions sent while they are still open.
    pub(crate) streams_open_transactions: bool,
    /// Each earlier timeline, and where this one's history leaves it.
    pub(crate) switches: Vec<(u32, Lsn)>,
}

impl Replication {
    pub(crate) async fn connect(server: &Server) -> Result<Self> {
        Self::connect_with(server, if server.link.is_near { Window::Small } else { Window::Growing }).await
    }

    pub(super) async fn connect_with(server: &Server, window: Window) -> Result<Self> {
        let route = &server.route;
        let password = route.password().await?;
        let connection = within(route.target.connect_timeout, "the server", async {
            let mut wire = Wire::new(route.open(window).await?);
            auth::log_in(&mut wire, &route.target, password).await?;
            while wire.receive().await?.0 != b'Z' {}
            let mut connection = Self {
                wire,
                walsender_pid: 0,
                clock_offset_us: 0,
                timeline: 0,
                streams_open_transactions: false,
                switches: Vec::new(),
            };
            let [system_identifier, timeline] = connection.first_row("IDENTIFY_SYSTEM").await?;
            if system_identifier.parse() != Ok(server.system_identifier.cast_unsigned()) {
                return Err(Error::unavailable(
                    "this connection reached another server than the relay's SQL connection did. Check that \
                     postgres.url leads to the primary alone, and not to a load balancer",
                ));
            }
            let raw = server.is_sql_ascii().then_some(RAW_TEXT);
            connection.execute(&pins::set("session", pins(server.major_version).chain(raw))).await?;
            let facts = "select pg_backend_pid(), (extract(epoch from clock_timestamp() - '2000-01-01 00:00+00') * 1e6)::bigint";
            let [pid, server_time_us] = connection.first_row(facts).await?;
            connection.clock_offset_us = unix_time_us().saturating_sub(server_time_us.parse().map_err(protocol_error)?);
            connection.walsender_pid = pid.parse().map_err(protocol_error)?;
            connection.timeline = timeline.parse().map_err(protocol_error)?;
            Ok(connection)
        });
        connection.await.map_err(|error| explain(error, server).during("the replication connection to postgres"))
    }

    /// Only before the stream has started.
    pub(crate) async fn execute(&mut self, statements: &str) -> Result<()> {
        self.first_row::<1>(&format!("{statements}; select 1")).await.map(drop)
    }

    pub(crate) async fn use_raw_text(&mut self) -> Result<()> {
        self.execute(&pins::set("session", [RAW_TEXT])).await
    }

    /// The first `N` values of a command's first row. After an error of the server's, another command may follow.
    pub(super) async fn first_row<const N: usize>(&mut self, command: &str) -> Result<[String; N]> {
        self.wire.send(|out| frontend::query(command, out)).await?;
        let mut values = None;
        loop {
            let message = self.wire.receive().await;
            if message.as_ref().is_err_and(Error::is_of_statement) {
                while self.wire.receive().await.is_ok_and(|(tag, _)| tag != b'Z') {}
            }
            match message? {
                (b'Z', _) => return values.ok_or_else(|| protocol_error("a command gave no row")),
                (b'D', row) if values.is_none() => {
                    let mut rest = row.get(2..).unwrap_or_default();
                    let mut next = || {
                        let (length, after) = rest.split_first_chunk()?;
                        let (value, after) = after.split_at_checked(u32::from_be_bytes(*length) as usize)?;
                        rest = after;
                        Some(String::from_utf8_lossy(value).into_owned())
                    };
                    values = Some(std::array::from_fn(|_| next().unwrap_or_default()));
                }
                _ => {}
            }
        }
    }

    /// Without the history, a failover can cost duplicates and nothing more, so a missing file is no error.
    async fn read_switches(&mut self) {
        let Ok([_, history]) = self.first_row(&format!("TIMELINE_HISTORY {}", self.timeline)).await else { return };
        let switch = |line: &str| {
            let mut fields = line.split_whitespace();
            Some((fields.next()?.parse().ok()?, Lsn::parse(fields.next()?).ok()?))
        };
        self.switches = history.lines().filter_map(switch).collect();
    }

    /// Chunks need streaming to tell of a large transaction, and they advance slots.
    pub(crate) fn allows_chunks(&self, server: &Server) -> bool {
        self.streams_open_transactions && server.advances_soundly()
    }

    /// Brings the slot's restart point up to its position, which stays as it is. A walsender would take several times as
    /// long, and will do whatever is left.
    pub(crate) async fn fast_forward(&mut self, slot: &str) -> Result<()> {
        let statements = format!(
            "set local statement_timeout = {};
            select pg_replication_slot_advance(slot_name, confirmed_flush_lsn) from pg_replication_slots where slot_name = {}",
            FAST_FORWARD_TIME.as_millis(),
            escape_literal(slot)
        );
        match within(FAST_FORWARD_TIME + time_limit::REPLICATION, "postgres", self.execute(&statements)).await {
            Err(error) if error.is_of_statement() => Ok(()),
            outcome => outcome,
        }
    }

    fn start_command(&self, settings: &Settings) -> String {
        // The publication is an identifier inside a string. This grammar knows no backslash escapes.
        let publication = quote(&settings.publication).replace('\'', "''");
        let protocol = if self.streams_open_transactions { "'2', streaming 'on'" } else { "'1'" };
        format!(
            "START_REPLICATION SLOT {} LOGICAL 0/0 (proto_version {protocol}, publication_names '{publication}', messages 'true')",
            quote(&settings.slot),
        )
    }

    /// Takes the slot, confirms a position and closes. All is sent at once, so the server decodes nothing that it could fail at.
    pub(crate) async fn confirm_without_streaming(&mut self, settings: &Settings, confirmed: Lsn) -> Result<()> {
        let command = self.start_command(settings);
        let time = protocol::unix_to_pg_timestamp(unix_time_us());
        let status = protocol::encode_standby_status_update(confirmed, time, false);
        let all = |out: &mut _| {
            frontend::query(&command, out)?;
            frontend::CopyData::new(status.as_slice())?.write(out);
            frontend::copy_done(out);
            Ok(())
        };
        self.wire.send(all).await?;
        while self.wire.receive().await?.0 != b'Z' {}
        self.close().await;
        Ok(())
    }

    /// Takes the slot and starts the stream where the slot stands.
    pub(crate) async fn start(&mut self, settings: &Settings) -> Result<()> {
        let command = self.start_command(settings);
        within(time_limit::REPLICATION, "the server", async {
            if settings.is_exactly_once && self.timeline > 1 {
                self.read_switches().await;
            }
            self.wire.send(|out| frontend::query(&command, out)).await?;
            match self.wire.receive().await? {
                (b'W', _) => Ok(()),
                _ => Err(protocol_error("the stream did not start")),
            }
        })
        .await
    }

    /// Waits for more of the stream. Safe to cancel.
    pub(crate) async fn fill(&mut self) -> Result<()> {
        self.wire.fill().await
    }

    /// The next frame among those already read.
    pub(crate) fn buffered(&mut self, trimmer_for: impl Fn(&[u8]) -> Trimmer) -> Result<Option<Frame>> {
        self.wire.inbox.frame(trimmer_for)
    }

    /// Confirms each position in turn. Asking for a reply is how a dead link is told from a quiet one.
    pub(crate) async fn send_status(&mut self, positions: &[Lsn], wants_reply: bool) -> Result<()> {
        let time = protocol::unix_to_pg_timestamp(unix_time_us());
        let sent = self.wire.send(|out| {
            positions.iter().try_for_each(|&position| {
                let status = protocol::encode_standby_status_update(position, time, wants_reply);
                frontend::CopyData::new(status.as_slice()).map(|data| data.write(out))
            })
        });
        within(time_limit::REPLICATION, "the server", sent).await
    }

    /// Ends the stream. Once this returns, the server has read every status sent before and has released the slot.
    pub(crate) async fn finish(&mut self) -> Result<()> {
        self.wire.send_bare(frontend::copy_done).await?;
        while self.wire.receive().await?.0 != b'Z' {}
        self.close().await;
        Ok(())
    }

    /// Says goodbye, so that the server logs no broken connection.
    pub(crate) async fn close(&mut self) {
        drop(self.wire.send_bare(frontend::terminate).await);
    }
}

fn explain(error: Error, server: &Server) -> Error {
    // A pooler either turns the parameter down, or drops it and passes IDENTIFY_SYSTEM on as SQL.
    let is_turned_down = error.has_sqlstate(&SqlState::PROTOCOL_VIOLATION) && error.message().contains("replication");
    if is_turned_down || error.has_sqlstate(&SqlState::SYNTAX_ERROR) {
        Error::setup(format!("a pooler or proxy did not pass it on as a replication connection ({})", error.message()))
            .with_hint("Connect directly to Postgres: this command needs a direct connection, and poolers such as PgBouncer carry no replication.")
    } else if error.has_sqlstate(&SqlState::INSUFFICIENT_PRIVILEGE) {
        error.with_hint(grant_replication(&quote(&server.route.target.user)))
    } else if error.has_sqlstate(&SqlState::TOO_MANY_CONNECTIONS) {
        error.with_hint("Raise max_wal_senders and restart Postgres.")
    } else {
        error
    }
}
