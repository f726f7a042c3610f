//! A chunk, kept in a temporary file that has no name, in the very form that the stream would have given it.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};

use pgwire_replication::Lsn;

use super::inbox::{DATA_HEADER_BYTES, Frame, HEADER_BYTES, Inbox, READ_BYTES};
use crate::error::{Error, Result};
use crate::pgoutput::Trimmer;

pub(super) struct Recorder {
    file: BufWriter<File>,
    room_bytes: u64,
}

pub(crate) struct Recording {
    file: File,
    inbox: Inbox,
}

impl Recorder {
    pub(super) fn new(room_bytes: u64) -> Result<Self> {
        Ok(Self { file: BufWriter::with_capacity(READ_BYTES, tempfile::tempfile().map_err(in_folder)?), room_bytes })
    }

    /// The frame's own bytes are to follow.
    pub(super) fn begin_frame(&mut self, length: u32) -> Result<()> {
        self.write(&head::<DATA_HEADER_BYTES>(b'w', length))
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let room_bytes = self.room_bytes.checked_sub(bytes.len() as u64);
        self.room_bytes =
            room_bytes.ok_or_else(|| Error::unavailable("a chunk of the backlog does not fit postgres.spool_limit"))?;
        self.file.write_all(bytes).map_err(in_folder)
    }

    /// Ends with a keepalive, which says that every commit before `end` has been given.
    pub(super) fn finish(mut self, end: Lsn) -> Result<Recording> {
        const POSITION: std::ops::Range<usize> = HEADER_BYTES + 1..HEADER_BYTES + 9;
        // A time and a flag follow the position.
        let mut keepalive = head::<{ POSITION.end + 9 }>(b'k', 0);
        keepalive[POSITION].copy_from_slice(&end.0.to_be_bytes());
        self.write(&keepalive)?;
        let mut file = self.file.into_inner().map_err(|error| in_folder(error.into_error()))?;
        file.rewind().map_err(in_folder)?;
        Ok(Recording { file, inbox: Inbox::default() })
    }
}

impl Recording {
    /// Reads on. Returns false at the end.
    pub(crate) fn fill(&mut self) -> Result<bool> {
        let bytes = &mut self.inbox.bytes;
        let start = bytes.len();
        bytes.resize(start + READ_BYTES, 0);
        let count = self.file.read(&mut bytes[start..]).map_err(in_folder)?;
        bytes.truncate(start + count);
        Ok(!bytes.is_empty())
    }

    /// The next frame among those already read.
    pub(crate) fn buffered(&mut self, trimmer_for: impl Fn(&[u8]) -> Trimmer) -> Result<Option<Frame>> {
        self.inbox.frame(trimmer_for)
    }
}

/// The start of a message of the stream, with zeros for its positions and its time.
fn head<const N: usize>(kind: u8, bytes_after: u32) -> [u8; N] {
    let mut head = [0; N];
    head[0] = b'd';
    head[1..HEADER_BYTES].copy_from_slice(&(N as u32 - 1 + bytes_after).to_be_bytes());
    head[HEADER_BYTES] = kind;
    head
}

fn in_folder(error: io::Error) -> Error {
    Error::unavailable(format!(
        "a chunk of the backlog could not be written to the temporary folder ({error}); see TMPDIR"
    ))
}
