//! The client's error.

/// Why a call of [`client`](super) failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The payload cannot be written as JSON.
    #[error("the payload cannot be written as JSON")]
    Payload(#[source] serde_json::Error),
    /// The `outbox_relay` schema, or the table, is not there.
    #[error("the database is not set up: run `outbox-relay init`, or for a consumer alone, `inbox::MIGRATION`")]
    NotSetUp(#[source] Box<dyn std::error::Error + Send + Sync>),
    /// The statement failed. The source is the driver's own error, and can be downcast to it.
    #[error("the statement failed")]
    Database(#[source] Box<dyn std::error::Error + Send + Sync>),
    /// What was waited for did not come about in time.
    #[error("timed out")]
    TimedOut,
}

impl Error {
    pub(super) fn from_driver(sqlstate: Option<&str>, error: impl std::error::Error + Send + Sync + 'static) -> Self {
        match sqlstate {
            // No such schema, function or table.
            Some("3F000" | "42883" | "42P01") => Self::NotSetUp(Box::new(error)),
            _ => Self::Database(Box::new(error)),
        }
    }
}
