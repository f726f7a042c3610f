//! A temporary copy of the slot, read through `pg_logical_slot_get_binary_changes`. Nothing here moves the slot itself.

use std::time::Duration;

use bytes::Buf;
use pgwire_replication::Lsn;
use postgres_protocol::escape::escape_literal;
use postgres_protocol::message::frontend;

use super::Replication;
use super::inbox::{HEADER_BYTES, Incoming, protocol_error};
use super::recording::{Recorder, Recording};
use super::wire::Wire;
use crate::clock::{time_limit, within};
use crate::config::{Settings, quote};
use crate::delivery::chunking::{Bounds, Ending, SlotStatus, WalRange};
use crate::error::{Error, Result};
use crate::pgoutput::{STREAM_START, Trimmer};
use crate::postgres::connect::tcp::Window;
use crate::postgres::{Report, Server, Sql};

/// The last bound on a chunk, should its values be far larger than they are in the WAL.
const STATEMENT_TIME: Duration = Duration::from_secs(10);
/// The copy keeps WAL, so the server drops that of a relay that is frozen for this long.
const IDLE_TIME: Duration = Duration::from_secs(60);
/// COPY's binary format starts with a signature, flags and the length of an extension.
const COPY_HEADER_BYTES: usize = 19;
/// The number of a row's values, and the length of the first.
const ROW_HEADER_BYTES: usize = 6;

impl From<Error> for Ending {
    fn from(error: Error) -> Self {
        Self::Failed(error.message().to_owned())
    }
}

pub(crate) struct SlotCopy {
    connection: Replication,
    /// These three are literals.
    name: String,
    slot: String,
    publication: String,
    /// One chunk is read while the next is recorded.
    room_bytes: u64,
    /// Its position or its restart point is further back than it need be.
    lags: bool,
    restart: Lsn,
}

fn name_of_copy(slot: &str) -> String {
    format!("outbox_relay_copy_{:08x}", crc32fast::hash(slot.as_bytes()))
}

/// For whoever has taken the slot: ends the copy that an earlier holder may have left.
pub(crate) async fn end_stale(sql: &Sql, slot: &str) -> Result<()> {
    let statement = "select pg_terminate_backend(active_pid) from pg_replication_slots where temporary and slot_name = $1::text::name";
    match sql.execute(statement, &[&name_of_copy(slot)]).await {
        Err(error) if !error.is_denial() => Err(error),
        _ => Ok(()),
    }
}

impl SlotCopy {
    pub(crate) async fn make(server: &Server, settings: &Settings, walsender_pid: i32) -> Result<Self> {
        let mut copy = Self {
            connection: Replication::connect_with(server, Window::Growing).await?,
            name: escape_literal(&name_of_copy(&settings.slot)),
            slot: escape_literal(&settings.slot),
            publication: escape_literal(&quote(&settings.publication)),
            room_bytes: settings.spool_limit_bytes / 2,
            lags: true,
            restart: Lsn::ZERO,
        };
        let statements = format!(
            "set statement_timeout = {}; set idle_session_timeout = {idle}; set tcp_user_timeout = {idle}; set work_mem = {};\n{}",
            STATEMENT_TIME.as_millis(),
            settings.chunk_bytes / 1024,
            format_args!(
                include_str!("sql/copy_slot.sql"),
                slot = copy.slot,
                copy = copy.name,
                walsender = walsender_pid
            ),
            idle = IDLE_TIME.as_millis(),
        );
        if copy.ask(&statements).await? != ["1"] {
            copy.close().await;
            return Err(Error::setup(
                "a copy of the slot would leave none of max_replication_slots or max_wal_senders free",
            ));
        }
        Ok(copy)
    }

    async fn ask<const N: usize>(&mut self, statements: &str) -> Result<[String; N]> {
        within(time_limit::CHUNK, "postgres", self.connection.first_row(statements)).await
    }

    /// Brings it to `from`, with the latest restart point that allows.
    pub(crate) async fn stand_at(&mut self, from: Lsn) -> Result<SlotStatus> {
        if self.lags {
            self.ask::<1>(&format!("select pg_replication_slot_advance({}, '{from}')", self.name)).await?;
        }
        let (confirmed, slot_status) = self.slot_status().await?;
        self.restart = slot_status.restart;
        if confirmed == from {
            Ok(slot_status)
        } else {
            Err(protocol_error("the temporary copy of the slot is not at the position where the last chunk ended"))
        }
    }

