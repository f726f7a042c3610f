//! Plain JSON to Avro, led by the schema. What does not fit is named by its path, and never by its value.

use std::cell::Cell;

use apache_avro::Schema;
use apache_avro::schema::{DecimalSchema, InnerDecimalSchema, RecordSchema, UuidSchema};
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time};
use serde_json::value::RawValue;

use super::binary::{write_bytes, write_items, write_long};
use super::floats::{self, Loss};
use super::strict_form::{FALLBACK, legal, original};
use super::writer_schema::{MAX_DEPTH, WriterSchema};
use crate::error::Reason;
use crate::mapping::headers::Members;

const EPOCH: Date = Date::constant(1970, 1, 1);

struct Misfit {
    /// Innermost first. Each step comes with whether the data named it, as opposed to the schema.
    path: Vec<(String, bool)>,
    cause: String,
}

fn misfit(cause: impl Into<String>) -> Misfit {
    Misfit { path: Vec::new(), cause: cause.into() }
}

impl Misfit {
    fn within(mut self, step: String) -> Self {
        self.path.push((step, false));
        self
    }

    /// For a map's key, or a member that the schema lacks.
    fn in_member(mut self, name: &str) -> Self {
        self.path.push((format!(".{}", name.chars().take(100).collect::<String>()), true));
        self
    }

    fn reason(self) -> Reason {
        let steps = self.path.iter().rev();
        let masked: String = steps.clone().map(|(step, is_data)| if *is_data { ".*" } else { step }).collect();
        let whole: String = steps.map(|(step, _)| step.as_str()).collect();
        Reason::quoting(format!("${masked} {}", self.cause), format!("${whole} {}", self.cause))
    }
}

#[derive(Clone, Copy)]
struct Writer<'a> {
    schema: &'a WriterSchema,
    depth: usize,
    /// A schema's defaults have a character for each byte, where data has base64.
    is_default: bool,
    /// How many more bytes may be looked at. Each branch of a union reads its text again.
    allowance: &'a Cell<usize>,
    /// The worst that has happened to a number.
    loss: &'a Cell<Loss>,
}

pub(super) fn write(schema: &WriterSchema, json: &[u8], out: &mut Vec<u8>) -> Result<(), Reason> {
    let json: &RawValue = serde_json::from_slice(json).map_err(|_| "the payload is not JSON")?;
    let allowance = &Cell::new(json.get().len().saturating_mul(4 * MAX_DEPTH).saturating_add(1 << 24));
    Writer { schema, depth: 0, is_default: false, allowance, loss: &Cell::new(Loss::None) }
        .write(&schema.root, json.get(), out)
        .map_err(Misfit::reason)
}

fn text(json: &str) -> Option<String> {
    serde_json::from_str(json).ok()
}

/// A number may be in quotes, as many languages write those that are long.
fn number(json: &str) -> &str {
    json.trim_matches('"')
}

fn whole(json: &str) -> Option<i64> {
    let (digits, fraction) = json.split_once('.').unwrap_or((json, ""));
    if fraction.bytes().all(|digit| digit == b'0') { digits.parse().ok() } else { None }
}

