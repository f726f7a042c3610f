//! Carries out the dispatcher's decisions: records to the sink, writes to Postgres, and their results back.

mod send_all;

use std::sync::PoisonError;
use std::time::{Duration, Instant};

use pgwire_replication::Lsn;

pub(crate) use self::send_all::{Feed, Patience};
use super::Context;
use super::diagnoses::Diagnoses;
use super::event_writer::EventWriter;
use super::exactly_once::ExactlyOnce;
use crate::clock::{sleep_until, unix_time_us};
use crate::delivery::{DeliveryState, Dispatcher, Limits, Opening, Outcome, Progress, Ticket, Treatment};
use crate::error::{Error, ErrorKind, Result, printable};
use crate::sink::OpenSink;
use crate::sink::kafka::Transactor;
use crate::telemetry::{Concern, metrics};

/// With events waiting and none settled for this long, the relay is not ready.
const STALL_TIME: Duration = Duration::from_secs(10);
const MOST_TOPICS_NAMED: usize = 20;

pub(crate) struct Pipeline {
    delivery: DeliveryState,
    /// Set under exactly-once.
    transactor: Option<Transactor>,
    context: Context,
    sink: OpenSink,
    writer: EventWriter,
    diagnoses: Diagnoses,
    reports: Vec<(Ticket, Outcome)>,
}

impl Pipeline {
    /// For events that have no place in the stream.
    pub(crate) fn new(context: &Context, writer: EventWriter, limits: Limits) -> Self {
        Self::for_stream(context, writer, Lsn::ZERO, limits, None)
    }

    pub(crate) fn for_stream(
        context: &Context,
        writer: EventWriter,
        position: Lsn,
        limits: Limits,
        exactly_once: Option<ExactlyOnce>,
    ) -> Self {
        let mut delivery = DeliveryState::new(Dispatcher::new(position, limits, fastrand::u64(..)), Instant::now());
        let transactor = exactly_once.map(|ExactlyOnce { transactor, lineage, earlier }| {
            delivery.send_exactly_once(lineage, earlier);
            transactor
        });
        Self {
            delivery,
            sink: open_sink(context, transactor.as_ref()),
            transactor,
            writer,
            diagnoses: Diagnoses::default(),
            context: context.clone(),
            reports: Vec::new(),
        }
    }

    pub(crate) fn delivery(&self) -> &DeliveryState {
        &self.delivery
    }

    pub(crate) fn delivery_mut(&mut self) -> &mut DeliveryState {
        &mut self.delivery
    }

    /// In a fleet, takes this database's share of the memory.
    pub(crate) fn follow_budget(&mut self) {
        if let Some(bytes) = self.context.buffer_limit(self.delivery.dispatcher.buffered_bytes()) {
            self.delivery.dispatcher.set_buffer_bytes(bytes);
        }
    }

    /// Starts whatever can start now.
    pub(crate) fn advance(&mut self, now: Instant) {
        let dispatcher = &mut self.delivery.dispatcher;
        if dispatcher.poll_reset(now) {
            self.sink = open_sink(&self.context, self.transactor.as_ref());
            // The old producer's complaint about a topic is now reported as the hold on that topic.
            if self.context.health.has_trouble(Concern::Held) {
                self.context.health.forget(Concern::Topic);
            }
        }
        dispatcher.set_partitions(self.context.kafka.as_ref().map_or(0, |cluster| cluster.partitions()));
        if let Some(batch) = dispatcher.poll_batch(now) {
            #[cfg(feature = "traces")]
            let batch = crate::traces::become_parent(batch, &self.context.settings.rules);
            self.sink.send(batch);
        }
        if let Some(writes) = dispatcher.poll_writes() {
            self.writer.submit(writes);
        }
        self.delivery.advance(now);
    }

