//! One attempt at one event, and all else that a consumer does in Postgres.
//!
//! A handler that ends the process leaves no error behind. But after the restart, its event is the first of its
//! partition that is not done with. So the attempt at such an event is counted *before* it is made, and no other event
//! pays for that extra write.

use std::time::Duration;

use super::failures;
use super::handler::{Fault, Handler, contain, describe};
use super::options::Options;
use super::received::Received;
use crate::drivers::Database;
use crate::{Error, inbox};

/// What the consumer's own statements get beyond the handler's time, since one may wait for another member's handler.
const MARGIN: Duration = Duration::from_secs(10);
const UNFINISHED: &str = "the attempt did not finish: the process ended while the handler ran";

/// Takes the group, the key, whether this is the retry of an event that was set aside, and two limits. Gives a row if
/// the event is new. The limits make Postgres free the inbox's row if the handler's statement or its process hangs.
/// A stricter one of the session stays.
const CLAIM: &str = "
    with forgotten as (
        delete from outbox_relay.inbox_failures where consumer = $1 and key = $2 and (set_aside_at is null or $3::bool)
    )
    insert into outbox_relay.inbox (consumer, key) select $1, $2
    where $3::bool or not exists (select from outbox_relay.inbox_failures where consumer = $1 and key = $2 and set_aside_at is not null)
    on conflict do nothing
    returning (
        select string_agg(set_config(name, least(nullif(extract(epoch from current_setting(name)::interval) * 1000, 0), ms::int)::int::text, true), '')
        from (values ('statement_timeout', $4), ('idle_in_transaction_session_timeout', $5)) as limits (name, ms)
    )";

const IS_CLAIMED: &str = "select '' from outbox_relay.inbox where consumer = $1 and key = $2";

/// An event that is not yet done with.
pub(super) struct Pending {
    pub(super) event: Received,
    key: String,
    /// The attempts that count against it, and the last error. `None` until they have been looked up or one has failed.
    failed: Option<(u32, String)>,
    /// Those that do not count are in this too.
    pub(super) tries: u32,
}

