//! A connector with no router, whose transforms flatten the row and take the topic and the key from its columns. Its bytes
//! follow other rules than ours, so it is refused, with the `[[table]]` block that comes closest.

use postgres_protocol::escape::escape_literal;

use super::input::options::Options;
use super::tables::{plain_names, sql_name};
use super::transforms::chain::{Given, ROUTER_CLASS};
use crate::error::{Error, printable};
use crate::mapping::advice::proposal::setting;
use crate::mapping::column_sql;

#[derive(Default)]
struct Sketch {
    topic: Option<String>,
    key_fields: Vec<String>,
    is_key_bare: bool,
    value_field: Option<String>,
    kept_fields: Vec<String>,
    dropped_fields: Vec<String>,
    /// Each is a header's name and its SQL.
    headers: Vec<(String, String)>,
    only: Option<String>,
}

fn literal(text: &str) -> String {
    escape_literal(text).trim_start().to_owned()
}

/// The column that a field's path ends in.
fn column(field: &str) -> String {
    column_sql(field.rsplit('.').next().unwrap_or_default())
}

fn object(fields: &[String]) -> String {
    let members: Vec<String> = fields.iter().map(|field| format!("{}, {}", literal(field), column(field))).collect();
    format!("json_build_object({})", members.join(", "))
}

impl Sketch {
    fn follow(&mut self, Given { class, mut options, .. }: Given, topic: &str) {
        let field = options.take("field").or_else(|| options.take("field.name"));
        let mut either = |names: [&str; 2]| names.iter().flat_map(|name| options.take_list(name)).collect::<Vec<_>>();
        match class.rsplit('.').next().unwrap_or_default() {
            "ExtractTopic$Value" => self.topic = field.as_deref().map(column),
            "ExtractNewRecordState" => {
                self.topic = options.take("route.by.field").as_deref().map(column).or(self.topic.take())
            }
            "RegexRouter" | "ByLogicalTableRouter" if self.topic.is_none() => {
                let parts = [
                    either(["regex", "topic.regex"]).join(","),
                    either(["replacement", "topic.replacement"]).join(","),
                ];
                let rule = crate::mapping::debezium::TopicRule::new(&parts[0], &parts[1]);
                self.topic = rule.ok().map(|rule| literal(&rule.apply(topic)));
            }
            "ValueToKey" => self.key_fields = options.take_list("fields"),
            "ExtractField$Key" => {
                self.key_fields = field.into_iter().collect();
                self.is_key_bare = true;
            }
            "ExtractField$Value" => self.value_field = field.filter(|field| field != "after"),
            "ReplaceField$Value" => {
                self.kept_fields.extend(either(["include", "whitelist"]));
                self.dropped_fields.extend(either(["exclude", "blacklist"]));
            }
            "HeaderFrom$Value" => {
                let fields = options.take_list("fields");
                self.headers
                    .extend(options.take_list("headers").into_iter().zip(fields.iter().map(|field| column(field))));
                if options.get("operation") == Some("move") {
                    self.dropped_fields.extend(fields);
                }
            }
            "InsertHeader" => {
                self.headers.extend(options.take("header").zip(options.get("value.literal").map(literal)))
            }
            "Filter$Value" if options.get("filter.type") == Some("include") => {
                let path = options
                    .get("filter.condition")
                    .filter(|path| path.chars().all(|c| c.is_alphanumeric() || "$._".contains(c)));
                self.only = path.map(|path| format!("{} is not null", column(path)));
            }
            _ => {}
        }
    }

    fn block(self, table: &str, topic: &str) -> Vec<String> {
        let key = match self.key_fields.as_slice() {
            [field] if self.is_key_bare => column(field),
            [] => object(&["id".to_owned()]),
            fields => object(fields),
        };
        let value = match (&self.value_field, self.kept_fields.as_slice()) {
            (Some(field), _) => column(field),
            (None, []) => {
                let dropped: String =
                    self.dropped_fields.iter().map(|field| format!(" - {}", literal(field))).collect();
                format!("to_jsonb({}){dropped}", column(table))
            }
            (None, fields) => object(fields),
        };
        let topic = self.topic.unwrap_or_else(|| literal(topic));
        let mut lines = vec!["[[table]]".to_owned(), setting("name", &sql_name(table))];
        lines.extend([("topic", topic), ("key", key), ("value", value)].map(|(key, sql)| setting(key, &sql)));
        lines.extend(
            self.headers
                .iter()
                .map(|(name, sql)| setting(&format!("header.{}", toml::Value::from(name.as_str())), sql)),
        );
        lines.extend(self.only.map(|only| setting("only", &only)));
        lines
    }
}

pub(super) fn refusal(transforms: Vec<Given>, connector: &mut Options, topic_prefix: &str) -> Error {
    let listed = ["table.include.list", "table.whitelist"].iter().flat_map(|option| connector.take_list(option)).next();
    let table =
        listed.and_then(|entry| plain_names(&entry)?.into_iter().next()).unwrap_or_else(|| "public.outbox".to_owned());
    let topic = format!("{topic_prefix}.{table}");
    let mut sketch = Sketch::default();
    for transform in transforms {
        sketch.follow(transform, &topic);
    }
    let block: Vec<String> = sketch.block(&table, &topic).iter().map(|line| printable(line)).collect();
    Error::settings(format!(
        "transforms: the connector has no {ROUTER_CLASS}, so the relay would not send the same bytes"
    ))
    .with_hint(format!(
        "This [[table]] block comes closest, but its JSON has Postgres's spacing and time formats. Try the block \
         with `outbox-relay preview`, and compare with `outbox-relay verify`.\n\n{}",
        block.join("\n")
    ))
}