    /// Waits until there may be more to [`advance`](Self::advance). Safe to cancel.
    pub(crate) async fn changed(&mut self) -> Result<()> {
        tokio::select! {
            biased;
            Some(()) = self.writer.done() => self.delivery.dispatcher.writes_done(),
            () = self.sink.receive(&mut self.reports) => self.apply_reports(),
            diagnosis = self.diagnoses.next() => {
                let treatment = self.delivery.dispatcher.diagnosed(diagnosis, Instant::now());
                self.treat(&treatment);
            }
            () = sleep_until(self.delivery.dispatcher.wake_at()) => {}
        }
        let Some(found) = self.sink.take_opening().transpose()? else { return Ok(()) };
        let is_gone = found.is_none();
        match self.delivery.sink_opened(found) {
            Opening::First | Opening::AsExpected => {}
            Opening::Overtaken if is_gone => {
                return Err(Error::unavailable(
                    "the progress record is gone from kafka, as on a rebuilt cluster, so the relay starts over from the slot \
                     and may send the last events again",
                ));
            }
            Opening::Overtaken => {
                return Err(Error::unavailable(
                    "the progress record in kafka is not the one that this relay expected, so the relay \
                 continues from that record",
                ));
            }
        }
        Ok(())
    }

    /// Under exactly-once, waits until the sink has read its progress record, and returns what that says.
    pub(super) async fn recorded_progress(&mut self) -> Result<Option<Progress>> {
        while self.transactor.is_some() && self.delivery.dispatcher.recorded().is_none() {
            self.changed().await?;
        }
        Ok(self.delivery.dispatcher.recorded().flatten().map(|record| record.progress))
    }

    /// Looks into a stall. To be called about twice a second.
    pub(crate) fn diagnose(&mut self, now: Instant) {
        if let Some(cluster) = &self.context.kafka {
            let topics =
                self.delivery.dispatcher.poll_diagnosis(self.context.health.has_trouble(Concern::Brokers), now);
            self.diagnoses.advance(cluster, topics, now);
        } else {
            let treatment = self.delivery.dispatcher.diagnose_by_reports(now);
            self.treat(&treatment);
        }
    }

    fn treat(&self, treatment: &Treatment) {
        if let Some(time) = treatment.replaced_after {
            tracing::warn!(
                "the producer has made no progress for {}s although kafka answers, so it is replaced. The \
                 new producer sends the unacknowledged events again",
                time.as_secs()
            );
            if let Some(cluster) = &self.context.kafka
                && !self.context.health.has_trouble(Concern::Brokers)
            {
                cluster.shrink_batches();
            }
        }
        for topic in &treatment.held {
            tracing::info!(
                topic,
                "the events of topic {topic} now wait apart from the others, in table outbox_relay.held_events. \
             They are sent in order once the topic can be written, and the rest flow meanwhile"
            );
        }
        if !treatment.held.is_empty() {
            self.report_holds();
        }
    }

    fn apply_reports(&mut self) {
        #[cfg(feature = "traces")]
        crate::traces::end_spans(
            &self.reports,
            &self.delivery.dispatcher,
            &self.context.settings.rules,
            self.context.kafka.is_some(),
        );
        let mut published = self.context.published.lock().unwrap_or_else(PoisonError::into_inner);
        let mut oldest_commit_us = i64::MAX;
        let is_trial = self.delivery.dispatcher.is_on_trial();
        let acknowledged = self.reports.iter().filter(|(_, outcome)| *outcome == Outcome::Acknowledged && !is_trial);
        let mut events = acknowledged.filter_map(|(ticket, _)| self.delivery.dispatcher.awaiting(*ticket)).peekable();
        // Reports come a partition at a time, so one topic's records lie in runs.
        while let Some(first) = events.next() {
            let topic = first.topic();
            let run = 1 + std::iter::from_fn(|| events.next_if(|next| next.topic() == topic)).count();
            published.count(topic.unwrap_or_default(), run as u64);
            oldest_commit_us = oldest_commit_us.min(first.origin.commit_time_us);
        }
        if oldest_commit_us != i64::MAX {
            metrics::observe_commit_to_ack(age(oldest_commit_us));
        }
        let now = Instant::now();
        for (ticket, outcome) in self.reports.drain(..) {
            let outcome = match outcome {
                // A sink of the user's own has no other way to say that one topic is sick.
                Outcome::Postponed(Some(reason)) if self.context.kafka.is_none() => {
                    Outcome::Sick(Box::new(reason.into()))
                }
                outcome => outcome,
            };
            self.delivery.dispatcher.report(ticket, outcome, now);
        }
    }

