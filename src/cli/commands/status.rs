//! `status`

use std::time::{Duration, Instant, SystemTime};

use serde_json::{Value, json};

use super::held::topic_json;
use crate::admin;
use crate::admin::status::{Memory, Rates, Status, TableStatus};
use crate::cli::output::{self, print, print_json};
use crate::cli::signals::Signals;
use crate::clock::within;
use crate::config::Settings;
use crate::delivery::HeldTopic;
use crate::delivery::bottleneck::Bottleneck;
use crate::error::{Response, Result, printable, size};
use crate::postgres::store::pauses::Pause;

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// Counting may read a whole table, so a watch rests at least this many times as long as it took.
const REST_PER_READ: u32 = 4;
/// A watch must not show old figures for ever because Postgres has gone silent.
const LONGEST_READ: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  outbox-relay status --watch\n  outbox-relay status --json | jq .pending")]
pub(in crate::cli) struct Args {
    /// Print a JSON object; with --watch, one object on each line
    #[arg(long)]
    pub(in crate::cli) json: bool,
    /// Keep showing the status, updated, until interrupted
    #[arg(long)]
    pub(in crate::cli) watch: bool,
}

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    let status = admin::status::read(settings, &mut Memory::default()).await?;
    if args.json { print_json(&as_json(&status, &settings.slot)) } else { print(as_text(&status, &settings.slot)) }
}

/// Ends well at a signal.
pub(in crate::cli) async fn watch(args: &Args, settings: &Settings, mut signals: Signals) -> Result<()> {
    tokio::select! {
        outcome = Box::pin(keep_printing(args, settings)) => outcome,
        () = signals.next() => Ok(()),
    }
}

/// Rides out the errors that a running relay would.
async fn keep_printing(args: &Args, settings: &Settings) -> Result<()> {
    let mut has_connected = false;
    let mut memory = Memory::default();
    while !output::is_closed() {
        let started = Instant::now();
        let status = match within(LONGEST_READ, "postgres", Box::pin(admin::status::read(settings, &mut memory))).await
        {
            Err(error) if error.response(has_connected) != Response::Retry => return Err(error),
            status => status,
        };
        has_connected |= status.is_ok();
        match &status {
            Ok(status) if args.json => output::print_json_line(&as_json(status, &settings.slot))?,
            Err(error) if args.json => output::print_json_line(&json!({ "error": error.one_line() }))?,
            _ => {
                let text = match &status {
                    Ok(status) => as_text(status, &settings.slot),
                    Err(error) => line("error", &error.one_line()),
                };
                output::print_screen(&format!("{}\n{text}", line("at", &time(SystemTime::now()))))?;
            }
        }
        let rest = if status.is_ok() { started.elapsed() * REST_PER_READ } else { Duration::ZERO };
        tokio::time::sleep(rest.max(WATCH_INTERVAL)).await;
    }
    Ok(())
}

pub(in crate::cli) fn as_json(status: &Status, name: &str) -> Value {
    let slot = status.slot.as_ref();
    let table = |table: &TableStatus| json!({ "name": table.name, "pending": table.pending, "resend_owed": table.is_resend_owed });
    let pause = |pause: &Pause| json!({ "topic": pause.topic, "reason": pause.reason, "since": time(pause.since), "in_force": pause.is_in_force });
    json!({
        "database": status.database,
        "scheduled": status.scheduled.0,
        "next_scheduled_at": status.scheduled.1.map(time),
        "pauses": status.pauses.iter().map(pause).collect::<Value>(),
        "bottleneck": status.bottleneck.map(Bottleneck::name),
        "state": status.state,
        "detail": status.explanation,
        "troubles": status.troubles,
        "slot": name,
        "confirmed_lsn": slot.and_then(|slot| slot.confirmed).map(|lsn| lsn.to_string()),
        "lag_bytes": slot.and_then(|slot| slot.lag_bytes),
        "retained_bytes": slot.and_then(|slot| slot.retained_bytes),
        "headroom_bytes": slot.and_then(|slot| slot.headroom_bytes),
        "pending": status.pending(),
        "events_per_second": rounded(status.rates.settled),
        "catch_up_seconds": status.catch_up_s(),
        "dead_letters": status.dead_letters,
        "hindrances": status.cleanup_blockers,
        "held": status.held.iter().map(topic_json).collect::<Value>(),
        "tables": status.tables.iter().map(table).collect::<Value>(),
    })
}

fn time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

fn rounded(rate: f64) -> f64 {
    if rate < 10.0 { (rate * 10.0).round() / 10.0 } else { rate.round() }
}

fn line(label: &str, text: &str) -> String {
    format!("{label:14}{}", printable(text))
}