impl Writer<'_> {
    fn write(mut self, schema: &Schema, json: &str, out: &mut Vec<u8>) -> Result<(), Misfit> {
        self.depth += 1;
        let left = if self.depth > MAX_DEPTH { None } else { self.allowance.get().checked_sub(json.len() + 16) };
        self.allowance.set(left.ok_or_else(|| misfit("is nested too deeply"))?);
        let members = || serde_json::from_str::<Members<'_>>(json).map_err(|_| misfit("must be an object"));
        match self.schema.resolve(schema) {
            Schema::Record(record) => self.write_record(record, members()?.0, out),
            Schema::Union(union) => self.write_union(union.variants(), json, out),
            Schema::Map(map) => write_items(out, members()?.0.into_iter(), |out, (name, value)| {
                write_bytes(out, name.as_bytes());
                self.write(&map.types, value.get(), out).map_err(|misfit| misfit.in_member(&name))
            }),
            Schema::Array(array) => {
                let items: Vec<&RawValue> = serde_json::from_str(json).map_err(|_| misfit("must be an array"))?;
                write_items(out, items.into_iter().enumerate(), |out, (index, item)| {
                    self.write(&array.items, item.get(), out).map_err(|misfit| misfit.within(format!("[{index}]")))
                })
            }
            scalar => {
                self.write_scalar(scalar, json, out).ok_or_else(|| misfit(format!("must be {}", expected(scalar))))
            }
        }
    }

    fn write_record(
        self,
        record: &RecordSchema,
        members: Vec<(String, &RawValue)>,
        out: &mut Vec<u8>,
    ) -> Result<(), Misfit> {
        let mut given = vec![None; record.fields.len()];
        let mut stranger = None;
        for (name, value) in members {
            match record.lookup.get(&*legal(&name)).and_then(|&index| given.get_mut(index)) {
                Some(slot) => *slot = Some(value.get()),
                None => stranger = stranger.or(Some(name)),
            }
        }
        for (field, json) in record.fields.iter().zip(given) {
            let written = match (json, field.custom_attributes.get(FALLBACK)) {
                (Some(json), _) => self.write(&field.schema, json, out),
                (None, Some(default)) => Self { is_default: true, ..self }
                    .write(&field.schema, &default.to_string(), out)
                    .map_err(|_| misfit("is missing, and its default does not fit its type")),
                (None, None) => self.write(&field.schema, "null", out).map_err(|_| misfit("is missing")),
            };
            written.map_err(|misfit| misfit.within(format!(".{}", original(&field.name))))?;
        }
        // Leaving it out would lose part of the event.
        stranger.map_or(Ok(()), |name| Err(misfit("is not in the schema").in_member(&name)))
    }

    /// The first branch that fits with the least loss, or else the one that is named as in Avro's own JSON: `{"string": "a"}`.
    fn write_union(self, branches: &[Schema], json: &str, out: &mut Vec<u8>) -> Result<(), Misfit> {
        let start = out.len();
        let attempt = |writer: Writer<'_>, index: usize, json: &str, out: &mut Vec<u8>| {
            out.truncate(start);
            write_long(out, index as i64);
            writer.write(&branches[index], json, out)
        };
        let mut best: Option<(Loss, Vec<u8>)> = None;
        let mut nearest: Option<Misfit> = None;
        // A string that looks like a number is still a string, if the union has those.
        let is_string = |index: &usize| json.starts_with('"') && branches[*index] == Schema::String;
        let is_possible = |index: &usize| json == "null" || branches[*index] != Schema::Null;
        let is_numeric = |index: &usize| matches!(branches[*index], Schema::Float | Schema::Double | Schema::Bytes);
        let has_string = (0..branches.len()).any(|index| is_string(&index));
        for index in (0..branches.len()).filter(is_possible).filter(|index| !(has_string && is_numeric(index))) {
            let loss = Cell::new(Loss::None);
            match attempt(Writer { loss: &loss, ..self }, index, json, out) {
                Ok(()) if loss.get() == Loss::None => return Ok(()),
                Ok(()) if best.as_ref().is_none_or(|(least, _)| loss.get() < *least) => {
                    best = Some((loss.get(), out.split_off(start)))
                }
                Ok(()) => {}
                Err(misfit) if nearest.as_ref().is_none_or(|nearest| misfit.path.len() > nearest.path.len()) => {
                    nearest = Some(misfit)
                }
                Err(_) => {}
            }
        }
        if let Some((loss, bytes)) = best {
            out.truncate(start);
            out.extend(self.losing((bytes, loss)));
            return Ok(());
        }
        if let Ok(Members(members)) = serde_json::from_str(json)
            && let [(name, value)] = members.as_slice()
            && let Some(index) = branches.iter().position(|branch| is_called(self.schema.resolve(branch), name))
        {
            return attempt(self, index, value.get(), out);
        }
        Err(nearest.unwrap_or_else(|| misfit("must be null")))
    }

    fn losing<T>(self, (value, loss): (T, Loss)) -> T {
        self.loss.set(self.loss.get().max(loss));
        value
    }

    fn write_scalar(self, schema: &Schema, json: &str, out: &mut Vec<u8>) -> Option<()> {
        match schema {
            Schema::Null => return (json == "null").then_some(()),
            Schema::Boolean => out.push(json.parse::<bool>().ok()?.into()),
            Schema::Int => write_long(out, i32::try_from(whole(json)?).ok()?.into()),
            Schema::Long => write_long(out, whole(json)?),
            Schema::Float => out.extend(self.losing(floats::float(number(json))?).to_le_bytes()),
            Schema::Double => out.extend(self.losing(floats::double(number(json))?).to_le_bytes()),
            Schema::String | Schema::Uuid(UuidSchema::String) => write_bytes(out, text(json)?.as_bytes()),
            Schema::Enum(own) => {
                let symbol = text(json)?;
                write_long(out, own.symbols.iter().position(|known| *known == legal(&symbol))? as i64);
            }
            Schema::Bytes | Schema::BigDecimal => write_bytes(out, &self.bytes(json)?),
            Schema::Fixed(fixed) | Schema::Duration(fixed) => {
                out.extend(self.bytes(json).filter(|bytes| bytes.len() == fixed.size)?)
            }
            Schema::Uuid(form) => {
                let bytes = hex::decode(text(json)?.replace('-', "")).ok().filter(|bytes| bytes.len() == 16)?;
                if matches!(form, UuidSchema::Bytes) { write_bytes(out, &bytes) } else { out.extend(bytes) }
            }
            Schema::Decimal(decimal) => {
                let bytes = if self.is_default { self.bytes(json)? } else { unscaled(decimal, number(json))? };
                match &decimal.inner {
                    InnerDecimalSchema::Bytes => write_bytes(out, &bytes),
                    InnerDecimalSchema::Fixed(fixed) => {
                        let sign = if bytes.first() >= Some(&0x80) { 0xff } else { 0 };
                        let padding = fixed.size.checked_sub(bytes.len()).filter(|padding| *padding < 1024)?;
                        out.extend(std::iter::repeat_n(sign, padding).chain(bytes));
                    }
                }
            }
            time => {
                let count = whole(json).or_else(|| time_count(time, &text(json)?))?;
                let is_int = matches!(time, Schema::Date | Schema::TimeMillis);
                write_long(out, Some(count).filter(|count| !is_int || i32::try_from(*count).is_ok())?);
            }
        }
        Some(())
    }

    /// Postgres's own JSON has bytes as `\x` and hex digits.
    fn bytes(self, json: &str) -> Option<Vec<u8>> {
        let text = text(json)?;
        match text.strip_prefix("\\x") {
            _ if self.is_default => text.chars().map(|character| character.try_into().ok()).collect(),
            Some(digits) => hex::decode(digits).ok(),
            None => BASE64_STANDARD.decode(text).ok(),
        }
    }
}