    /// Updates the health and the gauges.
    pub(crate) fn report_health(&self, now: Instant) {
        // An event that waits for the end of a pause is not late.
        let is_paused = self.delivery.dispatcher.is_at_standstill();
        let oldest = if is_paused { None } else { self.delivery.dispatcher.oldest().map(|(event, _)| event) };
        let oldest_age = oldest.map_or(Duration::ZERO, |event| age(event.origin.commit_time_us));
        metrics::set_in_flight(self.delivery.dispatcher.buffered_bytes(), oldest_age);
        let sink = if self.context.kafka.is_some() { "kafka" } else { "the sink" };
        // The producer itself tells of a topic that it waits for.
        let ailment = match self.delivery.dispatcher.ailment() {
            Some((_, problem)) if !self.context.health.has_trouble(Concern::Topic) => Some(problem.to_string()),
            _ => None,
        };
        let obstacle = self
            .delivery
            .dispatcher
            .obstacle()
            .or(ailment.as_deref())
            .map(|text| if text.contains(sink) { text.to_owned() } else { format!("{sink}: {text}") });
        let is_blocked = self.delivery.dispatcher.holds.troubles().any(|(.., is_blocking)| is_blocking);
        let stalled = if self.delivery.stalled_for(now) > STALL_TIME && !is_blocked { oldest } else { None };
        let stall = stalled.map(|event| {
            if self.delivery.dispatcher.awaits_writes() {
                format!(
                    "postgres has not yet stored the relay's write (a status update, dead letter or held event) for {}",
                    event.describe()
                )
            } else {
                format!("{sink} has not acknowledged {} for over {STALL_TIME:?}", event.describe())
            }
        });
        self.context.health.set(Concern::Delivery, obstacle.or(stall));
        self.report_holds();
    }

    fn report_holds(&self) {
        let describe = |(topic, cause, is_blocking): (&str, &str, bool)| {
            if is_blocking {
                format!("all events wait for topic {topic}, because delivery.hold_limit is reached: {cause}")
            } else {
                format!("topic {topic} is held: {cause}")
            }
        };
        let mut troubles = self.delivery.dispatcher.holds.troubles();
        let mut lines: Vec<String> = troubles.by_ref().take(MOST_TOPICS_NAMED).map(describe).collect();
        if let more @ 1.. = troubles.count() {
            lines.push(format!("{more} more topics are held; see `outbox-relay held list`"));
        }
        match self.delivery.dispatcher.holds.troubles().next() {
            Some((topic, ..)) => {
                let only_topic = (lines.len() == 1).then_some(topic);
                self.context.health.trouble_of_topic(only_topic, Concern::Held, &lines.join("; "));
            }
            None => self.context.health.clear(Concern::Held),
        }
    }

    pub(crate) fn halt(&self) -> Option<Error> {
        let (event, error) = self.delivery.dispatcher.halted()?;
        let message = format!("halted: {} cannot be sent: {}", event.describe(), printable(error));
        let location = if event.origin.held.is_some() { "held" } else { "in the slot" };
        Some(Error::new(ErrorKind::BadRecord, message).with_hint(format!(
            "The event is not lost: it is still {location}. Fix the cause and start the relay again, or park \
             this one event with `outbox-relay skip ID`, or set delivery.on_bad_record = \"park\" to go past \
             all such events."
        )))
    }
}

fn open_sink(context: &Context, transactor: Option<&Transactor>) -> OpenSink {
    transactor.map_or_else(|| context.sink.open(), |transactor| OpenSink::transactional(transactor.clone()))
}

/// The server's clock may be ahead of ours.
fn age(time_us: i64) -> Duration {
    Duration::from_micros(unix_time_us().saturating_sub(time_us).max(0).cast_unsigned())
}
