//! A pattern in place of a table's name.

use std::fmt;
use std::sync::Arc;

use regex_lite::Regex;

use crate::mapping::Block;
use crate::mapping::debezium::whole_match;

#[derive(Debug, Clone)]
pub(crate) struct TablePattern {
    text: String,
    /// As a regular expression, also if it was written with `*` and `?`.
    pattern: String,
    regex: Regex,
    /// For each table that matches, and has none of its own.
    pub(crate) block: Option<Arc<Block>>,
}

impl TablePattern {
    /// `schema.name` with `*` and `?`, or else a regular expression. `None` if it looks like neither.
    pub(super) fn parse(text: &str) -> Option<Result<Self, String>> {
        if text.len() > 1000 || !text.contains(|sign| r"\[](){}|+*?^$".contains(sign)) {
            return None;
        }
        let is_glob =
            text.chars().all(|c| c.is_alphanumeric() || "_-*?.".contains(c)) && text.matches('.').count() <= 1;
        let pattern = if is_glob {
            let any_schema = if text.contains('.') { "" } else { r".*\." };
            any_schema.to_owned() + &text.replace('.', r"\.").replace('*', ".*").replace('?', ".")
        } else {
            text.to_owned()
        };
        if !means_the_same_in_postgres(&pattern) {
            return Some(Err(
                r"Postgres must be able to read this regular expression too, so leave out flags, named groups, \b, \B, \x and \z".to_owned()
            ));
        }
        let regex = whole_match(&format!("(?i){pattern}"));
        Some(regex.map(|regex| Self { text: text.to_owned(), pattern, regex, block: None }))
    }

    /// For `~*`.
    pub(crate) fn for_postgres(&self) -> String {
        format!("^(?:{})$", self.pattern)
    }

    /// `table` is `schema.name`, without quotes.
    pub(crate) fn matches(&self, table: &str) -> bool {
        self.regex.is_match(table)
    }
}

fn means_the_same_in_postgres(pattern: &str) -> bool {
    let has_flags = pattern.replace(r"\(", "").replace("(?:", "").contains("(?");
    let pattern = pattern.replace(r"\\", "");
    !has_flags && ![r"\b", r"\B", r"\x", r"\z", r"\<", r"\>"].iter().any(|escape| pattern.contains(escape))
}

impl fmt::Display for TablePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_is_a_glob_or_a_regular_expression_over_the_whole_name() {
        let tables = ["tenant_1.outbox", "Tenant_B.Outbox", "tenant_1.outbox_old", "public.outbox"];
        let matched = |text| tables.map(|table| u8::from(TablePattern::parse(text).unwrap().unwrap().matches(table)));
        assert_eq!(matched("tenant_*.outbox"), [1, 1, 0, 0]);
        assert_eq!(matched("tenant_.*.outbox"), [1, 1, 0, 0]);
        assert_eq!(matched(r"tenant_\d+\.outbox.*"), [1, 0, 1, 0]);
        assert_eq!(matched("outbo?"), [1, 1, 0, 1]);
        assert!(TablePattern::parse("a b").is_none() && TablePattern::parse("a)|(b").unwrap().is_err());
        for foreign in [r"t\.outbox\b", "(?-i)t.outbox", "(?P<t>t).outbox"] {
            assert!(TablePattern::parse(foreign).unwrap().is_err(), "{foreign}");
        }
    }
}
