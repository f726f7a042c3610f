//! Where a table suggests that its mapping is not what its poller did.

use super::guesses::{self, Clues, at_stage, find_all};
use super::proposal::{self, setting};
use crate::error::Error;
use crate::mapping::{Block, ColumnNames, Layout, Role, StatusWords};

pub(crate) struct Mapping<'a> {
    pub(crate) layout: &'a Layout,
    pub(crate) block: &'a Block,
    pub(crate) names: &'a ColumnNames,
    /// One for each column.
    pub(crate) clues: &'a [Clues],
}

struct Unused<'a> {
    name: &'a str,
    /// What it may be for, in words.
    harm: &'static str,
    /// What maps it in a block.
    line: Option<String>,
}

fn warning(problem: String, fix: String) -> Error {
    Error::settings(problem).with_hint(fix)
}

impl Mapping<'_> {
    fn column(&self, role: Role) -> Option<&Clues> {
        self.clues.get(self.layout.index_of(role)?)
    }

    fn is_given(&self, role: Role) -> bool {
        self.block.roles.contains_key(&role) || self.names.contains_key(&role)
    }

    fn is_unused(&self, clues: &Clues) -> bool {
        !self.block.mentions(&clues.column.name)
            && !self.block.ignore.contains(&clues.column.name)
            && self.layout.sent_indexes().all(|index| self.clues[index].column != clues.column)
    }

    /// The columns that look as if they belonged in the record, and that nothing maps.
    fn unused(&self) -> Vec<Unused<'_>> {
        let mut all: Vec<Unused<'_>> = Vec::new();
        let mut note = |names, fits: &dyn Fn(&Clues, bool) -> bool, harm, line: &dyn Fn(&Clues) -> Option<String>| {
            for (clues, is_sure) in find_all(names, self.clues, |clues| self.is_unused(clues)) {
                let name = clues.column.name.as_str();
                if fits(clues, is_sure) && all.iter().all(|earlier| earlier.name != name) {
                    all.push(Unused { name, harm, line: line(clues) });
                }
            }
        };
        if !self.is_given(Role::Key) && !self.is_given(Role::PartitionKey) && self.column(Role::PartitionKey).is_none()
        {
            // A key that is another for each event keeps no order.
            let is_key_unique = self.column(Role::Key).is_none_or(|key| {
                key.column.name == "dedup_key" || self.layout.slot(Role::Key) == self.layout.slot(Role::Id)
            });
            let harm = "may be the key, without which events lose their order";
            let line = |key| move |clues: &Clues| Some(setting(key, &proposal::key_sql(clues)));
            note(guesses::KEY, &|clues, _| is_key_unique && clues.may_be_key(), harm, &line("key"));
            note(guesses::PARTITION_KEY, &|_, _| true, harm, &line("partition_key"));
        }
        if self.block.partition.is_none() {
            let line = |clues: &Clues| Some(setting("partition", &clues.sql()));
            note(guesses::PARTITION, &|clues, is_sure| is_sure && clues.is_integer(), "may be the partition", &line);
        }
        if self.layout.slot(Role::Headers).is_none() && !self.is_given(Role::Headers) {
            let line = |clues: &Clues| Some(setting("headers", &proposal::headers_sql(clues)));
            note(guesses::HEADERS, &|clues, _| clues.may_be_headers(), "may be the headers", &line);
        }
        if self.column(Role::NotBefore).is_none() && !self.block.roles.contains_key(&Role::NotBefore) {
            let harm = "may say when a row is due, and without not_before the relay sends each row at its commit";
            let line = |clues: &Clues| Some(setting("not_before", &clues.sql()));
            note(guesses::DUE, &|clues, _| clues.may_be_not_before(), harm, &line);
            let harm = "may say when a row is due, but the relay sends each row at its commit, since not_before takes \
                only a timestamptz or a timestamp";
            note(guesses::DUE, &|clues, _| clues.is_time() || clues.is_integer(), harm, &|_| None);
        }
        all
    }

    /// The refusal of a table with such columns. `table` is its name, as in the settings. Debezium's router ignores them too.
    pub(crate) fn unused_columns(&self, table: &str, has_block: bool) -> Option<Error> {
        let unused = self.unused();
        if unused.is_empty() || self.layout.routing.is_some() {
            return None;
        }
        let harms: Vec<String> =
            unused.iter().map(|Unused { name, harm, .. }| format!("column {name:?} {harm}")).collect();
        let mut lines: Vec<&str> = unused.iter().filter_map(|column| column.line.as_deref()).collect();
        // Of the columns that could have one role, the likeliest comes first.
        lines.dedup_by_key(|line| line.split(' ').next());
        let names = self.block.ignore.iter().map(String::as_str).chain(unused.iter().map(|column| column.name));
        let ignore = toml::Value::Array(names.map(toml::Value::from).collect());
        let mut hint = if has_block {
            "Say whether to use them, in the table's [[table]] block.".to_owned()
        } else {
            format!(
                "Say whether to use them, in a [[table]] block at the end of the settings:\n[[table]]\n{}",
                setting("name", table)
            )
        };
        if !lines.is_empty() {
            hint += &format!("\nTo use what the table has, add:\n{}", lines.join("\n"));
        }
        hint += &format!("\nTo send the events without regard to those columns, add:\nignore = {ignore}");
        Some(warning(
            format!("the table has columns that would be left out of its records: {}", harms.join("; ")),
            hint,
        ))
    }

    /// Each is worth a warning, and none is certain.
    pub(crate) fn warnings(&self) -> Vec<Error> {
        let mut warnings: Vec<Error> = self.shared_default().into_iter().collect();
        warnings.extend(self.likelier_topic());
        warnings.extend(self.missing_id());
        if let Some(name) = self.names.get(&Role::NotBefore).filter(|name| !name.is_empty())
            && self.column(Role::NotBefore).is_none()
            && !self.block.roles.contains_key(&Role::NotBefore)
        {
            warnings.push(warning(
                format!(
                    "the table has no column {name:?}, which outbox.columns.not_before names, so each row is sent at \
                     its commit"
                ),
                r#"If that is meant, set not_before = "null" in its [[table]] block."#.to_owned(),
            ));
        }
        if !self.layout.has_status()
            && !self.block.tells_status()
            && let Some(marks) = proposal::marks(self.clues)
        {
            warnings.push(warning(
                format!(
                    "the relay will not update rows when they are sent, so a poller that selects those where {} \
                     would send them again",
                    marks.pending
                ),
                "To have the relay update them, set pending and on_sent in the table's [[table]] block. \
                 `outbox-relay preview` proposes them."
                    .to_owned(),
            ));
        }
        warnings
    }

    /// A column such as `aggregatetype` is recognised as the topic even where another plainly names it.
    fn likelier_topic(&self) -> Option<Error> {
        let taken = &self.column(Role::Topic)?.column.name;
        if taken == Role::Topic.setting() || self.is_given(Role::Topic) || self.layout.routing.is_some() {
            return None;
        }
        let (likelier, _) = guesses::find(guesses::SURE_TOPIC, self.clues, |clues| self.is_unused(clues))?;
        Some(warning(
            format!(
                "the relay takes the topic from column {taken:?}, though column {:?} may be the one that names the \
                 topic",
                likelier.column.name
            ),
            format!("To use that column, set {} in its [[table]] block.", setting("topic", &likelier.sql())),
        ))
    }

    fn missing_id(&self) -> Option<Error> {
        if self.layout.slot(Role::Id).is_some() || self.is_given(Role::Id) {
            return None;
        }
        let example = guesses::find_id(self.clues).map(|(id, _)| format!(", as in {}", setting("id", &id.sql())));
        Some(warning(
            "its records will have no `id` header, so consumers cannot recognise a duplicate by one, and `find` can \
             search only by key"
                .to_owned(),
            format!(
                "In the table's [[table]] block, set id to a column that differs for each event{}. If you want no id, \
                 set id = \"null\".",
                example.unwrap_or_default()
            ),
        ))
    }

    fn shared_default(&self) -> Option<Error> {
        let role = if self.layout.slot(Role::PartitionKey).is_some() { Role::PartitionKey } else { Role::Key };
        let clues = self.column(role)?;
        let default = postgres_protocol::escape::escape_literal(clues.default.as_ref()?);
        Some(warning(
            format!(
                "column {:?} has the default {default}, and all rows that keep it go to one partition",
                clues.column.name
            ),
            format!("Set {} in its [[table]] block.", setting(role.setting(), &proposal::key_sql(clues))),
        ))
    }

    /// The words in its status column that mean nothing to the relay, if that goes by `words`.
    pub(crate) fn strange_words(&self, words: &StatusWords) -> Option<Error> {
        if self.block.pending.is_some() {
            return None;
        }
        let status = self.column(Role::Status)?;
        let marks = [&self.block.on_sent, &self.block.on_parked];
        let has_meaning = |word: &String| {
            [&words.pending, &words.dispatched, &words.failed].contains(&word)
                || marks.iter().copied().flatten().any(|mark| mark.strings().any(|own| own == word))
        };
        let strange = status.words.iter().filter(|word| !has_meaning(word));
        let waiting = status
            .default
            .as_ref()
            .filter(|word| !has_meaning(word))
            .or_else(|| at_stage(guesses::WAITING, strange.clone(), String::as_str));
        let listed: Vec<String> = strange.clone().map(|word| format!("{word:?}")).collect();
        let stages = [
            ("pending", waiting),
            ("dispatched", at_stage(guesses::SENT, strange.clone(), String::as_str)),
            ("failed", at_stage(guesses::FAILED, strange, String::as_str)),
        ];
        let settings: Vec<String> =
            stages.iter().filter_map(|(key, word)| Some(format!("outbox.status.{key} = {:?}", (*word)?))).collect();
        let error = warning(
            format!(
                "column {:?} has status values that mean nothing to the relay: {}. Only a row that is {:?} counts as \
                 waiting",
                status.column.name,
                listed.join(", "),
                words.pending
            ),
            format!(
                "Set {}, or pending and on_sent in its [[table]] block.",
                if settings.is_empty() {
                    "the status values under [outbox.status]".to_owned()
                } else {
                    settings.join(" and ")
                }
            ),
        );
        (!listed.is_empty()).then_some(error)
    }
}
