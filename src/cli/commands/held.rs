//! `held`

use std::time::Duration;

use serde_json::{Value, json};

use crate::admin::held::{self, Listed};
use crate::cli::output::{Table, print, print_json};
use crate::config::Settings;
use crate::error::{Result, size};

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:\n  outbox-relay held list\n  outbox-relay held redirect ordres --to orders")]
pub(in crate::cli) enum Command {
    /// List each held topic with its cause, count, size and age
    List {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Send a topic's held events to another topic, in order
    Redirect {
        /// The topic whose events are held
        topic: String,
        /// The topic to send them to
        #[arg(long, value_name = "OTHER")]
        to: String,
    },
    /// Turn a topic's held events into dead letters, which stay in Postgres until you retry or discard them
    Park {
        /// The topic whose events are held
        topic: String,
    },
}

pub(in crate::cli) async fn execute(command: Command, settings: &Settings) -> Result<()> {
    match command {
        Command::List { json: true } => print_json(&held::list(settings).await?.iter().map(topic_json).collect()),
        Command::List { json: false } => list(&held::list(settings).await?),
        Command::Redirect { topic, to } => {
            print(format!("sent {} events to {to}", held::redirect(settings, &topic, &to).await?))
        }
        Command::Park { topic } => print(format!("parked {} events", held::park(settings, &topic).await?)),
    }
}

pub(super) fn topic_json(Listed { held, age_s }: &Listed) -> Value {
    json!({ "topic": held.topic, "cause": held.cause, "events": held.events, "bytes": held.bytes, "age_seconds": age_s })
}

fn list(topics: &[Listed]) -> Result<()> {
    if topics.is_empty() {
        return print("no events are held");
    }
    let row = |Listed { held, age_s }: &Listed| {
        let age = humantime::format_duration(Duration::from_secs(age_s.unwrap_or(0).max(0).cast_unsigned()));
        [held.topic.clone(), held.events.to_string(), size(held.bytes), age.to_string(), held.cause.clone()]
    };
    Table::new(["TOPIC", "EVENTS", "SIZE", "AGE", "CAUSE"]).print(topics.iter().map(row))
}
