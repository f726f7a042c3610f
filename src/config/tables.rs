//! Which tables are relayed: `outbox.tables`, and the `[[table]]` blocks.

use std::sync::Arc;

use super::{TableName, TablePattern};
use crate::error::{Error, Result};
use crate::mapping::Block;
use crate::raw_settings::RawSettings;

pub(super) const DEFAULT_TABLE: &str = "outbox_messages";
pub(crate) const MAX_TABLES: usize = 1000;

#[derive(Default)]
pub(super) struct Tables {
    pub(super) names: Vec<TableName>,
    pub(super) patterns: Vec<TablePattern>,
    pub(super) blocks: Vec<(TableName, Arc<Block>)>,
}

enum Entry {
    Name(TableName),
    Pattern(TablePattern),
}

fn entry(text: &str) -> Result<Entry, String> {
    let expected = r#"expected table names as in SQL, such as shop.outbox or "Sales"."Out box", or patterns such as tenant_*.outbox"#;
    match TableName::parse(text) {
        Some(name) => Ok(Entry::Name(name)),
        None => TablePattern::parse(text).ok_or(expected)?.map(Entry::Pattern),
    }
}

impl Tables {
    pub(super) fn read(raw: &mut RawSettings) -> Result<Self> {
        let mut tables = Self::default();
        for entry in raw.list("outbox.tables", entry)?.unwrap_or_default() {
            match entry {
                Entry::Name(name) => tables.names.push(name),
                Entry::Pattern(pattern) => tables.patterns.push(pattern),
            }
        }
        for (number, block) in (1..).zip(raw.blocks("table")?).take(MAX_TABLES + 1) {
            if let Err(error) = tables.add_block(number, block) {
                raw.go_past(error)?;
            }
        }
        match tables.names.len() + tables.patterns.len() {
            0 => tables.names.push(TableName { schema: None, name: DEFAULT_TABLE.to_owned() }),
            1..=MAX_TABLES => {}
            _ => return Err(Error::settings(format!("outbox.tables: more than the limit of {MAX_TABLES} tables"))),
        }
        Ok(tables)
    }

    fn add_block(&mut self, number: usize, mut raw: RawSettings) -> Result<()> {
        let by_number = |error: Error| error.during(format!("[[table]] number {number}"));
        let Some(name) = raw.required("name", |raw, key| raw.parsed(key, entry)).map_err(by_number)? else {
            // Faults are being collected, and the block may have more.
            return Block::read(raw).map(drop).map_err(by_number);
        };
        let read = |name: &dyn std::fmt::Display| {
            Block::read(raw).map(Arc::new).map_err(|error| error.during(format!("table {name}")))
        };
        match name {
            Entry::Pattern(mut pattern) => {
                pattern.block = Some(read(&pattern)?);
                self.patterns.push(pattern);
            }
            Entry::Name(name) if self.blocks.iter().any(|(earlier, _)| *earlier == name) => {
                return Err(
                    Error::settings(format!("table {name} has two [[table]] blocks")).with_hint("Merge them into one.")
                );
            }
            Entry::Name(name) => {
                self.blocks.push((name.clone(), read(&name)?));
                if !self.names.contains(&name) {
                    self.names.push(name);
                }
            }
        }
        Ok(())
    }

    pub(super) fn all_blocks(&self) -> impl Iterator<Item = &Arc<Block>> {
        self.blocks.iter().map(|(_, block)| block).chain(self.patterns.iter().flat_map(|pattern| &pattern.block))
    }
}
