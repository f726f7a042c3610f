//! When to query which table, and what is owed because of it.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

use super::by_serial::BySerial;
use super::by_status::ByStatus;
use super::query::Verdict;
use super::unsent::Unsent;
use super::write_counts::WriteCounts;
use super::{Answer, AuditIndex, Bounds, ListChange, Missed, Passed, Question};
use crate::delivery::Dispatcher;
use crate::delivery::checkpoint::Seq;
use crate::mapping::{Origin, RowTag, Serial, UnsentCause, UnsentRow};

const SHORTEST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const PAUSE_PER_QUERY: u32 = 50;
/// How many clean queries prove a table complete. The first learns its greatest serial, and the second reads up to that.
const QUERIES_TO_BE_SURE: u8 = 2;

#[derive(Debug)]
enum Method {
    Serial(BySerial),
    Status(ByStatus),
}

#[derive(Debug)]
struct Audited {
    method: Method,
    /// The checkpoint at the last query, if that found no writer. Any later commit moves it.
    quiet_at: Option<Lsn>,
    clean_queries_owed: u8,
}

/// Rows that were found missing and are not yet settled.
#[derive(Debug)]
struct Owed {
    rows: Vec<(u16, Missed)>,
    stage: Stage,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Found,
    Reading,
    /// Their events are among those numbered below `end`.
    Sending {
        end: Seq,
        is_whole: bool,
    },
}

/// The serial of an event that is on its way.
#[derive(Debug)]
struct Shown {
    /// It counts once this many events are settled.
    end: Seq,
    table: u16,
    serial: i64,
    /// A row that is gone may have left the same serial on the list of unsent rows.
    may_be_listed: bool,
}

#[derive(Debug)]
pub(crate) struct Audit {
    bounds: Bounds,
    /// By their index in `outbox.tables`.
    tables: Vec<Option<Audited>>,
    /// For each table, whether or not it has an audit index.
    unsent: Vec<Unsent>,
    /// Those that are not stored yet, in order.
    list_changes: Vec<ListChange>,
    /// The tables whose unsent rows this round has yet to review, once its queries are taken.
    reviews: Vec<u16>,
    is_reviewing: bool,
    write_counts: WriteCounts,
    is_counting: bool,
    shown: VecDeque<Shown>,
    /// The tables that this round of queries has yet to visit.
    round: Vec<u16>,
    round_time: Duration,
    next_round_at: Option<Instant>,
    is_hurried: bool,
    owed: Option<Owed>,
    /// The furthest position that a query waits for, and whether a write was asked for to get the WAL flushed that far.
    awaited: (Lsn, bool),
}

impl Audited {
    fn new(audit_index: AuditIndex, passed: Option<Passed>) -> Self {
        let method = match (audit_index, passed) {
            (AuditIndex::Serial(name), Some(Passed::Serials { column, account })) if name == column => {
                Method::Serial(BySerial::new(name, Some(account)))
            }
            (AuditIndex::Serial(name), _) => Method::Serial(BySerial::new(name, None)),
            (AuditIndex::Status, Some(Passed::WrittenBefore(xid))) => Method::Status(ByStatus::new(Some(xid))),
            (AuditIndex::Status, _) => Method::Status(ByStatus::new(None)),
        };
        Self { method, quiet_at: None, clean_queries_owed: 0 }
    }

    fn awaited(&self) -> Option<Lsn> {
        match &self.method {
            Method::Serial(audit) => audit.awaited(),
            Method::Status(audit) => audit.awaited(),
        }
    }

    fn needs_query(&self, safe: Lsn, is_suspect: bool) -> bool {
        let is_at_rest = match &self.method {
            Method::Serial(audit) => audit.is_at_rest(),
            Method::Status(audit) => audit.is_at_rest(),
        };
        !is_at_rest || self.quiet_at.is_none_or(|at| is_suspect && at != safe)
    }

    fn judge(&mut self, safe: Lsn) -> Option<Missed> {
        let verdict = match &mut self.method {
            Method::Serial(audit) => audit.judge(safe),
            Method::Status(audit) => audit.judge(),
        };
        match verdict? {
            Verdict::Clean => {
                self.clean_queries_owed = self.clean_queries_owed.saturating_sub(1);
                None
            }
            Verdict::Incomplete => {
                self.quiet_at = None;
                None
            }
            Verdict::Missed(rows) => {
                self.quiet_at = None;
                Some(rows)
            }
        }
    }
}

