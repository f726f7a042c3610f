//! `outbox.tables`: the connector's tables, less those that are there only for Debezium's sake.

use super::document::Document;
use super::heartbeat::Heartbeat;
use super::input::options::Options;
use super::input::patterns::{self, ANY_TEXT};
use super::input::references::is_reference;
use super::transforms::chain::Chain;
use super::transforms::forecast::{Fate, fate};
use super::transforms::step::{Predicate, Step, Test};
use crate::config::TableName;

/// Each is `schema.name`, without quotes.
#[derive(Default)]
pub(super) struct Named {
    pub(super) outboxes: Vec<String>,
    pub(super) heartbeats: Vec<String>,
}

/// The names that a regular expression stands for, if it is nothing but names.
pub(super) fn plain_names(pattern: &str) -> Option<Vec<String>> {
    let plain = pattern.trim_start_matches('^').trim_end_matches('$').replace(r"\.", ".").replace("[.]", ".");
    let names = match plain.split_once('(').and_then(|(start, rest)| Some((start, rest.split_once(')')?))) {
        Some((start, (choices, end))) => {
            choices.trim_start_matches("?:").split('|').map(|choice| format!("{start}{choice}{end}")).collect()
        }
        None => plain.split('|').map(str::to_owned).collect::<Vec<_>>(),
    };
    // Of two dots, either may be the one between the schema and the table.
    let is_name =
        |name: &String| name.matches('.').count() == 1 && !name.contains(|sign| r"\*+?()[]{}|^$".contains(sign));
    names.iter().all(is_name).then_some(names)
}

pub(super) fn sql_name(table: &str) -> String {
    let (schema, name) = table.split_once('.').unwrap_or_default();
    TableName { schema: Some(schema.to_owned()), name: name.to_owned() }.to_string()
}

/// The lists that include and exclude tables or schemas. Debezium 2 ignores their old names, and brought `topic.prefix`.
fn lists(connector: &mut Options, kind: &str, reads_old_names: bool, document: &mut Document) -> [Vec<String>; 2] {
    let lists = [("include.list", "whitelist"), ("exclude.list", "blacklist")].map(|(name, old_name)| {
        let [name, old_name] = [name, old_name].map(|name| format!("{kind}.{name}"));
        let [list, old_list] = [&name, &old_name].map(|name| connector.take_list(name));
        if list.is_empty() && !old_list.is_empty() && !reads_old_names {
            document.refuse(&old_name, format!("with topic.prefix, Debezium ignores it; remove it, or call it {name}"));
        }
        if list.is_empty() { old_list } else { list }
    });
    if lists.iter().all(|list| !list.is_empty()) {
        document.refuse(&format!("{kind}.exclude.list"), format!("Debezium does not take it with {kind}.include.list"));
    }
    lists
}

/// The list of tables, and the steps that stand for the other lists.
fn read_lists(connector: &mut Options, reads_old_names: bool, document: &mut Document) -> (Vec<String>, Vec<Step>) {
    let [tables, excluded_tables] = lists(connector, "table", reads_old_names, document);
    let [schemas, excluded_schemas] = lists(connector, "schema", reads_old_names, document);
    let signals = connector.take_list("signal.data.collection");
    // One that has a placeholder stays in, and `init` refuses it for its columns.
    let signals = signals.iter().filter(|name| !is_reference(name)).map(|name| regex_lite::escape(name)).collect();
    let limits = [
        ("table.exclude.list", excluded_tables, Test::Table as fn(String) -> Test, false),
        ("signal.data.collection", signals, Test::Table, false),
        ("schema.exclude.list", excluded_schemas, Test::Schema, false),
        ("schema.include.list", schemas, Test::Schema, true),
    ];
    let mut steps = Vec::new();
    for (option, list, test, is_negated) in limits.into_iter().filter(|(_, list, ..)| !list.is_empty()) {
        // The groups keep one pattern's flags from the next.
        let groups: Vec<String> = list.iter().map(|pattern| format!("(?i:{pattern})")).collect();
        let checked = list.iter().try_for_each(|pattern| patterns::check_filled(pattern));
        match checked.and_then(|()| Predicate::new(test(groups.join("|")), is_negated)) {
            Ok(predicate) => steps.push(Step::dropping([predicate])),
            Err(problem) => document.refuse(option, problem),
        }
    }
    (tables, steps)
}

