//! Where a replay and a repair put their events: at a rate, and never into a topic that is paused.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use crate::error::{Error, Result, printable};
use crate::mapping::Event;
use crate::pipeline::Feed;
use crate::postgres::store::pauses;
use crate::postgres::{Reconnecting, Server};

/// How long the pauses that were read are trusted.
const PAUSE_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Outlet {
    feed: Feed,
    /// How many events go in a quarter of a second.
    pub(super) step: usize,
    sql: Reconnecting,
    /// `None` where the relay's schema is absent, and so no pause can be.
    slot: Option<String>,
    read_at: Option<Instant>,
    /// A topic stays among them when it is resumed, since its later events would otherwise overtake those that were left out.
    paused: Withheld,
}

/// For each topic that was found paused, how many events were left out.
#[derive(Default, Clone)]
pub(crate) struct Withheld(BTreeMap<String, u64>);

impl Withheld {
    pub(crate) fn total(&self) -> u64 {
        self.0.values().sum()
    }

    /// Fails if any event was left out.
    pub(crate) fn check(&self) -> Result<()> {
        let topics = self.0.iter().filter(|(_, events)| **events > 0).map(|(topic, _)| printable(topic));
        match self.total() {
            0 => Ok(()),
            events => Err(Error::setup(format!(
                "{events} events were not sent, since their topics are paused: {}",
                topics.collect::<Vec<_>>().join(", ")
            ))
            .with_hint("After `outbox-relay resume`, run the command again with --topic for those topics.")),
        }
    }
}

impl Outlet {
    pub(super) fn new(feed: Feed, rate: Option<NonZeroU32>, server: &Server, slot: Option<&String>) -> Self {
        Self {
            feed: feed.at_rate(rate),
            step: rate.map_or(usize::MAX, |rate| rate.get().div_ceil(4) as usize),
            sql: Reconnecting::to(server),
            slot: slot.cloned(),
            read_at: None,
            paused: Withheld::default(),
        }
    }

    /// Tells `sending` of each event that goes. Fails if all events are paused.
    pub(super) async fn add(&mut self, events: Vec<Event>, mut sending: impl FnMut(&Event)) -> Result<()> {
        let mut events = events.into_iter();
        while events.len() > 0 {
            if self.read_at.is_none_or(|at| at.elapsed() >= PAUSE_INTERVAL) {
                self.read_pauses().await?;
            }
            let mut step = Vec::new();
            for event in events.by_ref().take(self.step) {
                match self.paused.0.get_mut(event.topic().unwrap_or_default()) {
                    Some(left_out) => *left_out += 1,
                    None => {
                        sending(&event);
                        step.push(event);
                    }
                }
            }
            self.feed.add(step).await;
        }
        Ok(())
    }

    async fn read_pauses(&mut self) -> Result<()> {
        let Some(slot) = &self.slot else { return Ok(()) };
        let sql = self.sql.get(|sql| async { Ok(sql) }).await?;
        for pause in pauses::read(sql, slot).await? {
            let Some(topic) = pause.topic else {
                self.feed.flush().await;
                return Err(Error::setup("the relay is paused, so no further event is sent")
                    .with_hint("`outbox-relay status` says why. After `outbox-relay resume`, run the command again."));
            };
            self.paused.0.entry(topic).or_default();
        }
        self.read_at = Some(Instant::now());
        Ok(())
    }

    /// For events that must follow those that were sent, even if their topic has been paused since.
    pub(super) fn feed(&self) -> &Feed {
        &self.feed
    }

    pub(super) async fn close(mut self) -> Withheld {
        self.sql.close().await;
        self.paused
    }
}
