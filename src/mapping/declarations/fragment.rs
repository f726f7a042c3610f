//! A piece of SQL from the settings. Postgres gives it its meaning. Here it is only cut into tokens, to see which columns it
//! names, and that it cannot reach beyond the place in a statement where it is put.

mod database;
mod session;

use std::fmt;
use std::ops::Range;

const MAX_BYTES: usize = 64 * 1024;
const ERROR_TEXT: &str = "$error";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::mapping) enum Token {
    /// Without quotes, and so in lower case.
    Word(String),
    Quoted(String),
    Text(String),
    Number(String),
    /// A string with escapes.
    Opaque,
    Sign(char),
    ErrorText,
}

impl Token {
    pub(in crate::mapping) fn name(&self) -> Option<&str> {
        if let Self::Word(name) | Self::Quoted(name) = self { Some(name) } else { None }
    }

    pub(in crate::mapping) fn is_word(&self, word: &str) -> bool {
        matches!(self, Self::Word(own) if own == word)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Fragment {
    /// With spaces in place of its comments.
    text: String,
    tokens: Vec<(Token, Range<usize>)>,
}

impl Fragment {
    pub(crate) fn parse(source: &str) -> Result<Self, String> {
        if source.len() > MAX_BYTES || source.contains('\0') {
            return Err("expected up to 64 KiB of SQL, without a zero byte".to_owned());
        }
        let mut fragment = Self { text: String::with_capacity(source.len()), tokens: Vec::new() };
        let mut depth = 0_usize;
        let mut rest = source.trim();
        while !rest.is_empty() {
            let (token, length) = next_token(rest)?;
            let start = fragment.text.len();
            fragment.text += if token.is_some() { &rest[..length] } else { " " };
            match token {
                Some(Token::Sign('(' | '[')) => depth += 1,
                Some(Token::Sign(')' | ']')) => {
                    depth = depth.checked_sub(1).ok_or("the SQL closes a bracket that is never opened")?
                }
                Some(Token::Sign(';')) => return Err("expected one SQL expression, with no semicolon".to_owned()),
                _ => {}
            }
            fragment.tokens.extend(token.map(|token| (token, start..start + length)));
            rest = &rest[length..];
        }
        if depth == 0 { Ok(fragment) } else { Err("the SQL has a bracket that is never closed".to_owned()) }
    }

    /// Postgres would take a curly quote outside quotes for a letter, and look for a column of that name.
    pub(super) fn pasting_fault(&self) -> Option<&'static str> {
        self.tokens().find_map(|token| match token {
            Token::Word(word) => crate::raw_settings::pasting_fault(word),
            _ => None,
        })
    }

    pub(in crate::mapping) fn tokens(&self) -> impl Iterator<Item = &Token> + Clone {
        self.tokens.iter().map(|(token, _)| token)
    }

    fn token(&self, at: usize) -> Option<&Token> {
        self.tokens.get(at).map(|(token, _)| token)
    }

    fn sole(&self) -> Option<&Token> {
        if let [(token, _)] = self.tokens.as_slice() { Some(token) } else { None }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.tokens.is_empty()
    }

    pub(crate) fn is_null(&self) -> bool {
        self.sole().is_some_and(|token| token.is_word("null"))
    }

    pub(crate) fn is_now(&self) -> bool {
        let is_clock = |token: &Token| {
            ["now", "current_timestamp", "clock_timestamp", "localtimestamp"].iter().any(|word| token.is_word(word))
        };
        self.tokens().any(is_clock) && !self.tokens().any(|token| matches!(token, Token::Sign('+' | '-')))
    }

    /// If it is nothing but a name.
    pub(crate) fn name(&self) -> Option<&str> {
        if self.is_null() { None } else { self.sole()?.name() }
    }

    /// Its text, if it is nothing but a string or a whole number.
    pub(crate) fn constant(&self) -> Option<&str> {
        match self.sole()? {
            Token::Text(text) => Some(text),
            Token::Number(digits) if digits.parse::<u32>().is_ok_and(|number| number.to_string() == *digits) => {
                Some(digits)
            }
            _ => None,
        }
    }

    /// The string and the name, if it is nothing but `'string' || name`.
    pub(in crate::mapping) fn prefixed_name(&self) -> Option<(&str, &str)> {
        match self.tokens.as_slice() {
            [(Token::Text(prefix), _), (Token::Sign('|'), left), (Token::Sign('|'), right), (name, _)]
                if left.end == right.start =>
            {
                Some((prefix, name.name()?))
            }
            _ => None,
        }
    }

    /// Whether it has one value, whatever the row and the time.
    pub(in crate::mapping) fn is_fixed(&self) -> bool {
        let is_keyword = |name: &str| matches!(name, "true" | "false" | "null");
        self.names().all(is_keyword) && !self.tokens().any(|token| matches!(token, Token::Sign('(') | Token::ErrorText))
    }

    /// The names that may be columns: all but those of functions and of types.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        let is_sign = |at: Option<usize>, sign| {
            at.and_then(|at| self.tokens.get(at)).is_some_and(|(token, _)| *token == Token::Sign(sign))
        };
        self.tokens().enumerate().filter_map(move |(at, token)| {
            let is_type = is_sign(at.checked_sub(1), ':') && is_sign(at.checked_sub(2), ':');
            if is_type || is_sign(Some(at + 1), '(') { None } else { token.name() }
        })
    }

    pub(crate) fn mentions(&self, name: &str) -> bool {
        self.names().any(|own| own == name)
    }

    /// Whether it names the table other than in front of a column.
    pub(crate) fn takes_whole_row(&self, table: &str, is_column: impl Fn(&str) -> bool) -> bool {
        let token = |at| self.token(at);
        let is_qualifier = |at: usize| {
            token(at + 1) == Some(&Token::Sign('.')) && token(at + 2).and_then(Token::name).is_some_and(&is_column)
        };
        self.mentions(table)
            && self.tokens().enumerate().any(|(at, own)| own.name() == Some(table) && !is_qualifier(at))
    }

    pub(in crate::mapping) fn in_brackets(&self) -> Self {
        Self::parse(&format!("({self})")).unwrap_or_else(|_| self.clone())
    }

    pub(crate) fn strings(&self) -> impl Iterator<Item = &str> {
        self.tokens().filter_map(|token| if let Token::Text(text) = token { Some(text.as_str()) } else { None })
    }

    pub(crate) fn uses_error_text(&self) -> bool {
        self.tokens().any(|token| *token == Token::ErrorText)
    }

    /// Its SQL, with `stand_in` for each `$error`.
    pub(in crate::mapping) fn with_error_text(&self, stand_in: &str) -> String {
        let mut sql = self.text.clone();
        for (_, range) in self.tokens.iter().rev().filter(|(token, _)| *token == Token::ErrorText) {
            sql.replace_range(range.clone(), stand_in);
        }
        sql
    }

    /// Cuts it at the first such sign outside brackets.
    pub(in crate::mapping) fn split_once(&self, sign: char) -> Option<(Self, Self)> {
        let mut depth = 0;
        let (_, range) = self.tokens.iter().find(|(token, _)| {
            depth +=
                i32::from(matches!(token, Token::Sign('(' | '['))) - i32::from(matches!(token, Token::Sign(')' | ']')));
            depth == 0 && *token == Token::Sign(sign)
        })?;
        Self::parse(&self.text[..range.start]).ok().zip(Self::parse(&self.text[range.end..]).ok())
    }
}

