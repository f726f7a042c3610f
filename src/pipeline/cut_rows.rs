//! Fetches the cut values of the oversized rows that a scan of a table comes upon.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::CutFile;
use super::RawRow;
use crate::error::Result;
use crate::mapping::oversized::{self, CutValues};
use crate::mapping::{Content, Event, Unmappable};
use crate::pgoutput::Column;
use crate::postgres::outbox::large_values::RowVersion;
use crate::postgres::{Server, Sql, encoding};
use crate::telemetry::{Concern, Health};

const PARKING_POLL: Duration = Duration::from_millis(50);
const ROOM_POLL: Duration = Duration::from_secs(2);

pub(super) struct CutRows {
    server: Server,
    health: Health,
    /// The last such event. Its file is gone once it has been parked.
    last: Weak<Unmappable>,
}

impl CutRows {
    pub(super) fn new(server: &Server, health: &Health) -> Self {
        Self { server: server.clone(), health: health.clone(), last: Weak::new() }
    }

    /// The event of a row, with all that is needed to park it. The earlier events must have been handed over.
    pub(super) async fn event(&mut self, row: &RawRow, version: &RowVersion<'_>, bytes: usize) -> Result<Event> {
        // So the temporary folder needs room for only one.
        while self.last.strong_count() > 0 {
            tokio::time::sleep(PARKING_POLL).await;
        }
        // The scan's own connection is busy with its next step.
        let sql = Sql::reconnect(&self.server).await?;
        let values = loop {
            match fetch(&sql, row, version).await? {
                Ok(values) => break values,
                Err(no_room) => self.health.trouble(Concern::Resend, &no_room.one_line()),
            }
            tokio::time::sleep(ROOM_POLL).await;
        };
        self.health.clear(Concern::Resend);
        version.check(&sql).await?;
        sql.close().await;
        let event = oversized::row(&row.source, row.texts(), bytes, Some(values), row.origin);
        if let Content::Unmappable(unmappable) = &event.content {
            self.last = Arc::downgrade(unmappable);
        }
        Ok(event)
    }
}

/// The inner error is the temporary folder's.
async fn fetch(sql: &Sql, row: &RawRow, version: &RowVersion<'_>) -> Result<Result<CutValues>> {
    let mut file = CutFile::default();
    let mut cuts = Vec::new();
    // A value that was left out looks like a null.
    for (index, column) in row.source.columns.iter().enumerate().filter(|(index, _)| row.values[*index].is_none()) {
        let start = file.length();
        if let Err(no_room) = append(sql, version, column, &mut file).await? {
            return Ok(Err(no_room));
        }
        if file.length() > start {
            cuts.push((index, file.length() - start));
        }
    }
    Ok(Ok(CutValues { cuts, bytes: Box::new(file), is_raw: false }))
}

async fn append(sql: &Sql, version: &RowVersion<'_>, column: &Column, file: &mut CutFile) -> Result<Result<()>> {
    let mut stored = Ok(());
    let mut store = |piece: &[u8]| {
        if stored.is_ok() {
            stored = file.append(piece);
        }
    };
    match version.read(sql, column, "UTF8", &mut store).await {
        // That fails before the first piece. A value that has no form in UTF-8 stays as its bytes.
        Err(error) if encoding::is_failure_to_convert(&error) => version.read(sql, column, "SQL_ASCII", store).await?,
        outcome => outcome?,
    }
    Ok(stored)
}
