//! A `[[table]]` block for a table that has none, to be read, corrected and pasted.

use postgres_protocol::escape::escape_literal;

use super::guesses::{self, Clues, at_stage, find};
use crate::error::printable;
use crate::mapping::database_name::is_topic_character;
use crate::mapping::{column_sql, is_legal_topic, types};
use crate::raw_settings::FILL_IN;

#[derive(Default)]
struct Lines(Vec<String>);

/// `key = "sql"`, with the kind of quotes that needs the fewest escapes.
pub(crate) fn setting(key: &str, sql: &str) -> String {
    let is_readable = !sql.contains(|character: char| character.is_control() || character == '\'');
    if sql.contains('"') && is_readable {
        format!("{key} = '{sql}'")
    } else {
        format!("{key} = {}", serde_json::Value::from(sql).to_string().replace('\u{7f}', r"\u007f"))
    }
}

impl Lines {
    fn add(&mut self, key: &str, sql: &str, caveat: Option<&str>) {
        self.0.push(
            setting(key, sql) + &caveat.map(|caveat| format!("  # a guess: {}", printable(caveat))).unwrap_or_default(),
        );
    }

    fn add_found(&mut self, key: &str, found: Option<(&Clues, bool)>, sql: impl Fn(&Clues) -> String) {
        if let Some((clues, is_sure)) = found {
            self.add(key, &sql(clues), (!is_sure).then_some("from the column's name"));
        }
    }
}

/// A default that every row shares would put them all on one partition.
pub(in crate::mapping) fn key_sql(clues: &Clues) -> String {
    clues.default.as_ref().map_or_else(
        || clues.sql(),
        |default| format!("nullif({}, {})", clues.sql(), escape_literal(default).trim_start()),
    )
}

pub(in crate::mapping) fn headers_sql(clues: &Clues) -> String {
    if clues.declared.type_name.ends_with("hstore") { format!("hstore_to_json({})", clues.sql()) } else { clues.sql() }
}

fn value_sql(clues: &Clues) -> String {
    if clues.column.type_oid == types::OID { format!("lo_get({})", clues.sql()) } else { clues.sql() }
}

/// Returns the column that it has taken.
fn add_topic<'a>(lines: &mut Lines, bare_name: &str, all: &'a [Clues]) -> Option<(&'a Clues, bool)> {
    let is_word = |clues: &Clues| clues.declared.is_text_like || clues.declared.enum_labels.is_some();
    let count_legal = |clues: &Clues| clues.samples.iter().filter(|topic| is_legal_topic(topic)).count();
    let is_legal = |clues: &Clues| is_word(clues) && count_legal(clues) == clues.samples.len();
    let topic = find(guesses::SURE_TOPIC, all, is_legal)
        .or_else(|| find(guesses::SURE_TOPIC, all, is_word))
        .or_else(|| find(guesses::TOPIC, all, is_legal))
        .or_else(|| find("topic", all, |_| true));
    match topic {
        Some((clues, _)) if is_word(clues) && count_legal(clues) == 0 && !clues.samples.is_empty() => lines.add(
            "topic",
            &format!("regexp_replace(regexp_replace({}, '^.*[/:]', ''), '[^a-zA-Z0-9._-]', '_', 'g')", clues.sql()),
            Some("the column's values are not legal topic names, so this takes the last part of each"),
        ),
        Some(_) => lines.add_found("topic", topic, Clues::sql),
        None => {
            let legal: String = bare_name.chars().filter(|character| is_topic_character(*character)).collect();
            lines.add("topic", &format!("'{legal}'"), Some("no column names a topic"));
        }
    }
    topic
}

