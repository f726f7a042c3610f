//! From the routing column to the topic, by a pattern and a replacement in Java's notation.

use regex_lite::Regex;

use crate::mapping::database_name::{self, PLACEHOLDER};

#[derive(Debug, Clone)]
pub(crate) struct TopicRule {
    /// The pattern and the replacement, as the settings have them.
    pub(crate) written: (String, String),
    whole: Regex,
    anywhere: Regex,
    /// In the notation of `regex_lite`.
    replacement: String,
}

impl TopicRule {
    pub(crate) fn new(pattern: &str, replacement: &str) -> Result<Self, String> {
        let anywhere = compile(pattern)?;
        let whole = whole_match(pattern)?;
        let written = (pattern.to_owned(), replacement.to_owned());
        Ok(Self { written, replacement: translate(replacement, &anywhere)?, whole, anywhere })
    }

    /// The same rule, with this name for each `{database}` in its replacement. `${database}` is a group.
    pub(super) fn in_database(&self, database: &str) -> Self {
        let name = database_name::in_topic(database);
        let group = format!("${PLACEHOLDER}");
        let parts: Vec<String> = self.replacement.split(&group).map(|part| part.replace(PLACEHOLDER, &name)).collect();
        Self { replacement: parts.join(&group), ..self.clone() }
    }

    /// A value that the pattern does not match as a whole is the topic as it is.
    pub(crate) fn apply(&self, value: &str) -> String {
        if self.whole.is_match(value) {
            self.anywhere.replace(value, &self.replacement).into_owned()
        } else {
            value.to_owned()
        }
    }
}

fn compile(pattern: &str) -> Result<Regex, String> {
    Regex::new(pattern).map_err(|error| format!("the pattern is not supported: {error}"))
}

/// A pattern that must match all of a text.
pub(crate) fn whole_match(pattern: &str) -> Result<Regex, String> {
    compile(pattern).and_then(|_| compile(&format!(r"\A(?:{pattern})\z")))
}

fn translate(mut java: &str, pattern: &Regex) -> Result<String, String> {
    let mut result = String::new();
    while let Some(at) = java.find(['$', '\\']) {
        result.push_str(&java[..at]);
        let is_escape = java[at..].starts_with('\\');
        let rest = &java[at + 1..];
        if is_escape {
            let literal = rest.chars().next().ok_or("the replacement ends in a backslash")?;
            result.push_str(&literal.to_string().replace('$', "$$"));
            java = &rest[literal.len_utf8()..];
            continue;
        }
        let named = rest.strip_prefix('{').and_then(|rest| rest.split_once('}'));
        let named = named.filter(|(name, _)| pattern.capture_names().any(|known| known == Some(name)));
        // Java takes as many digits as still name a group.
        let is_group = |digits: &str| {
            digits.bytes().all(|byte| byte.is_ascii_digit())
                && digits.parse().is_ok_and(|group: usize| group < pattern.captures_len())
        };
        let numbered =
            (1..=3).rev().filter_map(|length| rest.split_at_checked(length)).find(|(digits, _)| is_group(digits));
        let (group, rest) = named.or(numbered).ok_or("the replacement names a group that the pattern does not have")?;
        result.push_str(&format!("${{{group}}}"));
        java = rest;
    }
    Ok(result + java)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replacements_mean_what_they_mean_in_java() {
        let apply =
            |replacement, value| TopicRule::new("(?<domain>[a-z]+)_(.*)", replacement).map(|rule| rule.apply(value));
        assert_eq!(apply(r"${domain}.$2v.$10\$", "billing_paid").unwrap(), "billing.paidv.billing0$");
        assert_eq!(apply("x", "Billing_paid").unwrap(), "Billing_paid");
        assert!(apply("$3", "").is_err() && apply("${other}", "").is_err() && TopicRule::new("(?=a)", "").is_err());
    }
}
