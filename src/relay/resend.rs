//! The resend that `init` or `recover` left owing. It goes before the stream, through the same pipeline.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::delivery::DeliveryState;
use crate::delivery::audit::Passed;
use crate::error::Result;
use crate::pipeline::{Context, Rows, Selection, TableScan};
use crate::postgres::outbox::bookmark::Bookmark;
use crate::postgres::outbox::filter::Filter;
use crate::postgres::outbox::schedule;
use crate::postgres::{Server, Survey};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

pub(super) struct Resend {
    /// `None` once every row has been read.
    scan: Option<TableScan>,
    /// Its events are the first of the session, so they are the ones numbered below this.
    rows_read: u64,
    /// Each with its table's index. It holds once that many events are settled.
    ahead: VecDeque<(u64, usize, Bookmark)>,
    /// For each table, the last that holds.
    reached: Vec<Option<Bookmark>>,
    /// `None` once its end has been logged.
    reported_at: Option<Instant>,
}

impl Resend {
    pub(super) fn start(context: &Context, server: &Server, survey: &Survey, passed: &[Option<Passed>]) -> Self {
        let owed = survey.tables.iter().enumerate().filter_map(|(index, table)| {
            let state = survey.state.table(&table.key())?;
            let xid = state.resend_after?;
            let is_audited = survey.coverage[index].audit_index(table).is_some();
            let passed = if is_audited { passed[index].as_ref() } else { None };
            tracing::info!(table = %table.name, "resending: the rows of {} that are not known to be in Kafka are sent from the table", table.name);
            Some(Selection {
                after_xid: Some(xid),
                left_to_others: Filter::left_to_stream(table, xid, passed)
                    .or(schedule::is_listed_by(table, &context.settings.slot)),
                bookmark: state.bookmark.as_deref().and_then(Bookmark::decode),
                parks: true,
                extras: vec!["xmin::text::bigint".to_owned()],
                ..Selection::new(index, table, Filter::owed(table, Some(state)))
            })
        });
        let owed: Vec<Selection> = owed.collect();
        let scan = (!owed.is_empty()).then(|| TableScan::start(&context.settings, &context.health, server, owed));
        let reached = vec![None; survey.tables.len()];
        Self { reported_at: scan.as_ref().map(|_| Instant::now()), scan, rows_read: 0, ahead: VecDeque::new(), reached }
    }

    pub(super) fn is_reading(&self) -> bool {
        self.scan.is_some()
    }

    pub(super) fn is_done(&self, delivery: &DeliveryState) -> bool {
        !self.is_reading() && delivery.dispatcher.settled() >= self.rows_read
    }

    /// Safe to cancel.
    pub(super) async fn next(&mut self) -> Result<Option<Rows>> {
        match &mut self.scan {
            Some(scan) => scan.next().await,
            None => Ok(None),
        }
    }

    pub(super) fn admit(&mut self, rows: Option<Rows>, delivery: &mut DeliveryState) {
        let Some(Rows { events, unsent, extras, bookmark }) = rows else {
            self.scan = None;
            return;
        };
        self.rows_read += events.len() as u64;
        self.ahead.extend(bookmark.map(|(table, bookmark)| (self.rows_read, table, bookmark)));
        for (event, xid) in events.iter().zip(extras) {
            if let Some(xid) = xid.and_then(|xid| xid.try_into().ok()) {
                delivery.note_resent(event, xid);
            }
        }
        for row in unsent {
            delivery.audit.not_sent(row);
        }
        delivery.admit_all(events, Instant::now());
    }

    /// For each table, the bookmark to store when this many events are settled.
    pub(super) fn bookmarks(&mut self, settled: u64) -> Vec<Option<String>> {
        while let Some((_, table, bookmark)) = self.ahead.pop_front_if(|(rows, ..)| *rows <= settled) {
            self.reached[table] = Some(bookmark);
        }
        self.reached.iter().map(|bookmark| bookmark.as_ref().map(Bookmark::encode)).collect()
    }

    /// Returns true once, when the resend has ended.
    pub(super) fn report_progress(&mut self, delivery: &DeliveryState, now: Instant) -> bool {
        let Some(reported_at) = self.reported_at else { return false };
        if self.is_done(delivery) {
            tracing::info!("sent {} rows from the table", self.rows_read);
            self.reported_at = None;
        } else if now >= reported_at + PROGRESS_INTERVAL {
            let expected = self.scan.as_ref().map_or(0, |scan| scan.expected_rows).max(self.rows_read);
            tracing::info!("sent {} of {expected} rows from the table", delivery.dispatcher.settled());
            self.reported_at = Some(now);
        }
        self.reported_at.is_none()
    }
}