impl Audit {
    /// Takes each table's audit index, if it has one, and what an earlier session passed.
    pub(crate) fn new(tables: impl IntoIterator<Item = (Option<AuditIndex>, Option<Passed>)>, bounds: Bounds) -> Self {
        let tables: Vec<_> =
            tables.into_iter().map(|(audit_index, passed)| Some(Audited::new(audit_index?, passed))).collect();
        Self {
            bounds,
            unsent: tables.iter().map(|_| Unsent::default()).collect(),
            write_counts: WriteCounts::new(tables.len()),
            is_counting: false,
            tables,
            list_changes: Vec::new(),
            reviews: Vec::new(),
            is_reviewing: false,
            shown: VecDeque::new(),
            round: Vec::new(),
            round_time: Duration::ZERO,
            next_round_at: None,
            is_hurried: false,
            owed: None,
            awaited: (Lsn::ZERO, false),
        }
    }

    fn method(&mut self, table: u16) -> Option<&mut Method> {
        self.tables.get_mut(usize::from(table))?.as_mut().map(|audited| &mut audited.method)
    }

    /// An earlier session has left rows of this table on the list.
    pub(crate) fn inherit_unsent(&mut self, table: u16, greatest_serial: Option<i64>) {
        self.unsent[usize::from(table)] = Unsent::inherited(greatest_serial);
    }

    /// The dispatcher has just been given this row's event, or the event is in Kafka already.
    pub(crate) fn shown(&mut self, origin: &Origin, dispatcher: &Dispatcher) {
        let Some(table) = origin.table else { return };
        let Some(Method::Serial(audit)) = self.method(table) else { return };
        match origin.serial {
            Serial::Value(serial) => {
                let may_be_listed = self.unsent[usize::from(table)].may_have(serial);
                self.shown.push_back(Shown { end: dispatcher.admitted(), table, serial, may_be_listed });
            }
            Serial::Unknown => audit.lose_sight(),
            Serial::None => {}
        }
    }

    /// Lists a row that the relay does not send. The list then answers for it, so its serial counts at once.
    pub(crate) fn not_sent(&mut self, UnsentRow { origin, tag, cause }: UnsentRow) {
        let Some(table) = origin.table.filter(|&table| usize::from(table) < self.unsent.len()) else { return };
        let bounds = self.bounds;
        match (self.method(table), origin.serial) {
            // The row stays pending, so retention keeps it, and a query finds it if it is an event.
            (Some(Method::Status(_)), _) if cause != UnsentCause::Declared => return,
            // Its event has been counted, and the application has only moved the row since.
            (Some(Method::Serial(audit)), Serial::Value(serial))
                if cause == UnsentCause::Declared && audit.has_counted(serial) =>
            {
                return;
            }
            (Some(Method::Serial(audit)), Serial::Value(serial)) => {
                audit.settled(serial, &bounds);
                self.unsent[usize::from(table)].take_serial(serial);
                self.list_overflow(table);
            }
            (Some(Method::Serial(audit)), Serial::Unknown) => audit.lose_sight(),
            _ => {}
        }
        // A row that was read in order to be sent may have changed again, and must then stay on the list.
        for (own, missed) in self.owed.iter_mut().flat_map(|owed| &mut owed.rows) {
            if let Missed::Unsent(tags) = missed
                && *own == table
            {
                tags.remove(&tag);
            }
        }
        self.change_list(table, tag, Some(cause));
    }

    fn change_list(&mut self, table: u16, tag: RowTag, cause: Option<UnsentCause>) {
        let unsent = &mut self.unsent[usize::from(table)];
        unsent.list_changed();
        if cause.is_none() {
            unsent.clear(&tag);
        }
        self.list_changes.push(ListChange { table, tag, cause });
    }

    /// Puts the serials of the holes that were given up on the list.
    fn list_overflow(&mut self, table: u16) {
        let Some(Method::Serial(audit)) = self.method(table) else { return };
        if audit.overflow.is_empty() {
            return;
        }
        let column = audit.column.clone();
        for serial in std::mem::take(&mut audit.overflow) {
            self.unsent[usize::from(table)].take_serial(serial);
            self.change_list(table, RowTag::of_serial(&column, serial), Some(UnsentCause::Excluded));
        }
    }

    /// What must be stored before any position or [`Self::passed`] that is taken now. [`Self::list_stored`] must follow.
    pub(crate) fn list_changes(&self) -> &[ListChange] {
        &self.list_changes
    }

    /// The first so many changes are stored.
    pub(crate) fn list_stored(&mut self, count: usize) {
        for change in self.list_changes.drain(..count) {
            self.unsent[usize::from(change.table)].list_changed();
        }
    }

    /// Whether more rows may be read.
    pub(crate) fn has_room(&self) -> bool {
        self.list_changes.len() < self.bounds.list_changes
    }