fn as_text(status: &Status, name: &str) -> String {
    let Status { state, explanation, troubles, .. } = status;
    let slot = status.slot.as_ref();
    let readiness = if troubles.is_empty() { "" } else { ", and not ready" };
    // The error of a gap begins by saying that it is one.
    let explanation = explanation.strip_prefix("a gap: ").unwrap_or(explanation);
    let mut lines = vec![line("state", &format!("{state}{readiness}: {explanation}"))];
    // A held topic's cause is on a line of its own below.
    let without_causes = |trouble: &String| {
        status.held.iter().fold(trouble.clone(), |text, topic| text.replace(&format!(": {}", topic.held.cause), ""))
    };
    lines.extend(troubles.iter().map(|trouble| line("trouble", &without_causes(trouble))));
    lines.extend(status.pauses.iter().map(|pause| line("paused", &describe_pause(pause, status))));
    let count = |count: Option<i64>| count.map_or_else(|| "unknown".to_owned(), |count| count.to_string());
    let mut by_table: Vec<String> =
        status.tables.iter().map(|table| format!("{} in {}", count(table.pending), table.name)).collect();
    if status.messages != Some(0) {
        by_table.push(format!("{} in logical messages", count(status.messages)));
    }
    let limit = match slot.and_then(|slot| slot.headroom_bytes) {
        Some(bytes) if slot.is_some_and(|slot| slot.is_at_risk()) => {
            format!(", and only {} of headroom under max_slot_wal_keep_size", size(bytes))
        }
        Some(bytes) => format!(", with {} of headroom", size(bytes)),
        None => String::new(),
    };
    let or_dash = |bytes: Option<i64>| bytes.map_or_else(|| "-".to_owned(), size);
    lines.extend([line("database", &status.database), line("slot", name), line("pending", &by_table.join(", "))]);
    if let (events @ 1.., first) = status.scheduled {
        let first = first.map(|first| format!("; the next is due at {}", time(first))).unwrap_or_default();
        lines.push(line("scheduled", &format!("{events} events wait for their time{first}")));
    }
    lines.push(line("rate", &rate(status)));
    lines.extend(status.bottleneck.map(|bottleneck| line("limited by", describe_bottleneck(bottleneck))));
    lines.extend([
        line("dead letters", &status.dead_letters.to_string()),
        line("lag", &or_dash(slot.and_then(|slot| slot.lag_bytes))),
        line("retained WAL", &format!("{}{limit}", or_dash(slot.and_then(|slot| slot.retained_bytes)))),
    ]);
    lines.extend(status.held.iter().map(|topic| match &topic.held {
        HeldTopic { topic, cause, events: 0, .. } => line("waits for", &format!("{topic}: {cause}")),
        HeldTopic { topic, cause, events, .. } => line("held", &format!("{events} events of {topic}: {cause}")),
    }));
    lines.extend(status.cleanup_blockers.iter().map(|blocker| line("cleanup", blocker)));
    lines.join("\n")
}

fn describe_pause(pause: &Pause, status: &Status) -> String {
    let subject = pause.topic.as_ref().map_or("every topic".to_owned(), |topic| format!("topic {topic}"));
    let mut text = format!("{subject} since {}", time(pause.since));
    if let Some(reason) = &pause.reason {
        text += &format!(": {reason}");
    }
    let Some(slot) = &status.slot else { return text };
    if let (None, Some(bytes)) = (&pause.topic, slot.retained_bytes) {
        text += &format!("; the slot keeps {} of WAL", size(bytes));
    }
    if !pause.is_in_force && slot.active_pid.is_some() {
        text += "; the relay has not stopped sending yet";
    }
    text
}

fn describe_bottleneck(bottleneck: Bottleneck) -> &'static str {
    match bottleneck {
        Bottleneck::Postgres => "postgres, which reads and decodes the WAL no faster",
        Bottleneck::Expressions => "expressions: postgres evaluates those of a [[table]] block no faster",
        Bottleneck::Registry => "the schema registry, which is slow or does not answer",
        Bottleneck::Marks => {
            "marks: postgres takes the updates of status columns, and the relay's other writes, no faster"
        }
        Bottleneck::Kafka => "kafka, which acknowledges records no faster",
        Bottleneck::Quota => {
            "a kafka quota: the brokers throttle the relay under producer_byte_rate or request_percentage; see `kafka-configs.sh --describe` for its user and client id"
        }
        Bottleneck::Relay => "the relay's own processor time",
    }
}

fn rate(status: &Status) -> String {
    let Rates { settled, written } = status.rates;
    let Some(pending) = status.pending() else {
        let lag = status.slot.as_ref().and_then(|slot| slot.lag_bytes).map_or_else(|| "some".to_owned(), size);
        return format!(
            "{} events a second; {lag} of WAL is not confirmed yet, and may have events whose rows were deleted",
            rounded(settled)
        );
    };
    let outlook = match status.catch_up_s() {
        Some(0) => "caught up".to_owned(),
        Some(seconds) => {
            let seconds = if seconds > 600 { seconds / 60 * 60 } else { seconds };
            format!("about {} to catch up", humantime::format_duration(Duration::from_secs(seconds)))
        }
        None if status.held.iter().any(|topic| topic.held.events > 0) => {
            "the held events wait for their topics".to_owned()
        }
        // What came in since the last state write is no backlog.
        None if settled > 0.0 && pending as f64 <= 3.0 * settled => "keeping up".to_owned(),
        None if written > 0.0 => format!("not catching up, with {} a second written", rounded(written)),
        None => "not catching up".to_owned(),
    };
    format!("{} events a second; {outlook}", rounded(settled))
}
