//! Gives deferred records their schemas, once the registry no longer withholds those.

use std::sync::Arc;

use super::row_mapper::RowMapper;
use crate::clock::unix_time_us;
use crate::config::Settings;
use crate::error::{Error, Reason, Result};
use crate::mapping::Record;
use crate::mapping::schemas::{Schemas, Unmapped, deferral_cause};

pub(crate) struct Finisher {
    mapper: RowMapper,
    schemas: Option<Arc<Schemas>>,
    /// An answer of the registry counts if it is from after this.
    started_at_us: i64,
}

impl Finisher {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            mapper: RowMapper::new(settings),
            schemas: settings.rules.schemas.clone(),
            started_at_us: unix_time_us(),
        }
    }

    /// Fails while the record has to wait. The inner error says why it can never be sent.
    pub(crate) async fn finish(&mut self, record: &Record) -> Result<Result<Record, Reason>> {
        if !record.is_deferred() {
            return Ok(Ok(record.clone()));
        }
        let schemas = self.schemas.as_ref().ok_or_else(|| {
            Error::unavailable("the event needs a schema from the registry, and registry.url is not set")
        })?;
        loop {
            match schemas.finish(record, self.started_at_us) {
                Ok(record) if record.is_deferred() => return Err(Error::unavailable(deferral_cause(&record))),
                Ok(record) => return Ok(Ok(record)),
                Err(Unmapped::Bad(reason)) => return Ok(Err(reason)),
                Err(Unmapped::Asks(question)) => self.mapper.ask(*question).await?,
            }
        }
    }
}