impl fmt::Display for Fragment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

fn is_in_word(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_' || !character.is_ascii()
}

/// With its length. A space or a comment is no token.
fn next_token(text: &str) -> Result<(Option<Token>, usize), &'static str> {
    let run = |is_part: fn(char) -> bool| text.find(|character| !is_part(character)).unwrap_or(text.len());
    Ok(match text.as_bytes() {
        [b'-', b'-', ..] => (None, run(|character| !matches!(character, '\n' | '\r'))),
        [b'/', b'*', ..] => (None, comment_length(text).ok_or("the SQL has a comment that is never closed")?),
        [space, ..] if space.is_ascii_whitespace() => (None, 1),
        [b'\'', ..] => quoted(text, false).map(|(text, length)| (Some(Token::Text(text)), length))?,
        [b'"', ..] => quoted(text, false).map(|(name, length)| (Some(Token::Quoted(name)), length))?,
        [b'e' | b'E', b'\'', ..] => (Some(Token::Opaque), 1 + quoted(&text[1..], true)?.1),
        [b'$', ..] => {
            let end = 1 + text[1..].find(|character| !is_in_word(character)).unwrap_or(text.len() - 1);
            if text[end..].starts_with('$') {
                let (tag, body) = text.split_at(end + 1);
                (Some(Token::Opaque), 2 * tag.len() + body.find(tag).ok_or("the SQL has a quote that is never closed")?)
            } else if text[..end].eq_ignore_ascii_case(ERROR_TEXT) {
                (Some(Token::ErrorText), end)
            } else {
                return Err("the SQL can have no parameter but $error, and that only in on_refused and on_parked");
            }
        }
        [digit, ..] if digit.is_ascii_digit() => {
            let length = run(|character| character.is_ascii_digit() || character == '.');
            (Some(Token::Number(text[..length].to_owned())), length)
        }
        [sign, ..] if sign.is_ascii() && !is_in_word(char::from(*sign)) => (Some(Token::Sign(char::from(*sign))), 1),
        _ => {
            let length = run(|character| is_in_word(character) || character == '$');
            (Some(Token::Word(text[..length].to_ascii_lowercase())), length)
        }
    })
}

