//! What the stream shows that is no event, and that a person should hear of.

use std::time::{Duration, Instant};

use crate::error::{Error, ErrorKind, Result};
use crate::mapping::debezium::OnUpdate;
use crate::mapping::{Mapper, Origin, Rules};
use crate::telemetry::metrics;

/// Between two complaints of one kind.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Complaints {
    update_logged_at: Option<Instant>,
    message_logged_at: Option<Instant>,
}

impl Complaints {
    /// It is not parked: any role can write such a message.
    pub(super) fn unsigned(&mut self, message: &[u8], mapper: &mut Mapper, now: Instant) {
        metrics::count_ignored_message();
        if self.message_logged_at.is_none_or(|at| now >= at + LOG_INTERVAL) {
            self.message_logged_at = Some(now);
            let event = mapper.map_message(message, Origin::default()).describe();
            tracing::error!(
                "ignored a logical message with {event}, because outbox_relay.emit did not sign it. The message is \
                 not sent to kafka. If it is the application's, have the application call outbox_relay.emit instead \
                 of pg_logical_emit_message"
            );
        }
    }

    /// An update is never an event. The router can be told to complain of one.
    pub(super) fn updated(&mut self, rules: &Rules, now: Instant) -> Result<()> {
        const COMPLAINT: &str =
            "a row of the outbox was updated, and only inserts are published, so no event is sent for the update";
        match rules.router.as_ref().map_or(OnUpdate::Ignore, |router| router.on_update) {
            OnUpdate::Halt => {
                let error = Error::new(ErrorKind::BadRecord, format!("halted: {COMPLAINT}"));
                return Err(error
                    .with_hint("Set router.on_update = \"warn\" to go past the update, and start the relay again."));
            }
            OnUpdate::Ignore => return Ok(()),
            _ if self.update_logged_at.is_some_and(|at| now < at + LOG_INTERVAL) => return Ok(()),
            OnUpdate::Warn => tracing::warn!("{COMPLAINT}"),
            OnUpdate::Error => tracing::error!("{COMPLAINT}"),
        }
        self.update_logged_at = Some(now);
        Ok(())
    }
}
