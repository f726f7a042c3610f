//! `status` for a fleet: one line for each database.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::status::{Args, as_json};
use crate::admin::fleet::{self, Visit};
use crate::admin::status::Status;
use crate::cli::output::{self, Table};
use crate::cli::signals::Signals;
use crate::config::Settings;
use crate::error::{Response, Result, size};

const WATCH_INTERVAL: Duration = Duration::from_secs(2);
/// Each reading connects to every database, so a watch rests at least this many times as long as it took.
const REST_PER_READ: u32 = 4;
const NOT_SET_UP: &str = "`outbox-relay init --database NAME` sets it up";

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    let visits = fleet::statuses(settings).await?;
    if args.json { output::print_json(&all_as_json(&visits)) } else { print_table(&visits) }
}

/// Ends well at a signal.
pub(in crate::cli) async fn watch(args: &Args, settings: &Settings, mut signals: Signals) -> Result<()> {
    tokio::select! {
        outcome = Box::pin(keep_printing(args, settings)) => outcome,
        () = signals.next() => Ok(()),
    }
}

async fn keep_printing(args: &Args, settings: &Settings) -> Result<()> {
    let mut has_connected = false;
    while !output::is_closed() {
        let started = Instant::now();
        let visits = fleet::statuses(settings).await;
        has_connected |= visits.is_ok();
        match visits {
            Err(error) if error.response(has_connected) != Response::Retry => return Err(error),
            Err(error) if args.json => output::print_json_line(&json!({ "error": error.one_line() }))?,
            Err(error) => output::print_screen(&format!("error: {}", error.one_line()))?,
            Ok(visits) if args.json => output::print_json_line(&all_as_json(&visits))?,
            Ok(visits) => {
                output::print_screen(&format!(
                    "at {}",
                    humantime::format_rfc3339_seconds(std::time::SystemTime::now())
                ))?;
                print_table(&visits)?;
            }
        }
        tokio::time::sleep((started.elapsed() * REST_PER_READ).max(WATCH_INTERVAL)).await;
    }
    Ok(())
}

fn all_as_json(visits: &[Visit<Status>]) -> Value {
    let one = |(database, found): &Visit<Status>| {
        let mut object = match found {
            Ok(Some(status)) => as_json(status, &database.slot),
            Ok(None) => json!({ "state": "not_set_up", "detail": NOT_SET_UP, "slot": database.slot }),
            Err(error) => json!({ "state": "error", "detail": error.one_line(), "slot": database.slot }),
        };
        object["database"] = database.name.as_str().into();
        object
    };
    json!({ "databases": visits.iter().map(one).collect::<Value>() })
}

fn print_table(visits: &[Visit<Status>]) -> Result<()> {
    let row = |(database, found): &Visit<Status>| {
        let without_figures =
            |state: &str, detail: &str| [&database.name, state, "-", "-", "-", detail].map(str::to_owned);
        match found {
            Ok(Some(status)) => [
                database.name.clone(),
                status.state.to_owned(),
                status.pending().map_or_else(|| "unknown".to_owned(), |count| count.to_string()),
                status.dead_letters.to_string(),
                status.slot.as_ref().and_then(|slot| slot.lag_bytes).map_or_else(|| "-".to_owned(), size),
                match status.troubles.first() {
                    Some(trouble) => trouble.clone(),
                    None if status.state == "streaming" => String::new(),
                    None => status.explanation.clone(),
                },
            ],
            Ok(None) => without_figures("not set up", NOT_SET_UP),
            Err(error) => without_figures("error", &error.one_line()),
        }
    };
    Table::new(["DATABASE", "STATE", "PENDING", "DEAD LETTERS", "LAG", "DETAIL"]).print(visits.iter().map(row))
}
