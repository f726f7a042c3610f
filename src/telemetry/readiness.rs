//! Whether a relay is ready, and if not, why.

use std::fmt;

use super::Phase;

/// A relay's state at one moment. It displays as the body of `/readyz`: the state if all is well, and otherwise the
/// causes, one a line.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Readiness {
    pub(super) phase: Phase,
    pub(super) causes: Vec<String>,
}

impl Readiness {
    /// Whether the relay is delivering or standing by, with nothing wrong.
    pub fn is_ready(&self) -> bool {
        self.causes.is_empty()
    }

    /// What the relay is doing. A fleet is streaming if any of its databases is.
    pub fn state(&self) -> Phase {
        self.phase
    }

    /// Why it is not ready. In a fleet, a cause starts with the name of its database. None quotes an event's data.
    pub fn causes(&self) -> &[String] {
        &self.causes
    }
}

impl fmt::Display for Readiness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_ready() { self.phase.fmt(f) } else { f.write_str(&self.causes.join("\n")) }
    }
}
