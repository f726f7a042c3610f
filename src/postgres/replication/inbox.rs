//! Cuts the bytes that have been read, from a socket or a recording, into messages and frames.

use bytes::{Buf, Bytes, BytesMut};
use pgwire_replication::Lsn;
use pgwire_replication::protocol::replication as protocol;
use pgwire_replication::protocol::replication::ReplicationCopyData;
use postgres_protocol::message::backend::Header;

use crate::error::{Error, Result};
use crate::pgoutput::{HEAD_BYTES, Trimmer};
use crate::postgres::connect::errors::Report;

/// Postgres cannot build a longer message. Memory is taken as bytes arrive, never on the word of a length.
const MAX_MESSAGE_BYTES: usize = 1 << 30;
pub(super) const READ_BYTES: usize = 256 * 1024;
pub(super) const HEADER_BYTES: usize = 5;
/// Before the pgoutput frame: the message's own header, a tag, two positions and a time.
pub(super) const DATA_HEADER_BYTES: usize = HEADER_BYTES + 25;

pub(crate) enum Frame {
    /// One pgoutput message, and when the server sent it by its own clock, in microseconds since 2000.
    Data {
        message: Bytes,
        sent_at_us: i64,
    },
    /// A large pgoutput message, as its trimmer left it, or a piece that was cut from it.
    Trimmed(Vec<u8>),
    Keepalive {
        wal_end: Lsn,
        wants_reply: bool,
    },
    Warning(Report),
}

pub(super) enum Incoming {
    /// A tag and a body.
    Message(u8, Bytes),
    Trimmed(Vec<u8>),
}

pub(super) fn protocol_error(what: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("the server broke the protocol: {what}"))
}

#[derive(Default)]
pub(super) struct Inbox {
    pub(super) bytes: BytesMut,
    /// The large frame that is arriving, and how many of its bytes are still to come.
    large: Option<(Trimmer, usize)>,
}

impl Inbox {
    /// The next message, if all of it has been read. A large frame of the stream goes through a trimmer, which
    /// `trimmer_for` makes from its first bytes.
    pub(super) fn message(&mut self, trimmer_for: impl FnOnce(&[u8]) -> Trimmer) -> Result<Option<Incoming>> {
        if self.large.is_some() {
            return Ok(self.trim());
        }
        let Some(header) = Header::parse(&self.bytes).map_err(protocol_error)? else { return Ok(None) };
        let length = usize::try_from(header.len()).ok().filter(|&length| length <= MAX_MESSAGE_BYTES);
        let total = 1 + length.ok_or_else(|| protocol_error("a message is longer than 1 GiB"))?;
        if total > READ_BYTES && header.tag() == b'd' {
            let Some(head) = self.bytes.get(DATA_HEADER_BYTES..DATA_HEADER_BYTES + HEAD_BYTES) else {
                return Ok(None);
            };
            self.large = Some((trimmer_for(head), total - DATA_HEADER_BYTES));
            self.bytes.advance(DATA_HEADER_BYTES);
            return Ok(self.trim());
        }
        if self.bytes.len() < total {
            return Ok(None);
        }
        let mut body = self.bytes.split_to(total).freeze();
        body.advance(HEADER_BYTES);
        Ok(Some(Incoming::Message(header.tag(), body)))
    }

    fn trim(&mut self) -> Option<Incoming> {
        let (trimmer, left) = self.large.as_mut()?;
        let count = self.bytes.len().min(*left);
        trimmer.push(&self.bytes[..count]);
        self.bytes.advance(count);
        *left -= count;
        if let Some(piece) = trimmer.take_piece() {
            return Some(Incoming::Trimmed(piece));
        }
        self.large.take_if(|(_, left)| *left == 0).map(|(trimmer, _)| Incoming::Trimmed(trimmer.finish()))
    }

    /// The next frame among those already read.
    pub(super) fn frame(&mut self, trimmer_for: impl Fn(&[u8]) -> Trimmer) -> Result<Option<Frame>> {
        while let Some(incoming) = self.message(&trimmer_for)? {
            let (tag, body) = match incoming {
                Incoming::Message(tag, body) => (tag, body),
                Incoming::Trimmed(message) => return Ok(Some(Frame::Trimmed(message))),
            };
            return Ok(Some(match tag {
                b'd' => match protocol::parse_copy_data(body).map_err(protocol_error)? {
                    ReplicationCopyData::XLogData { data, server_time_micros, .. } => {
                        Frame::Data { message: data, sent_at_us: server_time_micros }
                    }
                    ReplicationCopyData::KeepAlive { wal_end, reply_requested, .. } => {
                        Frame::Keepalive { wal_end, wants_reply: reply_requested }
                    }
                },
                b'N' => Frame::Warning(Report::parse(&body)),
                b'S' => continue,
                b'E' => return Err(Report::parse(&body).into()),
                b'c' | b'C' => {
                    return Err(Error::unavailable("the server ended the replication stream").with_sqlstate("08006"));
                }
                _ => return Err(protocol_error(format!("message {:?} in the stream", char::from(tag)))),
            }));
        }
        Ok(None)
    }
}
