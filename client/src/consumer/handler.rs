//! The application's handler, and what it can answer.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;

/// Why a handler failed. `?` turns any error into one.
pub type HandlerError = Box<dyn std::error::Error + Send + Sync>;

/// An `async fn` or an `async` closure that takes an event and a transaction, and returns `Result<(), HandlerError>`.
pub trait Handler<Event, Transaction>:
    AsyncFnOnce(Event, Transaction) -> Result<(), HandlerError>
    + FnOnce(Event, Transaction) -> <Self as Handler<Event, Transaction>>::Future
{
    /// Named so that it can be required to be `Send`.
    type Future: Future<Output = Result<(), HandlerError>> + Send;
}

impl<H, Event, Transaction, F> Handler<Event, Transaction> for H
where
    H: AsyncFnOnce(Event, Transaction) -> Result<(), HandlerError> + FnOnce(Event, Transaction) -> F,
    F: Future<Output = Result<(), HandlerError>> + Send,
{
    type Future = F;
}

/// For a handler to return when the event is not at fault, as when a service that it calls is down. The event is tried
/// again for as long as it takes, and its partition waits.
pub fn postpone(cause: impl Into<HandlerError>) -> HandlerError {
    Box::new(Fault::Postponed(describe(&*cause.into())))
}

/// For a handler to return when no attempt can succeed. The event is set aside at once.
pub fn refuse(cause: impl Into<HandlerError>) -> HandlerError {
    Box::new(Fault::Refused(describe(&*cause.into())))
}

/// Why an attempt had no effect. The text may quote the event, so it goes to the table and not to the log.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("{0}")]
    Failed(String),
    #[error("{0}")]
    TimedOut(String),
    #[error("{0}")]
    Postponed(String),
    #[error("{0}")]
    Refused(String),
}

/// Runs a handler, whatever it does short of ending the process.
pub(super) async fn contain(
    call: impl Future<Output = Result<(), HandlerError>>,
    limit: Duration,
) -> Result<(), Fault> {
    match tokio::time::timeout(limit, AssertUnwindSafe(call).catch_unwind()).await {
        Ok(Ok(Ok(()))) => Ok(()),
        Ok(Ok(Err(error))) => {
            Err(error.downcast().map_or_else(|error| Fault::Failed(describe(&*error)), |fault| *fault))
        }
        Ok(Err(panic)) => {
            let message = panic.downcast_ref::<&str>().copied().or(panic.downcast_ref::<String>().map(String::as_str));
            Err(Fault::Failed(format!("the handler panicked: {}", message.unwrap_or_default())))
        }
        Err(_) => Err(Fault::TimedOut(format!("the handler took more than {limit:?}"))),
    }
}

/// An error with its causes.
pub(super) fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
