//! Turns what Postgres reports into the relay's errors.
//!
//! A report can quote a row in any of its texts, in any language, and the application's code can raise one under any SQLSTATE.
//! So its texts are withheld unless it is known to hold no value. That is judged by what only the server can set: the source
//! file that raised it, and the context that it adds for a function or a trigger.

use std::error::Error as _;

use tokio_postgres::error::{DbError, Severity};

use crate::error::{Error, ErrorKind, Reason, printable};

/// Postgres's files that report on privileges, time limits, locks, slots and publications, and name only objects.
const FILES_WITHOUT_VALUES: [&str; 14] = [
    "aclchk.c",
    "rls.c",
    "postgres.c",
    "deadlock.c",
    "utility.c",
    "execReplication.c",
    "rewriteHandler.c",
    "publicationcmds.c",
    "pg_publication.c",
    "slot.c",
    "slotfuncs.c",
    "logical.c",
    "logicalfuncs.c",
    "walsender.c",
];
/// Those of functions that take a file's name, which may be a row's value.
const FILES_WITH_PATHS: [&str; 2] = ["genfile.c", "be-fsstubs.c"];
/// Those that check constraints. `RAISE` can put anything in the fields for names, and these cannot.
const FILES_OF_CONSTRAINTS: [&str; 7] = [
    "execMain.c",
    "execIndexing.c",
    "execPartition.c",
    "execExprInterp.c",
    "nbtinsert.c",
    "ri_triggers.c",
    "domains.c",
];

/// How the codes begin that tell of the connection, the server or a definition. Most of class 42 is missing, since a cast
/// such as `payload::regclass` looks a value up as a name.
const CODES_WITHOUT_VALUES: [&str; 14] =
    ["08P01", "25", "28", "40", "42501", "42710", "42809", "42P06", "42P07", "42P10", "53", "55", "57", "58"];
/// With a position in the statement, these are the parser's, which has seen no row.
const CODES_OF_THE_PARSER: [&str; 3] = ["0A", "3F", "42"];

/// An ErrorResponse or a NoticeResponse.
pub(crate) struct Report {
    pub(crate) error: Error,
    /// The server's function that raised it. Unlike the message, it is never translated.
    pub(crate) routine: Option<String>,
}

/// A report as it came. It has no `Debug`, and its texts leave only as a [`Reason`].
struct Fields {
    sqlstate: String,
    message: String,
    detail: Option<String>,
    hint: Option<String>,
    /// Set if it was raised within a function or a trigger, or over a certain row or parameter.
    context: Option<String>,
    /// Those of the table, the column and the constraint.
    names: [Option<String>; 3],
    has_position: bool,
    ends_connection: bool,
    file: String,
}

impl Report {
    /// From a replication connection. That runs none of the application's code, so its context says nothing of the source.
    pub(in crate::postgres) fn parse(body: &[u8]) -> Self {
        let field = |code: u8| {
            let text = body.split(|&byte| byte == 0).find_map(|field| field.strip_prefix(&[code]));
            text.map(|text| String::from_utf8_lossy(text).into_owned())
        };
        let fields = Fields {
            sqlstate: field(b'C').unwrap_or_default(),
            message: field(b'M').unwrap_or_default(),
            detail: field(b'D'),
            hint: field(b'H'),
            context: None,
            names: [b't', b'c', b'n'].map(field),
            has_position: field(b'P').is_some(),
            ends_connection: field(b'V').or_else(|| field(b'S')).as_deref() == Some("FATAL"),
            file: field(b'F').unwrap_or_default(),
        };
        Self { error: fields.into_error(), routine: field(b'R') }
    }
}

impl Fields {
    fn of(server: &DbError) -> Self {
        let owned = |text: Option<&str>| text.map(str::to_owned);
        Self {
            sqlstate: server.code().code().to_owned(),
            message: server.message().to_owned(),
            detail: owned(server.detail()),
            hint: owned(server.hint()),
            context: owned(server.where_()),
            names: [server.table(), server.column(), server.constraint()].map(owned),
            has_position: server.position().is_some(),
            // A pooler sends only the severity that a server would translate.
            ends_connection: server
                .parsed_severity()
                .map_or(server.severity() == "FATAL", |severity| severity == Severity::Fatal),
            file: server.file().unwrap_or_default().to_owned(),
        }
    }

    fn may_quote_a_row(&self) -> bool {
        let is_among = |codes: &[&str]| codes.iter().any(|code| self.sqlstate.starts_with(code));
        if FILES_WITHOUT_VALUES.contains(&self.file.as_str()) {
            return false;
        }
        if self.context.is_some() || FILES_WITH_PATHS.contains(&self.file.as_str()) {
            return true;
        }
        !(self.ends_connection
            || is_among(&CODES_WITHOUT_VALUES)
            || self.has_position && is_among(&CODES_OF_THE_PARSER))
    }

    fn reason(&self) -> Reason {
        let mut text = self.message.clone();
        text.extend(self.detail.iter().map(|detail| format!(" ({detail})")));
        if !self.may_quote_a_row() {
            return Reason::plain(printable(&text));
        }
        text.extend(self.hint.iter().chain(&self.context).map(|more| format!(" ({more})")));
        let mut facts = format!("SQLSTATE {}", self.sqlstate);
        if self.context.is_none() || FILES_OF_CONSTRAINTS.contains(&self.file.as_str()) {
            for (kind, name) in ["table", "column", "constraint"].iter().zip(&self.names) {
                facts.extend(name.iter().map(|name| format!(", {kind} {name:?}")));
            }
        }
        let summary = format!("{} ({facts}; Postgres's log has the full message)", condition(&self.sqlstate));
        Reason::quoting(printable(&summary), printable(&text))
    }

    fn into_error(self) -> Error {
        let may_quote_a_row = self.may_quote_a_row();
        let kind = match self.sqlstate.as_str() {
            // The application's code cannot stop the relay by its choice of a code.
            _ if may_quote_a_row => ErrorKind::Unavailable,
            code if code.starts_with("28") || code == "3D000" => ErrorKind::Credentials,
            "42501" => ErrorKind::Setup,
            _ => ErrorKind::Unavailable,
        };
        let error = Error::because(kind, self.reason()).with_sqlstate(&self.sqlstate);
        match self.hint {
            Some(hint) if !may_quote_a_row => error.with_hint(printable(&hint)),
            _ => error,
        }
    }
}

/// The name that PL/pgSQL and the manual have for a code, or else for its class.
fn condition(sqlstate: &str) -> &'static str {
    let name_of = |code: &str| {
        let mut all = include_str!("conditions.txt").lines().filter_map(|line| line.split_once(' '));
        all.find(|(own, _)| *own == code).map(|(_, name)| name)
    };
    name_of(sqlstate).or_else(|| name_of(&format!("{}000", sqlstate.get(..2)?))).unwrap_or("an error")
}

impl From<Report> for Error {
    fn from(report: Report) -> Self {
        report.error
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(server) = error.as_db_error() else {
            let cause = error.source().map(|cause| format!(": {cause}")).unwrap_or_default();
            // The crate tells these apart by their text alone.
            let kind = match error.to_string().as_str() {
                "authentication error" | "invalid configuration" => ErrorKind::Credentials,
                _ => ErrorKind::Unavailable,
            };
            return Self::new(kind, printable(&format!("{error}{cause}")));
        };
        Fields::of(server).into_error()
    }
}

pub(in crate::postgres) fn io_error(error: std::io::Error) -> Error {
    Error::unavailable(error.to_string())
}
