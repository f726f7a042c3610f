//! The server's side of streaming: transactions that are sent in pieces before they end, some of which never commit.

use std::collections::{BTreeMap, HashSet, VecDeque};

use fastrand::Rng;

use super::database::Row;
use super::walsender::Frame;
use crate::delivery::{Pages, SpoolFailure};

/// The ids of subtransactions, and of transactions that abort, start here.
const FIRST_OTHER_XID: u32 = 1 << 30;
/// How far beyond the next commit a streamed transaction's may lie.
const LOOKAHEAD_ROWS: usize = 20;
const MOST_OPEN: usize = 4;

#[derive(Default)]
pub(super) struct Streamer {
    /// What is still to be sent of each transaction that has been begun.
    scripts: BTreeMap<u32, VecDeque<Frame>>,
    other_xids: u32,
    pub(super) rolled_back: HashSet<u32>,
}

impl Streamer {
    /// A piece of some open transaction. `rows` are those that will commit, from the number `first` on.
    pub(super) fn piece(&mut self, rows: &[Row], first: usize, random: &mut Rng) -> Option<Frame> {
        self.scripts.retain(|xid, script| *xid < FIRST_OTHER_XID || !script.is_empty());
        if self.scripts.len() < MOST_OPEN && random.u8(..3) == 0 {
            let xid = rows.get(first + random.usize(..LOOKAHEAD_ROWS)).map(|row| row.xid as u32);
            let xid = if random.u8(..4) == 0 { self.other_xid() } else { xid? };
            if !self.scripts.contains_key(&xid) {
                let own = (first..rows.len()).filter(|&number| rows[number].xid as u32 == xid);
                let script = self.script(xid, own, random);
                self.scripts.insert(xid, script);
            }
        }
        random.choice(self.scripts.values_mut().filter(|script| !script.is_empty()).collect::<Vec<_>>())?.pop_front()
    }

    /// The rest of a transaction that commits now, if it has been streamed.
    pub(super) fn rest(&mut self, xid: u32) -> Option<VecDeque<Frame>> {
        self.scripts.remove(&xid)
    }

    pub(super) fn has_open(&self) -> bool {
        self.scripts.iter().any(|(xid, script)| *xid < FIRST_OTHER_XID || !script.is_empty())
    }

    fn other_xid(&mut self) -> u32 {
        self.other_xids += 1;
        FIRST_OTHER_XID + self.other_xids
    }

    fn script(&mut self, xid: u32, rows: impl Iterator<Item = usize>, random: &mut Rng) -> VecDeque<Frame> {
        let mut script = VecDeque::from([Frame::StreamBegin(xid)]);
        let mut subxid = xid;
        for number in rows {
            self.roll_back_some(xid, &mut script, random);
            subxid = [xid, subxid, self.other_xid()][random.usize(..3)];
            script.push_back(Frame::StreamRow { xid, subxid, number: Some(number) });
        }
        self.roll_back_some(xid, &mut script, random);
        if xid >= FIRST_OTHER_XID {
            script.extend([Frame::StreamRow { xid, subxid, number: None }, Frame::StreamAbort { xid, subxid }]);
        }
        script
    }

    /// Nested savepoints write in any order, and are aborted in any order. Now and then an abort is never told of.
    fn roll_back_some(&mut self, xid: u32, script: &mut VecDeque<Frame>, random: &mut Rng) {
        let mut nested: Vec<u32> = (0..[0, 0, 1, 3][random.usize(..4)]).map(|_| self.other_xid()).collect();
        self.rolled_back.extend(&nested);
        for _ in 0..2 * nested.len() {
            script.push_back(Frame::StreamRow { xid, subxid: nested[random.usize(..nested.len())], number: None });
        }
        random.shuffle(&mut nested);
        let told = nested.into_iter().filter(|_| random.u8(..30) > 0);
        script.extend(told.map(|subxid| Frame::StreamAbort { xid, subxid }));
    }
}

/// Pages so small that most frames lie across two, on a disk that fails now and then.
pub(super) struct FailingPages {
    pages: BTreeMap<u32, Vec<u8>>,
    random: Rng,
}

impl FailingPages {
    pub(super) fn new(seed: u64) -> Self {
        Self { pages: BTreeMap::new(), random: Rng::with_seed(seed) }
    }

    fn fail(&mut self) -> Result<(), SpoolFailure> {
        if self.random.u16(..300) == 0 { Err(SpoolFailure::Storage(String::new())) } else { Ok(()) }
    }
}

impl Pages for FailingPages {
    const PAGE_BYTES: usize = 16;

    fn write(&mut self, number: u32, page: &[u8]) -> Result<(), SpoolFailure> {
        self.fail().map(|()| drop(self.pages.insert(number, page.to_vec())))
    }

    fn read(&mut self, number: u32, page: &mut [u8]) -> Result<(), SpoolFailure> {
        self.fail().map(|()| page.copy_from_slice(&self.pages[&number]))
    }

    fn clear(&mut self) {
        self.pages.clear();
    }
}