    /// Takes in what has been settled since the last call.
    pub(crate) fn advance(&mut self, dispatcher: &Dispatcher) {
        let bounds = self.bounds;
        let settled = dispatcher.settled();
        while let Some(Shown { table, serial, may_be_listed, .. }) =
            self.shown.pop_front_if(|shown| shown.end <= settled)
        {
            let Some(Method::Serial(audit)) = self.method(table) else { continue };
            // Its hole may have been given up meanwhile.
            let was_counted = audit.has_counted(serial);
            audit.settled(serial, &bounds);
            let tag = (may_be_listed || was_counted || !audit.overflow.is_empty())
                .then(|| RowTag::of_serial(&audit.column, serial));
            if audit.is_crowded(&bounds) {
                self.next_round_at = None;
            }
            self.list_overflow(table);
            if let Some(tag) = tag
                && self.unsent[usize::from(table)].may_have(serial)
            {
                self.change_list(table, tag, None);
            }
        }
        let is_sent = |owed: &mut Owed| matches!(owed.stage, Stage::Sending { end, .. } if end <= settled);
        let Some(Owed { rows, stage: Stage::Sending { is_whole, .. } }) = self.owed.take_if(is_sent) else { return };
        for (table, missed) in rows {
            match (self.method(table), missed) {
                // A row that the scan did not find has been deleted or marked since, so its serial counts too.
                (Some(Method::Serial(audit)), Missed::Serials(serials)) if is_whole => {
                    for serial in serials {
                        audit.settled(serial, &bounds);
                    }
                    self.list_overflow(table);
                }
                (_, Missed::Unsent(tags)) if is_whole => {
                    for tag in tags {
                        self.change_list(table, tag, None);
                    }
                }
                (Some(Method::Status(audit)), Missed::Ids(ids)) if !is_whole => audit.not_sent(&ids),
                _ => {}
            }
        }
        if is_whole {
            self.next_round_at = None;
        }
    }

    /// The query to take now. Its result must be given to [`Self::answered`] before this is called again.
    pub(crate) fn poll_query(&mut self, dispatcher: &Dispatcher, now: Instant) -> Option<(u16, Question)> {
        self.advance(dispatcher);
        let safe = dispatcher.safe_position();
        let is_due = self.next_round_at.is_none_or(|at| now >= at);
        if self.round.is_empty() && self.reviews.is_empty() && self.owed.is_none() && (is_due || self.is_hurried) {
            self.start_round(safe, is_due, now);
        }
        self.is_counting = self.write_counts.poll_due();
        if self.is_counting {
            return Some((0, Question::WriteCounts));
        }
        self.is_reviewing = self.round.is_empty();
        if self.is_reviewing {
            let table = self.reviews.pop()?;
            return Some((table, self.unsent[usize::from(table)].ask(safe)));
        }
        let table = self.round.pop()?;
        let audited = self.tables[usize::from(table)].as_mut()?;
        audited.quiet_at = Some(safe);
        let question = match &mut audited.method {
            Method::Serial(audit) => audit.ask(),
            Method::Status(audit) => audit.ask(safe),
        };
        Some((table, question))
    }

    fn start_round(&mut self, safe: Lsn, is_due: bool, now: Instant) {
        if is_due {
            self.round_time = Duration::ZERO;
            self.next_round_at = Some(now + SHORTEST_PAUSE);
            self.write_counts.start_round(safe, now);
        }
        let mut rows = Vec::new();
        for (table, audited) in (0..).zip(&mut self.tables) {
            let Some(audited) = audited else { continue };
            rows.extend(audited.judge(safe).map(|missed| (table, missed)));
            let awaited = audited.awaited().filter(|&wal_end| wal_end > safe);
            if let Some(wal_end) = awaited.filter(|&wal_end| wal_end > self.awaited.0) {
                self.awaited = (wal_end, true);
            }
            if is_due && audited.needs_query(safe, self.write_counts.is_suspect(table))
                || audited.clean_queries_owed > 0 && awaited.is_none()
            {
                self.round.push(table);
            }
        }
        for (table, unsent) in (0..).zip(&mut self.unsent) {
            // A row can be both in a hole and on the list, and leaves the list once it has been sent for the former.
            if rows.iter().all(|(own, _)| *own != table) {
                rows.extend(unsent.judge(safe).map(|tags| (table, Missed::Unsent(tags))));
            }
            if let Some(wal_end) = unsent.awaited().filter(|&wal_end| wal_end > self.awaited.0) {
                self.awaited = (wal_end, true);
            }
            if unsent.needs_review(safe, is_due, now) {
                self.reviews.push(table);
            }
        }
        self.awaited.1 |= is_due && !self.list_changes.is_empty();
        if !rows.is_empty() {
            self.reviews.clear();
            self.round.clear();
            self.owed = Some(Owed { rows, stage: Stage::Found });
        }
    }

