//! What the catalog and the settings tell of a table, and the stream does not.

use std::collections::HashMap;
use std::sync::Arc;

use crate::error::Result;
use crate::mapping::Block;

#[derive(Debug, Clone, Default)]
pub(crate) struct TableFacts {
    /// `schema.name`, without quotes.
    pub(crate) plain_name: String,
    pub(crate) database: String,
    pub(crate) declarations: Declarations,
    pub(crate) block: Arc<Block>,
    /// The column that the audit follows.
    pub(crate) serial: Option<String>,
    /// The columns by which a row is found again. Empty where its id does that.
    pub(crate) row_key: Vec<String>,
}

impl TableFacts {
    pub(crate) fn new(
        database: &str,
        plain_name: String,
        declarations: Declarations,
        block: Arc<Block>,
    ) -> Result<Self> {
        let filled = block.in_database(database).map_err(|error| error.during(format!("table {plain_name}")))?;
        let block = filled.map_or(block, Arc::new);
        Ok(Self { plain_name, database: database.to_owned(), declarations, block, ..Self::default() })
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
