//! What a pipeline needs that outlives it.

mod budget;

use std::sync::{Arc, Mutex};

pub(crate) use self::budget::Budget;
use self::budget::Share;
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
    /// Set in a fleet.
    share: Option<Arc<Share>>,
}

/// Ends once every [`Context`] is gone and the sink is closed, or if the sink panics.
pub(crate) type SinkTask = tokio::task::JoinHandle<()>;

impl Context {
    pub(crate) fn for_kafka(settings: &Settings) -> Result<(Self, SinkTask)> {
        let health = Health::new();
        Ok(Self::for_cluster(settings.clone(), &Cluster::new(settings, &health)?, &health))
    }

    /// With producers of its own, and the cluster's tokens and credentials.
    pub(crate) fn for_cluster(settings: Settings, cluster: &Cluster, health: &Health) -> (Self, SinkTask) {
        let cluster = Arc::new(cluster.with_health(health));
        let (context, task) = Self::for_sink(settings, KafkaSink::new(cluster.clone()));
        (Self { kafka: Some(cluster), ..context.with_health(health) }, task)
    }

    pub(crate) fn for_sink(settings: Settings, sink: impl BatchSink) -> (Self, SinkTask) {
        let (sink, task) = SinkHandle::start(sink);
        let (settings, health, published) = (Arc::new(settings), Health::new(), Arc::default());
        (Self { settings, health, sink, kafka: None, published, held_topic: None, share: None }, task)
    }

    pub(crate) fn with_health(self, health: &Health) -> Self {
        Self { health: health.clone(), ..self }
    }

    /// A context with producers and a health of its own, so that a topic that is still sick disturbs no other.
    pub(super) fn for_release(&self, cluster: &Cluster, topic: &str) -> Self {
        let health = Health::quiet();
        let cluster = Arc::new(cluster.with_health(&health));
        let (sink, _) = SinkHandle::start(KafkaSink::new(cluster.clone()));
        Self { health, kafka: Some(cluster), ..self.for_release_to_own_sink(topic, sink) }
    }

    pub(super) fn for_release_to_own_sink(&self, topic: &str, sink: SinkHandle) -> Self {
        let share = self.share.as_ref().map(|share| share.budget.share());
        Self { health: Health::quiet(), sink, held_topic: Some(topic.to_owned()), share, ..self.clone() }
    }

    pub(crate) fn within(self, budget: &Budget) -> Self {
        Self { share: Some(budget.share()), ..self }
    }

    pub(crate) fn is_one_of_a_fleet(&self) -> bool {
        self.share.is_some()
    }

    /// How many pipelines this process runs side by side, which in a fleet is about the number of databases.
    pub(crate) fn fleet_size(&self) -> usize {
        self.share.as_ref().map_or(1, |share| share.budget.shares())
    }

    /// In a fleet, how much a pipeline may buffer that has this much buffered now.
    pub(crate) fn buffer_limit(&self, used_bytes: usize) -> Option<usize> {
        self.share.as_ref().map(|share| share.limit(used_bytes))
    }
}
