//! The syntax of libpq's connection strings and password file.
//!
//! Messages never quote the text: with one character unescaped, any part of it may be a piece of the password.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

pub(crate) type Parameters = BTreeMap<String, String>;

pub(crate) fn parse(text: &str) -> Result<Parameters, String> {
    let text = text.trim();
    let parameters = match text.strip_prefix("postgres://").or_else(|| text.strip_prefix("postgresql://")) {
        Some(rest) => parse_url(rest)?,
        None => parse_keywords(text)?,
    };
    if parameters.iter().any(|(name, value)| name.contains('\0') || value.contains('\0')) {
        Err("the connection string has a zero byte in it".to_owned())
    } else {
        Ok(parameters)
    }
}

/// A later value replaces an earlier one.
fn set(parameters: &mut Parameters, name: &str, value: &str) {
    let (name, value) = match name {
        "requiressl" => ("sslmode", if value.starts_with('1') { "require" } else { "prefer" }),
        _ => (name, value),
    };
    parameters.insert(name.to_owned(), value.to_owned());
}

fn parse_url(text: &str) -> Result<Parameters, String> {
    let (credentials, rest) = match text.split_once('@') {
        Some((credentials, rest)) if !credentials.contains('/') => (credentials, rest),
        _ => ("", text),
    };
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
    if location.contains('@') {
        return Err(
            "the URL has an @ in or after its host; in a user or a password, write / as %2F and @ as %40".to_owned()
        );
    }
    let (authority, database) = location.split_once('/').unwrap_or((location, ""));
    let (hosts, ports): (Vec<&str>, Vec<&str>) = authority.split(',').map(split_port).collect::<Result<_, _>>()?;
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let mut parameters = Parameters::new();
    for (name, part) in
        [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)]
    {
        if !part.is_empty() {
            set(&mut parameters, name, &decode(part)?);
        }
    }
    for pair in query.split_terminator('&') {
        let pair = pair.split_once('=').filter(|(_, value)| !value.contains('='));
        let (name, value) = pair.ok_or("each parameter in the URL needs exactly one =; write any other as %3D")?;
        match (decode(name)?.as_str(), decode(value)?.as_str()) {
            ("ssl", "true") => set(&mut parameters, "sslmode", "require"),
            (name, value) => set(&mut parameters, name, value),
        }
    }
    Ok(parameters)
}

fn decode(part: &str) -> Result<String, String> {
    let part = part.trim_matches(' ');
    let starts_with_hex = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if part.contains(' ') || !part.split('%').skip(1).all(starts_with_hex) {
        return Err("the URL has a space, or a % that starts no escape; write them as %20 and %25".to_owned());
    }
    let decoded = percent_decode_str(part).decode_utf8().map_err(|_| "a %-escape in the URL is not UTF-8")?;
    Ok(decoded.into_owned())
}

fn split_port(address: &str) -> Result<(&str, &str), String> {
    let Some(bracketed) = address.strip_prefix('[') else {
        return Ok(address.split_once(':').unwrap_or((address, "")));
    };
    let parts = match bracketed.split_once(']') {
        None | Some(("", _)) => None,
        Some((host, "")) => Some((host, "")),
        Some((host, rest)) => rest.strip_prefix(':').map(|port| (host, port)),
    };
    parts.ok_or_else(|| "an IPv6 address in the URL must be written as in [::1]:5432".to_owned())
}

fn parse_keywords(mut text: &str) -> Result<Parameters, String> {
    let expected = "expected a URL such as postgres://user@host/database, or pairs such as host=db dbname=shop";
    let mut parameters = Parameters::new();
    while !text.is_empty() {
        let (name, rest) = text.split_once('=').map(|(name, rest)| (name.trim(), rest.trim_start())).ok_or(expected)?;
        if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            return Err(expected.to_owned());
        }
        let (value, rest) = match rest.strip_prefix('\'') {
            Some(quoted) => match unescape_until(quoted, |c| c == '\'') {
                (value, Some(rest)) => (value, Some(rest)),
                (_, None) => return Err("a quote is not closed".to_owned()),
            },
            None => unescape_until(rest, char::is_whitespace),
        };
        set(&mut parameters, name, &value);
        text = rest.unwrap_or_default().trim_start();
    }
    Ok(parameters)
}

/// Reads up to a delimiter that has no backslash before it. Returns what follows the delimiter, if there was one.
fn unescape_until(text: &str, is_delimiter: impl Fn(char) -> bool) -> (String, Option<&str>) {
    let mut value = String::new();
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => value.extend(characters.next()),
            _ if is_delimiter(character) => return (value, Some(characters.as_str())),
            _ => value.push(character),
        }
    }
    (value, None)
}

/// The first password in a `.pgpass` file for this host, port, database and user.
pub(crate) fn password_from_file(file: &str, wanted: [&str; 4]) -> Option<String> {
    file.lines().filter(|line| !line.starts_with('#')).find_map(|mut line| {
        for wanted in wanted {
            let is_wildcard = line.starts_with("*:");
            let (field, rest) = unescape_until(line, |c| c == ':');
            if !is_wildcard && field != wanted {
                return None;
            }
            line = rest?;
        }
        Some(unescape_until(line, |c| c == ':').0)
    })
}
