//! Which LSN may be confirmed.
//!
//! Postgres forgets everything before the confirmed LSN, so confirming too much is the one way for a running relay to
//! lose an event. These rules prevent it. Each names its test in `checkpoint/tests.rs`, and the simulation catches a
//! break of any of them.
//!
//! 1. The confirmed LSN passes a transaction only when its events and all earlier ones are settled: acknowledged, or
//!    durably parked or held. (`agrees_with_a_naive_model_over_every_order`)
//! 2. Only an explicit success settles an event. One that failed, or was dropped or forgotten, blocks progress.
//!    (`an_unsettled_event_blocks_everything_after_it`)
//! 3. Positions are commit end LSNs, unchanged. Row LSNs run backwards between transactions and repeat under COPY.
//!    (`an_open_transaction_gives_no_position`)
//! 4. A keepalive's position joins the same queue, and only outside a transaction. This is what frees WAL while the
//!    outbox is quiet. (`a_keepalive_waits_its_turn_and_is_ignored_inside_a_transaction`)
//! 5. Work in flight is bounded in bytes, overhead included. A transaction or a single event may exceed the bound
//!    without deadlock. (`the_bound_admits_one_oversized_event_and_frees_inside_a_transaction`)
//! 6. The slot is the only resume point. A checkpoint lives as long as one replication connection, and starts from
//!    what the slot says. (`it_starts_at_the_slot_and_never_goes_back`)

use std::collections::VecDeque;

use pgwire_replication::Lsn;

#[cfg(test)]
mod tests;

/// What an event is charged beyond its own bytes. It takes up to twice its charge in memory.
pub(crate) const OVERHEAD_BYTES: usize = 224;

/// Events are numbered in the order read, from zero.
pub(crate) type Seq = u64;

#[derive(Debug)]
struct Buffered<T> {
    item: T,
    cost_bytes: usize,
    is_settled: bool,
}

/// The events that were read and are not yet released, oldest first, with the positions that lie between them.
#[derive(Debug)]
pub(super) struct Checkpoint<T> {
    buffered: VecDeque<Buffered<T>>,
    first: Seq,
    /// Each position is safe once every event before the number beside it is released.
    positions: VecDeque<(Seq, Lsn)>,
    safe: Lsn,
    /// The number of the first event of the transaction that is being read.
    open_since: Option<Seq>,
    buffered_bytes: usize,
    limit_bytes: usize,
}

impl<T> Checkpoint<T> {
    pub(super) fn new(slot_position: Lsn, limit_bytes: usize) -> Self {
        Self {
            buffered: VecDeque::new(),
            first: 0,
            positions: VecDeque::new(),
            safe: slot_position,
            open_since: None,
            buffered_bytes: 0,
            limit_bytes,
        }
    }

    pub(super) fn begin(&mut self) {
        self.open_since = Some(self.end());
    }

    pub(super) fn admit(&mut self, item: T, size_bytes: usize) {
        let cost_bytes = size_bytes + OVERHEAD_BYTES;
        self.buffered_bytes += cost_bytes;
        self.buffered.push_back(Buffered { item, cost_bytes, is_settled: false });
    }

    pub(super) fn commit(&mut self, end_lsn: Lsn) {
        self.open_since = None;
        self.enqueue(end_lsn);
    }

    pub(super) fn keepalive(&mut self, wal_end: Lsn) {
        if !self.in_transaction() {
            self.enqueue(wal_end);
        }
    }

    fn enqueue(&mut self, position: Lsn) {
        let end = self.end();
        match self.positions.back_mut() {
            // Positions with no event between them merge, so the queue is never longer than the events buffered.
            Some((seq, last)) if *seq == end => *last = position.max(*last),
            _ => self.positions.push_back((end, position)),
        }
        self.release();
    }

    pub(super) fn settle(&mut self, seq: Seq) {
        if let Some(buffered) = self.index(seq).and_then(|index| self.buffered.get_mut(index)) {
            buffered.is_settled = true;
            self.release();
        }
    }

    fn release(&mut self) {
        while let Some(buffered) = self.buffered.pop_front_if(|buffered| buffered.is_settled) {
            self.buffered_bytes -= buffered.cost_bytes;
            self.first += 1;
        }
        while let Some((_, position)) = self.positions.pop_front_if(|(seq, _)| *seq <= self.first) {
            self.safe = self.safe.max(position);
        }
    }

    /// The furthest position that may be confirmed.
    pub(super) fn safe(&self) -> Lsn {
        self.safe
    }

    pub(super) fn set_limit(&mut self, bytes: usize) {
        self.limit_bytes = bytes;
    }

    pub(super) fn has_room(&self) -> bool {
        self.buffered_bytes < self.limit_bytes
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.buffered_bytes
    }

    pub(super) fn in_transaction(&self) -> bool {
        self.open_since.is_some()
    }

    /// Where the last whole transaction ends. One that does not fit the bound can never be whole, and counts as far as
    /// it has been read.
    pub(super) fn whole_transactions_end(&self) -> Seq {
        let fits = |since: &Seq| *since > self.first || *since == self.first && self.has_room();
        self.open_since.filter(fits).unwrap_or_else(|| self.end())
    }

    /// The number of the oldest event buffered. Every earlier one is settled.
    pub(super) fn first(&self) -> Seq {
        self.first
    }

    /// The number that the next event will get.
    pub(super) fn end(&self) -> Seq {
        self.first + self.buffered.len() as Seq
    }

    fn index(&self, seq: Seq) -> Option<usize> {
        usize::try_from(seq.checked_sub(self.first)?).ok()
    }

    pub(super) fn get(&self, seq: Seq) -> Option<&T> {
        self.buffered.get(self.index(seq)?).map(|buffered| &buffered.item)
    }

    pub(super) fn get_mut(&mut self, seq: Seq) -> Option<&mut T> {
        let index = self.index(seq)?;
        self.buffered.get_mut(index).map(|buffered| &mut buffered.item)
    }
}
