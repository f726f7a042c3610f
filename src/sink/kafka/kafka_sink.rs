//! The sink for at-least-once delivery.
//!
//! Under librdkafka, records normally go through a producer with its gapless guarantee: any permanent error stops it
//! dead, so nothing overtakes the record that failed. A record that goes alone has nothing behind it, and takes a second
//! producer that survives a refusal. That is what makes a long run of bad records cheap. The built-in client does both.

use std::sync::Arc;

use super::client::cluster::{Cluster, Mode};
use super::engine::Engine;
use super::producer::Producer;
use crate::error::Result;
use crate::mapping::Record;
use crate::sink::{BatchSink, Receipt};

pub(crate) struct KafkaSink {
    cluster: Arc<Cluster>,
    flowing: Option<Producer>,
    alone: Option<Producer>,
}

impl Cluster {
    /// The cluster's id, once any client has heard it.
    pub(crate) fn ids(&self) -> tokio::sync::watch::Receiver<Option<String>> {
        self.id.watch()
    }
}

impl KafkaSink {
    pub(crate) fn new(cluster: Arc<Cluster>) -> Self {
        Self { cluster, flowing: None, alone: None }
    }

    async fn producer(&mut self, mode: Mode<'static>) -> Result<&mut Producer> {
        let is_built_in = self.flowing.as_ref().is_some_and(|producer| matches!(producer.engine, Engine::BuiltIn(_)));
        let mode = if is_built_in { Mode::Flowing } else { mode };
        let producer = if mode == Mode::Alone { &mut self.alone } else { &mut self.flowing };
        if let Some(old) = producer
            && old.engine.is_spent().await
        {
            *producer = None;
        }
        match producer {
            Some(producer) => Ok(producer),
            None => Ok(producer.insert(Producer::new(&self.cluster, mode)?)),
        }
    }
}

impl BatchSink for KafkaSink {
    async fn send_all(&mut self, batch: Vec<(Record, Receipt)>) {
        // A record that goes alone is the whole of its batch.
        let Some((_, first)) = batch.first().filter(|(_, receipt)| !receipt.is_void()) else { return };
        match self.producer(if first.is_alone() { Mode::Alone } else { Mode::Flowing }).await {
            Ok(producer) => producer.send_all(batch).await,
            Err(error) => {
                for (_, receipt) in batch {
                    receipt.postpone(error.one_line());
                }
            }
        }
    }

    /// Connects ahead of the first record, so that wrong credentials show on an idle relay too.
    async fn open(&mut self) {
        if let Err(error) = self.producer(Mode::Flowing).await {
            tracing::warn!("{}", error.one_line());
        }
    }

    async fn close(&mut self) {
        self.flowing = None;
        self.alone = None;
    }
}