    /// `answer` is `None` if the query failed.
    pub(crate) fn answered(&mut self, table: u16, answer: Option<Answer>, took: Duration, now: Instant) {
        if self.is_counting {
            return self.counted(answer.map(|answer| answer.write_counts).unwrap_or_default());
        }
        if self.is_reviewing {
            let answer = answer.map(|Answer { mut reviewed, wal_end, .. }| {
                let cleared = self.list_changes.iter().filter(|change| change.table == table && change.cause.is_none());
                let cleared: HashSet<&RowTag> = cleared.map(|change| &change.tag).collect();
                // Rows that were sent and are still listed may have crowded others out of the answer, so the review goes again.
                reviewed.has_more_new |= !reviewed.events.is_empty();
                reviewed.events.retain(|tag| !cleared.contains(tag));
                (reviewed, wal_end)
            });
            let unsent = &mut self.unsent[usize::from(table)];
            unsent.reviewed(answer, took, now);
            self.awaited.1 |= unsent.is_hurried && !self.list_changes.is_empty();
            return;
        }
        self.round_time += took;
        self.next_round_at = Some(now + (self.round_time * PAUSE_PER_QUERY).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
        let Some(Some(audited)) = self.tables.get_mut(usize::from(table)) else { return };
        // A transaction is in the stream a moment before its rows can be seen.
        if answer.as_ref().is_none_or(|answer| !answer.writers.is_empty()) {
            audited.quiet_at = None;
        }
        match (answer, &mut audited.method) {
            (None, _) => audited.clean_queries_owed = 0,
            (Some(answer), Method::Serial(audit)) => audit.answered(answer, &self.bounds),
            (Some(answer), Method::Status(audit)) => audit.answered(answer, &self.bounds),
        }
        self.list_overflow(table);
    }

    /// Adds to this round each table whose count of writes has changed.
    fn counted(&mut self, counts: Vec<i64>) {
        for table in self.write_counts.counted(counts) {
            let Some(Some(audited)) = self.tables.get_mut(usize::from(table)) else { continue };
            audited.quiet_at = None;
            if self.owed.is_none() && !self.round.contains(&table) {
                self.round.push(table);
            }
        }
    }

    /// Whether a state write is needed now. The stream stops at the flushed WAL, and a write flushes the rest.
    pub(crate) fn poll_flush(&mut self) -> bool {
        std::mem::take(&mut self.awaited.1) || self.list_changes.len() >= self.bounds.list_changes / 2
    }

    /// The rows to read from their tables and send. [`Self::read`] must follow.
    pub(crate) fn poll_missed(&mut self) -> Option<&[(u16, Missed)]> {
        let owed = self.owed.as_mut().filter(|owed| owed.stage == Stage::Found)?;
        owed.stage = Stage::Reading;
        Some(&owed.rows)
    }

    /// The dispatcher has been given the missed rows' events, or as many as could be read.
    pub(crate) fn read(&mut self, dispatcher: &Dispatcher, is_whole: bool) {
        if let Some(owed) = &mut self.owed {
            owed.stage = Stage::Sending { end: dispatcher.admitted(), is_whole };
        }
        if !is_whole {
            self.is_hurried = false;
        }
    }

    /// Queries without a pause until every row that the stream has passed by now is audited. No query may be under way.
    pub(crate) fn hurry(&mut self) {
        self.is_hurried = true;
        self.awaited.1 |= !self.list_changes.is_empty();
        for unsent in &mut self.unsent {
            unsent.is_hurried = unsent.has_rows;
        }
        for audited in self.tables.iter_mut().flatten() {
            audited.clean_queries_owed = QUERIES_TO_BE_SURE;
            match &mut audited.method {
                Method::Serial(audit) => audit.forget_check(),
                Method::Status(audit) => audit.forget_check(),
            }
        }
    }

    pub(crate) fn is_hurrying(&self) -> bool {
        let owes_queries = self.tables.iter().flatten().any(|audited| audited.clean_queries_owed > 0);
        self.is_hurried && (self.owed.is_some() || owes_queries || self.unsent.iter().any(|unsent| unsent.is_hurried))
    }

    /// What to store for each table, along with a position that the dispatcher has just given.
    pub(crate) fn passed(&mut self, dispatcher: &Dispatcher) -> Vec<Option<Passed>> {
        self.advance(dispatcher);
        let passed = |audited: &Audited| match &audited.method {
            Method::Serial(audit) => audit.passed(),
            Method::Status(audit) => audit.passed(),
        };
        self.tables.iter().map(|audited| passed(audited.as_ref()?)).collect()
    }
}
