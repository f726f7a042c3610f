//! `check`: a checklist of the set-up. It changes nothing, and every step has a deadline.

mod postgres;

use std::time::Duration;

use serde_json::json;

use super::output::{has_colour, print, print_json};
use crate::config::Settings;
use crate::error::{Error, Result, printable};
use crate::sink::kafka::{self, Connection};
use crate::telemetry::Health;

const STEP_TIME: Duration = Duration::from_secs(12);

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  outbox-relay check\n  outbox-relay --config new.toml check --offline")]
pub(super) struct Args {
    /// Only load the settings, exactly as `run` does, and contact nothing
    #[arg(long)]
    offline: bool,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Ok,
    Warn,
    Fail,
}

impl Verdict {
    /// Its word, and its colour on a terminal.
    fn style(self) -> (&'static str, u8) {
        match self {
            Self::Ok => ("ok", 32),
            Self::Warn => ("warn", 33),
            Self::Fail => ("fail", 31),
        }
    }
}

struct Item {
    name: &'static str,
    verdict: Verdict,
    detail: String,
    fix: Option<String>,
}

#[derive(Default)]
struct Checklist(Vec<Item>);

impl Checklist {
    fn ok(&mut self, name: &'static str, detail: impl Into<String>) {
        self.0.push(Item { name, verdict: Verdict::Ok, detail: detail.into(), fix: None });
    }

    fn warn(&mut self, name: &'static str, detail: impl Into<String>, fix: impl Into<String>) {
        self.0.push(Item { name, verdict: Verdict::Warn, detail: detail.into(), fix: Some(fix.into()) });
    }

    fn fail(&mut self, name: &'static str, error: &Error) {
        self.0.push(Item {
            name,
            verdict: Verdict::Fail,
            detail: error.message().to_owned(),
            fix: error.hint().map(str::to_owned),
        });
    }

    fn record(&mut self, name: &'static str, outcome: Result<impl Into<String>>) {
        match outcome {
            Ok(detail) => self.ok(name, detail),
            Err(error) => self.fail(name, &error),
        }
    }

    /// Runs a step that others depend on, and records it only if it fails.
    async fn attempt<T>(&mut self, name: &'static str, step: impl Future<Output = Result<T>>) -> Option<T> {
        in_time(step).await.inspect_err(|error| self.fail(name, error)).ok()
    }
}

async fn in_time<T>(step: impl Future<Output = Result<T>>) -> Result<T> {
    let late = || {
        Error::unavailable(format!("no answer within {STEP_TIME:?}"))
            .with_hint("Check the address, and any firewall on the way.")
    };
    tokio::time::timeout(STEP_TIME, step).await.unwrap_or_else(|_| Err(late()))
}

pub(super) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    settings.target()?;
    let brokers = Connection::new(&settings.kafka, &Health::quiet())?;
    let (mut list, mut kafka_list) = (Checklist::default(), Checklist::default());
    list.ok("settings", "valid");
    if !args.offline {
        tokio::join!(postgres::check(&mut list, settings), check_kafka(&mut kafka_list, &brokers, settings));
        list.0.append(&mut kafka_list.0);
    }
    let failures = list.0.iter().filter(|item| item.verdict == Verdict::Fail).count();
    if args.json {
        let item = |item: &Item| json!({ "name": item.name, "status": item.verdict.style().0, "detail": item.detail, "fix": item.fix });
        print_json(&json!({ "ok": failures == 0, "checks": list.0.iter().map(item).collect::<Vec<_>>() }))?;
    } else {
        list.0.iter().try_for_each(print_item)?;
    }
    match failures {
        0 => Ok(()),
        _ => Err(Error::setup(format!("{failures} of {} checks failed", list.0.len()))),
    }
}

fn print_item(item: &Item) -> Result<()> {
    let (word, colour) = item.verdict.style();
    let word =
        if has_colour(&std::io::stdout()) { format!("\x1b[{colour}m{word:4}\x1b[0m") } else { format!("{word:4}") };
    print(format!("{word}  {:14}{}", item.name, printable(&item.detail)))?;
    item.fix.iter().try_for_each(|fix| print(format!("{:20}fix: {}", "", printable(fix))))
}

async fn check_kafka(list: &mut Checklist, brokers: &Connection, settings: &Settings) {
    let fix = "Check kafka.brokers, the brokers' advertised.listeners, and security.protocol under [kafka.properties].";
    let probe = async { kafka::probe(brokers).await.map_err(|error| error.with_hint(fix)) };
    let Some((count, topics)) = list.attempt("kafka", probe).await else { return };
    list.ok("kafka", format!("answers, with {count} broker{}", if count == 1 { "" } else { "s" }));
    let named =
        settings.rules.allowed_topics.iter().map(ToString::to_string).filter(|pattern| !pattern.contains(['*', '?']));
    let missing: Vec<String> = named.filter(|name| !topics.contains(name)).collect();
    if !missing.is_empty() && !settings.kafka.create_topics {
        let detail = format!("in outbox.allowed_topics but not in Kafka, or hidden by an ACL: {}", missing.join(", "));
        list.warn("topics", detail, "Create them, or set kafka.create_topics. Events wait for a missing topic.");
    }
}
