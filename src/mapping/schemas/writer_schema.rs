//! An Avro schema from the registry, parsed.

use std::collections::HashMap;

use apache_avro::Schema;
use apache_avro::schema::{Name, ResolvedSchema};

use super::Texts;
use super::strict_form::{self, original};

pub(super) struct WriterSchema {
    pub(super) root: Schema,
    names: HashMap<Name, Schema>,
}

/// Recursive schemas let data nest without end.
pub(super) const MAX_DEPTH: usize = 200;

impl WriterSchema {
    pub(super) fn parse(texts: &Texts) -> Result<Self, String> {
        let unreadable = |error: &dyn std::fmt::Display| format!("the registry's schema cannot be read: {error}");
        let json = |text: &String| serde_json::from_str(text).map_err(|error| unreadable(&error));
        let references: Vec<_> = texts.references.iter().map(|(_, text)| json(text)).collect::<Result<_, _>>()?;
        let whole = strict_form::rewrite(&json(&texts.root)?, &references).map_err(|problem| unreadable(&problem))?;
        let root = Schema::parse(whole).map_err(|error| unreadable(&error))?;
        let resolved = ResolvedSchema::new_with_schemata(vec![&root]).map_err(|error| unreadable(&error))?;
        let names = resolved.get_names().iter().map(|(name, schema)| (name.clone(), (*schema).clone())).collect();
        Ok(Self { root, names })
    }

    /// What a name stands for.
    pub(super) fn resolve<'a>(&'a self, schema: &'a Schema) -> &'a Schema {
        if let Schema::Ref { name } = schema { self.names.get(name).unwrap_or(schema) } else { schema }
    }

    /// Avro's bytes say nothing of their schema, so under a wrong one consumers would read nonsense. This catches most such.
    pub(super) fn check(&self, mut data: &[u8]) -> Result<(), String> {
        match self.skip(&self.root, &mut data, 0) {
            Ok(()) if data.is_empty() => Ok(()),
            Ok(()) => Err(format!("{} bytes are left over after the schema's last field", data.len())),
            Err(path) => Err(format!("the bytes cannot be read at ${path}")),
        }
    }

    /// Fails with the path. The crate's reader would allocate whatever a damaged length asks for.
    fn skip(&self, schema: &Schema, data: &mut &[u8], depth: usize) -> Result<(), String> {
        use apache_avro::schema::{DecimalSchema, InnerDecimalSchema, UuidSchema};
        let here = String::new;
        let length = match self.resolve(schema) {
            _ if depth > MAX_DEPTH => return Err(here()),
            Schema::Null => 0,
            Schema::Boolean if data.first() > Some(&1) => return Err(here()),
            Schema::Boolean => 1,
            Schema::Float => 4,
            Schema::Double => 8,
            Schema::Fixed(fixed)
            | Schema::Duration(fixed)
            | Schema::Uuid(UuidSchema::Fixed(fixed))
            | Schema::Decimal(DecimalSchema { inner: InnerDecimalSchema::Fixed(fixed), .. }) => fixed.size,
            Schema::Bytes | Schema::String | Schema::Uuid(_) | Schema::Decimal(_) | Schema::BigDecimal => {
                read_count(data).ok_or_else(here)?
            }
            Schema::Enum(own) => {
                read_count(data).filter(|index| *index < own.symbols.len()).map(|_| 0).ok_or_else(here)?
            }
            Schema::Union(union) => {
                let branch = read_count(data).and_then(|index| union.variants().get(index)).ok_or_else(here)?;
                return self.skip(branch, data, depth + 1);
            }
            Schema::Record(record) => {
                return record.fields.iter().try_for_each(|field| {
                    self.skip(&field.schema, data, depth + 1)
                        .map_err(|path| format!(".{}{path}", original(&field.name)))
                });
            }
            Schema::Array(array) => return self.skip_items(&[&array.items], data, depth),
            Schema::Map(map) => return self.skip_items(&[&Schema::String, &map.types], data, depth),
            _ => read_long(data).map(|_| 0).ok_or_else(here)?,
        };
        *data = data.get(length..).ok_or_else(here)?;
        Ok(())
    }

    fn skip_items(&self, parts: &[&Schema], data: &mut &[u8], depth: usize) -> Result<(), String> {
        loop {
            let count = read_long(data).ok_or_else(String::new)?;
            if count == 0 {
                return Ok(());
            } else if count < 0 {
                read_long(data).ok_or_else(String::new)?;
            }
            for _ in 0..count.unsigned_abs() {
                let before = data.len();
                parts
                    .iter()
                    .try_for_each(|part| self.skip(part, data, depth + 1))
                    .map_err(|path| format!("[]{path}"))?;
                // An item of no bytes is like all the others.
                if data.len() == before {
                    break;
                }
            }
        }
    }
}

fn read_long(data: &mut &[u8]) -> Option<i64> {
    let length = 1 + data.iter().take(10).position(|byte| byte & 0x80 == 0)?;
    let zigzag = data.split_off(..length)?.iter().rev().fold(0_u64, |all, byte| all << 7 | u64::from(byte & 0x7f));
    Some((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed())
}

fn read_count(data: &mut &[u8]) -> Option<usize> {
    read_long(data)?.try_into().ok()
}
