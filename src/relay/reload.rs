//! A reload: reading certificates and secrets again, and taking them into use.
//!
//! Each connection reads its own, so a reload is a clean stop of the session and the start of the next. It must not
//! make things worse. New connections are therefore tried before the old are given up, and a session that could not
//! stop without repeating events is left alone until it can.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, watch};

use super::revisions::{self, Revisions};
use crate::error::{Result, printable};
use crate::postgres::Sql;
use crate::sink::kafka::{Cluster, Doctor};
use crate::telemetry::{Concern, Health, Phase};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Follows the settings file, and reloads at each ring of `requests`. A process runs one, however many databases it has.
pub(crate) async fn follow_changes(requests: &Notify, revisions: &Revisions) -> Infallible {
    tokio::select! {
        never = serve(requests, revisions) => never,
        never = revisions::follow(revisions) => never,
    }
}

async fn serve(requests: &Notify, revisions: &Revisions) -> Infallible {
    requests.notified().await;
    loop {
        // A further request begins anew, since the files may have changed again.
        tokio::select! {
            () = requests.notified() => continue,
            outcome = Box::pin(try_credentials(revisions)) => match outcome {
                Ok(()) => revisions.reloads.send_replace(()),
                Err(error) => {
                    tracing::warn!("the reload failed, so events are still sent with the earlier credentials, and the \
                         connections stay: {}", printable(&error.one_line()));
                }
            },
        }
        requests.notified().await;
    }
}

async fn try_credentials(revisions: &Revisions) -> Result<()> {
    let settings = revisions.adopt(revisions.latest().read_again()?)?;
    Sql::connect(settings.target()?).await?.close().await;
    if revisions.kafka.is_some() {
        Doctor::new(&Arc::new(Cluster::new(&settings, &Health::quiet())?)).ask(None).await?;
    }
    #[cfg(feature = "avro")]
    if let Some(mut registry) = crate::registry::Registry::new(&settings) {
        registry.probe().await?;
    }
    Ok(())
}

/// After each reload, tells `reconnections` when the session is to make way for another.
pub(super) async fn reconnect_when_safe(
    revisions: &Revisions,
    health: &Health,
    reconnections: &watch::Sender<()>,
) -> Infallible {
    let mut reloads = revisions.reloads.subscribe();
    while reloads.changed().await.is_ok() {
        revisions.await_turn().await;
        if would_repeat_events(health) {
            tracing::info!("the new credentials work; the relay reconnects once the events that wait are delivered");
        }
        while would_repeat_events(health) {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        reloads.mark_unchanged();
        reconnections.send_replace(());
    }
    std::future::pending().await
}

/// Kafka's and the registry's clients get the new credentials within a session. Those of Postgres get a new URL only
/// with the next, so events that wait for Postgres must not keep that from coming.
fn would_repeat_events(health: &Health) -> bool {
    let is_stalled =
        [Concern::Delivery, Concern::Topic, Concern::Expressions].into_iter().any(|c| health.has_trouble(c));
    health.is_ready_in(Phase::Resending) || is_stalled && !health.has_trouble(Concern::EventWrites)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reload_waits_for_a_resend_and_for_stalled_events_unless_postgres_stalls_them() {
        let waits = |phase, concerns: &[Concern]| {
            let health = Health::quiet();
            health.enter(phase);
            for &concern in concerns {
                health.trouble(concern, "trouble");
            }
            would_repeat_events(&health)
        };
        assert!(waits(Phase::Resending, &[]) && waits(Phase::Streaming, &[Concern::Delivery]));
        assert!(!waits(Phase::Streaming, &[Concern::Held, Concern::Brokers]));
        assert!(!waits(Phase::Streaming, &[Concern::Delivery, Concern::EventWrites]));
    }
}
