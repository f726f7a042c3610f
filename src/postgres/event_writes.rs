//! The writes that events wait for: marks in status columns, dead letters, held events, and the schedule.

use std::collections::HashSet;
use std::time::Duration;

use super::catalog::Table;
use super::outbox::finder::RowName;
use super::outbox::marks::Mark;
use super::store::dead_letters::{Parking, storable_reason};
use super::store::{diverted, held, scheduled};
use super::{Sql, visibility};
use crate::delivery::EventWrite;
use crate::error::Result;
use crate::mapping::Event;

/// Whose writes they are.
pub(crate) struct Writer<'a> {
    pub(crate) slot: &'a str,
    pub(crate) tables: &'a [Table],
    /// Where the events were read from, if they were held.
    pub(crate) held_topic: Option<&'a str>,
}

struct RowMark {
    /// Its index among the writes.
    number: usize,
    table: usize,
    row: RowName,
    mark: Mark,
}

impl Writer<'_> {
    /// Does the writes, and returns the ids of the dead letters. Each table's marks have a transaction of their own, so that the relay
    /// never holds one outbox while it waits for another. Dead letters are stored with the first, and held events and the schedule change with the last.
    ///
    /// After a failure, the same call can be made again. `marked` then keeps a mark from being made twice, as one that counts must not be.
    pub(crate) async fn perform(
        &self,
        sql: &Sql,
        writes: &[EventWrite],
        marked: &mut HashSet<usize>,
    ) -> Result<Vec<i64>> {
        let needs_row =
            |write: &&EventWrite| write.event().origin.has_status || matches!(write, EventWrite::Schedule(_));
        let mut xids: Vec<u32> = writes.iter().filter(needs_row).filter_map(|write| write.event().origin.xid).collect();
        xids.dedup();
        wait_until_visible(sql, xids).await?;

        let mut marks = self.marks(writes, sql.server.is_utf8());
        marks.retain(|mark| !marked.contains(&mark.number));
        // Until the position is stored, the slot would give these events again, and that commit flushes this one too.
        let is_streamed_mark = |write: &EventWrite| {
            let origin = &write.event().origin;
            matches!(write, EventWrite::MarkSent(_)) && origin.xid.is_some() && origin.held.is_none()
        };
        let may_be_lost = writes.iter().all(is_streamed_mark);
        let settings: &[&str] = if may_be_lost { &["synchronous_commit = off"] } else { &[] };
        marks.sort_by_key(|row| (row.table, row.mark.rank()));
        let mut by_table: Vec<&[RowMark]> = marks.chunk_by(|one, other| one.table == other.table).collect();
        if by_table.is_empty() {
            by_table.push(&[]);
        }
        let mut letters = Vec::new();
        let last = by_table.len() - 1;
        for (index, marks) in by_table.into_iter().enumerate() {
            let work = || async move {
                let letters = if index == 0 { self.park(sql, writes).await? } else { Vec::new() };
                self.mark_table(sql, marks).await?;
                if index == last {
                    self.hold_and_release(sql, writes).await?;
                    self.change_schedule(sql, writes).await?;
                }
                Ok(letters)
            };
            letters.extend(sql.transaction(settings, work).await?);
            if index < last {
                marked.extend(marks.iter().map(|mark| mark.number));
            }
        }
        Ok(letters)
    }

    fn index_of(&self, event: &Event) -> Option<usize> {
        event.origin.table.map(usize::from).filter(|&index| index < self.tables.len())
    }

    fn marks(&self, writes: &[EventWrite], is_utf8: bool) -> Vec<RowMark> {
        let mut marks = Vec::new();
        for (number, write) in writes.iter().enumerate() {
            let event = write.event();
            // A row that is not known to be the outbox's has no status, and may share its id with one that is.
            let is_marked = |&index: &usize| event.origin.has_status && self.tables[index].is_marked();
            let Some(table) = self.index_of(event).filter(is_marked) else { continue };
            let mark = match write {
                EventWrite::MarkSent(_) => Mark::Sent,
                EventWrite::MarkSentIfPending(_) => Mark::SentIfPending,
                EventWrite::CountAttempt { error, .. } => Mark::Attempt(storable_reason(&event.reason(error), is_utf8)),
                EventWrite::Park { error, .. } => Mark::Failed(storable_reason(&event.reason(error), is_utf8)),
                EventWrite::Hold { .. } | EventWrite::Schedule(_) => continue,
            };
            let row = RowName { key: event.row_key.clone(), id: event.id().map(str::to_owned) };
            marks.push(RowMark { number, table, row, mark });
        }
        marks
    }

    /// Returns the letters' ids. An event that is parked already keeps its letter.
    async fn park(&self, sql: &Sql, writes: &[EventWrite]) -> Result<Vec<i64>> {
        let mut letters = Vec::new();
        for write in writes {
            let EventWrite::Park { event, error, attempts } = write else { continue };
            let table = self.index_of(event).map(|index| &self.tables[index]);
            let is_utf8 = sql.server.is_utf8();
            letters
                .push(Parking { slot: self.slot, table, event, error, attempts: *attempts, is_utf8 }.store(sql).await?);
        }
        Ok(letters)
    }

    async fn hold_and_release(&self, sql: &Sql, writes: &[EventWrite]) -> Result<()> {
        let mut to_hold = Vec::new();
        let mut released = Vec::new();
        for write in writes {
            if let EventWrite::Hold { event, cause } = write {
                to_hold.push((event, &**cause));
            }
            if !matches!(write, EventWrite::CountAttempt { .. }) {
                released.extend(write.event().origin.held);
            }
        }
        if !to_hold.is_empty() {
            held::store(sql, self.slot, self.tables, &to_hold, sql.server.is_utf8()).await?;
        }
        if let Some(topic) = self.held_topic
            && !released.is_empty()
        {
            let sent = writes.iter().filter(|write| matches!(write, EventWrite::MarkSent(_))).map(EventWrite::event);
            let redirected: Vec<&Event> = sent.filter(|event| event.topic() != Some(topic)).collect();
            if !redirected.is_empty() {
                diverted::note_held(sql, self.slot, topic, &redirected).await?;
            }
            held::remove(sql, self.slot, topic, &released).await?;
        }
        Ok(())
    }

    async fn change_schedule(&self, sql: &Sql, writes: &[EventWrite]) -> Result<()> {
        let mut early = Vec::new();
        let mut settled = Vec::new();
        for write in writes {
            match write {
                EventWrite::Schedule(event) => early.push(event),
                EventWrite::CountAttempt { .. } => {}
                _ => settled.extend(write.event().origin.scheduled),
            }
        }
        if !settled.is_empty() {
            scheduled::remove(sql, &settled).await?;
        }
        if !early.is_empty() {
            scheduled::add(sql, self.slot, self.tables, &early).await?;
        }
        Ok(())
    }

    async fn mark_table(&self, sql: &Sql, marks: &[RowMark]) -> Result<()> {
        if marks.iter().any(|row| matches!(row.mark, Mark::Attempt(_) | Mark::Failed(_))) {
            sql.batch_execute("savepoint marks").await?;
        }
        let mut skipped = Vec::new();
        while let Some(rank) = self.mark(sql, marks, &skipped).await? {
            skipped.push(rank);
            sql.batch_execute("rollback to marks").await?;
        }
        Ok(())
    }

    /// Rows that get the same mark share a statement. A row's attempts come before its last mark.
    /// Ends at a kind of mark that has to be skipped, and returns it.
    async fn mark(&self, sql: &Sql, marks: &[RowMark], skipped: &[u8]) -> Result<Option<u8>> {
        let shares_statement =
            |one: &RowMark, other: &RowMark| one.mark == other.mark && !matches!(one.mark, Mark::Attempt(_));
        for alike in marks.chunk_by(shares_statement) {
            let RowMark { table, mark, .. } = &alike[0];
            let write = mark.write(sql, &self.tables[*table], alike.iter().map(|marked| &marked.row));
            if matches!(mark, Mark::Sent | Mark::SentIfPending) {
                write.await?;
            } else if !skipped.contains(&mark.rank()) {
                // The dead letter has all that such a mark would say, so one that the table refuses holds nothing up.
                match write.await {
                    Err(error) if error.is_of_class(&["22", "23", "P0"]) => {
                        tracing::warn!(
                            "{}; the status columns of those rows stay as they are, and delivery goes on",
                            error.message()
                        );
                        return Ok(Some(mark.rank()));
                    }
                    outcome => outcome?,
                }
            }
        }
        Ok(None)
    }
}

/// A mark would miss a row whose commit it does not see yet, and the schedule would take that row for cancelled. After that, a missing row was deleted.
async fn wait_until_visible(sql: &Sql, mut xids: Vec<u32>) -> Result<()> {
    let mut pause = Duration::from_millis(1);
    loop {
        visibility::keep_unseen(sql, &mut xids).await?;
        if xids.is_empty() {
            return Ok(());
        }
        tokio::time::sleep(pause).await;
        pause = Duration::from_millis(200).min(pause * 2);
    }
}
