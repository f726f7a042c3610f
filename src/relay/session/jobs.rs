//! The session's work on the state connection: storing the position, inspecting the slot, and the audit's queries.

use std::time::{Duration, Instant};

use tokio::task::JoinError;

use super::Session;
use super::confirming::standby_facts;
use crate::delivery::bottleneck::Bottleneck;
use crate::delivery::{Restart, Sample, StateWrite};
use crate::error::{Error, Result};
use crate::postgres::store::pauses;
use crate::relay::abort::{Abort, in_time_or_abort};
use crate::relay::auditor::{self, QueryResult};
use crate::relay::inspection::{self, Inspection, Report, TopicTrouble};
use crate::relay::slot_state::StateUpdate;
use crate::telemetry::metrics;

/// A broker that has throttled the relay within this time is taken to do so still.
const QUOTA_MEMORY: Duration = Duration::from_secs(30);

/// The result of a job on the state connection. One runs at a time.
pub(super) enum Job {
    Wrote {
        write: StateWrite,
        sample: Sample,
        started_at: Instant,
        /// Whether the lifecycle wanted to know where the WAL ends when this write began.
        finds_wal_end: bool,
        list_changes: usize,
        standby_facts: (bool, u64),
    },
    Inspected(Box<Inspection>),
    /// With the number of changes to the list of unsent rows that were stored first.
    Queried(QueryResult, usize),
    /// The name of a table that is now to be audited in another way, or not at all.
    CheckedAuditIndex(Option<String>),
}

