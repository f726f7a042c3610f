//! `dead-letters`

use std::time::Duration;

use serde_json::{Value, json};

use super::output::{print, print_json};
use crate::config::Settings;
use crate::delivery::{Batch, Outcome, Ticket};
use crate::error::{Error, Result, printable};
use crate::mapping::{Content, Mapper, Origin, Record, Shape};
use crate::postgres::catalog::Table;
use crate::postgres::chores::Mark;
use crate::postgres::dead_letters::{self, Body, Letter, Summary};
use crate::postgres::{Sql, migrations};
use crate::relay::Context;
use crate::sink::Lane;

/// Less than the time for which Postgres lets the letter's transaction stay idle.
const ANSWER_TIME: Duration = Duration::from_secs(15);

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:\n  outbox-relay dead-letters list\n  outbox-relay dead-letters retry 7 8")]
pub(super) enum Command {
    /// List the parked events, oldest first
    List {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Print one parked event whole, as JSON
    Show { id: i64 },
    /// Publish parked events, and remove each once Kafka has acknowledged it
    Retry {
        #[arg(value_name = "ID", required_unless_present = "all")]
        ids: Vec<i64>,
        /// Retry every letter, oldest first
        #[arg(long, conflicts_with = "ids")]
        all: bool,
    },
    /// Delete parked events for good
    Discard {
        #[arg(value_name = "ID", required = true)]
        ids: Vec<i64>,
    },
}

pub(super) async fn execute(command: Command, settings: &Settings) -> Result<()> {
    let mut sql = Sql::connect(settings.target()?).await?;
    migrations::require(&sql).await?;
    let slot = &settings.slot;
    match command {
        Command::List { json: true } => {
            print_json(&dead_letters::list(&sql, slot).await?.iter().map(summary_json).collect())?
        }
        Command::List { json: false } => list(&dead_letters::list(&sql, slot).await?)?,
        Command::Show { id } => {
            print_json(&letter_json(&dead_letters::read(&*sql, slot, id, "").await?.ok_or_else(|| unknown(id))?))?
        }
        Command::Discard { ids } => {
            let ids = existing(&sql, slot, ids).await?;
            let transaction = sql.transaction().await?;
            for id in &ids {
                dead_letters::remove(&transaction, *id).await?;
            }
            transaction.commit().await?;
            ids.iter().try_for_each(|id| print(format!("discarded {id}")))?;
        }
        Command::Retry { ids, all } => {
            let ids = match all {
                true => dead_letters::list(&sql, slot).await?.iter().map(|letter| letter.id).collect(),
                false => existing(&sql, slot, ids).await?,
            };
            return retry(sql, settings, &ids).await;
        }
    }
    sql.close().await;
    Ok(())
}

fn unknown(id: i64) -> Error {
    Error::setup(format!("there is no dead letter {id}")).with_hint("`outbox-relay dead-letters list` shows them.")
}

/// A mistyped id stops the command before it has done anything.
async fn existing(sql: &Sql, slot: &str, mut ids: Vec<i64>) -> Result<Vec<i64>> {
    let letters = dead_letters::list(sql, slot).await?;
    ids.sort_unstable();
    ids.dedup();
    let missing = ids.iter().find(|id| letters.binary_search_by_key(*id, |letter| letter.id).is_err());
    missing.copied().map_or(Ok(ids), |id| Err(unknown(id)))
}

fn list(letters: &[Summary]) -> Result<()> {
    if letters.is_empty() {
        return print("no dead letters");
    }
    let cell = |text: &str| printable(text).chars().take(60).collect::<String>();
    let mut rows = vec![["ID", "PARKED", "TOPIC", "KEY", "ATTEMPTS", "ERROR"].map(str::to_owned)];
    rows.extend(letters.iter().map(|letter| {
        [
            letter.id.to_string(),
            humantime::format_rfc3339_seconds(letter.parked_at).to_string(),
            cell(letter.topic.as_deref().unwrap_or("-")),
            cell(&String::from_utf8_lossy(letter.key.as_deref().unwrap_or(b"-"))),
            letter.attempts.to_string(),
            printable(&letter.error),
        ]
    }));
    let widths: [usize; 5] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    rows.iter().try_for_each(|row| {
        let padded: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        print(format!("{padded}{}", row[5]))
    })
}

/// Text as a string, and other bytes as `{"hex": …}`.
fn bytes_json(bytes: Option<&[u8]>) -> Value {
    bytes.map_or(Value::Null, |bytes| {
        str::from_utf8(bytes).map_or_else(|_| json!({ "hex": hex::encode(bytes) }), Value::from)
    })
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

fn letter_json(letter: &Letter) -> Value {
    let mut json = summary_json(&letter.summary);
    match &letter.body {
        Body::Record(record) => {
            json["partition_key"] = bytes_json(record.partition_key());
            json["value"] = bytes_json(record.value());
            json["headers"] = record.headers().map(|(name, value)| json!([name, bytes_json(value)])).collect();
        }
        Body::Row(row) => {
            let values = row.columns.iter().zip(&row.values);
            json["row"] = values.map(|(column, value)| (column.name.clone(), bytes_json(value.as_deref()))).collect();
        }
    }
    json
}

async fn retry(sql: Sql, settings: &Settings, ids: &[i64]) -> Result<()> {
    let (context, _) = Context::for_kafka(settings)?;
    let (lane, mut sql, mut failures) = (context.feeder.open_lane(), sql.for_application_tables().await?, 0);
    let (is_utf8, role) = (sql.server.is_utf8, sql.role());
    let tables = Table::find_all(&sql, settings).await.ok().and_then(Result::ok).unwrap_or_default();
    for (round, &id) in (1..).zip(ids) {
        // The lock keeps two retries from both sending the letter.
        let transaction = sql.transaction().await?;
        let Some(letter) = dead_letters::read(&transaction, &settings.slot, id, "for update skip locked").await? else {
            print(format!("{id} was taken by another retry"))?;
            continue;
        };
        let table = tables.iter().find(|table| Some(table.key()) == letter.summary.table);
        let outcome = match record_of(&letter, table, settings) {
            Ok(record) => publish(&context, &lane, round, record).await?,
            Err(reason) => Err(reason),
        };
        let mark = match &outcome {
            Ok(()) => dead_letters::remove(&transaction, id).await.map(|()| Mark::Sent)?,
            Err(reason) => {
                let reason = dead_letters::storable(reason, is_utf8);
                dead_letters::count_failure(&transaction, id, &reason).await.map(|()| Mark::Attempt(reason))?
            }
        };
        if let Some((table, event_id)) = table.zip(letter.summary.event_id) {
            mark.write(&transaction, table, &[&event_id], &role).await?;
        }
        transaction.commit().await?;
        match outcome {
            Ok(()) => print(format!("delivered {id}"))?,
            Err(reason) => {
                tracing::error!("dead letter {id} failed again: {}", printable(&reason));
                failures += 1;
            }
        }
    }
    sql.close().await;
    match failures {
        0 if ids.is_empty() => print("no dead letters"),
        0 => Ok(()),
        _ => Err(Error::setup(format!("{failures} of {} dead letters failed again, and were kept", ids.len()))),
    }
}

/// A row is mapped by today's settings, since a change to them may be what mends it.
fn record_of(letter: &Letter, table: Option<&Table>, settings: &Settings) -> Result<Record, String> {
    let row = match &letter.body {
        Body::Record(record) => {
            return settings.rules.admit_topic(Some(record.topic().as_bytes())).map(|_| record.clone());
        }
        Body::Row(row) => row,
    };
    let mut mapper = Mapper::new(settings.rules.clone());
    let origin =
        Origin { lsn: letter.lsn, commit_time_us: letter.timestamp_ms.saturating_mul(1000), ..Origin::default() };
    let facts = table.map(|table| table.facts.clone()).unwrap_or_default();
    let mut values = row.values.iter().map(Option::as_deref);
    let event = match letter.summary.table {
        Some(_) if row.values.len() != row.columns.len() => {
            return Err("the letter's columns and values differ in number".to_owned());
        }
        Some(_) => mapper.map_row(&Shape::new(row.columns.clone(), &facts, &settings.rules), values, origin),
        None => mapper.map_message(values.next().flatten().unwrap_or_default(), origin),
    };
    match event.content {
        Content::Record(record) => Ok(record),
        Content::Unmappable(bad) => Err(bad.reason.clone()),
    }
}

/// The inner error is a refusal of this record. The outer one would meet every other letter too.
async fn publish(context: &Context, lane: &Lane, round: u64, record: Record) -> Result<Result<(), String>> {
    lane.send(Batch { records: vec![(Ticket { round, seq: 0, is_alone: true }, record)], progress: None });
    let mut reports = Vec::new();
    drop(tokio::time::timeout(ANSWER_TIME, lane.receive(&mut reports)).await);
    let cause = match reports.pop().map(|(_, outcome)| outcome) {
        Some(Outcome::Acknowledged) => return Ok(Ok(())),
        Some(Outcome::Refused(reason)) => return Ok(Err(reason)),
        Some(Outcome::Postponed(Some(reason))) => reason,
        _ => context.health.troubles().pop().unwrap_or_else(|| "kafka did not acknowledge it".to_owned()),
    };
    Err(Error::unavailable(cause).during("this letter and the rest were kept"))
}
