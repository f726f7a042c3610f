//! The last steps of a session. Whether it has drained or failed, it stores and confirms what was acknowledged, so that the next
//! session repeats none of that.

use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

use super::confirming::standby_facts;
use super::{FAREWELL_TIME, Session};
use crate::clock::within;
use crate::delivery::{SessionEnd, StateWrite};
use crate::error::{Error, ErrorKind, Result};
use crate::postgres::catalog::patterns;
use crate::postgres::catalog::slot::Slot;
use crate::postgres::{Reconnecting, Replication};
use crate::relay::abort::{Abort, in_time};
use crate::relay::history::StreamIdentity;
use crate::relay::slot_state::StateUpdate;
use crate::telemetry::Phase;

const SLOT_POLL: Duration = Duration::from_millis(20);

impl Session<'_> {
    /// `None` if another session might count a transaction's events in another way: where the catalog of the day tells whose a
    /// partition's rows are, or `only` may give another answer. Under exactly-once, the progress record does this job.
    fn stream_identity(&self) -> Option<StreamIdentity> {
        let (server, survey) = (&self.state.connection.server, &self.state.survey);
        let is_steady = survey
            .tables
            .iter()
            .zip(&survey.coverage)
            .all(|(table, coverage)| (coverage.is_via_root || !table.is_partitioned) && table.block.only.is_none());
        // A table that comes or goes by a pattern changes no event's number in its transaction.
        let named = survey.tables.iter().zip(&survey.coverage);
        let named = named.filter(|(table, _)| !patterns::is_only_matched(&self.context.settings, &table.name));
        (is_steady && !self.context.settings.is_exactly_once).then(|| StreamIdentity {
            system_identifier: server.system_identifier,
            started_at: server.started_at,
            timeline: self.reader.source.stream.timeline,
            tables: named.map(|(_, coverage)| coverage.identity.clone()).collect(),
        })
    }

    pub(super) fn recall_settled(&mut self) {
        if let Some((identity, position)) = self.history.settled.take()
            && Some(identity) == self.stream_identity()
        {
            self.pipeline.delivery_mut().skip_up_to(position);
        }
    }

    pub(super) fn remember_settled(&mut self) {
        let delivery = self.pipeline.delivery_mut();
        self.history.has_left_events = !delivery.is_empty() || delivery.dispatcher.in_transaction();
        let position = delivery.settled_position();
        self.history.settled = self.stream_identity().map(|identity| (identity, position));
    }

    fn last_write(&mut self) -> (StateWrite, StateUpdate) {
        let dispatcher = &self.pipeline.delivery().dispatcher;
        let write = self.positions.planner.plan(dispatcher.safe_position(), dispatcher.settled());
        (write, self.state_update(write, Instant::now()))
    }

    /// Stores and confirms all that is settled, and hands the slot back.
    pub(super) async fn finish(mut self) -> Result<SessionEnd, Abort> {
        if self.reader.meets_newcomer() {
            // It could not drain in the usual way, since the open transaction cannot be read to its end.
            drop(tokio::time::timeout(FAREWELL_TIME, self.pipeline.drain()).await);
            self.remember_settled();
        }
        let (write, update) = self.last_write();
        let delivery = self.pipeline.delivery();
        let is_clean = delivery.is_empty() && !delivery.dispatcher.in_transaction();
        let last_write = within(2 * FAREWELL_TIME, "postgres", async {
            self.job.join_next().await;
            Ok(self.state.write(write, update).await)
        });
        let (written, ()) = tokio::join!(last_write, self.releaser.finish());
        self.positions.confirmation.stored(write.position, written??.own_xid);
        if self.resend.is_done(delivery) {
            in_time(self.state.table_changes.forget_dropped(&self.state.connection, write.position)).await?;
        }
        if self.requests.stop.is_cancelled() {
            self.history.lifecycle.stop(Instant::now());
        }
        self.release_slot(write.position, self.history.lifecycle.keeps_slot()).await?;
        if let Some(halt) = self.pipeline.halt() {
            return Err(halt.into());
        }
        if is_clean {
            tracing::info!(lsn = %write.position, "stopped at {}", write.position)
        } else {
            tracing::warn!(lsn = %write.position, "stopped at {} with events unacknowledged; they stay in the slot, and are sent again when the relay \
                 next reads it", write.position)
        }
        let end = self.history.lifecycle.session_end();
        let outcome = match end {
            SessionEnd::CaughtUp => {
                self.requests.stop.clone().run_until_cancelled(self.finish_caught_up(is_clean)).await
            }
            _ => None,
        };
        self.state.connection.close().await;
        outcome.transpose()?;
        Ok(end)
    }

    /// What `--until-caught-up` does once the stream has ended.
    async fn finish_caught_up(&mut self, is_clean: bool) -> Result<()> {
        self.context.health.enter(Phase::Stopping);
        if let Some(retention) = &self.retention {
            let swept = retention.sweep(&mut Reconnecting::to(&self.state.connection.server)).await?;
            swept.failure.map_or(Ok(()), Err)?;
        }
        if is_clean {
            self.state.advance_slot_to_wal_end(self.reader.source.large_until).await;
        }
        if self.pipeline.delivery().dispatcher.is_paused() {
            return Err(Error::setup("the relay has not caught up, because every topic is paused")
                .with_hint("Run `outbox-relay resume` first."));
        }
        match self.pipeline.delivery().dispatcher.holds.troubles().next() {
            Some((topic, cause, _)) => {
                Err(Error::setup(format!("all other events are delivered, but topic {topic} is held: {cause}"))
                    .with_hint(
                        "Its events are kept in Postgres, and a later run sends them once the topic can be \
                     written. See `outbox-relay held list`.",
                    ))
            }
            None => Ok(()),
        }
    }

    /// Delivers what came before the failure, and stores and confirms it as far as Postgres still allows. After a gap, that is
    /// left to the recovery.
    pub(super) async fn wind_up(mut self, abort: &Abort) {
        if matches!(abort, Abort::Failure(error) if error.kind() == ErrorKind::Gap) {
            return;
        }
        drop(tokio::time::timeout(FAREWELL_TIME, self.pipeline.drain()).await);
        self.remember_settled();
        if let Err(error) = within(FAREWELL_TIME, "postgres", self.store_and_confirm()).await {
            tracing::debug!("the last acknowledgements are not confirmed: {}", error.one_line());
        }
    }

    async fn store_and_confirm(&mut self) -> Result<()> {
        let (write, update) = self.last_write();
        self.job.join_next().await;
        let sample = match self.state.write(write, update).await {
            Ok(sample) => sample,
            Err(Abort::Failure(error)) => return Err(error),
            Err(Abort::Restart(_)) => return Ok(()),
        };
        self.positions.confirmation.stored(write.position, sample.own_xid);
        let facts = standby_facts(&self.state.connection).await?;
        self.learn_standby_facts(facts);
        drop(self.confirm(false).await);
        self.reader.source.stream.close().await;
        let position = self.positions.confirmation.position();
        if self.is_slot_behind(position).await? {
            let mut other = Replication::connect(&self.state.connection.server).await?;
            if other.timeline == self.reader.source.stream.timeline {
                other.confirm_without_streaming(&self.context.settings, position).await?;
            }
        }
        Ok(())
    }

    /// Whether the walsender has let go of the slot without reading that confirmation, as one does that has failed.
    async fn is_slot_behind(&self, position: Lsn) -> Result<bool> {
        let walsender_pid = self.reader.source.stream.walsender_pid;
        loop {
            match Slot::read(&*self.state.connection.sql().await?, &self.context.settings.slot).await? {
                Some(Slot { confirmed: Some(confirmed), active_pid, .. }) if confirmed < position => match active_pid {
                    Some(pid) if pid == walsender_pid => tokio::time::sleep(SLOT_POLL).await,
                    holder => return Ok(holder.is_none()),
                },
                _ => return Ok(false),
            }
        }
    }
}