impl Session<'_> {
    pub(super) fn start_job(&mut self, now: Instant) {
        if !self.job.is_empty() {
            return;
        }
        let (lifecycle, delivery) = (&mut self.history.lifecycle, self.pipeline.delivery_mut());
        lifecycle.start_last_checks(delivery, now);
        let (safe, settled) = (delivery.dispatcher.safe_position(), delivery.dispatcher.settled());
        let finds_wal_end = lifecycle.wants_wal_end();
        let has_work = !lifecycle.is_running()
            || self.resend.is_reading()
            || delivery.audit.is_hurrying()
            || !delivery.audit.list_changes().is_empty();
        self.quiet.note_events(delivery.dispatcher.admitted() + settled, has_work, now);
        let write = if !finds_wal_end && !self.state.table_changes.may_write(now) {
            None
        } else if finds_wal_end || delivery.audit.poll_flush() || delivery.wants_position_stored() {
            Some(self.positions.planner.plan(safe, settled))
        } else if self.quiet.allows_write(self.positions.planner.stored_position(), safe, now) {
            self.positions.planner.poll_write(safe, settled, now)
        } else {
            None
        };
        if let Some(write) = write {
            let (state, update) = (self.state.clone(), self.state_update(write, now));
            let list_changes = update.list_changes.len();
            self.job.spawn(in_time_or_abort(async move {
                let sample = state.write(write, update).await?;
                let standby_facts = standby_facts(&state.connection).await?;
                Ok(Job::Wrote { write, sample, started_at: now, finds_wal_end, list_changes, standby_facts })
            }));
        } else if self.monitor.poll_due(now) {
            self.start_inspection(now);
        } else if lifecycle.is_draining() || !self.quiet.checks(now).are_due {
            // The rest is for the audit, which can wait.
        } else if let Some(table) = self.auditor.indexes_to_recheck.pop() {
            let state = self.state.clone();
            self.job.spawn(in_time_or_abort(async move {
                Ok(Job::CheckedAuditIndex(auditor::changed_audit_index(&state, table).await?))
            }));
        } else if let Some((table, question)) = delivery.audit.poll_query(&delivery.dispatcher, now) {
            let (state, changes) = (self.state.clone(), delivery.audit.list_changes().to_vec());
            self.job.spawn(in_time_or_abort(async move {
                // The query must not find a pending row that the stream has declared to be no event.
                state.change_list(&changes).await?;
                Ok(Job::Queried(auditor::query(&state, table, question).await?, changes.len()))
            }));
        }
    }

    fn start_inspection(&mut self, now: Instant) {
        let is_throttled =
            now.checked_sub(QUOTA_MEMORY).is_some_and(|since| self.context.health.was_throttled_since(since));
        let bottleneck = match self.stopwatch.verdict(now) {
            Some(Bottleneck::Kafka) if is_throttled => Some(Bottleneck::Quota),
            other => other,
        };
        metrics::set_bottleneck(bottleneck.map(Bottleneck::name));
        let dispatcher = &mut self.pipeline.delivery_mut().dispatcher;
        dispatcher.holds.counting();
        let held = dispatcher.holds.troubles().map(|(topic, cause, is_awaited)| (topic, cause.to_owned(), is_awaited));
        let topics = held.chain(dispatcher.ailment().map(|(topic, problem)| (topic, problem.to_string(), true)));
        let topics = topics
            .map(|(topic, cause, is_awaited)| TopicTrouble { topic: topic.to_owned(), cause, is_awaited })
            .collect();
        let pauses_in_force = dispatcher.pauses_in_force().cloned();
        let report = Report { troubles: self.context.health.troubles(), topics, bottleneck, pauses_in_force };
        let (state, memory) = (self.state.clone(), self.inspected.clone());
        let checks = self.quiet.checks(now);
        self.job.spawn(in_time_or_abort(async move {
            Ok(Job::Inspected(Box::new(inspection::inspect(&state, report, memory, checks).await?)))
        }));
    }

    async fn take_inspection(&mut self, found: Inspection) -> Result<(), Abort> {
        let now = Instant::now();
        self.inspected = found.memory;
        self.quiet.note_written_rows(found.written_rows, now);
        self.monitor.seen(&found.slot, found.walsender, self.reader.received, self.context);
        // A stream that is not read cannot say that it has ended.
        if self.monitor.is_ending() || found.slot.active_pid.is_none() && self.reader.source.has_left_stream() {
            return Err(Error::unavailable("postgres has ended the stream").into());
        }
        self.monitor.note_cleanup_blockers(found.cleanup_blockers, now);
        self.monitor.note_pauses(&found.pauses, now);
        self.learn_standby_facts(found.standby_facts);
        self.confirm(false).await?;
        if found.is_handed_over {
            self.history.lifecycle.restart(Restart::HandedOver, now);
        }
        let dispatcher = &mut self.pipeline.delivery_mut().dispatcher;
        dispatcher.counted_held(&found.held, now);
        dispatcher.follow_pauses(pauses::in_terms_of_delivery(&found.pauses), now);
        dispatcher.follow_skips(found.skips, now);
        Ok(())
    }

    pub(super) fn state_update(&mut self, write: StateWrite, now: Instant) -> StateUpdate {
        let delivery = self.pipeline.delivery_mut();
        let passed = delivery.passed(!self.resend.is_reading());
        let has_resent = self.resend.is_done(delivery);
        // The audit would call a row missed that the next resend passes over, unless its own state is stored too.
        let bookmarks = if passed.is_some() || has_resent { self.resend.bookmarks(write.settled) } else { Vec::new() };
        StateUpdate {
            has_resent,
            list_changes: delivery.audit.list_changes().to_vec(),
            pace: self.positions.pace.pace(write.settled, now),
            passed,
            bookmarks,
            tallies: delivery.tallies(write),
        }
    }

    pub(super) async fn job_done(&mut self, job: Result<Result<Job, Abort>, JoinError>) -> Result<(), Abort> {
        match job.map_err(|error| Error::unavailable(error.to_string()))?? {
            Job::Wrote { write, sample, started_at, finds_wal_end, list_changes, standby_facts } => {
                self.pipeline.delivery_mut().audit.list_stored(list_changes);
                self.pipeline.delivery_mut().position_stored(write.position);
                self.positions.confirmation.stored(write.position, sample.own_xid);
                self.learn_standby_facts(standby_facts);
                self.positions.planner.written(write, sample, Instant::now());
                self.positions.pace.written(write.settled, sample.own_xid, started_at);
                self.positions.wal_end = sample.flushed;
                self.quiet.note_state_written(started_at);
                if finds_wal_end {
                    self.history.lifecycle.found_wal_end(sample.flushed);
                }
                self.confirm(true).await?;
            }
            Job::Inspected(found) => self.take_inspection(*found).await?,
            Job::Queried(answered, list_changes) => {
                self.pipeline.delivery_mut().audit.list_stored(list_changes);
                self.auditor.answered(answered, self.pipeline.delivery_mut());
            }
            Job::CheckedAuditIndex(Some(table)) => {
                self.history.lifecycle.restart(Restart::NewAuditIndex(table), Instant::now())
            }
            Job::CheckedAuditIndex(None) => {}
        }
        Ok(())
    }
}
