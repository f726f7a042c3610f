//! One `[[router.transform]]` block in the making.

use toml::Value;

use crate::admin::import_debezium::document::Document;
use crate::admin::import_debezium::input::options::{FLAG, Options};
use crate::admin::import_debezium::input::patterns;
use crate::admin::import_debezium::input::references::{UNFILLED, filled, is_reference};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::admin::import_debezium) enum Test {
    Topic(String),
    /// Of `schema.name`, whatever has become of the topic.
    Table(String),
    Schema(String),
    Header(String),
    Tombstone,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::admin::import_debezium) struct Predicate {
    pub(in crate::admin::import_debezium) test: Test,
    pub(in crate::admin::import_debezium) is_negated: bool,
}

impl Predicate {
    /// The one that a transform's options name, among the connector's `all`.
    pub(in crate::admin::import_debezium) fn read(
        options: &mut Options,
        all: &Options,
    ) -> Result<Option<Self>, String> {
        let is_negated = options.take_choice("negate", &FLAG)?.unwrap_or(false);
        let Some(name) = options.take("predicate") else { return Ok(None) };
        let option = |option: &str| {
            all.get(&format!("{name}.{option}")).ok_or_else(|| format!("predicates.{name}.{option} is not set"))
        };
        let test = match option("type")?.trim_start_matches("org.apache.kafka.connect.transforms.predicates.") {
            "TopicNameMatches" => Test::Topic(option("pattern")?.to_owned()),
            "HasHeaderKey" => Test::Header(header(option("name")?.to_owned())?),
            "RecordIsTombstone" => Test::Tombstone,
            class => return Err(format!("the relay has Connect's three predicates, and not {class}")),
        };
        Self::new(test, is_negated).map(Some)
    }

    pub(in crate::admin::import_debezium) fn new(test: Test, is_negated: bool) -> Result<Self, String> {
        if let Test::Topic(pattern) | Test::Table(pattern) | Test::Schema(pattern) = &test {
            patterns::check(&filled(pattern, 'x'))?;
        }
        Ok(Self { test, is_negated })
    }

    pub(in crate::admin::import_debezium) fn negated(&self) -> Self {
        Self { is_negated: !self.is_negated, ..self.clone() }
    }

    fn write(&self, document: &mut Document) {
        let (key, value): (_, Value) = match &self.test {
            Test::Topic(pattern) => ("if_topic", pattern.as_str().into()),
            Test::Table(pattern) => ("if_table", pattern.as_str().into()),
            Test::Schema(pattern) => ("if_schema", pattern.as_str().into()),
            Test::Header(name) => ("if_header", name.as_str().into()),
            Test::Tombstone => ("if_tombstone", true.into()),
        };
        if value.as_str().is_some_and(is_reference) {
            document.refuse("a predicate, a filter or a list of schemas or tables", UNFILLED);
        }
        document.set_as_it_is(key, value);
        document.set_some("negate", self.is_negated.then_some(true));
    }
}

/// A header that a transform or a predicate reads.
pub(in crate::admin::import_debezium) fn header(name: String) -> Result<String, String> {
    if name.starts_with("__debezium") {
        Err("the relay writes none of Debezium's own headers (__debezium.*), so a transform cannot read one".into())
    } else {
        Ok(name)
    }
}

pub(in crate::admin::import_debezium) type Keys = Vec<(&'static str, Value)>;

#[derive(Debug, Clone)]
pub(in crate::admin::import_debezium) struct Step {
    pub(in crate::admin::import_debezium) kind: &'static str,
    pub(in crate::admin::import_debezium) settings: Keys,
    /// All must hold. If there are several, none is negated.
    pub(in crate::admin::import_debezium) predicates: Vec<Predicate>,
}

impl Step {
    pub(in crate::admin::import_debezium) fn dropping(predicates: impl IntoIterator<Item = Predicate>) -> Self {
        Self { kind: "drop", settings: Vec::new(), predicates: predicates.into_iter().collect() }
    }

    pub(in crate::admin::import_debezium) fn renames(&self) -> bool {
        self.kind.starts_with("rename")
    }

    pub(in crate::admin::import_debezium) fn write(&self, is_before_routing: bool, document: &mut Document) {
        document.block("router.transform");
        document.set_as_it_is("type", self.kind);
        for (key, value) in &self.settings {
            document.set_as_it_is(key, value.clone());
        }
        for predicate in &self.predicates {
            predicate.write(document);
        }
        document.set_some("before_routing", is_before_routing.then_some(true));
    }
}
