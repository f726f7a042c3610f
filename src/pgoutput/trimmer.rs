//! Takes in a large frame piece by piece, and never holds more of it than there is room for.
//!
//! What comes out is a frame that [`Message`](super::Message) decodes. A value that did not fit is *cut*: only its start
//! and its length are left, in a form of our own.

use super::cursor::{Cursor, DecodeError};
use super::message::{CUT_MESSAGE, CUT_VALUE, UPDATE_HEAD_BYTES};

/// Enough of a frame to tell whose it is.
pub(crate) const HEAD_BYTES: usize = 64;
/// A value of this size is kept whatever the room, so that an event keeps its id and topic. A cut one keeps as much.
pub(super) const SMALL_BYTES: usize = 4096;
const LENGTH_BYTES: usize = size_of::<u32>();
/// How a `bytea` starts. Its record takes half as many bytes as its text.
const HEX: &[u8] = b"\\x";

/// What a large frame is about.
pub(crate) enum Subject<'a> {
    Row { relation: u32 },
    Message { prefix: &'a [u8] },
}

#[derive(Debug, Default)]
pub(crate) struct Trimmer {
    frame: Vec<u8>,
    room_bytes: usize,
    /// How many bytes are to be copied now, and how many are to be left out after those.
    to_copy: usize,
    to_skip: usize,
    /// While a value is being sized up: where the byte is that says whether it is cut, and where its length starts.
    value: Option<(usize, usize)>,
}

impl Trimmer {
    /// `head` is the frame's first [`HEAD_BYTES`], which are still to be pushed.
    pub(crate) fn new(head: &[u8], is_in_block: bool, room_for: impl FnOnce(Subject<'_>) -> usize) -> Self {
        Self::plan(head, is_in_block, room_for).unwrap_or_else(|_| Self::only(head.len()))
    }

    fn only(bytes: usize) -> Self {
        Self { to_copy: bytes, to_skip: usize::MAX, ..Self::default() }
    }

    fn plan(head: &[u8], is_in_block: bool, room_for: impl FnOnce(Subject<'_>) -> usize) -> Result<Self, DecodeError> {
        let mut cursor = Cursor(head);
        let place = |cursor: Cursor<'_>| head.len() - cursor.0.len();
        let tag = cursor.u8()?;
        if is_in_block {
            cursor.u32()?;
        }
        let start = place(cursor);
        Ok(match tag {
            b'I' => {
                let room_bytes = room_for(Subject::Row { relation: cursor.u32()? });
                let (_kind, _columns) = (cursor.u8()?, cursor.u16()?);
                Self { room_bytes, to_copy: place(cursor), ..Self::default() }
            }
            b'M' => {
                let (_flags, _lsn) = (cursor.u8()?, cursor.u64()?);
                let Ok(prefix) = cursor.terminated() else {
                    // No prefix of ours is so long, and a delete means as little.
                    return Ok(Self { frame: [b"D", &head[1..start]].concat(), ..Self::only(0) });
                };
                let room_bytes = room_for(Subject::Message { prefix });
                Self { room_bytes, to_copy: place(cursor), value: Some((start, place(cursor))), ..Self::default() }
            }
            b'U' | b'D' | b'T' => Self::only(UPDATE_HEAD_BYTES),
            _ => Self::only(usize::MAX),
        })
    }

    pub(crate) fn push(&mut self, mut bytes: &[u8]) {
        while let Some(&first) = bytes.first() {
            let taken = if self.to_copy > 0 {
                let count = self.to_copy.min(bytes.len());
                self.frame.extend_from_slice(&bytes[..count]);
                self.to_copy -= count;
                count
            } else if self.to_skip > 0 {
                let count = self.to_skip.min(bytes.len());
                self.to_skip -= count;
                count
            } else {
                self.frame.push(first);
                match self.value {
                    Some((mark, start)) => self.size_up(mark, start),
                    None => self.value = (first == b't').then_some((self.frame.len() - 1, self.frame.len())),
                }
                1
            };
            bytes = &bytes[taken..];
        }
    }

    /// Decides about a value, once its length and its first bytes are there.
    fn size_up(&mut self, mark: usize, start: usize) {
        let Some((length, seen)) = self.frame[start..].split_first_chunk() else { return };
        let (length, seen_bytes) = (u32::from_be_bytes(*length) as usize, seen.len());
        if seen_bytes < length.min(HEX.len()) {
            return;
        }
        self.value = None;
        let cost = if seen == HEX { length / 2 } else { length };
        let kept = if length <= SMALL_BYTES || cost <= self.room_bytes {
            self.room_bytes = self.room_bytes.saturating_sub(cost);
            length
        } else {
            self.frame[mark] = if self.frame[0] == b'I' { CUT_VALUE } else { self.frame[mark] | CUT_MESSAGE };
            let end = start + LENGTH_BYTES;
            self.frame.splice(end..end, (SMALL_BYTES as u32).to_be_bytes());
            SMALL_BYTES
        };
        self.to_copy = kept - seen_bytes;
        self.to_skip = length - kept;
        // Growing by steps would copy it, and hold both copies. Pages become resident only as bytes arrive.
        drop(self.frame.try_reserve(self.to_copy + SMALL_BYTES));
    }

    pub(crate) fn finish(self) -> Vec<u8> {
        self.frame
    }
}