pub(super) fn import(
    connector: &mut Options,
    chain: &mut Chain,
    topic_prefix: &str,
    reads_old_names: bool,
    heartbeat: &Heartbeat,
    document: &mut Document,
) -> Named {
    let (mut list, limits) = read_lists(connector, reads_old_names, document);
    let limit_count = limits.len();
    chain.before.splice(..0, limits);
    if list.iter().any(|entry| is_reference(entry)) {
        reaches_router(chain, fate(chain, topic_prefix, &ANY_TEXT.to_string()), "a table", document);
        document.comment("A regular expression among the tables must start with ^.");
        document.leave_to_fill_in("tables");
        return Named::default();
    } else if list.is_empty() {
        document
            .warn("the connector lists no tables, so every table counts as an outbox. Name yours in outbox.tables.");
        list.push(r".*\..*".to_owned());
    }
    let names: Vec<String> = list.iter().flat_map(|entry| plain_names(entry).unwrap_or_default()).collect();
    list.retain(|entry| plain_names(entry).is_none());
    // Debezium replaces other characters in a topic.
    if list.is_empty()
        && names.iter().flat_map(|name| name.chars()).all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
    {
        chain.test_tables_in_place_of(topic_prefix);
    }
    let mut named = Named::default();
    for name in &names {
        let fate = fate(chain, topic_prefix, name);
        let is_heartbeat = match fate {
            Fate::Routed | Fate::Unknown => names.len() + list.len() > 1 && heartbeat.only_beats_in(name),
            Fate::Dropped | Fate::Unrouted => heartbeat.is_table(name),
        };
        if is_heartbeat {
            document
                .comment(&format!("{name} is left out: it is Debezium's heartbeat table, and the relay needs none."));
            named.heartbeats.push(name.clone());
        } else if fate == Fate::Dropped {
            document.comment(&format!(
                "{name} is left out: it is the signal table, or the connector's lists or filters drop its rows."
            ));
        } else if reaches_router(chain, fate, name, document) {
            named.outboxes.push(name.clone());
        }
    }
    for pattern in &list {
        match patterns::check(pattern) {
            Ok(()) => {
                let fate = fate(chain, topic_prefix, &patterns::known_parts(pattern));
                reaches_router(chain, fate, &format!("a table that matches {pattern}"), document);
            }
            Err(problem) => document.refuse("table.include.list", problem),
        }
    }
    if list.is_empty() {
        // The lists ignore case, so they have said all that they can of tables that are named.
        chain.before.drain(..limit_count);
        // They all reach the router, unless a later filter counts on its predicate.
        if chain.after.iter().all(|step| step.kind != "drop") {
            chain.router_predicate = None;
        }
        if named.outboxes.is_empty() {
            document.refuse("table.include.list", "none of its tables reaches the router");
        }
    }
    // The anchor tells a regular expression from a name with `*`.
    let patterns = list.iter().map(|pattern| format!("^{}", pattern.trim_start_matches('^')));
    document.set("tables", named.outboxes.iter().map(|name| sql_name(name)).chain(patterns).collect::<Vec<_>>());
    named
}

/// Refuses if Debezium may send the table's plain change events.
fn reaches_router(chain: &Chain, fate: Fate, table: &str, document: &mut Document) -> bool {
    let option = format!("{}predicate", chain.router_prefix);
    let why = "from the outbox router, so Debezium sends its plain change events, which the relay cannot send";
    match fate {
        Fate::Unrouted => document.refuse(&option, format!("the predicate keeps {table} {why}")),
        Fate::Unknown => document.refuse(
            &option,
            format!(
                "the predicate may keep {table} {why}; name each table as it is spelt, and fill in any placeholder"
            ),
        ),
        Fate::Routed | Fate::Dropped => {}
    }
    fate == Fate::Routed
}
