//! The log on stderr, as text for people or as JSON for collectors.

use std::fmt;
use std::io;

use serde_json::json;
use tracing::field::Field;
use tracing::{Event, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::{self, Format, Json, JsonFields, Writer};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormattedFields};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;

use crate::config::ProcessSettings;
use crate::error::{is_unprintable, printable};

/// These are for searching. The sentence says the same, so the text leaves them out.
const JSON_ONLY_FIELDS: [&str; 4] = ["topic", "event_id", "table", "lsn"];

/// `database` is that of the whole process. In a fleet, a line's span names it instead.
pub(super) fn start(settings: &ProcessSettings, database: Option<&str>, has_colour: bool) {
    let layer = tracing_subscriber::fmt::layer().log_internal_errors(false).with_writer(io::stderr);
    let layer = if settings.json_logs {
        let plain =
            format::json().with_target(false).flatten_event(true).with_current_span(false).with_span_list(false);
        let own_fields = database.map(|name| json!({ "database": name }).to_string());
        layer.fmt_fields(JsonFields::new()).event_format(JsonLine { plain, own_fields }).boxed()
    } else {
        layer.with_target(false).fmt_fields(format::debug_fn(text_field)).with_ansi(has_colour).boxed()
    };
    // Only our own lines: other crates log statements and their parameters.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), settings.log_level);
    drop(tracing_subscriber::registry().with(layer.with_filter(ours)).try_init());
}

fn text_field(line: &mut Writer<'_>, field: &Field, value: &dyn fmt::Debug) -> fmt::Result {
    let value = printable(&format!("{value:?}"));
    match field.name() {
        "message" => line.write_str(&value),
        "database" => write!(line, "database={value}"),
        name if JSON_ONLY_FIELDS.contains(&name) => Ok(()),
        name => write!(line, " {name}={value}"),
    }
}

/// The usual JSON, with the database as a member of the line itself.
struct JsonLine {
    plain: Format<Json>,
    /// A JSON object, for a line that is in no span.
    own_fields: Option<String>,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> FormatEvent<S, JsonFields> for JsonLine {
    fn format_event(
        &self,
        context: &FmtContext<'_, S, JsonFields>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut line = String::new();
        self.plain.format_event(context, Writer::new(&mut line), event)?;
        let root = context.event_scope().and_then(Iterator::last);
        let of_span =
            root.and_then(|span| Some(span.extensions().get::<FormattedFields<JsonFields>>()?.fields.clone()));
        let members = of_span.as_ref().or(self.own_fields.as_ref()).and_then(|object| object.strip_prefix('{'));
        if let Some((start, members)) = line.trim_end().strip_suffix('}').zip(members.filter(|rest| *rest != "}")) {
            line = format!("{start},{members}\n");
        }
        writer.write_str(&with_unicode_escapes(&line))
    }
}

/// The same JSON. Its serialiser escapes only what lies below U+0020, and the rest can occur only within a string.
pub(super) fn with_unicode_escapes(json: &str) -> String {
    let mut result = String::with_capacity(json.len());
    for character in json.chars() {
        if character >= ' ' && is_unprintable(character) {
            result += &format!("\\u{:04x}", u32::from(character));
        } else {
            result.push(character);
        }
    }
    result
}
