//! Rows that are neither pending nor marked as sent or parked, such as those that a poller had claimed when it was stopped.
//!
//! Of the rows that a table has before its slot exists, only the pending ones are sent. So a stray row would be lost in
//! silence. Postgres finds these rows, and this module judges by their columns' names and values whether they still wait.

use super::guesses::{self, Clues, is_at_stage};
use crate::error::Error;
use crate::mapping::{Fragment, Status};

const WAITING_WORDS: [&str; 3] = [guesses::WAITING, guesses::CLAIMED, guesses::RETRYING];

/// The stray rows that agree in the columns that `pending` reads.
pub(crate) struct StrayGroup {
    /// One for each of [`StrayRows::columns`]. Where the value is not wanted or may not be shown, it is empty.
    pub(crate) values: Vec<Option<String>>,
    pub(crate) rows: i64,
}

/// What stray rows seem to be, the least worrying first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Outlook {
    /// Sent, failed or cancelled: the poller would not have sent them either.
    Finished,
    Unknown,
    Waiting,
}

pub(crate) struct StrayRows<'a> {
    status: &'a Status,
    pending: &'a Fragment,
    /// Those that `pending` reads, each with whether it holds a status. Of the others it only matters whether they are set.
    pub(crate) columns: Vec<(&'a Clues, bool)>,
}

impl<'a> StrayRows<'a> {
    /// `None` if the table's columns do not tell which rows are pending.
    pub(crate) fn of(status: &'a Status, clues: &'a [Clues]) -> Option<Self> {
        let pending = status.pending.as_ref()?;
        let is_status = |clues: &Clues| {
            let gets_word =
                |(column, value): (&str, &Fragment)| column == clues.column.name && value.constant().is_some();
            !clues.is_flag() && !clues.is_json() && (clues.may_be_status() || status.on_sent.values().any(gets_word))
        };
        let read = clues.iter().filter(|clues| pending.mentions(&clues.column.name));
        let columns: Vec<_> = read.map(|clues| (clues, is_status(clues))).collect();
        (!columns.is_empty()).then_some(Self { status, pending, columns })
    }

    fn outlook(&self, group: &StrayGroup) -> Outlook {
        let mut by_status = Vec::new();
        let mut by_name = Vec::new();
        for (&(clues, is_status), value) in self.columns.iter().zip(&group.values) {
            let name = &clues.column.name;
            match value.as_deref() {
                // Another column must be what keeps such a row from being pending.
                Some(word) if is_status && self.pending.strings().any(|own| own == word) => {}
                Some(word) if is_status && !clues.is_integer() && clues.default.as_deref() == Some(word) => {
                    by_status.push(Outlook::Waiting)
                }
                word if is_status => {
                    by_status.push(word.and_then(|word| outlook_of(word, &WAITING_WORDS)).unwrap_or(Outlook::Unknown))
                }
                None | Some("false") => {}
                Some(_) if clues.may_be_attempts() => by_name.push(Outlook::Finished),
                Some(_) => by_name.extend(outlook_of(name, &[guesses::CLAIMED])),
            }
        }
        by_status.into_iter().chain(by_name).max().unwrap_or(Outlook::Unknown)
    }

    fn describe(&self, group: &StrayGroup) -> String {
        let part = |((clues, _), value): (&(&Clues, bool), &Option<String>)| match value.as_deref() {
            None => format!("{} is null", clues.sql()),
            Some("") => format!("{} is set", clues.sql()),
            Some(value) => format!("{} is {value:?}", clues.sql()),
        };
        let parts: Vec<String> = self.columns.iter().zip(&group.values).map(part).collect();
        format!("{} where {}", group.rows, parts.join(" and "))
    }

    /// The warning of these rows, with the worst outlook among them.
    pub(crate) fn judge(&self, groups: &[StrayGroup]) -> Option<(Outlook, Error)> {
        let mut judged: Vec<_> = groups.iter().map(|group| (self.outlook(group), group)).collect();
        // Without a mark that `pending` reads, the rows that were sent are among them.
        judged.retain(|(outlook, _)| self.status.sent().is_some() || *outlook == Outlook::Waiting);
        judged.sort_by_key(|(outlook, _)| std::cmp::Reverse(*outlook));
        let worst = judged.first()?.0;
        let listed: Vec<String> = judged.iter().map(|(_, group)| self.describe(group)).collect();
        let problem = format!(
            "some rows are neither pending nor marked as sent or failed: {}. The relay never sends such a row if it was \
             written before `init`",
            listed.join("; ")
        );
        let to_send = "To have rows sent, make them pending before `init`: update the rows, or widen pending in the table's \
             [[table]] block. If Kafka already has some, mark those as sent instead; `outbox-relay verify --all` \
             tells which.";
        let hint = match worst {
            Outlook::Finished => {
                format!("These rows seem to be finished with, and if so there is nothing to do. {to_send}")
            }
            Outlook::Unknown => format!(
                "{to_send} To leave them unsent and send only the pending rows, give `init` the flag `--existing send`."
            ),
            Outlook::Waiting => format!(
                "Some of these rows seem to be waiting, or to have been claimed by a poller that did not finish. \
                 {to_send} To leave all existing rows unsent, the pending ones too, give `init` the flag `--existing \
                 skip`."
            ),
        };
        Some((worst, Error::settings(problem).with_hint(hint)))
    }
}

/// By a status word, or by the name of a column that is set.
fn outlook_of(word: &str, waiting_stages: &[&str]) -> Option<Outlook> {
    let is_at = |stages: &[&str]| stages.iter().any(|stage| is_at_stage(stage, word));
    if is_at(&[guesses::SENT, guesses::FAILED, guesses::CANCELLED]) {
        Some(Outlook::Finished)
    } else {
        is_at(waiting_stages).then_some(Outlook::Waiting)
    }
}
