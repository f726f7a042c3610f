//! `status`

use serde_json::json;

use super::output::{print, print_json, size};
use crate::config::Settings;
use crate::error::{Result, printable};
use crate::postgres::rows::{self, Filter};
use crate::postgres::{Sql, Survey, dead_letters};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  outbox-relay status --json | jq .pending")]
pub(super) struct Args {
    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

pub(super) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    let sql = Sql::connect(settings.target()?).await?;
    sql.batch_execute("set lock_timeout = '10s'").await?;
    let survey = Survey::take(&sql, settings).await?;
    let gap = survey.gap(settings);
    if gap.is_none() {
        survey.check_tables()?;
    }
    let mut tables = Vec::new();
    for table in &survey.tables {
        let pending = rows::count(&sql, table, &Filter::undelivered(table, survey.horizon(table))).await?;
        tables.push((
            table.key(),
            pending,
            survey.state.table(&table.key()).is_some_and(|state| state.resend_after.is_some()),
        ));
    }
    let letters = dead_letters::count(&sql, &settings.slot).await?;
    sql.close().await;

    let slot = survey.slot.as_ref();
    let (lag, retained) = (slot.and_then(|slot| slot.lag_bytes), slot.and_then(|slot| slot.retained_bytes));
    let (holder, headroom) = (slot.and_then(|slot| slot.active_pid), slot.and_then(|slot| slot.headroom_bytes));
    let (pending, owes_resend) = (tables.iter().map(|table| table.1).sum::<i64>(), tables.iter().any(|table| table.2));
    let (state, explanation) = match (&gap, holder) {
        (Some(gap), _) => ("gap", gap.one_line()),
        (None, Some(pid)) if owes_resend => ("resending", format!("postgres process {pid} holds the slot")),
        (None, Some(pid)) => ("streaming", format!("postgres process {pid} holds the slot")),
        (None, None) if owes_resend => {
            ("stopped", "no relay holds the slot; the next run starts with a resend".to_owned())
        }
        (None, None) => ("stopped", "no relay holds the slot".to_owned()),
    };
    if args.json {
        return print_json(&json!({
            "state": state,
            "detail": explanation,
            "slot": settings.slot,
            "confirmed_lsn": slot.and_then(|slot| slot.confirmed).map(|lsn| lsn.to_string()),
            "lag_bytes": lag,
            "retained_bytes": retained,
            "headroom_bytes": headroom,
            "pending": pending,
            "dead_letters": letters,
            "tables": tables.iter().map(|(name, pending, owed)| json!({ "name": name, "pending": pending, "resend_owed": owed })).collect::<Vec<_>>(),
        }));
    }
    let by_table: Vec<String> = tables.iter().map(|(name, pending, _)| format!("{pending} in {name}")).collect();
    let limit = match headroom {
        Some(bytes) if slot.is_some_and(|slot| slot.is_at_risk()) => {
            format!(", and only {} of headroom under max_slot_wal_keep_size", size(bytes))
        }
        Some(bytes) => format!(", with {} of headroom", size(bytes)),
        None => String::new(),
    };
    let or_dash = |bytes: Option<i64>| bytes.map_or_else(|| "-".to_owned(), size);
    let lines = [
        ("state", format!("{state}: {explanation}")),
        ("slot", settings.slot.clone()),
        ("pending", by_table.join(", ")),
        ("dead letters", letters.to_string()),
        ("lag", or_dash(lag)),
        ("retained WAL", format!("{}{limit}", or_dash(retained))),
    ];
    lines.iter().try_for_each(|(label, text)| print(format!("{label:14}{}", printable(text))))
}
