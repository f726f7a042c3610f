//! A table as the catalog describes it now, with its block from the settings. It may be one that cannot be mapped.

use std::collections::HashMap;
use std::sync::Arc;

use super::table_name::TableName;
use crate::error::Result;
use crate::mapping::Block;
use crate::pgoutput::Column;

#[derive(Debug, Clone, Default)]
pub(crate) struct Definition {
    pub(crate) database: String,
    /// With its schema.
    pub(crate) name: TableName,
    pub(crate) oid: u32,
    pub(crate) is_partitioned: bool,
    pub(crate) columns: Arc<[Column]>,
    pub(crate) declarations: Declarations,
    /// Empty if the settings have none for it.
    pub(crate) block: Arc<Block>,
    pub(crate) has_block: bool,
}

impl Definition {
    /// Fills in `{database}` in the block's expressions.
    pub(crate) fn with_block(self, block: Option<Arc<Block>>) -> Result<Self> {
        let Some(block) = block else { return Ok(self) };
        let filled = block.in_database(&self.database);
        let filled = filled.map_err(|error| error.during(format!("table {}", self.name.plain())))?;
        Ok(Self { block: filled.map_or(block, Arc::new), has_block: true, ..self })
    }

    /// `column` must be one of its own.
    pub(crate) fn declared(&self, column: &str) -> &Declared {
        &self.declarations[column]
    }
}

/// By column name.
pub(crate) type Declarations = HashMap<String, Declared>;

#[derive(Debug, Clone, Default)]
pub(crate) struct Declared {
    /// For a domain, that of its base type. It has no length.
    pub(crate) type_name: String,
    /// As it was declared.
    pub(crate) full_type: String,
    /// What follows `::` to make a value of it from its text, with its domain and its collation.
    pub(crate) cast: String,
    pub(crate) is_required: bool,
    /// The default's expression.
    pub(crate) default: Option<String>,
    pub(crate) enum_labels: Option<String>,
    pub(crate) is_text_like: bool,
    pub(crate) is_generated: bool,
    pub(crate) is_in_primary_key: bool,
    /// It is the first of a B-tree index on all rows.
    pub(crate) leads_index: bool,
    /// It takes its values from a sequence.
    pub(crate) counts_up: bool,
}
