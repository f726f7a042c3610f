//! Keeps what the server streams of open transactions, until each has ended.
//!
//! A transaction is replayed at its commit, so the checkpoint sees just the sequence that it would see without streaming.
//! Nothing here outlives a connection, and nothing need: the slot gives a transaction again, from its first row, until a
//! position past its *commit* is confirmed. The same makes every [`SpoolFailure`] harmless. That transaction is read again, unstreamed.

use std::collections::{HashMap, HashSet};

/// Of all open transactions together.
const MOST_SAVEPOINTS: usize = 100_000;
const LENGTH_BYTES: usize = size_of::<u32>();

/// Numbered pages of one size, which all transactions share.
pub(crate) trait Pages {
    const PAGE_BYTES: usize;

    fn write(&mut self, number: u32, page: &[u8]) -> Result<(), SpoolFailure>;
    fn read(&mut self, number: u32, page: &mut [u8]) -> Result<(), SpoolFailure>;
    /// No page is in use any more.
    fn clear(&mut self);
}

/// Why a transaction cannot be replayed from the spool.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SpoolFailure {
    #[error("it does not fit postgres.spool_limit")]
    Full,
    #[error("the temporary folder did not take it ({0}); see TMPDIR")]
    Storage(String),
    #[error("over {MOST_SAVEPOINTS} savepoints have events")]
    Savepoints,
    /// The stream gives a message its transaction's id, and not its savepoint's.
    #[error("it has a logical message, which a savepoint may have taken back")]
    Message,
    #[error("postgres did not tell of a savepoint that was rolled back")]
    UntoldRollback,
    #[error("some of it was not kept")]
    Incomplete,
}

/// One transaction's frames, each behind its length: full pages, and then the tail.
#[derive(Debug, Default)]
struct Tape {
    pages: Vec<u32>,
    tail: Vec<u8>,
    /// Each subtransaction with the index of its first frame, in that order.
    savepoints: Vec<(u32, usize)>,
}

/// A committed transaction, on its way out of the spool.
#[derive(Debug)]
pub(crate) struct Replay {
    tape: Tape,
    next_page: usize,
    page: Vec<u8>,
    /// How much of that page has been read.
    taken: usize,
}

impl Replay {
    /// The subtransactions that are taken to have committed. Postgres sends no abort for one that it had spilled to disk
    /// before streaming it, so it must be asked about these.
    pub(crate) fn savepoints(&self) -> impl Iterator<Item = u32> {
        self.tape.savepoints.iter().map(|(subxid, _)| *subxid)
    }
}

#[derive(Debug)]
pub(crate) struct Spool<P> {
    pages: P,
    most_pages: u64,
    made_pages: u32,
    free_pages: Vec<u32>,
    open: HashMap<u32, Result<Tape, SpoolFailure>>,
    /// The subtransactions on all tapes.
    subxids: HashSet<u32>,
}

impl<P: Pages> Spool<P> {
    pub(crate) fn new(pages: P, limit_bytes: u64) -> Self {
        Self {
            pages,
            most_pages: (limit_bytes / P::PAGE_BYTES as u64).min(u32::MAX.into()),
            made_pages: 0,
            free_pages: Vec::new(),
            open: HashMap::new(),
            subxids: HashSet::new(),
        }
    }

    /// A transaction's first block begins.
    pub(crate) fn begin(&mut self, xid: u32) {
        self.abort(xid, xid);
        self.open.insert(xid, Ok(Tape::default()));
    }

    /// `subxid` is `xid` itself outside a savepoint.
    pub(crate) fn keep(&mut self, xid: u32, subxid: u32, frame: &[u8]) {
        self.change(xid, |spool, tape| {
            if subxid != xid && !spool.subxids.contains(&subxid) {
                if spool.subxids.len() >= MOST_SAVEPOINTS {
                    return Err(SpoolFailure::Savepoints);
                }
                spool.subxids.insert(subxid);
                tape.savepoints.push((subxid, tape.pages.len() * P::PAGE_BYTES + tape.tail.len()));
            }
            // No frame is longer than 1 GiB.
            spool.append(tape, &(frame.len() as u32).to_le_bytes())?;
            spool.append(tape, frame)
        });
    }

    pub(crate) fn give_up(&mut self, xid: u32, failure: SpoolFailure) {
        self.change(xid, |_, _| Err(failure));
    }

    /// What follows a savepoint's first frame is its own or that of a savepoint inside it, or else it falls with
    /// a savepoint around both.
    pub(crate) fn abort(&mut self, xid: u32, subxid: u32) {
        if subxid == xid {
            self.give_up(xid, SpoolFailure::Incomplete);
            self.open.remove(&xid);
        } else if self.subxids.contains(&subxid) {
            self.change(xid, |spool, tape| {
                while let Some((last, index)) = tape.savepoints.pop() {
                    spool.subxids.remove(&last);
                    if last == subxid {
                        return spool.cut(tape, index);
                    }
                }
                Err(SpoolFailure::Incomplete)
            });
        }
    }

    pub(crate) fn commit(&mut self, xid: u32) -> Result<Replay, SpoolFailure> {
        let tape = self.open.remove(&xid).unwrap_or(Err(SpoolFailure::Incomplete))?;
        Ok(Replay { tape, next_page: 0, page: Vec::new(), taken: 0 })
    }

