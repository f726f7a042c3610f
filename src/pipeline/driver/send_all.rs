//! The loop for events that do not come from the stream: a replay, a repair, a release of held events, and dead letters.

use std::num::NonZeroU32;
use std::pin::pin;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

use super::{Pipeline, STALL_TIME};
use crate::delivery::DeliveryState;
use crate::error::{Error, Result};
use crate::mapping::Event;

/// It gives up once events have waited this long with none of them settled.
const LONGEST_STALL: Duration = Duration::from_secs(20);
/// How long a topic that looks sick gets to take a record all the same.
const TRIAL_TIME: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(500);
/// Under a rate, events go in bursts of this part of a second's worth. No more than one burst makes up for a delay.
const BURSTS_A_SECOND: u32 = 20;

/// When to give up. The time that the source takes never counts, since Kafka's answers are read meanwhile.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Patience {
    /// It waits for as long as Postgres refuses a write. To give up would repeat the events that Kafka has acknowledged.
    pub(crate) outwaits_postgres: bool,
    /// It gives up early if the brokers say that the topic cannot be written.
    pub(crate) gives_up_on_sick_topic: bool,
}

/// A source's request to go on once the condition holds.
struct Waiter {
    condition: fn(&DeliveryState) -> bool,
    wake: oneshot::Sender<()>,
}

type Step = Box<dyn FnOnce(&mut DeliveryState) + Send>;

/// How a source hands its events to [`Pipeline::send_all`].
pub(crate) struct Feed {
    steps: mpsc::UnboundedSender<(Step, Waiter)>,
    /// In events a second.
    rate: Option<NonZeroU32>,
    /// When the events so far have had their time at that rate.
    next_at: Mutex<Option<Instant>>,
}

impl Feed {
    /// Sends no more than this many events a second.
    pub(crate) fn at_rate(self, rate: Option<NonZeroU32>) -> Self {
        Self { rate, ..self }
    }

    /// Starts to send these events, and waits until there is room for more and the rate allows them.
    pub(crate) async fn add(&self, events: Vec<Event>) {
        let Some(rate) = self.rate else { return self.add_and_wait(events, DeliveryState::has_room).await };
        let mut events = events.into_iter();
        while events.len() > 0 {
            let burst: Vec<Event> = events.by_ref().take(rate.get().div_ceil(BURSTS_A_SECOND) as usize).collect();
            let next_at = self.spend(Duration::from_secs(burst.len() as u64) / rate.get());
            self.add_and_wait(burst, DeliveryState::has_room).await;
            tokio::time::sleep_until(next_at.into()).await;
        }
    }

    /// Returns when the next burst may go, after one that goes now and is worth this much time.
    fn spend(&self, time: Duration) -> Instant {
        let now = Instant::now();
        let mut next_at = self.next_at.lock().unwrap_or_else(PoisonError::into_inner);
        let start = next_at.filter(|due| now < *due + Duration::from_secs(1) / BURSTS_A_SECOND).unwrap_or(now);
        *next_at.insert(start + time)
    }

    /// Waits until every event so far is settled.
    #[cfg(feature = "cli")]
    pub(crate) async fn flush(&self) {
        self.add_and_wait(Vec::new(), DeliveryState::is_empty).await;
    }

    /// Lets the stream's reader, which admits its own events, do a step. Then waits until there is room for more.
    pub(crate) async fn step<T: Send + 'static>(
        &self,
        step: impl FnOnce(&mut DeliveryState) -> T + Send + 'static,
    ) -> Result<T> {
        let (done, outcome) = oneshot::channel();
        self.do_and_wait(Box::new(|delivery| drop(done.send(step(delivery)))), DeliveryState::has_room).await;
        outcome.await.map_err(|_| Error::unavailable("the pipeline has stopped"))
    }

    async fn add_and_wait(&self, events: Vec<Event>, condition: fn(&DeliveryState) -> bool) {
        self.do_and_wait(Box::new(|delivery| delivery.admit_all(events, Instant::now())), condition).await;
    }

    async fn do_and_wait(&self, step: Step, condition: fn(&DeliveryState) -> bool) {
        let (wake, woken) = oneshot::channel();
        // The loop drops the source when it ends, so neither of these can be seen to fail.
        drop(self.steps.send((step, Waiter { condition, wake })));
        drop(woken.await);
    }
}

impl Pipeline {
    /// Runs `source`, and sends what it feeds. Returns its result once every event is settled, or its error at once. Also fails on
    /// a halt, and when patience runs out.
    pub(crate) async fn send_all<T, F>(&mut self, patience: Patience, source: impl FnOnce(Feed) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let (feed, mut fed) = mpsc::unbounded_channel();
        let mut source = pin!(source(Feed { steps: feed, rate: None, next_at: Mutex::default() }));
        let mut result = None;
        let mut waiter: Option<Waiter> = None;
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let now = Instant::now();
            self.advance(now);
            if let Some(result) = result.take_if(|_| self.delivery.is_empty()) {
                return Ok(result);
            }
            self.check_progress(patience, now)?;
            if let Some(waiter) = waiter.take_if(|waiter| (waiter.condition)(&self.delivery)) {
                waiter.wake.send(()).ok();
            }
            tokio::select! {
                biased;
                Some((step, next)) = fed.recv() => {
                    step(&mut self.delivery);
                    waiter = Some(next);
                }
                _ = ticks.tick() => self.diagnose(Instant::now()),
                outcome = &mut source, if result.is_none() => result = Some(outcome?),
                changed = self.changed() => changed?,
            }
        }
    }

    /// Waits until every event is settled.
    pub(crate) async fn drain(&mut self) -> Result<()> {
        self.send_all(Patience::default(), |_| async { Ok(()) }).await
    }

    pub(crate) fn check_progress(&self, patience: Patience, now: Instant) -> Result<()> {
        let (dispatcher, stalled_for) = (&self.delivery.dispatcher, self.delivery.stalled_for(now));
        if patience.gives_up_on_sick_topic
            && stalled_for > TRIAL_TIME
            && let Some((_, problem)) = dispatcher.ailment()
        {
            return Err(Error::unavailable(problem.to_string()));
        }
        if stalled_for > LONGEST_STALL && !(patience.outwaits_postgres && dispatcher.awaits_writes()) {
            self.report_health(now);
            return Err(Error::unavailable(self.context.health.troubles().join("; ")));
        }
        self.halt().map_or(Ok(()), Err)
    }

    /// Sends nothing more, and waits a while for the writes that are due.
    pub(crate) async fn finish_writes(&mut self) {
        let dispatcher = &mut self.delivery.dispatcher;
        let finish = async {
            while dispatcher.has_writes() {
                if let Some(writes) = dispatcher.poll_writes() {
                    self.writer.submit(writes);
                }
                self.writer.done().await?;
                dispatcher.writes_done();
            }
            Some(())
        };
        drop(tokio::time::timeout(STALL_TIME, finish).await);
    }
}
