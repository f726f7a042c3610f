//! `preview`: what a table's newest rows would give. It changes nothing, and needs neither Kafka nor a slot.

use std::time::Duration;

use super::vetting;
use crate::config::{Settings, TableName};
use crate::error::{Error, ErrorKind, Result};
use crate::mapping::Mapped;
use crate::mapping::TableVersion;
use crate::mapping::advice::proposal::without_blanks;
use crate::pipeline::{Evaluator, RawRow};
use crate::postgres::Sql;
use crate::postgres::catalog::{self, Definition, Table};
use crate::postgres::outbox::cursor;

pub(crate) struct Preview {
    pub(crate) table: String,
    /// Oldest first.
    pub(crate) rows: Vec<Mapped>,
    /// Each mark's key and its `SET` list.
    pub(crate) marks: Vec<(&'static str, String)>,
    pub(crate) mistakes: Vec<Error>,
    pub(crate) warnings: Vec<Error>,
    /// For a table that has no block.
    pub(crate) proposal: Option<String>,
    /// The table cannot be relayed as it is, so the rest is what the proposal would give.
    pub(crate) is_by_proposal: bool,
}

/// Of one table, which the settings need not name, or of all that they do.
pub(crate) async fn preview(settings: &Settings, table: Option<&str>, rows: u32) -> Result<Vec<Preview>> {
    let settings = &settings.without_registering();
    let unreadable =
        || Error::settings(r#"expected a table's name as in SQL, such as shop.outbox or '"Sales"."Out box"'"#);
    let named = table.map(|name| TableName::parse(name).ok_or_else(unreadable)).transpose()?;
    let sql = Sql::connect(settings.target()?).await?.giving_way(Duration::from_secs(10)).await?;
    let mut previews: Vec<Preview> = Vec::new();
    let names = match named {
        Some(name) => vec![name],
        None => catalog::patterns::names(&sql, settings).await?,
    };
    for name in &names {
        let definition = Definition::find(&sql, name, settings).await?.ok_or_else(|| catalog::missing(name))?;
        if previews.iter().all(|earlier| earlier.table != definition.name.to_string()) {
            previews.push(Box::pin(of_table(&sql, &definition, settings, rows)).await?);
        }
    }
    sql.close().await;
    Ok(previews)
}

async fn of_table(sql: &Sql, definition: &Definition, settings: &Settings, rows: u32) -> Result<Preview> {
    let mut preview = as_mapped(sql, definition, settings, rows).await?;
    if definition.has_block {
        return Ok(preview);
    }
    let proposal = vetting::propose(sql, definition).await?;
    if !preview.mistakes.is_empty() {
        let settings = settings.with_blocks(&without_blanks(&proposal))?;
        preview = by_proposal(&definition.name, settings, rows).await?;
    }
    Ok(Preview { proposal: Some(proposal), ..preview })
}

/// `settings` have the proposal. Its faults are warnings, since a guess that does not work is no mistake of the user's.
async fn by_proposal(name: &TableName, mut settings: Settings, rows: u32) -> Result<Preview> {
    let sql = Sql::connect(settings.target()?).await?;
    let attempt = async |settings: &Settings| {
        let definition = Definition::find(&sql, name, settings).await?.ok_or_else(|| catalog::missing(name))?;
        Box::pin(as_mapped(&sql, &definition, settings, rows)).await
    };
    let mut preview = attempt(&settings).await?;
    let mut faults = std::mem::take(&mut preview.mistakes);
    if !faults.is_empty() && settings.time_zone.is_none() {
        // Only a zone may be lacking, and a preview sends nothing by the wrong one.
        settings.time_zone = Some("UTC".to_owned());
        preview = attempt(&settings).await?;
        for fault in std::mem::take(&mut preview.mistakes) {
            if faults.iter().all(|earlier| earlier.message() != fault.message()) {
                faults.push(fault);
            }
        }
    }
    sql.close().await;
    faults.append(&mut preview.warnings);
    Ok(Preview { is_by_proposal: true, warnings: faults, ..preview })
}

async fn as_mapped(sql: &Sql, definition: &Definition, settings: &Settings, count: u32) -> Result<Preview> {
    let mut preview = Preview {
        table: definition.name.to_string(),
        rows: Vec::new(),
        marks: Vec::new(),
        mistakes: Vec::new(),
        warnings: Vec::new(),
        proposal: None,
        is_by_proposal: false,
    };
    let table = match Table::map(sql, definition, settings).await {
        Err(error) if error.kind() == ErrorKind::Settings => return Ok(Preview { mistakes: vec![error], ..preview }),
        table => table?,
    };
    let findings = vetting::vet(sql, definition, &table, settings).await?;
    preview.mistakes = findings.mistakes;
    preview.warnings = findings.warnings;
    let marks = table.status.iter().flat_map(|status| status.marks());
    preview.marks = marks.map(|mark| (mark.key, mark.to_sql(&[], "$error"))).collect();
    let source = TableVersion::of(&table, &settings.rules);
    let raw = |values| RawRow::sample(&source, values);
    let rows: Vec<_> = cursor::newest(sql, &table, count, true).await?.into_iter().rev().map(raw).collect();
    preview.rows = match Evaluator::new(&sql.server, settings, false).map_all(&rows).await {
        Err(_) if !preview.mistakes.is_empty() => Vec::new(),
        #[expect(clippy::disallowed_methods, reason = "a preview shows the rows too")]
        mapped => mapped.map_err(Error::disclosed)?,
    };
    Ok(preview)
}
