//! The consumer's loop: which event is next, and which partitions wait.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, sleep_until};

use super::attempt::{Attempts, Outcome, Pending};
use super::group::{Group, Partition};
use super::handler::{Handler, describe};
use super::received::Received;
use crate::Error;
use crate::drivers::Database;

/// How often it looks for retries that were asked for, and for old rows of the inbox.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(5);

/// A partition that is paused behind its first event.
struct Waiting {
    /// More than one only if Kafka had handed another over before the pause.
    events: VecDeque<Pending>,
    until: Instant,
}

pub(super) struct Worker<D, H> {
    group: Group,
    attempts: Attempts<D, H>,
    waiting: HashMap<Partition, Waiting>,
    /// The partitions of which an event has been handled since they were assigned.
    under_way: HashSet<Partition>,
    next_upkeep: Instant,
}

impl<D, H> Worker<D, H>
where
    D: Database,
    H: Clone + Send + Sync,
    H: for<'a, 'c> Handler<&'a Received, &'a mut D::Transaction<'c>>,
{
    pub(super) fn new(group: Group, attempts: Attempts<D, H>) -> Self {
        Self { group, attempts, waiting: HashMap::new(), under_way: HashSet::new(), next_upkeep: Instant::now() }
    }

    pub(super) async fn run(mut self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let outcome = self.work(stop).await;
        self.group.leave().await;
        outcome
    }

    async fn work(&mut self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let mut stop = std::pin::pin!(stop);
        while stop.as_mut().now_or_never().is_none() {
            let due = self.waiting.values().map(|waiting| waiting.until).fold(self.next_upkeep, Instant::min);
            // The choice among those that are ready is random, so retries and new records both get their turn.
            let received = tokio::select! {
                () = &mut stop => break,
                received = self.group.receive() => Some(received?),
                () = sleep_until(due) => None,
            };
            for partition in self.group.take_moved() {
                self.waiting.remove(&partition);
                self.under_way.remove(&partition);
            }
            match received {
                Some(event) => self.take(event).await?,
                None if due == self.next_upkeep => self.keep_up().await?,
                None => self.try_again().await?,
            }
        }
        Ok(())
    }

    async fn take(&mut self, event: Received) -> Result<(), Error> {
        let partition = (event.topic.clone(), event.partition);
        let mut pending = Pending::new(event);
        if let Some(waiting) = self.waiting.get_mut(&partition) {
            waiting.events.push_back(pending);
        } else if let Some(until) = self.attempt(&partition, &mut pending).await? {
            self.group.set_paused(&partition, true)?;
            self.waiting.insert(partition, Waiting { events: VecDeque::from([pending]), until });
        }
        Ok(())
    }

    /// Goes on with the partition whose pause ended first.
    async fn try_again(&mut self) -> Result<(), Error> {
        let due = self.waiting.iter().filter(|(_, waiting)| waiting.until <= Instant::now());
        let first = due.min_by_key(|(_, waiting)| waiting.until).map(|(partition, _)| partition.clone());
        let Some((partition, mut waiting)) = first.and_then(|partition| self.waiting.remove_entry(&partition)) else {
            return Ok(());
        };
        if let Some(mut pending) = waiting.events.pop_front()
            && let Some(until) = self.attempt(&partition, &mut pending).await?
        {
            waiting.events.push_front(pending);
            waiting.until = until;
        }
        if waiting.events.is_empty() {
            return self.group.set_paused(&partition, false);
        }
        self.waiting.insert(partition, waiting);
        Ok(())
    }

    /// Returns when to try the event again, or `None` if it is done with.
    async fn attempt(&mut self, partition: &Partition, pending: &mut Pending) -> Result<Option<Instant>, Error> {
        let outcome = self.attempts.make(pending, !self.under_way.contains(partition)).await;
        let pause = self.attempts.options.pause_after(pending.tries);
        let event = &pending.event;
        match outcome {
            Ok(Outcome::Handled) => {
                self.under_way.insert(partition.clone());
            }
            Ok(Outcome::Seen) => {}
            Ok(Outcome::SetAside) => tracing::error!(
                ?event,
                "an event was set aside, and later ones pass it. outbox_relay.inbox_failures has it whole, with the error: \
                 mend the cause, and set `retry` in its row."
            ),
            Ok(Outcome::TryAgain) => {
                tracing::warn!(
                    ?event,
                    ?pause,
                    "the handler failed, and the partition waits for the next attempt. outbox_relay.inbox_failures has the error."
                );
                return Ok(Some(Instant::now() + pause));
            }
            Err(error) => {
                wait_out(error)?;
                return Ok(Some(Instant::now() + pause));
            }
        }
        self.group.finish(event);
        Ok(None)
    }

    async fn keep_up(&mut self) -> Result<(), Error> {
        let has_more = match self.retry_or_prune().await {
            Ok(has_more) => has_more,
            Err(error) => wait_out(error).and(Ok(false))?,
        };
        self.next_upkeep = Instant::now() + if has_more { Duration::ZERO } else { UPKEEP_INTERVAL };
        Ok(())
    }

    /// Returns whether there may be more to do.
    async fn retry_or_prune(&self) -> Result<bool, Error> {
        match self.attempts.retry_requested().await? {
            Some((event, true)) => tracing::info!(?event, "an event that was set aside has been handled"),
            Some((event, false)) => {
                tracing::error!(
                    ?event,
                    "an event failed again, and stays set aside. outbox_relay.inbox_failures has the error."
                );
            }
            None => return self.attempts.prune().await,
        }
        Ok(true)
    }
}

/// Gives back an error of the database that waiting cannot mend.
fn wait_out(error: Error) -> Result<(), Error> {
    if !error.is_retryable() {
        return Err(error);
    }
    tracing::warn!(
        error = describe(&error),
        "cannot use the database. Events wait in Kafka, and the consumer keeps trying."
    );
    Ok(())
}
