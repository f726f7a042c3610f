//! The client's error, and whether a retry can help.

pub(crate) type Source = Box<dyn std::error::Error + Send + Sync>;

/// Why a call failed. [`is_retryable`](Self::is_retryable) says whether to try again.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The payload cannot be written as JSON. No statement was run.
    #[error("the payload cannot be written as JSON")]
    Payload(#[source] serde_json::Error),
    /// Kafka would not take this name. No statement was run.
    #[error("{0:?} is not a legal Kafka topic: use 1 to 249 of the letters a-z and A-Z, digits, '.', '_' and '-'")]
    IllegalTopic(String),
    /// The event has a header named `id`. No statement was run.
    #[error("the header `id` is the relay's own and holds the event's id: give yours another name")]
    ReservedHeader,
    /// This part of the event has the character U+0000. No statement was run.
    #[error(
        "there is a NUL character in the event's {0}, and Postgres cannot store one in text or JSON: remove or encode it"
    )]
    Nul(&'static str),
    /// The connection is not in a transaction that its driver began. No statement was run.
    #[error(
        "the connection is not in a transaction, so this write would commit apart from your data: begin one through the driver"
    )]
    NoTransaction,
    /// The table has no column for a part of the event. The text has the statement that adds one.
    #[error("{explanation}")]
    #[non_exhaustive]
    NoColumn {
        /// What is lacking, and the fix.
        explanation: String,
        /// The driver's own error.
        source: Source,
    },
    /// The `outbox_relay` schema or the table is not there, or the schema is an earlier release's.
    #[error(
        "a table or function is missing: run `outbox-relay init`, or for a consumer alone `inbox::MIGRATION`. \
         If the outbox is not outbox_messages on the search path, name it with `Event::table` or `TypedEvent::TABLE`"
    )]
    NotSetUp(#[source] Source),
    /// The statement failed. The source is the driver's own error, and can be downcast to it.
    #[error("the statement failed")]
    Database(#[source] Source),
    /// The consumer's Kafka client could not be made, or has failed for good.
    #[error("the Kafka client cannot go on")]
    Kafka(#[source] Source),
    /// What was waited for did not come about in time.
    #[error("timed out")]
    TimedOut,
}

impl Error {
    /// Whether the same work can succeed in a new transaction, with nothing mended first: after a lost connection, a
    /// deadlock, a serialization failure, a time-out, or a server that is full, restarting or failing over.
    pub fn is_retryable(&self) -> bool {
        match self {
            Self::TimedOut => true,
            Self::Database(source) => Failure::of(&**source).is_some_and(|failure| failure.is_retryable()),
            _ => false,
        }
    }

    /// For an implementation of [`Query`](crate::Query): the error for what the driver reported.
    pub fn from_driver(failure: Failure, error: impl Into<Source>) -> Self {
        let source = error.into();
        match (failure.sqlstate(), &failure) {
            // No such schema, function or table.
            (Some("3F000" | "42883" | "42P01"), _) => Self::NotSetUp(source),
            (Some("42703"), Failure::Server { message, hint: Some(hint), .. }) => {
                Self::NoColumn { explanation: format!("{message}. {hint}"), source }
            }
            _ if Failure::of(&*source).is_some() => Self::Database(source),
            _ => Self::Database(Box::new(Described { failure, source })),
        }
    }

    /// For the error of a driver that [`Failure::of`] knows.
    #[allow(dead_code, reason = "each driver is a feature")]
    pub(crate) fn from_known(error: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::from_driver(Failure::of(&error).unwrap_or(Failure::Other), error)
    }

    pub(crate) fn unexpected_answer() -> Self {
        Self::Database("the statement gave an answer of an unexpected form".into())
    }
}

/// What a driver's error comes to, for [`Error::from_driver`].
#[derive(Debug, Clone)]
pub enum Failure {
    /// Postgres answered with an error.
    Server {
        /// Its code of five characters.
        sqlstate: String,
        /// Its message.
        message: String,
        /// Its hint.
        hint: Option<String>,
    },
    /// The connection broke, or none could be had.
    Connection,
    /// Anything else.
    Other,
}

/// The error of a driver that only the application knows.
#[derive(Debug, thiserror::Error)]
#[error("the driver reported an error")]
struct Described {
    failure: Failure,
    source: Source,
}

#[cfg(any(feature = "sqlx", feature = "sqlx-08"))]
macro_rules! of_sqlx {
    ($sqlx:ident, $error:expr) => {
        match $error {
            $sqlx::Error::Database(error) => {
                let error = error.try_downcast_ref::<$sqlx::postgres::PgDatabaseError>()?;
                Self::server(error.code(), error.message(), error.hint())
            }
            $sqlx::Error::Io(_) | $sqlx::Error::Tls(_) | $sqlx::Error::PoolTimedOut => Self::Connection,
            _ => Self::Other,
        }
    };
}

impl Failure {
    /// `None` for the error of an unknown driver.
    fn of(error: &(dyn std::error::Error + 'static)) -> Option<Self> {
        #[cfg(feature = "tokio-postgres")]
        if let Some(error) = error.downcast_ref::<tokio_postgres::Error>() {
            let is_io = std::error::Error::source(error).is_some_and(|source| source.is::<std::io::Error>());
            return Some(match error.as_db_error() {
                Some(error) => Self::server(error.code().code(), error.message(), error.hint()),
                None if error.is_closed() || is_io => Self::Connection,
                None => Self::Other,
            });
        }
        #[cfg(feature = "sqlx")]
        if let Some(error) = error.downcast_ref::<sqlx::Error>() {
            return Some(of_sqlx!(sqlx, error));
        }
        #[cfg(feature = "sqlx-08")]
        if let Some(error) = error.downcast_ref::<sqlx_08::Error>() {
            return Some(of_sqlx!(sqlx_08, error));
        }
        #[cfg(feature = "sea-orm")]
        if let Some(error) = error.downcast_ref::<sea_orm::DbErr>() {
            use sea_orm::DbErr::{Conn, ConnectionAcquire, Exec, Query};
            use sea_orm::RuntimeErr::SqlxError;
            return match error {
                Conn(SqlxError(error)) | Exec(SqlxError(error)) | Query(SqlxError(error)) => Self::of(&**error),
                ConnectionAcquire(sea_orm::ConnAcquireErr::Timeout) => Some(Self::Connection),
                _ => Some(Self::Other),
            };
        }
        #[cfg(feature = "diesel-async")]
        if let Some(error) = error.downcast_ref::<diesel::result::Error>() {
            let diesel::result::Error::DatabaseError(_, error) = error else { return Some(Self::Other) };
            return Some(match error.sqlstate() {
                Some(sqlstate) => Self::server(&sqlstate.to_string(), error.message(), error.hint()),
                None => Self::Connection,
            });
        }
        Some(error.downcast_ref::<Described>()?.failure.clone())
    }

    #[allow(dead_code, reason = "each driver is a feature")]
    fn server(sqlstate: &str, message: &str, hint: Option<&str>) -> Self {
        Self::Server { sqlstate: sqlstate.to_owned(), message: message.to_owned(), hint: hint.map(str::to_owned) }
    }

    fn sqlstate(&self) -> Option<&str> {
        match self {
            Self::Server { sqlstate, .. } => Some(sqlstate),
            _ => None,
        }
    }

    fn is_retryable(&self) -> bool {
        let Some(sqlstate) = self.sqlstate() else { return matches!(self, Self::Connection) };
        // The connection, a conflict with another transaction, resources, an operator or a time-out, and the system.
        ["08", "40", "53", "57", "58"].iter().any(|class| sqlstate.starts_with(class))
            // A lock that was not to be had, a former primary, and a transaction that took too long.
            || matches!(sqlstate, "55P03" | "25006" | "25P03" | "25P04")
    }
}
