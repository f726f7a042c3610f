//! The schema that Debezium gives a Postgres column, and the value that it makes of the column's text.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE, Engine};
use jiff::civil::DateTime;
use tokio_postgres::types::Type;

use super::connect::data::{CONNECT_DATE, CONNECT_DECIMAL, CONNECT_TIMESTAMP, Kind, Schema, Value};
use super::connect::java;
use super::{Binaries, Decimals, Times, TypeModes};
use crate::mapping::{Declared, types};
use crate::pgoutput::Column;

const VARIABLE_DECIMAL: &str = "io.debezium.data.VariableScaleDecimal";
const MICROSECONDS_A_DAY: i64 = 86_400_000_000;
/// The milliseconds that the JDBC driver has for `infinity` and `-infinity`.
const INFINITIES: [(&str, i64); 2] =
    [("infinity", 9_223_372_036_825_200_000), ("-infinity", -9_223_372_036_832_400_000)];

#[derive(Debug, Clone, Copy)]
enum Reading {
    Text,
    Boolean,
    Integer,
    Float,
    Double,
    Binary(Binaries),
    Decimal {
        scale: Option<usize>,
        mode: Decimals,
    },
    /// Units of this many microseconds since 1970.
    Count(i64),
    Zoned {
        digits: usize,
    },
}

#[derive(Debug, Clone)]
pub(super) struct Reader {
    pub(super) index: usize,
    pub(super) schema: Schema,
    reading: Reading,
}

impl Reader {
    pub(super) fn new(index: usize, column: &Column, declared: &Declared, modes: TypeModes) -> Result<Self, String> {
        let (schema, reading) = classify(column, declared, modes)
            .ok_or_else(|| format!("column {:?} has a type that the router does not support", column.name))?;
        let mut reader = Self { index, schema: Schema { is_optional: !declared.is_required, ..schema }, reading };
        let default =
            declared.default.as_deref().and_then(|expression| default_text(expression, column.type_oid, reading));
        let default = default.and_then(|text| reader.convert(&text).ok());
        reader.schema.default = default.filter(|value| !matches!(value, Value::Struct(_))).unwrap_or(Value::Null);
        Ok(reader)
    }

    /// As in Connect, a null reads as the column's default.
    pub(super) fn read(&self, row: &[Option<&[u8]>]) -> Result<Value, &'static str> {
        let text = row
            .get(self.index)
            .copied()
            .flatten()
            .map(str::from_utf8)
            .transpose()
            .map_err(|_| "a value is not UTF-8")?;
        Ok(match text.map(|text| self.convert(text)).transpose()? {
            None | Some(Value::Null) => self.schema.default.clone(),
            Some(value) => value,
        })
    }

    fn convert(&self, text: &str) -> Result<Value, &'static str> {
        let unreadable = || "a column's value is beyond the range that Debezium's encoding can hold";
        let infinity = INFINITIES.iter().find(|(word, _)| *word == text).map(|(_, number)| *number);
        Ok(match self.reading {
            Reading::Text => Value::Text(text.to_owned()),
            Reading::Boolean => Value::Boolean(matches!(text, "t" | "true")),
            Reading::Integer => Value::Integer(text.parse().map_err(|_| unreadable())?),
            Reading::Float => Value::Float(text.parse().map_err(|_| unreadable())?),
            Reading::Double => Value::Double(text.parse().map_err(|_| unreadable())?),
            Reading::Binary(mode) => {
                let bytes = types::bytes_of(types::BYTEA, text.as_bytes())?;
                match mode {
                    Binaries::Bytes => Value::Bytes(bytes.into_owned()),
                    Binaries::Base64 => Value::Text(BASE64_STANDARD.encode(bytes)),
                    Binaries::Base64UrlSafe => Value::Text(BASE64_URL_SAFE.encode(bytes)),
                    Binaries::Hex => Value::Text(hex::encode(bytes)),
                }
            }
            Reading::Decimal { scale, mode } => decimal(text, scale, mode),
            Reading::Count(unit) => Value::Integer(match infinity {
                Some(number) if unit == 1 => number.saturating_mul(1000),
                Some(number) if unit < MICROSECONDS_A_DAY => number,
                _ => microseconds(text).ok_or_else(unreadable)?.div_euclid(unit),
            }),
            Reading::Zoned { .. } if infinity.is_some() => Value::Text(text.to_owned()),
            Reading::Zoned { digits } => {
                let time = civil(text).ok_or_else(unreadable)?;
                Value::Text(format!("{time:.digits$}Z"))
            }
        })
    }
}

