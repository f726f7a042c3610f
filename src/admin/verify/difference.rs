//! How a record in Kafka differs from the one that its row gives, in words.

use crate::admin::replay::ADDED_HEADERS;
use crate::mapping::Record;
use crate::mapping::cloudevents::comparable;
use crate::sink::kafka::reading::Stored;

/// How much is shown before the first byte that differs, and in all.
const BEFORE: usize = 20;
const SHOWN: usize = 80;
const MOST_PARTS: usize = 6;

/// One line for each part that differs.
pub(super) fn describe(ours: &Record, theirs: &Stored<'_>, is_compared: impl Fn(&str) -> bool) -> Vec<String> {
    let mut lines = Vec::new();
    lines.extend(compare("the key", Some(ours.key()), Some(theirs.key())));
    lines.extend(compare("the value", Some(comparable(ours.value())), Some(comparable(theirs.value()))));
    let mut others: Vec<_> =
        theirs.headers().take_while(|(name, _)| *name != ADDED_HEADERS).filter(|(name, _)| is_compared(name)).collect();
    let part = |name: &str| format!("header {:?}", name.chars().take(SHOWN).collect::<String>());
    for (name, value) in ours.headers().filter(|(name, _)| is_compared(name)) {
        let other = others.iter().position(|(other, _)| *other == name).map(|position| others.remove(position).1);
        lines.extend(compare(&part(name), Some(value), other));
    }
    lines.extend(others.into_iter().filter_map(|(name, value)| compare(&part(name), None, Some(value))));
    lines.truncate(MOST_PARTS);
    lines
}

/// The outer `None` is a header that is absent.
fn compare(part: &str, ours: Option<Option<&[u8]>>, theirs: Option<Option<&[u8]>>) -> Option<String> {
    let pairs = ours.flatten().unwrap_or_default().iter().zip(theirs.flatten().unwrap_or_default());
    let start = pairs.take_while(|(one, other)| one == other).count().saturating_sub(BEFORE);
    let show = |bytes: Option<Option<&[u8]>>| match bytes {
        None => "none".to_owned(),
        Some(None) => "null".to_owned(),
        Some(Some(bytes)) => {
            let end = bytes.len().min(start + SHOWN);
            let dots = |is_cut: bool| if is_cut { "…" } else { "" };
            let text = bytes[start..end].escape_ascii().to_string().replace("\\\"", "\"");
            format!("`{}{text}{}`", dots(start > 0), dots(end < bytes.len()))
        }
    };
    (ours != theirs).then(|| format!("{part}: kafka has {}, and the row gives {}", show(theirs), show(ours)))
}
