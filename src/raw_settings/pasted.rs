//! Characters that a word processor, a chat or a web page leaves in pasted text, and that look like the right ones.

/// What is wrong with text that does not parse, if it has such a character.
pub(crate) fn pasting_fault(text: &str) -> Option<&'static str> {
    if text.trim_start().starts_with("```") {
        return Some("a Markdown code fence; remove it");
    }
    text.chars().find_map(|character| match character {
        '\u{2018}'..='\u{201f}' => Some("a curly quote; type a straight quote in its place"),
        '\u{a0}' | '\u{2000}'..='\u{200b}' | '\u{202f}' | '\u{3000}' | '\u{feff}' => {
            Some("a no-break space or another invisible character; type a plain space in its place")
        }
        _ => None,
    })
}

/// Says that a line of `text` is not in a format, such as "valid TOML". It never quotes the line, which may have a secret.
pub(crate) fn bad_line(text: &str, line: usize, format: &str, cause: &str) -> String {
    match text.lines().nth(line.saturating_sub(1)).and_then(pasting_fault) {
        Some(fault) => format!("line {line} is not {format}: {cause}. The line has {fault}"),
        None => format!("line {line} is not {format}: {cause}"),
    }
}
