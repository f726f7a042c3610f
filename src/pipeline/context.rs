//! What a pipeline needs that outlives it.

use std::sync::{Arc, Mutex};

use crate::config::Settings;
use crate::error::Result;
use crate::sink::kafka::{Cluster, KafkaSink};
use crate::sink::{BatchSink, SinkHandle};
use crate::telemetry::Health;
use crate::telemetry::metrics::Published;

/// What outlives a connection: the settings, the health, and the way to the sink.
#[derive(Clone)]
pub(crate) struct Context {
    pub(crate) settings: Arc<Settings>,
    pub(crate) health: Health,
    pub(crate) sink: SinkHandle,
    /// `None` with a sink of the user's own.
    pub(crate) kafka: Option<Arc<Cluster>>,
    pub(super) published: Arc<Mutex<Published>>,
    /// Set in a release: the topic whose held events it sends.
    pub(super) held_topic: Option<String>,
}

/// Ends once every [`Context`] is gone and the sink is closed, or if the sink panics.
pub(crate) type SinkTask = tokio::task::JoinHandle<()>;

impl Context {
    pub(crate) fn for_kafka(settings: &Settings) -> Result<(Self, SinkTask)> {
        let health = Health::new();
        let cluster = Arc::new(Cluster::new(settings, &health)?);
        let (context, task) = Self::for_sink(settings.clone(), KafkaSink::new(cluster.clone()));
        Ok((Self { health, kafka: Some(cluster), ..context }, task))
    }

    /// A context with producers and a health of its own, so that a topic that is still sick disturbs no other.
    pub(super) fn for_release(&self, cluster: &Cluster, topic: &str) -> Self {
        let health = Health::quiet();
        let cluster = Arc::new(cluster.with_health(&health));
        let (sink, _) = SinkHandle::start(KafkaSink::new(cluster.clone()));
        Self { health, sink, kafka: Some(cluster), held_topic: Some(topic.to_owned()), ..self.clone() }
    }

    pub(crate) fn for_sink(settings: Settings, sink: impl BatchSink) -> (Self, SinkTask) {
        let (sink, task) = SinkHandle::start(sink);
        let settings = Arc::new(settings);
        (Self { settings, health: Health::new(), sink, kafka: None, published: Arc::default(), held_topic: None }, task)
    }
}