impl Pending {
    pub(super) fn new(event: Received) -> Self {
        Self { key: event.inbox_key(), event, failed: None, tries: 0 }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Handled,
    /// It was handled or set aside before.
    Seen,
    SetAside,
    TryAgain,
}

pub(super) struct Attempts<D, H> {
    database: D,
    handler: H,
    pub(super) options: Options,
}

impl<D, H> Attempts<D, H>
where
    D: Database,
    H: Clone + Send + Sync,
    H: for<'a, 'c> Handler<&'a Received, &'a mut D::Transaction<'c>>,
{
    pub(super) fn new(database: D, handler: H, options: Options) -> Self {
        Self { database, handler, options }
    }

    /// `is_first` says that no event of its partition has been handled since it was assigned. An error is the
    /// database's, and does not count against the event.
    pub(super) async fn make(&self, pending: &mut Pending, is_first: bool) -> Result<Outcome, Error> {
        pending.tries = pending.tries.saturating_add(1);
        if is_first && pending.failed.is_none() {
            let parameters = [Some(self.options.group.as_str()), Some(pending.key.as_str())];
            let Some(row) = self.alone(failures::LOOK_UP, &parameters).await?.pop().flatten() else {
                return Ok(Outcome::Seen);
            };
            pending.failed = Some(serde_json::from_str(&row).map_err(|_| Error::unexpected_answer())?);
        }
        let failed = pending.failed.as_ref().map_or(0, |(count, _)| *count);
        if failed < self.options.max_attempts {
            if is_first {
                self.note(pending, failed + 1, UNFINISHED, false).await?;
            }
            pending.failed = Some(match self.handle(&pending.key, &pending.event, false).await? {
                Ok(outcome) => return Ok(outcome),
                Err(Fault::Failed(error) | Fault::TimedOut(error)) => (failed + 1, error),
                Err(Fault::Postponed(error)) => (failed, error),
                Err(Fault::Refused(error)) => {
                    self.note(pending, failed + 1, &error, true).await?;
                    return Ok(Outcome::SetAside);
                }
            });
        }
        let (failed, error) = pending.failed.clone().unwrap_or_default();
        let sets_aside = failed >= self.options.max_attempts;
        self.note(pending, failed, &error, sets_aside).await?;
        Ok(if sets_aside { Outcome::SetAside } else { Outcome::TryAgain })
    }

    /// Tries one event that was set aside and asked for. `None` if there is none, and else whether it is now handled.
    pub(super) async fn retry_requested(&self) -> Result<Option<(Received, bool)>, Error> {
        let group = Some(self.options.group.as_str());
        let Some(row) = self.alone(failures::TAKE_REQUEST, &[group]).await?.pop().flatten() else { return Ok(None) };
        let (key, event) = failures::requested(&row).ok_or_else(Error::unexpected_answer)?;
        let outcome = self.handle(&key, &event, true).await?;
        if let Err(fault) = &outcome {
            self.alone(failures::NOTE_RETRY, &[group, Some(&key), Some(&failures::storable(&fault.to_string()))])
                .await?;
        }
        Ok(Some((event, outcome.is_ok())))
    }

    /// Forgets one batch of old events, and returns whether there may be more.
    pub(super) async fn prune(&self) -> Result<bool, Error> {
        let age_s = self.options.keep_inbox.as_secs_f64().to_string();
        let batch_rows = inbox::PRUNE_BATCH_ROWS.to_string();
        let deleted = self.alone(inbox::PRUNE, &[Some(&self.options.group), Some(&age_s), Some(&batch_rows)]).await?;
        Ok(deleted.len() == inbox::PRUNE_BATCH_ROWS)
    }

    /// Runs the handler in a transaction that also notes the event in the inbox.
    async fn handle(&self, key: &str, event: &Received, is_retry: bool) -> Result<Result<Outcome, Fault>, Error> {
        let limit = self.options.handler_timeout;
        let (group, key) = (Some(self.options.group.as_str()), Some(key));
        let [statement_ms, idle_ms] = [limit, limit + MARGIN].map(|limit| limit.as_millis().to_string());
        let claim = [group, key, Some(if is_retry { "true" } else { "false" }), Some(&statement_ms), Some(&idle_ms)];

        let mut connection = self.in_time(self.database.connect()).await?;
        let mut transaction = self.in_time(D::begin(&mut connection)).await?;
        let is_new = match self.in_time(D::query_text(&mut transaction, CLAIM, &claim)).await {
            Ok(rows) => !rows.is_empty(),
            Err(error) => return self.in_time(D::rollback(transaction)).await.and(Err(error)),
        };
        if !is_new {
            self.in_time(D::commit(transaction)).await?;
            return Ok(Ok(Outcome::Seen));
        }

        let handler = self.handler.clone();
        let mut outcome = contain(async { handler(event, &mut transaction).await }, limit).await;
        if outcome.is_ok() {
            // Postgres answers the COMMIT of a failed transaction with a rollback, and drivers call that a success.
            let claimed = self.in_time(D::query_text(&mut transaction, IS_CLAIMED, &[group, key])).await;
            if !claimed.is_ok_and(|rows| !rows.is_empty()) {
                outcome = Err(Fault::Failed(
                    "the handler returned Ok, but its transaction had failed or was rolled back".into(),
                ));
            }
        }
        let Err(fault) = outcome else {
            return match self.in_time(D::commit(transaction)).await {
                Ok(()) => Ok(Ok(Outcome::Handled)),
                Err(error) if error.is_retryable() => Err(error),
                // As for a deferred constraint.
                Err(error) => Ok(Err(Fault::Failed(describe(&error)))),
            };
        };
        match self.in_time(D::rollback(transaction)).await {
            // The handler failed because its connection was lost.
            Err(error) if matches!(fault, Fault::Failed(_)) => Ok(Err(Fault::Postponed(describe(&error)))),
            _ => Ok(Err(fault)),
        }
    }

    async fn note(&self, pending: &Pending, attempts: u32, error: &str, sets_aside: bool) -> Result<(), Error> {
        let rest = failures::note_parameters(&pending.event, attempts, error, sets_aside);
        let mut parameters = vec![Some(self.options.group.as_str()), Some(pending.key.as_str())];
        parameters.extend(rest.each_ref().map(Option::as_deref));
        self.alone(failures::NOTE, &parameters).await.map(drop)
    }

    /// Runs one statement in a transaction of its own.
    async fn alone(&self, statement: &str, parameters: &[Option<&str>]) -> Result<Vec<Option<String>>, Error> {
        let mut connection = self.in_time(self.database.connect()).await?;
        let mut transaction = self.in_time(D::begin(&mut connection)).await?;
        match self.in_time(D::query_text(&mut transaction, statement, parameters)).await {
            Ok(rows) => self.in_time(D::commit(transaction)).await.and(Ok(rows)),
            Err(error) => self.in_time(D::rollback(transaction)).await.and(Err(error)),
        }
    }

    fn in_time<T, F>(&self, step: F) -> impl Future<Output = Result<T, Error>> + use<T, F, D, H>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let limit = self.options.handler_timeout + MARGIN;
        async move { tokio::time::timeout(limit, step).await.unwrap_or(Err(Error::TimedOut)) }
    }
}
