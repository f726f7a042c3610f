//! A retry of dead letters, as the library and the command ask for it.

use std::num::NonZeroU32;
use std::time::Duration;

use super::choice::Choice;
use super::retry::{self, Options, Retried};
use crate::config::Settings;
use crate::error::Result;
use crate::pipeline::{Context, SinkTask};
use crate::sink::Sink;

/// How long a sink gets to close after the last letter.
const CLOSE_TIME: Duration = Duration::from_secs(2);

/// Sends parked events again, oldest first, as `outbox-relay dead-letters retry` does.
///
/// A letter is removed only once its record has been acknowledged, and its row is then marked as sent. One that fails again is
/// kept, with the new error. The relay may keep running meanwhile. Two retries at once never both send a letter, but one
/// that is interrupted may leave a letter that was delivered.
///
/// ```no_run
/// use outbox_relay::{Retried, Retry, Settings, Sink};
///
/// # async fn example(settings: Settings, sink: impl Sink) -> Result<(), outbox_relay::Error> {
/// for (letter, outcome) in Retry::all().topic("orders").through(&settings, sink).await? {
///     if let Retried::Kept(cause) = outcome {
///         eprintln!("dead letter {letter} failed again: {cause}");
///     }
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
#[must_use = "it does nothing until `through` or `through_kafka` is awaited"]
pub struct Retry {
    /// `None` chooses no letter.
    choice: Option<Choice>,
    options: Options,
}

impl Retry {
    /// Every letter of the slot in the settings.
    pub fn all() -> Self {
        Self::of(Choice::default())
    }

    /// The letters with these ids, as in `outbox_relay.dead_letters`. If one does not exist, the retry fails and sends none.
    pub fn letters(ids: impl IntoIterator<Item = i64>) -> Self {
        let ids: Vec<i64> = ids.into_iter().collect();
        Self { choice: (!ids.is_empty()).then(|| Choice { ids, ..Choice::default() }), options: Options::default() }
    }

    pub(crate) fn of(choice: Choice) -> Self {
        Self { choice: Some(choice), options: Options::default() }
    }

    /// Takes only the letters for this topic. Further calls add topics.
    pub fn topic(mut self, topic: impl Into<String>) -> Self {
        if let Some(choice) = &mut self.choice {
            choice.topics.push(topic.into());
        }
        self
    }

    /// Sends to this topic instead of each letter's own.
    pub fn redirect(mut self, topic: impl Into<String>) -> Self {
        self.options.to_topic = Some(topic.into());
        self
    }

    /// Sends what each letter's row gives now, and not what was parked. A letter whose row is gone is left as it is.
    pub fn read_rows_again(mut self) -> Self {
        self.options.is_from_row = true;
        self
    }

    /// Sends no more than this many events a second.
    pub fn rate(mut self, events_a_second: NonZeroU32) -> Self {
        self.options.rate = Some(events_a_second);
        self
    }

    /// Sends through a sink of your own, and returns each letter's id with what became of it. A sink that answers none of a
    /// topic's receipts for 20 seconds, or only postpones them, fails that topic's letters.
    pub async fn through(self, settings: &Settings, sink: impl Sink) -> Result<Vec<(i64, Retried)>> {
        let mut settings = settings.clone();
        // The limit is Kafka's.
        settings.kafka.most_record_bytes = usize::MAX;
        self.collect(Context::for_sink(settings, sink)).await
    }

    /// Sends to the Kafka of the settings, and returns each letter's id with what became of it.
    pub async fn through_kafka(self, settings: &Settings) -> Result<Vec<(i64, Retried)>> {
        self.collect(Context::for_kafka(settings)?).await
    }

    async fn collect(self, (context, sink_task): (Context, SinkTask)) -> Result<Vec<(i64, Retried)>> {
        let mut outcomes = Vec::new();
        let collect = |batch: &[(i64, Retried)]| {
            outcomes.extend_from_slice(batch);
            Ok(())
        };
        let outcome = self.run(context, collect).await;
        drop(tokio::time::timeout(CLOSE_TIME, sink_task).await);
        outcome.map(|()| outcomes)
    }

    /// Tells `report` of each letter, a batch at a time.
    pub(crate) async fn run(self, context: Context, report: impl FnMut(&[(i64, Retried)]) -> Result<()>) -> Result<()> {
        let Some(choice) = self.choice else { return Ok(()) };
        Box::pin(retry::retry(context, choice, &self.options, report)).await
    }
}
