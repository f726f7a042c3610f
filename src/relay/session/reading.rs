//! Works through the stream's frames, does what the reader cannot do alone, and tells the lifecycle what it has met.

use std::time::Instant;

use tokio_postgres::error::SqlState;

use super::{Session, in_stream};
use crate::delivery::Restart;
use crate::delivery::chunking::Ending;
use crate::error::{Error, Result, printable};
use crate::mapping::{Layout, Role};
use crate::pgoutput::Relation;
use crate::postgres::catalog::Table;
use crate::postgres::encoding;
use crate::postgres::store::state;
use crate::relay::abort::{Abort, in_time, in_time_or_abort};
use crate::stream::Interruption;

impl Session<'_> {
    pub(super) async fn read_frames(&mut self, now: Instant) -> Result<(), Abort> {
        while !self.reader.meets_newcomer() {
            match self.reader.pump(self.pipeline.delivery_mut(), self.history.lifecycle.is_draining(), now) {
                Ok(None) => break,
                Ok(Some(interruption)) => Box::pin(self.deal_with(interruption, now)).await?,
                Err(error) => return Err(self.stream_failed(error).await),
            }
        }
        let lifecycle = &mut self.history.lifecycle;
        if self.reader.meets_newcomer() {
            self.history.meets_newcomer = true;
            lifecycle.met_new_table();
        }
        if let Some(reread) = self.reader.reread() {
            lifecycle.must_reread(reread.end, &reread.failure, now);
        }
        let has_left_stream = self.reader.source.has_left_stream();
        if has_left_stream {
            lifecycle.left_stream();
        }
        if let Some(ending) = self.reader.source.ending.take() {
            let message = printable(&format!("back to the stream: {ending}"));
            match ending {
                Ending::Failed(_) => tracing::warn!("{message}"),
                _ => tracing::info!("{message}"),
            }
            lifecycle.chunks_ended(&ending, has_left_stream, now);
        }
        Ok(())
    }

    async fn deal_with(&mut self, interruption: Interruption, now: Instant) -> Result<(), Abort> {
        let (reader, connection) = (&mut self.reader, &self.state.connection);
        match interruption {
            Interruption::ReplyWanted => self.confirm(false).await?,
            Interruption::Relation(relation) => {
                // A migration of many tables can keep the relay here for long.
                self.context.health.beat();
                in_time_or_abort(self.learn(relation)).await?;
            }
            Interruption::Unconverted(mut row) => {
                in_time(async { encoding::convert(&*connection.sql().await?, &mut row.values).await }).await?;
                reader.admit_converted(row, self.pipeline.delivery_mut(), now);
            }
            Interruption::Savepoints(subxids) => {
                in_time(async { reader.check_savepoints(&subxids, &*connection.sql().await?).await }).await?
            }
            Interruption::Commit => in_time(async { reader.check_commit(&*connection.sql().await?).await }).await?,
            Interruption::NoEvents => {
                in_time(async { reader.check_no_events(&*connection.sql().await?).await }).await?
            }
            Interruption::Warning(report) => self.monitor.warning(report, &self.state).await?,
            Interruption::StartOver(finding) => {
                self.history.finding = Some((finding, connection.server.started_at));
                return Err(Abort::Restart(Restart::ProgressRecord(finding)));
            }
        }
        Ok(())
    }

    /// The server describes a table again after any change to it or to the publication. Checking the publication here keeps a row
    /// from after a gap from overtaking those that were missed.
    async fn learn(&mut self, relation: Relation) -> Result<(), Abort> {
        let (connection, settings) = (&self.state.connection, &self.state.settings);
        let Some(source) = self.reader.learn(relation, &*connection.sql().await?).await? else { return Ok(()) };
        let Some(index) = source.table else { return Ok(()) };
        let table = &self.state.survey.tables[usize::from(index)];
        let shows_status = source.version.layout.as_ref().is_ok_and(Layout::has_status);
        self.state.check_publication().await?;
        let shows_time = source.version.layout.as_ref().is_ok_and(|layout| layout.slot(Role::NotBefore).is_some());
        let (gains_status, gains_time) =
            (shows_status && table.status.is_none(), shows_time && table.not_before_column().is_none());
        if (gains_status || gains_time)
            && let Some(current) = Table::find(&*connection.sql().await?, &table.name, settings).await?
        {
            if gains_status && current.status.is_some() {
                return Err(Abort::Restart(Restart::NewStatusColumns(table.name.to_string())));
            }
            if gains_time && current.not_before_column().is_some() {
                return Err(Abort::Restart(Restart::NewTimeColumn(table.name.to_string())));
            }
        }
        if let Some(roles) = &source.new_roles {
            state::record_roles(&*connection.sql().await?, &settings.slot, &table.key(), roles).await?;
        }
        self.auditor.recheck_index(index);
        Ok(())
    }

    async fn stream_failed(&mut self, error: Error) -> Abort {
        // Before Postgres 18, decoding fails at a change from a time when the publication did not exist.
        if error.has_sqlstate(&SqlState::UNDEFINED_OBJECT) {
            return self.state.record_older_slot().await;
        }
        // In raw text, a publication's name would have to be in the database's encoding too.
        if encoding::is_failure_to_convert(&error) && self.context.settings.publication.is_ascii() {
            self.history.lifecycle.failed_at_text();
        }
        if !error.is_disconnection() {
            self.history.lifecycle.stream_failed(self.reader.received);
        }
        in_stream(error).into()
    }
}
