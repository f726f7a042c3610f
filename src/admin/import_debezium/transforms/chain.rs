//! A connector's transforms, as `[[router.transform]]` blocks on either side of its router.

use toml::Value;

use super::filters;
use super::step::{Keys, Predicate, Step, Test, header};
use crate::admin::import_debezium::document::Document;
use crate::admin::import_debezium::input::options::Options;
use crate::admin::import_debezium::input::patterns;
use crate::admin::import_debezium::input::references::{self, UNFILLED, has_group, is_reference};
use crate::mapping::debezium::TopicRule;

pub(in crate::admin::import_debezium) const ROUTER_CLASS: &str = "io.debezium.transforms.outbox.EventRouter";

/// A transform as the connector has it.
pub(in crate::admin::import_debezium) struct Given {
    /// What its options' names start with.
    pub(in crate::admin::import_debezium) prefix: String,
    pub(in crate::admin::import_debezium) class: String,
    pub(in crate::admin::import_debezium) options: Options,
}

#[derive(Default)]
pub(in crate::admin::import_debezium) struct Chain {
    pub(in crate::admin::import_debezium) router_prefix: String,
    pub(in crate::admin::import_debezium) router: Options,
    pub(in crate::admin::import_debezium) router_predicate: Option<Predicate>,
    pub(in crate::admin::import_debezium) before: Vec<Step>,
    pub(in crate::admin::import_debezium) after: Vec<Step>,
    /// The option of a transform that also renames the change event's schema, after which an envelope's is named.
    pub(in crate::admin::import_debezium) renames_schema: Option<String>,
}

pub(in crate::admin::import_debezium) fn take_all(connector: &mut Options) -> Vec<Given> {
    let names = connector.take_list("transforms");
    let take = |name: String| {
        let prefix = format!("transforms.{name}.");
        let mut options = connector.take_under(&prefix);
        Given { class: options.take("type").unwrap_or_default(), prefix, options }
    };
    let transforms = names.into_iter().map(take).collect();
    // Connect ignores a transform that is not in the list.
    connector.take_under("transforms.");
    transforms
}

impl Chain {
    pub(in crate::admin::import_debezium) fn read(
        transforms: Vec<Given>,
        connector: &mut Options,
        document: &mut Document,
    ) -> Self {
        let mut chain = Self::default();
        let predicates = connector.take_under("predicates.");
        for Given { prefix, class, mut options } in transforms {
            let is_routed = !chain.router_prefix.is_empty();
            let predicate = Predicate::read(&mut options, &predicates).unwrap_or_else(|problem| {
                document.refuse(&format!("{prefix}predicate"), problem);
                None
            });
            if class == ROUTER_CLASS && !is_routed {
                chain = Self { router_prefix: prefix, router: options, router_predicate: predicate, ..chain };
                continue;
            }
            if class.contains("Logical") {
                chain.renames_schema = Some(format!("{prefix}type"));
            }
            match steps(&class, &mut options, predicate, is_routed) {
                Ok(steps) => {
                    if is_routed { &mut chain.after } else { &mut chain.before }.extend(steps);
                    connector.restore_under(&prefix, options);
                }
                Err(problem) => document.refuse(&format!("{prefix}type"), format!("{class}: {problem}")),
            }
        }
        chain
    }

    /// Makes a test of the table out of each test of the first topic that starts with the same placeholder as it.
    pub(in crate::admin::import_debezium) fn test_tables_in_place_of(&mut self, topic_prefix: &str) {
        let first_rename = self.before.iter().position(Step::renames);
        let steps = self.before.iter_mut().take(first_rename.map_or(usize::MAX, |index| index + 1));
        let routers = self.router_predicate.iter_mut().take(usize::from(first_rename.is_none()));
        for predicate in
            steps.filter(|step| step.predicates.len() == 1).flat_map(|step| &mut step.predicates).chain(routers)
        {
            if let Test::Topic(pattern) = &predicate.test
                && is_reference(topic_prefix)
                && let Some(rest) = pattern.trim_start_matches('^').strip_prefix(topic_prefix)
                && let Some(table) = rest.strip_prefix(r"\.").or(rest.strip_prefix('.'))
                && table.starts_with(|first: char| first.is_ascii_alphanumeric() || "_(".contains(first))
                && !patterns::has_branches(table)
            {
                predicate.test = Test::Table(table.to_owned());
            }
        }
    }

    /// Whether a step depends on the topic that change events have before they are routed.
    pub(in crate::admin::import_debezium) fn reads_topic_prefix(&self) -> bool {
        let mut predicates = self.before.iter().flat_map(|step| &step.predicates).chain(&self.router_predicate);
        predicates.any(|predicate| matches!(predicate.test, Test::Topic(_)))
    }

    pub(in crate::admin::import_debezium) fn write(&self, document: &mut Document) {
        let unrouted = self.router_predicate.as_ref().map(|predicate| Step::dropping([predicate.negated()]));
        for step in self.before.iter().chain(&unrouted) {
            step.write(true, document);
        }
        for step in &self.after {
            step.write(false, document);
        }
    }
}

