//! The mapper, with the schema registry at hand.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
#[cfg(feature = "avro")]
use std::sync::atomic::Ordering;

use crate::config::Settings;
use crate::error::{Error, Result};
use crate::mapping::schemas::Question;
use crate::mapping::{Mapped, Mapper, Origin, TableVersion};

pub(super) struct RowMapper {
    mapper: Mapper,
    pub(super) asks_registry: Arc<AtomicBool>,
    #[cfg(feature = "avro")]
    registry: Option<crate::registry::Registry>,
}

impl RowMapper {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            asks_registry: Arc::default(),
            mapper: Mapper::new(settings.rules.clone()),
            #[cfg(feature = "avro")]
            registry: crate::registry::Registry::new(settings),
        }
    }

    /// `results` are those of the version's expressions. Fails while the registry cannot be asked.
    pub(super) async fn map(
        &mut self,
        version: &TableVersion,
        values: &[Option<Vec<u8>>],
        results: &[Option<&str>],
        origin: Origin,
    ) -> Result<Mapped> {
        loop {
            match self.mapper.map_evaluated(version, values.iter().map(Option::as_deref), Ok(results), origin) {
                Ok(mapped) => return Ok(mapped),
                Err(question) => self.ask(*question).await?,
            }
        }
    }

    /// The event of a row on which an expression fails.
    pub(super) fn failed(
        &mut self,
        version: &TableVersion,
        values: &[Option<Vec<u8>>],
        error: &Error,
        origin: Origin,
    ) -> Option<Mapped> {
        self.mapper.map_evaluated(version, values.iter().map(Option::as_deref), Err(error), origin).ok()
    }

    pub(super) async fn ask(&mut self, question: Question) -> Result<()> {
        #[cfg(feature = "avro")]
        if let Some(registry) = &mut self.registry {
            self.asks_registry.store(true, Ordering::Relaxed);
            // While the registry fails, the time between two tries is its fault too.
            return registry.ask(question).await.inspect(|()| self.asks_registry.store(false, Ordering::Relaxed));
        }
        Err(Error::settings(format!("subject {:?} needs registry.url", question.subject.name)))
    }
}