fn unscaled(decimal: &DecimalSchema, plain: &str) -> Option<Vec<u8>> {
    let (whole, fraction) = plain.split_once('.').unwrap_or((plain, ""));
    let fraction = fraction.trim_end_matches('0');
    let zeros = decimal.scale.checked_sub(fraction.len()).filter(|zeros| zeros + plain.len() < 10_000)?;
    let digits = format!("{whole}{fraction}{}", "0".repeat(zeros));
    let is_plain = !whole.is_empty() && digits.trim_start_matches('-').bytes().all(|digit| digit.is_ascii_digit());
    let fits = is_plain && digits.trim_start_matches(['-', '0']).len() <= decimal.precision.get();
    if fits { Some(digits.parse::<num_bigint::BigInt>().ok()?.to_signed_bytes_be()) } else { None }
}

/// ISO 8601 as a count of the type's units. A time without a zone is in UTC.
fn time_count(schema: &Schema, text: &str) -> Option<i64> {
    let local = || Some(text.parse::<DateTime>().ok()?.duration_since(EPOCH.at(0, 0, 0, 0)).as_nanos());
    let instant = || text.parse::<Timestamp>().map(Timestamp::as_nanosecond).ok().or_else(local);
    let of_day = || Some(text.parse::<Time>().ok()?.duration_since(Time::MIN).as_nanos());
    let (nanoseconds, unit) = match schema {
        Schema::Date => (text.parse::<Date>().ok()?.duration_since(EPOCH).as_nanos(), 86_400_000_000_000),
        Schema::TimeMillis => (of_day()?, 1_000_000),
        Schema::TimeMicros => (of_day()?, 1000),
        Schema::TimestampMillis => (instant()?, 1_000_000),
        Schema::TimestampMicros => (instant()?, 1000),
        Schema::TimestampNanos => (instant()?, 1),
        Schema::LocalTimestampMillis => (local()?, 1_000_000),
        Schema::LocalTimestampMicros => (local()?, 1000),
        Schema::LocalTimestampNanos => (local()?, 1),
        _ => return None,
    };
    nanoseconds.div_euclid(unit).try_into().ok()
}