fn steps(
    class: &str,
    options: &mut Options,
    predicate: Option<Predicate>,
    is_routed: bool,
) -> Result<Vec<Step>, String> {
    let name = class.rsplit('.').next().unwrap_or_default();
    let is_stock = !class.contains('.')
        || ["org.apache.kafka.", "io.debezium.", "io.confluent."].iter().any(|maker| class.starts_with(maker));
    let mut required = |option: &str| options.take(option).ok_or_else(|| format!("its option {option} is not set"));
    let (kind, settings): (_, Keys) = match name {
        _ if !is_stock => return Err("this transform is a custom class, and the relay runs no Java classes".to_owned()),
        "Filter" if !class.starts_with("io.debezium.") => return Ok(vec![Step::dropping(predicate)]),
        "Filter" => return filters::scripted(options, predicate, is_routed),
        "Filter$Value" => return filters::by_path(options, predicate, is_routed),
        "InsertHeader" => (
            "insert-header",
            vec![("header", plain(required("header")?)?), ("value", literal(&required("value.literal")?)?)],
        ),
        "DropHeaders" => ("drop-headers", vec![("headers", plain_list(options.take_list("headers"))?)]),
        "HeaderFrom$Value" | "HeaderToValue" if is_routed => {
            let fields = options.take_list("fields");
            if name == "HeaderToValue" && fields.iter().any(|field| field.contains('.')) {
                return Err("the relay puts headers only in the value's top level".to_owned());
            }
            let is_move = options.take_choice("operation", &[("move", true), ("copy", false)])?.unwrap_or(false);
            let headers = options.take_list("headers").into_iter().map(header).collect::<Result<_, _>>()?;
            let kind = if name == "HeaderToValue" { "headers-to-fields" } else { "fields-to-headers" };
            (kind, vec![("fields", plain_list(fields)?), ("headers", plain_list(headers)?), ("move", is_move.into())])
        }
        "HeaderFrom$Value" | "HeaderFrom$Key" | "HeaderToValue" => {
            return Err(
                "the relay can reach only the fields of the value, after the outbox router; put the column in a \
                 header with table.fields.additional.placement instead"
                    .to_owned(),
            );
        }
        "RegexRouter" | "TopicRegexRouter" => renaming(required("regex")?, &required("replacement")?)?,
        // After the router, it would fail on a key that is no structure.
        "ByLogicalTableRouter" | "ToLogicalTopicRouter" if !is_routed => {
            let renaming = renaming(required("topic.regex")?, &required("topic.replacement")?)?;
            // The rest are about the change event's key, which the router replaces, and its schema.
            for start in ["key.", "logical.", "schema.name."] {
                options.take_under(start);
            }
            renaming
        }
        // Before the router, a record has no timestamp.
        "TimestampRouter" if is_routed => {
            let topic = options.take("topic.format").unwrap_or_else(|| "${topic}-${timestamp}".to_owned());
            let topic = references::replacement(&topic, |_| false).ok_or(UNFILLED)?;
            plain(topic.replace("${topic}", "").replace("${timestamp}", ""))?;
            (
                "rename-by-time",
                vec![
                    ("topic", topic.into()),
                    ("time", plain(options.take("timestamp.format").unwrap_or_else(|| "yyyyMMdd".to_owned()))?),
                ],
            )
        }
        _ => {
            return Err(
                "the relay has one outbox router, and transforms only for headers, topics and filters".to_owned()
            );
        }
    };
    Ok(vec![Step { kind, settings, predicates: predicate.into_iter().collect() }])
}

fn plain_list(items: Vec<String>) -> Result<Value, String> {
    items.into_iter().map(plain).collect::<Result<Vec<_>, _>>().map(Value::Array)
}

fn plain(text: String) -> Result<Value, String> {
    if is_reference(&text) { Err(UNFILLED.to_owned()) } else { Ok(text.into()) }
}

fn renaming(pattern: String, replacement: &str) -> Result<(&'static str, Keys), String> {
    let replacement = references::replacement(replacement, |name| has_group(&pattern, name)).ok_or(UNFILLED)?;
    patterns::check_filled(&pattern)?;
    TopicRule::new(&pattern, &replacement)?;
    Ok(("rename", vec![("pattern", pattern.into()), ("replacement", replacement.into())]))
}

/// Connect reads a literal as a number if it starts with one, up to the first of its delimiters.
fn literal(text: &str) -> Result<Value, String> {
    let token = text.split(['"', ',', ':', '[', ']', '{', '}']).next().unwrap_or_default().trim();
    let is_number = |number: &f64| {
        number.is_finite() && token.starts_with(|first: char| first.is_ascii_digit() || "+-".contains(first))
    };
    let is_time =
        regex_lite::Regex::new(r"^(\d{4}-\d\d-\d\d|\d\d:\d\d:\d\d\.\d{3}Z)").is_ok_and(|time| time.is_match(text));
    match (text, token.parse::<f64>().ok().filter(is_number)) {
        _ if is_reference(text) => Err(UNFILLED.to_owned()),
        ("true" | "false", _) => Ok((text == "true").into()),
        _ if text.starts_with(['[', '{']) || text == "null" => {
            Err("the relay has no literal that is a list, a map or null".to_owned())
        }
        (_, None) => Ok(text.into()),
        _ if is_time => Ok(text.into()),
        (_, Some(number)) if number.fract() != 0.0 => Ok(number.into()),
        (_, Some(number)) => match token.parse::<i64>() {
            Ok(whole) => Ok(whole.into()),
            Err(_) if number.abs() < 1e15 => Ok((number as i64).into()),
            Err(_) => Err("the relay has no literal number beyond 64 bits".to_owned()),
        },
    }
}
