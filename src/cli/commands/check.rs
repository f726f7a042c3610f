//! `check`

use std::path::Path;

use serde_json::json;

use crate::admin;
use crate::admin::check::{Item, Verdict};
use crate::cli::output::{has_colour, print, print_json, print_verbatim};
use crate::config::Settings;
use crate::error::{Error, Result, printable};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  outbox-relay check\n  outbox-relay --config new.toml check --offline")]
pub(in crate::cli) struct Args {
    /// Only check the settings, and report all their faults. This contacts no server, and needs no addresses and no secrets
    #[arg(long)]
    pub(in crate::cli) offline: bool,
    /// Print a JSON object, even if the settings are wrong
    #[arg(long)]
    json: bool,
}

/// A verdict's word, and its colour on a terminal.
fn style(verdict: Verdict) -> (&'static str, u8) {
    match verdict {
        Verdict::Ok => ("ok", 32),
        Verdict::Warn => ("warn", 33),
        Verdict::Fail => ("fail", 31),
    }
}

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    let items = admin::check::run(settings).await.map_err(|error| refuse(args, error))?;
    match print_all(args, &items)? {
        0 => Ok(()),
        failures => Err(Error::setup(format!("{failures} of {} checks failed", items.len()))),
    }
}

pub(in crate::cli) fn execute_offline(args: &Args, file: Option<&Path>) -> Result<()> {
    match print_all(args, &admin::check::review(file))? {
        0 => Ok(()),
        1 => Err(Error::settings("the settings have a fault")),
        faults => Err(Error::settings(format!("the settings have {faults} faults"))),
    }
}

/// A program that asked for JSON gets it even though nothing could be checked.
pub(in crate::cli) fn refuse(args: &Args, error: Error) -> Error {
    if args.json {
        drop(print_all(args, &admin::check::refused(&error)));
    }
    error
}

/// Returns the number of failures.
fn print_all(args: &Args, items: &[Item]) -> Result<usize> {
    let failures = items.iter().filter(|item| item.verdict == Verdict::Fail).count();
    if args.json {
        let item = |item: &Item| {
            let mut object =
                json!({ "name": item.name, "status": style(item.verdict).0, "detail": item.detail, "fix": item.fix });
            if let Some(database) = &item.database {
                object["database"] = database.as_str().into();
            }
            object
        };
        print_json(&json!({ "ok": failures == 0, "checks": items.iter().map(item).collect::<Vec<_>>() }))?;
    } else {
        items.iter().try_for_each(print_item)?;
    }
    Ok(failures)
}

fn print_item(item: &Item) -> Result<()> {
    let (word, colour) = style(item.verdict);
    let word =
        if has_colour(&std::io::stdout()) { format!("\x1b[{colour}m{word:4}\x1b[0m") } else { format!("{word:4}") };
    let name = printable(item.database.as_deref().unwrap_or(item.label()));
    print_verbatim(&format!("{word}  {name:13} {}", printable(&item.detail)))?;
    if let Some(fix) = &item.fix {
        print(format!("{:20}fix: {}", "", fix.replace('\n', &format!("\n{:25}", ""))))?;
    }
    Ok(())
}
