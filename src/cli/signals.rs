//! SIGTERM, SIGINT and SIGHUP.

use std::sync::Arc;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Notify;

use crate::error::{Error, Result};

pub(super) struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub(super) fn listen() -> Result<Self> {
        Ok(Self { terminate: listen(SignalKind::terminate())?, interrupt: listen(SignalKind::interrupt())? })
    }

    pub(super) async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

/// From now on SIGHUP rings this, and no longer ends the process.
pub(super) fn hangups() -> Result<Arc<Notify>> {
    let mut hangup = listen(SignalKind::hangup())?;
    let bell = Arc::<Notify>::default();
    let rung = bell.clone();
    tokio::spawn(async move {
        while hangup.recv().await.is_some() {
            tracing::info!("SIGHUP: reading the settings, the certificates and the secrets again");
            rung.notify_one();
        }
    });
    Ok(bell)
}

fn listen(kind: SignalKind) -> Result<Signal> {
    signal(kind).map_err(|error| Error::setup(format!("cannot listen for signals: {error}")))
}
