//! Where the next frame comes from: the stream, or chunks for as long as those are faster.

use std::sync::Arc;
use std::time::Instant;

use pgwire_replication::Lsn;

use super::chunks::Chunks;
use super::pacer::Pacer;
use crate::clock::unix_time_us;
use crate::config::Settings;
use crate::delivery::chunking::{Chunking, Ending, WalRange};
use crate::error::Result;
use crate::pgoutput::Trimmer;
use crate::postgres::{Frame, Replication, Server};

enum Mode {
    Stream,
    /// At the next commit.
    Leaving,
    Chunks(Chunks),
    /// The chunks have ended. Only a new stream can go on from there.
    Spent,
}

pub(crate) struct FrameSource {
    /// It holds the slot and takes the confirmations, even while it is not read.
    pub(crate) stream: Replication,
    pub(super) pacer: Pacer,
    server: Server,
    settings: Arc<Settings>,
    mode: Mode,
    /// What the stream has given lately, and since when. It starts at a commit.
    seen: Option<(WalRange, Instant)>,
    /// Where the last large transaction is known to have ended. `None` while one is open.
    pub(crate) large_until: Option<Lsn>,
    /// Why the chunks have ended, until that is taken.
    pub(crate) ending: Option<Ending>,
}

impl FrameSource {
    pub(super) fn new(stream: Replication, server: &Server, settings: &Arc<Settings>) -> Self {
        Self {
            pacer: Pacer::new(server.link.is_near, stream.clock_offset_us),
            stream,
            server: server.clone(),
            settings: settings.clone(),
            mode: Mode::Stream,
            seen: None,
            large_until: Some(Lsn::ZERO),
            ending: None,
        }
    }

    /// Waits for more, at the pace that drains it fastest. Safe to cancel.
    pub(super) async fn fill(&mut self) -> Result<()> {
        match &mut self.mode {
            Mode::Stream | Mode::Leaving => {
                if let Some(pause) = self.pacer.pause(unix_time_us()) {
                    tokio::time::sleep(pause).await;
                }
                self.stream.fill().await?;
                self.pacer.read(unix_time_us());
            }
            Mode::Chunks(chunks) => {
                if let Some(ending) = chunks.fill().await? {
                    self.mode = if chunks.current.is_some() { Mode::Spent } else { Mode::Stream };
                    self.ending = Some(ending);
                }
            }
            Mode::Spent => std::future::pending().await,
        }
        Ok(())
    }

    /// The next frame among those already read.
    pub(super) fn buffered(&mut self, trimmer_for: impl Fn(&[u8]) -> Trimmer) -> Result<Option<Frame>> {
        let frame = match &mut self.mode {
            Mode::Stream | Mode::Leaving => self.stream.buffered(trimmer_for)?,
            Mode::Chunks(Chunks { current: Some(chunk), .. }) => return chunk.buffered(trimmer_for),
            Mode::Chunks(_) | Mode::Spent => return Ok(None),
        };
        match (&frame, &mut self.seen) {
            (Some(Frame::Data { message, .. }), Some((seen, _))) => seen.add(message.len()),
            (Some(Frame::Trimmed(message)), Some((seen, _))) => seen.add(message.len()),
            _ => {}
        }
        Ok(frame)
    }

    pub(crate) fn is_behind(&self) -> bool {
        matches!(self.mode, Mode::Chunks(_)) || self.pacer.is_behind
    }

    pub(super) fn met_large_transaction(&mut self) {
        self.large_until = None;
    }

    /// After a commit that leaves no transaction open.
    pub(super) fn committed(&mut self, end: Lsn, now: Instant) {
        let large_until = *self.large_until.get_or_insert(end);
        let (seen, _) = self.seen.get_or_insert((WalRange::at(end), now));
        seen.to = end;
        if matches!(self.mode, Mode::Leaving) {
            tracing::info!("reading the backlog in chunks, from {end}");
            let plan = Chunking::new(self.settings.chunk_bytes, *seen, large_until);
            let chunks = Chunks::start(self.server.clone(), self.settings.clone(), self.stream.walsender_pid, plan);
            self.mode = Mode::Chunks(chunks);
        }
    }

    /// Judges the stream by what it has given since the last call. With `None`, it is not to be left.
    pub(crate) fn consider_chunks(&mut self, wal_end: Option<Lsn>, now: Instant) {
        let is_worth_it = self.seen.zip(wal_end).is_some_and(|((seen, since), wal_end)| {
            Chunking::is_worth_it(self.settings.chunk_bytes, &seen, now - since, wal_end)
        });
        match self.mode {
            Mode::Stream | Mode::Leaving if is_worth_it && self.large_until.is_some() => self.mode = Mode::Leaving,
            Mode::Stream | Mode::Leaving => (self.mode, self.seen) = (Mode::Stream, None),
            Mode::Chunks(_) | Mode::Spent => self.seen = None,
        }
    }

    /// Whether chunks have gone past the stream.
    pub(crate) fn has_left_stream(&self) -> bool {
        matches!(self.mode, Mode::Chunks(Chunks { current: Some(_), .. }) | Mode::Spent)
    }
}