fn classify(column: &Column, declared: &Declared, modes: TypeModes) -> Option<(Schema, Reading)> {
    let (plain, string) = (Schema::plain, || Schema::plain("string"));
    if let Some(labels) = &declared.enum_labels {
        return Some((
            Schema { parameters: vec![("allowed", labels.clone())], ..string().named("io.debezium.data.Enum") },
            Reading::Text,
        ));
    }
    let digits = usize::try_from(column.type_modifier).unwrap_or(6).min(6);
    let is_connect = modes.times == Times::Connect;
    Some(match Type::from_oid(column.type_oid).or(declared.is_text_like.then_some(Type::TEXT))? {
        Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::INET | Type::CIDR => (string(), Reading::Text),
        Type::UUID => (string().named("io.debezium.data.Uuid"), Reading::Text),
        Type::JSON | Type::JSONB => (string().named("io.debezium.data.Json"), Reading::Text),
        Type::XML => (string().named("io.debezium.data.Xml"), Reading::Text),
        Type::BOOL => (plain("boolean"), Reading::Boolean),
        Type::INT2 => (plain("int16"), Reading::Integer),
        Type::INT4 => (plain("int32"), Reading::Integer),
        Type::INT8 => (plain("int64"), Reading::Integer),
        Type::FLOAT4 => (plain("float"), Reading::Float),
        Type::FLOAT8 => (plain("double"), Reading::Double),
        Type::BYTEA => {
            (plain(if modes.binaries == Binaries::Bytes { "bytes" } else { "string" }), Reading::Binary(modes.binaries))
        }
        Type::NUMERIC => numeric(column.type_modifier, modes.decimals)?,
        Type::DATE => (
            plain("int32").named(if is_connect { CONNECT_DATE } else { "io.debezium.time.Date" }),
            Reading::Count(MICROSECONDS_A_DAY),
        ),
        Type::TIMESTAMP if is_connect => (plain("int64").named(CONNECT_TIMESTAMP), Reading::Count(1000)),
        Type::TIMESTAMP if digits <= 3 => (plain("int64").named("io.debezium.time.Timestamp"), Reading::Count(1000)),
        Type::TIMESTAMP => (plain("int64").named("io.debezium.time.MicroTimestamp"), Reading::Count(1)),
        Type::TIMESTAMPTZ => (string().named("io.debezium.time.ZonedTimestamp"), Reading::Zoned { digits }),
        _ => return None,
    })
}

fn numeric(modifier: i32, mode: Decimals) -> Option<(Schema, Reading)> {
    // The modifier is 4 + (precision << 16 | scale), and a scale with bit 10 set is negative.
    let declared = usize::try_from(modifier.saturating_sub(4)).ok().map(|packed| (packed >> 16, packed & 0x7ff));
    let schema = match (mode, declared) {
        (_, Some((_, 1024..))) => return None,
        (Decimals::Double, _) => Schema::plain("double"),
        (Decimals::String, _) => Schema::plain("string"),
        (Decimals::Precise, Some((precision, scale))) => Schema {
            parameters: vec![("scale", scale.to_string()), ("connect.decimal.precision", precision.to_string())],
            ..Schema::plain("bytes").named(CONNECT_DECIMAL)
        },
        (Decimals::Precise, None) => {
            let fields = [("scale", "int32"), ("value", "bytes")]
                .map(|(name, kind)| (name.to_owned(), Schema::plain(kind).required()));
            Schema {
                doc: Some("Variable scaled decimal"),
                ..Schema::optional(Kind::Struct(fields.into())).named(VARIABLE_DECIMAL)
            }
        }
    };
    Some((schema, Reading::Decimal { scale: declared.map(|(_, scale)| scale), mode }))
}

fn decimal(text: &str, scale: Option<usize>, mode: Decimals) -> Value {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let special = [("NaN", "NAN"), ("Infinity", "POSITIVE_INFINITY"), ("-Infinity", "NEGATIVE_INFINITY")]
        .into_iter()
        .find(|(word, _)| *word == text);
    // A default may be written with other decimals than its column has.
    let padded = match scale.unwrap_or(fraction.len()) {
        0 => whole.to_owned(),
        scale => format!("{whole}.{fraction:0<scale$.scale$}"),
    };
    match (mode, special) {
        (Decimals::Double, _) => text.parse().map_or(Value::Null, Value::Double),
        (Decimals::String, _) => Value::Text(special.map_or(padded, |(_, name)| name.to_owned())),
        (Decimals::Precise, Some(_)) => Value::Null,
        (Decimals::Precise, None) if scale.is_some() => Value::Decimal(padded),
        (Decimals::Precise, None) => {
            // Without a declared scale, trailing zeros go.
            let fraction = fraction.trim_end_matches('0');
            Value::Struct(vec![
                Value::Integer(fraction.len() as i64),
                Value::Bytes(java::unscaled(&format!("{whole}{fraction}"))),
            ])
        }
    }
}

/// The session's zone is UTC. Years before 1 or after 9999 are not read.
fn civil(text: &str) -> Option<DateTime> {
    text.trim_end_matches("+00").parse().ok()
}

pub(super) fn microseconds(text: &str) -> Option<i64> {
    i64::try_from(civil(text)?.duration_since(jiff::civil::date(1970, 1, 1).at(0, 0, 0, 0)).as_micros()).ok()
}

/// Debezium takes a literal default at its word, and gives a computed one a placeholder.
fn default_text(expression: &str, type_oid: u32, reading: Reading) -> Option<String> {
    let name_length =
        expression.trim_start_matches('(').find(|c: char| !c.is_ascii_alphanumeric() && !matches!(c, '_' | '.'));
    let is_call =
        name_length.is_some_and(|length| length > 0 && expression.trim_start_matches('(')[length..].starts_with('('));
    let is_clock = ["current_timestamp", "current_date", "localtimestamp"]
        .iter()
        .any(|word| word.eq_ignore_ascii_case(expression));
    let placeholder = match (reading, Type::from_oid(type_oid)) {
        (Reading::Binary(_), _) => return None,
        _ if expression.starts_with("NULL::") => return None,
        (_, Some(Type::UUID)) => "00000000-0000-0000-0000-000000000000",
        (_, Some(Type::JSON | Type::JSONB)) => "{}",
        (Reading::Text | Reading::Boolean, _) => "",
        (Reading::Count(_) | Reading::Zoned { .. }, _) => "1970-01-01",
        (Reading::Integer, _) => "0",
        _ => "0.0",
    };
    if is_call || is_clock {
        return Some(placeholder.to_owned());
    }
    let Some((_, quoted)) = expression.split_once('\'') else { return Some(expression.to_owned()) };
    let literal = quoted.replace("''", "\0");
    Some(literal.split('\'').next()?.replace('\0', "'"))
}
