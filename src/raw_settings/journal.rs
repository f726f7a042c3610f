//! What a reading of the settings has come across, in the file and in all its blocks.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::error::Error;

#[derive(Default)]
pub(super) struct Journal {
    /// The JSON Schema of each key that was asked for, by the key of its block, which is empty outside blocks. A key that
    /// ends in a dot is a section whose keys were listed.
    pub(super) shapes: BTreeMap<(String, String), Value>,
    /// The keys that a block must have, each after the key of that block.
    pub(super) required: BTreeSet<(String, String)>,
    /// Set if the reading goes on past a fault.
    pub(super) faults: Option<Vec<Error>>,
    /// The last value was faulty and is left out, so a complaint that it is missing is no further fault.
    pub(super) has_just_failed: bool,
}