/// `name` is the table's as in the settings, and `bare_name` has no schema and no quotes.
pub(crate) fn propose(name: &str, bare_name: &str, all: &[Clues]) -> String {
    let mut lines = Lines(vec!["[[table]]".to_owned(), setting("name", name)]);
    let topic = add_topic(&mut lines, bare_name, all);
    let id = guesses::find_id(all);
    match find(guesses::KEY, all, Clues::may_be_key).or_else(|| find("dedupkey", all, |_| true)) {
        None => lines.add(
            "key",
            &id.map_or("null".to_owned(), |(id, _)| id.sql()),
            Some("no column names a key, and only events with the same key keep their order"),
        ),
        key => lines.add_found("key", key, key_sql),
    }
    lines.add_found("partition_key", find(guesses::PARTITION_KEY, all, |_| true), key_sql);
    lines.add_found("partition", find(guesses::PARTITION, all, Clues::is_integer), Clues::sql);

    let headers = find(guesses::HEADERS, all, Clues::may_be_headers);
    let is_free = |clues: &Clues| {
        !guesses::plain(&clues.column.name).contains("metadata")
            && [topic, headers].iter().flatten().all(|(taken, _)| taken.column != clues.column)
    };
    let is_document = |clues: &Clues| {
        clues.is_json()
            || matches!(clues.column.type_oid, types::BYTEA | types::OID)
            || clues.samples.iter().any(|text| text.starts_with('{'))
    };
    let named =
        find(guesses::VALUE, all, |clues| is_free(clues) && (is_document(clues) || clues.declared.is_text_like));
    match (named, all.iter().find(|clues| is_free(clues) && is_document(clues))) {
        (Some(_), _) => lines.add_found("value", named, value_sql),
        (None, Some(document)) => lines.add("value", &value_sql(document), Some("from the column's type or contents")),
        (None, None) => lines.add(
            "value",
            &format!("to_json({})", column_sql(bare_name)),
            Some("no column holds a document, so this is the whole row"),
        ),
    }
    lines.add_found("headers", headers, headers_sql);
    if let Some((id, _)) = id.filter(|(id, _)| id.column.name != "id") {
        lines.add("id", &id.sql(), Some("this must differ for each event, since consumers recognise duplicates by it"));
    }
    if let Some((date, is_sure)) = guesses::find_created_at(all)
        && !["created_at", "inserted_at"].contains(&date.column.name.as_str())
    {
        lines.add("created_at", &date.sql(), (!is_sure).then_some("this should be the time of the row's insert"));
    }
    if let Some((time, _)) = find(guesses::DUE, all, Clues::may_be_not_before) {
        let is_zoneless = time.column.type_oid == types::TIMESTAMP;
        lines.add(
            "not_before",
            &time.sql(),
            is_zoneless.then_some("the column has no time zone, so set outbox.time_zone too"),
        );
    }
    if let Some(marks) = marks(all) {
        for (key, sql) in [("pending", marks.pending), ("on_sent", marks.on_sent.join(", "))] {
            match &marks.caveat {
                Some(caveat) if sql.contains(FILL_IN) => lines.0.push(format!(
                    "{}  # {}",
                    setting(key, FILL_IN),
                    printable(&format!("as in {sql}; {caveat}"))
                )),
                None if key == "pending" && marks.has_claims => lines.add(
                    key,
                    &sql,
                    Some("rows that a poller has claimed count too, so that none is lost when it stops"),
                ),
                caveat => lines.add(key, &sql, caveat.as_deref()),
            }
        }
        for (key, mark) in [("on_refused", marks.on_refused), ("on_parked", marks.on_parked)] {
            if !mark.is_empty() {
                lines.add(key, &mark.join(", "), None);
            }
        }
    }
    lines.0.join("\n")
}

#[derive(Default)]
pub(in crate::mapping) struct Marks {
    pub(in crate::mapping) pending: String,
    on_sent: Vec<String>,
    on_refused: Vec<String>,
    on_parked: Vec<String>,
    caveat: Option<String>,
    /// `pending` takes in the words with which a poller claims a row.
    has_claims: bool,
}

/// A proposal without the lines that are left to fill in, so that the rest can be tried.
#[cfg(feature = "cli")]
pub(crate) fn without_blanks(proposal: &str) -> String {
    let has_blanks = proposal.contains(FILL_IN);
    let is_kept = |line: &&str| !has_blanks || !line.starts_with("pending") && !line.starts_with("on_");
    proposal.lines().filter(is_kept).collect::<Vec<_>>().join("\n")
}

