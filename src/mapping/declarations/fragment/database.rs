//! Puts a database's name into a fragment. The name is only ever part of a string, so it cannot be taken for SQL.

use postgres_protocol::escape::escape_literal;

use super::{Fragment, Token};
use crate::mapping::database_name::{PLACEHOLDER, is_topic_character};

impl Fragment {
    pub(in crate::mapping) fn uses_database(&self) -> bool {
        self.strings().any(|text| text.contains(PLACEHOLDER))
    }

    /// Makes a string of each `{database}` that stands by itself, and fails on one that is in no plain string after that.
    pub(in crate::mapping) fn with_database_quoted(&self) -> Result<Self, String> {
        let mut sql = self.text.clone();
        for (at, _) in self.text.rmatch_indices(PLACEHOLDER) {
            let end = at + PLACEHOLDER.len();
            let is_joined =
                self.text[..at].ends_with(is_topic_character) || self.text[end..].starts_with(is_topic_character);
            match self.tokens.iter().find(|(_, range)| range.contains(&at)) {
                Some((Token::Text(_), _)) => {}
                Some((Token::Sign(_), _)) if !is_joined => sql.replace_range(at..end, &format!("'{PLACEHOLDER}'")),
                _ => return Err(format!("expected {PLACEHOLDER} within plain quotes, as in '{PLACEHOLDER}.orders'")),
            }
        }
        Self::parse(&sql)
    }

    pub(in crate::mapping) fn in_database(&self, database: &str) -> Result<Self, String> {
        let mut sql = self.text.clone();
        for (token, range) in self.tokens.iter().rev() {
            if let Token::Text(text) = token
                && text.contains(PLACEHOLDER)
            {
                sql.replace_range(range.clone(), &escape_literal(&text.replace(PLACEHOLDER, database)));
            }
        }
        Self::parse(&sql)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(sql: &str, database: &str) -> Result<Fragment, String> {
        Fragment::parse(sql)?.with_database_quoted()?.in_database(database)
    }

    #[test]
    fn a_databases_name_stays_text() {
        assert_eq!(filled("'{database}.orders'", "o'; drop").unwrap().constant(), Some("o'; drop.orders"));
        assert_eq!(filled("{database}", "shop").unwrap().constant(), Some("shop"));
        let joined = filled("{database}||'.{database}' || topic", r"a\' || secret || '").unwrap();
        assert_eq!(joined.names().collect::<Vec<_>>(), ["topic"]);
        for sql in ["{database}.orders", "E'{database}'", "$${database}$$", r#""{database}""#] {
            assert!(filled(sql, "shop").is_err(), "{sql}");
        }
    }
}
