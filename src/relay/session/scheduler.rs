//! Runs the schedule's rounds, one at a time, beside the stream.

use std::time::Instant;

use tokio_util::task::AbortOnDropHandle;

use crate::clock::sleep_until;
use crate::delivery::{DeliveryState, Found};
use crate::error::{Error, Result};
use crate::pipeline::DueRows;

pub(super) struct Scheduler {
    idle: Option<DueRows>,
    running: Option<AbortOnDropHandle<(DueRows, Found)>>,
    wake_at: Option<Instant>,
}

impl Scheduler {
    pub(super) fn start(rows: Option<DueRows>, delivery: &mut DeliveryState, now: Instant) -> Self {
        if rows.is_some() {
            delivery.schedule.start(now);
        }
        Self { idle: rows, running: None, wake_at: None }
    }

    pub(super) fn advance(&mut self, delivery: &mut DeliveryState, now: Instant) {
        if let Some(round) = delivery.poll_scheduled(now)
            && let Some(mut rows) = self.idle.take()
        {
            self.running = Some(AbortOnDropHandle::new(tokio::spawn(async move {
                let found = Box::pin(rows.read(round)).await;
                (rows, found)
            })));
        }
        self.wake_at = delivery.schedule.wake_at(now);
    }

    /// What a round has found, or `None` when it is time for one. Safe to cancel.
    pub(super) async fn next(&mut self) -> Result<Option<Found>> {
        let Some(running) = &mut self.running else {
            sleep_until(self.wake_at).await;
            return Ok(None);
        };
        let finished = running.await;
        self.running = None;
        let (rows, found) = finished.map_err(|error| Error::unavailable(error.to_string()))?;
        self.idle = Some(rows);
        Ok(Some(found))
    }
}
