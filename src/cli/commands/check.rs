//! `check`

use serde_json::json;

use crate::admin;
use crate::admin::check::{Item, Verdict};
use crate::cli::output::{has_colour, print, print_json, print_verbatim};
use crate::config::Settings;
use crate::error::{Error, Result, printable};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  outbox-relay check\n  outbox-relay --config new.toml check --offline")]
pub(in crate::cli) struct Args {
    /// Only load the settings, exactly as `run` does, and contact nothing
    #[arg(long)]
    offline: bool,
    /// Print a JSON object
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
    let items = admin::check::run(settings, args.offline).await?;
    let failures = items.iter().filter(|item| item.verdict == Verdict::Fail).count();
    if args.json {
        let item = |item: &Item| json!({ "name": item.name, "status": style(item.verdict).0, "detail": item.detail, "fix": item.fix });
        print_json(&json!({ "ok": failures == 0, "checks": items.iter().map(item).collect::<Vec<_>>() }))?;
    } else {
        items.iter().try_for_each(print_item)?;
    }
    match failures {
        0 => Ok(()),
        _ => Err(Error::setup(format!("{failures} of {} checks failed", items.len()))),
    }
}

fn print_item(item: &Item) -> Result<()> {
    let (word, colour) = style(item.verdict);
    let word =
        if has_colour(&std::io::stdout()) { format!("\x1b[{colour}m{word:4}\x1b[0m") } else { format!("{word:4}") };
    print_verbatim(&format!("{word}  {:14}{}", item.name, printable(&item.detail)))?;
    if let Some(fix) = &item.fix {
        print(format!("{:20}fix: {}", "", fix.replace('\n', &format!("\n{:25}", ""))))?;
    }
    Ok(())
}