/// `None` if no column looks like a poller's mark.
pub(in crate::mapping) fn marks(all: &[Clues]) -> Option<Marks> {
    fn name(clues: &Clues) -> &str {
        &clues.column.name
    }
    let unset_times =
        all.iter().filter(|clues| clues.is_time() && !clues.declared.is_required && clues.declared.default.is_none());
    let sent_at = at_stage(guesses::SENT, unset_times.clone(), name);
    let failed_at = at_stage(guesses::FAILED, unset_times, name);
    let flag = at_stage(guesses::SENT, all.iter().filter(|clues| clues.column.type_oid == types::BOOL), name);
    let status = find(guesses::STATUS, all, |clues| !clues.is_json() && clues.column.type_oid != types::BOOL);
    let mut marks = match (flag, status.map(|(status, _)| by_word(status)), sent_at) {
        (Some(flag), ..) => {
            let pending = format!("{} is not true", flag.sql());
            let pending = if flag.declared.is_required { format!("not {}", flag.sql()) } else { pending };
            Marks { pending, on_sent: vec![format!("{} = true", flag.sql())], ..Marks::default() }
        }
        (None, Some(marks), None) => marks,
        (None, Some(marks), _) if marks.caveat.is_none() => marks,
        (None, by_word, Some(_)) => {
            let unset: Vec<String> =
                sent_at.iter().chain(&failed_at).map(|time| format!("{} is null", time.sql())).collect();
            let caveat = by_word.as_ref().and_then(|marks| marks.caveat.clone());
            Marks {
                pending: unset.join(" and "),
                on_sent: by_word.map(|marks| marks.on_sent).unwrap_or_default(),
                caveat,
                ..Marks::default()
            }
        }
        (None, None, None) => return None,
    };
    let now = |time: &Clues| format!("{} = now()", time.sql());
    marks.on_sent.extend(sent_at.map(now));
    marks.on_parked.extend(failed_at.map(now));
    let attempts = find(guesses::ATTEMPTS, all, Clues::is_integer);
    marks.on_refused.extend(attempts.map(|(count, _)| format!("{0} = coalesce({0}, 0) + 1", count.sql())));
    marks.on_refused.extend(
        find(guesses::ERROR, all, |clues| clues.declared.is_text_like)
            .map(|(error, _)| format!("{} = $error", error.sql())),
    );
    Some(marks)
}

/// The numbers for a row that waits and for one that was sent, as far as the table shows them.
fn numbers(status: &Clues) -> (Option<&String>, Option<&String>) {
    if let Some(default) = &status.default {
        // Most rows that have left the first stage have been sent.
        let others: Vec<_> = status.counts.iter().filter(|(value, _)| value != default).collect();
        let all: i64 = others.iter().map(|(_, count)| count).sum();
        return (Some(default), others.first().filter(|(_, count)| 2 * count > all).map(|(value, _)| value));
    }
    // A row moves on to a higher number, and the oldest row has done so before the newest.
    let is_progress = |(oldest, newest): &&(String, String)| newest.parse::<i64>().ok() < oldest.parse().ok();
    let ends = if status.counts.len() == 2 { status.ends.as_ref().filter(is_progress) } else { None };
    ends.map(|(oldest, newest)| (newest, oldest)).unzip()
}

/// What the table does not show is left to fill in.
fn by_word(status: &Clues) -> Marks {
    let is = |value: Option<&String>| match value {
        None => format!("{} = {FILL_IN}", status.sql()),
        Some(number) if status.is_integer() => format!("{} = {number}", status.sql()),
        Some(word) => format!("{} = {}", status.sql(), escape_literal(word).trim_start()),
    };
    let counts: Vec<String> = status.counts.iter().map(|(value, count)| format!("{value} in {count} rows")).collect();
    let evidence =
        format!("the column is {}", if counts.is_empty() { "set in no row".to_owned() } else { counts.join(", ") });
    if status.is_integer() {
        let (waiting, sent) = numbers(status);
        let caveat = Some(format!("{evidence}, and only your poller knows what these numbers mean"));
        return Marks { pending: is(waiting), on_sent: vec![is(sent)], caveat, ..Marks::default() };
    }
    let waiting = status.default.as_ref().or_else(|| at_stage(guesses::WAITING, status.words.iter(), String::as_str));
    let word = |stage| at_stage(stage, status.words.iter().filter(|word| Some(*word) != waiting), String::as_str);
    let sent = word(guesses::SENT);
    let is_claim = |word: &&String| {
        Some(*word) != waiting
            && [guesses::CLAIMED, guesses::RETRYING].iter().any(|stage| guesses::is_at_stage(stage, word))
    };
    let unsent = waiting.into_iter().chain(status.words.iter().filter(is_claim));
    let unsent: Vec<String> = unsent.map(|word| escape_literal(word).trim_start().to_owned()).collect();
    let has_claims = waiting.is_some() && unsent.len() > 1;
    Marks {
        pending: if has_claims { format!("{} in ({})", status.sql(), unsent.join(", ")) } else { is(waiting) },
        has_claims,
        on_sent: vec![is(sent)],
        on_parked: word(guesses::FAILED).map(|word| is(Some(word))).into_iter().collect(),
        caveat: waiting.and(sent).is_none().then_some(evidence),
        ..Marks::default()
    }
}