/// Avro's own JSON calls a branch by its full name, or else by the type that it is stored as.
fn is_called(branch: &Schema, name: &str) -> bool {
    let stored_as = match branch {
        Schema::Uuid(UuidSchema::Fixed(fixed))
        | Schema::Duration(fixed)
        | Schema::Decimal(DecimalSchema { inner: InnerDecimalSchema::Fixed(fixed), .. }) => fixed.name.name(),
        Schema::Date | Schema::TimeMillis => "int",
        Schema::TimeMicros
        | Schema::TimestampMillis
        | Schema::TimestampMicros
        | Schema::TimestampNanos
        | Schema::LocalTimestampMillis
        | Schema::LocalTimestampMicros
        | Schema::LocalTimestampNanos => "long",
        Schema::Uuid(UuidSchema::String) => "string",
        Schema::Uuid(_) | Schema::Decimal(_) | Schema::BigDecimal => "bytes",
        _ => {
            let kind = || format!("{:?}", apache_avro::schema::SchemaKind::from(branch)).eq_ignore_ascii_case(name);
            return branch.name().map_or_else(kind, |own| own.name() == legal(name));
        }
    };
    stored_as == legal(name)
}

fn expected(schema: &Schema) -> String {
    match schema {
        Schema::Null => "null",
        Schema::Boolean => "true or false",
        Schema::Int => "a whole number of 32 bits",
        Schema::Long => "a whole number of 64 bits",
        Schema::Float => "a number within the range of a float",
        Schema::Double => "a number within the range of a double",
        Schema::String | Schema::Uuid(UuidSchema::String) => "a string",
        Schema::Uuid(_) => "a UUID",
        Schema::Bytes | Schema::BigDecimal => "bytes in base64",
        Schema::Enum(own) => return format!("a symbol of {}", original(own.name.name())),
        Schema::Fixed(fixed) | Schema::Duration(fixed) => return format!("{} bytes in base64", fixed.size),
        Schema::Decimal(own) => {
            return format!("a number of up to {} digits, {} of them decimals", own.precision, own.scale);
        }
        _ => "a date or time, in ISO 8601 or as a whole number",
    }
    .to_owned()
}

#[cfg(test)]
mod tests {
    use apache_avro::types::Value;

    use super::*;
    use crate::mapping::schemas::Texts;

