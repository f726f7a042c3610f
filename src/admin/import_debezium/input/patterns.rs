//! Java's regular expressions: which of them mean the same to the relay, and what they say of a name that is only partly known.
//!
//! A partly known name is text in which [`ANY_TEXT`] and [`ANY_CHARACTER`] stand for the rest.

use regex_lite::Regex;

use super::references::{UNFILLED, is_reference};
use crate::mapping::debezium::whole_match;

pub(in crate::admin::import_debezium) const ANY_TEXT: char = '\u{1}';
pub(in crate::admin::import_debezium) const ANY_CHARACTER: char = '\u{2}';

/// Each is an escape, a class, the start of a group with its flags, a count or one character.
fn tokens(pattern: &str) -> Vec<&str> {
    let token = Regex::new(r"(?s)\\.|\[\^?\]?(?:\\.|[^\]])*\]|\(\?[a-zA-Z-]*|\{[\d,]*\}|.");
    token.map(|token| token.find_iter(pattern).map(|found| found.as_str()).collect()).unwrap_or_default()
}

fn is_quantifier(token: &str) -> bool {
    token.starts_with(['*', '+', '?', '{'])
}

/// Fails for a pattern that the relay cannot read, or would read otherwise than Java.
pub(in crate::admin::import_debezium) fn check(pattern: &str) -> Result<(), String> {
    whole_match(pattern)?;
    let tokens = tokens(pattern);
    let differs = |token: &&str| match token.strip_prefix("(?") {
        Some(flags) => flags.contains(|flag| !"is-".contains(flag)),
        None => [r"\<", r"\>", r"\b", r"\B", r"\v", "[:"].iter().any(|sign| token.contains(sign)),
    };
    let is_possessive = |pair: &[&str]| is_quantifier(pair[0]) && is_quantifier(pair[1]) && pair[1] != "?";
    if tokens.iter().any(differs) || tokens.windows(2).any(is_possessive) {
        return Err(
            "the pattern has a flag, an escape or a quantifier that means something else to the relay than to Java; \
             write the pattern without it"
                .into(),
        );
    }
    Ok(())
}

/// As [`check`], and a placeholder fails too.
pub(in crate::admin::import_debezium) fn check_filled(pattern: &str) -> Result<(), String> {
    if is_reference(pattern) { Err(UNFILLED.to_owned()) } else { check(pattern) }
}

/// Whether it has a `|` outside any group.
pub(in crate::admin::import_debezium) fn has_branches(pattern: &str) -> bool {
    let mut depth = 0;
    tokens(pattern).into_iter().any(|token| {
        depth += i32::from(token.starts_with('(')) - i32::from(token == ")");
        token == "|" && depth == 0
    })
}

/// What is known of every name that the pattern matches.
pub(in crate::admin::import_debezium) fn known_parts(pattern: &str) -> String {
    if has_branches(pattern) {
        return ANY_TEXT.into();
    }
    let mut name = String::new();
    let mut depth = 0;
    for token in tokens(pattern) {
        depth += i32::from(token.starts_with('(')) - i32::from(token == ")");
        if is_quantifier(token) {
            name.pop();
        }
        match token.chars().collect::<Vec<_>>()[..] {
            _ if depth > 0 || token == ")" || is_quantifier(token) => name.push(ANY_TEXT),
            ['^' | '$'] => {}
            ['.'] => name.push(ANY_CHARACTER),
            ['[', '.', ']'] => name.push('.'),
            ['\\', sign] if sign.is_ascii_punctuation() => name.push(sign),
            [character] => name.push(character),
            _ => name.push(ANY_TEXT),
        }
    }
    name
}

/// Whether the pattern matches all of the name. `None` if that depends on what is not known, or on the name's case,
/// which a connector's list need not have right.
pub(in crate::admin::import_debezium) fn matches(pattern: &str, name: &str) -> Option<bool> {
    let is_match = |pattern: &str| whole_match(pattern).is_ok_and(|regex| regex.is_match(name));
    if !name.contains([ANY_TEXT, ANY_CHARACTER]) {
        let is_exact = is_match(pattern);
        return (is_exact || !is_match(&format!("(?i){pattern}"))).then_some(is_exact);
    }
    if with_known_lengths(pattern).is_some_and(|pattern| is_match(&pattern)) {
        return Some(true);
    }
    let known = known_parts(pattern);
    (differ(known.chars(), name.chars()) || differ(known.chars().rev(), name.chars().rev())).then_some(false)
}

/// The pattern in a form where only `.*` and `.+` can match [`ANY_TEXT`], if there is one.
fn with_known_lengths(pattern: &str) -> Option<String> {
    let tokens = tokens(pattern);
    let rewrite = |(index, token): (usize, &&str)| match *token {
        "." if !matches!(tokens.get(index + 1), Some(&("*" | "+"))) => Some(format!("[^{ANY_TEXT}]")),
        _ if ["[^", r"\D", r"\S", r"\W"].iter().any(|sign| token.contains(sign)) => None,
        _ => Some((*token).to_owned()),
    };
    tokens.iter().enumerate().map(rewrite).collect()
}

/// Whether two names have different characters at one place, before either has text of unknown length.
fn differ(one: impl Iterator<Item = char>, other: impl Iterator<Item = char>) -> bool {
    let mut pairs = one.zip(other).take_while(|(one, other)| ![*one, *other].contains(&ANY_TEXT));
    pairs.any(|(one, other)| !one.eq_ignore_ascii_case(&other) && ![one, other].contains(&ANY_CHARACTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_java_reads_otherwise_is_refused() {
        for pattern in [".*+x", "a{2}{3}", r"\<a", "[[:alpha:]]", "(?U)a", "(?x) a", r"\Qa\E", "(?!a).*", "[a&&b]"] {
            assert!(check(pattern).is_err(), "{pattern}");
        }
        for pattern in [r"(?i)^t_\d{1,3}\.(?:a|b)+?$", "(?<name>[^.*+]*)"] {
            assert_eq!(check(pattern), Ok(()));
        }
    }

    #[test]
    fn a_partly_known_name_is_judged_only_where_the_rest_cannot_matter() {
        let topic = format!("{ANY_TEXT}.{}", known_parts(r"^t_\d+\.outbox$"));
        for (pattern, wanted) in [
            (r".*\.outbox", Some(true)),
            (r".*\.t_.*.(outbox|events)", Some(true)),
            (r".*\.pulse", Some(false)),
            (r".*\.pulse|.*x_1.*", None),
            (r".*\.t_.\.outbox", None),
            (r"[^x]*\.outbox", None),
            (r"prod\..*", None),
            (r".*\.OUTBOX", None),
        ] {
            assert_eq!(matches(pattern, &topic), wanted, "{pattern}");
        }
        assert_eq!(["a.b", "a.c", "a.B"].map(|name| matches(r"a\.b", name)), [Some(true), Some(false), None]);
    }
}
