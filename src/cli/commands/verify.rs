//! `verify`

use std::num::NonZeroU32;

use serde_json::{Map, Value, json};

use crate::admin::verify::{self, Fate, Listed, Report, Verify};
use crate::cli::output::{self, bytes_json, print, print_json};
use crate::cli::selectors::SelectorArgs;
use crate::config::Settings;
use crate::error::{Error, Result, printable};

const EXAMPLES: &str = "\
Examples:
  outbox-relay verify --since 1d             did we lose anything?
  outbox-relay verify --key order-7-placed   is this one intact? `find` tells its story
  outbox-relay verify --all --repair --rate 500";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(in crate::cli) struct Args {
    #[command(flatten)]
    rows: SelectorArgs,
    /// Send the events that are proven missing, unless one would replace a newer record of its key
    #[arg(long)]
    repair: bool,
    /// Repair no more than this many events a second
    #[arg(long, value_name = "N", requires = "repair")]
    rate: Option<NonZeroU32>,
    /// Also check the events that the relay sent to another cluster, or under an earlier name of their topic
    #[arg(long)]
    ignore_moves: bool,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings, fleet: Option<&Settings>) -> Result<()> {
    let request = Verify {
        rows: (&args.rows).into(),
        is_repair: args.repair,
        rate: args.rate,
        ignores_moves: args.ignore_moves,
        fleet: fleet.cloned(),
    };
    let report =
        output::with_progress(async |progress| Box::pin(verify::verify(settings, &request, progress)).await).await?;
    if args.json {
        print_json(&report_json(&report))?;
    } else {
        print_report(&report, !request.rows.keys.is_empty())?;
    }
    report.withheld.check()?;
    match (report.count(Fate::Missing) - report.repaired, report.count(Fate::Different)) {
        (0, 0) if report.count(Fate::Ambiguous) > 0 => Err(Error::setup(format!(
            "{} events may be lost: their records cannot be told from those of another database or table that has the same ids",
            report.count(Fate::Ambiguous)
        ))
        .with_hint(
            "Ask their consumers, or send them with `outbox-relay replay --key`, which may repeat them. To tell later events \
             apart, give each table's block a header such as: header.tenant = \"'{database}'\"",
        )),
        (0, 0) if report.unknown_keys.is_empty() => Ok(()),
        (0, 0) => {
            let keys: Vec<String> = report.unknown_keys.iter().map(|key| format!("{key:?}")).collect();
            let (searched, hint) = if request.rows.topics.is_empty() {
                (
                    "chosen row",
                    "If its row was deleted, add --topic to search kafka. `outbox-relay find` also takes an id.",
                )
            } else {
                ("chosen row and no record of those topics", "`outbox-relay find` also takes an id.")
            };
            Err(Error::setup(format!("nothing was verified for key {}: no {searched} has it", keys.join(", ")))
                .with_hint(hint))
        }
        (missing, different) => {
            let error = Error::setup(format!("{missing} events are missing from kafka, and {different} are different"));
            Err(if missing == 0 || args.repair {
                error
            } else if report.may_have_other_forms {
                error.with_hint(
                    "Another program, such as a poller, may have sent them with another topic, key or value than the settings \
                     give, and a repair would then send them a second time. First compare what `outbox-relay preview` shows \
                     with that program's records. If an event is truly lost, `outbox-relay replay --key` sends it.",
                )
            } else {
                error.with_hint("Add --repair to send the missing ones.")
            })
        }
    }
}

fn print_report(report: &Report, is_by_key: bool) -> Result<()> {
    for event in &report.listed {
        let quoted = |text: &str| format!("{:?}", text.chars().take(100).collect::<String>());
        let mut facts: Vec<String> = event.id.iter().map(|id| format!("id {}", quoted(id))).collect();
        if let (None, Some(table), Some(row)) = (&event.id, &event.table, &event.row)
            && !row.is_empty()
        {
            let columns: Vec<String> = row.iter().map(|(column, value)| format!("{column} = {value}")).collect();
            facts.push(printable(&format!("row {} of {table}", columns.join(", "))));
        }
        facts.extend(event.key.iter().map(|key| format!("key {}", quoted(&String::from_utf8_lossy(key)))));
        facts.extend(event.topic.iter().map(|topic| format!("topic {}", printable(topic))));
        facts.extend(event.location.map(|(partition, offset)| format!("partition {partition}, offset {offset}")));
        print(format!("{:17}{}", event.fate.word(), facts.join(", ")))?;
        for difference in &event.differences {
            print(format!("{:17}  {}", "", printable(difference)))?;
        }
    }
    if is_by_key && report.checked() == 0 {
        return print("no row has that key");
    }
    let fates = Fate::FAULTS.into_iter().filter(|&fate| !is_by_key || report.count(fate) > 0);
    let fates = fates.chain(Fate::UNDECIDED.into_iter().chain(Fate::OTHERS).filter(|&fate| report.count(fate) > 0));
    let counts: Vec<String> = fates.map(|fate| format!("{} {}", report.count(fate), fate.word())).collect();
    print(format!("checked {} rows: {}", report.checked(), counts.join(", ")))?;
    if let undecided @ 1.. = Fate::UNDECIDED.into_iter().map(|fate| report.count(fate)).sum::<u64>() {
        print(format!(
            "{undecided} events cannot be judged, and a repair leaves them alone; `replay` sends any event"
        ))?;
    }
    if report.rewritten > 0 {
        print(format!(
            "{} events were found as the same JSON with other spacing or order, as a poller may write it. The relay sends \
             the text that Postgres gives.",
            report.rewritten
        ))?;
    }
    if report.is_partial {
        print(
            "Only the likeliest parts of the topics were read, so a late duplicate may not be counted. \
             `outbox-relay find --thorough` lists every copy.",
        )?;
    }
    let moved: u64 = Fate::MOVED.into_iter().map(|fate| report.count(fate)).sum();
    if moved + report.count(Fate::Missing) > 0 {
        for change in &report.changes {
            print(printable(change))?;
        }
    }
    if moved > 0 {
        print(format!(
            "{moved} events were not judged, and are not proven safe: the relay sent them to another cluster or topic, or \
             may have, and `verify` did not look there. To check them, run `verify` with the settings of that time. A \
             cluster that was destroyed and replaced looks just like a planned move. If that cluster or topic is gone, or \
             nobody will read it, add --ignore-moves to count them as missing, which lets a repair send them here."
        ))?;
    }
    if report.repaired > 0 {
        print(format!("sent {} missing events", report.repaired))?;
    }
    Ok(())
}

fn report_json(report: &Report) -> Value {
    let event = |event: &Listed| {
        json!({
            "fate": event.fate.word(),
            "id": event.id,
            "key": bytes_json(event.key.as_deref()),
            "topic": event.topic,
            "table": event.table,
            "row": event.row,
            "partition": event.location.map(|(partition, _)| partition),
            "offset": event.location.map(|(_, offset)| offset),
            "differences": event.differences,
        })
    };
    let mut object = Map::new();
    object.insert("checked".to_owned(), report.checked().into());
    for fate in Fate::FAULTS.into_iter().chain(Fate::UNDECIDED).chain(Fate::OTHERS) {
        object.insert(fate.word().to_owned(), report.count(fate).into());
    }
    object.insert("repaired".to_owned(), report.repaired.into());
    object.insert("partly_read".to_owned(), report.is_partial.into());
    object.insert("unknown_keys".to_owned(), report.unknown_keys.clone().into());
    object.insert("changes".to_owned(), report.changes.clone().into());
    object.insert("events".to_owned(), report.listed.iter().map(event).collect());
    object.into()
}