    const ORDER: &str = r#"{"type": "record", "name": "Order", "namespace": "shop", "fields": [
        {"name": "n", "type": "int"},
        {"name": "note", "type": ["null", "double", "string"]},
        {"name": "mark", "type": "bytes", "default": "ÿ"},
        {"name": "total", "type": ["null", {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2}]},
        {"name": "at", "type": ["null", {"type": "long", "logicalType": "timestamp-millis"}]},
        {"name": "lines", "type": {"type": "array", "items": "shop.Line"}, "default": []},
        {"name": "next", "type": ["null", "Order"]}]}"#;
    const LINE: &str = r#"{"type": "record", "name": "shop.Line", "fields": [
        {"name": "size", "type": {"type": "enum", "name": "Size", "symbols": ["S", "L"]}},
        {"name": "tags", "type": {"type": "map", "values": "long"}, "default": {}}]}"#;

    fn schema() -> WriterSchema {
        WriterSchema::parse(&Texts {
            root: ORDER.to_owned(),
            references: vec![(String::new(), LINE.to_owned())],
            ..Texts::default()
        })
        .unwrap()
    }

    /// The fields, as the crate's own reader has them.
    fn read_back(json: &str) -> Result<Vec<Value>, String> {
        let mut bytes = Vec::new();
        write(&schema(), json.as_bytes(), &mut bytes).map_err(|reason| reason.summary().to_owned())?;
        assert_eq!(schema().check(&bytes), Ok(()));
        let all = Schema::parse_list([LINE, ORDER]).unwrap();
        let reader =
            apache_avro::reader::datum::GenericDatumReader::builder(&all[1]).writer_schemata(all.iter().collect());
        let Value::Record(fields) = reader.unwrap().build().unwrap().read_value(&mut bytes.as_slice()).unwrap() else {
            panic!()
        };
        Ok(fields
            .into_iter()
            .map(|(_, value)| if let Value::Union(_, inner) = value { *inner } else { value })
            .collect())
    }

    #[test]
    fn plain_json_reads_back_with_defaults_and_logical_types() {
        let fields =
            read_back(r#"{"at": "1970-01-01T01:00:01.5+01:00", "n": -70000, "note": "1.5", "total": -1.5}"#).unwrap();
        let total =
            Value::Decimal(apache_avro::Decimal::new(num_bigint::BigInt::from(-150).to_signed_bytes_be()).unwrap());
        let wanted = [Value::Int(-70000), "1.5".into(), Value::Bytes(vec![255]), total, Value::TimestampMillis(1500)];
        assert_eq!(fields[..5], wanted);
        assert_eq!(
            read_back(r#"{"n": 1.0, "note": {"double": 2}}"#).unwrap()[..2],
            [Value::Int(1), Value::Double(2.0)]
        );
        assert!(read_back(r#"{"n": 1, "lines": [{"size": "L", "tags": {"a": 1}}], "next": {"n": 2}}"#).is_ok());
    }

    #[test]
    fn what_does_not_fit_is_named_by_its_path() {
        for (json, path) in [
            ("{}", "$.n is missing"),
            (r#"{"n": 3000000000}"#, "$.n must be a whole number of 32 bits"),
            (r#"{"n": 1, "secret": 1}"#, "$.* is not in the schema"),
            (r#"{"n": 1, "lines": [{"size": "L", "tags": {"secret": []}}]}"#, "$.lines[0].tags.* must be"),
            (r#"{"n": 1, "total": 0.001}"#, "$.total must be a number of up to 5"),
            (r#"{"n": 1, "note": 1e400}"#, "$.note must be a number"),
            (r#"{"n": 1, "total": 1000}"#, "$.total must be"),
            (
                r#"{"n": 1, "next": {"n": 1, "lines": [{"size": "S"}, {"size": "secret"}]}}"#,
                "$.next.lines[1].size must be a symbol",
            ),
            ("secret", "the payload is not JSON"),
        ] {
            let error = read_back(json).unwrap_err();
            assert!(error.starts_with(path) && !error.contains("secret"), "{error}");
        }
        let deep = r#"{"n": 1, "next": "#.repeat(10_000) + "null" + &"}".repeat(10_000);
        assert!(read_back(&deep).is_err());
    }

    fn written(root: &str, references: &[&str], json: &str) -> Result<Vec<u8>, String> {
        let references = references.iter().map(|text| (String::new(), text.to_string())).collect();
        let schema = WriterSchema::parse(&Texts { root: root.to_owned(), references, ..Texts::default() })?;
        let mut bytes = Vec::new();
        write(&schema, json.as_bytes(), &mut bytes).map_err(|reason| reason.summary().to_owned())?;
        schema.check(&bytes).map(|()| bytes)
    }

    #[test]
    fn a_number_takes_the_branch_that_holds_it_exactly_or_else_the_nearest() {
        let record = |name, kind| {
            format!(r#"{{"type": "record", "name": "{name}", "fields": [{{"name": "n", "type": "{kind}"}}]}}"#)
        };
        let records = format!("[{}, {}]", record("A", "float"), record("B", "double"));
        for (union, json, branch) in [
            (r#"["null", "double", "long"]"#, "9007199254740993", 2),
            (r#"["null", "double", "long"]"#, "1152921504606847000", 2),
            (r#"["null", "double", "long"]"#, "9007199254740992", 1),
            (r#"["null", "float", "double"]"#, "1234567.89", 2),
            (r#"["null", "float", "double"]"#, "0.12345678901234567890123", 2),
            (r#"["null", "float", "double"]"#, "1e39", 2),
            (r#"["null", "float", "double"]"#, "0.5", 1),
            (r#"["float", "int"]"#, "16777217", 1),
            (r#"["null", "float"]"#, "0.1", 1),
            (&records, r#"{"n": 0.1}"#, 1),
        ] {
            assert_eq!(written(union, &[], json).unwrap()[0], 2 * branch, "{json} under {union}");
        }
        for json in ["1e39", "-1e39", "1e-50"] {
            assert!(written(r#"["null", "float"]"#, &[], json).unwrap_err().contains("range"), "{json}");
        }
        assert!(written(r#""float""#, &[], r#""NaN""#).is_ok() && written(r#""float""#, &[], "0.0e9").is_ok());
    }

    #[test]
    fn avros_own_json_names_a_logical_type_by_what_it_is_stored_as() {
        for (kind, logical, value) in [
            ("long", "timestamp-millis", "1"),
            ("long", "local-timestamp-micros", "1"),
            ("int", "date", "1"),
            ("int", "time-millis", "1"),
            ("string", "uuid", r#""5f0c7c0e-0000-4000-8000-000000000001""#),
        ] {
            let union = format!(r#"["null", {{"type": "{kind}", "logicalType": "{logical}"}}]"#);
            assert_eq!(
                written(&union, &[], &format!(r#"{{"{kind}": {value}}}"#)),
                Ok(written(&union, &[], value).unwrap())
            );
        }
    }

    #[test]
    fn references_of_any_depth_are_read_in_any_order() {
        let root = r#"{"type": "record", "name": "a.Top", "fields": [{"name": "m", "type": "b.Middle"}, {"name": "s", "type": "Size"}]}"#;
        let middle =
            r#"{"type": "record", "name": "Middle", "namespace": "b", "fields": [{"name": "l", "type": "Low"}]}"#;
        let low = r#"{"type": "record", "name": "b.Low", "fields": [
            {"name": "s", "type": {"type": "enum", "name": "Size", "namespace": "", "symbols": ["S", "L"]}}]}"#;
        for references in [[middle, low], [low, middle]] {
            assert_eq!(written(root, &references, r#"{"m": {"l": {"s": "L"}}, "s": "S"}"#), Ok(vec![2, 0]));
        }
    }

    #[test]
    fn names_and_defaults_that_only_java_accepts_are_read() {
        let root = r#"["null", {"type": "record", "name": "Order", "namespace": "my-shop.v1", "fields": [
            {"name": "größe", "type": {"type": "enum", "name": "1st", "symbols": ["x-s", "x-l"]}},
            {"name": "note", "type": "string", "default": null}]}]"#;
        assert_eq!(written(root, &[], r#"{"my-shop.v1.Order": {"größe": "x-l", "note": ""}}"#), Ok(vec![2, 2, 0]));
        assert!(
            written(root, &[], r#"{"größe": "x-l"}"#).unwrap_err().starts_with("$.note is missing, and its default")
        );
        assert_eq!(written(root, &[], r#"{"größe": 1}"#).unwrap_err(), "$.größe must be a symbol of my-shop.v1.1st");
    }

    #[test]
    fn any_bytes_are_judged_without_a_panic() {
        let schema = schema();
        assert_eq!(schema.check(&[2, 0, 0, 0, 0, 2, 9]), Err("the bytes cannot be read at $.lines[].size".to_owned()));
        crate::seeded::check(proptest::collection::vec(proptest::prop_oneof![0u8..5, 250u8..], 0..24), |mut bytes| {
            if schema.check(&bytes).is_ok() {
                bytes.push(0);
                assert!(schema.check(&bytes).is_err());
            }
        });
    }
}
