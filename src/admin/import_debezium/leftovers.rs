//! The options that no setting came of. Each is refused, unless `harmless.txt` has it.

use wildmatch::WildMatch;

use super::document::Document;
use super::input::options::Options;

/// The patterns of names in one section of the list, each with the values that it is limited to.
fn harmless(section: &str) -> impl Iterator<Item = (WildMatch, Option<&'static str>)> {
    let heading = format!("[{section}]");
    let lines = include_str!("harmless.txt").lines().skip_while(move |line| *line != heading).skip(1);
    let lines = lines.take_while(|line| !line.starts_with('[')).filter(|line| !line.starts_with('#'));
    lines.flat_map(str::split_whitespace).map(|entry| match entry.split_once('=') {
        Some((pattern, values)) => (WildMatch::new(pattern), Some(values)),
        None => (WildMatch::new(entry), None),
    })
}

/// `origin` is what messages put before a name. Returns the names of the harmless options.
pub(super) fn judge(section: &str, origin: &str, options: Options, document: &mut Document) -> Vec<String> {
    let list: Vec<_> = harmless(section).collect();
    let mut names = Vec::new();
    for (name, value) in options.into_pairs().filter(|(_, value)| !value.is_empty()) {
        let limits: Vec<_> = list.iter().filter(|(pattern, _)| pattern.matches(&name)).map(|entry| entry.1).collect();
        let allowed: Vec<&str> = limits.iter().flatten().flat_map(|values| values.split('|')).collect();
        // The salt of a masked column is a secret, and is part of the option's name.
        let shown = format!("{origin}{}", name.split(".with.salt").next().unwrap_or_default());
        if limits.contains(&None) || allowed.iter().any(|allowed| allowed.eq_ignore_ascii_case(&value)) {
            names.push(shown);
        } else if allowed.is_empty() {
            document
                .refuse(&shown, "the relay has nothing like this option, or the option is unknown; check its spelling");
        } else {
            document.refuse(&shown, format!("only {} can be imported", allowed.join(", ")));
        }
    }
    names
}

pub(super) fn import(connector: Options, worker: Options, document: &mut Document) {
    judge("worker", "the worker's ", worker, document);
    let names = judge("connector", "", connector, document);
    if !names.is_empty() {
        document.blank_line();
        document.comment("These options no longer matter, and were left out:");
    }
    for name in names {
        document.comment(&format!("  {name}"));
    }
}
