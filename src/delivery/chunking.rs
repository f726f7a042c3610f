//! When a backlog is read in chunks, and how large each may be.
//!
//! A walsender makes a system call for each record of the WAL and for each message, so a SQL function gives the same frames
//! several times faster. But it builds its whole result first, and each call decodes from the restart point. The rules here
//! keep that from harming the server.
//!
//! A chunk starts where a commit or another chunk ended, has whole transactions, and is used whole or not at all. So the
//! checkpoint sees the sequence that the stream would have given, and every [`Ending`] is harmless: the stream goes on.

use std::time::Duration;

use pgwire_replication::Lsn;

/// A smaller backlog, in chunks, would not make up for the first wait and the way back.
const LEAST_BACKLOG_CHUNKS: u64 = 2;
/// A sink that takes longer over a chunk is the limit itself.
pub(crate) const LONGEST_CHUNK_TIME: Duration = Duration::from_secs(20);
const SHORTEST_SAMPLE: Duration = Duration::from_millis(500);
/// With larger frames, the cost for each is small beside that of their bytes.
const LARGEST_MEAN_FRAME_BYTES: u64 = 4096;
/// How much WAL a chunk may span, as a multiple of its size.
const MOST_WAL_PER_BYTE: u64 = 4;
/// With more WAL to be decoded again, as a multiple of a chunk's own, the stream is faster.
const MOST_REREAD: u64 = 5;
/// The slot frees no WAL while its walsender waits, so the stream takes over now and then.
const MOST_KEPT_BYTES: u64 = 4 << 30;

/// What has been read of some of the WAL.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stretch {
    from: Lsn,
    pub(crate) to: Lsn,
    frames: u64,
    /// What those take of the server's memory, as a function's result.
    bytes: u64,
}

impl Stretch {
    pub(crate) fn at(position: Lsn) -> Self {
        Self { from: position, to: position, frames: 0, bytes: 0 }
    }

    pub(crate) fn add(&mut self, frame_bytes: usize) {
        // A row has a header and two more values, is rounded up, and is pointed at.
        let row_bytes = frame_bytes as u64 + 36;
        self.bytes += 32 + if row_bytes <= 8192 { row_bytes.next_power_of_two() } else { row_bytes };
        self.frames += 1;
    }

    /// The WAL that would give so many bytes, if it went on like this.
    fn wal_for(&self, bytes: u64) -> u64 {
        let wal_bytes = u128::from(self.to.0.saturating_sub(self.from.0));
        (wal_bytes * u128::from(bytes))
            .checked_div(self.bytes.into())
            .and_then(|wal| wal.try_into().ok())
            .unwrap_or(u64::MAX)
    }

    fn has_small_frames(&self) -> bool {
        self.bytes <= self.frames * LARGEST_MEAN_FRAME_BYTES
    }
}

/// What the server says before a chunk.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Standing {
    pub(crate) restart: Lsn,
    /// As far as the stream could go.
    pub(crate) wal_end: Lsn,
    /// How much more WAL the slot may keep.
    pub(crate) headroom_bytes: u64,
}

/// A chunk ends with the record that reaches either limit.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Bounds {
    pub(crate) from: Lsn,
    pub(crate) to: Lsn,
    pub(crate) frames: u32,
}

/// Why there is no further chunk.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Ending {
    #[error("the backlog has been read")]
    CaughtUp,
    #[error("the slot must free the WAL that has been read")]
    KeepsWal,
    #[error("the slot has too little headroom under max_slot_wal_keep_size")]
    NoHeadroom,
    #[error("a large transaction is in the way")]
    LargeTransaction,
    #[error("the slot's restart point is too far back")]
    FarRestart,
    #[error("the events are large")]
    LargeEvents,
    #[error("the sink is the limit")]
    SlowSink,
    #[error("{0}")]
    Failed(String),
}

impl Ending {
    /// Whether another try at once would end in the same way.
    pub(crate) fn is_obstacle(&self) -> bool {
        !matches!(self, Self::CaughtUp | Self::KeepsWal)
    }
}

#[derive(Debug)]
pub(crate) struct Chunking {
    size_bytes: u64,
    /// Where the stream was left.
    start: Lsn,
    /// A large transaction ends before here. Decoded again, it would be spilled.
    large_until: Lsn,
    last: Stretch,
    mean_frame_bytes: u64,
    /// Where the WAL ended before the last chunk.
    wal_end: Option<Lsn>,
}

impl Chunking {
    /// Whether to leave a stream that has given this much in this time.
    pub(crate) fn is_worth_it(size_bytes: u64, seen: &Stretch, time: Duration, wal_end: Lsn) -> bool {
        let time = time.max(SHORTEST_SAMPLE);
        let is_brisk = seen.bytes as f64 * LONGEST_CHUNK_TIME.as_secs_f64() > size_bytes as f64 * time.as_secs_f64();
        let is_long = wal_end.0.saturating_sub(seen.to.0) > seen.wal_for(LEAST_BACKLOG_CHUNKS * size_bytes);
        size_bytes > 0 && is_brisk && is_long && seen.has_small_frames()
    }

    /// `seen` ends with the last commit that the stream gave.
    pub(crate) fn new(size_bytes: u64, seen: Stretch, large_until: Lsn) -> Self {
        Self { size_bytes, start: seen.to, large_until, last: seen, mean_frame_bytes: 1, wal_end: None }
    }

    pub(crate) fn next(&mut self, standing: Standing) -> Result<Bounds, Ending> {
        let from = self.last.to;
        // The sizes of frames vary a little.
        let bytes = self.size_bytes / 8 * 7;
        let most_wal_bytes = MOST_WAL_PER_BYTE * self.size_bytes;
        let wal_bytes = self.last.wal_for(bytes).clamp(1, most_wal_bytes);
        let kept_bytes = from.0.saturating_sub(self.start.0);
        // It is the stream that follows the writers.
        if from >= self.wal_end.replace(standing.wal_end).unwrap_or(standing.wal_end).min(standing.wal_end) {
            return Err(Ending::CaughtUp);
        } else if standing.headroom_bytes < kept_bytes + most_wal_bytes {
            return Err(Ending::NoHeadroom);
        } else if kept_bytes >= MOST_KEPT_BYTES {
            return Err(Ending::KeepsWal);
        } else if standing.restart < self.large_until {
            return Err(Ending::LargeTransaction);
        } else if from.0.saturating_sub(standing.restart.0) > MOST_REREAD * wal_bytes {
            return Err(Ending::FarRestart);
        } else if !self.last.has_small_frames() {
            return Err(Ending::LargeEvents);
        }
        self.mean_frame_bytes = self.last.bytes.checked_div(self.last.frames).unwrap_or(self.mean_frame_bytes);
        // The count holds where events come closer together, and the WAL where they grow.
        let to = standing.wal_end.min(Lsn(from.0.saturating_add(wal_bytes + wal_bytes / 8)));
        Ok(Bounds { from, to, frames: (bytes / self.mean_frame_bytes).clamp(1, i32::MAX as u64) as u32 })
    }

    pub(crate) fn read(&mut self, chunk: Stretch) {
        self.last = chunk;
    }
}
