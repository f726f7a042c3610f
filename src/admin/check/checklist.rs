//! What the checks found.

use std::time::Duration;

use crate::error::{Error, Result};

const STEP_TIME: Duration = Duration::from_secs(12);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    Ok,
    Warn,
    Fail,
}

pub(crate) struct Item {
    pub(crate) name: &'static str,
    /// Set on the line that sums up one database of a fleet.
    pub(crate) database: Option<String>,
    pub(crate) verdict: Verdict,
    pub(crate) detail: String,
    pub(crate) fix: Option<String>,
}

/// The released JSON name of the warning that retention is waiting for something.
pub(super) const CLEANUP: &str = "held back";

impl Item {
    /// The name for people to read. It matches the line of `status`, and keeps "held" for the events of a topic.
    pub(crate) fn label(&self) -> &'static str {
        if self.name == CLEANUP { "cleanup" } else { self.name }
    }
}

#[derive(Default)]
pub(super) struct Checklist {
    pub(super) items: Vec<Item>,
    /// Postgres has refused a step for want of a privilege.
    pub(super) has_denial: bool,
}

impl Checklist {
    pub(super) fn ok(&mut self, name: &'static str, detail: impl Into<String>) {
        self.items.push(Item { name, database: None, verdict: Verdict::Ok, detail: detail.into(), fix: None });
    }

    pub(super) fn warn(&mut self, name: &'static str, detail: impl Into<String>, fix: impl Into<String>) {
        self.items.push(Item {
            name,
            database: None,
            verdict: Verdict::Warn,
            detail: detail.into(),
            fix: Some(fix.into()),
        });
    }

    pub(super) fn fail(&mut self, name: &'static str, error: &Error) {
        self.has_denial |= error.is_denial();
        self.items.push(Item {
            name,
            database: None,
            verdict: Verdict::Fail,
            detail: error.message().to_owned(),
            fix: error.hint().map(str::to_owned),
        });
    }

    pub(super) fn record(&mut self, name: &'static str, outcome: Result<impl Into<String>>) {
        match outcome {
            Ok(detail) => self.ok(name, detail),
            Err(error) => self.fail(name, &error),
        }
    }

    /// Says where spans go, if the environment turns tracing on.
    pub(super) fn record_traces(&mut self) {
        #[cfg(feature = "traces")]
        match crate::traces::describe() {
            Some(Ok(text)) => self.ok("traces", text),
            Some(Err(error)) => self.warn("traces", error.message(), error.hint().unwrap_or_default()),
            None => {}
        }
    }

    /// Runs a step that others depend on, and records it only if it fails.
    pub(super) async fn attempt<T>(&mut self, name: &'static str, step: impl Future<Output = Result<T>>) -> Option<T> {
        in_time(step).await.inspect_err(|error| self.fail(name, error)).ok()
    }
}

pub(super) fn in_time<T>(step: impl Future<Output = Result<T>>) -> impl Future<Output = Result<T>> {
    let step = Box::pin(step);
    async move {
        let late = || {
            Error::unavailable(format!("no answer within {STEP_TIME:?}"))
                .with_hint("Check the address, and any firewall on the way.")
        };
        tokio::time::timeout(STEP_TIME, step).await.unwrap_or_else(|_| Err(late()))
    }
}
