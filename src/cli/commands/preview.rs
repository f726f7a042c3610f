//! `preview`

use serde_json::{Value, json};

use crate::admin::preview::{self, Preview};
use crate::cli::output::{bytes_json, print, print_json};
use crate::config::Settings;
use crate::error::{Error, Result, printable};
use crate::mapping::{Content, Mapped, Record};

/// Longer values are cut short, but not in JSON.
const MOST_CHARACTERS: usize = 1000;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  outbox-relay preview\n  outbox-relay preview billing.outbox --rows 20")]
pub(in crate::cli) struct Args {
    /// Any table, named as in SQL [default: those in the settings]
    table: Option<String>,
    /// How many of the newest rows to show
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(..=1000))]
    rows: u32,
    /// Print a JSON list, with an object for each table
    #[arg(long)]
    json: bool,
}

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    let previews = preview::preview(settings, args.table.as_deref(), args.rows).await?;
    if args.json {
        print_json(&previews.iter().map(as_json).collect())?;
    } else {
        print(previews.iter().map(as_text).collect::<Vec<_>>().join("\n\n"))?;
    }
    previews.into_iter().flat_map(|preview| preview.mistakes).next().map_or(Ok(()), Err)
}

/// The record, or why there is none.
fn record(row: &Mapped) -> Result<&Record, String> {
    let Mapped::Event(event) = row else {
        return Err("this row is not sent: the table's `only` condition or a transform leaves it out".to_owned());
    };
    match &event.content {
        Content::Record(record) => Ok(record),
        #[expect(clippy::disallowed_methods, reason = "a preview shows the rows too")]
        Content::Unmappable(bad) => Err(format!("{} would be parked: {}", event.describe(), bad.reason.whole())),
    }
}

fn as_json(preview: &Preview) -> Value {
    let row = |row| match record(row) {
        Ok(record) => json!({
            "topic": record.topic(),
            "key": bytes_json(record.key()),
            "partition_key": bytes_json(record.partition_key()),
            "partition": record.partition(),
            "value": bytes_json(record.value()),
            "headers": record.headers().map(|(name, value)| json!([name, bytes_json(value)])).collect::<Value>(),
        }),
        Err(reason) => json!({ "no_record": reason }),
    };
    json!({
        "table": preview.table,
        "rows": preview.rows.iter().map(row).collect::<Value>(),
        "marks": preview.marks.iter().map(|(key, list)| ((*key).to_owned(), json!(list))).collect::<serde_json::Map<_, _>>(),
        "mistakes": preview.mistakes.iter().map(Error::one_line).collect::<Value>(),
        "warnings": preview.warnings.iter().map(Error::one_line).collect::<Value>(),
        "proposal": preview.proposal,
        "by_proposal": preview.is_by_proposal,
    })
}

fn shown(bytes: Option<&[u8]>) -> String {
    let Some(bytes) = bytes else { return "(none)".to_owned() };
    let text = str::from_utf8(bytes).map_or_else(|_| format!("\\x{}", hex::encode(bytes)), printable);
    match text.char_indices().nth(MOST_CHARACTERS) {
        Some((end, _)) => format!("{}… ({} bytes)", &text[..end], bytes.len()),
        None => text,
    }
}

/// A hint may have lines to paste, so it keeps its line breaks. They are indented, as those of `check` are.
fn finding(kind: &str, error: &Error) -> String {
    let hint = error.hint().map(|hint| format!("\n  {}", hint.replace('\n', "\n  ")));
    format!("{kind}: {}{}", printable(error.message()), hint.unwrap_or_default())
}

fn as_text(preview: &Preview) -> String {
    let by = if preview.is_by_proposal {
        ", as it would be sent with the [[table]] block that is proposed below"
    } else {
        ""
    };
    let mut paragraphs = vec![printable(&format!("table {}{by}", preview.table))];
    let lines = |pairs: Vec<(&str, String)>| {
        pairs.iter().map(|(label, text)| format!("  {label:15}{text}")).collect::<Vec<_>>().join("\n")
    };
    for row in &preview.rows {
        paragraphs.push(record(row).map_or_else(
            |reason| format!("  {}", printable(&reason)),
            |record| {
                let mut pairs = vec![("topic", record.topic().to_owned()), ("key", shown(record.key()))];
                if record.partition_key() != record.key() {
                    pairs.push(("partition key", shown(record.partition_key())));
                }
                pairs.extend(record.partition().map(|number| ("partition", number.to_string())));
                pairs.push(("value", shown(record.value())));
                pairs.extend(
                    record.headers().map(|(name, value)| ("header", format!("{}: {}", printable(name), shown(value)))),
                );
                lines(pairs)
            },
        ));
    }
    if preview.rows.is_empty() && preview.mistakes.is_empty() {
        paragraphs.push("  no rows to show".to_owned());
    }
    let marks: Vec<_> = preview.marks.iter().map(|(key, list)| (*key, printable(&format!("set {list}")))).collect();
    if !marks.is_empty() {
        paragraphs.push(lines(marks));
    } else if preview.mistakes.is_empty() {
        paragraphs.push("  the relay does not update a row after sending it".to_owned());
    }
    paragraphs.extend(preview.mistakes.iter().skip(1).map(|mistake| finding("error", mistake)));
    paragraphs.extend(preview.warnings.iter().map(|warning| finding("warning", warning)));
    if let Some(block) = &preview.proposal {
        let need = if preview.is_by_proposal {
            "The relay cannot use this table with the present settings. Check this proposed block, and add it at their end:"
        } else {
            "The table works without a [[table]] block. To change its records, add this proposed one at the end of the settings:"
        };
        paragraphs.push(format!("# {need}\n{block}"));
    }
    paragraphs.join("\n\n")
}
