//! Finds out whether a standby could deliver, so that a rollout does not put it in the place of a relay that can.

use std::time::Duration;

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::error::{Error, Result};
use crate::pipeline::Context;
use crate::sink::kafka::Doctor;
use crate::telemetry::{Concern, Health};

const INTERVAL: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// It runs beside the watch on the slot, so that a takeover never waits for it.
pub(crate) struct StandbyTrial {
    health: Health,
    verdict: watch::Receiver<Option<Result<()>>>,
    _task: AbortOnDropHandle<()>,
}

impl StandbyTrial {
    pub(crate) fn start(context: &Context) -> Self {
        let (verdicts, verdict) = watch::channel(None);
        let health = context.health.clone();
        let context = context.clone();
        let task = tokio::spawn(async move {
            // A fleet runs one trial for all its databases.
            if context.is_one_of_a_fleet() {
                return drop(verdicts.send_replace(Some(Ok(()))));
            }
            let mut doctor = context.kafka.as_ref().map(Doctor::new);
            loop {
                let outcome = attempt(&context, doctor.as_mut()).await;
                let pause = if outcome.is_ok() { INTERVAL } else { RETRY_INTERVAL };
                verdicts.send_replace(Some(
                    outcome.map_err(|error| error.during("if it had to take over now, this standby could not deliver")),
                ));
                tokio::time::sleep(pause).await;
            }
        });
        Self { health, verdict, _task: AbortOnDropHandle::new(task) }
    }

    /// Tells the health, and returns whether the standby could deliver. `None` until that is known.
    pub(crate) fn report(&self) -> Option<bool> {
        let failure = self.verdict.borrow().as_ref()?.as_ref().err().map(Error::one_line);
        let is_able = failure.is_none();
        self.health.set(Concern::Takeover, failure);
        Some(is_able)
    }
}

impl Drop for StandbyTrial {
    fn drop(&mut self) {
        self.health.forget(Concern::Takeover);
    }
}

#[cfg_attr(not(feature = "avro"), expect(unused_variables, reason = "no registry can be asked"))]
async fn attempt(context: &Context, doctor: Option<&mut Doctor>) -> Result<()> {
    if let Some(doctor) = doctor {
        doctor.try_producing().await?;
    }
    #[cfg(feature = "avro")]
    if let Some(mut registry) = crate::registry::Registry::new(&context.settings) {
        registry.probe().await?;
    }
    Ok(())
}
