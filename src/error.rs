//! The relay's error, and the one place that decides what an error leads to.

mod reason;

use std::fmt;

pub(crate) use reason::Reason;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why the relay, or one of its commands, could not go on. It displays as the cause and, where one is known, the fix.
/// It never quotes a row's key, payload or headers.
#[derive(Debug, Clone, thiserror::Error)]
pub struct Error {
    kind: ErrorKind,
    cause: Reason,
    hint: Option<String>,
    sqlstate: Option<String>,
    needs_no_operator: bool,
}

/// The class of an [`Error`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting is wrong, or does not fit the outbox table.
    Settings,
    /// `init` has not been run for these settings.
    NotInitialized,
    /// A server is down, unreachable or failing. It may come back by itself.
    Unavailable,
    /// Postgres turned down the password or certificate, or the relay turned down the server's.
    Credentials,
    /// A server is set up in a way that the relay cannot work with.
    Setup,
    /// Events may have been missed. `recover` closes the gap.
    Gap,
    /// An event cannot be sent, and `on_bad_record` is `"halt"`.
    BadRecord,
    /// The relay was stopped before the sink had acknowledged all that it had read. Those events stay in the slot, and the
    /// next start sends them.
    Unacknowledged,
}

/// What a running relay does about an error.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Response {
    Retry,
    Stop,
    AskOperator,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self::because(kind, Reason::plain(message))
    }

    pub(crate) fn because(kind: ErrorKind, cause: Reason) -> Self {
        Self { kind, cause, hint: None, sqlstate: None, needs_no_operator: false }
    }

    pub(crate) fn settings(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Settings, message)
    }

    pub(crate) fn unavailable(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    pub(crate) fn setup(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Setup, message)
    }

    pub(crate) fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    pub(crate) fn with_sqlstate(mut self, sqlstate: &str) -> Self {
        self.sqlstate = Some(sqlstate.to_owned());
        self
    }

    /// For a gap that the relay closes by itself, whatever `on_gap` says.
    pub(crate) fn needing_no_operator(mut self) -> Self {
        self.needs_no_operator = true;
        self
    }

    pub(crate) fn needs_no_operator(&self) -> bool {
        self.needs_no_operator
    }

    /// Puts what was being done in front of the cause.
    pub(crate) fn during(mut self, activity: impl fmt::Display) -> Self {
        self.cause = self.cause.after(&Reason::plain(activity.to_string()));
        self
    }

    /// The same error, as one that the settings can mend.
    pub(crate) fn of_settings(self) -> Self {
        Self { kind: ErrorKind::Settings, ..self }
    }

    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What the operator can do about it, if that is known.
    pub fn hint(&self) -> Option<&str> {
        self.hint.as_deref()
    }

    pub(crate) fn message(&self) -> &str {
        self.cause.summary()
    }

    pub(crate) fn cause(&self) -> &Reason {
        &self.cause
    }

    /// The same error with its whole text as its message. That is for a statement that has read no row, and for `preview`.
    #[expect(clippy::disallowed_methods, reason = "each caller says why")]
    pub(crate) fn disclosed(self) -> Self {
        Self { cause: Reason::plain(self.cause.whole()), ..self }
    }

    pub(crate) fn has_sqlstate(&self, sqlstate: &tokio_postgres::error::SqlState) -> bool {
        self.sqlstate.as_deref() == Some(sqlstate.code())
    }

    /// Whether Postgres refused for want of a privilege.
    pub(crate) fn is_denial(&self) -> bool {
        self.has_sqlstate(&tokio_postgres::error::SqlState::INSUFFICIENT_PRIVILEGE)
    }

    /// Whether Postgres itself raised it, as opposed to the link or a time limit.
    pub(crate) fn is_of_statement(&self) -> bool {
        self.sqlstate.as_deref().is_some_and(|code| !code.starts_with("08"))
    }

    /// Whether Postgres gave a code that starts with one of these.
    pub(crate) fn is_of_class(&self, classes: &[&str]) -> bool {
        self.sqlstate.as_deref().is_some_and(|code| classes.iter().any(|class| code.starts_with(class)))
    }

    /// Whether the server went away or sent the relay away, as opposed to failing at its work.
    pub(crate) fn is_disconnection(&self) -> bool {
        self.sqlstate.as_deref().is_some_and(|code| code.starts_with("57") || code.starts_with("08"))
    }

    /// The cause and the fix on one line, for logs and probes.
    pub(crate) fn one_line(&self) -> String {
        match &self.hint {
            Some(hint) => format!("{}. {hint}", self.message().trim_end_matches('.')),
            None => self.message().to_owned(),
        }
    }

    /// Decides for every error. Credentials that have worked once are retried: they may be in mid-rotation.
    pub(crate) fn response(&self, has_connected: bool) -> Response {
        match self.kind {
            ErrorKind::Unavailable => Response::Retry,
            ErrorKind::Credentials if has_connected => Response::Retry,
            ErrorKind::Credentials | ErrorKind::Settings | ErrorKind::NotInitialized | ErrorKind::Setup => {
                Response::Stop
            }
            ErrorKind::Unacknowledged => Response::Stop,
            ErrorKind::Gap | ErrorKind::BadRecord => Response::AskOperator,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message())?;
        if let Some(hint) = &self.hint {
            write!(f, "\nhint: {hint}")?;
        }
        Ok(())
    }
}

/// Whether a character can steer a terminal, end a line, reorder the text around it, or hide in it.
pub(crate) fn is_unprintable(character: char) -> bool {
    let is_bidi =
        matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{206f}');
    let is_separator = matches!(character, '\u{2028}' | '\u{2029}');
    // The joiners are left, since scripts and emoji need them.
    let is_invisible = matches!(character, '\u{200b}' | '\u{2060}'..='\u{2064}' | '\u{feff}' | '\u{fff9}'..='\u{fffb}');
    character.is_control() || is_bidi || is_separator || is_invisible
}

/// Escapes such characters, so that text from outside can neither forge a log line nor steer a terminal.
pub(crate) fn printable(text: &str) -> String {
    let mut result = String::with_capacity(text.len());
    for character in text.chars() {
        if is_unprintable(character) { result.extend(character.escape_default()) } else { result.push(character) }
    }
    result
}

pub(crate) fn size(bytes: i64) -> String {
    bytesize::ByteSize(bytes.max(0).cast_unsigned()).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_password_stops_only_the_first_connection() {
        let refused = Error::new(ErrorKind::Credentials, "no");
        assert_eq!(refused.response(false), Response::Stop);
        assert_eq!(refused.response(true), Response::Retry);
        assert_eq!(Error::unavailable("down").response(false), Response::Retry);
        assert_eq!(Error::new(ErrorKind::Gap, "gap").response(true), Response::AskOperator);
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(printable("a\nb\u{1b}[31mé"), "a\\nb\\u{1b}[31mé");
        assert_eq!(printable("\u{9b}\u{202e}\u{2028}\u{2066}שלום"), r"\u{9b}\u{202e}\u{2028}\u{2066}שלום");
    }
}
