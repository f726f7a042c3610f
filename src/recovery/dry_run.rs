//! Says what a recovery would do, and changes nothing.

use super::choice::{self, Choice};
use super::close_gap::{BEYOND_RECOVERY, NO_GAP, diagnose, may_be_stuck, usable_position};
use crate::config::Settings;
use crate::delivery::audit::Passed;
use crate::error::Result;
use crate::postgres::catalog::publication;
use crate::postgres::outbox::dates::Dates;
use crate::postgres::outbox::filter::Filter;
use crate::postgres::{Sql, Survey};

pub(crate) async fn plan_recovery(settings: &Settings, choice: Choice, notes: &mut Vec<String>) -> Result<()> {
    let sql = Sql::connect(settings.target()?).await?;
    let (survey, Some(cause)) = diagnose(&sql, settings).await? else {
        notes.push(NO_GAP.to_owned());
        return Ok(());
    };
    notes.push(format!("the gap: {cause}"));
    let choice = choice.checked(&sql, settings, &survey.tables).await?;
    if survey.coverage.iter().any(|coverage| coverage.publication_oid.is_none()) {
        notes.push(format!("would create publication {}", settings.publication));
    } else {
        let repairs = publication::repairs(&sql, &settings.publication, &survey.tables, &survey.coverage).await?;
        notes.extend(repairs.iter().map(|statement| format!("would run: {statement}")));
    }
    notes.push(match usable_position(&survey) {
        None => format!("would create slot {} again", settings.slot),
        Some(_) if may_be_stuck(&sql, &survey, &survey.coverage) => {
            "would send the events that can still be read from the slot, and replace the slot if reading it fails"
                .to_owned()
        }
        Some(_) => "would keep the slot".to_owned(),
    });
    let next_xid = "select pg_snapshot_xmax(pg_current_snapshot())::text::bigint";
    let xid = sql.query_one(next_xid, &[]).await?.try_get(0)?;
    for table in &survey.tables {
        let since = choice.resend_since(&sql, settings, &survey, table, xid).await?;
        let counts = choice::count(&sql, &survey, table, since.as_ref()).await?;
        notes.push(choice.describe(table, counts, ["would have the next run resend", "would skip"]));
    }
    compare_choices(&sql, settings, &survey, &choice, xid, notes).await?;
    notes.push(BEYOND_RECOVERY.to_owned());
    sql.close().await;
    Ok(())
}

async fn compare_choices(
    sql: &Sql,
    settings: &Settings,
    survey: &Survey,
    chosen: &Choice,
    xid: i64,
    notes: &mut Vec<String>,
) -> Result<()> {
    let mut choices = vec![("--existing send".to_owned(), Choice::All, "")];
    if let Some(time) = oldest_undelivered(sql, settings, survey).await? {
        let remark = ": from the oldest row that the relay has not recorded as delivered";
        choices.push((format!("--since '{time}'"), Choice::Since(time), remark));
    }
    if let Choice::Since(time) = chosen {
        choices.push((format!("--since '{time}'"), chosen.clone(), ""));
    }
    for (flags, choice, remark) in choices {
        let mut rows = 0;
        for table in &survey.tables {
            let since = choice.resend_since(sql, settings, survey, table, xid).await?;
            rows += choice::count(sql, survey, table, since.as_ref()).await?.chosen;
        }
        notes.push(format!("{flags} would send {rows} rows{remark}"));
    }
    notes.push("--existing skip would send 0 rows".to_owned());
    Ok(())
}

/// A dump voids the horizon, but not the serials that the audit has passed. `None` unless every table has those, and dates.
async fn oldest_undelivered(sql: &Sql, settings: &Settings, survey: &Survey) -> Result<Option<String>> {
    let mut times = Vec::new();
    for table in &survey.tables {
        let passed = survey.state.table(&table.key()).filter(|state| state.resend_after.is_none());
        let Some(passed @ Passed::Serials { .. }) = passed.and_then(|state| state.passed.as_ref()) else {
            return Ok(None);
        };
        let Some(dates) = Dates::read_if_any(sql, table, settings.time_zone.as_deref()).await? else { return Ok(None) };
        let undelivered = Filter::undelivered(table, None).without(Filter::passed(table, passed)).of_events(table);
        times.extend(dates.oldest(sql, table, &undelivered).await?);
    }
    // All are in UTC, so their texts are in the order of time.
    Ok(times.into_iter().min())
}
