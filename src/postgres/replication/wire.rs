//! The framing of Postgres's wire protocol, for the replication connection.

use std::pin::Pin;
use std::task::Poll;

use bytes::{Buf, Bytes, BytesMut};
use postgres_protocol::message::backend::Header;
use tokio::io::AsyncWriteExt;

use crate::error::{Error, Result};
use crate::pgoutput::{HEAD_BYTES, Trimmer};
use crate::postgres::connect::errors::{Report, io_error};
use crate::postgres::connect::socket::Socket;

/// Postgres cannot build a longer message. Memory is taken as bytes arrive, never on the word of a length.
const MAX_MESSAGE_BYTES: usize = 1 << 30;
const READ_BYTES: usize = 256 * 1024;
const HEADER_BYTES: usize = 5;
/// Before the pgoutput frame: the message's own header, a tag, two positions and a time.
const DATA_HEADER_BYTES: usize = HEADER_BYTES + 25;

pub(super) struct Wire {
    pub(super) socket: Socket,
    incoming: BytesMut,
    /// The large frame that is arriving, and how many of its bytes are still to come.
    large: Option<(Trimmer, usize)>,
}

pub(super) enum Incoming {
    /// A tag and a body.
    Message(u8, Bytes),
    Trimmed(Vec<u8>),
}

pub(super) fn protocol_error(what: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("the server broke the protocol: {what}"))
}

impl Wire {
    pub(super) fn new(socket: Socket) -> Self {
        Self { socket, incoming: BytesMut::new(), large: None }
    }

    /// The next message, if all of it has been read. A large frame of the stream goes through a trimmer, which
    /// `trimmer_for` makes from its first bytes.
    pub(super) fn buffered(&mut self, trimmer_for: impl FnOnce(&[u8]) -> Trimmer) -> Result<Option<Incoming>> {
        if self.large.is_some() {
            return Ok(self.trim());
        }
        let Some(header) = Header::parse(&self.incoming).map_err(protocol_error)? else { return Ok(None) };
        let length = usize::try_from(header.len()).ok().filter(|&length| length <= MAX_MESSAGE_BYTES);
        let total = 1 + length.ok_or_else(|| protocol_error("a message is longer than 1 GiB"))?;
        if total > READ_BYTES && header.tag() == b'd' {
            let Some(head) = self.incoming.get(DATA_HEADER_BYTES..DATA_HEADER_BYTES + HEAD_BYTES) else {
                return Ok(None);
            };
            self.large = Some((trimmer_for(head), total - DATA_HEADER_BYTES));
            self.incoming.advance(DATA_HEADER_BYTES);
            return Ok(self.trim());
        }
        if self.incoming.len() < total {
            return Ok(None);
        }
        let mut body = self.incoming.split_to(total).freeze();
        body.advance(HEADER_BYTES);
        Ok(Some(Incoming::Message(header.tag(), body)))
    }

    fn trim(&mut self) -> Option<Incoming> {
        let (trimmer, left) = self.large.as_mut()?;
        let count = self.incoming.len().min(*left);
        trimmer.push(&self.incoming[..count]);
        self.incoming.advance(count);
        *left -= count;
        self.large.take_if(|(_, left)| *left == 0).map(|(trimmer, _)| Incoming::Trimmed(trimmer.finish()))
    }

    /// Waits for bytes, and takes as many as are ready up to a limit. Safe to cancel.
    pub(super) async fn fill(&mut self) -> Result<()> {
        if self.incoming.capacity() - self.incoming.len() < READ_BYTES / 2 {
            self.incoming.reserve(READ_BYTES);
        }
        let mut total = 0;
        std::future::poll_fn(|cx| {
            // TLS gives one record a read, so keep reading.
            while total < READ_BYTES && self.incoming.len() < self.incoming.capacity() {
                match tokio_util::io::poll_read_buf(Pin::new(&mut self.socket), cx, &mut self.incoming) {
                    Poll::Ready(Ok(count)) if count > 0 => total += count,
                    // What was read may hold the server's last words. The failure will show again.
                    _ if total > 0 => break,
                    Poll::Ready(Ok(_)) => {
                        return Poll::Ready(Err(Error::unavailable("the server closed the connection")));
                    }
                    Poll::Ready(Err(error)) => return Poll::Ready(Err(io_error(error))),
                    Poll::Pending => return Poll::Pending,
                }
            }
            Poll::Ready(Ok(()))
        })
        .await
    }

    /// The next message, apart from notices and parameter reports. An ErrorResponse is returned as the error.
    pub(super) async fn receive(&mut self) -> Result<(u8, Bytes)> {
        loop {
            match self.buffered(|head| Trimmer::new(head, false, |_| 0))? {
                Some(Incoming::Message(b'E', body)) => return Err(parse_report(&body).into()),
                Some(Incoming::Message(b'N' | b'S', _) | Incoming::Trimmed(_)) => {}
                Some(Incoming::Message(tag, body)) => return Ok((tag, body)),
                None => self.fill().await?,
            }
        }
    }

    /// Sends a message that has no content.
    pub(super) async fn send_bare(&mut self, write: fn(&mut BytesMut)) -> Result<()> {
        self.send(|out| {
            write(out);
            Ok(())
        })
        .await
    }

    pub(super) async fn send(&mut self, write: impl FnOnce(&mut BytesMut) -> std::io::Result<()>) -> Result<()> {
        let mut outgoing = BytesMut::new();
        write(&mut outgoing).map_err(io_error)?;
        self.socket.write_all(&outgoing).await.map_err(io_error)?;
        self.socket.flush().await.map_err(io_error)
    }
}

pub(super) fn parse_report(body: &[u8]) -> Report {
    let field = |code: u8| {
        let text = body.split(|&byte| byte == 0).find_map(|field| field.strip_prefix(&[code]));
        text.map(|text| String::from_utf8_lossy(text).into_owned())
    };
    Report {
        sqlstate: field(b'C').unwrap_or_default(),
        message: field(b'M').unwrap_or_default(),
        detail: field(b'D'),
        hint: field(b'H'),
        routine: field(b'R'),
    }
}
