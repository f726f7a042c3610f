//! The messages, named as in "Logical Replication Message Formats" in the Postgres manual.

use std::borrow::Cow;

use super::cursor::{Cursor, DecodeError};

/// All that is read of an update, inside a block or outside.
pub(crate) const UPDATE_HEAD_BYTES: usize = 9;
/// The first byte of the frame that begins a block of an open transaction.
pub(crate) const STREAM_START: u8 = b'S';
const UNCHANGED_VALUE: u8 = b'u';
/// The kind of a value, and the flag of a message, that the trimmer has cut. Its full length comes before the rest.
pub(super) const CUT_VALUE: u8 = b'x';
pub(super) const CUT_MESSAGE: u8 = 0x80;
/// The first byte of the trimmer's frames for the bytes that it has cut.
pub(super) const CUT_PIECE: u8 = b'x';

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Message<'a> {
    Begin(Begin),
    Commit {
        end_lsn: u64,
    },
    /// Follows the beginning of a transaction that logical replication has applied.
    Origin {
        /// Where its commit ended on the server that it came from. Inside a block, that is not known yet.
        commit_end_lsn: u64,
        name: Cow<'a, str>,
    },
    Relation(Relation),
    /// Announces a type that is not built in. For a domain, the name is that of its base type.
    Type {
        oid: u32,
        namespace: Cow<'a, str>,
        name: Cow<'a, str>,
    },
    Insert {
        relation: u32,
        tuple: Tuple<'a>,
    },
    Update {
        relation: u32,
    },
    Logical {
        transactional: bool,
        prefix: &'a [u8],
        content: &'a [u8],
        /// The full length, if `content` is only its start.
        cut_from: Option<usize>,
    },
    /// The next bytes of the cut values of the row or the logical message that follows.
    Piece(&'a [u8]),
    /// Begins a *block*: some changes of a transaction that is still open.
    StreamStart {
        xid: u32,
        is_first: bool,
    },
    StreamStop,
    StreamCommit {
        begin: Begin,
        end_lsn: u64,
    },
    /// Of the whole transaction if both ids are the same, and otherwise of a savepoint.
    StreamAbort {
        xid: u32,
        subxid: u32,
    },
    /// A message that is known and carries no event.
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Begin {
    /// Where the commit record starts.
    pub(crate) final_lsn: u64,
    /// Microseconds since 2000-01-01 UTC.
    pub(crate) commit_time_us: i64,
    pub(crate) xid: u32,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Relation {
    pub(crate) oid: u32,
    pub(crate) namespace: String,
    pub(crate) name: String,
    pub(crate) columns: Vec<Column>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Column {
    pub(crate) name: String,
    pub(crate) type_oid: u32,
    pub(crate) type_modifier: i32,
}

/// A row's values, already checked. `None` is SQL's null, or a value that was cut.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Tuple<'a> {
    remaining: u16,
    cursor: Cursor<'a>,
}

impl<'a> Message<'a> {
    pub(crate) fn decode(frame: &'a [u8]) -> Result<Self, DecodeError> {
        let mut cursor = Cursor(frame);
        Self::decode_body(cursor.u8()?, cursor)
    }

    /// Inside a block, a change comes with the id of its subtransaction.
    pub(crate) fn decode_in_block(frame: &'a [u8]) -> Result<(Option<u32>, Self), DecodeError> {
        let mut cursor = Cursor(frame);
        let tag = cursor.u8()?;
        let subxid = match tag {
            b'R' | b'Y' | b'I' | b'U' | b'D' | b'T' | b'M' | CUT_PIECE => Some(cursor.u32()?),
            b'E' | b'O' => None,
            tag => return Err(DecodeError::Unknown { what: "message inside a block", tag }),
        };
        Ok((subxid, Self::decode_body(tag, cursor)?))
    }

    fn decode_body(tag: u8, mut cursor: Cursor<'a>) -> Result<Self, DecodeError> {
        let message = match tag {
            b'B' => Self::Begin(Begin {
                final_lsn: cursor.u64()?,
                commit_time_us: cursor.u64()?.cast_signed(),
                xid: cursor.u32()?,
            }),
            b'C' => {
                let _flags = cursor.u8()?;
                let _commit_lsn = cursor.u64()?;
                let end_lsn = cursor.u64()?;
                let _commit_time = cursor.u64()?;
                Self::Commit { end_lsn }
            }
            b'O' => Self::Origin { commit_end_lsn: cursor.u64()?, name: cursor.name()? },
            b'R' => Self::Relation(Relation::decode(&mut cursor)?),
            b'Y' => Self::Type { oid: cursor.u32()?, namespace: cursor.name()?, name: cursor.name()? },
            b'I' => match (cursor.u32()?, Tuple::decode(&mut cursor)?) {
                (relation, Some(tuple)) => Self::Insert { relation, tuple },
                // Postgres sends an update as an insert when it moves a row into a publication's row filter.
                (_, None) => Self::Other,
            },
            b'M' => {
                let flags = cursor.u8()?;
                let _lsn = cursor.u64()?;
                Self::Logical {
                    transactional: flags & 1 == 1,
                    prefix: cursor.terminated()?,
                    cut_from: (flags & CUT_MESSAGE != 0).then(|| cursor.u32()).transpose()?.map(|bytes| bytes as usize),
                    content: cursor.counted()?,
                }
            }
            STREAM_START => Self::StreamStart { xid: cursor.u32()?, is_first: cursor.u8()? == 1 },
            b'E' => Self::StreamStop,
            b'c' => {
                let (xid, _flags, final_lsn, end_lsn) = (cursor.u32()?, cursor.u8()?, cursor.u64()?, cursor.u64()?);
                Self::StreamCommit {
                    begin: Begin { final_lsn, commit_time_us: cursor.u64()?.cast_signed(), xid },
                    end_lsn,
                }
            }
            // Postgres 18 has been seen to send one under version 1 too, for a transaction that it never sent.
            b'A' => Self::StreamAbort { xid: cursor.u32()?, subxid: cursor.u32()? },
            b'U' => return Ok(Self::Update { relation: cursor.u32()? }),
            CUT_PIECE => return Ok(Self::Piece(cursor.0)),
            // Delete and Truncate.
            b'D' | b'T' => return Ok(Self::Other),
            tag => return Err(DecodeError::Unknown { what: "message", tag }),
        };
        cursor.finish()?;
        Ok(message)
    }
}

impl Relation {
    fn decode(cursor: &mut Cursor<'_>) -> Result<Self, DecodeError> {
        let oid = cursor.u32()?;
        let namespace = cursor.name()?.into_owned();
        let name = cursor.name()?.into_owned();
        let _replica_identity = cursor.u8()?;
        let mut columns = Vec::new();
        for _ in 0..cursor.u16()? {
            let _flags = cursor.u8()?;
            columns.push(Column {
                name: cursor.name()?.into_owned(),
                type_oid: cursor.u32()?,
                type_modifier: cursor.u32()?.cast_signed(),
            });
        }
        Ok(Self { oid, namespace, name, columns })
    }
}

impl<'a> Tuple<'a> {
    /// `None` if it lacks a value that an update left unchanged.
    fn decode(cursor: &mut Cursor<'a>) -> Result<Option<Self>, DecodeError> {
        match cursor.u8()? {
            b'N' => {}
            tag => return Err(DecodeError::Unknown { what: "tuple kind", tag }),
        }
        let tuple = Self { remaining: cursor.u16()?, cursor: *cursor };
        let mut has_unchanged_value = false;
        for _ in 0..tuple.remaining {
            has_unchanged_value |= cursor.0.first() == Some(&UNCHANGED_VALUE);
            value(cursor)?;
        }
        Ok((!has_unchanged_value).then_some(tuple))
    }

    /// The index and the full length of each value that was cut.
    pub(crate) fn cuts(&self) -> impl Iterator<Item = (usize, usize)> {
        let mut cursor = self.cursor;
        (0..usize::from(self.remaining)).filter_map(move |index| {
            let mut start = cursor;
            value(&mut cursor).ok()?;
            (start.u8() == Ok(CUT_VALUE)).then(|| Some((index, start.u32().ok()? as usize)))?
        })
    }
}

fn value<'a>(cursor: &mut Cursor<'a>) -> Result<Option<&'a [u8]>, DecodeError> {
    match cursor.u8()? {
        b'n' | UNCHANGED_VALUE => Ok(None),
        b't' => cursor.counted().map(Some),
        CUT_VALUE => cursor.u32().and(cursor.counted()).map(|_| None),
        tag => Err(DecodeError::Unknown { what: "value kind", tag }),
    }
}

impl<'a> Iterator for Tuple<'a> {
    type Item = Option<&'a [u8]>;

    fn next(&mut self) -> Option<Self::Item> {
        self.remaining = self.remaining.checked_sub(1)?;
        value(&mut self.cursor).ok()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining.into(), Some(self.remaining.into()))
    }
}

impl ExactSizeIterator for Tuple<'_> {}
