//! The rows that a resend leaves out after `recover --since`.
//!
//! Format 1 is a JSON object with a `version` and the fields of [`ResendSince`].

use serde::{Deserialize, Serialize};

use crate::stored_json;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ResendSince {
    /// The column that dates the rows.
    pub(crate) column: String,
    /// A row is left out if its date is before this, which is in the column's own zone.
    pub(crate) from: String,
    /// A row that was written from this transaction id on is not left out, whatever its date.
    pub(crate) xid: i64,
}

impl ResendSince {
    pub(super) fn encode(&self) -> String {
        stored_json::encode(1, self)
    }

    /// `None` for any other format. The resend then leaves nothing out.
    pub(super) fn decode(text: &str) -> Option<Self> {
        stored_json::decode(1, text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_reads_as_it_was_first_written() {
        let stored = r#"{"column":"created_at","from":"2026-03-01 10:00:00+00","version":1,"xid":7}"#;
        assert_eq!(ResendSince::decode(stored).unwrap().encode(), stored);
    }
}
