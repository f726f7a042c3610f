//! `heartbeat.action.query`. The relay needs no heartbeat, but some such queries also do real work.

use regex_lite::Regex;

use super::document::Document;
use super::input::options::Options;

const OPTION: &str = "heartbeat.action.query";

fn captured(pattern: &str, text: &str) -> Option<Vec<String>> {
    let captures = Regex::new(&format!("(?is){pattern}")).ok()?.captures(text)?;
    Some(captures.iter().skip(1).map(|group| group.map_or("", |group| group.as_str()).to_owned()).collect())
}

struct Statement {
    text: String,
    /// The first word and the table, in lower case, if it writes to one.
    write: Option<(String, String)>,
}

impl Statement {
    fn new(text: &str) -> Self {
        let write =
            r"^(delete|update|insert|create|truncate)(?:\s+(?:from|into|table|if|not|exists|only))*\s+([^\s(]+)";
        let parts = captured(write, &text.to_lowercase().replace('"', ""));
        Self { text: text.to_owned(), write: parts.and_then(|parts| <[_; 2]>::try_from(parts).ok()).map(Into::into) }
    }

    /// `table` is `schema.name`.
    fn writes_to(&self, table: &str) -> bool {
        let table = table.to_lowercase();
        self.write.as_ref().is_some_and(|(_, own)| *own == table || table.ends_with(&format!(".{own}")))
    }

    /// Whether it inserts values that it spells out, or sets the time of all rows or of a fixed one.
    fn is_beat(&self) -> bool {
        let now = r"(?:now\(\)|current_timestamp|clock_timestamp\(\))";
        // Without the names of its columns, only a row that is too short for an event is known to be none.
        let value = format!(r"\s*(?:{now}|\d+|default|'[^']*')\s*");
        let values = format!(r"\([^)]*\)\s*values|default\s+values|values\s*\({value}(?:,{value})?\)");
        let update = format!(r"^update\s+\S+\s+set\s+\S+\s*=\s*{now}(?:\s+where\s+id\s*=\s*\d+)?$");
        captured(&format!(r"^insert\s+into\s+[^\s(]+\s*(?:{values})|{update}"), &self.text).is_some()
    }
}

fn is_called_heartbeat(table: &str) -> bool {
    let name = table.to_lowercase().replace('_', "");
    name.contains("heartbeat") && !name.contains("outbox")
}

pub(super) struct Heartbeat {
    statements: Vec<Statement>,
    /// Those that the router takes the topic and the payload from.
    event_columns: [String; 2],
}

impl Heartbeat {
    pub(super) fn take(connector: &mut Options, event_columns: [String; 2]) -> Self {
        let is_idle = r"^$|^(?:begin|commit)$|^set |^select\s+(?:\d+|now\(\)|current_timestamp|(?:pg_catalog\.)?pg_logical_emit_message\s*\(.*\))$";
        let query = connector.take(OPTION).unwrap_or_default();
        let statements = query.split(';').map(str::trim).filter(|text| captured(is_idle, text).is_none());
        Self { statements: statements.map(Statement::new).collect(), event_columns }
    }

    /// For a table that never reaches the router.
    pub(super) fn is_table(&self, table: &str) -> bool {
        let beats = |statement: &Statement| statement.is_beat() || is_called_heartbeat(table);
        self.statements.iter().any(|statement| statement.writes_to(table) && beats(statement))
    }

    /// For a table that reaches the router, and so may be an outbox whatever it is called.
    pub(super) fn only_beats_in(&self, table: &str) -> bool {
        let beats = |statement: &Statement| {
            let mentions = |column: &String| statement.text.to_lowercase().contains(&column.to_lowercase());
            statement.writes_to(table) && statement.is_beat() && !self.event_columns.iter().any(mentions)
        };
        is_called_heartbeat(table) && self.statements.iter().any(beats)
    }

    /// `left_out` are the tables that were taken for the heartbeat's own.
    pub(super) fn import(&self, outboxes: &[String], left_out: &[String], document: &mut Document) {
        for statement in &self.statements {
            let is_among = |tables: &[String]| tables.iter().any(|table| statement.writes_to(table));
            let (verb, table) = statement.write.clone().unwrap_or_default();
            let is_outbox = is_among(outboxes) || !is_among(left_out) && table.contains("outbox");
            let stops = format!("{OPTION} does real work, which will stop when the relay replaces Debezium.");
            match verb.as_str() {
                _ if !is_outbox && (is_among(left_out) || is_called_heartbeat(&table)) => {
                    document.comment(&format!("{OPTION} only keeps the slot moving, which the relay does by itself."));
                }
                // These two give no record, so none is lost without them.
                "delete" | "truncate" if is_outbox => {
                    let age = captured(r"'\s*(\d+)\s*'?\s*(second|minute|hour|day|week|month|year)", &statement.text);
                    let age = age.map_or("7d".to_owned(), |age| format!("{}{}s", age[0], age[1].to_lowercase()));
                    document.warn(&format!("{stops} It deletes rows of the outbox: set outbox.retention = \"{age}\" instead."));
                }
                "update" if is_outbox => document.warn(&format!(
                    "{stops} It updates rows of the outbox: set on_sent in a [[table]] block, and outbox.status.mark = true, instead."
                )),
                _ => document.refuse(
                    OPTION,
                    "the relay runs no heartbeat query, and this one may write events or do other work; if you need \
                     that, run the query from a scheduler, such as pg_cron",
                ),
            }
        }
    }
}
