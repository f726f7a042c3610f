//! The id of the cluster that any of the relay's clients last heard from.

use tokio::sync::watch;

#[derive(Default)]
pub(in crate::sink) struct ClusterId(watch::Sender<Option<String>>);

impl ClusterId {
    pub(in crate::sink) fn watch(&self) -> watch::Receiver<Option<String>> {
        self.0.subscribe()
    }

    pub(in crate::sink) fn heard(&self, id: String) {
        if self.0.borrow().as_ref() == Some(&id) {
            return;
        }
        if let Some(earlier) = self.0.send_replace(Some(id.clone())) {
            tracing::warn!(
                "the kafka cluster id has changed from {earlier:?} to {id:?}, so the relay goes on with a new producer; \
                 `outbox-relay verify --all` tells which earlier events this cluster lacks"
            );
        }
    }
}