    async fn slot_status(&mut self) -> Result<(Lsn, SlotStatus)> {
        let query = format!(include_str!("sql/copy_status.sql"), slot = self.slot, copy = self.name);
        let [confirmed, restart, wal_end, headroom] = self.ask(&query).await?;
        let headroom_bytes = headroom.parse::<i64>().map_err(protocol_error)?.max(0).cast_unsigned();
        Ok((
            position(&confirmed)?,
            SlotStatus { restart: position(&restart)?, wal_end: position(&wal_end)?, headroom_bytes },
        ))
    }

    /// The whole transactions that commit from `bounds.from` on.
    pub(crate) async fn read(&mut self, bounds: Bounds) -> Result<(Recording, WalRange), Ending> {
        let Bounds { from, to, frames } = bounds;
        let mut recorder = Recorder::new(self.room_bytes)?;
        // With streaming, a large transaction is not spilled, and shows.
        let statement = format!(
            "copy (select data from pg_logical_slot_get_binary_changes({}, '{to}', {frames}, 'proto_version', '2',
            'streaming', 'on', 'publication_names', {}, 'messages', 'true')) to stdout (format binary)",
            self.name, self.publication
        );
        let wire = &mut self.connection.wire;
        let mut range = WalRange::at(from);
        let download = async {
            wire.send(|out| frontend::query(&statement, out)).await?;
            record(wire, &mut recorder, &mut range).await
        };
        if !within(time_limit::CHUNK, "postgres", download).await? {
            return Err(Ending::LargeTransaction);
        }
        let (end, slot_status) = self.slot_status().await?;
        // The last record may reach past the limit, and so past what a synchronized standby has.
        if end > slot_status.wal_end {
            return Err(Ending::CaughtUp);
        }
        // A call adopts only the first restart point that it passes.
        self.lags = slot_status.restart != self.restart;
        range.to = end;
        Ok((recorder.finish(range.to)?, range))
    }

    /// The copy goes with its connection.
    pub(crate) async fn close(mut self) {
        self.connection.close().await;
    }
}

fn position(text: &str) -> Result<Lsn> {
    Lsn::parse(text).map_err(protocol_error)
}

/// Each row of the COPY is a message of its own, and none is held whole. Returns false at a transaction that is still open.
async fn record(wire: &mut Wire, recorder: &mut Recorder, range: &mut WalRange) -> Result<bool> {
    let mut skipped = HEADER_BYTES + COPY_HEADER_BYTES;
    loop {
        let mut header = wire.peek(HEADER_BYTES).await?;
        let (tag, total) = (header.get_u8(), 1 + header.get_u32() as usize);
        if tag != b'd' {
            match wire.inbox.message(|head| Trimmer::new(head, false, |_| 0))? {
                Some(Incoming::Message(b'Z', _)) => return Ok(true),
                // A warning can tell of a gap, and only the stream gives it in its place among the rows.
                Some(Incoming::Message(b'E' | b'N', body)) => return Err(Report::parse(&body).into()),
                Some(_) => {}
                None => wire.fill().await?,
            }
            continue;
        }
        let head_bytes = skipped + ROW_HEADER_BYTES;
        let mut row = wire.peek(total.min(head_bytes + 1)).await?.get(skipped..).unwrap_or_default();
        match (row.try_get_i16(), row.try_get_i32().map(u32::try_from), row.first()) {
            (Ok(-1), Err(_), None) => wire.inbox.bytes.advance(total),
            (Ok(1), _, Some(&STREAM_START)) => return Ok(false),
            (Ok(1), Ok(Ok(length)), Some(_)) if head_bytes + length as usize == total => {
                wire.inbox.bytes.advance(head_bytes);
                recorder.begin_frame(length)?;
                range.add(length as usize);
                wire.pass_on(length as usize, |piece| recorder.write(piece)).await?;
            }
            _ => {
                return Err(protocol_error(
                    "postgres sent a chunk of the backlog in a form that the relay cannot read",
                ));
            }
        }
        skipped = HEADER_BYTES;
    }
}
