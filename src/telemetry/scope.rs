//! Which database of a fleet the running code works for. Its log lines and its metrics then carry that name.
//!
//! Each database has a thread of its own, so the code that logs or counts need not know of fleets.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};

use tracing::Span;

/// A recorder keeps each series for ever. Past this many names in the life of a process, the rest share one label.
const MAX_DATABASE_LABELS: usize = 2000;
const OTHER_DATABASES: &str = "(other)";

thread_local! {
    static CURRENT: RefCell<Option<Scope>> = const { RefCell::new(None) };
}

#[derive(Debug, Clone)]
pub(crate) struct Scope {
    pub(super) label: Arc<str>,
    pub(crate) span: Span,
}

impl Scope {
    pub(crate) fn of_database(name: &str) -> Self {
        static LABELS: Mutex<BTreeSet<Arc<str>>> = Mutex::new(BTreeSet::new());
        let label = label_within(&mut LABELS.lock().unwrap_or_else(PoisonError::into_inner), name);
        Self { label, span: database_span(name) }
    }

    pub(super) fn current() -> Option<Self> {
        CURRENT.with_borrow(Clone::clone)
    }

    pub(crate) fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        let outer = CURRENT.replace(Some(self.clone()));
        let outcome = self.span.in_scope(work);
        CURRENT.set(outer);
        outcome
    }
}

/// At the highest level, so that no `log.level` turns it off.
pub(crate) fn database_span(name: &str) -> Span {
    tracing::error_span!(parent: None, "relay", database = %name)
}

/// What the text format would escape is spelt as in a URL, so that a label reads the same everywhere.
fn label_within(labels: &mut BTreeSet<Arc<str>>, name: &str) -> Arc<str> {
    let spell = |character: char| match character {
        '"' | '\\' | '%' | '\0'..='\x1f' => format!("%{:02X}", u32::from(character)),
        _ => character.to_string(),
    };
    let label: Arc<str> = name.chars().map(spell).collect::<String>().into();
    if labels.len() >= MAX_DATABASE_LABELS && !labels.contains(&label) {
        return OTHER_DATABASES.into();
    }
    labels.insert(label.clone());
    label
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_database_label_is_bounded_and_needs_no_escapes() {
        let mut labels = BTreeSet::new();
        assert_eq!(&*label_within(&mut labels, "é\"\n%"), "é%22%0A%25");
        let given: BTreeSet<_> =
            (0..2 * MAX_DATABASE_LABELS).map(|number| label_within(&mut labels, &number.to_string())).collect();
        assert_eq!((given.len(), labels.len()), (MAX_DATABASE_LABELS, MAX_DATABASE_LABELS));
        assert!(given.contains(OTHER_DATABASES));
        assert_eq!(&*label_within(&mut labels, "7"), "7");
    }
}
