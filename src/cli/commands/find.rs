//! `find`

use clap::builder::NonEmptyStringValueParser;
use serde_json::{Value, json};

use crate::admin::find::{self, Find, Found, Story};
use crate::cli::output::{bytes_json, print, print_json};
use crate::config::Settings;
use crate::error::{Error, Result, printable};

const EXAMPLES: &str = "\
Examples:
  outbox-relay find order-7-placed
  outbox-relay find 0b6e1c0e-6f0a-4d55-9c58-0d1f6c2f7a11 --json
  outbox-relay find order-7-placed --topic orders --around 3d    for an event whose row was deleted

It exits 1 if nothing is known of the event.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(in crate::cli) struct Args {
    /// The event's id, its key or its partition key; in a table without an id, also its primary key
    #[arg(value_parser = NonEmptyStringValueParser::new(), allow_negative_numbers = true)]
    id_or_key: String,
    /// Search this topic too, as for an event whose row was deleted; may be repeated
    #[arg(long)]
    topic: Vec<String>,
    /// Search Kafka around this time too: a date or time (UTC unless it has a zone), or an age such as 2h
    #[arg(long, value_name = "TIME")]
    around: Option<String>,
    /// Read the whole of the tables and the topics, however long that takes
    #[arg(long)]
    thorough: bool,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings, is_in_fleet: bool) -> Result<()> {
    let request = Find {
        id_or_key: args.id_or_key.clone(),
        topics: args.topic.clone(),
        around: args.around.clone(),
        is_thorough: args.thorough,
        is_in_fleet,
    };
    let found = Box::pin(find::find(settings, &request)).await?;
    if args.json { print_json(&found_json(&found)) } else { print_found(&found) }?;
    if found.events.is_empty() {
        return Err(Error::setup(format!("nothing is known of an event with the id or key {:?}", args.id_or_key))
            .with_hint(format!(
                "{} An event whose transaction is still open, or was rolled back, leaves no trace.",
                printable(&found.searched.join(" "))
            )));
    }
    Ok(())
}

fn time(time_ms: Option<i64>) -> Option<String> {
    Some(format!("{:.3}", jiff::Timestamp::from_millisecond(time_ms?).ok()?))
}

fn print_found(found: &Found) -> Result<()> {
    let mut paragraphs: Vec<String> = found.events.iter().map(describe).collect();
    if !found.not_searched.is_empty() {
        let lines = found.not_searched.iter().map(|line| format!("\n  {}", printable(line)));
        paragraphs.push(lines.fold("not searched:".to_owned(), |text, line| text + &line));
    }
    if paragraphs.is_empty() { Ok(()) } else { print(paragraphs.join("\n\n")) }
}

fn describe(story: &Story) -> String {
    let shorten = |text: &str| text.chars().take(250).collect::<String>();
    let row = match (&story.table, &story.row) {
        (_, Some(row)) => {
            row.iter().map(|(column, value)| format!("{column} = {value}")).reduce(|all, next| format!("{all}, {next}"))
        }
        (Some(_), None) => Some("deleted".to_owned()),
        (None, None) => None,
    };
    let mut lines = vec![
        ("id", story.id.as_deref().map(shorten)),
        ("key", story.key.as_deref().map(|key| shorten(&String::from_utf8_lossy(key)))),
        ("topic", story.topic.as_deref().map(shorten)),
        ("table", story.table.clone()),
        ("row", row),
        ("written", time(story.written_ms)),
        ("not before", time(story.not_before_ms)),
        ("state", Some(story.state.word().to_owned())),
        ("", story.reason.clone()),
        ("", story.dead_letter.map(|letter| format!("See `outbox-relay dead-letters show {letter}`."))),
    ];
    for copy in &story.copies {
        let time = time(copy.time_ms).unwrap_or_else(|| "unknown".to_owned());
        let replay = if copy.is_replay { ", a replay" } else { "" };
        let difference = if copy.differs { ", with another value than the row gives today" } else { "" };
        let place = format!("topic {}, partition {}, offset {}", copy.topic, copy.partition, copy.offset);
        lines.push(("copy", Some(format!("{place}, time {time}{replay}{difference}"))));
    }
    if let Some(command) = &story.verify_command {
        lines.push(("copy", Some(format!("none was found. {command} tells whether it has expired or is missing."))));
    }
    let line = |(label, text): (&str, Option<String>)| Some(format!("{label:12}{}", printable(&text?)));
    lines.into_iter().filter_map(line).collect::<Vec<_>>().join("\n")
}

/// The first event, with any further ones under `others`.
fn found_json(found: &Found) -> Value {
    let mut json = story_json(found.events.first().unwrap_or(&Story::default()));
    if found.events.is_empty() {
        json["state"] = Value::Null;
    }
    json["others"] = found.events.iter().skip(1).map(story_json).collect();
    json["not_searched"] = found.not_searched.clone().into();
    json
}

fn story_json(story: &Story) -> Value {
    let copies = story.copies.iter().map(|copy| {
        json!({
            "topic": copy.topic,
            "partition": copy.partition,
            "offset": copy.offset,
            "time": time(copy.time_ms),
            "differs": copy.differs,
            "replayed": copy.is_replay,
        })
    });
    json!({
        "id": story.id,
        "key": bytes_json(story.key.as_deref()),
        "topic": story.topic,
        "table": story.table,
        "row": story.row,
        "written": time(story.written_ms),
        "not_before": time(story.not_before_ms),
        "state": story.state.word(),
        "reason": story.reason,
        "dead_letter": story.dead_letter,
        "copies": copies.collect::<Vec<_>>(),
    })
}
