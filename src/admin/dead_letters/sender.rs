//! Sends the records of letters a topic at a time, so that one which cannot be written holds up no other.

use std::collections::{BTreeMap, HashMap};
use std::num::NonZeroU32;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;

use crate::delivery::{Ailment, EventWrite, Limits, OnBadRecord};
use crate::error::{Error, Reason, Result};
use crate::mapping::{Content, Event, Origin, Record};
use crate::pipeline::{Context, EventWriter, Patience, Pipeline};
use crate::sink::kafka::Doctor;

/// A broker that creates topics when they are asked for has made one by then.
const CREATION_TIME: Duration = Duration::from_secs(1);

/// For each letter that was tried, by its index among those in hand: why it failed, if it did.
pub(super) type Outcomes = BTreeMap<usize, Result<(), Reason>>;

pub(super) struct Sender {
    context: Context,
    /// With the writes that it would make, which tell what became of each letter. It is dropped when a topic fails.
    pipeline: Option<(Pipeline, UnboundedReceiver<Vec<EventWrite>>)>,
    /// `None` with a sink of the user's own, of which only sending tells.
    doctor: Option<Doctor>,
    rate: Option<NonZeroU32>,
    /// The topics that were met, each with why it cannot be written.
    topics: HashMap<String, Option<String>>,
}

impl Sender {
    pub(super) fn new(context: Context, rate: Option<NonZeroU32>) -> Self {
        Self { doctor: context.kafka.as_ref().map(Doctor::new), rate, pipeline: None, context, topics: HashMap::new() }
    }

    /// Fails if the brokers do not answer. What was decided until then is in `outcomes`.
    pub(super) async fn send(&mut self, records: Vec<(usize, Record)>, outcomes: &mut Outcomes) -> Result<()> {
        let mut by_topic: BTreeMap<String, Vec<(usize, Record)>> = BTreeMap::new();
        for (index, record) in records {
            by_topic.entry(record.topic().to_owned()).or_default().push((index, record));
        }
        let new: Vec<String> = by_topic.keys().filter(|topic| !self.topics.contains_key(*topic)).cloned().collect();
        let mut sick = self.sick_among(&new).await?;
        if !sick.is_empty() {
            tokio::time::sleep(CREATION_TIME).await;
            sick = self.sick_among(&sick.into_keys().collect::<Vec<_>>()).await?;
        }
        self.topics.extend(new.into_iter().map(|topic| (topic.clone(), sick.remove(&topic))));
        for (topic, records) in by_topic {
            let mut cause = self.topics.get(&topic).cloned().flatten();
            if cause.is_none()
                && let Err(failure) = self.send_in_order(&records, outcomes).await
            {
                cause = self.sick_among(std::slice::from_ref(&topic)).await?.remove(&topic).or(Some(failure));
                self.topics.insert(topic, cause.clone());
            }
            if let Some(cause) = cause {
                for (index, _) in records {
                    outcomes.entry(index).or_insert_with(|| Err(Reason::plain(&cause)));
                }
            }
        }
        Ok(())
    }

    async fn sick_among(&mut self, topics: &[String]) -> Result<BTreeMap<String, String>> {
        let Some(doctor) = self.doctor.as_mut().filter(|_| !topics.is_empty()) else { return Ok(BTreeMap::new()) };
        let Some(ailments) = doctor.diagnose(topics).await else {
            let cause = self.context.health.troubles().pop();
            return Err(Error::unavailable(cause.unwrap_or_else(|| "kafka does not answer".to_owned())));
        };
        let sick =
            |(topic, ailment)| if let Ailment::Sick(problem) = ailment { Some((topic, problem.cause)) } else { None };
        Ok(ailments.into_iter().filter_map(sick).collect())
    }

    /// Gives each record one attempt. Fails with the cause if their topic takes none.
    async fn send_in_order(&mut self, records: &[(usize, Record)], outcomes: &mut Outcomes) -> Result<(), String> {
        let (pipeline, writes) = self.pipeline.get_or_insert_with(|| {
            let limits = Limits { max_attempts: 1, on_bad_record: OnBadRecord::Park, ..self.context.settings.limits };
            let (writer, writes) = EventWriter::forwarding();
            let mut pipeline = Pipeline::new(&self.context, writer, limits);
            pipeline.delivery_mut().dispatcher.write_every_acknowledgement();
            (pipeline, writes)
        });
        let event = |(index, record): &(usize, Record)| Event {
            origin: Origin { ordinal: *index as u64, ..Origin::default() },
            content: Content::Record(record.clone()),
            row_key: None,
        };
        let patience = Patience { gives_up_on_sick_topic: true, ..Patience::default() };
        let rate = self.rate;
        let sent = pipeline.send_all(patience, |feed| async move {
            feed.at_rate(rate).add(records.iter().map(event).collect()).await;
            Ok(())
        });
        let sent = sent.await;
        pipeline.finish_writes().await;
        for write in std::iter::from_fn(|| writes.try_recv().ok()).flatten() {
            let index = write.event().origin.ordinal as usize;
            match write {
                EventWrite::MarkSent(_) => drop(outcomes.insert(index, Ok(()))),
                EventWrite::Park { error, .. } => drop(outcomes.insert(index, Err(Reason::plain(error)))),
                _ => {}
            }
        }
        let Err(error) = sent else { return Ok(()) };
        let ailment = pipeline.delivery().dispatcher.ailment();
        let cause = ailment.map_or_else(|| error.message().to_owned(), |(_, problem)| problem.cause.clone());
        self.pipeline = None;
        Err(cause)
    }
}