    /// The transaction's next frame. After the last, its pages are free.
    pub(crate) fn next(&mut self, replay: &mut Replay) -> Result<Option<Vec<u8>>, SpoolFailure> {
        let Ok(length) = <[u8; LENGTH_BYTES]>::try_from(self.read(replay, LENGTH_BYTES)?) else {
            self.free(std::mem::take(&mut replay.tape));
            return Ok(None);
        };
        self.read(replay, u32::from_le_bytes(length) as usize).map(Some)
    }

    /// Gives fewer bytes at the end of the tape.
    fn read(&mut self, replay: &mut Replay, count: usize) -> Result<Vec<u8>, SpoolFailure> {
        let mut bytes = Vec::with_capacity(count);
        while bytes.len() < count {
            if replay.taken == replay.page.len() {
                replay.taken = 0;
                if let Some(&number) = replay.tape.pages.get(replay.next_page) {
                    replay.next_page += 1;
                    replay.page.resize(P::PAGE_BYTES, 0);
                    self.pages.read(number, &mut replay.page)?;
                } else {
                    replay.page = std::mem::take(&mut replay.tape.tail);
                    if replay.page.is_empty() {
                        break;
                    }
                }
            }
            let end = replay.page.len().min(replay.taken + count - bytes.len());
            bytes.extend_from_slice(&replay.page[replay.taken..end]);
            replay.taken = end;
        }
        Ok(bytes)
    }

    /// A transaction that has failed gives up its room at once, and takes no more.
    fn change(&mut self, xid: u32, change: impl FnOnce(&mut Self, &mut Tape) -> Result<(), SpoolFailure>) {
        let changed =
            self.open.remove(&xid).unwrap_or(Err(SpoolFailure::Incomplete)).and_then(|mut tape| {
                match change(self, &mut tape) {
                    Ok(()) => Ok(tape),
                    Err(failure) => {
                        self.free(tape);
                        Err(failure)
                    }
                }
            });
        self.open.insert(xid, changed);
    }

    fn append(&mut self, tape: &mut Tape, mut bytes: &[u8]) -> Result<(), SpoolFailure> {
        while let Some((filling, rest)) = bytes.split_at_checked(P::PAGE_BYTES - tape.tail.len()) {
            tape.tail.extend_from_slice(filling);
            let number = match self.free_pages.pop() {
                Some(number) => number,
                None if u64::from(self.made_pages) >= self.most_pages => return Err(SpoolFailure::Full),
                None => {
                    self.made_pages += 1;
                    self.made_pages - 1
                }
            };
            tape.pages.push(number);
            self.pages.write(number, &tape.tail)?;
            tape.tail.clear();
            bytes = rest;
        }
        tape.tail.extend_from_slice(bytes);
        Ok(())
    }

    fn cut(&mut self, tape: &mut Tape, index: usize) -> Result<(), SpoolFailure> {
        let whole_pages = index / P::PAGE_BYTES;
        if let Some(&number) = tape.pages.get(whole_pages) {
            tape.tail.resize(P::PAGE_BYTES, 0);
            self.pages.read(number, &mut tape.tail)?;
            self.free_pages(tape.pages.split_off(whole_pages));
        }
        tape.tail.truncate(index % P::PAGE_BYTES);
        Ok(())
    }

    fn free(&mut self, tape: Tape) {
        for (subxid, _) in &tape.savepoints {
            self.subxids.remove(subxid);
        }
        self.free_pages(tape.pages);
    }

    fn free_pages(&mut self, numbers: Vec<u32>) {
        self.free_pages.extend(numbers);
        if self.free_pages.len() == self.made_pages as usize {
            self.made_pages = 0;
            self.free_pages = Vec::new();
            self.pages.clear();
        }
    }

    /// Whether it holds nothing at all.
    pub(crate) fn is_empty(&self) -> bool {
        self.open.is_empty() && self.subxids.is_empty() && self.made_pages == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Pages for HashMap<u32, Vec<u8>> {
        const PAGE_BYTES: usize = 8;

        fn write(&mut self, number: u32, page: &[u8]) -> Result<(), SpoolFailure> {
            self.insert(number, page.to_vec());
            Ok(())
        }

        fn read(&mut self, number: u32, page: &mut [u8]) -> Result<(), SpoolFailure> {
            page.copy_from_slice(&self[&number]);
            Ok(())
        }

        fn clear(&mut self) {}
    }

    #[test]
    fn a_replay_has_what_was_kept_since_the_last_begin_and_not_rolled_back_if_it_fits() {
        // Each frame fills a page, and is the id of its subtransaction.
        let replayed = |pages: u64| {
            let mut spool = Spool::new(HashMap::new(), pages * 8);
            for subxids in [&[1_u32][..], &[1, 2, 2, 3, 3]] {
                spool.begin(1);
                for subxid in subxids {
                    spool.keep(1, *subxid, &subxid.to_le_bytes());
                }
            }
            spool.abort(1, 3);
            assert!(!spool.is_empty());
            let mut replay = spool.commit(1)?;
            assert_eq!(replay.savepoints().collect::<Vec<_>>(), [2]);
            Ok(std::iter::from_fn(|| spool.next(&mut replay).unwrap()).map(|frame| frame[0]).collect())
        };
        assert_eq!([5, 4].map(replayed), [Ok(vec![1, 2, 2]), Err(SpoolFailure::Full)]);
    }
}