/// What is between the quotes that `text` starts with, and its length with them.
fn quoted(text: &str, has_escapes: bool) -> Result<(String, usize), &'static str> {
    let mut characters = text.char_indices().peekable();
    let quote = characters.next().map(|(_, quote)| quote);
    let mut content = String::new();
    while let Some((at, character)) = characters.next() {
        if character == '\\' && has_escapes {
            characters.next();
        } else if Some(character) == quote && characters.next_if(|(_, next)| *next == character).is_none() {
            return Ok((content, at + 1));
        }
        content.push(character);
    }
    Err("the SQL has a quote that is never closed")
}

/// Such comments nest.
fn comment_length(text: &str) -> Option<usize> {
    let mut depth = 0;
    let mut at = 0;
    loop {
        let pair = text.as_bytes().get(at..at + 2)?;
        depth += i32::from(pair == b"/*") - i32::from(pair == b"*/");
        at += if matches!(pair, b"/*" | b"*/") { 2 } else { 1 };
        if depth == 0 {
            return Some(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_found_outside_strings_comments_types_and_functions() {
        let sql = r#"Lower(Kind) || "A ""b"""::text || 'it''s c' || E'\' d' || $x$ e $x$ /* f /* g */ */ -- h"#;
        let fragment = Fragment::parse(sql).unwrap();
        assert_eq!(fragment.names().collect::<Vec<_>>(), ["kind", r#"A "b""#]);
        assert!(fragment.to_string().trim_end().ends_with("$x$"));
        assert_eq!(Fragment::parse(" 'it''s' ").unwrap().constant(), Some("it's"));
        assert_eq!(Fragment::parse("f('$error', $error)").unwrap().with_error_text("$1"), "f('$error', $1)");
    }

    #[test]
    fn what_could_reach_beyond_its_place_is_refused() {
        for sql in ["a) or (b", "f(a", "a; delete from t", "'a", "\"a", "a /* b", "$$a", "$1", r"E'a\'"] {
            assert!(Fragment::parse(sql).is_err(), "{sql}");
        }
    }

    #[test]
    fn any_text_is_refused_or_reads_the_same_again() {
        crate::seeded::check(r#"[a-eé1 '"$\\/*(),;\n-]{0,14}"#, |sql| {
            if let Ok(fragment) = Fragment::parse(&sql) {
                assert!(Fragment::parse(&fragment.to_string()).unwrap().tokens().eq(fragment.tokens()));
            }
        });
    }
}
