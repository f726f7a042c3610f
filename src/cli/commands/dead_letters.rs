//! `dead-letters`

use std::num::NonZeroU32;
use std::ops::ControlFlow;

use clap::ArgGroup;
use clap::builder::NonEmptyStringValueParser;
use serde_json::{Value, json};

use crate::admin::dead_letters::{self, Choice, Retried, Retry, Shown};
use crate::cli::output::{self, JsonArray, Table, bytes_json, print, print_json_part};
use crate::config::Settings;
use crate::error::{Error, Result, printable};
use crate::mapping::oversized::{Cut, ParkedRow};
use crate::pipeline::Context;
use crate::postgres::store::parked_events::{Body, Summary};

const EXAMPLES: &str = "\
Examples:
  outbox-relay dead-letters list --topic orders --since 2h
  outbox-relay dead-letters retry 7 8
  outbox-relay dead-letters retry --topic ordres --to-topic orders
  outbox-relay dead-letters retry --all --from-row --rate 100
  outbox-relay dead-letters discard --error 'too large' --older-than 30d";

#[derive(clap::Subcommand)]
#[command(after_help = EXAMPLES)]
pub(in crate::cli) enum Command {
    /// List the parked events, oldest first
    List {
        #[command(flatten)]
        selectors: Selectors,
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Print one parked event whole, as JSON
    Show {
        /// The dead letter's number, as `list` shows it
        id: i64,
    },
    /// Publish parked events, oldest first, and remove each once Kafka has acknowledged it
    Retry {
        #[command(flatten)]
        letters: Letters,
        /// Publish to this topic instead of each event's own
        #[arg(long, value_name = "TOPIC")]
        to_topic: Option<String>,
        /// Build each record again from its row in the table, for when you have corrected the row
        #[arg(long)]
        from_row: bool,
        /// Send no more than this many events a second
        #[arg(long, value_name = "N")]
        rate: Option<NonZeroU32>,
    },
    /// Delete parked events for good. The command asks first, unless you name them by id
    Discard {
        #[command(flatten)]
        letters: Letters,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
}

#[derive(clap::Args)]
pub(in crate::cli) struct Selectors {
    /// Only dead letters for this topic; may be repeated
    #[arg(long)]
    topic: Vec<String>,
    /// Only dead letters parked from this time on: a date or time (UTC unless it has a zone), or an age such as 2h
    #[arg(long, visible_alias = "newer-than", value_name = "TIME")]
    since: Option<String>,
    /// Only dead letters parked before this time
    #[arg(long, visible_alias = "older-than", value_name = "TIME")]
    until: Option<String>,
    /// Only dead letters whose error has this text, in upper or lower case
    #[arg(long, value_name = "TEXT", value_parser = NonEmptyStringValueParser::new())]
    error: Option<String>,
}

#[derive(clap::Args)]
#[command(group = ArgGroup::new("which").args(["ids", "all", "topic", "since", "until", "error"]).required(true).multiple(true))]
pub(in crate::cli) struct Letters {
    /// The dead letters' numbers, as `list` shows them
    #[arg(value_name = "ID")]
    ids: Vec<i64>,
    /// Every dead letter, or every one that the other flags choose
    #[arg(long, conflicts_with = "ids")]
    all: bool,
    #[command(flatten)]
    selectors: Selectors,
}

impl Selectors {
    fn among(self, ids: Vec<i64>) -> Choice {
        Choice { ids, topics: self.topic, since: self.since, until: self.until, error: self.error }
    }

    /// What to say when there is no letter.
    fn none(&self) -> &'static str {
        let is_any_set = !self.topic.is_empty() || self.since.is_some() || self.until.is_some() || self.error.is_some();
        if is_any_set { "no dead letters match" } else { "no dead letters" }
    }
}

pub(in crate::cli) async fn execute(command: Command, settings: &Settings) -> Result<()> {
    match command {
        Command::List { selectors, json } => list(settings, selectors, json).await,
        Command::Show { id } => show(settings, id).await,
        Command::Discard { letters, yes } => discard(settings, letters, yes).await,
        Command::Retry { letters: Letters { ids, selectors, .. }, to_topic, from_row, rate } => {
            let none = selectors.none();
            let mut request = Retry::of(selectors.among(ids));
            if let Some(topic) = to_topic {
                request = request.redirect(topic);
            }
            if let Some(rate) = rate {
                request = request.rate(rate);
            }
            retry(settings, if from_row { request.read_rows_again() } else { request }, none).await
        }
    }
}

async fn list(settings: &Settings, selectors: Selectors, as_json: bool) -> Result<()> {
    let mut none = Some(selectors.none());
    let mut array = JsonArray::default();
    let mut table = Table::new(["ID", "PARKED", "TOPIC", "KEY", "ATTEMPTS", "ERROR"]);
    let print_page = |page: &[Summary]| {
        none = None;
        if as_json { array.print(page.iter().map(summary_json)) } else { table.print(page.iter().map(cells)) }?;
        Ok(if output::is_closed() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    };
    dead_letters::list(settings, selectors.among(Vec::new()), print_page).await?;
    if as_json { array.finish() } else { none.map_or(Ok(()), print) }
}

async fn discard(settings: &Settings, Letters { ids, selectors, .. }: Letters, yes: bool) -> Result<()> {
    let are_named = !ids.is_empty();
    let none = selectors.none();
    let confirm = async |count| {
        if are_named || yes {
            return Ok(());
        }
        let letters = format!("{count} dead letters of slot {}", settings.slot);
        let refusal = format!("nothing was discarded: {letters} would be deleted for good");
        output::confirm(&format!("Delete {letters} for good?"), &refusal).await
    };
    let mut discarded = 0;
    let report = |ids: &[i64]| {
        discarded += ids.len();
        if are_named { ids.iter().try_for_each(|id| print(format!("discarded {id}"))) } else { Ok(()) }
    };
    let outcome = dead_letters::discard(settings, selectors.among(ids), confirm, report).await;
    match discarded {
        0 => outcome.and_then(|()| print(none)),
        _ if are_named => outcome,
        _ => output::print_notes(&[format!("discarded {discarded} dead letters")], outcome),
    }
}

async fn retry(settings: &Settings, request: Retry, none: &str) -> Result<()> {
    let (mut all, mut failed, mut not_tried) = (0, 0, 0);
    let report = |letters: &[(i64, Retried)]| {
        all += letters.len();
        let mut lines = Vec::new();
        for (id, retried) in letters {
            match retried {
                Retried::Delivered => lines.push(format!("delivered {id}")),
                Retried::TakenByAnother => lines.push(format!("dead letter {id} was taken by another retry")),
                Retried::Kept(cause) => {
                    failed += 1;
                    tracing::error!("dead letter {id} failed again: {cause}");
                }
                Retried::NotTried(cause) => {
                    not_tried += 1;
                    tracing::warn!("dead letter {id} was not tried: {cause}");
                }
            }
        }
        if lines.is_empty() { Ok(()) } else { print(lines.join("\n")) }
    };
    let (context, _) = Context::for_kafka(settings)?;
    request.run(context, report).await?;
    match (failed, not_tried) {
        _ if all == 0 => print(none),
        (0, 0) => Ok(()),
        (_, 0) => Err(Error::setup(format!("{failed} of {all} dead letters failed again, and were kept"))),
        (0, _) => Err(Error::setup(format!("{not_tried} of {all} dead letters were not tried, and were kept"))),
        _ => Err(Error::setup(format!(
            "{failed} of {all} dead letters failed again and {not_tried} were not tried, and all those were kept"
        ))),
    }
}

fn cells(letter: &Summary) -> [String; 6] {
    let cell = |text: &str| printable(text).chars().take(60).collect::<String>();
    [
        letter.id.to_string(),
        humantime::format_rfc3339_seconds(letter.parked_at).to_string(),
        cell(letter.topic.as_deref().unwrap_or("-")),
        cell(&String::from_utf8_lossy(letter.key.as_deref().unwrap_or(b"-"))),
        letter.attempts.to_string(),
        letter.error.clone(),
    ]
}

fn summary_json(letter: &Summary) -> Value {
    json!({
        "id": letter.id,
        "parked_at": humantime::format_rfc3339_seconds(letter.parked_at).to_string(),
        "table": letter.table,
        "event_id": letter.event_id,
        "topic": letter.topic,
        "key": bytes_json(letter.key.as_deref()),
        "error": letter.error,
        "attempts": letter.attempts,
    })
}

async fn show(settings: &Settings, id: i64) -> Result<()> {
    let shown = Shown::open(settings, id).await?;
    let mut json = summary_json(&shown.letter.summary);
    // A cut value is printed a piece at a time, where a text stands for it that no letter can have.
    let mut stand_ins = Vec::new();
    match &shown.letter.body {
        Body::Record(record) => {
            json["partition_key"] = bytes_json(record.partition_key());
            json["value"] = bytes_json(record.value());
            json["headers"] = record.headers().map(|(name, value)| json!([name, bytes_json(value)])).collect();
        }
        Body::Row(stored) => {
            let parked = ParkedRow::open(stored).map_err(Error::setup)?;
            let row = parked.as_ref().map_or(stored, |parked| &parked.row);
            let values = row.columns.iter().zip(&row.values);
            json["row"] = values.map(|(column, value)| (column.name.clone(), bytes_json(value.as_deref()))).collect();
            for &cut in parked.iter().flat_map(|parked| &parked.cuts) {
                let stand_in = Value::from(fastrand::u128(..).to_string());
                stand_ins.push((stand_in.to_string(), cut));
                json["row"][&row.columns[cut.0].name] = stand_in;
            }
        }
    }
    let text = format!("{json:#}\n");
    stand_ins.sort_by_key(|(stand_in, _)| text.find(stand_in));
    let mut rest = text.as_str();
    for (stand_in, cut) in stand_ins {
        let Some((before, after)) = rest.split_once(&stand_in) else { continue };
        print_json_part(before)?;
        print_cut_value(&shown, cut).await?;
        rest = after;
    }
    shown.close().await;
    print_json_part(rest)
}

/// In the form of [`bytes_json`].
async fn print_cut_value(shown: &Shown, cut: Cut) -> Result<()> {
    let mut is_text = true;
    let check = |piece: &[u8]| {
        is_text &= str::from_utf8(piece).is_ok();
        Ok(())
    };
    shown.pieces(cut, check).await?;
    print_json_part(if is_text { "\"" } else { r#"{ "hex": ""# })?;
    let print_piece = |piece: &[u8]| {
        let quoted =
            json!(if is_text { String::from_utf8_lossy(piece) } else { hex::encode(piece).into() }).to_string();
        print_json_part(&quoted[1..quoted.len() - 1])
    };
    shown.pieces(cut, print_piece).await?;
    print_json_part(if is_text { "\"" } else { "\" }" })
}
