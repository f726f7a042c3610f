//! Table names as SQL writes them, and the one function that quotes an identifier.

use std::fmt;

pub(crate) use postgres_protocol::escape::escape_identifier as quote;

/// Postgres cuts longer names short.
pub(crate) const MAX_NAME_BYTES: usize = 63;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct TableName {
    pub(crate) schema: Option<String>,
    pub(crate) name: String,
}

impl TableName {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (first, rest) = identifier(text)?;
        let Some(rest) = rest.strip_prefix('.') else {
            return rest.is_empty().then_some(Self { schema: None, name: first });
        };
        let (name, rest) = identifier(rest)?;
        rest.is_empty().then_some(Self { schema: Some(first), name })
    }

    /// Without quotes, as patterns see it.
    pub(crate) fn plain(&self) -> String {
        self.join(str::to_owned)
    }

    /// The name as it goes into a statement.
    pub(crate) fn to_sql(&self) -> String {
        self.join(quote)
    }

    fn join(&self, write: impl Fn(&str) -> String) -> String {
        self.schema.iter().chain([&self.name]).map(|part| write(part)).collect::<Vec<_>>().join(".")
    }
}

/// Quotes only where needed. With a schema, this form is the table's key in the relay's state, so it must not change.
impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_plain = |part: &str| {
            !part.starts_with(|first: char| first.is_ascii_digit())
                && part.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_')
        };
        f.write_str(&self.join(|part| if is_plain(part) { part.to_owned() } else { quote(part) }))
    }
}

fn identifier(text: &str) -> Option<(String, &str)> {
    let text = text.trim_start();
    let (name, rest) = match text.strip_prefix('"') {
        Some(mut rest) => {
            let mut name = String::new();
            loop {
                let (part, after) = rest.split_once('"')?;
                name.push_str(part);
                let Some(more) = after.strip_prefix('"') else { break (name, after) };
                name.push('"');
                rest = more;
            }
        }
        None => {
            let is_part = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '$') || !c.is_ascii();
            let (name, rest) = text.split_at(text.find(|c| !is_part(c)).unwrap_or(text.len()));
            (name.to_ascii_lowercase(), rest)
        }
    };
    ((1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains('\0')).then(|| (name, rest.trim_start()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_read_as_sql_reads_them() {
        let parsed = |text| TableName::parse(text).map(|name| (name.to_string(), name.to_sql()));
        assert_eq!(parsed("Shop.Outbox"), Some(("shop.outbox".into(), r#""shop"."outbox""#.into())));
        assert_eq!(parsed(r#""Sales"."Out ""box"".x""#).unwrap().0, r#""Sales"."Out ""box"".x""#);
        for wrong in ["", "a.b.c", "a b", "a;drop table b", "\"open", "\"\"", "a.", &"x".repeat(64)] {
            assert_eq!(parsed(wrong), None, "{wrong}");
        }
    }
}
