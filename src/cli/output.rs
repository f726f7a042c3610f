//! Writing to stdout and stderr. Whatever could steer a terminal is escaped here, so that no command can forget to.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use super::log::with_unicode_escapes;
use crate::config::ProcessSettings;
use crate::error::{Error, Result, printable};

/// A log collector that expects JSON must get the last error as JSON too.
static LOGS_ARE_JSON: AtomicBool = AtomicBool::new(false);
static IS_CLOSED: AtomicBool = AtomicBool::new(false);

pub(super) fn start_logging(settings: &ProcessSettings, database: Option<&str>) {
    super::log::start(settings, database, has_colour(&io::stderr()));
    LOGS_ARE_JSON.store(settings.json_logs, Ordering::Relaxed);
}

pub(super) fn has_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

fn printable_lines(text: &str) -> String {
    text.split('\n').map(printable).collect::<Vec<_>>().join("\n")
}

/// For text that a program is to read back, and for our own colours. A reader that has had enough, such as `head`, is no
/// failure. A full disk is.
pub(super) fn print_verbatim(text: &str) -> Result<()> {
    print_unended(&format!("{text}\n"))
}

fn print_unended(text: &str) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => IS_CLOSED.store(true, Ordering::Relaxed),
        Err(error) => return Err(Error::setup(format!("cannot write the result: {error}"))),
        Ok(()) => {}
    }
    Ok(())
}

/// Whether the reader of stdout has had enough.
pub(super) fn is_closed() -> bool {
    IS_CLOSED.load(Ordering::Relaxed)
}

/// It keeps line breaks, so text from outside must have been through [`printable`].
pub(super) fn print(text: impl std::fmt::Display) -> Result<()> {
    print_verbatim(&printable_lines(&text.to_string()))
}

/// On a terminal it takes the place of what was there.
pub(super) fn print_screen(text: &str) -> Result<()> {
    let text = printable_lines(text);
    let can_clear = io::stdout().is_terminal() && std::env::var_os("TERM").is_none_or(|term| term != "dumb");
    print_verbatim(&if can_clear { format!("\x1b[H\x1b[J{text}") } else { format!("{text}\n") })
}

pub(super) fn print_json(value: &Value) -> Result<()> {
    print_verbatim(&with_unicode_escapes(&format!("{value:#}")))
}

/// For JSON that is too large to be held whole.
pub(super) fn print_json_part(part: &str) -> Result<()> {
    print_unended(&with_unicode_escapes(part))
}

pub(super) fn print_json_line(value: &Value) -> Result<()> {
    print_verbatim(&with_unicode_escapes(&value.to_string()))
}

/// Prints a JSON array a page at a time.
#[derive(Default)]
pub(super) struct JsonArray {
    /// Kept back until it is known whether a comma follows.
    last: Option<String>,
}

impl JsonArray {
    pub(super) fn print(&mut self, items: impl Iterator<Item = Value>) -> Result<()> {
        let mut lines = Vec::new();
        for item in items {
            let item = format!("  {item:#}").replace('\n', "\n  ");
            lines.push(self.last.replace(item).map_or_else(|| "[".to_owned(), |before| before + ","));
        }
        if lines.is_empty() { Ok(()) } else { print_verbatim(&with_unicode_escapes(&lines.join("\n"))) }
    }

    pub(super) fn finish(self) -> Result<()> {
        print_verbatim(&self.last.map_or_else(|| "[]".to_owned(), |last| with_unicode_escapes(&last) + "\n]"))
    }
}

/// Prints a table a page at a time. A later page may widen a column.
pub(super) struct Table<const N: usize> {
    header: Option<[String; N]>,
    widths: [usize; N],
}

impl<const N: usize> Table<N> {
    pub(super) fn new(header: [&str; N]) -> Self {
        Self { header: Some(header.map(str::to_owned)), widths: [0; N] }
    }

    pub(super) fn print(&mut self, rows: impl Iterator<Item = [String; N]>) -> Result<()> {
        let rows = rows.map(|row| row.map(|cell| printable(&cell)));
        let rows: Vec<[String; N]> = self.header.take().into_iter().chain(rows).collect();
        for (column, width) in self.widths.iter_mut().enumerate() {
            *width = rows.iter().map(|row| row[column].chars().count()).fold(*width, usize::max);
        }
        let line = |row: &[String; N]| {
            let pad = |(cell, width): (&String, usize)| cell.clone() + &" ".repeat(width + 2 - cell.chars().count());
            row.iter().zip(self.widths).map(pad).collect::<String>().trim_end().to_owned()
        };
        print_verbatim(&rows.iter().map(line).collect::<Vec<_>>().join("\n"))
    }
}

/// Text as a string, and other bytes as `{"hex": …}`.
pub(super) fn bytes_json(bytes: Option<&[u8]>) -> Value {
    bytes.map_or(Value::Null, |bytes| {
        str::from_utf8(bytes).map_or_else(|_| json!({ "hex": hex::encode(bytes) }), Value::from)
    })
}

/// Prints what was done, even if what came next failed.
pub(super) fn print_notes(notes: &[String], outcome: Result<()>) -> Result<()> {
    let printed = notes.iter().try_for_each(|note| print(printable(note)));
    outcome.and(printed)
}

pub(super) fn print_error(error: &Error) {
    if LOGS_ARE_JSON.load(Ordering::Relaxed) {
        tracing::error!(hint = error.hint(), "{}", error.message())
    } else {
        drop(writeln!(io::stderr(), "error: {}", printable_lines(&error.to_string())))
    }
}

/// Fails with `refusal` unless a person at a terminal says yes.
pub(super) async fn confirm(question: &str, refusal: &str) -> Result<()> {
    let refusal = Error::settings(refusal).with_hint("Add --yes to go ahead.");
    if !io::stdin().is_terminal() {
        return Err(refusal);
    }
    drop(write!(io::stderr(), "{} [y/N] ", printable(question)));
    match tokio::task::spawn_blocking(|| io::stdin().lines().next()).await {
        Ok(Some(Ok(answer))) if ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) => Ok(()),
        _ => Err(refusal),
    }
}

/// Runs `work` with a function that shows how many rows of how many are done. It draws only on a terminal.
pub(super) async fn with_progress<T>(work: impl AsyncFnOnce(&dyn Fn(u64, u64)) -> T) -> T {
    let bar = ProgressBar::new(0);
    if let Ok(style) = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len}, {eta} left") {
        bar.set_style(style);
    }
    let outcome = work(&|done, total| {
        bar.set_length(total);
        bar.set_position(done);
    })
    .await;
    bar.finish_and_clear();
    outcome
}
